"""The staged form of a problem on one grid:

x[k+1] = x[k] + increment_k(z[k])        cost = Σ cost_k(z[k]) + φ(x[0], x[K])
lower <= rows_k(z[k]) <= upper           g(x[0], x[K]) in S
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..integration.adaptive import simulate
from ..integration.error_control import integrate_on_initial_mesh, integrate_to_tolerance
from ..integration.exponential import integrate_exactly, van_loan
from ..integration.integrator import CollocationFlow
from ..integration.mesh import Spans
from ..integration.sensitivity import Flow
from ..linalg.kkt import Layout, cached_layout
from ..model.equations import default_guess
from ..model.grid import Schedule
from ..numerics import (
    Array,
    finite_or_zero,
    golden_fractions,
    interpolate_columns,
    interpolate_held,
)
from .ends import EndConditions, EndValues
from .model import Multipliers, Nominals, StagedModel, Trajectory
from .point_evaluation import PointEvaluation
from .points import NO_POINTS, ConstraintPoints


class StagedProblem:
    """The rows of each stage are those of Ω, and then one for each of its `probes`.

    Stages with fewer probes than others are filled up with rows that have no bounds.
    """

    def __init__(self, model: StagedModel, schedule: Schedule) -> None:
        self.model, self.schedule, self.intervals = model, schedule, schedule.intervals
        remembered = model.memory.initial_values(model.equations.before)
        self.ends = EndConditions(model.functions.ends, model.equations, schedule, remembered)
        if model.free_sampling:
            # As weights on (1, the time in x, the length in u).
            each = np.ones((self.intervals, 1))
            self.spans = Spans(begin=each * [0, 1, 0], end=each * [0, 1, 1])
        else:
            instants = np.column_stack([schedule.fixed, schedule.moving])[
                :, : 1 + model.has_time_state
            ]
            self.spans = Spans(instants[:-1], instants[1:])
        omega = model.control_set
        self.control_rows = omega.as_rows
        # The entries of z that the first rows of Ω bound.
        has_bound = np.isfinite(omega.lower) | np.isfinite(omega.upper)
        self.bounded_controls = model.nx + np.flatnonzero(has_bound)
        self._place(NO_POINTS)

    def with_points(self, points: ConstraintPoints) -> "StagedProblem":
        staged = copy.copy(self)
        vars(staged).pop("layout", None)
        staged._place(points)
        return staged

    def _place(self, points: ConstraintPoints) -> None:
        omega, holds = self.control_rows, self.model.equations.holds
        self.points, self.point_rows = points, (points.stage, omega.rows + points.index_in_stage)
        shape = self.intervals, omega.rows + points.index_in_stage.max(initial=-1) + 1
        self.lower, self.upper = np.full(shape, -np.inf), np.full(shape, np.inf)
        self.lower[:, : omega.rows], self.upper[:, : omega.rows] = omega.row_lower, omega.row_upper
        self.lower[self.point_rows] = np.where(points.is_constant, -np.inf, points.lower)
        self.upper[self.point_rows] = np.where(points.is_constant, np.inf, points.upper)
        if (holds > 1).any():  # A slow control is bounded where it is chosen, and not again.
            kept = np.arange(self.intervals)[:, None] % holds > 0
            repeated = ~(~kept @ self.model.control_set.reads.T)
            self.lower[:, : omega.rows][repeated] = -np.inf
            self.upper[:, : omega.rows][repeated] = np.inf

    @cached_property
    def layout(self) -> Layout:
        rows = self.lower.shape[1]
        return cached_layout(
            self.intervals,
            self.model.nz,
            rows,
            self.ends.jacobian_sparsity,
            self.ends.hessian_sparsity,
        )

    def has_same_flow_as(self, other: "StagedProblem") -> bool:
        """Whether both have the same motion from any z, whatever their ends and constraints."""
        same_spans = all(np.array_equal(*pair) for pair in zip(self.spans, other.spans))
        return self.model.ode is other.model.ode and same_spans

    def times(self, x: Array) -> Array:
        if self.model.free_sampling:
            return x[:, self.model.n]
        return self.schedule.times(x[0, self.model.n] if self.model.has_time_state else 0.0)

    def evaluate(
        self,
        x: Array,
        u: Array,
        nominals: Nominals,
        tolerance: float,
        near: "Evaluation | None" = None,
        budget: float = np.inf,
    ) -> "Evaluation":
        """The stages at (x, u), integrated to `tolerance` if a `budget` of cuts for each interval
        allows. The mesh starts as that of `near`."""
        z, ode = np.hstack([x[:-1], u]), self.model.ode
        if self.model.functions.is_linear_quadratic and not self.points.is_interior.any():
            flow = integrate_exactly(ode, np.diff(self.schedule.fixed), z, nominals.z, van_loan)
            return Evaluation(self, x, u, flow, 0.0)
        start = near.collocation_flow if near else None
        found, error = integrate_to_tolerance(
            ode, self.spans, z, nominals.z_and_cost, tolerance, start, budget
        )
        share = near.current_fractions if near and near.staged is self else None
        return Evaluation(self, x, u, found, error, share)

    def evaluate_on_initial_mesh(
        self, x: Array, u: Array, nominals: Nominals, tolerance: float, near: "Evaluation | None"
    ) -> "Evaluation":
        """The same on the mesh of `near`, or on a likely one, with an error that is not known."""
        if self.model.functions.is_linear_quadratic:
            return self.evaluate(x, u, nominals, tolerance)
        start = near.collocation_flow if near else None
        z = np.hstack([x[:-1], u])
        flow = integrate_on_initial_mesh(
            self.model.ode, self.spans, z, nominals.z_and_cost, tolerance, start
        )
        return Evaluation(self, x, u, flow, np.inf)

    def simulate(self, start: Array, u: Array, nominals: Nominals, tolerance: float) -> Array:
        """The states (K+1, nx) that the controls give, NaN from where the trajectory is lost."""
        model, n = self.model, self.model.n
        times = self.times(start[None])
        if model.free_sampling:
            times = np.append(0, np.cumsum(u[:, -1]))
        x = model.make_trajectory(times, start[:n], u[:, : model.m]).x
        z = np.hstack([x[:-1], u])
        if model.functions.is_linear_quadratic:
            flow = integrate_exactly(
                model.ode, np.diff(self.schedule.fixed), z, nominals.z, van_loan
            )
            x[:, :n] += flow.simulate()
        else:
            x[1:, :n] = simulate(model.ode, self.spans, z, nominals.z_and_cost, tolerance)
        return x

    def default_guess(self, final_time: float) -> Trajectory:
        """The problem's guess, until the nearest final time that is allowed."""
        times = self.schedule.times_near(final_time)
        return self.model.make_trajectory(times, *default_guess(self.model.equations, times))

    def interpolate(self, trajectory: Trajectory) -> Trajectory:
        """The same curves on these intervals, stretched to a final time that they allow."""
        model, times = self.model, self.schedule.times_near(trajectory.times[-1])
        if model.free_sampling and len(times) == len(trajectory.times):
            is_right = abs(trajectory.times[-1] - times[-1]) <= 1e-9 * times[-1]
            times = (
                trajectory.times
                if is_right
                else trajectory.times * (times[-1] / trajectory.times[-1])
            )
        if np.array_equal(times, trajectory.times) and trajectory.x.shape[1] == model.nx:
            return trajectory
        shares = times / times[-1], trajectory.times / trajectory.times[-1]
        q = interpolate_columns(*shares, trajectory.x[:, : model.n])
        moved = model.make_trajectory(
            times, q, interpolate_held(*shares, trajectory.u[:, : model.m])
        )
        if trajectory.multipliers is None or trajectory.x.shape[1] != model.nx:
            return moved
        # A force on Ω grows with the length of its interval.
        lengths = np.maximum(np.diff(shares[1]), 1e-9)[:, None]
        rows = (
            interpolate_held(*shares, trajectory.multipliers.control_set / lengths)
            * np.diff(shares[0])[:, None]
        )
        costates, on_points = (
            interpolate_columns(*shares, trajectory.multipliers.costates),
            trajectory.multipliers.points,
        )
        on_points = on_points._replace(time=on_points.time * (times[-1] / trajectory.times[-1]))
        return moved._replace(
            multipliers=Multipliers(costates, rows, trajectory.multipliers.ends, on_points)
        )


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The stages at one trajectory, in the user's units. Derivatives are computed on demand.

    `error` is that of the integration, in units, when it was last measured on this mesh. `share`
    is where the probes were last, if they have slid from their own.
    """

    staged: StagedProblem
    x: Array
    u: Array
    flow: Flow
    error: float
    point_fractions: Array | None = None

    def reevaluate(self, x: Array, u: Array) -> "Evaluation":
        """Another trajectory, integrated on the same mesh."""
        flow = self.flow.integrate_from(np.hstack([x[:-1], u]))
        return replace(self, x=x, u=u, flow=flow, point_fractions=self.current_fractions)

    @property
    def collocation_flow(self) -> CollocationFlow | None:
        """The motion, if it has a mesh."""
        return self.flow if isinstance(self.flow, CollocationFlow) else None

    def has_mesh_of(self, other: "Evaluation") -> bool:
        if not (self.collocation_flow and other.collocation_flow):
            return True
        ours, theirs = self.collocation_flow.integrator.mesh, other.collocation_flow.integrator.mesh
        return ours.points is theirs.points and ours.nodes == theirs.nodes

    @property
    def needs_many_pieces(self) -> bool:
        """Whether the plant moves so much within an interval that a control should follow it."""
        cuts = (
            len(self.collocation_flow.integrator.mesh.points.span) if self.collocation_flow else 0
        )
        return cuts > len(self.u) / 2

    @cached_property
    def z(self) -> Array:
        return np.hstack([self.x[:-1], self.u])

    @cached_property
    def at_points(self) -> PointEvaluation:
        staged = self.staged
        share = staged.points.fraction if self.point_fractions is None else self.point_fractions
        return PointEvaluation(staged.model, staged.spans, staged.points, self.z, self.flow, share)

    @property
    def current_fractions(self) -> Array | None:
        return self.at_points.fraction if "at_points" in vars(self) else self.point_fractions

    @cached_property
    def sample_arguments(self) -> tuple[Array, Array, Array]:
        """The arguments of a `Pointwise` function at the start of each interval."""
        ode, horizon = self.staged.model.ode, self.staged.times(self.x)[-1]
        return (
            self.z,
            ode.snap_to_breakpoints(self.staged.spans.begin, self.z, 0, horizon),
            ode.parameters,
        )

    @cached_property
    def increments(self) -> Array:
        """(K, nx+1): of x and of the cost."""
        model = self.staged.model
        increments = model.pad_to_x(self.flow.increments)
        if model.nx > model.n:
            increments[:, :-1] += self.z @ model.functions.sample_update.T
        if sample_cost := model.functions.sample_cost:
            increments = increments.copy()
            increments[:, -1:] += sample_cost.values(*self.sample_arguments)[0]
        return increments

    @cached_property
    def jacobian(self) -> Array:
        """(K, nx+1, nz)."""
        model = self.staged.model
        jacobian = model.pad_to_x(self.flow.jacobian)
        if model.nx > model.n:
            jacobian[:, :-1] += model.functions.sample_update
        if model.functions.sample_cost:
            jacobian = jacobian.copy()
            jacobian[:, -1] += self.sample_cost_gradient
        return jacobian

    @cached_property
    def sample_cost_gradient(self) -> Array:
        """(K, nz)."""
        sample_cost = self.staged.model.functions.sample_cost
        return (
            sample_cost.values_and_jacobian(*self.sample_arguments)[1][:, 0]
            if sample_cost
            else 0 * self.z
        )

    @cached_property
    def defects(self) -> Array:
        return np.diff(self.x, axis=0) - self.increments[:, :-1]

    @cached_property
    def rows(self) -> Array:
        """(K, rows)."""
        staged = self.staged
        rows = np.zeros(staged.lower.shape)
        rows[:, : staged.control_rows.rows] = staged.control_rows.values(self.u)
        if staged.points:
            rows[staged.point_rows] = np.where(
                staged.points.is_constant, 0.0, self.at_points.values
            )
        return rows

    @cached_property
    def row_jacobian(self) -> Array:
        """(K, rows, nz)."""
        staged = self.staged
        normals = np.zeros((*staged.lower.shape, staged.model.nz))
        normals[:, : staged.control_rows.rows, staged.model.nx :] = staged.control_rows.gradients(
            self.u
        )
        if staged.points:
            idle = staged.points.is_constant[:, None]
            normals[staged.point_rows] = np.where(idle, 0.0, self.at_points.gradients)
        return normals

    def constraint_nominals(self, unit: Array) -> Array:
        """How much each component changes, as a rule, over a `unit` (nz,) of every variable."""
        values, _ = self.constraints_at_samples
        sizes = np.sort(self._component_slopes @ unit, axis=0)[len(values) * 3 // 4]
        sizes = np.where(sizes > 0, sizes, np.abs(finite_or_zero(values)).max(axis=0))
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def constraints_at_samples(self) -> list[Array]:
        constraints = self.staged.model.constraints
        return [
            part[:, : len(constraints)]
            for part in constraints.function.values_and_jacobian(*self.sample_arguments)
        ]

    @cached_property
    def _component_slopes(self) -> Array:
        """(K, components, nz), without signs. A slope that varies in time may vanish at every
        sample, so those of the path are also read in between."""
        model, (begin, end) = self.staged.model, self.staged.spans
        slopes, count = (
            np.abs(finite_or_zero(self.constraints_at_samples[1])),
            model.constraints.path_size,
        )
        if model.constraints.has_nonaffine_path and model.constraints.incidence[:count, 0].any():
            instants = begin + golden_fractions(len(begin))[:, None] * (end - begin)
            inside = model.constraints.function.values_and_jacobian(
                self.z, instants, model.ode.parameters
            )[1]
            slopes[:, :count] = np.maximum(
                slopes[:, :count], np.abs(finite_or_zero(inside[:, :count]))
            )
        return slopes

    @cached_property
    def ends(self) -> EndValues:
        return self.staged.ends.evaluate(self.x)

    @cached_property
    def cost(self) -> float:
        return float(self.increments[:, -1].sum() + self.ends.phi)

    def hamiltonian_gradient(self, weights: Array, forces: Array) -> Array:
        """(K, nz): the gradient of `weights` times the increments, less `forces` times the rows.

        With the weights (p, p0) at the end of each interval, that is ∫ ∂H/∂z dt less the forces.
        """
        pulls = np.einsum("ki,kij->kj", weights, self.jacobian)
        return pulls - np.einsum("ki,kij->kj", forces, self.row_jacobian)

    def initial_costate(self, later: Array, p0: float, forces: Array) -> Array:
        """p(0) by the adjoint equation, from p at the next sample and the first stage's forces."""
        slope = np.append(later, p0) @ self.jacobian[0] - forces @ self.row_jacobian[0]
        return later + slope[: len(later)]

    def hamiltonian_hessian(self, weights: Array, forces: Array) -> Array:
        """(K, nz, nz): the derivative of `slopes`, with each probe at a frozen instant."""
        staged, model = self.staged, self.staged.model
        on_motion, bends = model.restrict_to_q(weights), None
        if staged.points and forces[staged.point_rows].any():
            bends, more = self.at_points.hessian(-forces[staged.point_rows])
            on_motion = on_motion + more
        blocks = self.flow.hessian(on_motion)
        if bends is not None:
            blocks += bends
        if sample_cost := model.functions.sample_cost:
            blocks += sample_cost.hessian(*self.sample_arguments, weights[:, -1:])[0]
        if staged.control_rows.balls:
            blocks[:, model.nx :, model.nx :] -= staged.control_rows.curvature(forces)
        return blocks

    def tracking_hessian(self, forces: Array) -> Array | float:
        """What the movement of the peaks adds to that."""
        staged = self.staged
        return -self.at_points.tracking_hessian(forces[staged.point_rows]) if staged.points else 0.0
