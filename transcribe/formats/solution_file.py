"""Save a solution as JSON or CSV, and read the JSON back."""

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
from ..model.grid import SLIVER
from ..model.problem import Problem, equations, source_files
from ..numerics import Array
from ..solution import Solution
from ..staged.contacts import Contact
from .files import (
    NOT_UTF8,
    UNDECODED,
    check_not_an_input,
    check_writable,
    naming,
    read_text,
    written_whole,
)

FORMAT = 1
SUFFIXES = (".json", ".csv")
# Headings of a time column. The first that the problem leaves free is the one written.
TIME_NAMES = ("t", "time", "times", "t_k", "tk", "tgrid", "t_grid", "tout", "t_opt")
# Before a cell, this makes a spreadsheet keep it as text and not run it as a formula.
TEXT_MARK = "'"
# Rows encoded in one call, which cannot be interrupted: under a second for the widest problem.
_BATCH_ROWS = 1000
_ARRAYS = ("times", "controls", "states", "costates")
_REQUIRED = ("format", "method", "state_names", "control_names", *_ARRAYS, "cost")


def solution_document(solution: Solution) -> dict[str, Any]:
    """The solution in the types of strict JSON."""
    unique = solution.multipliers_unique
    return {
        "format": FORMAT,
        "method": solution.method,
        "state_names": list(solution.state_names),
        "control_names": list(solution.control_names),
        "cost": values.number(solution.cost, "cost"),
        "p0": float(solution.p0),
        "seeded": bool(solution.seeded),
        "multipliers_unique": None if unique is None else bool(unique),
        **{key: values.numbers(getattr(solution, key), key).tolist() for key in _ARRAYS},
        "contacts": [contact._asdict() for contact in solution.contacts],
    }


def save_solution(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write a `.json` file, or a `.csv` table with a row for each of the K+1 times.

    Raises:
        InputError: the file cannot be written, or the solution's problem was read from it.
    """
    path = Path(path)
    check_writable(path, SUFFIXES)
    if solution.problem is not None:
        check_not_an_input(path, source_files(solution.problem))
    write = _write_json if path.suffix.lower() == ".json" else _write_csv
    with written_whole(path) as file:
        write(solution, file)


def load_solution(path: str | os.PathLike[str], problem: Problem | None = None) -> Solution:
    """Read a saved `.json` solution. With its problem, it also gives states between samples."""
    path = Path(path)
    text = read_text(path, limits.DATA_FILE_BYTES)
    with naming(path):
        solution = _solution(json_object(text, _REQUIRED), problem)
        if problem is not None:
            _check_belongs(solution, problem)
    return solution


def json_object(text: str, required: tuple[str, ...]) -> dict[str, Any]:
    """The object in `text`, once it is seen to have the `required` keys and a known format."""
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        why = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise InputError(f"not valid JSON: {why}. Expected a solution saved as .json") from None
    if not isinstance(document, dict):
        raise InputError("expected a JSON object, as in a solution saved as .json")
    if (version := document.get("format", FORMAT)) != FORMAT or version is True:
        raise InputError(f"format {version!r:.40} is unknown; this release reads format {FORMAT}")
    if missing := [key for key in required if key not in document]:
        raise InputError(f"not a saved solution: it has no {', '.join(missing)}")
    return document


def json_numbers(document: dict[str, Any], key: str) -> Array:
    """A number, a list or a list of rows, as finite floats. NumPy alone would take true for 1."""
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
    return values.numbers(value, key)


def json_names(document: dict[str, Any], key: str) -> tuple[str, ...]:
    if not isinstance(document[key], list):
        raise InputError(f'{key}: expected a list of names, such as ["x", "v"]')
    names = values.names(document[key], key)
    if UNDECODED in "".join(names):
        raise InputError(f"{key}: {NOT_UTF8}")
    if len(set(names)) < len(names):
        raise InputError(f"{key}: a name is used twice")
    return names


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(result := dict(pairs)) < len(pairs):
        repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise ValueError(f"the key {repeated!r:.40} appears twice")
    return result


def _solution(document: dict[str, Any], problem: Problem | None) -> Solution:
    document = {"p0": -1.0, "seeded": False, "multipliers_unique": None} | document
    for key, kind, words in (
        ("method", str, "a string"),
        ("cost", int | float, "a number"),
        ("p0", int | float, "a number"),
        ("seeded", bool, "true or false"),
        ("multipliers_unique", bool | None, "true, false or null"),
    ):
        if not isinstance(document[key], kind):
            raise InputError(f"{key}: expected {words}")
    fields: dict[str, Any] = {
        **{key: document[key] for key in ("method", "seeded", "multipliers_unique")},
        **{key: json_names(document, key) for key in ("state_names", "control_names")},
        **{key: json_numbers(document, key).item() for key in ("cost", "p0")},
        **{key: json_numbers(document, key) for key in _ARRAYS},
    }
    solution = Solution(**fields, problem=problem, contacts=_contacts(document.get("contacts", [])))
    _check_consistent(solution)
    return solution


def _contacts(listed: Any) -> tuple[Contact, ...]:
    expected = "expected an object with a constraint, a time and a multiplier"
    if not isinstance(listed, list):
        raise InputError("contacts: expected a list")
    kinds = dict(zip(Contact._fields, (str, int | float, int | float)))
    found = []
    for i, entry in enumerate(listed):
        given = entry if isinstance(entry, dict) else {}
        if not all(isinstance(given.get(key), kind) for key, kind in kinds.items()):
            raise InputError(f"contacts, entry {i + 1}: {expected}")
        time, multiplier = (json_numbers(entry, key).item() for key in ("time", "multiplier"))
        found.append(Contact(entry["constraint"], time, multiplier))
    return tuple(sorted(found, key=lambda contact: contact.time))


def _check_consistent(solution: Solution) -> None:
    times = solution.times
    if times.ndim != 1 or len(times) < 2 or times[0] != 0 or (np.diff(times) <= 0).any():
        raise InputError("times: expected a list of two or more that starts at 0 and increases")
    if solution.p0 not in (-1, 0):
        raise InputError(f"p0: expected -1 or 0, got {solution.p0:g}")
    per_state = (len(times), len(solution.state_names))
    per_control = (len(times) - 1, len(solution.control_names))
    for key, shape in (("controls", per_control), ("states", per_state), ("costates", per_state)):
        if (got := getattr(solution, key).shape) != shape:
            raise InputError(f"{key}: the times and names call for shape {shape}, got {got}")


def _check_belongs(solution: Solution, problem: Problem) -> None:
    stated = equations(problem)
    for what, saved, own in (
        ("states", solution.state_names, stated.states),
        ("controls", solution.control_names, stated.controls),
    ):
        if saved != own:
            raise InputError(f"its {what} are {list(saved)}, but the problem's are {list(own)}")
    if problem.intervals not in (None, len(solution.controls)):
        raise InputError(
            f"it has {len(solution.controls)} intervals, but the problem has {problem.intervals}"
        )
    times = problem.times
    if times is not None and abs(solution.times - times).max() > SLIVER * times[-1]:
        raise InputError("its times are not the problem's sampling times")


def _write_json(solution: Solution, file: BinaryIO) -> None:
    """A line for each key, which is easier to read and far quicker to write than `indent`."""
    for i, (key, value) in enumerate(solution_document(solution).items()):
        file.write(b",\n" if i else b"{\n")
        file.write(f' "{key}": '.encode())
        if key in _ARRAYS:
            batches = (value[at : at + _BATCH_ROWS] for at in range(0, len(value), _BATCH_ROWS))
            file.write(f"[{', '.join(json.dumps(batch)[1:-1] for batch in batches)}]".encode())
        else:
            file.write(json.dumps(value).encode())
    file.write(b"\n}\n")


def _write_csv(solution: Solution, file: BinaryIO) -> None:
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(map(_as_text, _headings(solution)))
    # Without a byte-order mark, Excel reads other letters in the local code page.
    file.write(header.getvalue().encode("utf-8" if header.getvalue().isascii() else "utf-8-sig"))
    times, controls, states, costates = (getattr(solution, key) for key in _ARRAYS)
    rows = np.column_stack([times[:-1], controls, states[:-1], costates[:-1]]).tolist()
    # No control is held from the final time. Empty cells say so where a repeat would be ambiguous.
    rows.append([times[-1], *[""] * controls.shape[1], *states[-1], *costates[-1]])
    file.writelines(f"{','.join(map(str, row))}\n".encode() for row in rows)


def _headings(solution: Solution) -> list[str]:
    names = [*solution.control_names, *solution.state_names]
    taken = {name.casefold() for name in names}
    time = next((name for name in TIME_NAMES if name not in names), "")
    prefix = "p_"
    while any(f"{prefix}{name}".casefold() in taken for name in solution.state_names):
        prefix += "_"
    return [time, *names, *(prefix + name for name in solution.state_names)]


def _as_text(name: str) -> str:
    if "\n" in name or "\r" in name:
        raise InputError(f"the name {name!r} has a line break, so it cannot head a CSV column")
    return name if name[:1].isidentifier() else TEXT_MARK + name
