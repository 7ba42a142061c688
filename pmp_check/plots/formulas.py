"""Evaluate a problem's own formulas along the curves: constraints, tables and the gradient of H."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.batched import Batched
from transcribe.model import derivatives, graph, table
from transcribe.model.equations import Equations
from transcribe.model.memory import Lag
from transcribe.model.printing import format_expression
from transcribe.model.problem import equations_of
from transcribe.numerics import Array, finite_or_zero
from transcribe.staged.model import staged_model
from transcribe.staged.splitting import split_kinks

from ..report import Report
from .curves import CURVE_POINTS, JUMP_OFFSET, Curves, nudge_inside

# The kinds of constraint: those that hold at all times, and only at the sampling times. Each is the
# name of an attribute of `Equations`, and of a condition in a report.
PATH_KIND = "path"
SAMPLES_KIND = "samples"
# A slack under this fraction of |∇h| · the variables' magnitudes is rounding, and is drawn as zero.
SLACK_ROUNDING = 1e-11


class WrittenConstraint(NamedTuple):
    """A constraint as the user wrote it, such as 0 <= x <= 1: one or more entries of h <= 0.

    It is a simple bound if it reads just one state or control, and is affine in it with a constant
    coefficient. The bound itself may depend on time.

    Attributes:
        label: its text.
        entries: its indices in the vector h of its kind.
        bounded_variable: for a simple bound, the index of that variable in (q, u); else None.
        coefficients: for a simple bound, the derivative of each entry in that variable.
        moves: whether it reads the time.
    """

    label: str
    entries: Array
    bounded_variable: int | None
    coefficients: Array
    moves: bool


class ConstraintEvaluator:
    """Evaluates a problem's constraints of one kind, for drawing.

    Attributes:
        kind: `PATH_KIND` or `SAMPLES_KIND`.
        constraints: each of that kind, as the user wrote it.
        first_number: the `number` that a contact has if it is with entry 0 of this kind's h.
    """

    def __init__(self, statement: Equations, kind: str) -> None:
        self.statement = statement
        self.kind = kind
        # A contact numbers the path constraints first, and those at the samples after them.
        self.first_number = statement.path.size if kind == SAMPLES_KIND else 0

        symbols = statement.symbols()
        variables = symbols.variables
        h = ca.densify(getattr(symbols, kind))
        slopes, largest = ca.fabs(ca.jacobian(h, variables)), ca.SX.sym("v", variables.numel())
        magnitude = slopes @ ca.fabs(variables) + ca.fabs(h)
        self._h_and_magnitude = Batched([symbols.t, variables], [h, ca.densify(magnitude)])
        self._terms = Batched([symbols.t, variables, largest], [ca.densify(slopes @ largest)])
        incidence = graph.incidence(h, variables)
        self._reads_controls = incidence[:, statement.n :].any(axis=1)

        relations = getattr(statement, kind)
        self._is_equality = relations.equalities
        self.constraints = []
        for written in dict.fromkeys(relations.statements):
            entries = np.flatnonzero(np.array(relations.statements) == written)
            variables_read = np.flatnonzero(incidence[entries].any(axis=0))
            bounded_variable = None
            coefficients = np.empty(0)
            if len(variables_read) == 1 and variables_read[0] < statement.n + statement.m:
                index = int(variables_read[0])
                expressions = h[entries.tolist()]
                derivative = derivatives.jacobian(expressions, variables[index])
                if graph.is_affine(expressions, variables[index]) and derivative.is_constant():
                    coefficients = ca.evalf(derivative).full().ravel()
                    bounded_variable = index if coefficients.all() else None
            label = relations.labels[entries[0]]
            moves = bool(ca.depends_on(h[entries.tolist()], symbols.t))
            self.constraints.append(
                WrittenConstraint(label, entries, bounded_variable, coefficients, moves)
            )

    def evaluate_slacks(self, controls: Curves, states: Curves) -> tuple[Curves, Array]:
        """Return each constraint's slack along the curves, and a scale (constraints,) for it.

        The slack is the least -h over the constraint's entries, with -|h| for an equality, so it is
        negative where the constraint is violated. The scale is the largest |∂h/∂v| |v| + |h|, with
        v the variables, or 1 if that is zero.

        A constraint at the samples has a slack only at the start of each interval, and at the final
        time unless it reads a control. The other values are NaN.
        """
        if self.kind == SAMPLES_KIND:
            states = states.at_samples()
            t = states.t
        else:
            t = nudge_inside(states.t)
        variables = _variables_along(self.statement, controls.values[:, 0], states)
        h, magnitude = self._h_and_magnitude(t.reshape(-1, 1), variables)
        largest = finite_or_zero(np.abs(variables)).max(axis=0)
        (terms,) = self._terms(t.reshape(-1, 1), variables, largest)
        h = np.where(np.abs(h) <= SLACK_ROUNDING * finite_or_zero(terms), 0.0, h)
        h = np.where(self._is_equality, np.abs(h), h).reshape(*t.shape, -1)
        if self.kind == SAMPLES_KIND:
            h[:-1, -1] = np.nan
            h[-1, -1, self._reads_controls] = np.nan
        slacks, scales = [], []
        for constraint in self.constraints:
            slacks.append(-h[..., constraint.entries].max(axis=-1))
            scales.append(finite_or_zero(magnitude[:, constraint.entries]).max() or 1.0)
        return states._replace(values=np.stack(slacks, axis=-1)), np.array(scales)

    def evaluate_bounds(self, simple_bound: WrittenConstraint, t: Array) -> Array:
        """Return the values (len(t), entries) of its variable at which a simple bound is active.

        Each entry is h(t, v) = h(t, 0) + c v, which is zero at v = -h(t, 0) / c.
        """
        statement = self.statement
        zeros = np.zeros((len(t), statement.n + statement.m + len(statement.lags)))
        h_at_zero, _ = self._h_and_magnitude(t[:, None], zeros)
        return -h_at_zero[:, simple_bound.entries] / simple_bound.coefficients


def times_between_breakpoints(statement: Equations, final_time: float) -> Array:
    """Return times (pieces, points) at which to draw a function of time, with its jumps upright."""
    breakpoints = staged_model(statement).ode.breakpoints.until(final_time)
    inside = breakpoints[(breakpoints > 0) & (breakpoints < final_time * (1 - JUMP_OFFSET))]
    edges = np.concatenate([[0], inside, [final_time]])
    edges = np.union1d(edges, np.linspace(0, final_time, CURVE_POINTS + 1))
    is_distinct = np.diff(edges, prepend=-np.inf) > JUMP_OFFSET * final_time
    return nudge_inside(np.column_stack([edges[is_distinct][:-1], edges[is_distinct][1:]]))


def tables_of_time(statement: Equations, final_time: float) -> tuple[list[str], Curves]:
    """Return the name and the curve of each table that the problem reads at a function of t."""
    symbols = statement.symbols()
    functions = [symbols.f0, symbols.sample_cost, symbols.f, symbols.path, symbols.samples]
    calls: dict[str, ca.SX] = {}
    for node in graph.walk_nodes(ca.cse(ca.densify(ca.vertcat(*functions[::-1])))):
        function = graph.called_table(node)
        if function is None or ca.depends_on(node, symbols.variables):
            continue
        name, operands = table.recover_axes(function)[0].name, graph.operands_of(node)
        texts = [format_expression(each, {symbols.t.element_hash(): "t"}) for each in operands]
        label = name if texts == ["t"] else f"{name}({', '.join(text or '…' for text in texts)})"
        calls[f"{label} #{len(calls) + 1}" if label in calls else label] = node
    if not calls:
        return [], Curves(np.empty(0), np.empty(0))
    t = times_between_breakpoints(statement, final_time)
    (values,) = Batched([symbols.t], [ca.vertcat(*calls.values())])(t.reshape(-1, 1))
    return list(calls), Curves(t, values.reshape(*t.shape, -1))


def pointwise_gradient(report: Report, states: Curves, costates: Curves) -> Curves:
    """Return ∂H/∂u(t, q(t), p(t), p0, u(kT)) for each control, where H = <p, f> + p0 f0.

    A control may also act later, as a previous or a delayed one. That part of the gradient is moved
    back onto the control's own interval, and added.
    """
    if states.t.shape != costates.t.shape:  # One of them could not be integrated.
        states, costates = states.at_samples(), costates.at_samples()
    statement = equations_of(report.problem)
    symbols = statement.symbols()
    p = ca.SX.sym("p", statement.n)
    hamiltonian = ca.dot(p, symbols.f) + report.p0 * symbols.f0
    gradient = ca.densify(ca.gradient(hamiltonian, ca.vertcat(symbols.u, symbols.lagged)))
    evaluate = Batched([symbols.t, symbols.variables, p], [gradient])

    t = nudge_inside(states.t)
    variables = _variables_along(statement, report.controls, states)
    gradients = evaluate(t.reshape(-1, 1), variables, costates.values.reshape(t.size, -1))[0]
    gradients = gradients.reshape(*t.shape, -1)  # (K, points, m + lags).
    total = gradients[..., : statement.m].copy()
    for i, lag in enumerate(statement.lags, start=statement.m):
        total[..., lag.control] += _undo_lag(lag, report.times, t, gradients[..., i])
    return states._replace(values=total)


def has_point_terms(report: Report) -> bool:
    """Return whether the averaged gradient has terms at single instants, which no curve shows.

    They come from a cost at the samples, or a constraint with a contact, that reads a control; and
    from a held kink, whose slope at a knot is a multiplier.
    """
    if split_kinks(staged_model(equations_of(report.problem))):
        return True
    symbols = equations_of(report.problem).symbols()
    h = ca.vertcat(symbols.path, symbols.samples)
    contact_numbers = {contact.number for contact in report.contacts}
    active = [h[i] for i in range(h.numel()) if i in contact_numbers]
    controls = ca.vertcat(symbols.u, symbols.lagged)
    return bool(ca.depends_on(ca.vertcat(symbols.sample_cost, *active), controls))


def _variables_along(statement: Equations, controls: Array, states: Curves) -> Array:
    """Return (q, u, lagged controls) at each point of the curves, as (K × points, variables).

    `controls` is (K, m). A lag that reaches back beyond t = 0 reads the problem's `before`.
    """
    t = nudge_inside(states.t)
    sampling_times = states.t[:, 0]
    interval = np.broadcast_to(np.arange(len(t))[:, None], t.shape)
    columns = [states.values, controls[interval]]
    for control, delay in statement.lags:
        # The interval whose control the lag reads, which is -1 before the first.
        source = interval - 1 if delay is None else np.searchsorted(sampling_times, t - delay) - 1
        lagged = np.where(source >= 0, controls[source, control], statement.before[control])
        columns.append(lagged[..., None])
    return np.concatenate(columns, axis=-1).reshape(t.size, -1)


def _undo_lag(lag: Lag, times: Array, t: Array, values: Array) -> Array:
    """Move `values` (K, points), given at the times `t`, back to the control that the lag reads.

    For a delay d, the result at t is the value at t + d. For a previous control, the next interval
    is mapped linearly onto this one, and weighted by the ratio of their lengths so that its
    integral is kept. Beyond the last of `times` (K+1,), values count as zero.
    """
    if lag.delay is not None:
        return np.interp(t + lag.delay, t.ravel(), values.ravel(), right=0)
    lengths = np.diff(times)
    stretch = (lengths[1:] / lengths[:-1])[:, None]
    t_in_next = times[1:-1, None] + stretch * (t[:-1] - times[:-2, None])
    shifted = stretch * np.interp(t_in_next, t.ravel(), values.ravel())
    return np.vstack([shifted, np.zeros(t.shape[1])])
