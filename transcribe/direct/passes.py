"""Solve the NLP of one schedule from one start: roughly first, then on the true grid in full."""

from dataclasses import replace

import numpy as np

from ..model.grid import Schedule
from .ipopt import COLD, DIVERGED, INVALID, NEAR, ROOM, SUCCEEDED, WARM
from .iterate import Iterate
from .polish import newton, polish, violation
from .rescaling import rescale, shrink_to
from .transcription import NoSolution, Transcription

# The integration error, in scaled variables and summed over the horizon: of the answer, and of the
# rough solution from which it is reached.
ACCURATE, ROUGH = 2e-11, 1e-4
# A rough solution is done again if the integration turns out this bad along it.
MISLEADING = 1e-2
# IPOPT's tolerance for a rough solution, for a full one, and for accepting a predicted one.
ROUGH_TOLERANCE, FULL_TOLERANCE, ACCEPTANCE = 1e-6, 1e-11, 1e-7
# The rough grid, and the most by which each grid on the way up is finer than the last.
COARSE_INTERVALS, REFINEMENT = 30, 12
# A polish that did not converge leaves a solution only within these, in scaled variables.
FEASIBLE, STATIONARY = 1e-8, 1e-6
# Newton's method on a nonlinear problem is trusted not to leave its basin with steps this short.
TRUSTED_STEP = 1.0
# Scaled multipliers beyond this are suspect even in a rough solution, which is then polished.
SUSPECT = 1e3
# How far, in units, the controls may go from a start that diverged without a limit.
FENCE = 3.0


def rough(
    transcription: Transcription, schedule: Schedule, start: Iterate, setting: str = COLD
) -> Iterate:
    """A local optimum to a few digits, on a coarse grid where the true one is fine."""
    coarse = schedule.coarsened(COARSE_INTERVALS)
    transcription.start_over()
    transcription.control_error(coarse, start.on(coarse), ROUGH)
    name, steps, _ = transcription.method
    finer = schedule.coarsened(REFINEMENT * COARSE_INTERVALS)
    if (name == "dop853" and steps > 1) or (
        name in ("erk", "rosenbrock") and not transcription.stiff(start.on(finer))
    ):
        # The plant moves much within a coarse interval, and the control should follow it.
        coarse = finer
        transcription.start_over()
    try:
        return explore(transcription, coarse, start, setting)
    except NoSolution as failure:
        if not transcription.equations.boundary.constrains_end:
            raise
        if str(failure) == DIVERGED:
            return explore(transcription, coarse, _fenced(transcription, coarse, start), NEAR)
        # A redundant end condition contradicts the others by the integration's error.
        return explore(transcription, coarse, start, setting, room=10 * ROUGH)


def _fenced(transcription: Transcription, schedule: Schedule, start: Iterate) -> Iterate:
    """A rough solution with the controls held near the start's. Until the target is met, a cost
    that only the target bounds can lead IPOPT away."""
    equations, transcription.units = transcription.equations, transcription.estimate
    omega, reach = equations.control_set, FENCE * transcription.units.control
    lower = np.maximum(omega.lower, start.controls.min(axis=0) - reach)
    upper = np.minimum(omega.upper, start.controls.max(axis=0) + reach)
    transcription.equations = replace(
        equations, control_set=replace(omega, lower=lower, upper=upper)
    )
    try:
        return explore(transcription, schedule, start, COLD)
    finally:
        transcription.equations = equations


def explore(
    transcription: Transcription,
    schedule: Schedule,
    start: Iterate,
    setting: str,
    room: float = 0.0,
) -> Iterate:
    """Run IPOPT with rough integration, and again where that, or the units, proved misleading."""
    start = replace(start.on(schedule), multipliers=None)
    transcription.control_error(schedule, start, ROUGH)
    for attempt in range(3):
        try:
            result = _interior_point(transcription, schedule, start, setting, room, ROUGH_TOLERANCE)
        except NoSolution as failure:
            # Seeming divergence may come of units that are far too small, after a target of
            # sin(pi).
            if attempt or not (
                rescale(transcription, failure.reached)
                if str(failure) == DIVERGED
                else transcription.control_error(schedule, failure.reached, ROUGH, rounds=1)
            ):
                raise
            continue
        misled = transcription.control_error(schedule, result, ROUGH, MISLEADING)
        if not (rescale(transcription, result) or misled):
            break
        start, setting = (start, setting) if misled else (result, NEAR)
    return result


def refine(transcription: Transcription, schedule: Schedule, near: Iterate) -> Iterate:
    """The optimum on `schedule` that lies near a known one, accurately integrated."""
    ratio = schedule.intervals / len(near.controls)
    levels = int(np.ceil(np.log(max(ratio, 1)) / np.log(REFINEMENT)))
    for level in range(levels - 1, 0, -1):
        between = schedule.coarsened(round(schedule.intervals / ratio ** (level / levels)))
        near = near.on(between)
        transcription.start_over()
        transcription.control_error(between, near, ROUGH)
        near = _corrected(transcription, between, near, final=False)
    near = near.on(schedule)
    if levels:
        transcription.start_over()
    if transcription.accuracy > 2 * ACCURATE:
        transcription.control_error(schedule, near, ACCURATE)
    while True:
        near = _corrected(transcription, schedule, near, final=True)
        shrunk = shrink_to(transcription, near)
        if not (transcription.control_error(schedule, near, ACCURATE, 2 * ACCURATE) or shrunk):
            break
    if transcription.accuracy > FEASIBLE:
        raise NoSolution(
            f"an integration error of {transcription.accuracy:.1e} that would not fall", near
        )
    return near


def _corrected(
    transcription: Transcription, schedule: Schedule, near: Iterate, final: bool
) -> Iterate:
    """Newton's method predicts the solution. On the `final` grid IPOPT starts there, and as a rule
    accepts it at once. Where the prediction fails, IPOPT does all the work."""
    nlp = transcription.nlp(schedule, near)
    start, reach = nlp.point(near), np.inf if transcription.plant.exact else TRUSTED_STEP
    point, _, converged = polish(nlp, start) if near.abnormal else newton(nlp, start, reach=reach)
    if not converged:
        tolerance = FULL_TOLERANCE if final else ROUGH_TOLERANCE
        try:
            return _interior_point(transcription, schedule, near, NEAR, 0.0, tolerance)
        except NoSolution:
            return _interior_point(transcription, schedule, near, COLD, ROOM, tolerance)
    if final:
        outcome = transcription.ipopt(nlp)(nlp, point, WARM, ACCEPTANCE, 0.0)
        if outcome.status != SUCCEEDED or outcome.iterations:
            moved = polish(nlp, outcome.point)
            if (
                moved.converged
                and nlp.evaluate(moved.point.x).f < nlp.evaluate(point.x).f - FEASIBLE
            ):
                point = moved.point
    return nlp.iterate(point)


def _interior_point(
    transcription: Transcription,
    schedule: Schedule,
    start: Iterate,
    setting: str,
    room: float,
    tolerance: float,
) -> Iterate:
    """IPOPT and the polish. A full solution is measured, whatever the status says."""
    nlp, is_rough = transcription.nlp(schedule, start), tolerance == ROUGH_TOLERANCE
    reached, status, _ = transcription.ipopt(nlp)(nlp, nlp.point(start), setting, tolerance, room)
    if is_rough and status == SUCCEEDED and np.abs(reached.lam).max() < SUSPECT:
        return nlp.iterate(reached)
    if status not in (DIVERGED, INVALID):
        point, residual, converged = polish(nlp, reached)
        slack = ROUGH / STATIONARY if is_rough else 1
        if converged or (
            residual < STATIONARY * slack and violation(nlp, point.x) < FEASIBLE * slack
        ):
            return nlp.iterate(point)
    raise NoSolution(status, nlp.iterate(reached))
