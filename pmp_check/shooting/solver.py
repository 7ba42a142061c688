"""Shooting for any problem: from nothing, or from a trajectory near an extremal."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from transcribe.errors import SolveError
from transcribe.model.grid import Schedule
from transcribe.model.guess import plain_guess
from transcribe.model.problem import Problem, equations
from transcribe.numerics import Array
from transcribe.numerics.sampling import at_nodes, on_intervals
from transcribe.solution import Solution

from ..motion.sizes import measure_sizes
from ..motion.trajectory import Model
from . import newton, parking
from .system import Path, System

# Sets the size of the grids on which a fine grid, or an unknown one, is first solved.
COARSE = 60
# With a fixed period, numbers of intervals that are tried on either side of the likely one.
NEIGHBOURS = 2
# Scaled signals, and a scaled cost, that stay under these are rounding about zero.
ZERO, ZERO_COST = 1e-11, 1e-15


def shoot_cold(problem: Problem) -> Solution:
    """Solve Theorem 1 from the problem's guess and zero costates."""
    if car := parking.recognise(equations(problem)):
        return parking.shoot_parking(problem, car)
    with np.errstate(all="ignore"):
        model = Model(equations(problem))
        grid = model.equations.grid
        counted = grid.free and not grid.stretches
        schedule = grid.stretched(COARSE // 3) if counted else grid.schedule()
        path = _from_nothing(model, schedule)
        if path and counted:
            path = _best_count(model, path)
        return _solution(problem, model, path)


def shoot_from(problem: Problem, seed: Solution) -> Solution:
    """Solve Theorem 1 from `seed`, which may be on another grid."""
    with np.errstate(all="ignore"):
        model = Model(equations(problem))
        grid, extra = model.equations.grid, ((0, 0), (0, model.nx - model.n))
        schedule = grid.schedule(grid.intervals_until(float(np.clip(seed.final_time, *grid.span))))
        x = np.pad(seed.states, extra, constant_values=seed.final_time)
        path = Path(seed.times, x, seed.controls, np.pad(seed.costates, extra))
        return replace(_solution(problem, model, extremal_near(model, schedule, path)), seeded=True)


def extremal_near(model: Model, schedule: Schedule, near: Path) -> Path | None:
    """The extremal near a path, with as little smoothing as will converge."""
    paths = (newton.solve(*start) for start in systems_near(model, schedule, near))
    return next(filter(None, paths), None)


def systems_near(
    model: Model, schedule: Schedule, near: Path, also_cold: bool = False
) -> Iterator[tuple[System, Array, float]]:
    """Systems with unknowns and a smoothing to start from, the nearest to the path first."""
    near = _resampled(model, near, schedule)
    sizes = measure_sizes(model.pointwise, model.ends, model.prior, near.times, near.x, near.u)
    unit = np.maximum(sizes.unit, 1e-3 * model.prior_unit * (sizes.z < 1e-6 * model.prior_unit))
    system = System(model, schedule, near, unit, sizes.cost_unit)
    y = system.pack(near)
    system.flow.measure(y[system.z] * unit, newton.ROUGH)
    y = system.with_row_multipliers(y)
    for smoothing in (0.0, newton.SHARP_ENOUGH, newton.SOFTEST):
        yield system, y, smoothing
    for path in (near._replace(p=0 * near.p), _plain(model, schedule)) if also_cold else ():
        system = System(model, schedule, path, model.prior_unit, model.prior.cost)
        yield system, system.pack(path), newton.SOFTEST


def _plain(model: Model, schedule: Schedule) -> Path:
    times = schedule.times_near(model.prior.time)
    q, u = plain_guess(model.equations, times)
    x = np.pad(q, ((0, 0), (0, model.nx - model.n)), constant_values=times[-1])
    return Path(times, x, u, np.zeros_like(x))


def _from_nothing(model: Model, schedule: Schedule) -> Path | None:
    coarse = schedule.coarsened(5 * COARSE)
    path = _plain(model, coarse)
    end = path.times[-1]
    # With zero costates nothing yet says what time is worth, so the final time is held at first.
    for stage in [replace(coarse, earliest=end, latest=end)] * coarse.free + [coarse]:
        system = System(model, stage, path, model.prior_unit, model.prior.cost)
        if not (
            found := newton.solve(
                system, system.pack(path), newton.SOFTEST, precise=stage is schedule
            )
        ):
            return None
        path = found
    return path if coarse is schedule else extremal_near(model, schedule, path)


def _best_count(model: Model, stretched: Path) -> Path | None:
    """The cheapest extremal among the numbers of intervals near that of the stretched one."""
    grid = model.equations.grid
    count = grid.intervals_until(stretched.times[-1])
    if count > COARSE and (finer := extremal_near(model, grid.stretched(count), stretched)):
        stretched, count = finer, grid.intervals_until(finer.times[-1])
    found = []
    for k in range(count - NEIGHBOURS, count + NEIGHBOURS + 1):
        if k in grid.interval_counts() and (
            path := extremal_near(model, schedule := grid.schedule(k), stretched)
        ):
            # On an edge of its range that is not the user's bound, it is held there by a force.
            edges = {schedule.earliest, schedule.latest} - set(grid.span)
            held = abs(path.p[0, -1]) * path.times[-1] > newton.SOLVED * model.prior.cost
            empty = np.diff(path.times)[-1] < newton.SOLVED * path.times[-1]
            if not empty and not (held and np.isclose(path.times[-1], list(edges), 1e-9, 0).any()):
                found.append(path)
    return min(found, key=lambda path: path.cost, default=None)


def _resampled(model: Model, path: Path, schedule: Schedule) -> Path:
    end = path.times[-1]
    if len(path.u) != schedule.intervals and schedule.fixed.any():
        # From the edge of its range the last interval would start with no length, and no gradient.
        end = max(end, 0.9 * schedule.earliest + 0.1 * schedule.latest)
    times = schedule.times_near(end)
    shares = times / times[-1], path.times / path.times[-1]
    x = at_nodes(*shares, path.x)
    x[:, model.n :] = times[-1]
    return Path(times, x, on_intervals(*shares, path.u), at_nodes(*shares, path.p))


def _solution(problem: Problem, model: Model, path: Path | None) -> Solution:
    if path is None or not (np.diff(path.times) > 0).all():
        raise SolveError("shooting did not converge")
    stated, prior, n = model.equations, model.prior, model.n

    def tidied(values: Array, unit: Array) -> Array:
        return np.where(np.abs(values).max(axis=0) < ZERO * unit, 0.0, values)

    u = np.clip(tidied(path.u, prior.control), stated.control_set.lower, stated.control_set.upper)
    q, p = tidied(path.x[:, :n], prior.state), tidied(path.p[:, :n], prior.cost / prior.state)
    cost = stated.sign * path.cost if abs(path.cost) > ZERO_COST * prior.cost else 0.0
    return Solution.of(problem, path.times, u, q, p, cost, "shooting")
