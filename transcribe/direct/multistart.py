"""Look for the best of several local optima."""

import contextlib
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import limits
from ..errors import InputError, SolveError
from ..model import values
from ..model.grid import Schedule
from ..model.problem import Problem, equations
from ..model.units import Units
from ..numerics import Array
from ..parallel import Progress, each
from ..solution import Solution
from . import passes, search
from .ipopt import NEAR
from .iterate import Iterate
from .passes import ROUGH
from .search import Guess
from .starts import drawn, followed, random_levels
from .transcription import NoSolution, Transcription

# Optima whose controls differ by less than this share of their unit are one optimum.
SAME_OPTIMUM = 1e-2
# This many of the best optima are each improved by up to this many jumps, among this many levels.
LEADERS, JUMPS, LEVELS = 2, 8, 32


class _Found(NamedTuple):
    iterate: Iterate
    units: Units


def local_optima(
    problem: Problem,
    guess: Guess = None,
    *,
    starts: int = 16,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> list[Solution]:
    """The distinct solutions that `starts` starts lead to, best first.

    The first start is that of `solve`, and the others are drawn from `seed`. From the best few, the
    search then jumps to control levels that raise an interval's Hamiltonian. The result does not
    depend on the `executor`. `progress(done, total)` is called as solves end, in each of the
    phases.
    """
    equations(problem)
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed: must be a whole number, zero or more, got {seed!r}")
    if guess is not None and not isinstance(guess, Solution):
        problem = problem.replace(guess=guess)
        guess = None

    def phase(task: Callable[..., list[_Found]], items: Any) -> list[_Found]:
        results = each(partial(_quietly, task, problem), items, executor, progress)
        errors = [result for result in results if isinstance(result, Exception)]
        for error in errors:
            if isinstance(error, InputError) or len(errors) == len(results):
                raise error
        return [found for result in results if isinstance(result, list) for found in result]

    indices = range(values.count(starts, "starts", limits.STARTS))
    rough = _distinct(phase(partial(_start, guess, seed), indices))
    rough = _distinct(rough + phase(partial(_jumps, seed), rough[:LEADERS]))
    return [found.iterate.solution(problem) for found in _distinct(phase(_refined, rough))]


def _quietly(task: Callable[..., list[_Found]], problem: Problem, item: Any) -> list[_Found]:
    """Each task builds its own transcription, so that none depends on those before it."""
    with np.errstate(all="ignore"):
        return task(Transcription(equations(problem)), item)


def _start(guess: Guess, seed: int, transcription: Transcription, index: int) -> list[_Found]:
    if index == 0:
        return [_Found(search.from_guess(transcription, guess), transcription.units)]
    schedule = search.first_schedule(transcription)
    try:
        return [
            _Found(
                passes.rough(
                    transcription, schedule, drawn(transcription, schedule, seed, index), NEAR
                ),
                transcription.units,
            )
        ]
    except NoSolution as error:
        raise SolveError(f"start {index} failed ({error})") from None


def _jumps(seed: int, transcription: Transcription, leader: _Found) -> list[_Found]:
    """The ever better optima that large changes of the control on some intervals lead to."""
    best, transcription.units = leader
    schedule = search.first_schedule(transcription).coarsened(len(best.controls))
    levels = random_levels(transcription, np.random.default_rng(seed), LEVELS)
    found, share = [], 0.5
    with contextlib.suppress(NoSolution):
        for _ in range(JUMPS):
            best = replace(best.on(schedule), cost=best.cost)
            gains = _gains(transcription, schedule, best, levels)
            if gains.max() < ROUGH:
                break
            jumping = gains.max(axis=0) >= share * gains.max()
            controls = np.where(jumping[:, None], levels[gains.argmax(axis=0)], best.controls)
            start = followed(transcription, schedule, replace(best, controls=controls))
            landed = passes.explore(transcription, schedule, start, NEAR)
            if landed.cost < best.cost - ROUGH * transcription.units.cost:
                best = landed
                found.append(_Found(best, transcription.units))
            elif jumping.sum() == 1:
                break
            else:
                share = 1.0
    return found


def _gains(
    transcription: Transcription, schedule: Schedule, solved: Iterate, levels: Array
) -> Array:
    """(levels, K): how much each control level would raise each interval's Hamiltonian, in units
    of cost. Unlike the gradient, this sees the basins of other optima."""
    transcription.control_error(schedule, solved, ROUGH)
    nlp, z = transcription.nlp(schedule, solved), transcription.z(solved)
    weights = np.column_stack([nlp.point(solved).lam[nlp.layout.defects], -np.ones(len(z))])
    now, rises = nlp.intervals.values(z), []
    for level in levels / transcription.units.control:
        z[:, transcription.plant.nx :] = level
        rises.append(np.sum(weights * (nlp.intervals.values(z) - now), axis=1))
    return np.nan_to_num(rises, posinf=0)


def _refined(transcription: Transcription, rough: _Found) -> list[_Found]:
    transcription.units = rough.units
    return [_Found(search.optimum(transcription, rough.iterate), transcription.units)]


def _distinct(found: list[_Found]) -> list[_Found]:
    kept: list[_Found] = []
    for new in sorted(found, key=lambda new: new.iterate.cost):
        if not any(_same(new.iterate, old.iterate, old.units) for old in kept):
            kept.append(new)
    return kept


def _same(a: Iterate, b: Iterate, units: Units) -> bool:
    return (
        a.controls.shape == b.controls.shape
        and bool((np.abs(a.controls - b.controls) <= SAME_OPTIMUM * units.control).all())
        and bool((np.abs(a.states[0] - b.states[0]) <= SAME_OPTIMUM * units.state).all())
        and abs(a.cost - b.cost) <= ROUGH * units.cost
    )
