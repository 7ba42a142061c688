"""Sparse systems whose unknowns lie along a time grid, solved in O(K) by LAPACK's band routines."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import lapack

from .. import clock
from ..numerics import Array

Solve = Callable[[Array], Array]


def block_indices(rows: Array, columns: Array) -> tuple[Array, Array]:
    """Row and column of every entry of the dense blocks `rows` (..., a) by `columns` (..., b)."""
    row, column = np.broadcast_arrays(rows[..., :, None], columns[..., None, :])
    return row.ravel(), column.ravel()


def index_blocks(*shapes: tuple[int, ...]) -> list[Array]:
    """Consecutive indices for groups of unknowns with these shapes."""
    ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
    return [np.arange(a, b).reshape(shape) for a, b, shape in zip(ends, ends[1:], shapes)]


class BandPattern:
    """The pattern of a square matrix, reordered into a narrow band.

    `places` says where on the grid each unknown, and the equation with the same index, belongs.
    `pattern` is a list of (rows, columns); repeated entries add up. Where entries join the two ends
    of the grid, as periodic conditions do, the grid is folded in the middle to bring them together.
    """

    def __init__(self, places: Array, pattern: Sequence[tuple[Array, Array]]) -> None:
        rows = np.concatenate([np.ravel(part[0]) for part in pattern])
        columns = np.concatenate([np.ravel(part[1]) for part in pattern])
        self.size = len(places)
        for keys in (places, np.abs(places - (places.min() + places.max()) / 2 - 0.25)):
            self._order = np.argsort(keys, kind="stable")
            position = np.empty(self.size, dtype=np.intp)
            position[self._order] = np.arange(self.size)
            self._column = position[columns]
            self._below = position[rows] - self._column
            self._width = int(np.abs(self._below).max(initial=0))
            if self._width <= self.size // 2:
                break
        self._position = position
        self._slot = self._column * (3 * self._width + 1) + 2 * self._width + self._below

    def lu(self, values: Array) -> Solve | None:
        """A solver by LU with partial pivoting, or None where the matrix is singular."""
        clock.check()
        width = self._width
        storage = np.bincount(self._slot, values, self.size * (3 * width + 1))
        lu, pivots, singular = lapack.dgbtrf(
            storage.reshape(self.size, -1).T, width, width, overwrite_ab=True
        )
        if singular:
            return None
        return lambda b: lapack.dgbtrs(lu, width, width, b[self._order], pivots)[0][self._position]

    def cholesky(self, values: Array) -> Solve | None:
        """A solver for a symmetric matrix, or None where it is not positive definite."""
        lower = self._below >= 0
        slot = (self._column * (self._width + 1) + self._below)[lower]
        storage = np.bincount(slot, values[lower], self.size * (self._width + 1))
        if not np.isfinite(storage).all():
            return None
        factor, failed = lapack.dpbtrf(storage.reshape(self.size, -1).T, lower=1, overwrite_ab=True)
        if failed:
            return None
        return lambda b: lapack.dpbtrs(factor, b[self._order], lower=1)[0][self._position]


def solve_recurrence(changes: Array, inputs: Array) -> Array:
    """y (K+1, n, r) with y_0 = 0 and y_(k+1) = y_k + changes_k y_k + inputs_k, by substitution."""
    intervals, n, _ = changes.shape
    band = np.zeros((intervals + 1, n, 2 * n))
    row, column = np.indices((n, n))
    band[:-1, column, n + row - column] = -(changes + np.eye(n))
    right = np.concatenate([np.zeros_like(inputs[:1]), inputs])
    columns = right.reshape(-1, right.shape[2])
    solved, _ = lapack.dtbtrs(band.reshape(-1, 2 * n).T, columns, "L", "N", "U")
    return solved.reshape(right.shape)
