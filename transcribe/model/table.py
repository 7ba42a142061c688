"""Measured data as a function, and the single CasADi call that stands for it in an expression."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .. import limits
from ..batched import Batched
from ..errors import InputError
from ..numerics import Array
from .values import frozen

BETWEEN = ("hold", "linear", "spline")
# The name of the output by which a table's CasADi function is known from any other.
_MARK = "sampled_pmp_table"


class Table:
    """A function of one or two arguments, given by its values at points.

    Args:
        at: the increasing points, or a pair of such lists for two arguments.
        values: one for each point. For two arguments, a matrix with a row for each point of the
            first.
        between: "hold" keeps each value from its point until the next, "linear" joins the values
            by straight lines, and "spline" by a cubic spline with not-a-knot ends.
        name: what reports call it.

    It can be called on numbers, arrays and symbols. Outside its range it keeps its end values.
    """

    def __init__(self, at: Any, values: Any, between: str = "linear", *, name: str = "") -> None:
        if not isinstance(between, str) or between not in BETWEEN:
            raise InputError(f'between: expected "hold", "linear" or "spline", got {between!r:.40}')
        self._between = between
        self._name = str(name) or "table"
        self._knots = _knots(at)
        self._pieces = _pieces(self._knots, _values(values, self._knots), between)

    def __call__(self, *arguments: Any) -> Any:
        if len(arguments) != len(self._knots):
            raise InputError(
                f"{self._name} takes {len(self._knots)} argument(s), got {len(arguments)}"
            )
        if any(isinstance(x, ca.SX | ca.MX) for x in arguments):
            return self._on_symbols(arguments)
        arrays = [x.full() if isinstance(x, ca.DM) else np.asanyarray(x) for x in arguments]
        if any(array.dtype == object for array in arrays):
            each = np.frompyfunc(lambda *entries: self._on_symbols(entries), len(arrays), 1)
            return each(*arrays)
        return self._on_numbers(np.broadcast_arrays(*arrays))

    def __repr__(self) -> str:
        points = " × ".join(str(len(knots)) for knots in self._knots)
        return f"Table({points} points, between={self._between!r})"

    def _on_numbers(self, arguments: Any) -> Any:
        indices, offsets = [], []
        for knots, argument in zip(self._knots, arguments):
            inside = np.clip(argument, knots[0], knots[-1])
            index = np.searchsorted(knots, inside, side="right") - 1
            indices.append(index)
            offsets.append(inside - knots[index])
        coefficients = np.moveaxis(self._pieces[tuple(indices)], -1, 0)
        value = _polynomial(list(coefficients), offsets)
        return np.where(np.isnan(sum(offsets)), np.nan, value)[()]

    def _on_symbols(self, arguments: Any) -> Any:
        if any(isinstance(x, ca.MX) for x in arguments):
            return self._function(*arguments)
        entries = [ca.densify(ca.SX(x)).nonzeros() for x in arguments]
        size = max(map(len, entries))
        columns = [own * size if len(own) == 1 else own for own in entries]
        return ca.vertcat(*(self._at_symbols(point) for point in zip(*columns, strict=True)))

    def _at_symbols(self, point: tuple[ca.SX, ...]) -> ca.SX:
        if all(x.is_constant() for x in point):
            return ca.SX(float(self._on_numbers([float(x) for x in point])))
        return self._function(*point)

    @cached_property
    def _function(self) -> ca.Function:
        """Finds the piece by bisection, and evaluates its polynomial.

        Only the function travels with a pickled expression, so the names of its symbols carry
        what `axes` needs to know.
        """
        symbols, offsets = [], []
        piece = 0
        for axis, knots in enumerate(self._knots):
            symbol = ca.SX.sym(f"{self._between} {len(knots)} {self._name}")
            index, offset = _located(symbol, knots, axis)
            piece = piece * len(knots) + index
            symbols.append(symbol)
            offsets.append(offset)
        look_up = _look_up("pieces", self._pieces.reshape(-1, self._pieces.shape[-1]))
        value = _polynomial(look_up(piece).nonzeros(), offsets)
        name = self._name if ca.Function.check_name(self._name) else "table"
        inputs = [f"argument{axis}" for axis in range(len(symbols))]
        return ca.Function(name, symbols, [value], inputs, [_MARK], {"never_inline": True})


class Axis(NamedTuple):
    """One argument of a table."""

    name: str
    knots: Array
    between: str


def is_table(function: ca.Function) -> bool:
    return function.name_out() == [_MARK]


def axes(function: ca.Function) -> list[Axis]:
    """The arguments of the table that `function` evaluates."""
    found = []
    index = ca.SX.sym("index")
    for axis, symbol in enumerate(function.sx_in()):
        between, count, name = symbol.name().split(" ", 2)
        knot = function.find_function(f"knots{axis}")(index)
        (knots,) = Batched([index], [knot])(np.arange(int(count)).reshape(-1, 1))
        found.append(Axis(name, frozen(knots.ravel()), between))
    return found


def zero_at(knots: Array, argument: ca.SX) -> ca.SX:
    """An expression that changes sign just where `argument` passes a knot."""
    span = knots[-1] - knots[0]
    points = np.concatenate([[knots[0] - span], knots, [knots[-1] + span]])
    position = np.concatenate([[-0.5], np.arange(len(knots)), [len(knots) - 0.5]])
    return ca.sin(ca.pi * Table(points, position)(argument))


def check_increasing(points: Array, place: Callable[[int], str]) -> None:
    """Refuse points that are out of order or repeated. `place` names a row by its index."""
    back = np.flatnonzero(np.diff(points) <= 0)
    if back.size == 0:
        return
    row = int(back[0]) + 1
    earlier, later = points[row - 1], points[row]
    if earlier == later:
        raise InputError(
            f"{place(row)}: {later:.12g} is repeated. Give each point once; "
            'for steps, use between = "hold"'
        )
    raise InputError(f"{place(row)}: {later:.12g} follows {earlier:.12g}. Sort the points")


def _knots(at: Any) -> tuple[Array, ...]:
    if isinstance(at, list | tuple):
        nested = len(at) > 0 and np.iterable(at[0]) and not isinstance(at[0], str)
    else:
        nested = isinstance(at, np.ndarray) and at.ndim == 2
    if not nested:
        return (_points(at, "at"),)
    if len(at) > 2:
        raise InputError(f"at: a table has one or two arguments, got {len(at)} lists of points")
    return tuple(_points(points, f"at[{axis}]") for axis, points in enumerate(at))


def _points(stated: Any, place: str) -> Array:
    points = _finite(stated, place)
    if points.ndim != 1 or len(points) < 2:
        raise InputError(f"{place}: expected a list of at least two points")
    check_increasing(points, lambda row: f"{place}, row {row + 1}")
    return points


def _values(stated: Any, knots: tuple[Array, ...]) -> Array:
    values = _finite(stated, "values")
    shape = tuple(map(len, knots))
    if values.shape != shape:
        wanted, got = (" × ".join(map(str, sizes)) or "1" for sizes in (shape, values.shape))
        raise InputError(f"values: expected {wanted}, one for each point of `at`, got {got}")
    return values


def _finite(stated: Any, place: str) -> Array:
    try:
        array = np.asarray(stated)
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(float)
    except Exception:  # CasADi raises a bare Exception for a symbol.
        raise InputError(
            f"{place}: expected numbers, in rows of one length, got {stated!r:.80}"
        ) from None
    if array.size > limits.TABLE_VALUES:
        raise InputError(f"{place}: {array.size:,} are over the limit of {limits.TABLE_VALUES:,}")
    missing = np.argwhere(~np.isfinite(np.atleast_1d(array)))
    if len(missing):
        raise InputError(
            f"{place}, row {missing[0][0] + 1}: an entry is missing or infinite; give a number"
        )
    return array


def _pieces(knots: tuple[Array, ...], values: Array, between: str) -> Array:
    """For each point, the coefficients of the polynomial that starts there, on the last axis."""
    pieces = values
    with np.errstate(all="ignore"):
        for axis, points in enumerate(knots):
            taylor = _taylor(points, np.moveaxis(pieces, axis, 0), between)
            pieces = np.moveaxis(np.stack(taylor, axis=-1), 0, axis)
    if not np.isfinite(pieces).all():
        raise InputError("values: the slopes between them overflow; use other units")
    return pieces.reshape(*values.shape, -1)


def _taylor(points: Array, values: Array, between: str) -> list[Array]:
    """Taylor coefficients along the first axis: from the right, but at the last point."""
    if between == "hold":
        return [values]
    slopes = (np.diff(values, axis=0).T / np.diff(points)).T
    if between == "linear" or not np.isfinite(slopes).all():
        return [values, np.concatenate([slopes, slopes[-1:]])]
    from scipy.interpolate import CubicSpline  # Slow to import, and seldom needed.

    spline = CubicSpline(points, values)
    return [values, *(spline(points, order) / math.factorial(order) for order in (1, 2, 3))]


def _polynomial(coefficients: list[Any], offsets: list[Any]) -> Any:
    """Horner's rule in each offset. The power of the last offset varies fastest."""
    terms = round(len(coefficients) ** (1 / len(offsets)))
    for offset in reversed(offsets):
        sums = []
        for first in range(0, len(coefficients), terms):
            total = coefficients[first + terms - 1]
            for coefficient in reversed(coefficients[first : first + terms - 1]):
                total = total * offset + coefficient
            sums.append(total)
        coefficients = sums
    return coefficients[0]


def _located(x: ca.SX, knots: Array, axis: int) -> tuple[ca.SX, ca.SX]:
    """The index of the last knot that is not after x, and how far x is past it, within range."""
    inside = ca.if_else(x < knots[0], knots[0], ca.if_else(x > knots[-1], knots[-1], x))
    counts = np.arange(len(knots), dtype=float)
    position = ca.interpolant(
        f"position{axis}", "linear", [knots], counts, {"lookup_mode": ["binary"]}
    )
    knot = _look_up(f"knots{axis}", knots)
    # The nearest knot and a comparison with it are exact, where a floor of the position is not.
    nearest = ca.floor(position(inside) + 0.5)
    index = nearest - (inside < knot(nearest))
    return index, inside - knot(index)


def _look_up(name: str, rows: Array) -> ca.Function:
    """The function from an index to that row. Indexing a CasADi constant would copy all of it."""
    indices = np.arange(len(rows), dtype=float)
    return ca.interpolant(name, "linear", [indices], rows.ravel(), {"lookup_mode": ["exact"]})
