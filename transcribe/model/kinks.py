"""The operations that are continuous and piecewise linear: abs, min, max and linear tables.

Each is read as `rest` + φ(`argument`), for a broken line φ. So all of them can be rounded off for a
first solve in one way, and split into their pieces for an exact one in one way.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..numerics import Array
from . import graph, table

# A broken line with more knots than this is not rounded, since each adds a term.
MAX_ROUNDED_KNOTS = 2_000


class BrokenLine(NamedTuple):
    """A function with these `values` at its `knots`, and a slope on each piece that they bound.

    There is one more of the `slopes` than of the knots: the first and last pieces are unbounded.
    """

    knots: Array
    values: Array
    slopes: Array

    def value_at(self, x: float) -> float:
        """Return the function's value."""
        piece = int(np.searchsorted(self.knots, x))
        knot = min(piece, len(self.knots) - 1)
        return float(self.values[knot] + self.slopes[piece] * (x - self.knots[knot]))

    def of_multiple(self, factor: float, offset: float) -> "BrokenLine":
        """Return the function that takes y to this one's value at `factor` × y + `offset`."""
        order = slice(None, None, int(np.sign(factor)))
        knots = (self.knots - offset) / factor + 0.0  # Adding zero turns -0.0 into 0.0.
        return BrokenLine(knots[order], self.values[order], factor * self.slopes[order])

    def rounded(self, x: ca.SX, width: float) -> ca.SX:
        """Return the function of x with a hyperbola for each corner, about `width` wide.

        No corner is wider than the distance to the next, so that the data keep their shape.
        """
        gaps = np.diff(self.knots, prepend=-np.inf, append=np.inf)
        widths = np.minimum(width, np.minimum(gaps[:-1], gaps[1:]))
        beyond = x - ca.DM(self.knots)
        ramps = (beyond + ca.sqrt(beyond**2 + widths**2)) / 2
        bends = ca.dot(ca.DM(np.diff(self.slopes)), ramps)
        return self.values[0] + self.slopes[0] * beyond[0] + bends


class Kink(NamedTuple):
    """An operation whose value is `rest` + `line`(`argument`). Messages call it `name`."""

    name: str
    argument: ca.SX
    line: BrokenLine
    rest: ca.SX | float = 0.0


def read_kink(node: ca.SX, operands: list[ca.SX]) -> Kink | None:
    """Return the operation of `node`, applied to these `operands`, as a `Kink`; or None."""

    def corner(left: float, right: float) -> BrokenLine:
        return BrokenLine(np.zeros(1), np.zeros(1), np.array([left, right]))

    if node.is_op(ca.OP_FABS):
        return Kink("abs", operands[0], corner(-1.0, 1.0))
    if node.is_op(ca.OP_FMAX) or node.is_op(ca.OP_FMIN):
        first, second = operands
        if any(each.is_constant() and not np.isfinite(float(each)) for each in operands):
            return None
        if node.is_op(ca.OP_FMAX):
            return Kink("max", first - second, corner(0.0, 1.0), second)
        return Kink("min", first - second, corner(1.0, 0.0), second)
    function = graph.called_table(node)
    if function is None or len(operands) > 1:
        return None
    ((name, knots, between),) = table.recover_axes(function)
    if between != "linear":
        return None
    values = table.values_at_knots(function)
    slopes = np.concatenate([[0], np.diff(values) / np.diff(knots), [0]])
    return Kink(f"the table '{name}'", operands[0], BrokenLine(knots, values, slopes))


def round_kinks(expression: ca.SX, width_of: Callable[[ca.SX], float]) -> ca.SX:
    """Return `expression` with each kink rounded, over the `width_of` its argument.

    A kink for which that is zero stays as it is.
    """

    def rounded(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        kink = read_kink(node, operands)
        if not kink or len(kink.line.knots) > MAX_ROUNDED_KNOTS:
            return None
        width = width_of(kink.argument)
        return kink.rest + kink.line.rounded(kink.argument, width) if width > 0 else None

    return graph.rebuild(expression, rounded)
