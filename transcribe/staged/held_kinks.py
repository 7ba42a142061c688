"""Find the held kinks of a problem: those whose argument stays constant while a control is held.

Such are abs(u), max(load(t) + u, 0) with a held table, and a linear table of a control. In the cost
at the samples every kink counts, since it is read at one instant. An optimum often rests on a held
kink, whereas the state as a rule only crosses the others.

Kinks whose arguments differ by a factor and a constant, as do max(p, 0) and min(2 - p, 0), share
one `Argument`. A sum of them can be convex although its terms are not.
"""

from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from ..batched import Batched
from ..integration.breakpoints import Breakpoints, TimeSignals
from ..model import graph, table
from ..model.equations import Equations
from ..model.grid import GRID_RTOL
from ..model.kinks import Kink, read_kink
from ..numerics import Array

# Knots, and the factors in an argument, are equal if they agree to this many digits.
EQUAL_DIGITS = 13
# Operations whose value is piecewise constant.
_STEPS = {ca.OP_LT, ca.OP_LE, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL}


@dataclass(eq=False)
class Argument:
    """An expression in `Equations.symbols()`, with the kinks that are functions of it.

    Attributes:
        kinks: each as a function of this very expression, by the hash of its node.
        is_held: whether it is constant between the jumps of the data. If not, it is read at the
            sampling times, and only by the functions of the samples.
        lowest, highest: bounds on its value, for controls in the bounding box of their set.
    """

    expression: ca.SX
    is_held: bool
    kinks: dict[int, Kink] = field(default_factory=dict)
    lowest: float = -np.inf
    highest: float = np.inf

    @property
    def knots(self) -> Array:
        """The distinct knots of its kinks that lie strictly within its bounds, in order."""
        knots = np.unique(np.concatenate([kink.line.knots for kink in self.kinks.values()]))
        rounding = 10.0**-EQUAL_DIGITS * np.abs(knots)
        is_inside = (knots - rounding > self.lowest) & (knots + rounding < self.highest)
        return knots[is_inside & (np.diff(knots, prepend=-np.inf) > rounding)]


def find_held_kinks(equations: Equations, integrands: ca.SX, sample_cost: ca.SX) -> list[Argument]:
    """Return the arguments of the held kinks in the `integrands` (f, f0) and the `sample_cost`.

    Equal subexpressions of the two must be one node, as `casadi.cse` makes them.
    """
    variables = equations.symbols().variables
    term_numbers: dict[int, int] = {}
    arguments: dict[object, Argument] = {}
    for expression in (integrands, sample_cost):
        for node in graph.walk_nodes(expression):
            kink = read_kink(node, graph.operands_of(node))
            if not (kink and ca.depends_on(kink.argument, variables)):
                continue
            weights, terms, offset = _collect_terms(kink.argument, term_numbers)
            if not weights:
                continue
            factor = next(iter(weights.values()))
            ratios = {number: weight / factor for number, weight in weights.items()}
            normal = sum(ratio * terms[number] for number, ratio in ratios.items())
            # Data that step at a sampling time may have another value there than just after it.
            at_instant = expression is sample_cost
            is_held = _is_held(equations, normal, may_read_data=not at_instant)
            if is_held or at_instant:
                key = tuple((i, float(f"{ratio:.{EQUAL_DIGITS}g}")) for i, ratio in ratios.items())
                argument = arguments.setdefault((is_held, key), Argument(normal, is_held))
                line = kink.line.of_multiple(factor, offset)
                argument.kinks[node.element_hash()] = kink._replace(argument=normal, line=line)
    return list(arguments.values())


def _collect_terms(
    value: ca.SX, numbers: dict[int, int]
) -> tuple[dict[int, float], dict[int, ca.SX], float]:
    """Return the weights and the terms of a sum, by the terms' numbers in order, and its constant.

    `numbers` has the number of each term by its hash, and gains those that are new.
    """
    weights: dict[int, float] = {}
    terms, offset = {}, 0.0
    for weight, term in reversed(graph.split_sum(value)):
        if term.is_constant():
            offset += weight * float(term)
            continue
        number = numbers.setdefault(term.element_hash(), len(numbers))
        weights[number], terms[number] = weights.get(number, 0.0) + weight, term
    return {number: weights[number] for number in sorted(weights) if weights[number]}, terms, offset


def _is_held(equations: Equations, value: ca.SX, may_read_data: bool) -> bool:
    """Return whether `value` reads only controls that are held, and perhaps held data."""
    symbols, grid = equations.symbols(), equations.grid
    varying = [symbols.q]
    for lag, symbol in zip(equations.lags, symbols.lagged.nonzeros()):
        periods = 0.0 if lag.delay is None else lag.delay / (grid.even_period or np.nan)
        if not abs(periods - np.round(periods)) < GRID_RTOL:
            varying.append(symbol)
    if ca.depends_on(value, ca.vertcat(*varying)):
        return False
    has_fixed_times = grid.times is not None and not grid.free_sampling
    if has_fixed_times and may_read_data:
        value = graph.rebuild(
            value, lambda node, _: ca.SX.sym("step") if _is_step(equations, node) else None
        )
    return not ca.depends_on(value, symbols.t)


def _is_step(equations: Equations, node: ca.SX) -> bool:
    """Return whether `node` is a held table or another step, and reads nothing but the time."""
    function = graph.called_table(node)
    is_held_table = function is not None and table.recover_axes(function)[0].between == "hold"
    if not (is_held_table or node.op() in _STEPS):
        return False
    return not ca.depends_on(node, equations.symbols().variables)


def find_segments(equations: Equations, values: ca.SX) -> Array:
    """Return times (K, S + 1) that cut each interval into S segments where `values` are constant.

    They are held arguments on a fixed grid. S is 1, unless their data step within an interval.
    """
    symbols, times = equations.symbols(), equations.grid.times
    assert times is not None
    steps = ca.vertcat(
        ca.SX(0), *(node for node in graph.walk_nodes(values) if _is_step(equations, node))
    )
    signals = TimeSignals(steps, symbols.t, symbols.variables, ca.SX(0, 1))
    cuts = Breakpoints(signals, np.empty(0)).until(times[-1])
    cuts = cuts[(cuts > 0) & (cuts < times[-1])]
    k = np.searchsorted(times, cuts) - 1
    fractions = (cuts - times[k]) / np.diff(times)[k]
    edges = np.union1d(times, cuts[np.minimum(fractions, 1 - fractions) > GRID_RTOL])
    (levels,) = Batched([symbols.t], [steps])((edges[1:, None] + edges[:-1, None]) / 2)
    edges = np.union1d(times, edges[1:-1][np.diff(levels, axis=0).any(axis=1)])

    # An interval with fewer segments than the others has its last one divided evenly.
    firsts = np.searchsorted(edges, times)
    lasts, count = firsts[1:, None] - 1, np.diff(firsts).max()
    index = firsts[:-1, None] + np.arange(count + 1)
    beyond = np.maximum(index - lasts, 0) / (index[:, -1:] - lasts)
    segments = edges[np.minimum(index, lasts)] + beyond * (edges[lasts + 1] - edges[lasts])
    segments[:, -1] = times[1:]
    return segments


def bound_argument(equations: Equations, argument: Argument, times: Array) -> None:
    """Set the bounds of a held argument that is affine in the controls, from these `times`."""
    symbols = equations.symbols()
    controls = ca.vertcat(symbols.u, symbols.lagged)
    if not (argument.is_held and graph.is_affine(argument.expression, controls)):
        return
    lower, upper = equations.control_set.bounding_box
    past = [lag.control for lag in equations.lags]
    lower = np.append(lower, np.fmin(lower, equations.before)[past])
    upper = np.append(upper, np.fmax(upper, equations.before)[past])
    outputs = [argument.expression, ca.gradient(argument.expression, controls)]
    at_zero, slopes = Batched([symbols.t, controls], outputs)(times[:, None], np.zeros(len(lower)))
    at_bounds = slopes * np.where(slopes == 0, 0.0, np.array([lower, upper])[:, None])
    argument.lowest = float((at_zero[:, 0] + at_bounds.min(axis=0).sum(axis=1)).min())
    argument.highest = float((at_zero[:, 0] + at_bounds.max(axis=0).sum(axis=1)).max())
