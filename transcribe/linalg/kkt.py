"""The order of the variables and constraints of a problem in stages.

The variables are z_0, ..., z_(K-1), x_K, where z_k = (x_k, u_k). The constraints are the defects
K (x_(k+1) - motion_k z_k), the rows of each stage, and the rows on the two ends (x_0, x_K).

The one linear system of problems in stages. Each Newton step and each fit solves it, in O(K).
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..numerics import EPSILON, Array
from .banded import BandPattern, Solve, block_indices, index_blocks

# A layout with fewer matrix entries than this is kept for reuse. A larger one would hold memory.
KEPT_ENTRIES = 1_000_000

# The rows of the stages get this share of a program's damping. Where a state rests on a bound they
# are nearly dependent, and more would let them yield.
ROW_REGULARISATION_FACTOR = 1e-6
# In a test for a minimum: the weight of the constraints, and the negative curvature that is none.
PENALTY, NEGLIGIBLE_CURVATURE = 1e6, 1e-4


class Layout:
    """Where each variable and each constraint lies in its flat vector.

    `end_reads` (end rows, 2 nx) says which ends each end row can read, and `end_pairs`
    (2 nx, 2 nx) which of them can meet in a second derivative.
    """

    def __init__(
        self, intervals: int, nz: int, rows: int, end_reads: Array, end_pairs: Array
    ) -> None:
        nx = len(end_pairs) // 2
        self.intervals, self.nx = intervals, nx
        self.stages, last = index_blocks((intervals, nz), (nx,))
        self.states = np.vstack([self.stages[:, :nx], last])
        self.controls = self.stages[:, nx:]
        self.ends = self.states[[0, -1]].ravel()
        self.defects, self.rows, self.end_rows = index_blocks(
            (intervals, nx), (intervals, rows), (len(end_reads),)
        )
        self.variable_count = self.stages.size + nx
        self.constraint_count = self.defects.size + self.rows.size + self.end_rows.size
        self.end_jacobian_sparsity, self.end_hessian_sparsity = end_reads, end_pairs

    def by_stage(self, variables: Array) -> Array:
        """(K, nz): a view of the variables, without the last state."""
        return variables[: -self.nx].reshape(self.stages.shape)

    def split(self, constraints: Array) -> tuple[Array, Array, Array]:
        """Views of the defects (K, nx), of the rows (K, rows), and of the end rows."""
        first, second = self.defects.size, self.defects.size + self.rows.size
        return (
            constraints[:first].reshape(self.defects.shape),
            constraints[first:second].reshape(self.rows.shape),
            constraints[second:],
        )

    @property
    def jacobian_pattern(self) -> list[tuple[Array, Array]]:
        """(constraint, variable) of each of `Constraints.entries`."""
        row, end = np.nonzero(self.end_jacobian_sparsity)
        return [
            block_indices(self.defects, self.stages),
            (self.defects.ravel(), self.states[1:].ravel()),
            block_indices(self.rows, self.stages),
            (self.end_rows[row], self.ends[end]),
        ]

    @property
    def hessian_pattern(self) -> list[tuple[Array, Array]]:
        """(variable, variable) of each of `Curvature.entries`."""
        first, second = np.nonzero(self.end_hessian_sparsity)
        return [block_indices(self.stages, self.stages), (self.ends[first], self.ends[second])]

    @cached_property
    def positions(self) -> Array:
        """Where on the grid each variable lies."""
        k = np.arange(self.intervals + 1)[:, None]
        places = np.empty(self.variable_count)
        places[self.states], places[self.controls] = k, k[:-1] + 0.2
        return places

    @cached_property
    def kkt_band(self) -> BandPattern:
        """The Hessian, the Jacobian below it and its transpose beside it, and the diagonal."""
        k = np.arange(self.intervals)[:, None]
        places = np.empty(self.constraint_count)
        places[self.rows], places[self.defects] = k + 0.4, k + 0.6
        at_start = self.end_jacobian_sparsity[:, : self.nx].any(axis=1)
        places[self.end_rows] = np.where(at_start, -0.4, self.intervals + 0.4)
        below = [(rows + self.variable_count, columns) for rows, columns in self.jacobian_pattern]
        beside = [(columns, rows) for rows, columns in below]
        diagonal = np.arange(self.variable_count + self.constraint_count)
        pattern = [*self.hessian_pattern, *below, *beside, (diagonal, diagonal)]
        return BandPattern(np.concatenate([self.positions, places]), pattern)

    @cached_property
    def hessian_band(self) -> BandPattern:
        """Each stage with the next state, the two ends, and the diagonal."""
        wide, diagonal = np.hstack([self.stages, self.states[1:]]), np.arange(self.variable_count)
        corner = self.hessian_pattern[-1]
        return BandPattern(
            self.positions, [block_indices(wide, wide), corner, (diagonal, diagonal)]
        )


def cached_layout(intervals: int, nz: int, rows: int, end_reads: Array, end_pairs: Array) -> Layout:
    if intervals * nz**2 > KEPT_ENTRIES:
        return Layout(intervals, nz, rows, end_reads, end_pairs)
    return _kept(intervals, nz, rows, len(end_pairs), end_reads.tobytes(), end_pairs.tobytes())


@lru_cache(maxsize=8)
def _kept(intervals: int, nz: int, rows: int, ends: int, reads: bytes, pairs: bytes) -> Layout:
    end_reads, end_pairs = (np.frombuffer(b, dtype=bool).reshape(-1, ends) for b in (reads, pairs))
    return Layout(intervals, nz, rows, end_reads, end_pairs)


class Hessian(NamedTuple):
    """A Hessian: a block (K, nz, nz) for each stage, and one (2 nx, 2 nx) for the two ends."""

    blocks: Array
    end_block: Array

    @classmethod
    def diagonal(cls, layout: Layout, values: Array) -> "Hessian":
        stages = layout.by_stage(values)
        corner = np.diag(np.append(np.zeros(layout.nx), values[-layout.nx :]))
        return cls(stages[..., None] * np.eye(stages.shape[1]), corner)

    def entries(self, layout: Layout) -> Array:
        return np.concatenate([self.blocks.ravel(), self.end_block[layout.end_hessian_sparsity]])

    def multiply(self, layout: Layout, step: Array) -> Array:
        result = np.zeros_like(step)
        layout.by_stage(result)[:] = np.einsum("kij,kj->ki", self.blocks, layout.by_stage(step))
        result[layout.ends] += self.end_block @ step[layout.ends]
        return result


@dataclass(frozen=True, eq=False)
class Jacobian:
    """A Jacobian A: `motion` (K, nx, nz), `normals` (K, rows, nz), `end_normals` (rows, 2 nx)."""

    layout: Layout
    transitions: Array
    rows: Array
    end_rows: Array

    def multiply(self, step: Array) -> Array:
        """A step."""
        layout = self.layout
        z = layout.by_stage(step)
        defects = step[layout.states[1:]] - np.einsum("kij,kj->ki", self.transitions, z)
        rows = np.einsum("kij,kj->ki", self.rows, z)
        ends = self.end_rows @ step[layout.ends]
        return np.concatenate([layout.intervals * defects.ravel(), rows.ravel(), ends])

    def multiply_transposed(self, forces: Array) -> Array:
        """Aᵀ forces."""
        layout = self.layout
        costates, rows, ends = layout.split(forces)
        costates = layout.intervals * costates
        result = np.zeros(layout.variable_count)
        stages = layout.by_stage(result)
        stages += np.einsum("ki,kij->kj", rows, self.rows)
        stages -= np.einsum("ki,kij->kj", costates, self.transitions)
        result[layout.states[1:]] += costates
        result[layout.ends] += ends @ self.end_rows
        return result

    def scale_rows(self, weights: Array) -> "Jacobian":
        """With each row and each end row multiplied by its weight. The defects stay."""
        _, rows, ends = self.layout.split(weights)
        normals, end_normals = self.rows * rows[..., None], self.end_rows * ends[:, None]
        return Jacobian(self.layout, self.transitions, normals, end_normals)

    def entries(self) -> Array:
        layout = self.layout
        parts = [
            -layout.intervals * self.transitions.ravel(),
            np.full(layout.defects.size, float(layout.intervals)),
            self.rows.ravel(),
            self.end_rows[layout.end_jacobian_sparsity],
        ]
        return np.concatenate(parts)


class KktFactorisation:
    """Solves  (H + stiffness) step + Aᵀ forces = a,  (1 - slack) A step - slack forces = b.

    `slack` is 0 for a constraint that is held, 1 for one that is let go, and between for a barrier.
    `damping` lets held constraints yield to their forces, which keeps the matrix regular where
    they depend on each other. Where it is singular all the same, the solutions are NaN.
    """

    def __init__(
        self,
        hessian: Hessian,
        constraints: Jacobian,
        slack: Array,
        damping: Array | float = 0.0,
        stiffness: Array | float = 0.0,
    ) -> None:
        layout = constraints.layout
        self._constraints = constraints
        # In the unknown y of forces = -b + weight y, the system is symmetric.
        self._weight, self._partial = np.sqrt(1 - slack), slack > 0
        jacobian = constraints.scale_rows(self._weight).entries()
        diagonal = [
            np.broadcast_to(stiffness, layout.variable_count),
            -slack - damping * (1 - slack),
        ]
        values = np.concatenate([hessian.entries(layout), jacobian, jacobian, *diagonal])
        self._solve = layout.kkt_band.lu(values)

    def solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        """The step and the forces."""
        if self._solve is None:
            return a * np.nan, b * np.nan
        known = np.where(self._partial, -b, 0.0)
        right = np.concatenate([a - self._constraints.multiply_transposed(known), self._weight * b])
        both = self._solve(right)
        return both[: len(a)], known + self._weight * both[len(a) :]


@dataclass(frozen=True, eq=False)
class QuadraticProgram:
    """Minimise gradient·d + d·H d / 2, with lower <= values + A d <= upper.

    A force is positive on an upper bound. `damping` and `stiffness` are those of `Factors`. With
    `downhill`, a stationary point will not do unless it is a minimum. The end rows get
    `end_damping` more.
    """

    hessian: Hessian
    gradient: Array
    jacobian: Jacobian
    values: Array
    lower: Array
    upper: Array
    dual_regularisation: float
    primal_regularisation: Array | float
    needs_minimum: bool = False
    end_regularisation: float = 0.0

    def lagrangian_gradient(self, step: Array, forces: Array) -> Array:
        bend = self.hessian.multiply(self.jacobian.layout, step) if step.any() else 0.0
        return self.gradient + bend + self.jacobian.multiply_transposed(forces)

    def factorise(self, slack: Array, more_stiffness: float = 0.0) -> KktFactorisation:
        layout, damping = self.jacobian.layout, np.full(len(slack), float(self.dual_regularisation))
        damping[layout.defects] = 0  # They never depend on each other.
        damping[layout.rows] *= ROW_REGULARISATION_FACTOR
        damping[layout.end_rows] += self.end_regularisation
        return KktFactorisation(
            self.hessian, self.jacobian, slack, damping, self.primal_regularisation + more_stiffness
        )

    def is_locally_convex(self, slack: Array, more_stiffness: float = 0.0) -> bool:
        """Whether the matrix of `factors` belongs to a minimum, as far as that matters."""
        if not self.needs_minimum or self._is_convex_anyhow:
            return True
        layout = self.jacobian.layout
        springs = (1 - slack) / np.maximum(slack, 1e-300)
        springs[layout.rows] /= layout.intervals
        springs[layout.end_rows] *= layout.intervals
        held = np.minimum(springs / PENALTY, 1)
        return (
            self._penalised.cholesky(held, PENALTY, NEGLIGIBLE_CURVATURE + more_stiffness)
            is not None
        )

    @cached_property
    def _penalised(self) -> "AugmentedHessian":
        return AugmentedHessian(self.hessian, self.jacobian)

    @cached_property
    def _is_convex_anyhow(self) -> bool:
        return (
            self._penalised.cholesky(
                1.0 * (self.lower == self.upper), PENALTY, NEGLIGIBLE_CURVATURE
            )
            is not None
        )


class AugmentedHessian:
    """H + weight AᵀA, for the defects and the `held` constraints. If it is positive definite with
    any weight, then H is on every step that keeps those constraints."""

    def __init__(self, hessian: Hessian, jacobian: Jacobian) -> None:
        self._constraints, layout = jacobian, jacobian.layout
        intervals, nx = layout.intervals, layout.nx
        next_state = np.broadcast_to(-np.eye(nx), (intervals, nx, nx))
        defects = intervals * np.concatenate([jacobian.transitions, next_state], axis=2)
        self._defects, self._corner = defects.mT @ defects, hessian.end_block
        self._blocks = np.pad(hessian.blocks, ((0, 0), (0, nx), (0, nx)))

    def cholesky(self, held: Array, weight: float, shift: float = 0.0) -> Solve | None:
        """A solver, with `shift` added to the diagonal. None unless that is positive definite.

        A constraint may be `held` in part, with a share of the weight.
        """
        layout, kept = self._constraints.layout, self._constraints.scale_rows(np.sqrt(held))
        intervals, nz = layout.stages.shape
        squares = self._defects.copy()
        squares[:, :nz, :nz] += intervals * (kept.rows.mT @ kept.rows)
        # The factorisation's own rounding must not be what makes the matrix definite.
        squares *= weight * (1 - 8 * EPSILON * np.eye(nz + layout.nx))
        corner = self._corner + weight * kept.end_rows.T @ kept.end_rows / intervals
        diagonal = np.full(layout.variable_count, shift)
        values = [(self._blocks + squares).ravel(), corner[layout.end_hessian_sparsity], diagonal]
        return layout.hessian_band.cholesky(np.concatenate(values))
