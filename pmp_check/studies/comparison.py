"""Compare two solutions of one problem, with their states and controls matched by name.

Each signal is measured by its own scale, so the user's units do not matter. Costates may differ
where the multipliers are not unique.
"""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from transcribe import log
from transcribe.errors import InputError
from transcribe.model.problem import equations_of
from transcribe.numerics import Array, interpolate_columns
from transcribe.solution import Solution
from transcribe.staged.model import staged_model
from transcribe.staged.scaling import SCALED_ZERO_TOLERANCE
from transcribe.staged.splitting import split_kinks

from ..decision import DEFAULT_TOLERANCE, validate_tolerance
from ..names import Names, match_columns
from ..report import GLOBAL
from ..text_layout import TextLayout
from ..verification import verify
from .free_times import find_unused_times, has_movable_times

logger = logging.getLogger(__name__)

# A difference under this fraction of the largest signal of its kind is rounding.
SIGNAL_ROUNDING_RTOL = 1e-14
# A state's scale is its range, but at least this fraction of its value. The scale of a cost near
# zero is this fraction of what the costates say that the states' ranges are worth.
MIN_COMPARISON_SCALE_FRACTION = 1e-3
# Costates that each fit to some residual may differ by a multiple of it, and be one set still.
# Beyond this multiple they are two sets, which proves that the multipliers are not unique.
DISTINCT_COSTATE_FACTOR = 100
# In that test no residual counts as less than this, which the integration alone may leave.
MIN_COSTATE_RESIDUAL = 1e-10

_NOT_UNIQUE = "The costates differ, as they may: the multipliers are not unique."
_NOT_COMPARED = (
    "The costates differ, and were not compared: a file says that the multipliers are not unique. "
    "Without the problem, nothing shows that either set is right."
)


@dataclass(frozen=True, repr=False)
class Comparison:
    """How two solutions differ. True in an `if` when they `agree`.

    Attributes:
        agree: whether the grids are the same, and the cost and each signal differ by at most
            `tolerance` times their own scale. Costates that are not unique may differ by more.
        control, state, costate, cost: the largest absolute differences, in the user's units.
        tolerance: the relative tolerance.
        notes: sentences on where they differ, and on any names that were matched by position.
    """

    agree: bool
    control: float
    state: float
    costate: float
    cost: float
    tolerance: float
    notes: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.agree

    def to_dict(self) -> dict[str, Any]:
        """Return all the attributes as plain values, for JSON."""
        return asdict(self) | {"notes": list(self.notes)}

    def _layout(self) -> TextLayout:
        """Return what is printed: the outcome, the four differences and the notes."""
        differences = ", ".join(
            f"{key} {getattr(self, key):.1e}" for key in ("control", "state", "costate", "cost")
        )
        outcome = "agree" if self.agree else "DISAGREE"
        verdict = f"{outcome} at a relative tolerance of {self.tolerance:g}"
        facts = [("comparison", verdict), ("differences", differences)]
        return TextLayout(facts, (), (), self.notes)

    def __repr__(self) -> str:
        return self._layout().text()

    def _repr_html_(self) -> str:
        """Return the comparison as HTML, for a notebook."""
        return self._layout().html()


class _SignalPair(NamedTuple):
    """The controls, states or costates of two solutions, at the times of the first.

    `a` and `b` are (times, signals), and `labels` name the signals for a note. With
    `scale_by_range`, a signal's scale is how far it moves, and otherwise how large it is.
    `nominals` are the magnitudes that the problem suggests, which tell rounding about zero.
    """

    labels: Sequence[str]
    a: Array
    b: Array
    nominals: Array | float = 0.0
    scale_by_range: bool = False

    @property
    def difference(self) -> float:
        """The largest absolute difference, over all times and signals."""
        return float(np.abs(self.a - self.b).max())


def compare(a: Solution, b: Solution, *, tol: float = DEFAULT_TOLERANCE) -> Comparison:
    """Return whether and how two solutions differ, at the relative tolerance `tol`.

    Costates may differ where the multipliers are not unique. States and controls are matched by
    name. Where the names differ, they go by position.

    Raises:
        InputError: the states and controls of the two cannot be matched.
    """
    tolerance = validate_tolerance(tol)
    if not (isinstance(a, Solution) and isinstance(b, Solution)):
        raise InputError("compare takes two solutions; read a file with transcribe.load_solution")
    with log.step(logger, "comparing two solutions") as step:
        comparison = _compare(a, b, tolerance)
        step.outcome = "they agree" if comparison.agree else "they disagree"
    return comparison


def _compare(a: Solution, b: Solution, tolerance: float) -> Comparison:
    """Return the comparison of two solutions, for arguments that `compare` has checked.

    Solutions on different grids disagree, unless they differ only in free sampling times at which
    no control changes.
    """
    naming_note = match_columns(Names.of(a), Names.of(b)).note
    originals = a, b
    if not _have_same_grid(a, b, tolerance) and has_movable_times(a.problem or b.problem):
        a, b = _drop_unused_times(a), _drop_unused_times(b)
    same_grid = _have_same_grid(a, b, tolerance)
    controls, states, costates = _pair_signals(a, _arrange_like(a, b), same_grid)
    if same_grid:
        control_note = _describe_mismatch(controls, a.times, tolerance)
        state_note = _describe_mismatch(states, a.times, tolerance)
        costate_note = _describe_mismatch(costates, a.times, tolerance)
        cost_note = ""
        if not have_same_cost(a, b, tolerance):
            cost_note = f"The costs are {a.cost:.12g} and {b.cost:.12g}."
        notes = [control_note, state_note, costate_note, cost_note]
        agree = not any(notes)
        only_costates_differ = costate_note and not (control_note or state_note or cost_note)
        if only_costates_differ and _costates_may_differ(*originals, costates, tolerance):
            agree = True
            notes = [_NOT_UNIQUE if a.problem or b.problem else _NOT_COMPARED]
    else:
        agree = False
        notes = [_describe_grid_mismatch(a, b)]
    return Comparison(
        agree=agree,
        control=controls.difference,
        state=states.difference,
        costate=costates.difference,
        cost=abs(a.cost - b.cost),
        tolerance=tolerance,
        notes=tuple(note for note in (*notes, naming_note) if note),
    )


def _have_same_grid(a: Solution, b: Solution, tolerance: float) -> bool:
    """Return whether both have the same times, to within `tolerance` times the final time."""
    if a.times.shape != b.times.shape:
        return False
    return np.allclose(a.times, b.times, rtol=0, atol=tolerance * a.final_time)


def _drop_unused_times(solution: Solution) -> Solution:
    """Return the solution without the sampling times at which no control changes."""
    kept = ~find_unused_times(solution)
    return replace(
        solution,
        times=solution.times[kept],
        controls=solution.controls[kept[:-1]],
        states=solution.states[kept],
        costates=solution.costates[kept],
    )


def _pair_signals(
    a: Solution, b: Solution, same_grid: bool
) -> tuple[_SignalPair, _SignalPair, _SignalPair]:
    """Return the controls, the states and the costates of two solutions with matching columns.

    Unless they have the `same_grid`, those of `b` are interpolated at the times of `a`.
    """
    controls, states, costates = b.controls, b.states, b.costates
    if not same_grid:
        controls = b.control_at(np.minimum(a.times[:-1], b.final_time))
        states = interpolate_columns(a.times, b.times, states)
        costates = interpolate_columns(a.times, b.times, costates)
    control_labels = [f"control {name}" for name in a.control_names]
    state_labels = [f"state {name}" for name in a.state_names]
    costate_labels = [f"costate of {name}" for name in a.state_names]
    of_controls: Array | float = 0.0
    of_states: Array | float = 0.0
    of_costates: Array | float = 0.0
    if a.problem:
        nominals = staged_model(equations_of(a.problem)).user_nominals
        of_controls, of_states = nominals.control, nominals.state
        of_costates = nominals.cost / nominals.state
    return (
        _SignalPair(control_labels, a.controls, controls, of_controls),
        _SignalPair(state_labels, a.states, states, of_states, scale_by_range=True),
        _SignalPair(costate_labels, a.costates, costates, of_costates),
    )


def _describe_mismatch(pair: _SignalPair, times: Array, tolerance: float) -> str:
    """Return a sentence on where the signals differ most for their scale, or "" if they agree."""
    a, b = pair.a, pair.b
    scales = np.maximum(np.abs(a), np.abs(b)).max(axis=0)
    is_zero = scales <= SCALED_ZERO_TOLERANCE * np.minimum(pair.nominals, 1)
    rounding = SIGNAL_ROUNDING_RTOL * scales.max()
    if pair.scale_by_range:
        scales = np.maximum(np.ptp(a, axis=0), MIN_COMPARISON_SCALE_FRACTION * scales)
    # At this scale, a difference that is only rounding just passes.
    min_scale = rounding / tolerance if rounding else 1.0
    errors = ~is_zero * np.abs(a - b) / np.maximum(scales, min_scale)
    k, i = np.unravel_index(np.argmax(errors), errors.shape)
    if errors[k, i] <= tolerance:
        return ""
    return (
        f"The {pair.labels[int(i)]} differs most at t = {times[k]:.6g}: "
        f"{a[k, i]:.10g} against {b[k, i]:.10g}."
    )


def have_same_cost(a: Solution, b: Solution, tolerance: float) -> bool:
    """Return whether the two costs agree to the relative `tolerance`.

    A cost may be zero by cancellation, so its scale is at least a fraction of what the states'
    ranges are worth, Σ max|p_i| range(q_i).
    """
    worth = np.abs(a.costates).max(axis=0) @ np.ptp(a.states, axis=0) * abs(a.p0)
    scale = max(abs(a.cost), abs(b.cost), MIN_COMPARISON_SCALE_FRACTION * worth)
    return bool(abs(a.cost - b.cost) <= tolerance * scale)


def _describe_grid_mismatch(a: Solution, b: Solution) -> str:
    """Return a sentence on how two grids differ: in one time, or in the number of intervals."""
    if a.times.shape == b.times.shape:
        k = int(np.argmax(np.abs(a.times - b.times)))
        return f"The grids differ, most at t = {a.times[k]:.10g} against {b.times[k]:.10g}."
    return (
        f"The grids differ: {len(a.controls)} intervals until {a.final_time:.10g}, and "
        f"{len(b.controls)} until {b.final_time:.10g}."
    )


def _costates_may_differ(a: Solution, b: Solution, costates: _SignalPair, tolerance: float) -> bool:
    """Return whether both sets of costates are right, because the multipliers are not unique.

    Each set must satisfy Theorem 1. Then either the checker finds the multipliers not unique, or
    the sets are too far apart for their residuals to explain. If neither solution knows its
    problem, their saved `multipliers_unique` decides.
    """
    template = b if a.problem is None else a
    problem = template.problem
    if problem is None:
        return False in (a.multipliers_unique, b.multipliers_unique)
    tol = max(tolerance, DEFAULT_TOLERANCE)
    reports = [
        verify(problem, solution, costates=solution.costates, p0=solution.p0, tol=tol)
        for solution in (_arrange_like(template, a), _arrange_like(template, b))
    ]
    worst_residual = max(
        condition.residual for report in reports for condition in report.conditions.values()
    )
    if worst_residual > tol:
        # On a kink that bends the wrong way, each side may have costates of its own.
        if not split_kinks(staged_model(equations_of(problem))):
            return False
        report = verify(problem, template, tol=tol)
        return report.passed and report.optimality != GLOBAL and not report.multipliers_unique
    explained = DISTINCT_COSTATE_FACTOR * max(worst_residual, MIN_COSTATE_RESIDUAL)
    are_distinct = bool(_describe_mismatch(costates, a.times, explained))
    return are_distinct or not all(report.multipliers_unique for report in reports)


def _arrange_like(template: Solution, solution: Solution) -> Solution:
    """Return `solution` with the order of columns, the names and the problem of `template`."""
    columns = match_columns(Names.of(template), Names.of(solution))
    return replace(
        solution,
        controls=solution.controls[:, columns.controls],
        states=solution.states[:, columns.states],
        costates=solution.costates[:, columns.states],
        state_names=template.state_names,
        control_names=template.control_names,
        problem=template.problem,
    )
