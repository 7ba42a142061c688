"""Multipliers that a user supplies, in place of recovered ones."""

from typing import Any, NamedTuple

import numpy as np

from transcribe.errors import InputError
from transcribe.model.values import number, numbers
from transcribe.numerics import Array
from transcribe.numerics.polyhedra import pressures, project_each

from ..motion.trajectory import Trajectory
from .multipliers import Multipliers


class Supplied(NamedTuple):
    """Costates (K+1, n), p0, and optionally ψ, with p0 scaled to -1, 0 or 1."""

    costates: Array
    p0: float
    psi: Array | None

    def flipped(self, costates: int, p0: int, psi: int) -> "Supplied":
        return Supplied(
            costates * self.costates, p0 * self.p0, None if self.psi is None else psi * self.psi
        )

    def on(self, trajectory: Trajectory, tolerance: float) -> tuple[Multipliers, Array | None]:
        """The multipliers, with the forces in the normal cone that come closest, and the full ψ."""
        plant, ends, n = trajectory.plant, trajectory.ends, trajectory.plant.n
        p = np.pad(self.costates, ((0, 0), (0, plant.nx - n)))
        rows = np.zeros_like(trajectory.expansion.rows)
        bare = Multipliers(trajectory, p, self.p0, np.zeros(len(trajectory.end_distances)), rows)
        if plant.nx > n:
            gains = np.append(bare.integrals[:, n], self.p0 * ends.phi_slope[-1])
            p[:, n] = np.cumsum(gains[::-1])[::-1]
        psi = None if self.psi is None else np.pad(self.psi, (plant.nx - n, 0))
        unit = np.tile(trajectory.state_unit, 2)
        cone = np.where(trajectory.end_distances <= tolerance, 0.0, np.inf)
        pulls = bare.end_defects(0 * ends.g).ravel() * unit
        forces = pressures(trajectory.end_faces.normals * unit, cone, pulls)
        normals, distances, lengths = trajectory.control_faces
        gradient = bare.integrals[:, plant.nx :] * trajectory.control_unit
        _, on_omega = project_each(normals, np.where(distances <= tolerance, 0.0, np.inf), gradient)
        omega = plant.equations.control_set
        rows[:, : omega.as_rows.rows] = on_omega / lengths @ omega.faces
        forces = bare.forces if forces is None else forces
        return Multipliers(trajectory, p, self.p0, forces, rows), psi


def supplied(costates: Any, p0: Any, psi: Any, shape: tuple[int, int], components: int) -> Supplied:
    """Check the shapes of what a user gave."""
    p, weight = numbers(costates, "costates"), number(p0, "p0")
    p = p[:, None] if p.ndim == 1 else p
    p = p.T if p.shape != shape and p.T.shape == shape else p
    if p.shape != shape:
        raise InputError(
            f"costates: expected the shape {shape}, a row for each sampling time and the final "
            f"time, got {p.shape}"
        )
    if not weight and not p.any():
        raise InputError(
            "costates: (p, p0) must not be zero, since that satisfies Theorem 1 for any control"
        )
    if psi is not None and (psi := numbers(psi, "psi").ravel()).size != components:
        raise InputError(
            f"psi: expected {components} values, one for each component of g, got {psi.size}"
        )
    scale = abs(weight) or 1.0
    return Supplied(p / scale, weight / scale, None if psi is None else psi / scale)
