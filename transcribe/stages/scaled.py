"""The staged form in units, as the flat vectors of `numerics.staged`.

Cost, defects and end rows are multiplied by K, so that gradients and forces stay near 1 on any
grid. The force on the defect of an interval is then the costate at its end.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..model.region import Region
from ..numerics import Array, finite
from ..numerics.staged import Constraints, Curvature
from .contacts import pushes_on, row_forces, sample_jumps
from .path import Forces, Path
from .plant import Scale
from .stages import Expansion

# A scaled signal that stays under the first, and a cost under the second, is rounding about zero.
ZERO, ZERO_COST = 1e-11, 1e-15


class Point(NamedTuple):
    variables: Array
    forces: Array


class Scaling:
    """Units for all variables and constraints. Those of the end rows are read at `near`."""

    def __init__(self, near: Expansion, scale: Scale) -> None:
        stages = near.stages
        self.stages, self.scale, self._near = stages, scale, near
        self.layout, intervals, nx = stages.layout, stages.intervals, stages.plant.nx
        self.state_unit, self.end_unit = scale.z[:nx], np.tile(scale.z[:nx], 2)
        self.variable_unit = np.resize(scale.z, self.layout.variables)
        g_size = finite(np.abs(near.ends.g_slope) @ self.end_unit)
        g_size = np.where(g_size > 0, g_size, finite(np.abs(near.ends.g)))
        row_unit = np.ones(stages.lower.shape)
        row_unit[:, : stages.omega.rows] = _row_sizes(stages.omega, scale.z[nx:])
        if stages.probes:
            row_unit[stages.probe_rows] = near.component_sizes(scale.z)[stages.probes.component]
        self.unit = _flat(
            np.tile(self.state_unit / intervals, intervals),
            row_unit,
            _row_sizes(stages.ends.rows, g_size) / intervals,
        )
        zeros, ends = np.zeros(self.layout.defects.size), stages.ends.rows
        self.lower = _flat(zeros, stages.lower, ends.row_lower) / self.unit
        self.upper = _flat(zeros, stages.upper, ends.row_upper) / self.unit
        self.cost_unit = scale.cost / intervals
        self.force_unit = self.cost_unit / self.unit

    def point(self, path: Path) -> Point:
        variables = _flat(np.hstack([path.x[:-1], path.u]), path.x[-1]) / self.variable_unit
        forces = np.zeros(self.layout.constraints)
        if path.forces is not None:
            costates, rows, ends, pushes, _ = path.forces
            rows = row_forces(self._near, rows, pushes, ZERO * self.layout.split(self.unit)[1])
            if ends.shape != self.layout.end_rows.shape:  # They were for other ends.
                ends = np.zeros(self.layout.end_rows.shape)
            forces = _flat(costates[1:], rows, ends) / self.force_unit
        return Point(variables, forces)

    def trajectory(self, variables: Array) -> tuple[Array, Array]:
        """x and u in the user's units."""
        true = variables * self.variable_unit
        return true[self.layout.states], true[self.layout.controls]

    def path(self, point: Point, at: Expansion) -> Path:
        """The path at `point`, which is within rounding of `at`. What is zero but for rounding
        becomes zero, and p(0) comes from the first interval's adjoint equation."""
        layout, variables = self.layout, point.variables.copy()
        for block in (layout.states, layout.controls):
            variables[block[:, np.abs(variables[block]).max(axis=0) < ZERO]] = 0
        x, u = self.trajectory(variables)
        later, rows, ends = layout.split(point.forces * self.force_unit)
        # Rounding is no contact, and nor is what a barrier leaves on the wrong side.
        lower, upper, scaled = (layout.split(v)[1] for v in (self.lower, self.upper, point.forces))
        bound = np.where(scaled > 0, upper, lower)
        rows = np.where((np.abs(scaled) > ZERO) & np.isfinite(bound), rows, 0.0)
        costates = np.vstack([at.first_costate(later[0], -1.0, rows[0]), later])
        costates[:, np.abs(costates).max(axis=0) * self.state_unit < ZERO * self.scale.cost] = 0
        cost = at.cost + finite(at.jacobian[:, -1] * (np.hstack([x[:-1], u]) - at.z)).sum()
        cost += finite(at.ends.phi_slope * (x - at.x)[[0, -1]].ravel()).sum()
        cost = float(cost) if abs(cost) > ZERO_COST * self.scale.cost else 0.0
        on_omega, jumps = rows[:, : self.stages.omega.rows], sample_jumps(at, -1.0, rows)
        forces = Forces(costates, on_omega, ends, pushes_on(at, rows, x), jumps)
        return Path(self.stages.times(x), x, u, forces, cost)


class Scaled:
    """An `Expansion` in the units of a `Scaling`."""

    def __init__(self, scaling: Scaling, expansion: Expansion) -> None:
        self.scaling, self.expansion = scaling, expansion
        self.lower, self.upper = scaling.lower, scaling.upper

    @property
    def cost(self) -> float:
        return self.expansion.cost / self.scaling.cost_unit

    @cached_property
    def values(self) -> Array:
        at = self.expansion
        return _flat(at.defects, at.rows, at.ends.rows) / self.scaling.unit

    @cached_property
    def gradient(self) -> Array:
        scaling, at = self.scaling, self.expansion
        gradient = np.append(at.jacobian[:, -1], np.zeros(scaling.layout.nx))
        gradient[scaling.layout.ends] += at.ends.phi_slope
        return gradient * scaling.variable_unit / scaling.cost_unit

    @cached_property
    def constraints(self) -> Constraints:
        scaling, at = self.scaling, self.expansion
        unit, (_, row_unit, end_row_unit) = scaling.scale.z, scaling.layout.split(scaling.unit)
        motion = at.jacobian[:, :-1] * (unit / scaling.state_unit[:, None])
        return Constraints(
            scaling.layout,
            motion + np.eye(*motion.shape[1:]),
            at.normals * unit / row_unit[..., None],
            at.ends.normals * scaling.end_unit / end_row_unit[:, None],
        )

    def lagrangian_gradient(self, forces: Array) -> Array:
        return self.gradient + self.constraints.transposed(forces)

    def curvature(self, forces: Array, cost: float = 1.0) -> Curvature:
        """The Hessian of `cost` times the cost, plus `forces` times the constraints."""
        scaling, at = self.scaling, self.expansion
        costates, rows, ends = scaling.layout.split(forces * scaling.force_unit)
        weights = np.column_stack([costates, np.full(len(costates), -cost)])
        blocks = at.hessian(weights, rows) + at.sliding_hessian(rows)
        return self.in_units(blocks, at.stages.ends.hessian(at.x, -cost, ends))

    def in_units(self, blocks: Array, corner: Array) -> Curvature:
        """From Hessians in the user's units, and in the signs of the Hamiltonian."""
        scaling = self.scaling
        unit, end_unit, factor = scaling.scale.z, scaling.end_unit, -1 / scaling.cost_unit
        return Curvature(
            blocks * (factor * np.outer(unit, unit)),
            corner * (factor * np.outer(end_unit, end_unit)),
        )


def _flat(*parts: Array) -> Array:
    return np.concatenate([part.ravel() for part in parts])


def _row_sizes(rows: Region, unit: Array) -> Array:
    """How much each row changes over a unit of its arguments."""
    curved = [(np.abs(matrix) @ unit).max() for matrix, _, _ in rows.balls]
    sizes = np.append(np.abs(rows.matrix) @ unit, curved)
    return np.where(sizes > 0, sizes, 1.0)
