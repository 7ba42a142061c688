"""The one linear system of problems in stages. Each Newton step and each fit solves it, in O(K)."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from . import EPSILON, Array
from .banded import Solve
from .layout import Layout

# The rows of the stages get this share of a program's damping. Where a state rests on a bound they
# are nearly dependent, and more would let them yield.
ROW_DAMPING = 1e-6
# In a test for a minimum: the weight of the constraints, and the negative curvature that is none.
PENALTY, FLAT = 1e6, 1e-4


class Curvature(NamedTuple):
    """A Hessian: a block (K, nz, nz) for each stage, and one (2 nx, 2 nx) for the two ends."""

    blocks: Array
    corner: Array

    @classmethod
    def diagonal(cls, layout: Layout, values: Array) -> "Curvature":
        stages = layout.by_stage(values)
        corner = np.diag(np.append(np.zeros(layout.nx), values[-layout.nx :]))
        return cls(stages[..., None] * np.eye(stages.shape[1]), corner)

    def entries(self, layout: Layout) -> Array:
        return np.concatenate([self.blocks.ravel(), self.corner[layout.end_pairs]])

    def times(self, layout: Layout, step: Array) -> Array:
        result = np.zeros_like(step)
        layout.by_stage(result)[:] = np.einsum("kij,kj->ki", self.blocks, layout.by_stage(step))
        result[layout.ends] += self.corner @ step[layout.ends]
        return result


@dataclass(frozen=True, eq=False)
class Constraints:
    """A Jacobian A: `motion` (K, nx, nz), `normals` (K, rows, nz), `end_normals` (rows, 2 nx)."""

    layout: Layout
    motion: Array
    normals: Array
    end_normals: Array

    def times(self, step: Array) -> Array:
        """A step."""
        layout = self.layout
        z = layout.by_stage(step)
        defects = step[layout.states[1:]] - np.einsum("kij,kj->ki", self.motion, z)
        rows = np.einsum("kij,kj->ki", self.normals, z)
        ends = self.end_normals @ step[layout.ends]
        return np.concatenate([layout.intervals * defects.ravel(), rows.ravel(), ends])

    def transposed(self, forces: Array) -> Array:
        """Aᵀ forces."""
        layout = self.layout
        costates, rows, ends = layout.split(forces)
        costates = layout.intervals * costates
        result = np.zeros(layout.variables)
        stages = layout.by_stage(result)
        stages += np.einsum("ki,kij->kj", rows, self.normals)
        stages -= np.einsum("ki,kij->kj", costates, self.motion)
        result[layout.states[1:]] += costates
        result[layout.ends] += ends @ self.end_normals
        return result

    def weighted(self, weights: Array) -> "Constraints":
        """With each row and each end row multiplied by its weight. The defects stay."""
        _, rows, ends = self.layout.split(weights)
        normals, end_normals = self.normals * rows[..., None], self.end_normals * ends[:, None]
        return Constraints(self.layout, self.motion, normals, end_normals)

    def entries(self) -> Array:
        layout = self.layout
        parts = [
            -layout.intervals * self.motion.ravel(),
            np.full(layout.defects.size, float(layout.intervals)),
            self.normals.ravel(),
            self.end_normals[layout.end_reads],
        ]
        return np.concatenate(parts)


class Factors:
    """Solves  (H + stiffness) step + Aᵀ forces = a,  (1 - slack) A step - slack forces = b.

    `slack` is 0 for a constraint that is held, 1 for one that is let go, and between for a barrier.
    `damping` lets held constraints yield to their forces, which keeps the matrix regular where
    they depend on each other. Where it is singular all the same, the solutions are NaN.
    """

    def __init__(
        self,
        curvature: Curvature,
        constraints: Constraints,
        slack: Array,
        damping: Array | float = 0.0,
        stiffness: Array | float = 0.0,
    ) -> None:
        layout = constraints.layout
        self._constraints = constraints
        # In the unknown y of forces = -b + weight y, the system is symmetric.
        self._weight, self._partial = np.sqrt(1 - slack), slack > 0
        jacobian = constraints.weighted(self._weight).entries()
        diagonal = [np.broadcast_to(stiffness, layout.variables), -slack - damping * (1 - slack)]
        values = np.concatenate([curvature.entries(layout), jacobian, jacobian, *diagonal])
        self._solve = layout.band.factor(values)

    def solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        """The step and the forces."""
        if self._solve is None:
            return a * np.nan, b * np.nan
        known = np.where(self._partial, -b, 0.0)
        right = np.concatenate([a - self._constraints.transposed(known), self._weight * b])
        both = self._solve(right)
        return both[: len(a)], known + self._weight * both[len(a) :]


@dataclass(frozen=True, eq=False)
class Quadratic:
    """Minimise gradient·d + d·H d / 2, with lower <= values + A d <= upper.

    A force is positive on an upper bound. `damping` and `stiffness` are those of `Factors`. With
    `downhill`, a stationary point will not do unless it is a minimum. The end rows get
    `end_damping` more.
    """

    curvature: Curvature
    gradient: Array
    constraints: Constraints
    values: Array
    lower: Array
    upper: Array
    damping: float
    stiffness: Array | float
    downhill: bool = False
    end_damping: float = 0.0

    def lagrangian_gradient(self, step: Array, forces: Array) -> Array:
        bend = self.curvature.times(self.constraints.layout, step) if step.any() else 0.0
        return self.gradient + bend + self.constraints.transposed(forces)

    def factors(self, slack: Array, more_stiffness: float = 0.0) -> Factors:
        layout, damping = self.constraints.layout, np.full(len(slack), float(self.damping))
        damping[layout.defects] = 0  # They never depend on each other.
        damping[layout.rows] *= ROW_DAMPING
        damping[layout.end_rows] += self.end_damping
        return Factors(
            self.curvature, self.constraints, slack, damping, self.stiffness + more_stiffness
        )

    def is_convex(self, slack: Array, more_stiffness: float = 0.0) -> bool:
        """Whether the matrix of `factors` belongs to a minimum, as far as that matters."""
        if not self.downhill or self._is_convex_anyhow:
            return True
        layout = self.constraints.layout
        springs = (1 - slack) / np.maximum(slack, 1e-300)
        springs[layout.rows] /= layout.intervals
        springs[layout.end_rows] *= layout.intervals
        held = np.minimum(springs / PENALTY, 1)
        return self._penalised.cholesky(held, PENALTY, FLAT + more_stiffness) is not None

    @cached_property
    def _penalised(self) -> "Penalised":
        return Penalised(self.curvature, self.constraints)

    @cached_property
    def _is_convex_anyhow(self) -> bool:
        return self._penalised.cholesky(1.0 * (self.lower == self.upper), PENALTY, FLAT) is not None


class Penalised:
    """H + weight AᵀA, for the defects and the `held` constraints. If it is positive definite with
    any weight, then H is on every step that keeps those constraints."""

    def __init__(self, curvature: Curvature, constraints: Constraints) -> None:
        self._constraints, layout = constraints, constraints.layout
        intervals, nx = layout.intervals, layout.nx
        next_state = np.broadcast_to(-np.eye(nx), (intervals, nx, nx))
        defects = intervals * np.concatenate([constraints.motion, next_state], axis=2)
        self._defects, self._corner = defects.mT @ defects, curvature.corner
        self._blocks = np.pad(curvature.blocks, ((0, 0), (0, nx), (0, nx)))

    def cholesky(self, held: Array, weight: float, shift: float = 0.0) -> Solve | None:
        """A solver, with `shift` added to the diagonal. None unless that is positive definite.

        A constraint may be `held` in part, with a share of the weight.
        """
        layout, kept = self._constraints.layout, self._constraints.weighted(np.sqrt(held))
        intervals, nz = layout.stages.shape
        squares = self._defects.copy()
        squares[:, :nz, :nz] += intervals * (kept.normals.mT @ kept.normals)
        # The factorisation's own rounding must not be what makes the matrix definite.
        squares *= weight * (1 - 8 * EPSILON * np.eye(nz + layout.nx))
        corner = self._corner + weight * kept.end_normals.T @ kept.end_normals / intervals
        diagonal = np.full(layout.variables, shift)
        values = [(self._blocks + squares).ravel(), corner[layout.end_pairs], diagonal]
        return layout.variable_band.cholesky(np.concatenate(values))
