"""What a digital controller remembers: earlier values of its controls.

A problem's functions may read a control's lags: `previous(u)`, its value on the interval before,
and `u(t - d)`, its held value a delay d earlier. A slower control, which is held for several
sampling intervals, must be remembered too. Each remembered value becomes a state of the staged
problem.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .. import limits
from ..errors import InputError
from ..numerics import Array
from . import graph, values
from .grid import GRID_RTOL, Grid


class Lag(NamedTuple):
    """Control number `control` as it was `delay` earlier, or for None on the interval before."""

    control: int
    delay: float | None


@dataclass(frozen=True)
class StatedLag:
    """A `Lag` as it is stated, before the parameters have values.

    If the delay depends on the parameters, `formula` is that function of them. `delay` is then the
    serialised formula, so that lags with equal formulas compare equal.
    """

    control: int
    delay: float | str | None
    formula: ca.Function | None = field(default=None, compare=False)

    def evaluate(self, parameters: Any) -> Lag:
        """Return the lag for these values of the parameters."""
        if isinstance(self.delay, str):
            assert self.formula is not None
            return Lag(self.control, float(self.formula(parameters)))
        return Lag(self.control, self.delay)


class ControlHistory:
    """Hands out one symbol for each lag that a problem's functions ask for as they are read.

    `controls` (m,) and `parameters` are the symbols in which those functions are written.
    `symbols` holds the lags that have been asked for so far.
    """

    def __init__(self, controls: ca.SX, parameters: ca.SX) -> None:
        self.controls = controls
        self.parameters = parameters
        self.symbols: dict[StatedLag, ca.SX] = {}

    def previous(self, control: int) -> ca.SX:
        """Return the symbol for the value of control number `control` on the interval before."""
        return self._symbol_for(StatedLag(control, None))

    def delayed(self, control: int, delay: Any) -> ca.SX:
        """Return the symbol for the value of control number `control` at the time t - delay.

        `delay` is a number or an expression in the parameters. The number 0 gives the control.
        """
        if isinstance(delay, ca.SX) and not delay.is_constant():
            formula = self._build_delay_formula(delay)
            return self._symbol_for(StatedLag(control, formula.serialize(), formula))
        if isinstance(delay, ca.SX):
            delay = ca.DM(delay)
        delay = _check_delay(delay, "the delay")
        if delay == 0:
            return self.controls[control]
        return self._symbol_for(StatedLag(control, delay))

    def lags_in(self, expression: ca.SX) -> dict[StatedLag, ca.SX]:
        """Return the lags that appear in `expression`, each with its symbol."""
        if not self.symbols:
            return {}
        hashes = graph.symbols_in(expression)
        return {
            lag: symbol for lag, symbol in self.symbols.items() if symbol.element_hash() in hashes
        }

    def _symbol_for(self, lag: StatedLag) -> ca.SX:
        """Return the symbol of `lag`, which is created the first time that it is asked for."""
        if lag not in self.symbols:
            self.symbols[lag] = ca.SX.sym(f"lagged_{len(self.symbols)}")
        return self.symbols[lag]

    def _build_delay_formula(self, delay: ca.SX) -> ca.Function:
        """Return the expression `delay` as a function of the parameters, which is all it may read.

        The function's symbols have a fixed name, so that equal formulas serialise alike.
        """
        if not delay.is_scalar():
            raise InputError("a delay is one number; write u.delayed(d)[i] for each control")
        if not graph.symbols_in(delay) <= graph.symbols_in(self.parameters):
            raise InputError(
                "a delay must be a constant: a number, or an expression in the parameters"
            )
        symbols = ca.SX.sym("p", self.parameters.numel())
        return ca.Function("delay", [symbols], [ca.substitute(delay, self.parameters, symbols)])


def format_lag(lag: Lag, controls: tuple[str, ...]) -> str:
    """Return the lag as a problem file spells it: "previous(u)" or "u(t - 0.5)"."""
    name = controls[lag.control]
    return f"previous({name})" if lag.delay is None else f"{name}(t - {lag.delay:g})"


def evaluate_lags(
    stated_lags: Sequence[StatedLag], parameters: Array, controls: tuple[str, ...], grid: Grid
) -> tuple[Lag, ...]:
    """Return the lags for these values of the parameters.

    Raises `InputError` for a negative delay, and for any delay if the sampling times can move.
    """
    lags = tuple(stated.evaluate(parameters) for stated in stated_lags)
    for lag in lags:
        if lag.delay is None:
            continue
        _check_delay(lag.delay, f"the delay of {controls[lag.control]}")
        if grid.free_sampling:
            raise InputError(
                f'{format_lag(lag, controls)}: a delay is not supported with times = "free". '
                "Fix the sampling times, or use the previous control"
            )
        if grid.stretches:
            raise InputError(
                f"{format_lag(lag, controls)}: a delay is not supported on a grid that stretches "
                "with a free final time. Give a period, or fix the final time"
            )
    return lags


def _check_delay(stated: Any, place: str) -> float:
    """Return the user's delay as a float, which must be finite and not negative."""
    delay = values.check_number(stated, place)
    if delay < 0:
        raise InputError(f"{place} is {delay:g}, which reads the future; it must be 0 or more")
    return delay


def check_controls_before(stated: Any, controls: tuple[str, ...], lags: Sequence[Lag]) -> Array:
    """Return the controls before t = 0, (m,), from the user's `before`; NaN where not given.

    A control must be given if any of the `lags` reads its past.
    """
    before = np.full(len(controls), np.nan)
    for control, value in _entries_by_control(stated, controls, "before").items():
        before[control] = values.check_number(value, f"before, {controls[control]}")
    for lag in lags:
        if lag.delay != 0 and math.isnan(before[lag.control]):
            name = controls[lag.control]
            raise InputError(
                f"before: {format_lag(lag, controls)} reads {name} before t = 0, so give its value "
                f"there: {name} = {{ min = ..., max = ..., before = 0 }} in [controls], "
                f'or before={{"{name}": 0}} in Python'
            )
    return values.read_only_copy(before)


def count_hold_intervals(periods: Any, controls: tuple[str, ...], grid: Grid) -> Array:
    """Return the number of sampling intervals for which each control is held, (m,).

    `periods` is the user's argument of that name. A control with no period of its own has 1.
    """
    hold_intervals = np.ones(len(controls), dtype=int)
    for control, stated in _entries_by_control(periods, controls, "periods").items():
        place = f"the period of {controls[control]}"
        period = values.check_positive(stated, place)
        hold_intervals[control] = _count_intervals_in_period(period, grid, place)
    hold_intervals.flags.writeable = False
    return hold_intervals


def _count_intervals_in_period(period: float, grid: Grid, place: str) -> int:
    """Return a control's own `period` divided by the grid's, which must give a whole number."""
    if grid.free_sampling:
        raise InputError(f'{place}: a slower control is not supported with times = "free"')
    grid_period = grid.even_period
    if grid_period is None:
        kind = "stretches with a free final time" if grid.stretches else "is given by its times"
        raise InputError(
            f"{place}: a slower control is not supported on a grid that {kind}. "
            "Give the clock a period"
        )
    ratio = period / grid_period
    if ratio > limits.MAX_INTERVALS:
        raise InputError(
            f"{place}: {period:g} is over the limit of {limits.MAX_INTERVALS:,} intervals"
        )
    intervals = round(ratio)
    if intervals < 1 or abs(ratio - intervals) > GRID_RTOL * intervals:
        raise InputError(
            f"{place}: {period:.12g} is not a whole multiple of the clock's period, "
            f"{grid_period:.12g}"
        )
    return intervals


def _entries_by_control(stated: Any, controls: tuple[str, ...], place: str) -> dict[int, Any]:
    """Return {index of a control: the user's entry for it}, leaving out entries that are None.

    `stated` is None, a mapping by name, or one entry for each control.
    """
    if stated is None:
        return {}
    if isinstance(stated, Mapping):
        values.check_keys(stated, controls, place, "control")
        entries = [stated.get(name) for name in controls]
    elif isinstance(stated, list | tuple):
        entries = list(stated)
    else:
        entries = values.check_numbers(stated, place).ravel().tolist()
    if len(entries) != len(controls):
        raise InputError(
            f"{place}: expected a mapping by name, or {len(controls)} entries, one for each of "
            f"{', '.join(controls)}; got {len(entries)}"
        )
    return {control: entry for control, entry in enumerate(entries) if entry is not None}


def count_remembered_values(
    lags: Sequence[Lag], hold_intervals: Array, grid: Grid
) -> dict[int, int]:
    """Return {index of a control: how many of its earlier values must be remembered}.

    A control that is held for several intervals (`hold_intervals`, (m,)) needs one, and so does
    `previous`. A delay needs one for each interval that it reaches back into. Each costs as much as
    a state.
    """
    slower_controls = np.flatnonzero(hold_intervals > 1).tolist()
    depth_of = dict.fromkeys(slower_controls, 1)
    for control, delay in lags:
        depth = 1 if delay is None else _count_intervals_in_delay(delay, grid)
        depth_of[control] = max(depth, depth_of.get(control, 0))
    return depth_of


def _count_intervals_in_delay(delay: float, grid: Grid) -> int:
    """Return the greatest number of intervals by which t - delay lies behind t, over all t."""
    period = grid.even_period
    if period is not None:
        return math.ceil(min(delay / period, limits.MAX_INTERVALS) - GRID_RTOL)
    assert grid.times is not None
    # In each interval, t - delay reaches furthest back at the start. Times before 0 are in -1.
    starts = grid.times[:-1]
    delayed_starts = starts - delay * (1 - GRID_RTOL)
    interval_reached = np.searchsorted(starts, delayed_starts, side="right") - 1
    return int((np.arange(len(starts)) - interval_reached).max())
