"""An NLP as the optimisers of other libraries read it: flat vectors and sparse matrices."""

from collections.abc import Callable
from typing import Protocol

import casadi as ca
import numpy as np

from ..linalg.kkt import Layout
from ..numerics import Array
from ..refinement.nlp import Iterate
from ..staged.points import ConstraintPoints
from ..staged.scaling import PrimalDual


class SparseNlp(Protocol):
    """Minimise a cost subject to lower <= rows <= upper, from `start`. All of it is scaled.

    Attributes:
        name: of the transcription, for the log.
        layout: that of the staged variables, which come first.
        bound_rows: the indices of the rows that are affine in a single variable.
        points: the constraint points.
        point_rows, target_rows: the indices of their rows, and of those of the terminal conditions.
        jacobian_pattern, hessian_pattern: the row and the column of each entry. Entries at one
            position add up, and the Hessian has both triangles.
    """

    name: str
    layout: Layout
    start: Array
    lower: Array
    upper: Array
    bound_rows: Array
    points: ConstraintPoints
    point_rows: Array
    target_rows: Array
    jacobian_pattern: tuple[Array, Array]
    hessian_pattern: tuple[Array, Array]

    def values(self, variables: Array) -> tuple[float, Array]:
        """The cost and the rows."""

    def derivatives(self, variables: Array) -> tuple[Array, Array]:
        """The cost's gradient, and the entries of the rows' Jacobian."""

    def hessian(self, variables: Array, multipliers: Array, cost_weight: float) -> Array:
        """The entries of the Hessian of `cost_weight` × cost + `multipliers` · rows."""

    def make_iterate(self, point: PrimalDual) -> Iterate:
        """The trajectory at `point`, in the user's units."""


def compress(
    rows: Array, columns: Array, shape: tuple[int, int]
) -> tuple[ca.Sparsity, Callable[[Array], Array]]:
    """The compressed-column sparsity of these entries, and the function that puts their values in
    its order. Entries at the same position add up."""
    keys = columns * shape[0] + rows
    order = np.argsort(keys, kind="stable")
    is_new = np.diff(keys[order], prepend=-1) > 0
    distinct = order[is_new]
    slots = np.empty_like(order)
    slots[order] = np.cumsum(is_new) - 1
    column_starts = np.append(0, np.cumsum(np.bincount(columns[distinct], minlength=shape[1])))
    sparsity = ca.Sparsity(*shape, column_starts.tolist(), rows[distinct].tolist())
    return sparsity, lambda values: np.bincount(slots, values, len(distinct))
