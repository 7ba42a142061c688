"""The exact extremal near a trajectory, and how far the controls are from it."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from transcribe.numerics import Array, largest
from transcribe.numerics.staged import Factors
from transcribe.stages.path import Forces, Path
from transcribe.stages.plant import Plant
from transcribe.stages.stages import Stages

from ..motion.sizes import control_ranges
from ..report import Distance
from ..shooting.newton import NOISE
from ..shooting.solver import extremal_near, seeded_system
from ..shooting.system import DAMPING, System, Terms
from ..theorem.feasibility import worst_entry
from ..theorem.multipliers import Multipliers
from .approach import approached
from .convexity import is_convex

# Controls within this share of their range of an extremal are close to it, and to no other.
CLOSE = 1e-2
# Scaled curvature and forces under this are within the error of the integration.
FLAT = 1e-11
# After this many damped steps, only a direction without curvature keeps this share of itself.
STEPS, KEPT = 4, 1e-5
# An extremal that takes over this many times as long as the trajectory is not near it.
LONGEST = 10.0


class Extremal:
    """A `path` that solves Theorem 1 to rounding, with p0 = -1."""

    def __init__(self, stages: Stages, path: Path) -> None:
        self.stages, self.path = stages, path
        self.controls = path.u[:, : stages.plant.m]

    @cached_property
    def equations(self) -> tuple[System, Terms]:
        """The equations of shooting, and their unknowns at this extremal."""
        return seeded_system(self.stages, self.path)

    @cached_property
    def ranges(self) -> Array:
        """(m,): what a difference in each control is measured by."""
        plant, scale = self.stages.plant, self.equations[0].scale
        return control_ranges(self.controls, scale.z[plant.nx :][: plant.m])

    @cached_property
    def isolated(self) -> Array:
        """(K, m): the controls that have the same value in every extremal nearby.

        A damped Newton step undoes a change of the variables, but for its part along which the
        equations still hold.
        """
        system, (point, at, _) = self.equations
        held = (at.lower == at.upper) | (np.abs(point.forces) > FLAT)
        factors = Factors(at.curvature(point.forces), at.constraints, 1.0 - held, DAMPING, FLAT)
        change = np.random.default_rng(0).normal(size=system.layout.variables)
        for _ in range(STEPS):
            change = factors.solve(FLAT * change, np.zeros(len(held)))[0]
        return np.abs(change[system.layout.controls[:, : self.stages.plant.m]]) <= KEPT

    def errors(self, controls: Array) -> Array:
        """(intervals that both have, m): the size of the difference, as a share of each range."""
        common = min(len(controls), len(self.controls))
        difference = controls[:common, : len(self.ranges)] - self.controls[:common]
        return np.abs(difference) / self.ranges

    def distance(self, controls: Array, cost: float | None) -> Distance:
        """From these controls, whose `cost` is one that is minimised."""
        loss = None
        if cost is not None:
            loss = self.stages.plant.equations.sign * (cost - self.path.cost) + 0.0
        errors = self.errors(controls)
        differences = errors * self.ranges
        k, j = worst_entry(differences)
        if not (self.isolated[k, j] and self.isolated[worst_entry(errors)]):
            return Distance(None, None, loss)
        return Distance(float(differences[k, j]), k, loss)


def nearest_extremal(plant: Plant, seeds: Iterable[Path]) -> Extremal | None:
    """Of the extremals that the seeds lead to, that whose controls are nearest to theirs."""
    best, least = None, np.inf
    for seed in seeds:
        for method in (extremal_near, approached):
            found = _reached(plant, seed, method)
            if found and (error := largest(found.errors(seed.u))) < least:
                best, least = found, error
            if least <= CLOSE or (best and is_convex(plant.equations)):
                return best
    return best


def _reached(
    plant: Plant, seed: Path, method: Callable[[Stages, Path], Path | None]
) -> Extremal | None:
    grid = plant.equations.grid
    # With a fixed period, the best final time may need another number of intervals.
    count = len(seed.u)
    for _ in range(1 + grid.counts_intervals):
        stages = Stages(plant, grid.unconfined(count))
        path = method(stages, seed)
        if path is None or not 0 < path.times[-1] <= LONGEST * seed.times[-1]:
            return None
        if grid.intervals_until(path.times[-1]) == count:
            return _sharpened(Extremal(stages, path)) if (np.diff(path.times) > 0).all() else None
        count = grid.intervals_until(path.times[-1])
        end = grid.schedule(count).well_inside(path.times[-1])
        seed = seed._replace(times=seed.times * (end / seed.times[-1]))
    return None


def _sharpened(extremal: Extremal) -> Extremal:
    """Shooting stops at a small residual, which leaves digits open where the cost is very flat."""
    system, terms = extremal.equations
    if largest(system.newton_step(terms, 0.0).variables) <= NOISE:
        return extremal
    path = approached(extremal.stages, extremal.path)
    return Extremal(extremal.stages, path) if path else extremal


def seed_of(multipliers: Multipliers) -> Path:
    """The trajectory as a start for shooting, with the multipliers if they are normal."""
    trajectory = multipliers.trajectory
    path = Path(trajectory.times, trajectory.x, trajectory.u)
    if not multipliers.p0:
        return path
    on_omega = multipliers.row_forces[:, : trajectory.stages.omega.rows]
    forces = Forces(multipliers.p, on_omega, multipliers.end_forces, multipliers.pushes)
    return path._replace(forces=forces)
