"""Where each variable and each row of lifted collocation lies in its flat vector.

The variables are those of the staged form, z = (x, u) for each interval and the last x, and then
the states at the inner nodes. The last node of an interval is the next interval's x itself.

Every function of the problem reads z at some locations, each of which is a collocation node or the
start of an interval. An array of indices says which variables make up z there.
"""

import numpy as np

from ..integration.collocation import CollocationEquations
from ..linalg.banded import index_blocks
from ..numerics import Array
from ..staged.constraints import PATH
from ..staged.points import ConstraintPoints
from ..staged.problem import StagedProblem


class LiftedLayout:
    """The indices for a staged problem, on the pieces and nodes of some collocation `equations`.

    Attributes:
        node_states, entry_states: (pieces, nodes, n) and (pieces, n), the indices of the state at
            each node, and where each piece begins.
        is_inner: (pieces, nodes), whether a node is not the last of its interval.
        node_z: (pieces × nodes, nz), the indices of z at each node.
        points: the constraint points: the static ones, and each path constraint at each inner node.
        point_location: (points,), the location of each.
        location_z, location_instants: the indices of z, and the time, at each location.
        sample_instants: the start of each interval, as the cost at the samples reads it.
        collocation_rows: (pieces, nodes, n).
        update_rows: (K, nx - n), for the time and the memory in x.
        control_rows, point_rows, end_rows: (K, rows of the control set), (points,) and (end rows,).
    """

    def __init__(
        self, staged: StagedProblem, equations: CollocationEquations, static: ConstraintPoints
    ) -> None:
        """Number everything. Each `static` point must lie at an end of some piece."""
        self._staged, self._equations = staged, equations
        self._number_variables()
        self._place_points(static)
        rows = index_blocks(
            equations.shape,
            (staged.intervals, staged.model.nx - staged.model.n),
            (staged.intervals, staged.control_rows.row_count),
            (len(self.points),),
            (staged.ends.rows.row_count,),
        )
        self.collocation_rows, self.update_rows, self.control_rows = rows[:3]
        self.point_rows, self.end_rows = rows[3:]

    def _number_variables(self) -> None:
        """Set the indices of the states and of z at the nodes."""
        layout, pieces = self._staged.layout, self._equations.pieces
        _, node_count, n = self._equations.shape
        self.is_inner = np.ones((len(pieces), node_count), dtype=bool)
        self.is_inner[pieces.lasts, -1] = False
        of_inner = layout.variable_count + np.arange(self.is_inner.sum() * n)

        self.node_states = np.empty(self._equations.shape, dtype=int)
        self.node_states[self.is_inner] = of_inner.reshape(-1, n)
        self.node_states[~self.is_inner] = layout.states[1:, :n]
        self.entry_states = np.roll(self.node_states[:, -1], 1, axis=0)
        self.entry_states[pieces.firsts] = layout.states[:-1, :n]
        self.node_z = np.repeat(layout.stages[pieces.span], node_count, axis=0)
        self.node_z[:, :n] = self.node_states.reshape(-1, n)

    def _place_points(self, static: ConstraintPoints) -> None:
        """Set the constraint points and their locations.

        The possible locations are the nodes, and then the starts of the intervals twice: as the
        path constraints read them, just after any jump of the data, and as all others do.
        """
        staged, equations = self._staged, self._equations
        constraints, ode = staged.model.constraints, staged.model.ode
        pieces, nodes = equations.pieces, equations.tableau.nodes

        node_stage = np.repeat(pieces.span, len(nodes))
        node_fraction = (pieces.begin_fraction[:, None] + np.outer(pieces.widths, nodes)).ravel()
        inner = np.flatnonzero(self.is_inner)[:, None]
        varying = np.flatnonzero((constraints.kind == PATH) & constraints.varies_in_interval)
        at_nodes = ConstraintPoints.create(node_stage[inner], varying, node_fraction[inner])
        self.points = ConstraintPoints.concatenate(static, at_nodes)

        is_path = constraints.follows_path[static.constraint]
        at_start = len(node_stage) + static.stage + staged.intervals * ~is_path
        piece, _ = pieces.locate(static.stage, np.nextafter(static.fraction, 0))
        at_end_of_piece = (piece + 1) * len(nodes) - 1
        of_static = np.where(static.fraction == 0, at_start, at_end_of_piece)
        location = np.append(of_static, np.repeat(inner, len(varying)))
        used, self.point_location = np.unique(location, return_inverse=True)

        z = equations.z[pieces.firsts]
        horizon = ode.evaluate_times(staged.spans.end, z)[-1]
        after_jumps = ode.snap_to_breakpoints(staged.spans.begin, z, 1, horizon)
        self.sample_instants = ode.snap_to_breakpoints(staged.spans.begin, z, 0, horizon)
        node_instants, _ = np.hsplit(equations.timing, 2)
        stages = staged.layout.stages
        self.location_z = np.vstack([self.node_z, stages, stages])[used]
        self.location_instants = np.vstack([node_instants, after_jumps, self.sample_instants])[used]

    @property
    def bound_rows(self) -> Array:
        """The indices of the rows that are affine in a single variable."""
        staged = self._staged
        is_bound = staged.model.constraints.bounded_variable[self.points.constraint] >= 0
        of_controls = self.control_rows[:, : len(staged.bounded_controls)]
        of_ends = self.end_rows[: len(staged.ends.bounded_ends)]
        return np.concatenate([of_controls.ravel(), self.point_rows[is_bound], of_ends])
