"""An NLP in which some rows may be violated, at a quadratic price.

With a high price, this regularises equalities that depend on each other, as where a quantity is
conserved and both ends are fixed. Without the cost, it is the problem of feasibility restoration.
"""

import numpy as np

from ..numerics import Array, finite_or_zero
from ..refinement.nlp import Iterate
from ..staged.scaling import PrimalDual
from .sparse_nlp import SparseNlp


class ElasticNlp:
    """The `SparseNlp` `inner`, with a free slack s in each of its `rows`, in nominal values.

    It minimises the cost + `price` |s|² / 2. With no `price`, it minimises |s|² / 2 alone, and the
    slacks start where they satisfy their rows. They follow the variables of `inner`.
    """

    def __init__(self, inner: SparseNlp, rows: Array, price: float | None = None) -> None:
        self._inner, self._size, self._rows = inner, len(inner.start), rows
        self._cost_weight, self._price = (1.0, price) if price else (0.0, 1.0)
        self.name = inner.name if price else f"{inner.name} with slacks"
        self.layout, self.lower, self.upper = inner.layout, inner.lower, inner.upper
        self.points, self.point_rows = inner.points, inner.point_rows
        self.target_rows = inner.target_rows
        self.bound_rows = np.setdiff1d(inner.bound_rows, rows)
        # The end rows are scaled up by the number of intervals.
        self._factors = np.where(np.isin(rows, inner.target_rows), inner.layout.intervals, 1.0)

        first = np.zeros(len(rows))
        if not price:
            _, values = inner.values(inner.start)
            shortfall = finite_or_zero(np.clip(values, inner.lower, inner.upper) - values)
            first = shortfall[rows] / self._factors
        self.start = np.append(inner.start, first)
        slacks = self._size + np.arange(len(rows))
        i, j = inner.jacobian_pattern
        self.jacobian_pattern = np.append(i, rows), np.append(j, slacks)
        i, j = inner.hessian_pattern
        self.hessian_pattern = np.append(i, slacks), np.append(j, slacks)

    def values(self, variables: Array) -> tuple[float, Array]:
        """The cost, and the rows."""
        own, slacks = variables[: self._size], variables[self._size :]
        cost, rows = self._inner.values(own)
        rows = rows + np.bincount(self._rows, self._factors * slacks, len(rows))
        return float((cost if self._cost_weight else 0) + self._price * slacks @ slacks / 2), rows

    def derivatives(self, variables: Array) -> tuple[Array, Array]:
        """The cost's gradient, and the Jacobian's entries in `jacobian_pattern`."""
        own, slacks = variables[: self._size], variables[self._size :]
        gradient, entries = self._inner.derivatives(own)
        gradient = gradient if self._cost_weight else np.zeros(self._size)
        return np.append(gradient, self._price * slacks), np.append(entries, self._factors)

    def hessian(self, variables: Array, multipliers: Array, cost_weight: float) -> Array:
        """The entries, in `hessian_pattern`, of the Hessian of the Lagrangian."""
        own = variables[: self._size]
        entries = self._inner.hessian(own, multipliers, cost_weight * self._cost_weight)
        return np.append(entries, np.full(len(self._rows), cost_weight * self._price))

    def make_iterate(self, point: PrimalDual) -> Iterate:
        """The trajectory at `point`, in the user's units."""
        return self._inner.make_iterate(point._replace(variables=point.variables[: self._size]))
