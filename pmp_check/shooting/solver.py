"""Shooting for any problem: from nothing, or from a trajectory near an extremal."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from transcribe import log
from transcribe.errors import SolveError
from transcribe.model.grid import Schedule
from transcribe.model.problem import Problem, equations
from transcribe.solution import Solution
from transcribe.staged.exchange import (
    exchange_points,
    is_violation_negligible,
    max_violation,
    with_static_points,
)
from transcribe.staged.model import Nominals, StagedModel, Trajectory, staged_model
from transcribe.staged.points import NO_POINTS
from transcribe.staged.problem import Evaluation, StagedProblem

from ..certify.scales import measure_scales
from . import newton, parking
from .system import ShootingIterate, ShootingSystem

logger = logging.getLogger(__name__)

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
    with _logged_attempt("shooting from a cold start", "cold shooting") as finish:
        model = staged_model(equations(problem))
        if car := parking.recognise(model):
            return finish(parking.shoot_parking(problem, car))
        trajectory = _from_nothing(model, model.initial_schedule(COARSE_INTERVALS), slack)
        if trajectory and model.equations.grid.counts_intervals:
            trajectory = _best_count(model, trajectory)
        return finish(_solution(problem, trajectory))


def shoot_from(problem: Problem, seed: Solution) -> Solution:
    """Solve Theorem 1 from `seed`, which may be on another grid."""
    with _logged_attempt("shooting from a given solution", "seeded shooting") as finish:
        model = staged_model(equations(problem))
        grid, near = model.equations.grid, seed.to_trajectory(model)
        if grid.counts_intervals:
            count = grid.intervals_until(float(np.clip(seed.final_time, *grid.span)))
            trajectory = _with_count(model, count, near)
        else:
            trajectory = extremal_near(StagedProblem(model, grid.schedule()), near)
        return finish(replace(_solution(problem, trajectory), seeded=True))


@contextlib.contextmanager
def _logged_attempt(name: str, strategy: str) -> Iterator[Callable[[Solution], Solution]]:
    """Log the block as an attempt. It passes its solution through the function that it is given,
    which logs the cost and adds the statistics."""

    def finish(solution: Solution) -> Solution:
        phase.outcome = f"converged, cost {solution.cost:.12g}"
        return replace(solution, stats=statistics.as_dict())

    with (
        log.statistics() as statistics,
        log.phase(logger, name, strategy) as phase,
        np.errstate(all="ignore"),
    ):
        yield finish


def extremal_near(
    staged: StagedProblem, near: Trajectory, budget: newton.Budget | None = None
) -> Trajectory | None:
    """The extremal near a path, with as little smoothing as will converge."""
    system, start = seeded_system(staged, near)
    excess, budget = np.inf, budget or newton.Budget()
    for _ in range(CONTACT_ROUNDS):
        found = newton.solve_accurately(system, start, budget)
        for smoothing in (newton.SMALL_SMOOTHING, newton.INITIAL_SMOOTHING):
            if not found and (
                rough := newton.solve_on_fixed_mesh(system, start, smoothing, budget)
            ):
                found = newton.solve_accurately(system, rough, budget)
        if not found:
            return None
        trajectory, evaluation = (
            system.unscale(found),
            exchange_points(found.scaled.evaluation, system.nominals),
        )
        last, excess = excess, max_violation(evaluation, system.nominals)
        if is_violation_negligible(excess, last):
            return trajectory
        system, start = _system(evaluation, system.nominals, trajectory)
    return None


def seeded_system(
    staged: StagedProblem, near: Trajectory
) -> tuple[ShootingSystem, ShootingIterate]:
    """The system in the path's own units, and its unknowns with forces that fit."""
    near, prior = staged.interpolate(near), staged.model.default_nominals.z
    scales = measure_scales(staged, near.x, near.u)
    unit = np.where(
        scales.z < NOISE * prior, np.maximum(scales.z_nominal, LEAST_UNIT * prior), scales.z_nominal
    )
    nominals = Nominals(unit, scales.cost_nominal)
    evaluation = staged.with_points(NO_POINTS).evaluate(
        near.x, near.u, nominals, newton.FINE_TOLERANCE
    )
    system, start = _system(exchange_points(evaluation, nominals), nominals, near)
    return system, system.with_fitted_multipliers(start)


def cold_systems(
    staged: StagedProblem, near: Trajectory
) -> Iterator[tuple[ShootingSystem, ShootingIterate]]:
    """With zero costates: from the path's trajectory, and from the problem's guess."""
    for trajectory in (
        near._replace(multipliers=None),
        staged.default_guess(staged.model.user_nominals.time),
    ):
        yield _cold_system(staged, trajectory)


def _cold_system(
    staged: StagedProblem, trajectory: Trajectory, slack: bool = False
) -> tuple[ShootingSystem, ShootingIterate]:
    """In the problem's estimated units, on a cheap mesh, and with the standing probes alone."""
    nominals, staged = staged.model.default_nominals, staged.with_points(NO_POINTS)
    evaluation = staged.evaluate(
        trajectory.x, trajectory.u, nominals, newton.COARSE_TOLERANCE, None, COLD_CUTS
    )
    return _system(
        evaluation if slack else with_static_points(evaluation, nominals), nominals, trajectory
    )


def _system(
    evaluation: Evaluation, nominals: Nominals, trajectory: Trajectory
) -> tuple[ShootingSystem, ShootingIterate]:
    system = ShootingSystem(evaluation, nominals)
    return system, system.evaluate(system.scaling.scale(trajectory), evaluation)


def _from_nothing(model: StagedModel, schedule: Schedule, slack: bool) -> Trajectory | None:
    budget = newton.Budget(COLD_EVALUATIONS, COLD_STRIDE, COLD_STEP)
    for intervals in (COARSE_INTERVALS, FINER_INTERVALS):
        coarse = model.coarsen(schedule, intervals)
        trajectory = StagedProblem(model, coarse).default_guess(model.user_nominals.time)
        # With zero costates nothing yet says what time is worth, so t_f is held at first.
        held = replace(coarse, earliest=trajectory.times[-1], latest=trajectory.times[-1])
        system, start = _cold_system(StagedProblem(model, held), trajectory, slack)
        if coarse is schedule or not start.scaled.evaluation.needs_many_pieces:
            break
    if not start.scaled.evaluation.error < USELESS:
        return None
    if schedule.free:
        if not (found := newton.solve_smoothed(system, start, budget)):
            return None
        system, start = _cold_system(StagedProblem(model, coarse), system.unscale(found), slack)
    if not (found := newton.solve_on_fixed_mesh(system, start, newton.INITIAL_SMOOTHING, budget)):
        return None
    rest = newton.Budget(budget.left, COLD_STRIDE)
    return extremal_near(StagedProblem(model, schedule), system.unscale(found), rest)


def _best_count(model: StagedModel, stretched: Trajectory) -> Trajectory | None:
    """The cheapest extremal among the numbers of intervals near that of the stretched one."""
    grid = model.equations.grid
    count = grid.intervals_until(stretched.times[-1])
    if count > 2 * COARSE_INTERVALS and not model.needs_fixed_period:
        stretched = (
            extremal_near(StagedProblem(model, grid.stretched(count)), stretched) or stretched
        )
        count = grid.intervals_until(stretched.times[-1])
    counts = [
        k for k in range(count - NEIGHBOURS, count + NEIGHBOURS + 1) if k in grid.interval_counts()
    ]
    found = [trajectory for k in counts if (trajectory := _with_count(model, k, stretched))]
    return min(found, key=lambda trajectory: trajectory.cost, default=None)


def _with_count(model: StagedModel, count: int, near: Trajectory) -> Trajectory | None:
    """The extremal with a fixed period and that many intervals, if its final time suits them.

    The edges of their range are no bounds of the user's, so no force may rest on them.
    """
    grid, end = model.equations.grid, near.times[-1]
    if len(near.u) != count or grid.intervals_until(end) != count:
        near = near._replace(times=near.times * grid.schedule(count).well_inside(end) / end)
    trajectory = extremal_near(StagedProblem(model, grid.unconfined(count)), near)
    if (
        trajectory is None
        or not 0 < trajectory.times[-1] <= (count + 1) * grid.schedule(count).latest
    ):
        return None
    return trajectory if grid.intervals_until(trajectory.times[-1]) == count else None


def _solution(problem: Problem, trajectory: Trajectory | None) -> Solution:
    if trajectory is None or not (np.diff(trajectory.times) > 0).all():
        raise SolveError("shooting did not converge")
    return Solution.from_trajectory(problem, trajectory, "shooting")
