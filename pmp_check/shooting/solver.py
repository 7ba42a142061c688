"""Shooting for any problem: from nothing, or from a trajectory near an extremal."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from transcribe.errors import SolveError
from transcribe.model.grid import Schedule
from transcribe.model.problem import Problem, equations
from transcribe.solution import Solution
from transcribe.stages.path import Path
from transcribe.stages.peaks import is_held, overshoot, watched, with_standing_probes
from transcribe.stages.plant import Plant, Scale, plant_of
from transcribe.stages.probes import NO_PROBES
from transcribe.stages.stages import Expansion, Stages

from ..motion.sizes import measure_sizes
from . import newton, parking
from .system import System, Terms

# The grid of a cold start, and that for a plant which moves much within an interval of the first.
COARSE_INTERVALS, FINER_INTERVALS = 20, 300
# A cold start that needs more evaluations than this, gentler strides or shorter steps is given up.
COLD_EVALUATIONS, COLD_STRIDE, COLD_STEP = 140, 0.5, 0.02
# Its mesh has this many cuts for each interval. With an error beyond the second it is hopeless.
COLD_CUTS, USELESS = 3, 1.0
# With a fixed period, numbers of intervals that are tried on either side of the likely one.
NEIGHBOURS = 2
# How often an extremal is found again because it has come near to other constraints.
CONTACT_ROUNDS = 10
# A seed's signal under the first share of its estimated unit is noise, and gets the second share.
NOISE, LEAST_UNIT = 1e-6, 1e-3


def shoot_cold(problem: Problem, slack: bool = False) -> Solution:
    """Solve Theorem 1 from the problem's guess and zero costates.

    Where the constraints are thought to be `slack`, they come in only once an extremal is found.
    """
    plant = plant_of(equations(problem))
    if car := parking.recognise(plant):
        return parking.shoot_parking(problem, car)
    grid = plant.equations.grid
    with np.errstate(all="ignore"):
        path = _from_nothing(plant, plant.first_schedule(COARSE_INTERVALS), slack)
        if path and grid.counts_intervals:
            path = _best_count(plant, path)
    return _solution(problem, path)


def shoot_from(problem: Problem, seed: Solution) -> Solution:
    """Solve Theorem 1 from `seed`, which may be on another grid."""
    plant = plant_of(equations(problem))
    grid, near = plant.equations.grid, seed.path_for(plant)
    with np.errstate(all="ignore"):
        if grid.counts_intervals:
            count = grid.intervals_until(float(np.clip(seed.final_time, *grid.span)))
            path = _with_count(plant, count, near)
        else:
            path = extremal_near(Stages(plant, grid.schedule()), near)
    return replace(_solution(problem, path), seeded=True)


def extremal_near(stages: Stages, near: Path, budget: newton.Budget | None = None) -> Path | None:
    """The extremal near a path, with as little smoothing as will converge."""
    system, start = seeded_system(stages, near)
    excess, budget = np.inf, budget or newton.Budget()
    for _ in range(CONTACT_ROUNDS):
        found = newton.accurate_extremal(system, start, budget)
        for smoothing in (newton.SHARP_ENOUGH, newton.SOFTEST):
            if not found and (rough := newton.rough_extremal(system, start, smoothing, budget)):
                found = newton.accurate_extremal(system, rough, budget)
        if not found:
            return None
        path, at = system.path(found), watched(found.at.expansion, system.scale)
        last, excess = excess, overshoot(at, system.scale)
        if is_held(excess, last):
            return path
        system, start = _system(at, system.scale, path)
    return None


def seeded_system(stages: Stages, near: Path) -> tuple[System, Terms]:
    """The system in the path's own units, and its unknowns with forces that fit."""
    near, prior = stages.adopted(near), stages.plant.prior.z
    sizes = measure_sizes(stages, near.x, near.u)
    unit = np.where(sizes.z < NOISE * prior, np.maximum(sizes.unit, LEAST_UNIT * prior), sizes.unit)
    scale = Scale(unit, sizes.cost_unit)
    at = stages.with_probes(NO_PROBES).resolved(near.x, near.u, scale, newton.FINE)
    system, start = _system(watched(at, scale), scale, near)
    return system, system.with_fitted_forces(start)


def cold_systems(stages: Stages, near: Path) -> Iterator[tuple[System, Terms]]:
    """With zero costates: from the path's trajectory, and from the problem's guess."""
    for path in (near._replace(forces=None), stages.plain_path(stages.plant.units.time)):
        yield _cold_system(stages, path)


def _cold_system(stages: Stages, path: Path, slack: bool = False) -> tuple[System, Terms]:
    """In the problem's estimated units, on a cheap mesh, and with the standing probes alone."""
    scale, stages = stages.plant.prior, stages.with_probes(NO_PROBES)
    at = stages.resolved(path.x, path.u, scale, newton.ROUGH, None, COLD_CUTS)
    return _system(at if slack else with_standing_probes(at, scale), scale, path)


def _system(at: Expansion, scale: Scale, path: Path) -> tuple[System, Terms]:
    system = System(at, scale)
    return system, system.terms(system.scaling.point(path), at)


def _from_nothing(plant: Plant, schedule: Schedule, slack: bool) -> Path | None:
    budget = newton.Budget(COLD_EVALUATIONS, COLD_STRIDE, COLD_STEP)
    for intervals in (COARSE_INTERVALS, FINER_INTERVALS):
        coarse = plant.coarsened(schedule, intervals)
        path = Stages(plant, coarse).plain_path(plant.units.time)
        # With zero costates nothing yet says what time is worth, so t_f is held at first.
        held = replace(coarse, earliest=path.times[-1], latest=path.times[-1])
        system, start = _cold_system(Stages(plant, held), path, slack)
        if coarse is schedule or not start.at.expansion.moves_much:
            break
    if not start.at.expansion.error < USELESS:
        return None
    if schedule.free:
        if not (found := newton.soft_extremal(system, start, budget)):
            return None
        system, start = _cold_system(Stages(plant, coarse), system.path(found), slack)
    if not (found := newton.rough_extremal(system, start, newton.SOFTEST, budget)):
        return None
    rest = newton.Budget(budget.left, COLD_STRIDE)
    return extremal_near(Stages(plant, schedule), system.path(found), rest)


def _best_count(plant: Plant, stretched: Path) -> Path | None:
    """The cheapest extremal among the numbers of intervals near that of the stretched one."""
    grid = plant.equations.grid
    count = grid.intervals_until(stretched.times[-1])
    if count > 2 * COARSE_INTERVALS and not plant.keeps_its_clock:
        stretched = extremal_near(Stages(plant, grid.stretched(count)), stretched) or stretched
        count = grid.intervals_until(stretched.times[-1])
    counts = [
        k for k in range(count - NEIGHBOURS, count + NEIGHBOURS + 1) if k in grid.interval_counts()
    ]
    found = [path for k in counts if (path := _with_count(plant, k, stretched))]
    return min(found, key=lambda path: path.cost, default=None)


def _with_count(plant: Plant, count: int, near: Path) -> Path | None:
    """The extremal with a fixed period and that many intervals, if its final time suits them.

    The edges of their range are no bounds of the user's, so no force may rest on them.
    """
    grid, end = plant.equations.grid, near.times[-1]
    if len(near.u) != count or grid.intervals_until(end) != count:
        near = near._replace(times=near.times * grid.schedule(count).well_inside(end) / end)
    path = extremal_near(Stages(plant, grid.unconfined(count)), near)
    if path is None or not 0 < path.times[-1] <= (count + 1) * grid.schedule(count).latest:
        return None
    return path if grid.intervals_until(path.times[-1]) == count else None


def _solution(problem: Problem, path: Path | None) -> Solution:
    if path is None or not (np.diff(path.times) > 0).all():
        raise SolveError("shooting did not converge")
    return Solution.of_path(problem, path, "shooting")
