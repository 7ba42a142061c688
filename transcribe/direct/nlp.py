"""The nonlinear program: its variables, constraints and derivatives."""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..model.equations import Equations
from ..model.grid import Schedule
from ..numerics import Array
from ..numerics.banded import Band, entries, numbered
from .iterate import Iterate, Multipliers
from .plant import Plant, Scaling

# A free final time stays above this share of its unit, so that no interval vanishes.
SHORTEST = 1e-9
# Scaled multipliers beyond this leave the cost no say: the extremal is abnormal.
ABNORMAL = 1e7
# Scaled signals that stay under the first, and a cost under the second, are rounding about zero.
ZERO, ZERO_COST = 1e-11, 1e-15
# After a move this small the derivatives of the intervals are as good as new.
UNMOVED = 5e-12


class Intervals(Protocol):
    """The increments (K, nx+1) of state and cost over each interval, from z (K, nz)."""

    def values(self, z: Array) -> Array: ...
    def linearised(self, z: Array) -> tuple[Array, Array]: ...
    def hessian(self, z: Array, weights: Array) -> Array: ...


class Point(NamedTuple):
    x: Array
    lam: Array


class Evaluation(NamedTuple):
    """Cost and constraints at one x; and, where asked for, their first derivatives."""

    f: float
    g: Array
    gradient: Array
    jacobian: Array


class Layout:
    """Where each variable, constraint and derivative lies. It holds no numbers of the problem.

    x is z_0, ..., z_(K-1), x_K. g is the defects, the rows of Ω on each interval, and the rows of
    S.
    """

    def __init__(self, plant: Plant, intervals: int, control_rows: int, end_reads: Array) -> None:
        nx = plant.nx
        self.stages, last = numbered((intervals, plant.nz), (nx,))
        self.states = np.vstack([self.stages[:, :nx], last])
        self.controls, self.ends = self.stages[:, nx:], self.states[[0, -1]].ravel()
        self.defects, self.control_rows, self.end_rows = numbered(
            (intervals, nx), (intervals, control_rows), (len(end_reads),)
        )
        self.variables = self.stages.size + nx
        self.is_control = np.arange(self.variables) % plant.nz >= nx
        self.constraints = self.defects.size + self.control_rows.size + len(end_reads)
        self.end_reads = end_reads
        together = np.vstack([plant.ends_used[:1], end_reads])
        self.end_pairs = together.T @ together
        row, column = np.nonzero(end_reads)
        self.jacobian = _joined(
            entries(self.defects, self.stages),
            (self.defects.ravel(), self.states[1:].ravel()),
            entries(self.control_rows, self.controls),
            (self.end_rows[row], self.ends[column]),
        )
        row, column = np.nonzero(self.end_pairs)
        self.hessian = _joined(
            entries(self.stages, self.stages), (self.ends[row], self.ends[column])
        )

    @cached_property
    def kkt(self) -> Band:
        """The pattern [[hessian, jacobianᵀ], [jacobian, 0]] plus the diagonal, in that order."""
        k = np.arange(len(self.stages))[:, None]
        places, duals = np.empty(self.variables), np.empty(self.constraints)
        places[self.states], places[self.controls] = np.arange(len(k) + 1)[:, None], k + 0.2
        duals[self.defects], duals[self.control_rows] = k + 0.6, k + 0.4
        at_start = self.end_reads[:, : self.states.shape[1]].any(axis=1)
        duals[self.end_rows] = np.where(at_start, -0.4, len(k) + 0.4)
        rows, columns = self.jacobian[0] + self.variables, self.jacobian[1]
        diagonal = np.arange(self.variables + self.constraints)
        pattern = [self.hessian, (columns, rows), (rows, columns), (diagonal, diagonal)]
        return Band(np.concatenate([places, duals]), pattern)


def end_reads(plant: Plant, equations: Equations) -> Array:
    """(rows of S, 2 nx): which of the ends each row can read."""
    return equations.boundary.target.reads @ plant.ends_used[1:]


class Nlp:
    """Minimise f(x) with x in [x_lower, x_upper] and g(x) in [g_lower, g_upper].

    Cost and defects are multiplied by K, so that gradients and multipliers stay near 1 on any grid.
    The defect is x_(k+1) - F(z_k), so that its multiplier is the costate at the next sampling time.
    """

    def __init__(
        self,
        equations: Equations,
        plant: Plant,
        scaling: Scaling,
        schedule: Schedule,
        intervals: Intervals,
        layout: Layout,
        near: Iterate,
    ) -> None:
        self.plant, self.scaling, self.schedule = plant, scaling, schedule
        self.intervals, self.layout = intervals, layout
        self.weight = schedule.intervals
        self._omega, self._target = equations.control_set, equations.boundary.target.as_rows
        self._last: tuple[Array, Evaluation] | None = None
        self._slopes: tuple[Array, Array] | None = None
        self.x_lower, self.x_upper = self._variable_bounds(equations)
        self._control_factor, self._end_factor = self._row_factors(self._packed(near))
        zeros = np.zeros(layout.defects.size)
        self.g_lower, self.g_upper = (
            np.concatenate(
                [zeros, np.tile(rows * self._control_factor, self.weight), ends * self._end_factor]
            )
            for rows, ends in (
                (self._omega.row_lower, self._target.row_lower),
                (self._omega.row_upper, self._target.row_upper),
            )
        )

    def _variable_bounds(self, equations: Equations) -> Array:
        layout, plant, ends = self.layout, self.plant, equations.boundary
        unit = self.scaling.z
        bounds = np.repeat([[-np.inf], [np.inf]], layout.variables, axis=1)
        sides = np.array([self._omega.lower, self._omega.upper])
        bounds[:, layout.controls] = sides[:, None] / unit[plant.nx :]
        sides = np.array([ends.lower, ends.upper]).reshape(2, 2, -1)
        bounds[:, layout.states[[0, -1], : plant.n]] = sides / unit[: plant.n]
        if plant.free:
            span = np.array([self.schedule.earliest, self.schedule.latest]) / unit[plant.n]
            bounds[:, layout.states[0, -1]] = np.maximum(span, SHORTEST)
        return bounds

    def _row_factors(self, x: Array) -> tuple[Array, Array]:
        """What makes each row of Ω change by about 1, and each of S by K, over a unit of x."""
        omega, unit = self._omega, self.scaling.z[self.plant.nx :]
        flat = np.abs(omega.matrix * unit).max(axis=1)
        control = np.append(flat, [np.abs(ball[0] * unit).max() or 1 for ball in omega.balls])
        values, jacobian, _ = self._ends(x)
        rows = self._target
        sizes = np.nan_to_num(np.abs(jacobian[1:]).max(axis=1, initial=0), posinf=0)
        sizes = np.where(sizes > 0, sizes, np.nan_to_num(np.abs(values[1:]), posinf=0))
        end = np.append(
            np.abs(rows.matrix) @ sizes, [(np.abs(b[0]) @ sizes).max() for b in rows.balls]
        )
        return 1 / control, self.weight / np.where(end > 0, end, 1)

    def _ends(self, x: Array, weights: Array | float = 0.0) -> list[Array]:
        ends = x[self.layout.ends]
        return self.plant.ends.one(ends, self.schedule.fixed[-1], self.scaling.constants, weights)

    def _stages(self, x: Array) -> tuple[Array, Array]:
        """z (K, nz), and the controls (K, m) in the user's units."""
        z = x[: -self.plant.nx].reshape(self.weight, -1)
        return z, z[:, self.plant.nx :] * self.scaling.z[self.plant.nx :]

    def evaluate(self, x: Array, derivatives: bool = True) -> Evaluation:
        """The last evaluation is kept, since IPOPT asks for its parts one at a time."""
        last, derivatives = self._last, derivatives or self.plant.exact  # They come for free.
        if last is None or (derivatives and not last[1].gradient.size) or (last[0] != x).any():
            self._last = last = x.copy(), self._evaluate(x, derivatives)
        return last[1]

    def _evaluate(self, x: Array, derivatives: bool) -> Evaluation:
        layout, weight, nx = self.layout, self.weight, self.plant.nx
        z, u = self._stages(x)
        moved_on = (
            self.plant.exact or not self._slopes or np.abs(z - self._slopes[0]).max() >= UNMOVED
        )
        if derivatives and moved_on:
            moved, slopes = self.intervals.linearised(z)
            self._slopes = z.copy(), slopes
        else:
            moved, slopes = self.intervals.values(z), self._slopes[1] if self._slopes else z
        ends, end_slopes, _ = self._ends(x)
        f = weight * (moved[:, -1].sum() + ends[0])
        defects = weight * (np.diff(x[layout.states], axis=0) - moved[:, :-1])
        rows = self._omega.values(u) * self._control_factor
        g = np.concatenate(
            [defects.ravel(), rows.ravel(), self._target.values(ends[1:]) * self._end_factor]
        )
        if not derivatives:
            return Evaluation(f, g, np.empty(0), np.empty(0))
        gradient = np.append(slopes[:, -1], np.zeros(nx))
        gradient[layout.ends] += end_slopes[0]
        normals = self._omega.gradients(u) * np.outer(self._control_factor, self.scaling.z[nx:])
        end_normals = self._end_factor[:, None] * self._target.gradients(ends[1:]) @ end_slopes[1:]
        jacobian = [
            (-weight * (slopes[:, :-1] + np.eye(nx, z.shape[1]))).ravel(),
            np.full(defects.size, float(weight)),
            normals.ravel(),
            end_normals[layout.end_reads],
        ]
        return Evaluation(f, g, weight * gradient, np.concatenate(jacobian))

    def lagrangian_gradient(self, at: Evaluation, lam: Array) -> Array:
        rows, columns = self.layout.jacobian
        return at.gradient + np.bincount(columns, at.jacobian * lam[rows], self.layout.variables)

    def hessian(self, x: Array, cost: float, lam: Array) -> Array:
        """The entries of the Hessian of `cost * f + lam @ g`."""
        layout, nx = self.layout, self.plant.nx
        z, _ = self._stages(x)
        weights = self.weight * np.column_stack([-lam[layout.defects], np.full(len(z), cost)])
        blocks = self.intervals.hessian(z, weights)
        if self._omega.balls:
            bend = self._omega.curvature(lam[layout.control_rows] * self._control_factor)
            blocks[:, nx:, nx:] += bend * np.outer(self.scaling.z[nx:], self.scaling.z[nx:])
        ends, slopes, _ = self._ends(x)
        rows = lam[layout.end_rows] * self._end_factor
        corner = self._ends(
            x, np.append(self.weight * cost, rows @ self._target.gradients(ends[1:]))
        )[2]
        corner += slopes[1:].T @ self._target.curvature(rows) @ slopes[1:]
        return np.append(blocks, corner[layout.end_pairs])

    def _packed(self, iterate: Iterate) -> Array:
        return np.clip(
            packed(self.plant, self.scaling, iterate).ravel()[: self.layout.variables],
            self.x_lower,
            self.x_upper,
        )

    def point(self, iterate: Iterate) -> Point:
        dual, unit = iterate.multipliers, self.scaling
        if dual is None:
            return Point(self._packed(iterate), np.zeros(self.layout.constraints))
        lengths = np.diff(iterate.times)[:, None]
        parts = [
            dual.costates[1:] * unit.z[: self.plant.nx],
            dual.control_rows * lengths * self.weight / self._control_factor,
            dual.end_rows * self.weight / self._end_factor,
        ]
        return Point(self._packed(iterate), np.concatenate([p.ravel() for p in parts]) / unit.cost)

    def iterate(self, point: Point) -> Iterate:
        """Back to the user's units. p(0) comes from the first interval's gradient in q(0)."""
        layout, unit, n = self.layout, self.scaling, self.plant.n
        x, lam = point
        at = self.evaluate(x)
        states = x[layout.states] * unit.z[: self.plant.nx]
        times = self.schedule.times(states[0, -1] if self.plant.free else 0.0)
        running = lam.copy()
        running[layout.end_rows] = 0
        first = -self.lagrangian_gradient(at, running)[layout.states[0]] / self.weight
        costates = np.vstack([first, lam[layout.defects]])
        costates[:, np.abs(costates).max(axis=0) < ZERO] = 0
        lam = lam * unit.cost
        dual = Multipliers(
            costates * unit.cost / unit.z[: self.plant.nx],
            lam[layout.control_rows]
            * self._control_factor
            / self.weight
            / np.maximum(np.diff(times), SHORTEST * times[-1])[:, None],
            lam[layout.end_rows] * self._end_factor / self.weight,
        )
        abnormal = np.abs(point.lam).max() > ABNORMAL
        cost = at.f * unit.cost / self.weight * (abs(at.f) > ZERO_COST * self.weight)
        return Iterate(times, states[:, :n], self._stages(x)[1], dual, cost, abnormal)


def packed(plant: Plant, scaling: Scaling, iterate: Iterate) -> Array:
    """z (K+1, nz). The last row repeats the last control."""
    final_time = np.full((len(iterate.times), plant.nx - plant.n), iterate.times[-1])
    controls = np.vstack([iterate.controls, iterate.controls[-1]])
    return np.hstack([iterate.states, final_time, controls]) / scaling.z


def _joined(*parts: tuple[Array, Array]) -> tuple[Array, Array]:
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
