"""Find the controls, states and times among the named arrays of a file."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from ...errors import InputError
from ...model.problem import Problem
from ...numerics import Array
from . import unnamed
from .arrays import as_block, as_matrix
from .binary import check_size
from .intervals import fitted
from .matlab import Scopes
from .names import CONTROL_WORDS, STATE_WORDS, Names, every
from .parts import Block, Parts, listed, sources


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
