"""Sparse systems whose unknowns lie along a time grid, solved by LAPACK's band routines.

Each equation couples only unknowns that are near in time. Sorted by time, the matrix therefore has
a bandwidth w that does not depend on the number of intervals K, and a factorisation costs O(K w³).
Unlike a Riccati recursion, a band LU pivots across stages, so no single stage need be regular.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import lapack

from .. import clock
from ..numerics import Array

# A factorised matrix M, as the function from a rhs b to M⁻¹ b.
Solve = Callable[[Array], Array]


def index_blocks(*shapes: tuple[int, ...]) -> list[Array]:
    """Number the entries of arrays with these shapes consecutively from 0, and return the arrays.

    For the shapes (2, 2) and (1,), that is [[0, 1], [2, 3]] and [4].
    """
    ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
    return [np.arange(a, b).reshape(shape) for a, b, shape in zip(ends, ends[1:], shapes)]


def block_indices(rows: Array, columns: Array) -> tuple[Array, Array]:
    """Return the row and the column of every entry of a stack of dense blocks.

    Each block lies in the `rows` (..., a) and `columns` (..., b) of a larger matrix. The results
    are flat, in the order in which `ravel` gives the blocks' values (..., a, b).
    """
    row, column = np.broadcast_arrays(rows[..., :, None], columns[..., None, :])
    return row.ravel(), column.ravel()


class BandPattern:
    """The sparsity of a square matrix, reordered into a narrow band, ready for any values.

    `positions` (size,) says where on the grid each unknown, and the equation with the same index,
    lies. `pattern` lists the entries as pairs of index arrays (rows, columns). A factorisation
    takes one flat vector of values in that order, and adds up those of repeated entries. The
    reordering is internal: right-hand sides and solutions are in the caller's order.

    Entries that join the two ends of the grid, as periodic conditions do, would fill the band. The
    grid is then folded in the middle, which brings its ends together and doubles the bandwidth.
    """

    def __init__(self, positions: Array, pattern: Sequence[tuple[Array, Array]]) -> None:
        rows = np.concatenate([np.ravel(part[0]) for part in pattern])
        columns = np.concatenate([np.ravel(part[1]) for part in pattern])
        self.size = len(positions)
        middle = (positions.min() + positions.max()) / 2
        # The offset makes the two halves interleave, where mirrored positions would tie.
        folded = np.abs(positions - middle - 0.25)
        for keys in (positions, folded):
            self._order = np.argsort(keys, kind="stable")
            self._inverse_order = np.empty(self.size, dtype=np.intp)
            self._inverse_order[self._order] = np.arange(self.size)
            # Each entry's column after the reordering, and how far it lies below the diagonal.
            self._column = self._inverse_order[columns]
            self._offset = self._inverse_order[rows] - self._column
            self._width = int(np.abs(self._offset).max(initial=0))
            if self._width <= self.size // 2:
                break
        # LAPACK's LU stores 3 w + 1 numbers for each column: w for fill-in, and then the band.
        self._lu_index = self._column * (3 * self._width + 1) + 2 * self._width + self._offset

    def lu(self, values: Array) -> Solve | None:
        """Factorise the matrix with these `values` by LU with partial pivoting.

        The result is None where a pivot is exactly zero. Each call checks the time limit.
        """
        clock.check()
        width = self._width
        storage = np.bincount(self._lu_index, values, self.size * (3 * width + 1))
        band = storage.reshape(self.size, -1).T
        lu, pivots, is_singular = lapack.dgbtrf(band, width, width, overwrite_ab=True)
        if is_singular:
            return None

        def solve(rhs: Array) -> Array:
            """Return M⁻¹ rhs."""
            solution, _ = lapack.dgbtrs(lu, width, width, rhs[self._order], pivots)
            return solution[self._inverse_order]

        return solve

    def cholesky(self, values: Array) -> Solve | None:
        """Factorise the symmetric matrix with these `values` by Cholesky's method.

        The result is None unless the matrix is finite and positive definite. The pattern must have
        both triangles, since the reordering decides which of two mirrored entries is read.
        """
        is_lower = self._offset >= 0
        index = (self._column * (self._width + 1) + self._offset)[is_lower]
        storage = np.bincount(index, values[is_lower], self.size * (self._width + 1))
        if not np.isfinite(storage).all():
            return None
        band = storage.reshape(self.size, -1).T
        factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=True)
        if failed:
            return None

        def solve(rhs: Array) -> Array:
            """Return M⁻¹ rhs."""
            solution, _ = lapack.dpbtrs(factor, rhs[self._order], lower=1)
            return solution[self._inverse_order]

        return solve


def solve_recurrence(increment_matrices: Array, inputs: Array) -> Array:
    """Return y (K+1, n, r) with y_0 = 0 and y_(k+1) = y_k + M_k y_k + inputs_k.

    `increment_matrices` are the M_k (K, n, n), and `inputs` is (K, n, r). The recurrence is a band
    system with a unit lower triangle, so one forward substitution replaces a loop in Python.
    """
    intervals, n, _ = increment_matrices.shape
    # band[k, j, d] is the entry that lies d below the diagonal, in the column of y_k[j].
    band = np.zeros((intervals + 1, n, 2 * n))
    row, column = np.indices((n, n))
    band[:-1, column, n + row - column] = -(increment_matrices + np.eye(n))
    rhs = np.concatenate([np.zeros_like(inputs[:1]), inputs])
    flat_rhs = rhs.reshape(-1, rhs.shape[2])
    y, _ = lapack.dtbtrs(band.reshape(-1, 2 * n).T, flat_rhs, uplo="L", trans="N", diag="U")
    return y.reshape(rhs.shape)
