"""The KKT system of a staged problem, and the QP subproblem that it belongs to.

A stage is one of the K sampling intervals. The variables are z_0, ..., z_(K-1), x_K, where z_k, of
length nz, is the state x_k, of length nx, and the control u_k. The constraints are, in order:

    the defects    K (x_(k+1) - F_k(z_k)), where F_k maps a stage to the next state
    the rows       of each stage, which read only its z_k
    the end rows   which read only the two ends (x_0, x_K)

The factor K is the caller's scaling, which keeps multipliers near 1 on any grid. With the Hessian H
of the Lagrangian and the Jacobian A of the constraints, every Newton step and every fit of
multipliers solves a system of the form

    [ H   Aᵀ ] [ step        ]   [ a ]
    [ A   -D ] [ multipliers ] = [ b ]

for a diagonal D. Sorted by time, this matrix is a band, and its LU factorisation costs O(K). The
states are not eliminated, since condensing is dense and ill-conditioned for an unstable plant.

LU does not reveal the inertia. Whether a step leads to a minimum is tested separately, by a band
Cholesky factorisation of the augmented Lagrangian's Hessian, H + ρ AᵀA.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..numerics import EPSILON, Array
from .banded import BandPattern, Solve, block_indices, index_blocks

# A layout with more Hessian entries than this is not cached, since it would tie up too much memory.
MAX_CACHED_LAYOUT_ENTRIES = 1_000_000

# The rows of the stages get only this fraction of a QP's dual regularisation. Where a state rests
# on a bound they are nearly dependent, and more would let the step violate them.
ROW_REGULARISATION_FACTOR = 1e-6
# With more rows than this for each variable of a stage, rows are eliminated from the KKT matrix:
MAX_ROWS_PER_VARIABLE = 12
# those that add less than this to the Hessian.
MAX_ELIMINATED_WEIGHT = 1e5


class Layout:
    """Where each variable, and each constraint, lies in its flat vector.

    Attributes:
        stages (K, nz), states (K+1, nx), controls (K, nz - nx): indices of variables.
        ends (2 nx,): the indices of x_0 and then of x_K.
        defects (K, nx), rows (K, rows), end_rows (end rows,): indices of constraints.
        end_jacobian_sparsity (end rows, 2 nx): whether an end row can read an entry of `ends`.
        end_hessian_sparsity (2 nx, 2 nx): whether two entries of `ends` can meet in a Hessian. For
            `AugmentedHessian` it must include every pair that one end row reads.
    """

    def __init__(
        self,
        intervals: int,
        nz: int,
        rows: int,
        end_jacobian_sparsity: Array,
        end_hessian_sparsity: Array,
    ) -> None:
        self.intervals = intervals
        self.nx = nx = len(end_hessian_sparsity) // 2
        self.end_jacobian_sparsity = end_jacobian_sparsity
        self.end_hessian_sparsity = end_hessian_sparsity

        self.stages, last_state = index_blocks((intervals, nz), (nx,))
        self.states = np.vstack([self.stages[:, :nx], last_state])
        self.controls = self.stages[:, nx:]
        self.ends = self.states[[0, -1]].ravel()
        self.variable_count = self.stages.size + nx

        self.defects, self.rows, self.end_rows = index_blocks(
            (intervals, nx), (intervals, rows), (len(end_jacobian_sparsity),)
        )
        self.constraint_count = self.defects.size + self.rows.size + self.end_rows.size

    def by_stage(self, variables: Array) -> Array:
        """Return a view (K, nz) of a vector over the variables, without the last state."""
        return variables[: -self.nx].reshape(self.stages.shape)

    def split(self, constraints: Array) -> tuple[Array, Array, Array]:
        """Return views of a vector over the constraints: defects (K, nx), rows (K, rows), ends."""
        first_row = self.defects.size
        first_end_row = first_row + self.rows.size
        return (
            constraints[:first_row].reshape(self.defects.shape),
            constraints[first_row:first_end_row].reshape(self.rows.shape),
            constraints[first_end_row:],
        )

    @property
    def hessian_pattern(self) -> list[tuple[Array, Array]]:
        """The indices (variable, variable) of `Hessian.entries`: the stages, then the end block."""
        first, second = np.nonzero(self.end_hessian_sparsity)
        return [block_indices(self.stages, self.stages), (self.ends[first], self.ends[second])]

    @property
    def jacobian_pattern(self) -> list[tuple[Array, Array]]:
        """The indices (constraint, variable) of `Jacobian.entries`, in its four groups."""
        row, end = np.nonzero(self.end_jacobian_sparsity)
        return [
            block_indices(self.defects, self.stages),
            (self.defects.ravel(), self.states[1:].ravel()),
            block_indices(self.rows, self.stages),
            (self.end_rows[row], self.ends[end]),
        ]

    @cached_property
    def positions(self) -> Array:
        """The keys (variables,) that sort the variables into a band: k for x_k, k + 0.2 for u_k."""
        k = np.arange(self.intervals + 1)[:, None]
        positions = np.empty(self.variable_count)
        positions[self.states] = k
        positions[self.controls] = k[:-1] + 0.2
        return positions

    @cached_property
    def kkt_band(self) -> BandPattern:
        """The pattern of the KKT matrix. It takes the entries of H, A, Aᵀ and the whole diagonal.

        Within the band, stage k has x_k, u_k, its rows and then its defects. An end row comes
        before all stages if it reads x_0, and otherwise after them.
        """
        k = np.arange(self.intervals)[:, None]
        reads_start = self.end_jacobian_sparsity[:, : self.nx].any(axis=1)
        constraint_positions = np.empty(self.constraint_count)
        constraint_positions[self.rows] = k + 0.4
        constraint_positions[self.defects] = k + 0.6
        constraint_positions[self.end_rows] = np.where(reads_start, -0.4, self.intervals + 0.4)

        first = self.variable_count
        jacobian = [(rows + first, columns) for rows, columns in self.jacobian_pattern]
        transpose = [(columns, rows) for rows, columns in jacobian]
        diagonal = np.arange(self.variable_count + self.constraint_count)
        pattern = [*self.hessian_pattern, *jacobian, *transpose, (diagonal, diagonal)]
        return BandPattern(np.concatenate([self.positions, constraint_positions]), pattern)

    @cached_property
    def hessian_band(self) -> BandPattern:
        """The pattern of H + ρ AᵀA: a block on each (z_k, x_(k+1)), the end block, the diagonal."""
        with_next_state = np.hstack([self.stages, self.states[1:]])
        blocks = block_indices(with_next_state, with_next_state)
        end_block = self.hessian_pattern[-1]
        diagonal = np.arange(self.variable_count)
        return BandPattern(self.positions, [blocks, end_block, (diagonal, diagonal)])


def cached_layout(
    intervals: int, nz: int, rows: int, end_jacobian_sparsity: Array, end_hessian_sparsity: Array
) -> Layout:
    """Return the `Layout` for these arguments, reusing a recent one and its band patterns.

    The two sparsities must be boolean arrays. A very large layout is built anew each time.
    """
    if intervals * nz**2 > MAX_CACHED_LAYOUT_ENTRIES:
        return Layout(intervals, nz, rows, end_jacobian_sparsity, end_hessian_sparsity)
    sparsities = end_jacobian_sparsity.tobytes(), end_hessian_sparsity.tobytes()
    return _layout_from_bytes(intervals, nz, rows, len(end_hessian_sparsity), *sparsities)


@lru_cache(maxsize=8)
def _layout_from_bytes(
    intervals: int, nz: int, rows: int, columns: int, jacobian_bytes: bytes, hessian_bytes: bytes
) -> Layout:
    """Build a `Layout` from sparsities with 2 nx `columns`, given as bytes so that they hash."""
    end_jacobian_sparsity = np.frombuffer(jacobian_bytes, dtype=bool).reshape(-1, columns)
    end_hessian_sparsity = np.frombuffer(hessian_bytes, dtype=bool).reshape(-1, columns)
    return Layout(intervals, nz, rows, end_jacobian_sparsity, end_hessian_sparsity)


class Hessian(NamedTuple):
    """A Hessian H: the sum of `blocks` (K, nz, nz) on the z_k, and an `end_block` on (x_0, x_K).

    The end block is (2 nx, 2 nx), and must be zero outside the layout's `end_hessian_sparsity`.
    """

    blocks: Array
    end_block: Array

    @classmethod
    def diagonal(cls, layout: Layout, values: Array) -> "Hessian":
        """Return the Hessian that has `values` (variables,) on its diagonal, and zero elsewhere."""
        stages = layout.by_stage(values)
        end_block = np.diag(np.append(np.zeros(layout.nx), values[-layout.nx :]))
        return cls(stages[..., None] * np.eye(stages.shape[1]), end_block)

    def plus(self, other: "Hessian") -> "Hessian":
        """Return the sum of both."""
        return Hessian(self.blocks + other.blocks, self.end_block + other.end_block)

    def entries(self, layout: Layout) -> Array:
        """Return the flat values of H, in the order of `layout.hessian_pattern`."""
        return np.concatenate([self.blocks.ravel(), self.end_block[layout.end_hessian_sparsity]])

    def multiply(self, layout: Layout, step: Array) -> Array:
        """Return H `step`. Both are (variables,)."""
        result = np.zeros_like(step)
        layout.by_stage(result)[:] = np.einsum("kij,kj->ki", self.blocks, layout.by_stage(step))
        result[layout.ends] += self.end_block @ step[layout.ends]
        return result


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The Jacobian A of all constraints, stored by blocks.

    Attributes:
        transitions (K, nx, nz): ∂x_(k+1)/∂z_k along the dynamics. The linearised defect of stage k
            is K (δx_(k+1) - transitions_k δz_k).
        rows (K, rows, nz): the gradients of each stage's rows in its z_k.
        end_rows (end rows, 2 nx): the gradients of the end rows in (x_0, x_K).
    """

    layout: Layout
    transitions: Array
    rows: Array
    end_rows: Array

    def entries(self) -> Array:
        """Return the flat values of A, in the order of `layout.jacobian_pattern`."""
        layout = self.layout
        groups = [
            -layout.intervals * self.transitions.ravel(),
            np.full(layout.defects.size, float(layout.intervals)),
            self.rows.ravel(),
            self.end_rows[layout.end_jacobian_sparsity],
        ]
        return np.concatenate(groups)

    def multiply(self, step: Array) -> Array:
        """Return A `step` (constraints,), for a `step` (variables,)."""
        layout = self.layout
        z = layout.by_stage(step)
        defects = step[layout.states[1:]] - np.einsum("kij,kj->ki", self.transitions, z)
        rows = np.einsum("kij,kj->ki", self.rows, z)
        ends = self.end_rows @ step[layout.ends]
        return np.concatenate([layout.intervals * defects.ravel(), rows.ravel(), ends])

    def multiply_transposed(self, multipliers: Array) -> Array:
        """Return Aᵀ `multipliers` (variables,), for `multipliers` (constraints,)."""
        layout = self.layout
        on_defects, on_rows, on_end_rows = layout.split(multipliers)
        on_defects = layout.intervals * on_defects
        result = np.zeros(layout.variable_count)
        stages = layout.by_stage(result)
        stages += np.einsum("ki,kij->kj", on_rows, self.rows)
        stages -= np.einsum("ki,kij->kj", on_defects, self.transitions)
        result[layout.states[1:]] += on_defects
        result[layout.ends] += on_end_rows @ self.end_rows
        return result

    def scale_rows(self, weights: Array) -> "Jacobian":
        """Return A with each row and each end row multiplied by its weight.

        `weights` is (constraints,), but those of the defects are ignored.
        """
        _, row_weights, end_weights = self.layout.split(weights)
        rows = self.rows * row_weights[..., None]
        end_rows = self.end_rows * end_weights[:, None]
        return Jacobian(self.layout, self.transitions, rows, end_rows)


class KktFactorisation:
    """The LU factorisation of a KKT matrix, which solves for a step d and multipliers λ in

        (H + primal regularisation) d + Aᵀ λ = a
                           (1 - θ) A d - θ λ = b

    θ is the `inactivity` (constraints,). It is 0 for an active constraint, which gives A d = b, and
    1 for an inactive one, which gives λ = -b. In an interior-point step it is s / (s + ν), for the
    slack s and its dual ν. So the matrix has one pattern and bounded entries for every active set.
    The defects must have θ = 0.

    A dual regularisation δ turns the equation of an active constraint into A d - δ λ = b, which
    keeps the matrix regular where such constraints depend on each other. It fades with 1 - θ. Each
    regularisation is a number, or a vector that gives a diagonal.
    """

    def __init__(
        self,
        hessian: Hessian,
        jacobian: Jacobian,
        inactivity: Array,
        dual_regularisation: Array | float = 0.0,
        primal_regularisation: Array | float = 0.0,
    ) -> None:
        layout = jacobian.layout
        self._jacobian = jacobian
        # The matrix is symmetric in the unknown y of λ = √(1 - θ) y - b, or of λ = y where θ = 0.
        # The second equation then reads  √(1 - θ) A d - (θ + δ (1 - θ)) y = √(1 - θ) b.
        self._row_weights = np.sqrt(1 - inactivity)
        self._is_shifted = inactivity > 0
        weighted = jacobian.scale_rows(self._row_weights)
        primal_diagonal = np.broadcast_to(primal_regularisation, layout.variable_count)
        dual_diagonal = -inactivity - dual_regularisation * (1 - inactivity)
        has_many_rows = layout.rows.shape[1] > MAX_ROWS_PER_VARIABLE * layout.stages.shape[1]
        factorise = _factorise_with_fewer_rows if has_many_rows else _factorise
        self._solve = factorise(hessian, weighted, primal_diagonal, dual_diagonal)

    def solve(self, primal_rhs: Array, dual_rhs: Array) -> tuple[Array, Array]:
        """Return the step (variables,) and the multipliers (constraints,).

        `primal_rhs` and `dual_rhs` are the a and b of the class's equations. Where the matrix is
        singular, both results are NaN.
        """
        if self._solve is None:
            return primal_rhs * np.nan, dual_rhs * np.nan
        # λ = shift + √(1 - θ) y, and the matrix is in terms of y: see `__init__`.
        shift = np.where(self._is_shifted, -dual_rhs, 0.0)
        shifted_rhs = primal_rhs - self._jacobian.multiply_transposed(shift)
        solution = self._solve(np.concatenate([shifted_rhs, self._row_weights * dual_rhs]))
        step, y = solution[: len(primal_rhs)], solution[len(primal_rhs) :]
        return step, shift + self._row_weights * y


def _factorise(hessian: Hessian, jacobian: Jacobian, primal: Array, dual: Array) -> Solve | None:
    """Factorise [[H + diag(primal), Aᵀ], [A, diag(dual)]], or return None if it is singular."""
    layout, entries = jacobian.layout, jacobian.entries()
    values = [hessian.entries(layout), entries, entries, primal, dual]
    return layout.kkt_band.lu(np.concatenate(values))


def _factorise_with_fewer_rows(
    hessian: Hessian, jacobian: Jacobian, primal: Array, dual: Array
) -> Solve | None:
    """`_factorise`, after the rows that are far from active have been eliminated.

    The cost of a band grows with the cube of the rows of a stage. A row a with the diagonal -D adds
    a aᵀ / D to H instead, which loses no accuracy unless D is tiny.
    """
    layout, rows = jacobian.layout, jacobian.rows
    gives = -dual[layout.rows]
    must_stay = np.sum(rows**2, axis=2) >= MAX_ELIMINATED_WEIGHT * gives
    # Every stage keeps as many rows. A power of two keeps the layouts few.
    count = min(1 << int(must_stay.sum(axis=1).max()).bit_length(), rows.shape[1])
    stage, kept = np.arange(len(rows))[:, None], np.argsort(~must_stay, axis=1)[:, :count]
    is_eliminated = np.ones(gives.shape, dtype=bool)
    is_eliminated[stage, kept] = False
    weights = np.divide(1, gives, out=np.zeros(gives.shape), where=is_eliminated)

    sparsities = layout.end_jacobian_sparsity, layout.end_hessian_sparsity
    fewer = cached_layout(layout.intervals, rows.shape[2], count, *sparsities)
    remaining = np.concatenate(
        [layout.defects.ravel(), layout.rows[stage, kept].ravel(), layout.end_rows]
    )
    solve_smaller = _factorise(
        Hessian(hessian.blocks + rows.mT @ (weights[..., None] * rows), hessian.end_block),
        Jacobian(fewer, jacobian.transitions, rows[stage, kept], jacobian.end_rows),
        primal,
        dual[remaining],
    )
    if solve_smaller is None:
        return None

    def solve(rhs: Array) -> Array:
        """Solve the smaller system, and recover the unknowns of the eliminated rows."""
        size = layout.variable_count
        a, b = rhs[:size].copy(), rhs[size:]
        layout.by_stage(a)[:] += np.einsum("krj,kr->kj", rows, weights * b[layout.rows])
        solution = solve_smaller(np.append(a, b[remaining]))
        step, y = solution[:size], np.zeros(len(b))
        changes = np.einsum("krj,kj->kr", rows, layout.by_stage(step))
        y[layout.rows] = weights * (changes - b[layout.rows])
        y[remaining] = solution[size:]
        return np.append(step, y)

    return solve


class AugmentedHessian:
    """H + ρ AᵀA over the defects and the active constraints, as a test for a minimum.

    If that is positive definite for some penalty ρ, then H is positive definite on the null space
    of those constraints. By Finsler's lemma, the converse holds once ρ is large enough. So a band
    Cholesky factorisation tests the reduced Hessian in O(K), with no basis of the null space.
    """

    def __init__(self, hessian: Hessian, jacobian: Jacobian) -> None:
        intervals, nx = jacobian.layout.intervals, jacobian.layout.nx
        self._jacobian = jacobian
        self._end_block = hessian.end_block
        # A defect couples z_k with x_(k+1), so each block is widened to (nz + nx, nz + nx).
        self._blocks = np.pad(hessian.blocks, ((0, 0), (0, nx), (0, nx)))
        next_state = np.broadcast_to(-np.eye(nx), (intervals, nx, nx))
        defects = intervals * np.concatenate([jacobian.transitions, next_state], axis=2)
        self._defect_gram = defects.mT @ defects

    @property
    def weights(self) -> Array:
        """The diagonal W (constraints,) of `cholesky`, where every constraint is active."""
        layout = self._jacobian.layout
        weights = np.ones(layout.constraint_count)
        weights[layout.rows], weights[layout.end_rows] = layout.intervals, 1 / layout.intervals
        return weights

    def cholesky(self, activity: Array, penalty: float, shift: Array | float = 0.0) -> Solve | None:
        """Factorise H + penalty AᵀWA + shift I, or return None if it is not positive definite.

        `activity` (constraints,) is 1 for an active constraint and 0 for an inactive one. A value
        in between gives that fraction of the penalty. The diagonal W is 1 on the defects, K times
        the activity on the rows, and 1/K times it on the end rows, which come scaled by K.
        """
        layout = self._jacobian.layout
        intervals, nz = layout.stages.shape
        active = self._jacobian.scale_rows(np.sqrt(activity))
        gram = self._defect_gram.copy()
        gram[:, :nz, :nz] += intervals * (active.rows.mT @ active.rows)
        # Shrink the diagonal slightly: rounding must not be what makes the matrix definite.
        gram *= penalty * (1 - 8 * EPSILON * np.eye(nz + layout.nx))
        end_block = self._end_block + penalty * active.end_rows.T @ active.end_rows / intervals
        diagonal = np.full(layout.variable_count, shift)
        values = [(self._blocks + gram).ravel(), end_block[layout.end_hessian_sparsity], diagonal]
        return layout.hessian_band.cholesky(np.concatenate(values))


@dataclass(frozen=True, eq=False)
class QuadraticProgram:
    """The QP subproblem: minimise gradient·d + d·H d / 2, with lower <= values + A d <= upper.

    Equal bounds make an equality, and an infinite bound is absent. A multiplier is positive on an
    upper bound and negative on a lower one. H need not be convex.

    Attributes:
        dual_regularisation: that of `KktFactorisation`. The end rows get all of it, the rows of the
            stages get `ROW_REGULARISATION_FACTOR` times it, and the defects get none.
        primal_regularisation: a number or (variables,), added to the diagonal of H in the KKT
            matrix. It is no part of the objective.
        end_regularisation: further dual regularisation for the end rows alone: a number, or one
            for each of them.
        anchor: multipliers λ₀ (constraints,). With them the QP is stabilised: the dual
            regularisation δ is part of it, and its constraints are on values + A d - δ (λ - λ₀). It
            is then always feasible, and its multipliers are unique.
    """

    hessian: Hessian
    gradient: Array
    jacobian: Jacobian
    values: Array
    lower: Array
    upper: Array
    dual_regularisation: float
    primal_regularisation: Array | float
    end_regularisation: Array | float = 0.0
    anchor: Array | None = None

    def relaxation(self, multipliers: Array) -> Array | float:
        """Return how far (constraints,) each constraint gives way, with these `multipliers`."""
        return 0.0 if self.anchor is None else self.dual_diagonal * (multipliers - self.anchor)

    def constraint_values(self, step: Array) -> Array:
        """Return values + A `step` (constraints,), which must lie between the bounds."""
        return self.values + self.jacobian.multiply(step)

    def lagrangian_gradient(self, step: Array, multipliers: Array) -> Array:
        """Return gradient + H `step` + Aᵀ `multipliers` (variables,), which is 0 at a solution."""
        hessian_term = self.hessian.multiply(self.jacobian.layout, step) if step.any() else 0.0
        return self.gradient + hessian_term + self.jacobian.multiply_transposed(multipliers)

    def factorise(self, inactivity: Array) -> KktFactorisation:
        """Factorise the regularised KKT matrix.

        `inactivity` (constraints,) runs from 0 for an active constraint to 1 for an inactive one.
        """
        primal = self.primal_regularisation
        return KktFactorisation(self.hessian, self.jacobian, inactivity, self.dual_diagonal, primal)

    @cached_property
    def dual_diagonal(self) -> Array:
        """The dual regularisation (constraints,) of each constraint."""
        layout = self.jacobian.layout
        dual = np.full(layout.constraint_count, float(self.dual_regularisation))
        dual[layout.defects] = 0  # They never depend on each other.
        dual[layout.rows] *= ROW_REGULARISATION_FACTOR
        dual[layout.end_rows] += self.end_regularisation
        return dual
