"""Why a candidate fails. A cause is offered only where it reproduces the miss.

The cause that the solver has found a local optimum, and there is a better one.

Causes by which the solver answered another problem: with a barrier, or fewer constraints.

Causes in how the answer was written down: too few digits, or controls in the wrong rows.
"""

from collections.abc import Iterator

import numpy as np

from transcribe.model.equations import resting_control
from transcribe.numerics import Array, max_norm
from transcribe.staged.constraints import PATH
from transcribe.staged.exchange import max_violation, with_points
from transcribe.staged.model import StagedModel, Trajectory
from transcribe.staged.points import ConstraintPoints, static_points
from transcribe.staged.problem import StagedProblem

from ..certify.convexity import is_convex
from ..certify.feasibility import constraints
from ..certify.scales import control_ranges
from ..certify.trajectory import INTEGRATION_TOLERANCE, CandidateTrajectory
from ..propose.nearest import CLOSE, Extremal, nearest_extremal
from ..report import LIKELY_CAUSE
from ..shooting.newton import (
    COARSE_TOLERANCE,
    INITIAL_SMOOTHING,
    Budget,
    SemismoothNewton,
    solve_on_fixed_mesh,
)
from ..shooting.solver import COARSE_INTERVALS, COLD_EVALUATIONS, cold_systems
from ..shooting.system import ShootingIterate, ShootingSystem
from .case import EXPLAINED, Case
from .fixed_step import interpolated_inputs, scheme_of_states, too_few_steps

# The levels that are tried, in units from rest, as far as the bounds allow.
STRIDES = (0.0, 2.0, -2.0, 8.0, -8.0)

# Barriers that are tried, each to match the size of the miss better than the last.
BARRIERS = 6

# A number is up to half a unit of its last digit off. Half as much is left to a solver.
ROUNDINGS = 1.5
# Numbers in memory that are the same with at most this many decimals have been rounded.
DECIMALS = 8


def likely_causes(case: Case, passes_at: float | None) -> list[str]:
    # Each of these accounts for the controls and for the states.
    causes = [too_few_digits(case, passes_at) or shifted_rows(case) or interpolated_inputs(case)]
    if not causes[0]:
        causes = [samples_only(case) or interior_point(case)]
        if case.drift or not causes[0]:
            causes.append(too_few_steps(case))
    causes.append(another_optimum(case))
    return [f"{LIKELY_CAUSE}{cause}" for cause in causes if cause]


def another_optimum(case: Case) -> str | None:
    """The candidate is near its extremal, and shooting from elsewhere finds a cheaper one."""
    model, extremal = case.plant, case.extremal
    if not extremal or case.error > EXPLAINED or is_convex(model.equations):
        return None
    to_beat = (
        extremal.trajectory.cost - COARSE_TOLERANCE * extremal.shooting_system[0].nominals.cost
    )
    cheaper = [
        trajectory
        for trajectory in _rough_extremals(model, extremal.trajectory)
        if trajectory.cost < to_beat
    ]
    for seed in sorted(cheaper, key=lambda trajectory: trajectory.cost):
        better = nearest_extremal(model, [extremal.staged.interpolate(seed)])
        if better and better.trajectory.cost < to_beat:
            sign = model.equations.sign
            return (
                "another local optimum does better. The extremal near these controls has a cost "
                f"of {sign * extremal.trajectory.cost:.10g}, and one elsewhere has "
                f"{sign * better.trajectory.cost:.10g}. Try other guesses, as `run --starts 16` does."
            )
    return None


def _rough_extremals(model: StagedModel, near: Trajectory) -> Iterator[Trajectory]:
    """On a coarse grid, from controls that stay at one level."""
    schedule = model.equations.grid.unconfined(len(near.u))
    staged = StagedProblem(model, model.coarsen(schedule, COARSE_INTERVALS))
    plain = staged.default_guess(near.times[-1])
    for level in _levels(model):
        trajectory = model.make_trajectory(
            plain.times, near.x[0, : model.n], np.tile(level, (len(plain.u), 1))
        )
        x = staged.simulate(trajectory.x[0], trajectory.u, model.default_nominals, COARSE_TOLERANCE)
        if not np.isfinite(x).all():
            continue
        system, start = next(cold_systems(staged, trajectory._replace(x=x)))
        start = system.with_fitted_multipliers(start)
        if found := solve_on_fixed_mesh(system, start, INITIAL_SMOOTHING, Budget(COLD_EVALUATIONS)):
            yield system.unscale(found)


def _levels(model: StagedModel) -> list[Array]:
    rest, (lower, upper) = resting_control(model.equations), model.equations.control_set.hull
    levels = [
        np.clip(rest + stride * model.user_nominals.control, lower, upper) for stride in STRIDES
    ]
    return list(np.unique(levels, axis=0))


def interior_point(case: Case) -> str | None:
    """The controls are the optimum with a logarithmic barrier on the inequalities."""
    extremal = case.extremal
    if not extremal or len(extremal.controls) != len(case.controls):
        return None
    if case.isolated_error <= case.tolerance:
        return None
    if not (smoothing := _smoothing(extremal, case.controls)):
        return None
    barrier = smoothing**2 * extremal.shooting_system[0].scaling.cost_nominal
    return (
        "an interior-point solver stopped short of its bounds. These controls are the optimum with "
        f"a barrier of {barrier:.1e}. Tighten the solver's tolerance (in IPOPT, tol=1e-12), or "
        "scale the cost up."
    )


def _smoothing(extremal: Extremal, controls: Array) -> float | None:
    """The smoothing of shooting, which is the root of a barrier, that gives these controls."""
    system, iterate = extremal.shooting_system
    observed, budget = max_norm(extremal.errors(controls)), Budget()
    # A control moves with the square of it where it presses on a bound, and else in proportion.
    smoothing, power, last = min(observed, INITIAL_SMOOTHING), 2.0, None
    for _ in range(BARRIERS):
        found = SemismoothNewton(system, budget).converged(
            system.with_ball_multipliers(iterate, smoothing), smoothing
        )
        if not found:
            return None
        theirs = _controls(system, found)
        if max_norm((theirs - controls) / extremal.ranges) < EXPLAINED * observed:
            return smoothing
        if not (moved := max_norm(extremal.errors(theirs))):
            return None
        if last and last[0] != smoothing:
            power = np.clip(np.log(moved / last[1]) / np.log(smoothing / last[0]), 0.5, 2)
        iterate, last = found, (smoothing, moved)
        smoothing = min(smoothing * (observed / moved) ** (1 / power), INITIAL_SMOOTHING)
    return None


def samples_only(case: Case) -> str | None:
    """A path constraint is broken, and the controls are the optimum that holds it at samples."""
    given, components = case.given, case.plant.constraints
    if not given or not components.path_size or constraints(given, case.tolerance)["path"].holds:
        return None
    points = static_points(case.plant, given.times)
    # A constraint that reads a control has two values at a sampling time. Most solvers hold one.
    ending = (points.fraction == 1) & (components.kind[points.constraint] == PATH)
    choices = [points]
    if (second := ending & components.reads_controls[points.constraint]).any():
        choices.append(points[~second])
    miss = case.error if case.extremal else CLOSE
    if not any(_is_optimum_with(given, held, miss) for held in choices):
        return None
    return (
        "constraints held at the sampling times only. These controls are the optimum of that "
        "looser problem. Make the solver hold them at instants inside each interval too; or, if "
        "only the sampling times matter, state them under `samples`."
    )


def _is_optimum_with(given: CandidateTrajectory, points: ConstraintPoints, miss: float) -> bool:
    """Whether the trajectory keeps these probes, and the extremal with no others explains the
    `miss` in its controls."""
    nominals, m = given.scales.nominals, given.model.m
    evaluation = with_points(
        given.staged.evaluate(given.x, given.u, nominals, INTEGRATION_TOLERANCE), points, nominals
    )
    if max_violation(evaluation, nominals) > EXPLAINED * max_violation(given.evaluation, nominals):
        return False
    system = ShootingSystem(evaluation, nominals)
    start = system.evaluate(
        system.scaling.scale(Trajectory(given.times, given.x, given.u)), evaluation
    )
    start = system.with_fitted_multipliers(start)
    found = solve_on_fixed_mesh(system, start, 0.0, Budget())
    found = found or solve_on_fixed_mesh(system, start, INITIAL_SMOOTHING, Budget())
    if not found:
        return False
    ranges = control_ranges(given.u[:, :m], given.control_nominal[:m])
    return max_norm((_controls(system, found) - given.u[:, :m]) / ranges) < EXPLAINED * miss


def _controls(system: ShootingSystem, iterate: ShootingIterate) -> Array:
    return iterate.scaled.evaluation.u[:, : system.staged.model.m]


def too_few_digits(case: Case, passes_at: float | None) -> str | None:
    """The candidate is the exact extremal, but for the digits that it lacks."""
    exact, candidate = case.solution, case.candidate
    if not exact or not case.extremal or len(exact.controls) != len(case.controls):
        return None
    units, times = case.extremal.shooting_system[0].nominals.z[: case.plant.n], exact.times[:, None]
    parts = [(case.controls, exact.controls, candidate.control_rounding, case.extremal.ranges)]
    if candidate.states is not None:
        parts.append((candidate.states, exact.states, candidate.state_rounding, units))
    if candidate.times is not None and case.plant.has_time_state:
        rounding = np.array([candidate.time_rounding]) if candidate.time_rounding else None
        parts.append((candidate.times[:, None], times, rounding, times[-1]))
    rounded = False
    for own, true, rounding, size in parts:
        apart = np.abs(own - true[: len(own)]).max(axis=0)
        explained = ROUNDINGS * (_rounding(own) if rounding is None else rounding)
        if (apart > explained + case.tolerance * size).any():
            return None
        rounded |= bool((np.minimum(apart, explained) > EXPLAINED * case.tolerance * size).any())
    if not rounded:
        return None
    remedy = f", or use a tolerance of {passes_at:.0e} (--tol)" if passes_at else ""
    return (
        "too few digits. The numbers are those of the exact extremal, rounded. Save more "
        f"digits{remedy}."
    )


def _rounding(values: Array) -> Array:
    """Half a unit in the last decimal, where all the values have few."""
    for decimals in range(DECIMALS + 1):
        if np.array_equal(values, values.round(decimals)):
            return np.full(values.shape[1], 0.5 * 10.0**-decimals)
    return np.zeros(values.shape[1])


def shifted_rows(case: Case) -> str | None:
    """Moved by a row, the controls are the extremal's, or give the states."""
    if _fits_shifted(case, 1):
        remedy = "Move them up by one row"
        if case.judged.held == "after":
            remedy = (
                "If each row's control acts on the interval that ends at its time, as in GEKKO, "
                'use --held before (held="before" in Python)'
            )
        return f"controls shifted by a row. Each belongs to the interval before. {remedy}."
    if _fits_shifted(case, -1):
        remedy = "The first is missing: move them down by one row"
        if case.judged.held == "before":
            remedy = "Leave out --held before"
        return f"controls shifted by a row. Each belongs to the interval after. {remedy}."
    return None


def _fits_shifted(case: Case, rows: int) -> bool:
    """Whether the control of each interval k is in the row k + `rows`."""
    intervals, nx = len(case.controls), case.plant.nx
    sources = np.arange(intervals) + rows
    shifted = case.controls[np.clip(sources, 0, intervals - 1)]
    if case.extremal and len(case.extremal.controls) == intervals:
        # The rows at the ends are left out: one has no control to move, and one none to receive.
        before = max_norm(case.extremal.errors(case.controls)[1:-1])
        after = max_norm(case.extremal.errors(shifted)[(sources >= 0) & (sources < intervals)])
        if before > case.tolerance and after < EXPLAINED * before:
            return True
    if not case.drift or not case.given:
        return False
    z = case.given.z.copy()
    z[:, nx : nx + case.plant.m] = shifted
    if scheme_of_states(case.given, case.given.z):
        return False
    return scheme_of_states(case.given, z) is not None
