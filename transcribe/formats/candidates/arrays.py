"""Controls, states and times that are given apart: in memory, or in a saved solution."""

from typing import Any

import numpy as np

from ...errors import InputError
from ...model.problem import Problem
from ...numerics import Array
from ..solution_file import json_names, json_numbers, json_object
from .parts import Block, Parts, listed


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
