"""Causes by which the solver answered another problem: with a barrier, or fewer constraints."""

import numpy as np

from transcribe.numerics import Array, largest
from transcribe.stages.components import PATH
from transcribe.stages.path import Path
from transcribe.stages.peaks import overshoot, with_probes
from transcribe.stages.probes import Probes, standing_probes

from ..motion.sizes import control_ranges
from ..motion.trajectory import ACCURACY, Trajectory
from ..optimality.nearest import CLOSE, Extremal
from ..shooting.newton import SOFTEST, Budget, Newton, rough_extremal
from ..shooting.system import System, Terms
from ..theorem.feasibility import constraints
from .case import EXPLAINED, Case

# Barriers that are tried, each to match the size of the miss better than the last.
BARRIERS = 6


def interior_point(case: Case) -> str | None:
    """The controls are the optimum with a logarithmic barrier on the inequalities."""
    extremal = case.extremal
    if not extremal or len(extremal.controls) != len(case.controls):
        return None
    if case.isolated_error <= case.tolerance:
        return None
    if not (smoothing := _smoothing(extremal, case.controls)):
        return None
    barrier = smoothing**2 * extremal.equations[0].scaling.cost_unit
    return (
        "an interior-point solver stopped short of its bounds. These controls are the optimum with "
        f"a barrier of {barrier:.1e}. Tighten the solver's tolerance (in IPOPT, tol=1e-12), or "
        "scale the cost up."
    )


def _smoothing(extremal: Extremal, controls: Array) -> float | None:
    """The smoothing of shooting, which is the root of a barrier, that gives these controls."""
    system, terms = extremal.equations
    observed, budget = largest(extremal.errors(controls)), Budget()
    # A control moves with the square of it where it presses on a bound, and else in proportion.
    smoothing, power, last = min(observed, SOFTEST), 2.0, None
    for _ in range(BARRIERS):
        found = Newton(system, budget).converged(system.eased(terms, smoothing), smoothing)
        if not found:
            return None
        theirs = _controls(system, found)
        if largest((theirs - controls) / extremal.ranges) < EXPLAINED * observed:
            return smoothing
        if not (moved := largest(extremal.errors(theirs))):
            return None
        if last and last[0] != smoothing:
            power = np.clip(np.log(moved / last[1]) / np.log(smoothing / last[0]), 0.5, 2)
        terms, last = found, (smoothing, moved)
        smoothing = min(smoothing * (observed / moved) ** (1 / power), SOFTEST)
    return None


def samples_only(case: Case) -> str | None:
    """A path constraint is broken, and the controls are the optimum that holds it at samples."""
    given, components = case.given, case.plant.components
    if not given or not components.path_size or constraints(given, case.tolerance)["path"].holds:
        return None
    probes = standing_probes(case.plant, given.times)
    # A constraint that reads a control has two values at a sampling time. Most solvers hold one.
    ending = (probes.share == 1) & (components.kind[probes.component] == PATH)
    choices = [probes]
    if (second := ending & components.reads_controls[probes.component]).any():
        choices.append(probes[~second])
    miss = case.error if case.extremal else CLOSE
    if not any(_is_optimum_with(given, held, miss) for held in choices):
        return None
    return (
        "constraints held at the sampling times only. These controls are the optimum of that "
        "looser problem. Make the solver hold them at instants inside each interval too; or, if "
        "only the sampling times matter, state them under `samples`."
    )


def _is_optimum_with(given: Trajectory, probes: Probes, miss: float) -> bool:
    """Whether the trajectory keeps these probes, and the extremal with no others explains the
    `miss` in its controls."""
    scale, m = given.sizes.scale, given.plant.m
    at = with_probes(given.stages.resolved(given.x, given.u, scale, ACCURACY), probes, scale)
    if overshoot(at, scale) > EXPLAINED * overshoot(given.expansion, scale):
        return False
    system = System(at, scale)
    start = system.terms(system.scaling.point(Path(given.times, given.x, given.u)), at)
    start = system.with_fitted_forces(start)
    found = rough_extremal(system, start, 0.0, Budget())
    found = found or rough_extremal(system, start, SOFTEST, Budget())
    if not found:
        return False
    ranges = control_ranges(given.u[:, :m], given.control_unit[:m])
    return largest((_controls(system, found) - given.u[:, :m]) / ranges) < EXPLAINED * miss


def _controls(system: System, terms: Terms) -> Array:
    return terms.at.expansion.u[:, : system.stages.plant.m]
