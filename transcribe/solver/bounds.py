"""Split an NLP's rows into bounds on single variables and general rows, and join their multipliers.

Optimisers are quicker with bounds than with rows, and IPOPT never evaluates the model outside them.
"""

import numpy as np

from ..numerics import Array, finite_or_zero
from .sparse_nlp import SparseNlp


class SplitBounds:
    """The rows of `nlp`, for the bounds `lower` and `upper` on them.

    Attributes:
        is_general: (rows,), the rows that have a finite bound, and are no bound on a variable.
        on_variables, on_rows: the lower and the upper bounds of the variables, and of those rows.
    """

    def __init__(self, nlp: SparseNlp, lower: Array, upper: Array) -> None:
        self._nlp = nlp
        _, entries = nlp.derivatives(nlp.start)
        rows, columns = nlp.jacobian_pattern
        is_simple = np.isin(rows, nlp.bound_rows) & (finite_or_zero(entries) != 0)
        # Each simple row is offset + coefficient × variable.
        self._rows, self._variable = rows[is_simple], columns[is_simple]
        self._coefficient = entries[is_simple]
        offset = (
            nlp.values(nlp.start)[1][self._rows] - self._coefficient * nlp.start[self._variable]
        )
        # A negative coefficient swaps the two bounds, which the sort undoes.
        both = (np.array([lower, upper])[:, self._rows] - offset) / self._coefficient
        self._lower, self._upper = np.sort(both, axis=0)

        self.is_general = np.isfinite(lower) | np.isfinite(upper)
        self.is_general[self._rows] = False
        self.on_rows = lower[self.is_general], upper[self.is_general]
        lowest, highest = np.full(len(nlp.start), -np.inf), np.full(len(nlp.start), np.inf)
        np.maximum.at(lowest, self._variable, self._lower)
        np.minimum.at(highest, self._variable, self._upper)
        # Bounds that contradict each other would be refused. The check of the answer finds them.
        self.on_variables = np.minimum(lowest, highest), highest

    def all_multipliers(self, variables: Array, on_general: Array) -> Array:
        """The multipliers of all rows. Those of the simple ones make the Lagrangian stationary.

        Of the rows that bound a variable on its downhill side, the tightest gets the whole
        multiplier. Whether it is active is not checked: at a solution, the slope is zero if not.
        """
        multipliers = np.zeros(len(self.is_general))
        multipliers[self.is_general] = on_general
        gradient, entries = self._nlp.derivatives(variables)
        rows, columns = self._nlp.jacobian_pattern
        of_rows = np.bincount(columns, finite_or_zero(entries) * multipliers[rows], len(gradient))
        descent = -(gradient + of_rows)[self._variable]

        limit = np.where(descent > 0, self._upper, -self._lower)
        # Sort by variable and then by limit, and take the first row of each variable.
        order = np.lexsort((limit, self._variable))
        tightest = order[np.diff(self._variable[order], prepend=-1) > 0]
        tightest = tightest[np.isfinite(limit[tightest])]
        multipliers[self._rows[tightest]] = descent[tightest] / self._coefficient[tightest]
        return multipliers
