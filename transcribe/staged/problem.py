"""The staged form on one grid, and its values and derivatives at one trajectory.

This is direct multiple shooting with one segment for each sampling interval. The states stay
unknowns: the banded KKT matrix makes them cheap, and unstable plants need them. Second derivatives
are those of each stage's Hamiltonian,

    H_k(z_k) = p_(k+1) · increment_k(z_k) + p0 cost_k(z_k) - multipliers_k · rows_k(z_k)

which for the cost's multiplier p0 = -1 has the opposite sign to the NLP's Lagrangian.

There are K stages, p is the costate, and z = (x, u). x is the user's state q, then a time if any is
free, then the memory of earlier controls. A row is one constraint of a stage: of the control set Ω,
or a point, which imposes one constraint h at one time. A tracking point follows a maximum or a kink
of h. An instant is a time written as coefficients on 1 and on the free times in z.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..integration.adaptive import simulate
from ..integration.error_control import integrate_on_initial_mesh, integrate_to_tolerance
from ..integration.exponential import ExactFlow, integrate_exactly, van_loan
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

# A path constraint's nominal value is at most this many times what it is near its bound.
MAX_STEEPENING = 100.0
# The trajectory is read at this many times, to find where it is nearest to that bound.
BOUND_SEARCH_POINTS = 512


class StagedProblem:
    """A model on one grid, with one set of constraint points. It starts with none.

    The rows of each stage are those of Ω, and then one for each of its points. A stage with fewer
    points than others is padded with rows that have no bounds.

    Attributes:
        intervals: K.
        spans: the instants at which each interval begins and ends.
        ends: the terminal cost and the boundary condition.
        control_rows: the set of u, with its bounds written as its first rows.
        bounded_controls: the index in z that each of those first rows bounds.
        points: the constraint points.
        point_rows: the index (stage, row) of each point, into an array (K, rows).
        lower, upper: (K, rows), the bounds of the rows.
    """

    def __init__(self, model: StagedModel, schedule: Schedule) -> None:
        """Set up the end conditions, the spans and the rows of Ω, for `model` on `schedule`."""
        self.model = model
        self.schedule = schedule
        self.intervals = schedule.intervals
        # The memory in x_0 is fixed at the controls that the user gave for the time before t = 0.
        initial_memory = model.memory.initial_values(model.equations.before)
        self.ends = EndConditions(model.functions.ends, model.equations, schedule, initial_memory)
        if model.free_sampling:
            # z holds t_k and the interval's length. With coefficients on (1, t_k, length), every
            # interval begins at t_k and ends at t_k + length.
            ones = np.ones((self.intervals, 1))
            self.spans = Spans(begin=ones * [0, 1, 0], end=ones * [0, 1, 1])
        else:
            # t_k = fixed_k + moving_k t_f, so those two are its coefficients on (1, t_f). A fixed
            # final time t_f is not in z, and then `moving` is zero and is dropped.
            instants = np.column_stack([schedule.fixed, schedule.moving])
            instants = instants if model.has_time_state else instants[:, :1]
            self.spans = Spans(instants[:-1], instants[1:])
        control_set = model.control_set
        self.control_rows = control_set.as_rows
        has_bound = np.isfinite(control_set.lower) | np.isfinite(control_set.upper)
        self.bounded_controls = model.nx + np.flatnonzero(has_bound)
        self._set_points(NO_POINTS)

    def with_points(self, points: ConstraintPoints) -> "StagedProblem":
        """A copy that has these constraint points in place of its own."""
        staged = copy.copy(self)
        vars(staged).pop("layout", None)  # It is cached, and the number of rows may change.
        staged._set_points(points)
        return staged

    def _set_points(self, points: ConstraintPoints) -> None:
        """Give each point a row, and set the bounds of all the rows."""
        first_point_row = self.control_rows.row_count
        self.points = points
        self.point_rows = points.stage, first_point_row + points.index_in_stage
        shape = self.intervals, first_point_row + points.index_in_stage.max(initial=-1) + 1
        self.lower, self.upper = np.full(shape, -np.inf), np.full(shape, np.inf)
        self.lower[:, :first_point_row] = self.control_rows.row_lower
        self.upper[:, :first_point_row] = self.control_rows.row_upper
        self.lower[self.point_rows] = np.where(points.is_constant, -np.inf, points.lower)
        self.upper[self.point_rows] = np.where(points.is_constant, np.inf, points.upper)

        # A slow control is chosen only every `holds` stages, and a pinned one not at all. A row of
        # Ω that reads no control chosen in its stage would repeat another row and make the rows
        # dependent, so it loses its bounds. (The product of two masks means "any".)
        equations = self.model.equations
        holds = equations.hold_intervals
        if (holds > 1).any() or equations.pins is not None:
            is_chosen = np.ones((self.intervals, self.model.control_set.size), dtype=bool)
            is_chosen[:, : equations.m] = np.arange(self.intervals)[:, None] % holds == 0
            pinnable = slice(equations.m - equations.pinnable, equations.m)
            is_chosen[:, pinnable] &= np.isnan(equations.pins_on(self.intervals))
            is_repeated = ~(is_chosen @ self.model.control_set.incidence.T)
            self.lower[:, :first_point_row][is_repeated] = -np.inf
            self.upper[:, :first_point_row][is_repeated] = np.inf

    @cached_property
    def layout(self) -> Layout:
        """Where each variable and each constraint lies in the flat vectors of the NLP."""
        rows = self.lower.shape[1]
        end_sparsity = self.ends.jacobian_sparsity, self.ends.hessian_sparsity
        return cached_layout(self.intervals, self.model.nz, rows, *end_sparsity)

    def has_same_flow_as(self, other: "StagedProblem") -> bool:
        """Whether both integrate the same `Ode` over the same spans, whatever their constraints."""
        same_spans = all(np.array_equal(*pair) for pair in zip(self.spans, other.spans))
        return self.model.ode is other.model.ode and same_spans

    def times(self, x: Array) -> Array:
        """The sampling times and the final time (K+1,). Free ones are read from x (K+1, nx)."""
        model = self.model
        if model.free_sampling:
            return x[:, model.n]
        return self.schedule.times(x[0, model.n] if model.has_time_state else 0.0)

    def evaluate(
        self,
        x: Array,
        u: Array,
        nominals: Nominals,
        tolerance: float,
        near: "Evaluation | None" = None,
        budget: float = np.inf,
    ) -> "Evaluation":
        """Integrate each interval from its own x (K+1, nx) and u (K, nz - nx), with error control.

        The mesh is refined until the scaled error, summed over the intervals, is under `tolerance`.
        Refinement also stops if it stalls, or at `budget` mesh points per interval, so check the
        result's `error`. It starts from the mesh of `near`, an evaluation at a nearby trajectory. A
        linear-quadratic problem is integrated exactly, unless a point lies inside an interval.
        """
        z = np.hstack([x[:-1], u])
        if self.model.functions.is_linear_quadratic and not self.points.is_interior.any():
            return Evaluation(self, x, u, self._integrate_exactly(z, nominals), 0.0)
        near_flow = near.collocation_flow if near else None
        flow, error = integrate_to_tolerance(
            self.model.ode, self.spans, z, nominals.z_and_cost, tolerance, near_flow, budget
        )
        fractions = near.current_fractions if near and near.staged is self else None
        return Evaluation(self, x, u, flow, error, fractions)

    def evaluate_on_initial_mesh(
        self, x: Array, u: Array, nominals: Nominals, tolerance: float, near: "Evaluation | None"
    ) -> "Evaluation":
        """Integrate each interval without error control, for a caller that will measure it later.

        The mesh is that of `near`, or else one that is likely to meet `tolerance`, and the result's
        `error` is inf. A linear-quadratic problem is left to `evaluate`.
        """
        if self.model.functions.is_linear_quadratic:
            return self.evaluate(x, u, nominals, tolerance)
        near_flow = near.collocation_flow if near else None
        z = np.hstack([x[:-1], u])
        flow = integrate_on_initial_mesh(
            self.model.ode, self.spans, z, nominals.z_and_cost, tolerance, near_flow
        )
        return Evaluation(self, x, u, flow, np.inf)

    def simulate(self, start: Array, u: Array, nominals: Nominals, tolerance: float) -> Array:
        """The staged states x (K+1, nx) from applying the controls u, starting at `start` (nx,).

        Only the user's state q, x[:, :n], is integrated, and it is NaN from where that fails. The
        time and the memory in x follow from the grid and u. So of `start` only q(0) is read, and a
        free final time unless u has the intervals' lengths. A linear-quadratic problem is
        integrated exactly, and ignores `tolerance`.
        """
        model, n = self.model, self.model.n
        times = (
            np.append(0, np.cumsum(u[:, -1])) if model.free_sampling else self.times(start[None])
        )
        # Every row of x starts out with q(0), to which the exact flow adds q(t_k) - q(0).
        x = model.make_trajectory(times, start[:n], u[:, : model.m]).x
        z = np.hstack([x[:-1], u])
        if model.functions.is_linear_quadratic:
            x[:, :n] += self._integrate_exactly(z, nominals).simulate()
        else:
            x[1:, :n] = simulate(model.ode, self.spans, z, nominals.z_and_cost, tolerance)
        return x

    def _integrate_exactly(self, z: Array, nominals: Nominals) -> ExactFlow:
        """The flow of a linear-quadratic problem from z (K, nz), by the matrix exponential."""
        lengths = np.diff(self.schedule.fixed)
        return integrate_exactly(self.model.ode, lengths, z, nominals.z, van_loan)

    def default_guess(self, final_time: float) -> Trajectory:
        """The problem's default guess on this grid, ending as near to `final_time` as it allows."""
        times = self.schedule.times_near(final_time)
        return self.model.make_trajectory(times, *default_guess(self.model.equations, times))

    def interpolate(self, trajectory: Trajectory) -> Trajectory:
        """`trajectory` interpolated onto this grid, or itself if it is on this grid already.

        It is stretched in time to the nearest final time that the grid allows. With free sampling
        it keeps its own times, so stretched, if it has K intervals. Its cost and the costate's
        jumps are dropped, and so are all its multipliers if its x has another length than nx.
        """
        model, old_times = self.model, trajectory.times
        times = self.schedule.times_near(old_times[-1])
        if model.free_sampling and len(times) == len(old_times):
            same_horizon = abs(old_times[-1] - times[-1]) <= 1e-9 * times[-1]
            times = old_times if same_horizon else old_times * (times[-1] / old_times[-1])
        same_states = trajectory.x.shape[1] == model.nx
        if np.array_equal(times, old_times) and same_states:
            return trajectory

        # Both grids, as fractions of their horizons.
        new, old = times / times[-1], old_times / old_times[-1]
        q = interpolate_columns(new, old, trajectory.x[:, : model.n])
        controls = interpolate_held(new, old, trajectory.u[:, : model.m])
        result = model.make_trajectory(times, q, controls)
        multipliers = trajectory.multipliers
        if multipliers is None or not same_states:
            return result

        costates = interpolate_columns(new, old, multipliers.costates)
        # A multiplier of Ω is proportional to its interval's length, so interpolate its density.
        density = multipliers.control_set / np.maximum(np.diff(old), 1e-9)[:, None]
        on_control_set = interpolate_held(new, old, density) * np.diff(new)[:, None]
        point_times = multipliers.points.time * (times[-1] / old_times[-1])
        on_points = multipliers.points._replace(time=point_times)
        return result._replace(
            multipliers=Multipliers(costates, on_control_set, multipliers.ends, on_points)
        )


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A staged problem's functions at one (x, u), in the user's units, each computed on first use.

    Values are NaN in an interval where the integration failed.

    Attributes:
        x, u: (K+1, nx) and (K, nz - nx).
        flow: the integration of each interval from its own z.
        error: the scaled integration error, summed over the intervals, when it was last measured
            on this mesh. inf if it never was, or if the integration failed.
        point_fractions: (points,), where the points were at the previous trajectory, from which
            tracking points resume their search. None to start from their own fractions.
    """

    staged: StagedProblem
    x: Array
    u: Array
    flow: Flow
    error: float
    point_fractions: Array | None = None

    def reevaluate(self, x: Array, u: Array) -> "Evaluation":
        """The evaluation at another (x, u) on the same mesh, which keeps the NLP smooth.

        `error` is carried over, and not measured again.
        """
        flow = self.flow.integrate_from(np.hstack([x[:-1], u]))
        return replace(self, x=x, u=u, flow=flow, point_fractions=self.current_fractions)

    @cached_property
    def z(self) -> Array:
        """The variables (K, nz) of each stage."""
        return np.hstack([self.x[:-1], self.u])

    # The mesh

    @property
    def collocation_flow(self) -> CollocationFlow | None:
        """The flow if it was found by collocation. None if it is exact, and so has no mesh."""
        return self.flow if isinstance(self.flow, CollocationFlow) else None

    def has_mesh_of(self, other: "Evaluation") -> bool:
        """Whether both share one mesh, so neither refined the other's. True if either is exact."""
        if not (self.collocation_flow and other.collocation_flow):
            return True
        ours = self.collocation_flow.integrator.mesh
        theirs = other.collocation_flow.integrator.mesh
        return ours.points is theirs.points and ours.node_count == theirs.node_count

    @property
    def pieces_per_interval(self) -> float:
        """The mean number of pieces in the mesh of an interval, or 0 for an exact flow."""
        return len(flow.pieces) / len(self.u) if (flow := self.collocation_flow) else 0.0

    @property
    def needs_many_pieces(self) -> bool:
        """Whether error control has split the intervals at more than K / 2 mesh points in all.

        The plant then moves so much within an interval that a coarse solve needs more intervals.
        """
        flow = self.collocation_flow
        mesh_points = len(flow.integrator.mesh.points.span) if flow else 0
        return mesh_points > len(self.u) / 2

    # The dynamics and the cost

    @cached_property
    def increments(self) -> Array:
        """The change (K, nx+1) in x and in the cost over each stage, the sample cost included."""
        model = self.staged.model
        increments = model.pad_to_x(self.flow.increments)
        if model.nx > model.n:  # The time and the memory change by a linear map of z.
            increments[:, :-1] += self.z @ model.functions.sample_update.T
        if sample_cost := model.functions.sample_cost:
            increments = increments.copy()  # Without padding, it is the flow's own array.
            increments[:, -1:] += sample_cost.values(*self.sample_arguments)[0]
        return increments

    @cached_property
    def jacobian(self) -> Array:
        """The Jacobian (K, nx+1, nz) of each stage's `increments` in its z."""
        model = self.staged.model
        jacobian = model.pad_to_x(self.flow.jacobian)
        if model.nx > model.n:
            jacobian[:, :-1] += model.functions.sample_update
        if model.functions.sample_cost:
            jacobian = jacobian.copy()  # Without padding, it is the flow's own array.
            jacobian[:, -1] += self.sample_cost_gradient
        return jacobian

    @cached_property
    def defects(self) -> Array:
        """x_(k+1) - x_k - increment_k, (K, nx), which is zero where the dynamics hold."""
        return np.diff(self.x, axis=0) - self.increments[:, :-1]

    @cached_property
    def ends(self) -> EndValues:
        """The terminal cost, the boundary function and the end rows, with first derivatives."""
        return self.staged.ends.evaluate(self.x)

    @cached_property
    def cost(self) -> float:
        """The cost that is minimised: that of all the stages, plus the terminal cost."""
        return float(self.increments[:, -1].sum() + self.ends.phi)

    @cached_property
    def sample_arguments(self) -> tuple[Array, Array, Array]:
        """(z, instants, parameters) for a `PointFunction` at the start of each interval.

        A sampling time that is a breakpoint but for rounding is put exactly on it.
        """
        ode = self.staged.model.ode
        horizon = self.staged.times(self.x)[-1]
        instants = ode.snap_to_breakpoints(self.staged.spans.begin, self.z, 0, horizon)
        return self.z, instants, ode.parameters

    @cached_property
    def sample_cost_gradient(self) -> Array:
        """The gradient (K, nz) of each stage's sample cost. Zero if the problem has none."""
        sample_cost = self.staged.model.functions.sample_cost
        if not sample_cost:
            return 0 * self.z
        _, jacobian = sample_cost.values_and_jacobian(*self.sample_arguments)
        return jacobian[:, 0]

    # The rows

    @cached_property
    def at_points(self) -> PointEvaluation:
        """The constraints at the problem's points, once the tracking points have been moved."""
        staged = self.staged
        start = staged.points.fraction if self.point_fractions is None else self.point_fractions
        return PointEvaluation(staged.model, staged.spans, staged.points, self.z, self.flow, start)

    @property
    def current_fractions(self) -> Array | None:
        """Where the points were last found (points,), as fractions of their intervals.

        It never evaluates `at_points`. None if only the points' starting fractions are known.
        """
        return self.at_points.fraction if "at_points" in vars(self) else self.point_fractions

    @cached_property
    def rows(self) -> Array:
        """The values (K, rows) of the rows. Zero for padding, and where a point `is_constant`."""
        staged = self.staged
        rows = np.zeros(staged.lower.shape)
        rows[:, : staged.control_rows.row_count] = staged.control_rows.row_values(self.u)
        if staged.points:
            is_constant = staged.points.is_constant
            rows[staged.point_rows] = np.where(is_constant, 0.0, self.at_points.values)
        return rows

    @cached_property
    def row_jacobian(self) -> Array:
        """The Jacobian (K, rows, nz) of each stage's `rows` in its z."""
        staged, model = self.staged, self.staged.model
        jacobian = np.zeros((*staged.lower.shape, model.nz))
        jacobian[:, : staged.control_rows.row_count, model.nx :] = staged.control_rows.row_jacobian(
            self.u
        )
        if staged.points:
            is_constant = staged.points.is_constant[:, None]
            jacobian[staged.point_rows] = np.where(is_constant, 0.0, self.at_points.gradients)
        return jacobian

    @cached_property
    def constraints_at_samples(self) -> list[Array]:
        """Every constraint as each interval starts, whether or not it has a point there.

        Returns the values (K, constraints) and their Jacobian (K, constraints, nz).
        """
        constraints = self.staged.model.constraints
        with_kinks = constraints.function.values_and_jacobian(*self.sample_arguments)
        return [part[:, : len(constraints)] for part in with_kinks]

    def constraint_nominals(self, z_nominal: Array) -> Array:
        """The nominal value (constraints,) of each h: its change as z moves by `z_nominal` (nz,).

        That is the upper quartile, over the intervals, of |∇h| · `z_nominal`. Where that is zero
        it is the largest |h|, and failing that 1. But h may be far steeper away from its bound, as
        a high power is. So it is at most MAX_STEEPENING times |h| + that change where h is nearest
        to zero.
        """
        values, _ = self.constraints_at_samples
        changes = np.sort(self._constraint_gradient_magnitudes @ z_nominal, axis=0)
        nominals = changes[len(values) * 3 // 4]
        nominals = np.where(nominals > 0, nominals, np.abs(finite_or_zero(values)).max(axis=0))
        constraints = self.staged.model.constraints
        if constraints.has_nonaffine_path:
            h, gradients = self._path_nearest_zero
            ceilings = MAX_STEEPENING * (h + gradients @ z_nominal)
            path = nominals[: constraints.path_size]
            path[:] = np.where((h > 0) & (ceilings < path), ceilings, path)
        return np.where(nominals > 0, nominals, 1.0)

    @cached_property
    def _path_nearest_zero(self) -> tuple[Array, Array]:
        """|h| (path constraints,) and |∇h| (path constraints, nz) where each h is nearest to zero.

        They are read on straight lines between the states at the sampling times.
        """
        model, times = self.staged.model, self.staged.times(self.x)
        ode, function, size = model.ode, model.constraints.function, model.constraints.path_size
        position = len(self.u) * golden_fractions(BOUND_SEARCH_POINTS)
        k = position.astype(int)
        z = self.z[k]
        z[:, : model.n] += (position - k)[:, None] * np.diff(self.x, axis=0)[k, : model.n]
        instants = ode.fixed_instants(np.interp(position, np.arange(len(times)), times))
        h = np.abs(function.values(z, instants, ode.parameters)[0][:, :size])
        nearest, own = np.unique(np.nan_to_num(h, nan=np.inf).argmin(axis=0), return_inverse=True)
        h, jacobian = function.values_and_jacobian(z[nearest], instants[nearest], ode.parameters)
        return np.abs(h[own, np.arange(size)]), np.abs(jacobian[own, np.arange(size)])

    @cached_property
    def _constraint_gradient_magnitudes(self) -> Array:
        """|∇h| (K, constraints, nz) in each interval, with zero for what is not finite.

        A gradient that varies in time may vanish at every sampling time. So if the path constraints
        read t and are not all affine, their gradients are also read at an irregular time inside
        each interval, with the same z, and the larger magnitude is kept.
        """
        model, constraints = self.staged.model, self.staged.model.constraints
        magnitudes = np.abs(finite_or_zero(self.constraints_at_samples[1]))
        path = slice(constraints.path_size)
        reads_time = constraints.incidence[:, 0]
        if constraints.has_nonaffine_path and reads_time[path].any():
            begin, end = self.staged.spans
            instants = begin + golden_fractions(len(begin))[:, None] * (end - begin)
            _, jacobian = constraints.function.values_and_jacobian(
                self.z, instants, model.ode.parameters
            )
            inside = np.abs(finite_or_zero(jacobian[:, path]))
            magnitudes[:, path] = np.maximum(magnitudes[:, path], inside)
        return magnitudes

    # The Hamiltonian of each stage

    def hamiltonian_gradient(self, weights: Array, multipliers: Array) -> Array:
        """The gradient (K, nz) in each stage's z of `weights` · increments - `multipliers` · rows.

        `weights` is (K, nx+1), and `multipliers` is (K, rows). With (p, p0) at the end of each
        interval as its weights, the first term gives ∫ ∂H/∂z dt for the continuous-time
        Hamiltonian H, plus the terms of any sample cost, free time and memory.
        """
        of_increments = np.einsum("ki,kij->kj", weights, self.jacobian)
        return of_increments - np.einsum("ki,kij->kj", multipliers, self.row_jacobian)

    def initial_costate(self, next_costate: Array, p0: float, multipliers: Array) -> Array:
        """p(0), (nx,), by the discrete adjoint equation p(0) = p(t_1) + ∂H_0/∂x of the first stage.

        `next_costate` (nx,) is p(t_1), and `multipliers` (rows,) are those of that stage's rows.
        """
        weights = np.append(next_costate, p0)
        gradient = weights @ self.jacobian[0] - multipliers @ self.row_jacobian[0]
        return next_costate + gradient[: len(next_costate)]

    def hamiltonian_hessian(self, weights: Array, multipliers: Array) -> Array:
        """The Hessian (K, nz, nz) of `weights` · increments - `multipliers` · rows in each stage.

        `weights` is (K, nx+1), and `multipliers` is (K, rows). Tracking points are taken to stay
        where they are: `tracking_hessian` has the term for their movement.
        """
        staged, model = self.staged, self.staged.model
        flow_weights = model.restrict_to_q(weights)
        of_points = on_entries = None
        if staged.points and multipliers[staged.point_rows].any():
            # A point after an interval's start needs the flow's Hessian too, and adds weights.
            on_points = -multipliers[staged.point_rows]
            of_points, more_flow_weights, on_entries = self.at_points.hessian(on_points)
            flow_weights = flow_weights + more_flow_weights
        blocks = self.flow.hessian(flow_weights, on_entries)
        if of_points is not None:
            blocks += of_points
        if sample_cost := model.functions.sample_cost:
            blocks += sample_cost.hessian(*self.sample_arguments, weights[:, -1:])[0]
        if staged.control_rows.balls:  # The other rows of Ω are linear.
            blocks[:, model.nx :, model.nx :] -= staged.control_rows.row_hessian(multipliers)
        return blocks

    def tracking_hessian(self, multipliers: Array) -> Array | float:
        """What the movement of the tracking points adds to `hamiltonian_hessian`, (K, nz, nz).

        `multipliers` is (K, rows). The result is the scalar zero if no point tracks.
        """
        staged = self.staged
        if not staged.points:
            return 0.0
        return -self.at_points.tracking_hessian(multipliers[staged.point_rows])
