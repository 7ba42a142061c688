"""The second-order test, in time and memory linear in the number of intervals."""

from typing import NamedTuple

import numpy as np

from transcribe.numerics import Array
from transcribe.numerics.banded import Band, entries, numbered
from transcribe.numerics.polyhedra import along_faces, project_each, unit_rows

from ..motion.pointwise import finite
from ..motion.sizes import inside as points_inside
from ..motion.trajectory import NEAR_FACE
from ..theorem.conditions import ascent
from ..theorem.multipliers import Multipliers

# Curvature under this share of the terms that make it up is within the error of the Hessian.
MARGIN = 1e-7
# The Hessian must keep its sign this many Newton steps away, where the true extremal may be.
NEARBY = 3.0
# Weights on the linearised constraints. A sum that is definite with any of them is a proof.
PENALTIES = (1e1, 1e3, 1e5, 1e7)
# Keeps the Newton step defined where a control has no effect, or end conditions are redundant.
DAMPING = 1e-11
# A relative distance, or pressure, under this is rounding.
ON_FACE = 1e-11
# How often a variation is found again with more faces held.
FACE_ROUNDS = 12


class Faces(NamedTuple):
    """The faces of Ω (K, s), and those of S, in which a variation must stay."""

    controls: Array
    ends: Array


class SecondVariation:
    """The Lagrangian to second order in (δz_0, ..., δz_(K-1), δx_K), in units, times K.

    A variation is admissible when it follows the linearised dynamics and stays in the faces that
    are held.
    """

    def __init__(self, multipliers: Multipliers, tolerance: float) -> None:
        self.multipliers, trajectory = multipliers, multipliers.trajectory
        unit, (intervals, nz), nx = trajectory.sizes.unit, trajectory.z.shape, trajectory.model.nx
        self._nx, self._factor = nx, intervals / trajectory.sizes.cost_unit
        self._stages, last = numbered((intervals, nz), (nx,))
        self._states = np.vstack([self._stages[:, :nx], last])
        self._ends, self._end_unit = self._states[[0, -1]].ravel(), np.tile(unit[:nx], 2)
        self._size = self._stages.size + nx
        self._motion = trajectory.jacobian[:, :nx] * unit / unit[:nx, None] + np.eye(nx, nz)
        self._normals, self._distance, _ = trajectory.control_faces
        self._end_normals, lengths = unit_rows(trajectory.ends.normals * self._end_unit)
        self._end_distance = np.maximum(trajectory.ends.slack, 0) / lengths
        self.touched = Faces(self._distance <= tolerance, trajectory.end_distances <= tolerance)
        equality = trajectory.model.ends.set.pinched(self.touched.ends)
        force = multipliers.forces * lengths / trajectory.sizes.cost_unit
        pinched = trajectory.model.equations.control_set.pinched(self.touched.controls)
        pressure = ascent(multipliers)[1] * self.touched.controls
        # A minimum must hold even off a face with a slight pressure, and a saddle even on it.
        self.firm, self.pressed = (
            Faces((pressure > least) | pinched, (force > least) | equality)
            for least in (tolerance, ON_FACE)
        )
        self._blocks, self._corner = self._hessian(multipliers)
        self._slope = np.zeros(self._size)
        self._slope[self._stages] = np.hstack(
            [multipliers.adjoint_defects, multipliers.integrals[:, nx:]]
        )
        self._slope[self._ends] += multipliers.end_defects(multipliers.psi).ravel()
        self._slope *= self._factor * np.resize(unit, self._size)
        self.step, self.gain = self._newton()

    def control_errors(self) -> Array:
        """(K, m): how far, in units, a Newton step would move each control, ignoring Ω."""
        step = self._solve(self.firm, self._blocks, self._corner, self._slope)
        return np.abs(finite(step[self._stages[:, self._nx :]]))

    def _hessian(self, multipliers: Multipliers) -> tuple[Array, Array]:
        trajectory, nx = multipliers.trajectory, self._nx
        omega, unit = trajectory.model.equations.control_set, trajectory.sizes.unit
        blocks = -multipliers.hessian
        if omega.balls:
            cone = np.where(self.touched.controls, 0.0, np.inf)
            pressure = project_each(self._normals, cone, multipliers.integrals[:, nx:] * unit[nx:])[
                1
            ]
            blocks[:, nx:, nx:] += omega.as_rows.curvature(
                pressure / trajectory.control_faces[2] @ omega.faces
            )
        corner = -trajectory.model.ends.hessian(
            trajectory.x, multipliers.p0, multipliers.row_forces
        )
        return blocks * np.outer(unit, unit) * self._factor, corner * np.outer(
            self._end_unit, self._end_unit
        ) * self._factor

    def _newton(self) -> tuple[Array, float]:
        """The Newton step to the exact extremal, cut back to Ω, S and one unit of control, and how
        much cost it moves, in cost units."""
        slope, nx, trajectory = self._slope, self._nx, self.multipliers.trajectory
        defects = trajectory.defects / trajectory.state_unit
        held, distances = self.firm, (self._distance, self._end_distance)
        for _ in range(FACE_ROUNDS):
            step = self._solve(held, self._blocks, self._corner, slope, -defects)
            # Holding a near face that blocks the step leaves the other controls free to move.
            shares = [
                np.where(h, 0, rate / np.maximum(d, ON_FACE))
                for h, rate, d in zip(held, self._rates(step), distances)
            ]
            blocking = [(share > 1) & (d < NEAR_FACE) for share, d in zip(shares, distances)]
            if not any(faces.any() for faces in blocking):
                break
            held = Faces(*(h | b for h, b in zip(held, blocking)))
        limits = [np.abs(step[self._stages[:, nx:]]), *shares]
        length = 1 / max(float(limit.max(initial=1)) for limit in limits)
        bend = length**2 * self._curvature(step, self._blocks, self._corner) / 2
        change = max(length * (slope @ step) - bend, bend)
        return finite(length * step), float(finite(np.array(change))) / len(self._stages)

    @property
    def control_step(self) -> float:
        """The largest change of a control in the Newton step, in units."""
        return float(np.abs(self.step[self._stages[:, self._nx :]]).max())

    def is_minimum(self) -> bool:
        """Whether the curvature is positive on every admissible variation, with room to spare."""
        blocks, corner = self._shifted(-1)
        band, base, penalty = self._penalised(self.firm, blocks, corner)
        return any(band.cholesky(base + weight * penalty) for weight in PENALTIES)

    def descent(self, spare: list[Multipliers]) -> tuple[Array, Array] | None:
        """Changes of the states and controls along which the cost surely curves down, if any is
        found.

        It must do so for every choice of multipliers, so the `spare` ones may not add to the
        curvature.
        """
        blocks, corner = self._shifted(1)
        for held in (self.touched, self.pressed):
            if (direction := self._lowest(held, blocks, corner)) is None:
                continue
            for sign in (1, -1):
                admissible = self._admissible(held, sign * direction)
                curvature = self._curvature(admissible, blocks, corner)
                bends = (abs(self._curvature(admissible, *self._hessian(other))) for other in spare)
                if curvature < -MARGIN * (admissible @ admissible) and all(
                    b < MARGIN * -curvature for b in bends
                ):
                    unit = self.multipliers.trajectory.sizes.unit
                    admissible /= np.abs(admissible).max()
                    return admissible[self._states] * unit[: self._nx], (
                        admissible[self._stages] * unit
                    )[:, self._nx :]
        return None

    def _shifted(self, sign: int) -> tuple[Array, Array]:
        """The Hessian with all that is uncertain in it taken off its diagonal, or added."""
        multipliers, trajectory = self.multipliers, self.multipliers.trajectory
        model, unit = trajectory.model, trajectory.sizes.unit
        shift = NEARBY * self.step * np.resize(unit, self._size)
        t, z = points_inside(
            trajectory.times, trajectory.x, trajectory.u, np.arange(len(self._stages))
        )
        weights = multipliers.weights
        here, there = (
            model.pointwise.curvature(t, z + s, weights)[0] for s in (0, shift[self._stages])
        )
        change = (
            np.abs(there - here)
            * np.outer(unit, unit)
            * trajectory.lengths[:, None, None]
            * self._factor
        )
        doubt = (change + MARGIN * np.abs(self._blocks)).sum(axis=2)
        doubt[:, self._nx :] += (
            MARGIN * (multipliers.integral_sizes * unit)[:, self._nx :] * self._factor
        )
        moved = model.ends.hessian(
            trajectory.x + shift[self._states], multipliers.p0, multipliers.row_forces
        )
        change = np.abs(
            moved * np.outer(self._end_unit, self._end_unit) * self._factor + self._corner
        )
        end_doubt = (change + MARGIN * np.abs(self._corner)).sum(axis=1)
        return self._blocks + sign * doubt[..., None] * np.eye(
            len(unit)
        ), self._corner + sign * np.diag(end_doubt)

    def _rates(self, variation: Array) -> tuple[Array, Array]:
        """How far the variation moves towards each face of Ω, and of S."""
        controls = variation[self._stages[:, self._nx :]]
        return np.einsum("ksm,km->ks", self._normals, controls), self._end_normals @ variation[
            self._ends
        ]

    def _curvature(self, variation: Array, blocks: Array, corner: Array) -> float:
        z, ends = variation[self._stages], variation[self._ends]
        return float(np.einsum("ki,kij,kj->", z, blocks, z) + ends @ corner @ ends)

    def _reduced(self, held: Faces, blocks: Array) -> tuple[Array, Array, Array]:
        """The projectors into the held faces, and the Hessian and the dynamics within them."""
        nx, identity = self._nx, np.eye(blocks.shape[1])
        inside = np.tile(identity, (len(blocks), 1, 1))
        inside[:, nx:, nx:] = along_faces(self._normals, held.controls)
        return inside, inside @ blocks @ inside + identity - inside, self._motion @ inside

    def _places(self) -> Array:
        places = np.empty(self._size)
        places[self._stages] = np.arange(len(self._stages))[:, None] + 0.2
        places[self._states] = np.arange(len(self._states))[:, None]
        return places

    def _solve(
        self, held: Faces, blocks: Array, corner: Array, right: Array, jumps: Array | float = 0.0
    ) -> Array:
        """The admissible δ at which δ·(Hessian δ)/2 - right·δ is stationary, where the
        states may make `jumps` (K, nx) at the sampling times."""
        intervals, nx = len(blocks), self._nx
        inside, blocks, motion = self._reduced(held, blocks)
        normals = self._end_normals[held.ends]
        _, defects, rows = numbered((self._size,), (intervals, nx), (len(normals),))
        at_start = normals[:, :nx].any(axis=1)
        places = [
            self._places(),
            np.arange(intervals).repeat(nx) + 0.6,
            np.where(at_start, -0.4, intervals + 0.4),
        ]
        pairs, reads = np.nonzero(corner), np.nonzero(normals)
        half = [
            entries(defects, self._stages),
            (defects, self._states[1:]),
            (rows[reads[0]], self._ends[reads[1]]),
        ]
        values = [
            -intervals * motion.ravel(),
            np.full(defects.size, intervals),
            intervals * normals[reads],
        ]
        dampened = np.append(self._stages[:, nx:], rows)
        pattern = [
            entries(self._stages, self._stages),
            (self._ends[pairs[0]], self._ends[pairs[1]]),
            (dampened, dampened),
        ]
        damping = np.where(dampened < self._size, DAMPING, -DAMPING * intervals)
        band = Band(np.concatenate(places), [*pattern, *half, *((b, a) for a, b in half)])
        solve = band.factor(
            np.concatenate([blocks.ravel(), corner[pairs], damping, *values, *values])
        )
        full = np.zeros(band.size)
        full[: self._size], full[defects] = right, intervals * jumps
        full[self._stages] = np.einsum("kij,kj->ki", inside, right[self._stages])
        return solve(full)[: self._size] if solve else np.zeros(self._size)

    def _penalised(self, held: Faces, blocks: Array, corner: Array) -> tuple[Band, Array, Array]:
        """The entries of the Hessian, and of the sum of the squared constraints, on one pattern."""
        intervals, nx = len(blocks), self._nx
        _, blocks, motion = self._reduced(held, blocks)
        rows = np.concatenate([motion, np.broadcast_to(-np.eye(nx), (intervals, nx, nx))], axis=2)
        normals = self._end_normals[held.ends]
        squares, end_squares = intervals**2 * (rows.mT @ rows), intervals * (normals.T @ normals)
        # The factorisation's own rounding must not be what makes the matrix definite.
        squares *= 1 - 8 * np.finfo(float).eps * np.eye(rows.shape[2])
        pairs, wide = (
            np.nonzero((corner != 0) | (end_squares != 0)),
            np.hstack([self._stages, self._states[1:]]),
        )
        band = Band(
            self._places(), [entries(wide, wide), (self._ends[pairs[0]], self._ends[pairs[1]])]
        )
        base = np.append(np.pad(blocks, ((0, 0), (0, nx), (0, nx))), corner[pairs])
        return band, base, np.append(squares, end_squares[pairs])

    def _lowest(self, held: Faces, blocks: Array, corner: Array) -> Array | None:
        """Nearly the variation of least curvature, by inverse iteration, where that is negative."""
        band, base, penalty = self._penalised(held, blocks, corner)
        metric = np.tile(np.pad(np.eye(blocks.shape[1]), (0, self._nx)).ravel(), len(blocks))
        metric = np.pad(metric, (0, len(base) - len(metric)))
        weight = min(PENALTIES[-1], 1e-4 / np.finfo(float).eps / len(blocks) ** 2)
        matrix, low, high = base + weight * penalty, MARGIN, 1e9
        if band.cholesky(matrix + low * metric):
            return None
        while high > 1.1 * low:
            middle = np.sqrt(low * high)
            low, high = (low, middle) if band.cholesky(matrix + middle * metric) else (middle, high)
        if not (solve := band.cholesky(matrix + high * metric)):
            return None
        direction = np.random.default_rng(0).normal(size=self._size)
        for _ in range(12):
            direction = solve(direction)
            direction /= np.abs(direction).max()
        return direction

    def _admissible(self, held: Faces, direction: Array) -> Array:
        """`direction` projected onto the constraints, holding each face that it would cross."""
        identity = np.broadcast_to(np.eye(self._blocks.shape[1]), self._blocks.shape)
        for _ in range(FACE_ROUNDS):
            variation = self._solve(held, identity, np.zeros_like(self._corner), direction)
            crossed = [
                (rate > MARGIN) & t & ~h
                for rate, t, h in zip(self._rates(variation), self.touched, held)
            ]
            if not any(faces.any() for faces in crossed):
                return variation if np.abs(variation).max() > 1e-3 else 0 * variation
            held = Faces(*(h | c for h, c in zip(held, crossed)))
        return 0 * direction
