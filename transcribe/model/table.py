"""Measured data as a function, and the single CasADi call that stands for it in an expression.

A table is a piecewise polynomial, a tensor product if it has two arguments. Its points are the
knots, and each knot stores the Taylor coefficients of the polynomial that starts there. In an
expression the table is one call that is never inlined. So its cost hardly grows with the number of
knots, and the knots can be recovered from the graph for integration to stop at.
"""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .. import limits
from ..batched import Batched
from ..errors import InputError
from ..numerics import Array
from .dates import read_dates
from .values import read_only_copy

# The values that the argument `between` may have.
INTERPOLATIONS = ("hold", "linear", "spline")
# An argument beyond an end knot by this fraction of the range is on that knot.
END_KNOT_RTOL = 1e-12
# The name of the output by which a table's CasADi function is told from any other.
_TABLE_OUTPUT_NAME = "sampled_pmp_table"


class Table:
    """A function of one or two arguments, given by its values at points.

    Args:
        at: the increasing points, or a pair of such lists for two arguments.
        values: one for each point. For two arguments, a matrix with a row for each point of the
            first.
        between: "hold" keeps each value from its point until the next, "linear" joins the values
            by straight lines, and "spline" by a cubic spline with not-a-knot ends.
        name: what reports call it.
        start, unit: for points that are dates, the date of t = 0, by default the first; and what
            t is measured in: "s", "min", "h" or "d".

    It can be called on numbers, arrays and symbols. Outside its range it keeps its end values.
    """

    def __init__(
        self,
        at: Any,
        values: Any,
        between: str = "linear",
        *,
        name: str = "",
        start: Any = None,
        unit: str | None = None,
    ) -> None:
        if not isinstance(between, str) or between not in INTERPOLATIONS:
            raise InputError(f'between: expected "hold", "linear" or "spline", got {between!r:.40}')
        self._between = between
        self._name = str(name) or "table"
        self._knots = _check_knots(at, start, unit)
        self._coefficients = _fit_polynomials(
            self._knots, _check_values(values, self._knots), between
        )

    def __call__(self, *arguments: Any) -> Any:
        """Return the table's value, entry by entry: numbers for numbers, symbols for symbols."""
        if len(arguments) != len(self._knots):
            raise InputError(
                f"{self._name} takes {len(self._knots)} argument(s), got {len(arguments)}"
            )
        if any(isinstance(x, ca.SX | ca.MX) for x in arguments):
            return self._evaluate_symbols(arguments)
        arrays = [x.full() if isinstance(x, ca.DM) else np.asanyarray(x) for x in arguments]
        if any(array.dtype == object for array in arrays):  # NumPy arrays of symbols.
            ufunc = np.frompyfunc(lambda *entries: self._evaluate_symbols(entries), len(arrays), 1)
            return ufunc(*arrays)
        return self._evaluate_numbers(np.broadcast_arrays(*arrays))

    def __repr__(self) -> str:
        points = " × ".join(str(len(knots)) for knots in self._knots)
        return f"Table({points} points, between={self._between!r})"

    def _evaluate_numbers(self, arguments: Any) -> Any:
        """Return the values at numbers or arrays of one shape; NaN where an argument is NaN."""
        indices, offsets = [], []
        for knots, argument in zip(self._knots, arguments):
            clipped = np.clip(argument, knots[0], knots[-1])
            index = np.searchsorted(knots, clipped, side="right") - 1
            indices.append(index)
            offsets.append(clipped - knots[index])
        coefficients = np.moveaxis(self._coefficients[tuple(indices)], -1, 0)
        value = _evaluate_polynomial(list(coefficients), offsets)
        # A held table never reads its offsets, so NaN would not come through by itself.
        return np.where(np.isnan(sum(offsets)), np.nan, value)[()]

    def _evaluate_symbols(self, arguments: Any) -> Any:
        """Return the column of values at CasADi vectors. A scalar argument is broadcast."""
        if any(isinstance(x, ca.MX) for x in arguments):
            return self._function(*arguments)
        columns = [ca.densify(ca.SX(x)).nonzeros() for x in arguments]
        size = max(map(len, columns))
        columns = [column * size if len(column) == 1 else column for column in columns]
        return ca.vertcat(*(self._evaluate_point(point) for point in zip(*columns, strict=True)))

    def _evaluate_point(self, point: tuple[ca.SX, ...]) -> ca.SX:
        """Return the value at scalar expressions: a constant if they all are, and else a call."""
        if all(x.is_constant() for x in point):
            return ca.SX(float(self._evaluate_numbers([float(x) for x in point])))
        return self._function(*point)

    @cached_property
    def _function(self) -> ca.Function:
        """The CasADi function that finds the knot by bisection, and evaluates its polynomial.

        Only the function travels with a pickled expression, so the names of its symbols carry
        what `recover_axes` needs to know.
        """
        symbols, starts = [], []
        flat_index = 0
        for axis, knots in enumerate(self._knots):
            symbol = ca.SX.sym(f"{self._between} {len(knots)} {self._name}")
            index, start = _locate(symbol, knots, axis)
            flat_index = flat_index * len(knots) + index
            symbols.append(symbol)
            starts.append(start)
        coefficient_rows = self._coefficients.reshape(-1, self._coefficients.shape[-1])
        coefficients = _build_look_up("pieces", coefficient_rows)(flat_index)
        places = [
            ca.vertcat(start, knots[0], knots[-1]) for start, knots in zip(starts, self._knots)
        ]
        find = ca.Function(
            "find_piece", symbols, [ca.vertcat(*places, coefficients)], {"never_inline": True}
        )
        looked_up = find(*symbols)

        # The polynomial is differentiated with what was looked up held constant.
        piece = ca.SX.sym("piece", looked_up.numel())
        value = evaluate_piece(piece, symbols)
        name = self._name if ca.Function.check_name(self._name) else "table"
        inputs = {f"argument{axis}": symbol for axis, symbol in enumerate(symbols)}
        return _with_jacobians(name, inputs, {_TABLE_OUTPUT_NAME: value}, (piece, looked_up), 2)


def find_piece(function: ca.Function, arguments: Iterable[ca.SX]) -> ca.SX:
    """Return the column that describes the polynomial which a table's `function` has there.

    For each argument it has the knot where the piece starts, and the first and last of all the
    knots. The coefficients follow.
    """
    return function.find_function("find_piece")(*arguments)


def evaluate_piece(piece: ca.SX, arguments: list[ca.SX]) -> ca.SX:
    """Return a table's value at the `arguments`, from the `piece` that `find_piece` gives there."""
    entries, offsets = piece.nonzeros(), []
    for argument in arguments:
        start, first, last, *entries = entries
        offsets.append(_clip(argument, first, last) - start)
    return _evaluate_polynomial(entries, offsets)


def _with_jacobians(
    name: str,
    inputs: dict[str, ca.SX],
    outputs: dict[str, ca.SX],
    constants: tuple[ca.SX, ca.SX],
    depth: int,
) -> ca.Function:
    """Return the function from `inputs` to `outputs`, with its derivatives given to that `depth`.

    `constants` are symbols in the outputs and the piecewise constant expressions that they stand
    for. CasADi's own derivatives would differentiate each look-up in those, at many times the cost.
    """
    options: dict[str, Any] = {"never_inline": True}
    if depth:
        # CasADi prescribes these names, and passes the outputs as further inputs.
        unused = {f"out_{key}": ca.SX(*value.shape) for key, value in outputs.items()}
        blocks = {
            f"jac_{key}_{input_key}": ca.jacobian(value, symbol)
            for key, value in outputs.items()
            for input_key, symbol in inputs.items()
        }
        jacobian = _with_jacobians(f"jac_{name}", inputs | unused, blocks, constants, depth - 1)
        options |= {"custom_jacobian": jacobian, "jac_penalty": 0}
    values = ca.substitute(list(outputs.values()), [constants[0]], [constants[1]])
    return ca.Function(name, list(inputs.values()), values, list(inputs), list(outputs), options)


class Axis(NamedTuple):
    """The knots of one argument of a table, with the table's own `name` and `between`."""

    name: str
    knots: Array
    between: str


def is_table(function: ca.Function) -> bool:
    """Return whether a CasADi function is that of a `Table`."""
    return function.name_out() == [_TABLE_OUTPUT_NAME]


def recover_axes(function: ca.Function) -> list[Axis]:
    """Return an `Axis` for each argument of a table, given only the table's CasADi function.

    The names of its input symbols describe the table, and its inner functions hold the knots.
    """
    axes = []
    index = ca.SX.sym("index")
    for axis, symbol in enumerate(function.sx_in()):
        between, count, name = symbol.name().split(" ", 2)
        knot = function.find_function(f"knots{axis}")(index)
        (knots,) = Batched([index], [knot])(np.arange(int(count)).reshape(-1, 1))
        axes.append(Axis(name, read_only_copy(knots.ravel()), between))
    return axes


def values_at_knots(function: ca.Function) -> Array:
    """Return the values of a table at all its knots, in one flat array, given its function."""
    grids = np.meshgrid(*(axis.knots for axis in recover_axes(function)), indexing="ij")
    inputs = function.sx_in()
    return Batched(inputs, [function(*inputs)])(*(grid.reshape(-1, 1) for grid in grids))[0].ravel()


def least_value(function: ca.Function) -> float:
    """Return a lower bound on a table, given its function. A spline may overshoot, and has none."""
    is_spline = recover_axes(function)[0].between == "spline"
    return -np.inf if is_spline else float(values_at_knots(function).min())


def build_knot_indicator(knots: Array, argument: ca.SX) -> ca.SX:
    """Return an expression that changes sign just where `argument` passes one of the knots.

    It is sin(π s), where s is piecewise linear in the argument and equals i at knot i. Beyond the
    end knots s moves by at most 1/2, so there are no other zeros.
    """
    width = knots[-1] - knots[0]
    points = np.concatenate([[knots[0] - width], knots, [knots[-1] + width]])
    positions = np.concatenate([[-0.5], np.arange(len(knots)), [len(knots) - 0.5]])
    return ca.sin(ca.pi * Table(points, positions)(argument))


def check_increasing(
    points: Array, place_of_row: Callable[[int], str], text_of_row: Callable[[int], str]
) -> None:
    """Raise an `InputError` at the first point that is repeated or out of order.

    `place_of_row` gives the start of the message from the index of that point, and `text_of_row`
    the point as the user wrote it.
    """
    not_increasing = np.flatnonzero(np.diff(points) <= 0)
    if not_increasing.size == 0:
        return
    row = int(not_increasing[0]) + 1
    if points[row - 1] == points[row]:
        raise InputError(
            f"{place_of_row(row)}: {text_of_row(row)} is repeated. Give each point once; "
            'for steps, use between = "hold"'
        )
    raise InputError(
        f"{place_of_row(row)}: {text_of_row(row)} follows {text_of_row(row - 1)}. Sort the points"
    )


def _check_knots(at: Any, start: Any, unit: str | None) -> tuple[Array, ...]:
    """Return the knots of each argument, from the user's list of points or pair of such lists."""
    if isinstance(at, list | tuple):
        nested = len(at) > 0 and np.iterable(at[0]) and not isinstance(at[0], str)
    else:
        nested = isinstance(at, np.ndarray) and at.ndim == 2
    if not nested:
        return (_check_points(at, "at", start, unit),)
    if len(at) > 2:
        raise InputError(f"at: a table has one or two arguments, got {len(at)} lists of points")
    return tuple(
        _check_points(points, f"at[{axis}]", start, unit) for axis, points in enumerate(at)
    )


def _check_points(stated: Any, place: str, start: Any, unit: str | None) -> Array:
    """Return the knots of one argument, which must be at least two finite, increasing numbers."""
    try:
        if dates := read_dates(stated):
            stated = dates.to_times(start, unit)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    points = _check_finite(stated, place)
    if points.ndim != 1 or len(points) < 2:
        raise InputError(f"{place}: expected a list of at least two points")
    check_increasing(
        points, lambda row: f"{place}, row {row + 1}", lambda row: f"{points[row]:.12g}"
    )
    return points


def _check_values(stated: Any, knots: tuple[Array, ...]) -> Array:
    """Return the user's values as a finite array, with an axis for each argument's `knots`."""
    values = _check_finite(stated, "values")
    shape = tuple(map(len, knots))
    if values.shape != shape:
        wanted, got = (" × ".join(map(str, sizes)) or "1" for sizes in (shape, values.shape))
        raise InputError(f"values: expected {wanted}, one for each point of `at`, got {got}")
    return values


def _check_finite(stated: Any, place: str) -> Array:
    """Return the user's data as finite floats, within the limit on a table's size.

    Booleans count as numbers. The message for a missing entry names its row.
    """
    try:
        array = np.asarray(stated)
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(float)
        if isinstance(stated, np.ma.MaskedArray):
            array[np.ma.getmaskarray(stated)] = np.nan
        elif array.ndim == 2 and isinstance(stated, list | tuple):
            array[np.ma.getmaskarray(np.ma.array(stated))] = np.nan  # Its rows may be masked.
    except Exception:  # CasADi raises a bare Exception for a symbol.
        raise InputError(
            f"{place}: expected numbers, in rows of one length, got {stated!r:.80}"
        ) from None
    if array.size > limits.MAX_TABLE_VALUES:
        raise InputError(
            f"{place}: {array.size:,} are over the limit of {limits.MAX_TABLE_VALUES:,}"
        )
    missing = np.argwhere(~np.isfinite(np.atleast_1d(array)))
    if len(missing):
        raise InputError(
            f"{place}, row {missing[0][0] + 1}: an entry is missing or infinite; give a number"
        )
    return array


def _fit_polynomials(knots: tuple[Array, ...], values: Array, between: str) -> Array:
    """Return the coefficients of the polynomial that starts at each knot, (*values.shape, terms).

    The polynomial is in the offsets of the arguments from the knot, with 1, 2 or 4 powers of each.
    It is fitted one argument at a time, and the power of the last varies fastest along `terms`.
    """
    coefficients = values
    with np.errstate(all="ignore"):
        for axis, points in enumerate(knots):
            by_power = _taylor_coefficients(points, np.moveaxis(coefficients, axis, 0), between)
            coefficients = np.moveaxis(np.stack(by_power, axis=-1), 0, axis)
    if not np.isfinite(coefficients).all():
        raise InputError("values: the slopes between them overflow; use other units")
    return coefficients.reshape(*values.shape, -1)


def _taylor_coefficients(points: Array, values: Array, between: str) -> list[Array]:
    """Return the Taylor coefficients, at each point, of the interpolant along the first axis.

    There is an array like `values` for each power, from 0 up. The derivatives are those from the
    right, except at the last point.
    """
    if between == "hold":
        return [values]
    slopes = (np.diff(values, axis=0).T / np.diff(points)).T
    # Slopes that overflow are not given to SciPy, so that the caller can report them.
    if between == "linear" or not np.isfinite(slopes).all():
        return [values, np.concatenate([slopes, slopes[-1:]])]
    from scipy.interpolate import CubicSpline  # Slow to import, and seldom needed.

    spline = CubicSpline(points, values)
    return [values, *(spline(points, order) / math.factorial(order) for order in (1, 2, 3))]


def _evaluate_polynomial(coefficients: list[Any], offsets: list[Any]) -> Any:
    """Return Σ c_i a^i for one offset a, or Σ c_ij a^i b^j for two, by Horner's rule in each.

    `coefficients` is flat, and the power of the last offset varies fastest. Both lists may hold
    numbers, arrays or symbols.
    """
    powers = round(len(coefficients) ** (1 / len(offsets)))
    for offset in reversed(offsets):
        # Sum out this offset, which leaves the coefficients of a polynomial in those before it.
        sums = []
        for first in range(0, len(coefficients), powers):
            *lower_coefficients, total = coefficients[first : first + powers]
            for coefficient in reversed(lower_coefficients):
                total = total * offset + coefficient
            sums.append(total)
        coefficients = sums
    return coefficients[0]


def _locate(x: ca.SX, knots: Array, axis: int) -> tuple[ca.SX, ca.SX]:
    """Return expressions for the index of the last knot not after x, and for that knot.

    x is first clipped to the range of the knots. `axis` numbers the argument, and names the inner
    function that `recover_axes` looks for.
    """
    clipped = ca.if_else(x < knots[0], knots[0], ca.if_else(x > knots[-1], knots[-1], x))
    indices = np.arange(len(knots), dtype=float)
    fractional_index = ca.interpolant(
        f"position{axis}", "linear", [knots], indices, {"lookup_mode": ["binary"]}
    )
    knot_at = _build_look_up(f"knots{axis}", knots)
    # The nearest knot and a comparison with it are exact. The floor of the fractional index is not.
    nearest = ca.floor(fractional_index(clipped) + 0.5)
    index = nearest - (clipped < knot_at(nearest))
    return index, knot_at(index)


def _clip(x: ca.SX, first: ca.SX, last: ca.SX) -> ca.SX:
    """Return x clipped to the range of the knots, unless it is outside by no more than rounding.

    A constraint may keep x in that range. The slope where x touches it must then be the inner one.
    """
    margin = END_KNOT_RTOL * (last - first)
    return ca.if_else(x < first - margin, first, ca.if_else(x > last + margin, last, x))


def _build_look_up(name: str, rows: Array) -> ca.Function:
    """Return a CasADi function from a whole number i to `rows[i]`.

    It is an interpolant, since indexing a CasADi constant would copy all of it.
    """
    indices = np.arange(len(rows), dtype=float)
    return ca.interpolant(name, "linear", [indices], rows.ravel(), {"lookup_mode": ["exact"]})
