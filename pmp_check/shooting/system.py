"""Theorem 1 as a square system of equations in (q, p, u) on every interval, with p0 = -1."""

from typing import NamedTuple

import numpy as np

from transcribe.numerics import Array, finite
from transcribe.numerics.barrier import SHARPER
from transcribe.numerics.quadratic import solved
from transcribe.numerics.staged import ROW_DAMPING, Curvature, Factors, Quadratic
from transcribe.stages.path import Path
from transcribe.stages.plant import Scale
from transcribe.stages.scaled import Point, Scaled, Scaling
from transcribe.stages.stages import Expansion

# Keep the Jacobian regular where a condition is redundant, and where a control has no effect.
DAMPING, STIFFNESS = 1e-10, 1e-12
# A row within this of its bound, when scaled, is on it, for a first estimate of its force.
TOUCHING = 1e-6


class Terms(NamedTuple):
    """The unknowns, the stages there, and the equations that hold no projection."""

    point: Point
    at: Scaled
    stationarity: Array


class System:
    """The state is integrated forward over each interval and the costate backward, each from its
    own unknown. Every inequality is a projection equation, v = Proj(v + force), whose corners are
    rounded off by `smoothing`. Unknowns and equations are scaled.
    """

    def __init__(self, near: Expansion, scale: Scale) -> None:
        self.stages, self.scale, self.scaling = near.stages, scale, Scaling(near, scale)
        self.layout = layout = self.scaling.layout
        # A norm is the root mean square along the horizon, with the conditions at the ends.
        self._weights = np.full(layout.variables + layout.constraints, layout.intervals**-0.5)
        at_ends = np.append(layout.ends, layout.variables + layout.end_rows)
        self._weights[at_ends] = 1 / layout.intervals

    def terms(self, point: Point, expansion: Expansion) -> Terms:
        """At `point`, whose trajectory is that of `expansion`."""
        layout, scaling = self.layout, self.scaling
        p, row_forces, end_forces = layout.split(point.forces * scaling.force_unit)
        integrals = expansion.slopes(np.column_stack([p, -np.ones(len(p))]), row_forces)
        equations = np.zeros(layout.variables)
        # The averaged gradient: ∫ ∂H/∂u dt is the force of Ω.
        equations[layout.controls] = integrals[:, layout.nx :]
        # The adjoint equation: p(t_k) = p(t_(k+1)) + ∫ ∂H/∂q dt.
        equations[layout.states[:-1]] = p + integrals[:, : layout.nx]
        equations[layout.states[1:]] -= p
        # Transversality: what is left at the two ends is the pull of φ and the force of S.
        equations[layout.ends] -= expansion.ends.phi_slope + end_forces @ expansion.ends.normals
        scaled = equations * scaling.variable_unit / scaling.cost_unit
        return Terms(point, Scaled(scaling, expansion), scaled)

    def moved(self, terms: Terms, step: Point, share: float = 1.0) -> Terms:
        point = Point(*(now + share * change for now, change in zip(terms.point, step)))
        x, u = self.scaling.trajectory(point.variables)
        return self.terms(point, terms.at.expansion.moved_to(x, u))

    def resolved(self, terms: Terms, accuracy: float) -> Terms:
        """The same unknowns, on a mesh that is accurate there."""
        old = terms.at.expansion
        new = self.stages.resolved(old.x, old.u, self.scale, accuracy, old)
        return self.terms(terms.point, new)

    def _with_forces(self, terms: Terms, forces: Array) -> Terms:
        return self.terms(terms.point._replace(forces=forces), terms.at.expansion)

    def with_fitted_forces(self, terms: Terms) -> Terms:
        """With the nearest forces that fit the trajectory best, on the rows that are on a bound."""
        at, layout = terms.at, self.layout
        identity = Curvature.diagonal(layout, np.ones(layout.variables))
        if self.stages.probes:
            # Contacts along an arc depend on each other, so only their signs single out the forces.
            values, lower, upper = SHARPER * np.array([at.values, at.lower, at.upper])
            values, gradient = np.clip(values, lower, upper), SHARPER * at.gradient
            program = Quadratic(
                identity, gradient, at.constraints, values, lower, upper, DAMPING, 0
            )
            if answer := solved(program, 0 * terms.point.forces, guess_sides=False):
                return self._with_forces(terms, answer.forces / SHARPER)
        touching = np.minimum(at.values - at.lower, at.upper - at.values) < TOUCHING
        factors = Factors(identity, at.constraints, 1.0 - touching, DAMPING)
        change = factors.solve(terms.stationarity, np.where(touching, 0.0, terms.point.forces))[1]
        return self._with_forces(terms, terms.point.forces + finite(change))

    def eased(self, terms: Terms, smoothing: float) -> Terms:
        """With some pressure on each ball, whose curvature may be all that fixes a control."""
        omega, forces = self.stages.omega, terms.point.forces.copy()
        curved = self.layout.rows[:, len(omega.matrix) : omega.rows]
        forces[curved] = np.maximum(forces[curved], smoothing)
        return self._with_forces(terms, forces)

    def path(self, terms: Terms) -> Path:
        return self.scaling.path(terms.point, terms.at.expansion)

    def norm(self, terms: Terms, smoothing: float) -> float:
        misses, _ = self._projections(terms, smoothing)
        weighted = self._weights * np.append(terms.stationarity, misses)
        return float(np.nan_to_num(np.linalg.norm(weighted), nan=np.inf))

    def newton_step(self, terms: Terms, smoothing: float) -> Point:
        misses, slopes = self._projections(terms, smoothing)
        curvature = terms.at.curvature(terms.point.forces)
        damping = np.full(len(slopes), DAMPING)
        damping[self.layout.rows[:, self.stages.omega.rows :]] *= ROW_DAMPING
        factors = Factors(curvature, terms.at.constraints, slopes, damping, STIFFNESS)
        return Point(*factors.solve(terms.stationarity, misses))

    def _projections(self, terms: Terms, smoothing: float) -> tuple[Array, Array]:
        """Proj(v + force) - v for each constraint, and the slope of that projection."""
        at = terms.at
        pushed, apart = at.values + terms.point.forces, at.lower < at.upper
        value = np.clip(pushed, at.lower, at.upper)
        slope = 1.0 * ((at.lower < pushed) & (pushed < at.upper))
        if smoothing:
            for sign, gap in ((-1, pushed - at.upper), (1, at.lower - pushed)):
                root = np.hypot(gap, 2 * smoothing)
                excess = np.where(apart, 2 * smoothing**2 / (root + np.abs(gap)), 0.0)
                value += sign * excess
                slope += np.where(gap >= 0, 1, -1) * excess / root
        return value - at.values, np.clip(slope, 0, 1)
