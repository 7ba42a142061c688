"""The NLP of lifted collocation, in which the states at the collocation nodes are variables too.

Nothing is integrated while IPOPT iterates. So no trial point can lose the trajectory, stiffness
costs nothing, and no kink of the dynamics is searched for. That makes it the way to start. Its
answer is only as accurate as its mesh, and it imposes the path constraints only at its nodes.

With the Butcher matrix A of Radau IIA, and the rhs times the piece's length F, each piece has

    A⁻¹ (Y - Y_entry) - F(Y) = 0

for the states Y at its nodes. Its other rows, and its scaling, are those of the staged form.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..integration.collocation import CollocationEquations
from ..integration.integrator import NO_EVENTS, CollocationFlow
from ..linalg.kkt import Layout
from ..numerics import Array, expand_ranges, flatten
from ..refinement.nlp import Iterate
from ..staged.model import Multipliers, PointMultipliers, Trajectory
from ..staged.points import NO_POINTS, ConstraintPoints, static_points
from ..staged.problem import Evaluation, StagedProblem
from ..staged.scaling import NlpScaling, PrimalDual
from .lifted_layout import LiftedLayout
from .lifted_start import first_flow


class _Block(NamedTuple):
    """Entries of a sparse matrix, as three arrays that broadcast together."""

    rows: Array
    columns: Array
    values: Array


class LiftedNlp:
    """A `SparseNlp` from `start`, on the grid of `staged` and the mesh of `first_flow`."""

    name = "lifted collocation"

    def __init__(self, staged: StagedProblem, start: Iterate) -> None:
        self._staged = staged = staged.with_points(NO_POINTS)
        self._model = model = staged.model
        trajectory, nominals = start.trajectory, start.nominals
        static = static_points(model, staged.times(trajectory.x))
        static = static[~static.is_constant]
        self._flow = flow = first_flow(staged, start, static[static.is_interior])
        first = Evaluation(staged, trajectory.x, trajectory.u, flow, np.inf)
        self._scaling = scaling = NlpScaling(first, nominals)
        self._lifted = lifted = LiftedLayout(staged, flow.equations, static)
        self.layout: Layout = staged.layout
        self._slopes = np.linalg.inv(flow.tableau.matrix)
        self._node_weights = np.tile(flow.tableau.weights, len(flow.pieces))

        state_nominal, points = nominals.z[: model.n], lifted.points
        node_states = first.x[flow.pieces.span, None, : model.n] + flow.displacements
        inner_states = node_states[lifted.is_inner]
        self._nominal = np.append(
            scaling.variable_nominal, np.tile(state_nominal, len(inner_states))
        )
        self.start = flatten(first.z, first.x[-1], inner_states) / self._nominal

        of_defects, of_controls, of_ends = self.layout.split(scaling.constraint_nominal)
        of_nodes = np.broadcast_to(state_nominal / len(flow.pieces), flow.equations.shape)
        of_points = np.empty(0)
        if points:
            of_points = first.constraint_nominals(nominals.z)[points.constraint]
        self._row_nominal = flatten(
            of_nodes, of_defects[:, model.n :], of_controls, of_points, of_ends
        )
        zeros = np.zeros(lifted.collocation_rows.size + lifted.update_rows.size)
        lower = flatten(zeros, staged.lower, points.lower, staged.ends.rows.row_lower)
        upper = flatten(zeros, staged.upper, points.upper, staged.ends.rows.row_upper)
        self.lower, self.upper = lower / self._row_nominal, upper / self._row_nominal
        self.bound_rows = lifted.bound_rows
        self.points, self.point_rows = points, lifted.point_rows
        self.target_rows = lifted.end_rows[staged.ends.is_target]

        v = self.start * self._nominal
        self.jacobian_pattern = rows, columns = _pattern(self._first_derivatives(v)[1])
        self._jacobian_scale = self._nominal[columns] / self._row_nominal[rows]
        self.hessian_pattern = rows, columns = _pattern(
            self._hessian_blocks(v, np.zeros(len(lower)), 0.0)
        )
        self._hessian_scale = self._nominal[rows] * self._nominal[columns] / scaling.cost_nominal

    def values(self, variables: Array) -> tuple[float, Array]:
        """The scaled cost and rows."""
        model, staged, lifted = self._model, self._staged, self._lifted
        v = variables * self._nominal
        x, z = v[self.layout.states], v[self.layout.stages]
        rhs = model.ode.rhs(v[lifted.node_z], self._flow.equations.timing)
        ends = staged.ends.evaluate(x)
        cost = rhs[:, -1] @ self._node_weights + ends.phi
        if sample_cost := model.functions.sample_cost:
            cost += sample_cost.values(*self._at_samples(v))[0].sum()

        displacements = v[lifted.node_states] - v[lifted.entry_states][:, None]
        collocation = (self._slopes @ displacements).reshape(-1, model.n) - rhs[:, :-1]
        updates = (np.diff(x, axis=0) - z @ model.functions.sample_update.T)[:, model.n :]
        of_controls = staged.control_rows.row_values(v[self.layout.controls])
        of_points = np.empty(0)
        if lifted.points:
            (h,) = model.constraints.function.values(*self._at_locations(v))
            of_points = h[lifted.point_location, lifted.points.constraint]
        rows = flatten(collocation, updates, of_controls, of_points, ends.rows)
        return float(cost / self._scaling.cost_nominal), rows / self._row_nominal

    def derivatives(self, variables: Array) -> tuple[Array, Array]:
        """The gradient of the scaled cost, and the Jacobian's entries in `jacobian_pattern`."""
        gradient, blocks = self._first_derivatives(variables * self._nominal)
        scaled_gradient = gradient * self._nominal / self._scaling.cost_nominal
        return scaled_gradient, _values(blocks) * self._jacobian_scale

    def hessian(self, variables: Array, multipliers: Array, cost_weight: float) -> Array:
        """The entries, in `hessian_pattern`, of the Hessian of the scaled Lagrangian."""
        blocks = self._hessian_blocks(
            variables * self._nominal, self._unscale(multipliers), cost_weight
        )
        return _values(blocks) * self._hessian_scale

    def _first_derivatives(self, v: Array) -> tuple[Array, list[_Block]]:
        """The cost's gradient and the Jacobian's blocks, in the user's units, as v is."""
        model, staged, lifted, layout = self._model, self._staged, self._lifted, self.layout
        n, nx = model.n, model.nx
        _, of_rhs = model.ode.rhs_and_jacobian(v[lifted.node_z], self._flow.equations.timing)
        ends = staged.ends.evaluate(v[layout.states])
        of_running_cost = of_rhs[:, -1] * self._node_weights[:, None]
        gradient = np.bincount(lifted.node_z.ravel(), of_running_cost.ravel(), len(v))
        gradient[layout.ends] += ends.phi_gradient
        if sample_cost := model.functions.sample_cost:
            _, of_samples = sample_cost.values_and_jacobian(*self._at_samples(v))
            gradient[layout.stages] += of_samples[:, 0]

        rows = lifted.collocation_rows
        i, j = model.ode.functions.rhs_and_jacobian.nonzeros(1)
        i, j = i[i < n], j[i < n]
        blocks = [
            _Block(rows[:, :, None], lifted.node_states[:, None], self._slopes[..., None]),
            _Block(rows, lifted.entry_states[:, None], -self._slopes.sum(axis=1)[:, None]),
            _Block(rows.reshape(-1, n)[:, i], lifted.node_z[:, j], -of_rhs[:, i, j]),
        ]

        transition = (np.eye(nx, model.nz) + model.functions.sample_update)[n:]
        i, j = np.nonzero(transition)
        blocks.append(_Block(lifted.update_rows, layout.states[1:, n:], np.ones(1)))
        blocks.append(_Block(lifted.update_rows[:, i], layout.stages[:, j], -transition[i, j]))

        i, j = np.nonzero(staged.control_rows.incidence)
        of_controls = staged.control_rows.row_jacobian(v[layout.controls])
        blocks.append(
            _Block(lifted.control_rows[:, i], layout.controls[:, j], of_controls[:, i, j])
        )

        if lifted.points:
            function = model.constraints.function.values_and_jacobian
            _, of_h = function(*self._at_locations(v))
            point, j = _entries_of_points(lifted.points, *function.nonzeros(1))
            location = lifted.point_location[point]
            values = of_h[location, lifted.points.constraint[point], j]
            blocks.append(_Block(lifted.point_rows[point], lifted.location_z[location, j], values))

        i, j = np.nonzero(layout.end_jacobian_sparsity)
        blocks.append(_Block(lifted.end_rows[i], layout.ends[j], ends.row_jacobian[i, j]))
        return gradient, blocks

    def _hessian_blocks(self, v: Array, multipliers: Array, cost_weight: float) -> Iterator[_Block]:
        """The blocks of the Hessian of `cost_weight` × cost + `multipliers` · rows, unscaled."""
        model, staged, lifted, layout = self._model, self._staged, self._lifted, self.layout

        def block(indices: Array, hessians: Array, nonzeros: tuple[Array, ...]) -> _Block:
            """The `nonzeros` of the `hessians` (locations, size, size) in those variables."""
            i, j = nonzeros
            return _Block(indices[..., i], indices[..., j], hessians[..., i, j])

        on_states = -multipliers[lifted.collocation_rows].reshape(-1, model.n)
        weights = np.column_stack([on_states, cost_weight * self._node_weights])
        of_rhs = model.ode.hessian(v[lifted.node_z], self._flow.equations.timing, weights)
        yield block(lifted.node_z, of_rhs, model.ode.functions.hessian.nonzeros(0))

        if sample_cost := model.functions.sample_cost:
            (of_samples,) = sample_cost.hessian(*self._at_samples(v), np.full(1, cost_weight))
            yield block(layout.stages, of_samples, sample_cost.hessian.nonzeros(0))
        if staged.control_rows.balls:
            of_balls = staged.control_rows.row_hessian(multipliers[lifted.control_rows])
            yield block(layout.controls, of_balls, np.nonzero(np.ones(of_balls.shape[1:])))
        if lifted.points:
            constraints = model.constraints
            weights = np.zeros((len(lifted.location_z), len(constraints) + constraints.kink_count))
            on_points = multipliers[lifted.point_rows]
            weights[lifted.point_location, lifted.points.constraint] = on_points
            (of_h,) = constraints.function.hessian(*self._at_locations(v), weights)
            yield block(lifted.location_z, of_h, constraints.function.hessian.nonzeros(0))
        # The ends' own Hessian has the Hamiltonian's sign.
        of_ends = -staged.ends.hessian(v[layout.states], -cost_weight, multipliers[lifted.end_rows])
        yield block(layout.ends, of_ends, np.nonzero(layout.end_hessian_sparsity))

    def _at_samples(self, v: Array) -> tuple[Array, Array, Array]:
        """The arguments of a `PointFunction` at the start of each interval."""
        return v[self.layout.stages], self._lifted.sample_instants, self._model.ode.parameters

    def _at_locations(self, v: Array) -> tuple[Array, Array, Array]:
        """The arguments of a `PointFunction` at the locations of the constraint points."""
        lifted = self._lifted
        return v[lifted.location_z], lifted.location_instants, self._model.ode.parameters

    def _unscale(self, multipliers: Array) -> Array:
        """The rows' multipliers in the user's units."""
        return multipliers * self._scaling.cost_nominal / self._row_nominal

    def make_iterate(self, point: PrimalDual) -> Iterate:
        """The trajectory at `point`, whose flow is the states at the nodes, however inexact.

        The costate at a node is that node's multiplier over its quadrature weight.
        """
        staged, lifted, n = self._staged, self._lifted, self._model.n
        v, multipliers = point.variables * self._nominal, self._unscale(point.multipliers)
        x, u = v[self.layout.states], v[self.layout.controls]
        old = self._flow
        equations = CollocationEquations(
            self._model.ode, old.pieces, old.tableau, v[self.layout.stages]
        )
        displacements = v[lifted.node_states] - x[old.pieces.span, None, :n]
        flow = CollocationFlow(old.integrator, equations, displacements, NO_EVENTS, False)
        evaluation = Evaluation(staged, x, u, flow, np.inf)

        at_last_nodes = multipliers[lifted.collocation_rows[~lifted.is_inner]]
        costates = np.hstack(
            [at_last_nodes / old.tableau.weights[-1], multipliers[lifted.update_rows]]
        )
        times, points = staged.times(x), lifted.points
        on_points = PointMultipliers(
            points.constraint,
            times[points.stage] + points.fraction * np.diff(times)[points.stage],
            1.0 * (points.fraction == 0) - (points.fraction == 1),
            multipliers[lifted.point_rows],
        )
        all_multipliers = Multipliers(
            np.vstack([costates[0], costates]),
            multipliers[lifted.control_rows],
            multipliers[lifted.end_rows],
            on_points,
        )
        cost = self.values(point.variables)[0] * self._scaling.cost_nominal
        trajectory = Trajectory(times, x, u, all_multipliers, cost)
        return Iterate(trajectory, self._scaling.nominals, evaluation)


def _entries_of_points(
    points: ConstraintPoints, rows: Array, columns: Array
) -> tuple[Array, Array]:
    """(point, entry of z) for each entry of the points' Jacobian, from those of h's own."""
    order = np.argsort(rows, kind="stable")
    first, last = (
        np.searchsorted(rows[order], points.constraint, side) for side in ("left", "right")
    )
    point, entry = expand_ranges(first, last)
    return point, columns[order][entry]


def _pattern(blocks: Iterable[_Block]) -> tuple[Array, Array]:
    """The rows and the columns of all the entries of the `blocks`, in order."""
    rows, columns, _ = zip(*(np.broadcast_arrays(*block) for block in blocks))
    return flatten(*rows), flatten(*columns)


def _values(blocks: Iterable[_Block]) -> Array:
    """The values of all the entries of the `blocks`, in order."""
    return flatten(*(np.full(np.broadcast(*block).shape, block.values) for block in blocks))
