"""A problem's own formulas along the curves: its constraints, and the gradient of H."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.batched import Batched
from transcribe.model import graph
from transcribe.model.equations import Equations
from transcribe.model.memory import Lag
from transcribe.model.problem import equations
from transcribe.numerics import Array, finite_or_zero

from ..report import Report
from .curves import Curves, just_inside

PATH, SAMPLES = "path", "samples"


class Constraint(NamedTuple):
    """A constraint as the user wrote it, which is one or more `components` h <= 0.

    If it is a plain bound, `signal` says on which of the states and then the controls. `slopes` are
    then those of h in that signal.
    """

    label: str
    components: Array
    signal: int | None
    slopes: Array


class Constraints:
    """The constraints of one `kind`: `PATH` or `SAMPLES`."""

    def __init__(self, stated: Equations, kind: str) -> None:
        symbols, relations = stated.symbols(), getattr(stated, kind)
        self.stated, self.kind, self._equalities = stated, kind, relations.equalities
        h, variables = ca.densify(getattr(symbols, kind)), symbols.variables
        terms = ca.mtimes(ca.fabs(ca.jacobian(h, variables)), ca.fabs(variables)) + ca.fabs(h)
        self._values = Batched([symbols.t, variables], [h, ca.densify(terms)])
        reads, statements = graph.incidence(h, variables), np.array(relations.statements)
        # A contact numbers the rows of the path first, and those of the samples after them.
        self.first_number = stated.path.size if kind == SAMPLES else 0
        self._reads_controls = reads[:, stated.n :].any(axis=1)
        self.each = []
        for statement in dict.fromkeys(relations.statements):
            components = np.flatnonzero(statements == statement)
            label = relations.labels[components[0]]
            read = np.flatnonzero(reads[components].any(axis=0))
            signal, slopes = None, np.empty(0)
            if len(read) == 1 and read[0] < stated.n + stated.m:
                own, variable = h[components.tolist()], variables[int(read[0])]
                slope = ca.jacobian(own, variable)
                if graph.is_affine(own, variable) and slope.is_constant():
                    slopes = ca.evalf(slope).full().ravel()
                    signal = int(read[0]) if slopes.all() else None
            self.each.append(Constraint(label, components, signal, slopes))

    def room(self, controls: Curves, states: Curves) -> tuple[Curves, Array]:
        """How far each constraint is from being broken, and the size (constraints,) of its terms.

        For `SAMPLES`, each row has a value at its start alone, but for one at the final time.
        """
        if self.kind == SAMPLES:
            states = states.at_samples()
        t = states.t if self.kind == SAMPLES else just_inside(states.t)
        variables = _variables(self.stated, controls.values[:, 0], states)
        h, terms = self._values(t.reshape(-1, 1), variables)
        h = np.where(self._equalities, np.abs(h), h).reshape(*t.shape, -1)
        if self.kind == SAMPLES:
            h[:-1, -1] = h[-1, -1, self._reads_controls] = np.nan
        rooms = [-h[..., each.components].max(axis=-1) for each in self.each]
        sizes = [finite_or_zero(terms[:, each.components]).max() or 1.0 for each in self.each]
        return states._replace(values=np.stack(rooms, axis=-1)), np.array(sizes)

    def bounds(self, plain: Constraint, t: Array) -> Array:
        """(len(t), components): the values at which its signal meets a plain bound."""
        zeros = np.zeros((len(t), self.stated.n + self.stated.m + len(self.stated.lags)))
        return -self._values(t[:, None], zeros)[0][:, plain.components] / plain.slopes


def pointwise_gradient(report: Report, states: Curves, costates: Curves) -> Curves:
    """∂H/∂u(t, q(t), p(t), p0, u(kT)), where H = <p, f> + p0 f0.

    What a control does later, as a previous or a delayed one, is moved back onto its own interval.
    """
    if states.t.shape != costates.t.shape:  # One of them could not be integrated.
        states, costates = states.at_samples(), costates.at_samples()
    stated, t = equations(report.problem), just_inside(states.t)
    symbols, p = stated.symbols(), ca.SX.sym("p", stated.n)
    hamiltonian = ca.dot(p, symbols.f) + report.p0 * symbols.f0
    gradient = ca.densify(ca.gradient(hamiltonian, ca.vertcat(symbols.u, symbols.lagged)))
    along = _variables(stated, report.controls, states), costates.values.reshape(t.size, -1)
    slopes = Batched([symbols.t, symbols.variables, p], [gradient])(t.reshape(-1, 1), *along)[0]
    slopes = slopes.reshape(*t.shape, -1)
    total = slopes[..., : stated.m].copy()
    for i, lag in enumerate(stated.lags, stated.m):
        total[..., lag.control] += _moved_back(lag, report.times, t, slopes[..., i])
    return states._replace(values=total)


def has_point_terms(report: Report) -> bool:
    """Whether the averaged gradient has terms at single instants, which no curve shows: those of a
    cost at the samples, or of a contact, that reads a control."""
    stated = equations(report.problem)
    symbols, touched = stated.symbols(), {contact.number for contact in report.contacts}
    h = ca.vertcat(symbols.path, symbols.samples)
    terms = [h[i] for i in range(h.numel()) if i in touched]
    controls = ca.vertcat(symbols.u, symbols.lagged)
    return bool(ca.depends_on(ca.vertcat(symbols.sample_cost, *terms), controls))


def _variables(stated: Equations, controls: Array, states: Curves) -> Array:
    """(K × points, variables): the states, the controls (K, m), and the value of each lag."""
    t, starts = just_inside(states.t), states.t[:, 0]
    interval = np.broadcast_to(np.arange(len(t))[:, None], t.shape)
    parts = [states.values, controls[interval]]
    for control, delay in stated.lags:
        read = interval - 1 if delay is None else np.searchsorted(starts, t - delay) - 1
        earlier = np.where(read >= 0, controls[read, control], stated.before[control])
        parts.append(earlier[..., None])
    return np.concatenate(parts, axis=-1).reshape(t.size, -1)


def _moved_back(lag: Lag, times: Array, t: Array, values: Array) -> Array:
    """The `values` (K, points) at the times when the control held at `t` is read by the lag."""
    if lag.delay is not None:
        return np.interp(t + lag.delay, t.ravel(), values.ravel(), right=0)
    stretch = (np.diff(times)[1:] / np.diff(times)[:-1])[:, None]
    later = times[1:-1, None] + stretch * (t[:-1] - times[:-2, None])
    moved = stretch * np.interp(later, t.ravel(), values.ravel())
    return np.vstack([moved, np.zeros(t.shape[1])])
