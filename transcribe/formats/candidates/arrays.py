"""Sort arrays into controls, states and times: given apart, by name, or as one table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.problem import Problem
from ...numerics import Array
from ..solution_file import json_names, json_numbers, json_object
from . import unnamed
from .names import CONTROL_WORDS, STATE_WORDS, Names, every
from .parts import Block, Parts


def separate(problem: Problem, controls: Any, states: Any, times: Any) -> Parts:
    return Parts(
        _block(controls, problem.controls, "controls"),
        None if states is None else _block(states, problem.states, "states"),
        None if times is None else _block(times, ("t",), "times"),
    )


def saved_solution(text: str, problem: Problem) -> Parts:
    """The controls of a JSON solution, and its states and times if it has them."""
    document = json_object(text, ("controls",))
    found = {
        key: json_numbers(document, key)
        for key in ("controls", "states", "times")
        if key == "controls" or document.get(key) is not None
    }
    parts = separate(problem, found["controls"], found.get("states"), found.get("times"))
    controls = _saved_order(document, "control_names", problem.controls)
    states = _saved_order(document, "state_names", problem.states)
    return parts._replace(
        controls=parts.controls.columns(controls),
        states=None if parts.states is None else parts.states.columns(states),
    )


def _saved_order(document: dict[str, Any], key: str, names: tuple[str, ...]) -> list[int]:
    saved = json_names(document, key) if key in document else names
    if sorted(saved) != sorted(names):
        raise InputError(f"{key}: it has {list(saved)!r:.200}, but the problem has {list(names)}")
    return [saved.index(name) for name in names]


def named(arrays: Mapping[str, Array], problem: Problem) -> Parts:
    """The arrays of a file: one for each name, one for each kind, or a single table."""
    names = Names(problem)
    if problem.intervals != 1:
        # A scalar is a setting, such as the period T, and no time series.
        arrays = {key: array for key, array in arrays.items() if array.size > 1} or arrays
    if len(arrays) == 1:
        ((key, array),) = arrays.items()
        if not names.knows(key) and key.lower() not in (*CONTROL_WORDS, *STATE_WORDS):
            table = _matrix(array, key or "the array")
            across = unnamed.time_runs_across(table.shape, problem)
            return unnamed.parts(Block.of(table.T if across else table), problem)
    controls = _gathered(arrays, names, problem.controls, "control", CONTROL_WORDS)
    states = _gathered(arrays, names, problem.states, "state", STATE_WORDS)
    assert controls is not None
    keys = [key for key in arrays if names.meanings(key) == {""}]
    time = names.positions(keys).get("")
    times = None if time is None else _block(arrays[keys[time]], ("t",), keys[time])
    return Parts(controls, states, times)


def _gathered(
    arrays: Mapping[str, Array],
    names: Names,
    wanted: tuple[str, ...],
    what: str,
    words: tuple[str, ...],
) -> Block | None:
    """All the controls or all the states. A matrix called x is the states, even if one is x."""
    matrices = {key for key, array in arrays.items() if np.squeeze(array).ndim > 1}
    own = [key for key in arrays if names.meanings(key) & set(wanted) and key not in matrices]
    whole = [
        key
        for key in arrays
        if (key.lower() in words and not names.meanings(key))
        or (key in matrices and (key.lower() in words or names.meanings(key) & set(wanted)))
    ]
    if len(whole) + bool(own) > 1:
        first, second = (whole + own)[:2]
        raise InputError(f"both '{first}' and '{second}' may hold the {what}s; keep only one")
    if whole:
        return _block(arrays[whole[0]], wanted, whole[0])
    keys = list(arrays)
    found = names.positions([key if key in own else "" for key in keys])
    columns = [_block(arrays[keys[i]], ("",), keys[i]) for i in every(wanted, what, found, keys)]
    if len({len(column.values) for column in columns}) > 1:
        raise InputError(f"the arrays {', '.join(own)} differ in length")
    return Block(*map(np.hstack, zip(*columns))) if columns else None


def _block(value: Any, names: tuple[str, ...], place: str) -> Block:
    """`value` with time down the rows and a column for each name."""
    matrix = _matrix(value, place)
    if len(names) not in matrix.shape:
        raise InputError(
            f"{place}: expected {len(names)} value(s) at each time, as rows or as columns, "
            f"got shape {np.shape(value)}"
        )
    # A data frame has its own order of columns. CasADi has a method of the same name.
    columns = getattr(value, "columns", ())
    labels = [] if callable(columns) else list(columns)
    if len(labels) == len(names) and set(labels) == set(names):
        matrix = matrix[:, [labels.index(name) for name in names]]
    return Block.of(matrix if matrix.shape[1] == len(names) else matrix.T)


def _matrix(value: Any, place: str) -> Array:
    """`value` as a 2-D array of real numbers, in its own precision."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and not any(isinstance(item, str) for item in array.flat):
            array = array.astype(float)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        raise InputError(
            f"{place}: expected numbers in rows of equal length, got {value!r:.80}"
        ) from None
    if array.dtype.kind not in "iuf" or array.size == 0 or value is None:
        raise InputError(f"{place}: expected real numbers, got {value!r:.80}")
    if isinstance(value, np.ma.MaskedArray):
        array = np.where(value.mask, np.nan, array)
    if array.ndim > 2 and (array := np.squeeze(array)).ndim > 2:
        raise InputError(f"{place}: expected one or two axes, got shape {array.shape}")
    return array if array.ndim == 2 else array.reshape(-1, 1)
