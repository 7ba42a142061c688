"""Controls, states and times that are given apart: in memory, or in a saved solution.

Find the controls, states and times among the named arrays of a file.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.problem import Problem
from ...numerics import Array
from ..solution_file import json_names, json_numbers, json_object
from . import unnamed
from .binary import check_size
from .intervals import fitted
from .matlab import Scopes
from .names import CONTROL_WORDS, STATE_WORDS, Names, every
from .parts import Block, Parts, listed, sources


def separate(problem: Problem, controls: Any, states: Any, times: Any) -> Parts:
    return Parts(
        as_block(controls, problem.controls, "controls"),
        None if states is None else as_block(states, problem.states, "states"),
        None if times is None else as_block(times, ("t",), "times"),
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
        source=f"{listed(list(found))} from a saved solution",
    )


def _saved_order(document: dict[str, Any], key: str, names: tuple[str, ...]) -> list[int]:
    saved = json_names(document, key) if key in document else names
    if sorted(saved) != sorted(names):
        raise InputError(f"{key}: it has {list(saved)!r:.200}, but the problem has {list(names)}")
    return [saved.index(name) for name in names]


def as_block(value: Any, names: tuple[str, ...], place: str) -> Block:
    """`value` with time down the rows and a column for each name."""
    matrix = as_matrix(value, place)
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


def as_matrix(value: Any, place: str) -> Array:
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


def workspace(scopes: Scopes, problem: Problem) -> Parts:
    """The variables of a MAT-file, or else the fields of the one struct that has the controls."""
    names, variables = Names(problem), scopes[""]
    structs = [name for name in scopes if name]
    holders = [name for name in structs if any(map(names.is_control, scopes[name]))]
    if not structs:
        return _measured(variables, problem)
    if any(map(names.is_control, variables)) or _is_a_candidate(variables, problem):
        found = _measured(variables, problem)
        return found._replace(source=f"{found.source}; structs not read: {listed(structs)}")
    if len(holders) > 1:
        raise InputError(
            f"the structs {listed(holders)} may all hold the controls. "
            "Save one, with save('controls.mat', 'name')"
        )
    if not holders and (variables or len(structs) > 1):
        fields = [f"{name}.{field}" for name in structs for field in scopes[name]]
        raise InputError(
            f"none of {listed([*variables, *fields])} is named as the controls. "
            f"Use the problem's names: {', '.join(problem.controls):.200}"
        )
    chosen = (holders or structs)[0]
    name = f"struct {chosen!r:.80}"
    try:
        found = _measured(scopes[chosen], problem)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return found._replace(source=f"in {name}, {found.source}")


def _measured(arrays: Mapping[str, Array], problem: Problem) -> Parts:
    """MATLAB stores small whole numbers in a byte, and here they grow to eight."""
    check_size(sum(array.size for array in arrays.values()) * np.dtype(float).itemsize)
    return named(arrays, problem)


def _is_a_candidate(arrays: Mapping[str, Array], problem: Problem) -> bool:
    with suppress(InputError):
        fitted(_measured(arrays, problem), problem)
        return True
    return False


def named(arrays: Mapping[str, Array], problem: Problem) -> Parts:
    """The arrays of a file: one for each name, one for each kind, or a single table."""
    names, everything = Names(problem), list(arrays)
    if problem.intervals != 1:
        # A scalar is a setting, such as the period T, and no time series.
        arrays = {key: array for key, array in arrays.items() if array.size > 1} or arrays
    if len(arrays) == 1:
        ((key, array),) = arrays.items()
        if not names.knows(key) and key.lower() not in (*CONTROL_WORDS, *STATE_WORDS):
            return _table(array, key, problem)
    controls, control_keys = _gathered(arrays, names, problem.controls, "control", CONTROL_WORDS)
    assert controls is not None
    series = {
        key: array
        for key, array in arrays.items()
        if not _is_setting(array, len(controls.values), problem)
    }
    states, state_keys = _gathered(series, names, problem.states, "state", STATE_WORDS)
    time_keys = [key for key in series if names.meanings(key) == {""}]
    names.positions(time_keys)  # Refuses a second one.
    times = as_block(series[time_keys[0]], ("t",), time_keys[0]) if time_keys else None
    source = sources(control_keys, state_keys, time_keys, everything)
    return Parts(controls, states, times, source=source)


def _table(array: Array, key: str, problem: Problem) -> Parts:
    table = as_matrix(array, key or "the array")
    across = unnamed.time_runs_across(table.shape, problem)
    found = unnamed.parts(Block.of(table.T if across else table), problem, across)
    return found._replace(source=f"in {key!r:.40}, {found.source}") if key else found


def _is_setting(array: Array, rows: int, problem: Problem) -> bool:
    """Whether it is small or square with no axis for time, as a weight Q is, whatever its name."""
    shape, intervals = np.atleast_2d(array).shape, problem.intervals
    lengths = (rows - 1, rows, rows + 1) if intervals is None else (rows, intervals, intervals + 1)
    if set(shape) & set(lengths):
        return False
    return len(set(shape)) == 1 or max(shape) <= len(problem.states + problem.controls)


def _gathered(
    arrays: Mapping[str, Array],
    names: Names,
    wanted: tuple[str, ...],
    what: str,
    words: tuple[str, ...],
) -> tuple[Block | None, list[str]]:
    """All the controls or all the states, and the arrays that hold them.

    A matrix called x is the states, even if one of them is x.
    """
    matrices = {key for key, array in arrays.items() if np.squeeze(array).ndim > 1}
    own = [key for key in arrays if names.meanings(key) & set(wanted) and key not in matrices]
    whole = [
        key
        for key in arrays
        if (key.lower() in words and not names.meanings(key))
        or (key in matrices and (key.lower() in words or names.meanings(key) & set(wanted)))
    ]
    holders = whole + own[:1]
    if len(holders) > 1:
        first, second = holders[:2]
        raise InputError(f"both '{first}' and '{second}' may hold the {what}s; keep only one")
    if whole:
        return as_block(arrays[whole[0]], wanted, whole[0]), whole
    keys = list(arrays)
    found = names.positions([key if key in own else "" for key in keys])
    used = [keys[i] for i in every(wanted, what, found, keys)]
    if not used:
        return None, []
    columns = [as_block(arrays[key], ("",), key) for key in used]
    if len({len(column.values) for column in columns}) > 1:
        raise InputError(f"the arrays {', '.join(own)} differ in length")
    return Block(*map(np.hstack, zip(*columns))), used
