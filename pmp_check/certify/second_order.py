"""The second-order test, in time and memory linear in the number of intervals."""

from functools import cached_property, partial

import numpy as np

from transcribe.linalg.kkt import AugmentedHessian, Hessian, Jacobian, KktFactorisation
from transcribe.linalg.projection import normalise_rows
from transcribe.numerics import EPSILON, Array, finite_or_zero, max_norm

from .conditions import face_multipliers
from .multipliers import PmpMultipliers
from .scales import interior_samples
from .trajectory import NEAR_FACE

# Curvature under this share of the terms that make it up is within the error of the Hessian.
MARGIN = 1e-7
# The Hessian must keep its sign this many Newton steps away, where the true extremal may be.
NEARBY = 3.0
# Weights on the linearised constraints. A sum that is definite with any of them is a proof.
PENALTIES = (1e1, 1e3, 1e5, 1e7)
# Keep the Newton step defined where a control has no effect, where end conditions are redundant,
# and where the faces of one stage depend on each other.
STIFFNESS, END_DAMPING, FACE_DAMPING = 1e-11, 1e-11, 1e-14
# A relative distance, or pressure, under this is rounding.
ON_FACE = 1e-11
# How often a variation is found again with more faces held.
FACE_ROUNDS = 12
# The least curvature is looked for down to minus this, and its direction in this many iterations.
STEEPEST, INVERSE_ITERATIONS = 1e9, 20
# A direction that keeps less than this share of itself within the constraints is their rounding.
VANISHED = 1e-3


class SecondVariation:
    """The Lagrangian to second order, in the variables of `Scaled`.

    A variation is admissible when it follows the linearised dynamics and stays in the faces that
    are held. Faces are listed stage by stage, and then those of S.
    """

    def __init__(self, multipliers: PmpMultipliers, tolerance: float) -> None:
        self.multipliers, trajectory = multipliers, multipliers.trajectory
        self._scaled, self._layout = scaled, layout = trajectory.scaled, trajectory.staged.layout
        normals, row_lengths = normalise_rows(scaled.jacobian.rows)
        end_normals, end_lengths = normalise_rows(scaled.jacobian.end_rows)
        self._constraints = Jacobian(
            layout, scaled.jacobian.transitions, normals, layout.intervals * end_normals
        )
        end_rows = trajectory.staged.ends.set.faces
        stage_rows, end_rows = np.nonzero(trajectory.face_rows)[1], np.nonzero(end_rows)[1]
        # For each face: its constraint, and its outward sign over that constraint's weight.
        self._row = np.append(layout.rows[:, stage_rows], layout.end_rows[end_rows])
        end_signs = trajectory.staged.ends.set.faces.sum(axis=1)
        stage_signs = np.tile(trajectory.face_rows.sum(axis=1), layout.intervals)
        self._outward = np.append(stage_signs, end_signs / layout.intervals)
        bounds = np.where(self._outward > 0, scaled.upper[self._row], scaled.lower[self._row])
        lengths = np.append(row_lengths[:, stage_rows], end_lengths[end_rows])
        self._slack = np.sign(self._outward) * (bounds - scaled.values[self._row]) / lengths
        self._room = np.maximum(self._slack, 0)

        self.active = np.append(trajectory.face_distances, trajectory.end_distances) <= tolerance
        pinched = np.bincount(self._row, self.active, layout.constraint_count)[self._row] > 1
        end_unit = (
            scaled.scaling.multiplier_nominal[layout.end_rows] * layout.intervals / end_lengths
        )
        pressure = np.append(
            face_multipliers(multipliers), multipliers.on_end_faces / end_unit[end_rows]
        )
        # A minimum must hold even off a face with a slight pressure, and a saddle even on it.
        self.strongly_active = pinched | (self.active & (pressure > tolerance))
        self.has_multiplier = pinched | (self.active & (pressure > ON_FACE))

        self._curvature = self._hessian(multipliers)
        slope = np.zeros(layout.variable_count)
        slope[layout.states[:-1]] = multipliers.adjoint_defects
        slope[layout.controls] = multipliers.gradient_integrals[:, layout.nx :]
        slope[layout.ends] += multipliers.end_defects(multipliers.psi).ravel()
        self._slope = slope * scaled.scaling.variable_nominal / scaled.scaling.cost_nominal

    def _hessian(self, multipliers: PmpMultipliers) -> Hessian:
        trajectory = multipliers.trajectory
        corner = trajectory.staged.ends.hessian(
            trajectory.x, multipliers.p0, multipliers.on_end_rows
        )
        return self._scaled.scale_hessian(multipliers.full_hessian, corner)

    def restrict_to_strongly_active(self) -> tuple[Hessian, Jacobian]:
        """The Hessian, and the constraints with zero for each row that is not firmly held."""
        return self._curvature, self._constraints.scale_rows(self._held(self.strongly_active))

    @cached_property
    def _newton(self) -> tuple[Array, float]:
        """The Newton step to the exact extremal, cut back to the faces and to one unit of control,
        and how much cost it moves, in cost units."""
        held, layout = self.strongly_active, self._layout
        misses = np.zeros(layout.constraint_count)
        misses[layout.defects] = -layout.split(self._scaled.values)[0]
        # Along an arc, a fit may press on probes that no trajectory could touch all at once.
        probes = layout.rows[:, self.multipliers.trajectory.staged.control_rows.rows :]
        onto = (held | (self._slack < 0)) & ~np.isin(self._row, probes)
        misses[self._row[onto]] = finite_or_zero(self._slack / self._outward)[onto]
        for _ in range(FACE_ROUNDS):
            step = self._stationary(held, self._curvature, self._slope, misses * self._held(held))
            # Holding a near face that blocks the step leaves the other controls free to move.
            shares = np.where(held, 0, self._rates(step) / np.maximum(self._room, ON_FACE))
            blocking = (shares > 1) & (self._room < NEAR_FACE)
            if not blocking.any():
                break
            held = held | blocking
        length = 1 / max(max_norm(step[layout.controls]), shares.max(initial=1))
        bend = length**2 * self._bend(step, self._curvature) / 2
        change = max(length * (self._slope @ step) - bend, bend)
        return finite_or_zero(length * step), float(
            finite_or_zero(np.array(change))
        ) / layout.intervals

    @property
    def predicted_decrease(self) -> float:
        """How much a Newton step would move the cost, in its unit."""
        return self._newton[1]

    @property
    def control_step(self) -> float:
        """The largest change of a control in that step, in units."""
        return max_norm(self._newton[0][self._layout.controls])

    @property
    def control_changes(self) -> Array:
        """(K, m): that step in the user's units."""
        return self._scaled.scaling.unscale_variables(self._newton[0])[1]

    @property
    def cost_change(self) -> float:
        """What that step adds to the cost, in the user's units."""
        step = self._newton[0]
        change = self._scaled.gradient @ step + self._bend(step, self._curvature) / 2
        return float(finite_or_zero(change) * self._scaled.scaling.cost_nominal)

    def is_minimum(self) -> bool:
        """Whether the curvature is positive on every admissible variation, with room to spare."""
        penalised = AugmentedHessian(self._shifted(-1), self._constraints)
        return any(
            penalised.cholesky(self._held(self.strongly_active), weight) for weight in PENALTIES
        )

    def find_negative_curvature(self, spare: list[PmpMultipliers]) -> tuple[Array, Array] | None:
        """Changes of the states and controls along which the cost surely curves down, if any.

        It must do so for every choice of multipliers, so the `spare` ones may not add curvature.
        """
        hessian = self._shifted(1)
        for held in (self.active, self.has_multiplier):
            if (direction := self._lowest(held, hessian)) is None:
                continue
            for sign in (1, -1):
                variation = self._admissible(held, sign * direction)
                bend = self._bend(variation, hessian)
                others = (abs(self._bend(variation, self._hessian(other))) for other in spare)
                curves_down = bend < -MARGIN * (variation @ variation)
                if curves_down and all(other < MARGIN * -bend for other in others):
                    return self._scaled.scaling.unscale_variables(variation / max_norm(variation))
        return None

    @cached_property
    def _doubt(self) -> Hessian:
        """A diagonal that covers all that is uncertain in the Hessian: its own error, and its
        change on the way to the exact extremal."""
        multipliers, trajectory, nx = self.multipliers, self.multipliers.trajectory, self._layout.nx
        x_shift, u_shift = self._scaled.scaling.unscale_variables(NEARBY * self._newton[0])
        t, z = interior_samples(
            trajectory.times, trajectory.x, trajectory.u, np.arange(len(u_shift))
        )
        here, there = (
            trajectory.model.rhs_hessian(t, point, multipliers.adjoint_weights)
            for point in (z, z + np.hstack([x_shift[:-1], u_shift]))
        )
        ends, forces = trajectory.staged.ends, multipliers.on_end_rows
        moved = self._scaled.scale_hessian(
            (there - here) * trajectory.lengths[:, None, None],
            ends.hessian(trajectory.x + x_shift, multipliers.p0, forces),
        )
        blocks, corner = self._curvature
        doubt = (np.abs(moved.blocks) + MARGIN * np.abs(blocks)).sum(axis=2)
        terms = (
            multipliers.integral_scales
            * trajectory.scales.z_nominal
            / self._scaled.scaling.cost_nominal
        )
        doubt[:, nx:] += MARGIN * terms[:, nx:]
        end_doubt = (np.abs(moved.end_block - corner) + MARGIN * np.abs(corner)).sum(axis=1)
        return Hessian(doubt[..., None] * np.eye(doubt.shape[1]), np.diag(end_doubt))

    def _shifted(self, sign: int) -> Hessian:
        """The Hessian with the doubt taken off, or added."""
        return Hessian(*(own + sign * doubt for own, doubt in zip(self._curvature, self._doubt)))

    def _rates(self, variation: Array) -> Array:
        """How far the variation moves towards each face."""
        return self._outward * self._constraints.multiply(variation)[self._row]

    def _bend(self, variation: Array, hessian: Hessian) -> float:
        return float(variation @ hessian.multiply(self._layout, variation))

    def _held(self, faces: Array) -> Array:
        """1 for each constraint that a variation in those faces keeps, and 0 for the others."""
        held = np.zeros(self._layout.constraint_count)
        held[self._layout.defects] = held[self._row[faces]] = 1
        return held

    def _stationary(
        self, faces: Array, hessian: Hessian, slope: Array, misses: Array | float = 0.0
    ) -> Array:
        """The admissible δ at which δ·(Hessian δ)/2 - slope·δ is stationary, where the constraints
        that are held move by `misses`."""
        layout = self._layout
        damping, right = np.zeros((2, layout.constraint_count))
        damping[layout.rows] = FACE_DAMPING
        damping[layout.end_rows] = END_DAMPING * layout.intervals
        right += misses
        stiffness = np.zeros(layout.variable_count)
        stiffness[layout.controls] = STIFFNESS
        factorisation = KktFactorisation(
            hessian, self._constraints, 1 - self._held(faces), damping, stiffness
        )
        return finite_or_zero(factorisation.solve(slope, right)[0])

    def _lowest(self, faces: Array, hessian: Hessian) -> Array | None:
        """Nearly the variation of least curvature, by inverse iteration, where that is negative."""
        cholesky = partial(AugmentedHessian(hessian, self._constraints).cholesky, self._held(faces))
        weight = min(PENALTIES[-1], 1e-4 / EPSILON / self._layout.intervals**2)
        low, high = MARGIN, STEEPEST
        if cholesky(weight, low):
            return None
        while high > 1.02 * low:
            middle = np.sqrt(low * high)
            low, high = (low, middle) if cholesky(weight, middle) else (middle, high)
        if not (solve := cholesky(weight, high)):
            return None
        direction = np.random.default_rng(0).normal(size=self._layout.variable_count)
        for _ in range(INVERSE_ITERATIONS):
            direction = solve(direction)
            direction /= max_norm(direction)
        return direction

    def _admissible(self, held: Array, direction: Array) -> Array:
        """`direction` projected onto the constraints, holding each face that it would cross."""
        identity = Hessian.diagonal(self._layout, np.ones(self._layout.variable_count))
        for _ in range(FACE_ROUNDS):
            variation = self._stationary(held, identity, direction)
            crossed = (self._rates(variation) > MARGIN) & self.active & ~held
            if not crossed.any():
                return variation if max_norm(variation) > VANISHED else 0 * variation
            held = held | crossed
        return 0 * direction
