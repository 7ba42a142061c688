"""Controls from files and arrays, as people save them. What is ambiguous is refused.

Every source is first sorted into `Parts`, which `intervals.fitted` then lays on the problem's grid.
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from ... import limits
from ...errors import InputError
from ...model.problem import Problem, equations
from ...solution import Candidate
from ..files import decoded, naming, read_bytes
from . import arrays, binary, matlab, table, workbook
from .intervals import fitted
from .parts import Parts

__all__ = ["as_candidate", "read_candidate"]


def read_candidate(
    path: str | os.PathLike[str], problem: Problem, held: str = "after"
) -> Candidate:
    """Read a text table, a saved solution, or a `.xlsx`, `.npy`, `.npz` or `.mat` file.

    `held` says whether each row's control acts "after" its time or "before" it.
    """
    path = Path(path)
    equations(problem)
    data = read_bytes(path, limits.DATA_FILE_BYTES)
    with naming(path):
        return fitted(_parts(data, path.suffix.lower(), problem), problem, held)


def as_candidate(
    problem: Problem, controls: Any, states: Any = None, times: Any = None, held: str = "after"
) -> Candidate:
    """Check arrays, lists or CasADi matrices. Where one is square, time is its first axis."""
    equations(problem)
    candidate = fitted(arrays.separate(problem, controls, states, times), problem, held)
    return replace(candidate, reading="")


def _parts(data: bytes, suffix: str, problem: Problem) -> Parts:
    if data.startswith(binary.NPY):
        return arrays.named(binary.npy_fields(data), problem)
    if workbook.is_spreadsheet(data):
        return workbook.parts(data, problem)
    if data.startswith(binary.ZIP):
        return arrays.named(binary.npz_arrays(data), problem)
    if suffix == ".mat" or matlab.has_header(data):
        return arrays.workspace(matlab.scopes(data), problem)
    if suffix in (".npy", ".npz"):
        raise InputError(f"not a {suffix} file. Write it with numpy.save or numpy.savez")
    text = decoded(data, problem.controls + problem.states)
    if suffix == ".json" or text.lstrip().startswith("{"):
        return arrays.saved_solution(text, problem)
    return table.parts(text, problem)
