"""Pick out the controls, states and times from arrays.

Arrays in memory and those of a saved solution come with their roles. Among the arrays of a NumPy
file or a MAT-file, which may be a whole workspace, the roles are found from the names and shapes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.problem import Problem
from ...numerics import Array
from ..archives import check_unpacked_size
from ..cells.block import Block, format_names
from ..files import prefix_errors
from ..solution_file import extract_names, extract_numbers, parse_document
from . import unnamed
from .intervals import align_to_grid
from .matlab import Workspace
from .names import CONTROL_WORDS, STATE_WORDS, TIME_KEY, NameMatcher, VariableKind, require_all
from .parts import CandidateParts, describe_provenance


def make_parts(problem: Problem, controls: Any, states: Any, times: Any) -> CandidateParts:
    """Return the parts for three array-like values, of which `states` and `times` may be None."""
    return CandidateParts(
        _to_block(controls, problem.controls, "controls"),
        None if states is None else _to_block(states, problem.states, "states"),
        None if times is None else _to_block(times, ("t",), "times"),
    )


def _to_block(value: Any, names: tuple[str, ...], place: str) -> Block:
    """Return an array-like `value` with time down the rows and a column for each of `names`.

    It is transposed if only that fits. A data frame whose labels are `names` is put in their order.
    """
    matrix = _to_matrix(value, place)
    if len(names) not in matrix.shape:
        raise InputError(
            f"{place}: expected {len(names)} value(s) at each time, as rows or as columns, "
            f"got shape {np.shape(value)}"
        )
    # A data frame's `columns` are its labels. A CasADi matrix has a method of the same name.
    columns = getattr(value, "columns", ())
    labels = [] if callable(columns) else list(columns)
    if len(labels) == len(names) and set(labels) == set(names):
        matrix = matrix[:, [labels.index(name) for name in names]]
    return Block.from_array(matrix if matrix.shape[1] == len(names) else matrix.T)


def _to_matrix(value: Any, place: str) -> Array:
    """Return an array-like `value` as a 2-D array of real numbers, in its own precision.

    A vector becomes a column, and masked entries become NaN. With more than two axes, those of
    length 1 are dropped.
    """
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
    if array.ndim > 2:
        array = np.squeeze(array)
    if array.ndim > 2:
        raise InputError(f"{place}: expected one or two axes, got shape {array.shape}")
    return array if array.ndim == 2 else array.reshape(-1, 1)


def extract_from_json(text: str, problem: Problem) -> CandidateParts:
    """Return the controls of a saved JSON solution, and its states and times if it has them."""
    document = parse_document(text, ("controls",))
    arrays = {
        key: extract_numbers(document, key)
        for key in ("controls", "states", "times")
        if key == "controls" or document.get(key) is not None
    }
    parts = make_parts(problem, arrays["controls"], arrays.get("states"), arrays.get("times"))
    control_columns = _find_saved_columns(document, "control_names", problem.controls)
    state_columns = _find_saved_columns(document, "state_names", problem.states)
    return parts._replace(
        controls=parts.controls.select(control_columns),
        states=None if parts.states is None else parts.states.select(state_columns),
        provenance=f"{format_names(list(arrays))} from a saved solution",
    )


def _find_saved_columns(document: dict[str, Any], key: str, names: tuple[str, ...]) -> list[int]:
    """Return the index of each of `names` in the list `document[key]`, which must have just those.

    If the document has no such list, its columns are taken to be in the order of `names`.
    """
    saved = extract_names(document, key) if key in document else names
    if sorted(saved) != sorted(names):
        raise InputError(f"{key}: it has {list(saved)!r:.200}, but the problem has {list(names)}")
    return [saved.index(name) for name in names]


def extract_from_arrays(arrays: Mapping[str, Array], problem: Problem) -> CandidateParts:
    """Return the controls, states and times among the named arrays of a file.

    There may be a vector for each of the problem's names, or a matrix of all the controls and one
    of all the states, or a single table with any other name. Further arrays are ignored.
    """
    matcher = NameMatcher(problem)
    all_keys = list(arrays)
    if problem.intervals != 1:
        # A scalar is a setting, such as the period T, and no time series.
        arrays = {key: array for key, array in arrays.items() if array.size > 1} or arrays
    if len(arrays) == 1:
        ((key, array),) = arrays.items()
        if not matcher.knows(key) and key.lower() not in (*CONTROL_WORDS, *STATE_WORDS):
            return _extract_from_matrix(array, key, problem)
    controls, control_keys = _gather(arrays, matcher, problem.controls, "control", CONTROL_WORDS)
    assert controls is not None
    series = {
        key: array
        for key, array in arrays.items()
        if not _is_setting(array, len(controls.values), problem)
    }
    states, state_keys = _gather(series, matcher, problem.states, "state", STATE_WORDS)
    time_keys = [key for key in series if matcher.match(key) == {TIME_KEY}]
    matcher.find_positions(time_keys)  # Refuses a second array of times.
    times = _to_block(series[time_keys[0]], ("t",), time_keys[0]) if time_keys else None
    provenance = describe_provenance(control_keys, state_keys, time_keys, all_keys)
    return CandidateParts(controls, states, times, provenance=provenance)


def _extract_from_matrix(array: Array, key: str, problem: Problem) -> CandidateParts:
    """Return the parts of one array, taken as a table without a header. `key` is its name or ""."""
    matrix = _to_matrix(array, key or "the array")
    is_transposed = unnamed.is_transposed(matrix.shape, problem)
    table = Block.from_array(matrix.T if is_transposed else matrix)
    parts = unnamed.extract_by_layout(table, problem, is_transposed)
    return parts._replace(provenance=f"in {key!r:.40}, {parts.provenance}") if key else parts


def _gather(
    arrays: Mapping[str, Array],
    matcher: NameMatcher,
    names: tuple[str, ...],
    kind: VariableKind,
    generic_words: tuple[str, ...],
) -> tuple[Block | None, list[str]]:
    """Return all the controls or all the states as one block, and the keys of the arrays used.

    They are either in a vector for each of `names`, or together in one array, called by one of the
    `generic_words`. A matrix called x is all the states, even if one of them is x. If there are no
    states the result is (None, []), but missing controls are refused.
    """
    vector_keys = []
    combined_keys = []
    for key, array in arrays.items():
        meanings = matcher.match(key)
        is_named = not meanings.isdisjoint(names)
        is_generic = key.lower() in generic_words
        if np.squeeze(array).ndim > 1:
            if is_generic or is_named:
                combined_keys.append(key)
        elif is_named:
            vector_keys.append(key)
        elif is_generic and not meanings:
            combined_keys.append(key)
    rivals = combined_keys + vector_keys[:1]
    if len(rivals) > 1:
        first, second = rivals[:2]
        raise InputError(f"both '{first}' and '{second}' may hold the {kind}s; keep only one")
    if combined_keys:
        key = combined_keys[0]
        return _to_block(arrays[key], names, key), combined_keys

    keys = list(arrays)
    positions = matcher.find_positions([key if key in vector_keys else "" for key in keys])
    used_keys = [keys[i] for i in require_all(names, kind, positions, keys)]
    if not used_keys:
        return None, []
    columns = [_to_block(arrays[key], ("",), key) for key in used_keys]
    if len({len(column.values) for column in columns}) > 1:
        raise InputError(f"the arrays {', '.join(vector_keys)} differ in length")
    values = np.hstack([column.values for column in columns])
    rounding = np.hstack([column.rounding for column in columns])
    return Block(values, rounding), used_keys


def _is_setting(array: Array, control_rows: int, problem: Problem) -> bool:
    """Whether an array is small or square, with no axis as long as a time series.

    Such an array is ignored whatever its name: a weight Q must not be taken for the states q.
    """
    shape = np.atleast_2d(array).shape
    if problem.intervals is None:
        series_lengths = {control_rows - 1, control_rows, control_rows + 1}
    else:
        series_lengths = {control_rows, problem.intervals, problem.intervals + 1}
    if set(shape) & series_lengths:
        return False
    is_square = len(set(shape)) == 1
    return is_square or max(shape) <= len(problem.states + problem.controls)


def extract_from_workspace(contents: Workspace, problem: Problem) -> CandidateParts:
    """Return the controls, states and times of a MAT-file, from its variables or from one struct.

    The variables come first, if they name a control or make a valid candidate. Otherwise it is the
    one struct with a field that names a control, or a struct that is alone in the file.
    """
    matcher, workspace = NameMatcher(problem), contents.arrays
    _check_controls_are_numeric(contents, matcher)
    variables = workspace[""]
    structs = [name for name in workspace if name]
    if not structs:
        return _extract_from_mat_arrays(variables, problem)
    if any(map(matcher.is_control, variables)) or _is_valid_candidate(variables, problem):
        parts = _extract_from_mat_arrays(variables, problem)
        provenance = f"{parts.provenance}; structs not read: {format_names(structs)}"
        return parts._replace(provenance=provenance)
    with_controls = [name for name in structs if any(map(matcher.is_control, workspace[name]))]
    if len(with_controls) > 1:
        raise InputError(
            f"the structs {format_names(with_controls)} may all hold the controls. "
            "Save one, with save('controls.mat', 'name')"
        )
    if not with_controls and (variables or len(structs) > 1):
        fields = [f"{name}.{field}" for name in structs for field in workspace[name]]
        raise InputError(
            f"none of {format_names([*variables, *fields])} is named as the controls. "
            f"Use the problem's names: {', '.join(problem.controls):.200}"
        )
    chosen = (with_controls or structs)[0]
    place = f"struct {chosen!r:.80}"
    with prefix_errors(place):
        parts = _extract_from_mat_arrays(workspace[chosen], problem)
    return parts._replace(provenance=f"in {place}, {parts.provenance}")


def _check_controls_are_numeric(contents: Workspace, matcher: NameMatcher) -> None:
    """Refuse a workspace whose controls are of another class, lest other numbers pass for them."""
    remedy = "save the controls as a matrix of doubles, with save('controls.mat', 'u', '-v7')"
    numeric = [name for arrays in contents.arrays.values() for name in arrays]
    for path, array_class in contents.unread.items():
        name = path.rpartition(".")[2]
        is_own_name = matcher.match(name) & set(matcher.controls) and name == path
        if is_own_name or (matcher.is_control(name) and not any(map(matcher.is_control, numeric))):
            raise InputError(
                f"{path!r:.80} is of the class {array_class}, which is not read: {remedy}"
            )
    if not numeric:
        raise InputError(
            "it holds no full numeric arrays. Cells, tables, objects and arrays of structs are "
            f"not read: {remedy}"
        )


def _extract_from_mat_arrays(arrays: Mapping[str, Array], problem: Problem) -> CandidateParts:
    """Return the parts among arrays of a MAT-file, unless they would be too large as floats.

    MATLAB stores a small whole number in one byte, and here it grows to eight.
    """
    check_unpacked_size(sum(array.size for array in arrays.values()) * np.dtype(float).itemsize)
    return extract_from_arrays(arrays, problem)


def _is_valid_candidate(arrays: Mapping[str, Array], problem: Problem) -> bool:
    """Whether arrays of a MAT-file give controls that fit the grid, held after their times."""
    try:
        align_to_grid(_extract_from_mat_arrays(arrays, problem), problem)
    except InputError:
        return False
    return True
