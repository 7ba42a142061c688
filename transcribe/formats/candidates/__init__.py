"""Read a candidate, which is controls for the checker to judge, from a file or from arrays.

Files are taken as people and other programs save them. One that could mean two things is refused.
docs/candidate-files.md has the rules. A file goes through three steps.

1. It is unpacked, by its type, which `_extract_parts` tells from its first bytes and its suffix.
   - A text table is split into cells, and these are parsed, by the package `cells`.
   - `sheets` chooses one sheet of an `.xlsx` file, which is read as a text table.
   - `binary` gives the named arrays of a `.npy` or `.npz` file, and `matlab` those of a MAT-file.
2. Its controls, states and times are picked out, as the `CandidateParts` of the module `parts`.
   `table` does this for a text table, and `arrays` for named arrays, for a saved solution and for
   arrays in memory. Both ask `names` what a heading or an array's name means, and ask `unnamed`
   what the columns are if they have no names.
3. `intervals.align_to_grid` assigns the rows to the problem's K intervals, and returns the
   `Candidate`. On the way, `origin` counts the times from t = 0, `times` shifts controls that are
   held before their times, `logs` reduces a log that is finer than the sampling to a row for each
   interval, and `times` checks the times.

Words used throughout:
- A header is the line that names the columns, and a heading is one cell of it.
- A split is one way to divide a line into cells, by one separator.
- A layout says which way time runs in a table without names, and what its columns are.
- Rounding is how far a column's numbers may be from those meant, because few digits were kept.
- Provenance is the note that tells the user what was taken from where.
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from ... import limits
from ...errors import InputError
from ...model.problem import Problem, equations_of
from ...solution import Candidate
from ..archives import ZIP_SIGNATURES
from ..cells import workbook
from ..files import decode_text, prefix_errors, read_bytes
from . import arrays, binary, matlab, sheets, table
from .intervals import align_to_grid
from .parts import CandidateParts

__all__ = ["as_candidate", "read_candidate"]


def read_candidate(
    path: str | os.PathLike[str], problem: Problem, held: str = "after"
) -> Candidate:
    """Read a text table, a saved solution, or a `.xlsx`, `.npy`, `.npz` or `.mat` file.

    `held` says whether each row's control acts "after" its time or "before" it.
    """
    path = Path(path)
    equations_of(problem)  # Refuses anything but a Problem.
    data = read_bytes(path, limits.MAX_DATA_FILE_BYTES)
    with prefix_errors(path):
        parts = _extract_parts(data, path.suffix.lower(), problem)
        return align_to_grid(parts, problem, held)


def as_candidate(
    problem: Problem, controls: Any, states: Any = None, times: Any = None, held: str = "after"
) -> Candidate:
    """Make a candidate from arrays, lists or CasADi matrices, checked as those of a file are.

    Each may have time along either axis; where one is square, time is its first axis. `held` says
    whether each row's control acts "after" its time or "before" it.
    """
    equations_of(problem)  # Refuses anything but a Problem.
    parts = arrays.make_parts(problem, controls, states, times)
    return replace(align_to_grid(parts, problem, held), provenance="")


def _extract_parts(data: bytes, suffix: str, problem: Problem) -> CandidateParts:
    """Return the controls, states and times in the bytes of a file of any supported type.

    The first bytes decide the type where they can, and otherwise the lower-case `suffix`.
    """
    if data.startswith(binary.NPY_SIGNATURE):
        return arrays.extract_from_arrays(binary.load_npy(data), problem)
    if workbook.is_spreadsheet(data):
        return sheets.extract_from_workbook(data, problem)
    if data.startswith(ZIP_SIGNATURES):
        return arrays.extract_from_arrays(binary.load_npz(data), problem)
    if suffix == ".mat" or matlab.has_mat_signature(data):
        return arrays.extract_from_workspace(matlab.load_workspace(data), problem)
    if suffix in (".npy", ".npz"):
        raise InputError(f"not a {suffix} file. Write it with numpy.save or numpy.savez")
    text = decode_text(data, problem.controls + problem.states)
    if suffix == ".json" or text.lstrip().startswith("{"):
        return arrays.extract_from_json(text, problem)
    return table.extract_from_text(text, problem)
