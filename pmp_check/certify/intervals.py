"""Interval arithmetic on a CasADi expression: bounds on its value and its rate over a box.

An interval is an array (2, ...) of a lower and an upper bound, and NaN means that nothing is known.
Each operation is monotone in each operand between a few turning points, so its bounds are the least
and the greatest of its values at those and at the ends. Rates follow by the chain rule, and are
unknown across a jump. Bounds are not rounded outwards, so they hold to rounding.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.batched import Batched
from transcribe.model import table
from transcribe.numerics import Array, expand_ranges

# A called function that is no table has no known form. It is read as a cubic on each of this many
# parts of its argument's range, which is an estimate and not a bound.
OPAQUE_CALL_PARTS = 10_000

# Operations that are monotone in each operand, on either side of zero.
_MONOTONE = {
    *(ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV, ca.OP_INV, ca.OP_NEG, ca.OP_TWICE, ca.OP_SQ),
    *(ca.OP_POW, ca.OP_CONSTPOW, ca.OP_SQRT, ca.OP_HYPOT, ca.OP_EXP, ca.OP_EXPM1, ca.OP_LOG),
    *(ca.OP_LOG1P, ca.OP_TAN, ca.OP_ASIN, ca.OP_ACOS, ca.OP_ATAN, ca.OP_ATAN2, ca.OP_SINH),
    *(ca.OP_COSH, ca.OP_TANH, ca.OP_ASINH, ca.OP_ACOSH, ca.OP_ATANH, ca.OP_ERF, ca.OP_ERFINV),
    *(ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_COPYSIGN, ca.OP_IF_ELSE_ZERO),
    *(ca.OP_FMOD, ca.OP_REMAINDER),
}
# Operations whose result is constant between jumps.
_STEPS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR}
_STEPS |= {ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL}
# A cubic's values at 0, 1/3, 2/3 and 1 give its Bernstein coefficients, whose hull contains it.
_TO_BERNSTEIN = np.array([[6, 0, 0, 0], [-5, 18, -9, 2], [2, -9, 18, -5], [0, 0, 0, 6]]) / 6


class Enclosure(NamedTuple):
    """Intervals (2, boxes) of a quantity's `value` and its `rate`. The rate is None if it is 0."""

    value: Array
    rate: Array | None = None


class IntervalFunction:
    """The column `outputs` as a function of the column of symbols `inputs`, on intervals."""

    def __init__(self, inputs: ca.SX, outputs: ca.SX) -> None:
        self._function = function = ca.Function("tape", [inputs], [ca.densify(outputs)])
        self._tape = [
            (
                function.instruction_id(k),
                function.instruction_input(k),
                function.instruction_output(k),
            )
            for k in range(function.n_instructions())
        ]
        self._calls = {
            k: _Call(function.instructions_sx()[k].which_function())
            for k, (op, _, _) in enumerate(self._tape)
            if op == ca.OP_CALL
        }

    def __call__(self, inputs: list[Enclosure]) -> list[Enclosure]:
        """Return an enclosure of each output, from one of each input. All have the same boxes."""
        work: dict[int, Enclosure] = {}
        outputs: dict[int, Enclosure] = {}
        for k, (op, reads, writes) in enumerate(self._tape):
            if op == ca.OP_CONST:
                constant = self._function.instruction_constant(k)
                work[writes[0]] = Enclosure(np.full_like(inputs[0].value, constant))
            elif op == ca.OP_INPUT:
                work[writes[0]] = inputs[reads[1]]
            elif op == ca.OP_OUTPUT:
                outputs[writes[1]] = work[reads[0]]
            elif op == ca.OP_CALL:
                work.update(zip(writes, self._calls[k]([work[i] for i in reads])))
            else:
                work[writes[0]] = _apply(op, [work[i] for i in reads])
        return [outputs[i] for i in range(len(outputs))]


def hull(values: Array) -> Array:
    """Return the interval (2, ...) that contains all `values` along the first axis."""
    return np.array([values.min(axis=0), values.max(axis=0)])


def _apply(op: int, operands: list[Enclosure]) -> Enclosure:
    """Return the enclosure of one operation."""
    if op not in _MONOTONE | _STEPS | {ca.OP_SIN, ca.OP_COS}:
        unknown = np.nan * operands[0].value
        return Enclosure(unknown, unknown)
    intervals = [operand.value for operand in operands]
    evaluate, partial_derivatives = _elementary(op, len(operands))
    points = [_turning_points(op, interval) for interval in intervals]
    if len(points) == 2:  # Every pair of them.
        points = list(np.broadcast_arrays(points[0][:, None], points[1][None]))
    value = hull(evaluate(*points).reshape(-1, intervals[0].shape[1]))
    is_unknown = np.isnan(intervals).any(axis=(0, 1))
    if op == ca.OP_IF_ELSE_ZERO:  # The branch that is not taken may be anything.
        is_unknown &= (intervals[0] != 0).any(axis=0)
    value[:, is_unknown] = np.nan
    may_jump = _bound_across_jumps(op, intervals, value)
    if all(operand.rate is None for operand in operands):
        return Enclosure(value)
    partials = [each.value for each in partial_derivatives(list(map(Enclosure, intervals)))]
    return Enclosure(value, np.where(may_jump, np.nan, _chain_rule(partials, operands)))


def _turning_points(op: int, interval: Array) -> Array:
    """Return the points (points, boxes) of an operand between which `op` is monotone."""
    if op in (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL):
        return interval
    turns: Any = np.zeros((1, 1))
    if op in (ca.OP_SIN, ca.OP_COS):  # The first two extrema from the lower end on.
        phase = np.pi / 2 if op == ca.OP_SIN else 0.0
        turns = phase + np.pi * (np.ceil((interval[0] - phase) / np.pi) + np.array([[0], [1]]))
    return np.vstack([interval, np.clip(turns, *interval)])


def _bound_across_jumps(op: int, intervals: list[Array], value: Array) -> Array:
    """Return (boxes,): where `op` may jump or have a pole. There, `value` is widened in place."""
    a, b = intervals[0], intervals[-1]
    may_jump = np.zeros(a.shape[1], dtype=bool)
    widest: Any = np.nan

    def has_zero(interval: Array) -> Array:
        """Return where the interval contains zero, and is more than one point."""
        return (interval[0] <= 0) & (interval[1] >= 0) & (interval[0] < interval[1])

    if op in (ca.OP_DIV, ca.OP_INV):
        may_jump = has_zero(b)
    elif op in (ca.OP_POW, ca.OP_CONSTPOW):
        may_jump = (has_zero(a) & (b[0] < 0)) | ((a[0] < 0) & (b[0] < b[1]))
    elif op == ca.OP_TAN:
        may_jump = np.ptp(np.round(a / np.pi), axis=0) > 0
    elif op == ca.OP_ATAN2:
        may_jump, widest = has_zero(a) & (b[0] <= 0), np.array([[-np.pi], [np.pi]])
        may_jump |= has_zero(b) & (a == 0).all(axis=0)
    elif op in (ca.OP_FMOD, ca.OP_REMAINDER):
        quotients = (np.trunc if op == ca.OP_FMOD else np.round)(a[:, None] / b[None])
        may_jump = (np.ptp(quotients, axis=(0, 1)) > 0) | has_zero(b)
        widest = np.where(has_zero(b), np.nan, np.abs(b).max(axis=0)) * np.array([[-1], [1]])
    elif op in (ca.OP_EQ, ca.OP_NE):
        may_jump, widest = has_zero(a - b[::-1]), np.array([[0], [1]])
    elif op in (ca.OP_IF_ELSE_ZERO, ca.OP_COPYSIGN):
        may_jump, widest = has_zero(a if op == ca.OP_IF_ELSE_ZERO else b), value
    elif op in _STEPS:
        may_jump, widest = value[0] != value[1], value
    value[:] = np.where(may_jump, widest, value)
    return may_jump


def _chain_rule(partials: list[Array], operands: list[Enclosure]) -> Array:
    """Return the interval of Σ partial derivative × rate. An exact zero times anything is zero."""
    total = np.zeros_like(partials[0])
    for partial, (_, rate) in zip(partials, operands):
        if rate is not None:
            is_zero = (partial == 0).all(axis=0) | (rate == 0).all(axis=0)
            total += np.where(is_zero, 0.0, hull((partial[:, None] * rate).reshape(4, -1)))
    return total


@cache
def _elementary(op: int, count: int) -> tuple[Callable[..., Array], IntervalFunction]:
    """Return an operation on arrays of its `count` operands, and its partial derivatives."""
    operands = ca.SX.sym("operands", count)
    result = (ca.SX.unary if count == 1 else ca.SX.binary)(op, *operands.nonzeros())
    function = Batched([operands], [result])

    def evaluate(*arrays: Array) -> Array:
        """Return the operation's values, flat."""
        return function(np.column_stack([array.ravel() for array in arrays]))[0]

    quick = {ca.OP_ADD: np.add, ca.OP_SUB: np.subtract, ca.OP_MUL: np.multiply}
    return quick.get(op, evaluate), IntervalFunction(operands, ca.gradient(result, operands))


class _Call:
    """A call of a `Table`, which is at most cubic in each argument between its knots.

    Any other function is taken to be like that too. Of more than two arguments, nothing is known.
    """

    def __init__(self, function: ca.Function) -> None:
        inputs = [ca.MX.sym("input", function.sparsity_in(i)) for i in range(function.n_in())]
        flat_inputs = ca.vertcat(*(each.nz[:] for each in inputs))
        flat_outputs = ca.vertcat(*(each.nz[:] for each in function.call(inputs)))
        self._evaluate = Batched([flat_inputs], [flat_outputs])
        self._output_count = flat_outputs.numel()
        self._axes = table.recover_axes(function) if table.is_table(function) else []

    def __call__(self, operands: list[Enclosure]) -> list[Enclosure]:
        """Return the enclosure of each output, as the hull of those of the box's parts."""
        count = operands[0].value.shape[1]
        is_known: Any = np.isfinite([operand.value for operand in operands]).all(axis=(0, 1))
        if len(operands) > 2:
            return [Enclosure(*np.full((2, 2, count), np.nan))] * self._output_count
        box, ends = self._split_at_knots([np.where(is_known, each.value, 0) for each in operands])

        # Read each part at 4 or 4 × 4 points. The upper end may be a knot, so stay just under it.
        nodes = [
            np.linspace(low, np.maximum(np.nextafter(high, -np.inf), low), 4) for low, high in ends
        ]
        if len(nodes) == 2:
            nodes = list(np.broadcast_arrays(nodes[0][:, None], nodes[1][None]))
        (values,) = self._evaluate(np.column_stack([each.ravel() for each in nodes]))
        coefficients = values.reshape(*nodes[0].shape, -1)
        for axis in range(len(operands)):
            coefficients = np.moveaxis(
                np.tensordot(_TO_BERNSTEIN, coefficients, (1, axis)), 0, axis
            )

        def hull_by_box(of_parts: Array) -> Array:
            """Return the intervals (2, boxes, outputs) from values (..., parts, outputs)."""
            low, high = hull(of_parts.reshape(-1, *of_parts.shape[-2:]))
            firsts = np.searchsorted(box, np.arange(count))
            bounds = [np.minimum.reduceat(low, firsts), np.maximum.reduceat(high, firsts)]
            return np.where(is_known[:, None], bounds, np.nan)

        value = hull_by_box(coefficients)
        partials = []
        for axis, (low, high) in enumerate(ends):
            width = np.where(high > low, high - low, np.inf)[:, None]
            partials.append(hull_by_box(3 * np.diff(coefficients, axis=axis) / width))
        may_jump = (np.bincount(box) > 1) & any(axis.between == "hold" for axis in self._axes)
        rates = [
            np.where(may_jump, np.nan, _chain_rule([each[..., i] for each in partials], operands))
            for i in range(self._output_count)
        ]
        return [Enclosure(value[..., i], rate) for i, rate in enumerate(rates)]

    def _split_at_knots(self, intervals: list[Array]) -> tuple[Array, list[Array]]:
        """Return the box that each part belongs to, and each operand's interval (2, parts)."""
        box = np.arange(intervals[0].shape[1])
        ends: list[Array] = []
        for axis, interval in enumerate(intervals):
            if self._axes:
                knots = self._axes[axis].knots
            else:
                parts = round(OPAQUE_CALL_PARTS ** (1 / len(intervals)))
                knots = np.linspace(interval.min(), interval.max(), parts)
            first, last = np.searchsorted(knots, interval[:, box], side="right")
            owner, cell = expand_ranges(first, last + 1)
            box = box[owner]
            edges = np.concatenate([[-np.inf], knots, [np.inf]])
            own = np.clip(interval[:, box], edges[cell], edges[cell + 1])
            ends = [*(each[:, owner] for each in ends), own]
        return box, ends
