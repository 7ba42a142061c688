"""Save a solution as JSON or CSV, and load the JSON. docs/candidate-files.md has both formats."""

import csv
import io
import json
import os
from collections import Counter
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .. import limits
from ..errors import InputError
from ..model import values
from ..model.grid import GRID_RTOL
from ..model.problem import Problem, equations_of, source_files_of
from ..numerics import Array
from ..solution import Solution
from ..staged.contacts import Contact
from .files import (
    NOT_UTF8,
    UNDECODED,
    check_not_an_input,
    check_writable,
    prefix_errors,
    read_text,
    write_atomically,
)

# The version of the JSON format, which is written under the key "format".
SOLUTION_FORMAT = 1
SOLUTION_SUFFIXES = (".json", ".csv")
# Headings of a time column. The first that the problem leaves free is the one written.
TIME_NAMES = ("t", "time", "times", "t_k", "tk", "tgrid", "t_grid", "tout", "t_opt")
# Before a cell, this makes a spreadsheet keep it as text and not run it as a formula.
TEXT_MARK = "'"
# Rows encoded in one call, which cannot be interrupted: under a second for the widest problem.
_JSON_BATCH_ROWS = 1000
_ARRAY_KEYS = ("times", "controls", "states", "costates")
_REQUIRED_KEYS = ("format", "method", "state_names", "control_names", *_ARRAY_KEYS, "cost")


def save_solution(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write a `.json` file, or a `.csv` table with a row for each of the K+1 times.

    Raises:
        InputError: the file cannot be written, or the solution's problem was read from it.
    """
    path = Path(path)
    check_writable(path, SOLUTION_SUFFIXES)
    if solution.problem is not None:
        check_not_an_input(path, source_files_of(solution.problem))
    write = _write_json if path.suffix.lower() == ".json" else _write_csv
    with write_atomically(path) as file:
        write(solution, file)


def to_document(solution: Solution) -> dict[str, Any]:
    """Return the solution as the JSON object that is saved, in the types of strict JSON.

    JSON has no NaN or infinity, so one in the cost or the arrays raises InputError.
    """
    unique = solution.multipliers_unique
    parameters = solution.problem.parameters if solution.problem else None
    return {
        "format": SOLUTION_FORMAT,
        "method": solution.method,
        "state_names": list(solution.state_names),
        "control_names": list(solution.control_names),
        "cost": values.check_number(solution.cost, "cost"),
        "p0": float(solution.p0),
        "seeded": bool(solution.seeded),
        "multipliers_unique": None if unique is None else bool(unique),
        **{key: values.check_numbers(getattr(solution, key), key).tolist() for key in _ARRAY_KEYS},
        "contacts": [contact._asdict() for contact in solution.contacts],
        **({"parameters": dict(parameters)} if parameters else {}),
    }


def _write_json(solution: Solution, file: BinaryIO) -> None:
    """Write JSON with a line for each key: easier to read, and far quicker, than with `indent`."""
    for i, (key, value) in enumerate(to_document(solution).items()):
        file.write(b",\n" if i else b"{\n")
        file.write(f' "{key}": '.encode())
        if key in _ARRAY_KEYS:
            starts = range(0, len(value), _JSON_BATCH_ROWS)
            batches = (value[start : start + _JSON_BATCH_ROWS] for start in starts)
            without_brackets = (json.dumps(batch)[1:-1] for batch in batches)
            file.write(f"[{', '.join(without_brackets)}]".encode())
        else:
            file.write(json.dumps(value).encode())
    file.write(b"\n}\n")


def _write_csv(solution: Solution, file: BinaryIO) -> None:
    """Write a header, then K+1 rows of the time, the controls, the states and the costates."""
    buffer = io.StringIO()
    headings = map(_escape_heading, _make_headings(solution))
    csv.writer(buffer, lineterminator="\n").writerow(headings)
    header = buffer.getvalue()
    # Without a byte-order mark, Excel reads letters outside ASCII in the local code page.
    file.write(header.encode("utf-8" if header.isascii() else "utf-8-sig"))
    times, controls, states, costates = (getattr(solution, key) for key in _ARRAY_KEYS)
    rows = np.column_stack([times[:-1], controls, states[:-1], costates[:-1]]).tolist()
    # No control is held from the final time. Empty cells say so where a repeat would be ambiguous.
    no_controls = [""] * controls.shape[1]
    rows.append([times[-1], *no_controls, *states[-1], *costates[-1]])
    file.writelines(f"{','.join(map(str, row))}\n".encode() for row in rows)


def _make_headings(solution: Solution) -> list[str]:
    """Return the CSV headings of the time, the controls, the states and the costates.

    The costate of x is p_x, with more underscores if a costate would otherwise share a heading with
    a control or a state, in any letter case.
    """
    names = [*solution.control_names, *solution.state_names]
    taken = {name.casefold() for name in names}
    time = next((name for name in TIME_NAMES if name not in names), "")
    prefix = "p_"
    while any(f"{prefix}{name}".casefold() in taken for name in solution.state_names):
        prefix += "_"
    return [time, *names, *(prefix + name for name in solution.state_names)]


def _escape_heading(name: str) -> str:
    """Return `name`, after TEXT_MARK unless it starts with a letter or _. Refuse a line break."""
    if "\n" in name or "\r" in name:
        raise InputError(f"the name {name!r} has a line break, so it cannot head a CSV column")
    return name if name[:1].isidentifier() else TEXT_MARK + name


def load_solution(path: str | os.PathLike[str], problem: Problem | None = None) -> Solution:
    """Read a saved `.json` solution. With its problem, it also gives states between samples."""
    path = Path(path)
    text = read_text(path, limits.MAX_DATA_FILE_BYTES)
    with prefix_errors(path):
        document = parse_document(text, _REQUIRED_KEYS)
        solution = _build_solution(document, problem)
        if problem is not None:
            _check_matches_problem(solution, problem)
            _check_parameters(document.get("parameters"), problem)
    return solution


def parse_document(text: str, required_keys: tuple[str, ...]) -> dict[str, Any]:
    """Return the JSON object of a saved solution, which must have the `required_keys`.

    A repeated key, and a version of the format that is not SOLUTION_FORMAT, are refused.
    """
    try:
        document = json.loads(text, object_pairs_hook=_refuse_repeated_keys)
    except (ValueError, RecursionError) as error:
        reason = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise InputError(f"not valid JSON: {reason}. Expected a solution saved as .json") from None
    if not isinstance(document, dict):
        raise InputError("expected a JSON object, as in a solution saved as .json")
    version = document.get("format", SOLUTION_FORMAT)
    if version != SOLUTION_FORMAT or version is True:  # In Python, True == 1.
        raise InputError(
            f"format {version!r:.40} is unknown; this release reads format {SOLUTION_FORMAT}"
        )
    if missing := [key for key in required_keys if key not in document]:
        raise InputError(f"not a saved solution: it has no {', '.join(missing)}")
    return document


def _refuse_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return the pairs of a JSON object as a dict, or raise ValueError if a key appears twice."""
    result = dict(pairs)
    if len(result) < len(pairs):
        repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise ValueError(f"the key {repeated!r:.40} appears twice")
    return result


def extract_numbers(document: dict[str, Any], key: str) -> Array:
    """Return `document[key]`, a number, a list or a list of rows, as an array of finite floats.

    The type of each cell is checked here, because NumPy alone would take true for 1.
    """
    value = document[key]
    cells = value if isinstance(value, list) else [value]
    if set(map(type, cells)) == {list}:
        if len(set(map(len, cells))) > 1:
            raise InputError(f"{key}: the rows differ in length")
        cells = list(chain.from_iterable(cells))
    if not set(map(type, cells)) <= {int, float}:
        wrong = next(cell for cell in cells if type(cell) not in (int, float))
        shown = "a list or object" if isinstance(wrong, list | dict) else json.dumps(wrong)
        raise InputError(f"{key}: expected a number, got {shown:.40}")
    return values.check_numbers(value, key)


def extract_names(document: dict[str, Any], key: str) -> tuple[str, ...]:
    """Return `document[key]`, which must be a list of one or more distinct names."""
    if not isinstance(document[key], list):
        raise InputError(f'{key}: expected a list of names, such as ["x", "v"]')
    names = values.check_names(document[key], key)
    if UNDECODED in "".join(names):
        raise InputError(f"{key}: {NOT_UTF8}")
    if len(set(names)) < len(names):
        raise InputError(f"{key}: a name is used twice")
    return names


def _build_solution(document: dict[str, Any], problem: Problem | None) -> Solution:
    """Return the solution in a saved JSON object, having checked its types and shapes.

    `problem` is attached to it, but not compared with it.
    """
    document = {"p0": -1.0, "seeded": False, "multipliers_unique": None} | document
    for key, expected_type, description in (
        ("method", str, "a string"),
        ("cost", int | float, "a number"),
        ("p0", int | float, "a number"),
        ("seeded", bool, "true or false"),
        ("multipliers_unique", bool | None, "true, false or null"),
    ):
        if not isinstance(document[key], expected_type):
            raise InputError(f"{key}: expected {description}")
    fields: dict[str, Any] = {
        **{key: document[key] for key in ("method", "seeded", "multipliers_unique")},
        **{key: extract_names(document, key) for key in ("state_names", "control_names")},
        **{key: extract_numbers(document, key).item() for key in ("cost", "p0")},
        **{key: extract_numbers(document, key) for key in _ARRAY_KEYS},
    }
    contacts = _build_contacts(document.get("contacts", []))
    solution = Solution(**fields, problem=problem, contacts=contacts)
    _check_consistent(solution)
    return solution


def _build_contacts(entries: Any) -> tuple[Contact, ...]:
    """Return the contacts in the JSON list `entries`, in order of time."""
    expected = "expected an object with a constraint, a time and a multiplier"
    if not isinstance(entries, list):
        raise InputError("contacts: expected a list")
    types = dict(zip(Contact._fields, (str, int | float, int | float)))
    contacts = []
    for i, entry in enumerate(entries):
        given = entry if isinstance(entry, dict) else {}
        if not all(isinstance(given.get(key), types[key]) for key in types):
            raise InputError(f"contacts, entry {i + 1}: {expected}")
        time = extract_numbers(entry, "time").item()
        multiplier = extract_numbers(entry, "multiplier").item()
        contacts.append(Contact(entry["constraint"], time, multiplier))
    return tuple(sorted(contacts, key=lambda contact: contact.time))


def _check_consistent(solution: Solution) -> None:
    """Refuse a solution unless its times increase from 0, p0 is -1 or 0, and its shapes agree."""
    times = solution.times
    if times.ndim != 1 or len(times) < 2 or times[0] != 0 or (np.diff(times) <= 0).any():
        raise InputError("times: expected a list of two or more that starts at 0 and increases")
    if solution.p0 not in (-1, 0):
        raise InputError(f"p0: expected -1 or 0, got {solution.p0:g}")
    state_shape = (len(times), len(solution.state_names))
    control_shape = (len(times) - 1, len(solution.control_names))
    shapes = {"controls": control_shape, "states": state_shape, "costates": state_shape}
    for key, shape in shapes.items():
        if (got := getattr(solution, key).shape) != shape:
            raise InputError(f"{key}: the times and names call for shape {shape}, got {got}")


def _check_matches_problem(solution: Solution, problem: Problem) -> None:
    """Refuse a solution whose names, number of intervals or times differ from the problem's.

    The last two are compared only where the problem fixes them.
    """
    statement = equations_of(problem)
    for kind, saved, own in (
        ("states", solution.state_names, statement.states),
        ("controls", solution.control_names, statement.controls),
    ):
        if saved != own:
            raise InputError(f"its {kind} are {list(saved)}, but the problem's are {list(own)}")
    if problem.intervals not in (None, len(solution.controls)):
        raise InputError(
            f"it has {len(solution.controls)} intervals, but the problem has {problem.intervals}"
        )
    times = problem.times
    if times is not None and abs(solution.times - times).max() > GRID_RTOL * times[-1]:
        raise InputError("its times are not the problem's sampling times")


def _check_parameters(saved: Any, problem: Problem) -> None:
    """Refuse a problem whose parameters differ from those `saved` with the solution, if any are."""
    for name, value in problem.parameters.items():
        if isinstance(saved, dict) and saved.get(name, value) != value:
            raise InputError(
                f"it was solved with {name} = {saved[name]!r:.40}, but the problem has {value!r}. "
                "Give the problem the same, with problem.replace(parameters=...)"
            )
