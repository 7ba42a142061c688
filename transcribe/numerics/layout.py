"""The order of the variables and constraints of a problem in stages.

The variables are z_0, ..., z_(K-1), x_K, where z_k = (x_k, u_k). The constraints are the defects
K (x_(k+1) - motion_k z_k), the rows of each stage, and the rows on the two ends (x_0, x_K).
"""

from functools import cached_property, lru_cache

import numpy as np

from . import Array
from .banded import Band, entries, numbered

# A layout with fewer matrix entries than this is kept for reuse. A larger one would hold memory.
KEPT_ENTRIES = 1_000_000


class Layout:
    """Where each variable and each constraint lies in its flat vector.

    `end_reads` (end rows, 2 nx) says which ends each end row can read, and `end_pairs`
    (2 nx, 2 nx) which of them can meet in a second derivative.
    """

    def __init__(
        self, intervals: int, nz: int, rows: int, end_reads: Array, end_pairs: Array
    ) -> None:
        nx = len(end_pairs) // 2
        self.intervals, self.nx = intervals, nx
        self.stages, last = numbered((intervals, nz), (nx,))
        self.states = np.vstack([self.stages[:, :nx], last])
        self.controls = self.stages[:, nx:]
        self.ends = self.states[[0, -1]].ravel()
        self.defects, self.rows, self.end_rows = numbered(
            (intervals, nx), (intervals, rows), (len(end_reads),)
        )
        self.variables = self.stages.size + nx
        self.constraints = self.defects.size + self.rows.size + self.end_rows.size
        self.end_reads, self.end_pairs = end_reads, end_pairs

    def by_stage(self, variables: Array) -> Array:
        """(K, nz): a view of the variables, without the last state."""
        return variables[: -self.nx].reshape(self.stages.shape)

    def split(self, constraints: Array) -> tuple[Array, Array, Array]:
        """Views of the defects (K, nx), of the rows (K, rows), and of the end rows."""
        first, second = self.defects.size, self.defects.size + self.rows.size
        return (
            constraints[:first].reshape(self.defects.shape),
            constraints[first:second].reshape(self.rows.shape),
            constraints[second:],
        )

    @property
    def jacobian_pattern(self) -> list[tuple[Array, Array]]:
        """(constraint, variable) of each of `Constraints.entries`."""
        row, end = np.nonzero(self.end_reads)
        return [
            entries(self.defects, self.stages),
            (self.defects.ravel(), self.states[1:].ravel()),
            entries(self.rows, self.stages),
            (self.end_rows[row], self.ends[end]),
        ]

    @property
    def hessian_pattern(self) -> list[tuple[Array, Array]]:
        """(variable, variable) of each of `Curvature.entries`."""
        first, second = np.nonzero(self.end_pairs)
        return [entries(self.stages, self.stages), (self.ends[first], self.ends[second])]

    @cached_property
    def places(self) -> Array:
        """Where on the grid each variable lies."""
        k = np.arange(self.intervals + 1)[:, None]
        places = np.empty(self.variables)
        places[self.states], places[self.controls] = k, k[:-1] + 0.2
        return places

    @cached_property
    def band(self) -> Band:
        """The Hessian, the Jacobian below it and its transpose beside it, and the diagonal."""
        k = np.arange(self.intervals)[:, None]
        places = np.empty(self.constraints)
        places[self.rows], places[self.defects] = k + 0.4, k + 0.6
        at_start = self.end_reads[:, : self.nx].any(axis=1)
        places[self.end_rows] = np.where(at_start, -0.4, self.intervals + 0.4)
        below = [(rows + self.variables, columns) for rows, columns in self.jacobian_pattern]
        beside = [(columns, rows) for rows, columns in below]
        diagonal = np.arange(self.variables + self.constraints)
        pattern = [*self.hessian_pattern, *below, *beside, (diagonal, diagonal)]
        return Band(np.concatenate([self.places, places]), pattern)

    @cached_property
    def variable_band(self) -> Band:
        """Each stage with the next state, the two ends, and the diagonal."""
        wide, diagonal = np.hstack([self.stages, self.states[1:]]), np.arange(self.variables)
        corner = self.hessian_pattern[-1]
        return Band(self.places, [entries(wide, wide), corner, (diagonal, diagonal)])


def layout(intervals: int, nz: int, rows: int, end_reads: Array, end_pairs: Array) -> Layout:
    if intervals * nz**2 > KEPT_ENTRIES:
        return Layout(intervals, nz, rows, end_reads, end_pairs)
    return _kept(intervals, nz, rows, len(end_pairs), end_reads.tobytes(), end_pairs.tobytes())


@lru_cache(maxsize=8)
def _kept(intervals: int, nz: int, rows: int, ends: int, reads: bytes, pairs: bytes) -> Layout:
    end_reads, end_pairs = (np.frombuffer(b, dtype=bool).reshape(-1, ends) for b in (reads, pairs))
    return Layout(intervals, nz, rows, end_reads, end_pairs)
