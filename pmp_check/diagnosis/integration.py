"""Causes in the solver's integration: too few steps, or inputs that it interpolated."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from transcribe.integration.pieces import Spans
from transcribe.numerics import Array, largest

from ..motion.trajectory import Trajectory
from ..optimality.nearest import Extremal
from .case import EXPLAINED, Case
from .schemes import RADAU, RK4, SCHEMES, Scheme, Stepper

# States are compared on this many intervals that are furthest off, and as many where u moves most.
COMPARED = 16
# A scheme gave the states if it leaves this share of their defects. Others of its order leave more.
REPRODUCED = 0.02
# No scheme is tried with more steps than this, nor with more than that many numbers of steps.
MOST_STEPS, TRIES = 64, 3
# Enough steps of `RADAU` to tell an interpolated input from a held one.
FINE_STEPS = 8
# Newton steps towards the optimum that a scheme would give.
NEWTON_STEPS = 4
# An error in the integration moves the controls by up to this many times its relative size.
AMPLIFIED = 30.0
# The steps that are advised aim at this share of the tolerance, since the order is only a limit.
MARGIN = 0.5


class Match(NamedTuple):
    scheme: Scheme
    steps: int


def too_few_steps(case: Case) -> str | None:
    """Some usual scheme reproduces the states, or else has these controls as its optimum."""
    error = case.isolated_error
    if case.drift and case.given:
        match = scheme_of_states(case.given, case.given.z)
        evidence = "The states are those of"
        if error > AMPLIFIED * case.drift:
            return None
    elif case.extremal and case.given and error > case.tolerance:
        match = _scheme_of_controls(case.extremal, case.controls)
        evidence = "These controls are the optimum for"
    else:
        return None
    if not match:
        return None
    needed = _steps_needed(match, max(case.judged.residual, error), case.tolerance)
    remedy = f"Use about {_counted(needed)}"
    if needed > MOST_STEPS and match.scheme.order < RK4.order:
        steps = _steps_needed(Match(RK4, 1), _error_of_rk4(case.given), case.tolerance)
        remedy = f"It would need about {needed:,}. Use RK4 with {_counted(steps)}"
    return (
        f"too few integration steps. {evidence} {match.scheme.name} with {_counted(match.steps)} "
        f"in each interval. {remedy}, or an adaptive integrator."
    )


def _counted(steps: int) -> str:
    return "1 step" if steps == 1 else f"{steps:,} steps"


def interpolated_inputs(case: Case) -> str | None:
    """Lines between the controls give the states, or else have the extremal's as their means."""
    change = np.diff(case.controls, axis=0, append=case.controls[-1:])
    if case.drift and case.given:
        given, nx = case.given, case.plant.nx
        ramp = np.zeros_like(given.z)
        ramp[:, nx : nx + case.plant.m] = change
        chosen, defects = _worst_defects(given)
        moved = _stepper(given, chosen, RADAU, FINE_STEPS).increments(given.z[chosen], ramp[chosen])
        if not _explains(_departure(given, chosen, moved), defects, EXPLAINED):
            return None
        evidence = "The states follow straight lines between the controls"
    elif case.extremal and case.candidate.states is None and case.error > case.tolerance:
        before, after = (
            largest(case.extremal.errors(controls[:-1]))
            for controls in (case.controls, case.controls + change / 2)
        )
        if not after < EXPLAINED * before:
            return None
        evidence = "Straight lines between the controls have about the right mean on each interval"
    else:
        return None
    return (
        f"inputs that were interpolated, and not held. {evidence}. Make the solver hold each "
        "control constant until the next sampling time."
    )


def scheme_of_states(given: Trajectory, z: Array) -> Match | None:
    """The scheme that leads from each z (K, nz) to the next of the given states."""
    chosen, defects = _worst_defects(given)

    def departure(scheme: Scheme, steps: int) -> Array:
        moved = _stepper(given, chosen, scheme, steps).increments(z[chosen])
        return _departure(given, chosen, moved)

    return _matching(departure, defects, REPRODUCED)


def _worst_defects(given: Trajectory) -> tuple[Array, Array]:
    """The intervals that tell most, and their defects in units."""
    n = given.plant.n
    defects = given.defects[:, :n] / given.state_unit[:n]
    jumps = np.abs(np.diff(given.u, axis=0, prepend=given.u[:1], append=given.u[-1:]))
    changes = (jumps[:-1] + jumps[1:]) / given.control_unit
    worst = [np.argsort(-np.abs(each).max(axis=1))[:COMPARED] for each in (defects, changes)]
    chosen = np.union1d(*worst)
    return chosen, defects[chosen]


def _stepper(given: Trajectory, chosen: Array, scheme: Scheme, steps: int) -> Stepper:
    spans = Spans(*(ends[chosen] for ends in given.stages.spans))
    return Stepper(given.plant.field, spans, scheme, steps)


def _departure(given: Trajectory, chosen: Array, increments: Array) -> Array:
    """How far these increments of the states are from the true ones, in units."""
    n = given.plant.n
    return (increments[:, :n] - given.increments[chosen, :n]) / given.state_unit[:n]


def _explains(predicted: Array, observed: Array, share: float) -> bool:
    return largest(observed - predicted) < share * largest(observed)


def _matching(
    effect: Callable[[Scheme, int], Array], observed: Array, share: float
) -> Match | None:
    """The scheme whose `effect` comes nearest to the observed one, if it leaves only that share."""
    best, least = None, share * largest(observed)
    for scheme in SCHEMES:
        steps = 1
        for _ in range(TRIES):
            predicted = effect(scheme, steps)
            if (left := largest(observed - predicted)) < least / (2 if best else 1):
                best, least = Match(scheme, steps), left
            ratio = min(largest(predicted) / largest(observed), MOST_STEPS)
            likely = max(round(steps * ratio ** (1 / scheme.order)), 1)
            if likely == steps or likely > MOST_STEPS:
                break
            steps = likely
    return best


class Stepped:
    """The `Motion` of a scheme. Its Hessian is the true motion's, which is near enough."""

    def __init__(self, stepper: Stepper, z: Array, hessian: Callable[[Array], Array]) -> None:
        self._stepper, self._hessian = stepper, hessian
        self.increments, self.jacobian = stepper.with_jacobian(z)

    def hessian(self, weights: Array) -> Array:
        return self._hessian(weights)

    def again(self, z: Array) -> "Stepped":
        return Stepped(self._stepper, z, self._hessian)


def _scheme_of_controls(extremal: Extremal, controls: Array) -> Match | None:
    # A scheme says nothing of the states between its steps, where a peak would have to be read.
    if len(controls) != len(extremal.controls) or extremal.equations[0].stages.probes.inner.any():
        return None
    observed = (controls - extremal.controls) / extremal.ranges
    return _matching(partial(_moved_optimum, extremal, largest(observed)), observed, EXPLAINED)


def _moved_optimum(extremal: Extremal, observed: float, scheme: Scheme, steps: int) -> Array:
    """How the controls move, as shares of their ranges, when a scheme integrates the problem.

    One Newton step shows the size of that, and more are taken only if it is near the `observed`.
    """
    system, terms = extremal.equations
    plant, at = system.stages.plant, terms.at.expansion
    motion = Stepped(Stepper(plant.field, at.stages.spans, scheme, steps), at.z, at.motion.hessian)
    terms = system.terms(terms.point, replace(at, motion=motion))
    for _ in range(NEWTON_STEPS):
        step = system.newton_step(terms, 0.0)
        controls = system.scaling.trajectory(terms.point.variables + step.variables)[1]
        moved = (controls[:, : plant.m] - extremal.controls) / extremal.ranges
        if not EXPLAINED * observed < largest(moved) < observed / EXPLAINED:
            break
        terms = system.moved(terms, step)
    return moved


def _error_of_rk4(given: Trajectory) -> float:
    """The drift, in units, that one step of RK4 in each interval would leave."""
    every = np.arange(len(given.u))
    moved = _stepper(given, every, RK4, 1).increments(given.z)
    return min(largest(np.cumsum(_departure(given, every, moved), axis=0)), 1.0)


def _steps_needed(match: Match, error: float, tolerance: float) -> int:
    """By the scheme's order, rounded up to two digits."""
    steps = max(match.steps * (error / (MARGIN * tolerance)) ** (1 / match.scheme.order), 1.0)
    unit = 10 ** max(math.floor(math.log10(steps)) - 1, 0)
    return int(math.ceil(steps / unit) * unit)
