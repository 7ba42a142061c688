"""Controls from files and arrays, as people save them. What is ambiguous is refused.

Every source is first sorted into `Parts`, which `intervals.fitted` then lays on the problem's grid.
"""

import os
from pathlib import Path
from typing import Any

from ... import limits
from ...model.candidate import Candidate
from ...model.problem import Problem, equations
from ..files import decoded, naming, read_bytes
from . import arrays, binary, table
from .intervals import fitted
from .parts import Parts

__all__ = ["as_candidate", "read_candidate"]


def read_candidate(path: str | os.PathLike[str], problem: Problem) -> Candidate:
    """Read a text table, a saved solution, or a `.npy`, `.npz` or `.mat` file."""
    path = Path(path)
    equations(problem)
    data = read_bytes(path, limits.DATA_FILE_BYTES)
    with naming(path):
        return fitted(_parts(data, path.suffix.lower(), problem), problem)


def as_candidate(
    problem: Problem, controls: Any, states: Any = None, times: Any = None
) -> Candidate:
    """Check arrays, lists or CasADi matrices. Where one is square, time is its first axis."""
    equations(problem)
    return fitted(arrays.separate(problem, controls, states, times), problem)


def _parts(data: bytes, suffix: str, problem: Problem) -> Parts:
    if (found := binary.arrays_in(data, suffix)) is not None:
        return arrays.named(found, problem)
    text = decoded(data, problem.controls + problem.states)
    if suffix == ".json" or text.lstrip().startswith("{"):
        return arrays.saved_solution(text, problem)
    return table.parts(text, problem)
