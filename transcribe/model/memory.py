"""Earlier values of the controls: `previous(u)` and `u(t - d)`.

What a digital controller remembers: earlier controls, and those that it holds for longer.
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
from .grid import SLIVER, Grid

CONSTANT_DELAY = "a delay must be a constant: a number, or an expression in the parameters"


class Lag(NamedTuple):
    """A control as it was `delay` earlier, or on the interval before where that is None."""

    control: int
    delay: float | None


@dataclass(frozen=True)
class Reading:
    """A `Lag` as it is stated, before the parameters have values.

    A delay that depends on them is `formula`, and `delay` is then a text that identifies it.
    """

    control: int
    delay: float | str | None
    formula: ca.Function | None = field(default=None, compare=False)

    def at(self, parameters: Any) -> Lag:
        if isinstance(self.delay, str):
            assert self.formula is not None
            return Lag(self.control, float(self.formula(parameters)))
        return Lag(self.control, self.delay)


class History:
    """Hands out one symbol for each earlier value of a control that a statement asks for."""

    def __init__(self, controls: ca.SX, parameters: ca.SX) -> None:
        self.controls, self.parameters = controls, parameters
        self.symbols: dict[Reading, ca.SX] = {}

    def previous(self, control: int) -> ca.SX:
        return self._symbol(Reading(control, None))

    def delayed(self, control: int, delay: Any) -> ca.SX:
        if isinstance(delay, ca.SX) and not delay.is_constant():
            formula = self._formula(delay)
            return self._symbol(Reading(control, formula.serialize(), formula))
        if isinstance(delay, ca.SX):
            delay = ca.DM(delay)
        length = checked_delay(delay, "the delay")
        if length == 0:
            return self.controls[control]
        return self._symbol(Reading(control, length))

    def read_by(self, expression: ca.SX) -> dict[Reading, ca.SX]:
        """The symbols that appear in `expression`."""
        if not self.symbols:
            return {}
        present = graph.symbols_in(expression)
        return {
            reading: symbol
            for reading, symbol in self.symbols.items()
            if symbol.element_hash() in present
        }

    def _symbol(self, reading: Reading) -> ca.SX:
        if reading not in self.symbols:
            self.symbols[reading] = ca.SX.sym(f"lagged_{len(self.symbols)}")
        return self.symbols[reading]

    def _formula(self, delay: ca.SX) -> ca.Function:
        """In symbols of a fixed name, so that equal formulas serialise alike."""
        if not delay.is_scalar():
            raise InputError("a delay is one number; write u.delayed(d)[i] for each control")
        if not graph.symbols_in(delay) <= graph.symbols_in(self.parameters):
            raise InputError(CONSTANT_DELAY)
        p = ca.SX.sym("p", self.parameters.numel())
        return ca.Function("delay", [p], [ca.substitute(delay, self.parameters, p)])


def checked_delay(delay: Any, place: str) -> float:
    length = values.number(delay, place)
    if length < 0:
        raise InputError(f"{place} is {length:g}, which reads the future; it must be 0 or more")
    return length


def written(lag: Lag, controls: tuple[str, ...]) -> str:
    """The lag as a problem file spells it."""
    name = controls[lag.control]
    return f"previous({name})" if lag.delay is None else f"{name}(t - {lag.delay:g})"


def lags(
    readings: Sequence[Reading], parameters: Array, controls: tuple[str, ...], grid: Grid
) -> tuple[Lag, ...]:
    """The readings at these parameters, once the grid is seen to allow them."""
    found = tuple(reading.at(parameters) for reading in readings)
    for lag in found:
        if lag.delay is None:
            continue
        checked_delay(lag.delay, f"the delay of {controls[lag.control]}")
        if grid.free_sampling:
            raise InputError(
                f'{written(lag, controls)}: a delay is not supported with times = "free". '
                "Fix the sampling times, or use the previous control"
            )
        if grid.stretches:
            raise InputError(
                f"{written(lag, controls)}: a delay is not supported on a grid that stretches "
                "with a free final time. Give a period, or fix the final time"
            )
    return found


def before(stated: Any, controls: tuple[str, ...], lagged: Sequence[Lag]) -> Array:
    """(m,): each control before t = 0, or NaN where it is not given."""
    result = np.full(len(controls), np.nan)
    for control, value in _by_control(stated, controls, "before").items():
        result[control] = values.number(value, f"before, {controls[control]}")
    for lag in lagged:
        if lag.delay != 0 and math.isnan(result[lag.control]):
            name = controls[lag.control]
            raise InputError(
                f"before: {written(lag, controls)} reads {name} before t = 0, so give its value "
                f"there: {name} = {{ min = ..., max = ..., before = 0 }} in [controls], "
                f'or before={{"{name}": 0}} in Python'
            )
    return values.frozen(result)


def holds(periods: Any, controls: tuple[str, ...], grid: Grid) -> Array:
    """(m,): the number of sampling intervals for which each control is held."""
    result = np.ones(len(controls), dtype=int)
    for control, period in _by_control(periods, controls, "periods").items():
        place = f"the period of {controls[control]}"
        result[control] = _hold(values.positive(period, place), grid, place)
    result.flags.writeable = False
    return result


def depths(lagged: Sequence[Lag], held: Array, grid: Grid) -> dict[int, int]:
    """How many earlier values of each control must be kept. Each costs as much as a state."""
    found = dict.fromkeys(np.flatnonzero(held > 1).tolist(), 1)
    for control, delay in lagged:
        depth = 1 if delay is None else _intervals_within(delay, grid)
        found[control] = max(depth, found.get(control, 0))
    return found


def _by_control(stated: Any, controls: tuple[str, ...], place: str) -> dict[int, Any]:
    """The entries that are given, from a mapping by name or from one for each control."""
    if stated is None:
        return {}
    if isinstance(stated, Mapping):
        values.keyed(stated, controls, place, "control")
        entries = [stated.get(name) for name in controls]
    elif isinstance(stated, list | tuple):
        entries = list(stated)
    else:
        entries = values.numbers(stated, place).ravel().tolist()
    if len(entries) != len(controls):
        raise InputError(
            f"{place}: expected a mapping by name, or {len(controls)} entries, one for each of "
            f"{', '.join(controls)}; got {len(entries)}"
        )
    return {control: entry for control, entry in enumerate(entries) if entry is not None}


def _hold(period: float, grid: Grid, place: str) -> int:
    if grid.free_sampling:
        raise InputError(f'{place}: a slower control is not supported with times = "free"')
    clock = grid.even_period
    if clock is None:
        kind = "stretches with a free final time" if grid.stretches else "is given by its times"
        raise InputError(
            f"{place}: a slower control is not supported on a grid that {kind}. "
            "Give the clock a period"
        )
    multiple = period / clock
    if multiple > limits.INTERVALS:
        raise InputError(f"{place}: {period:g} is over the limit of {limits.INTERVALS:,} intervals")
    whole = round(multiple)
    if whole < 1 or abs(multiple - whole) > SLIVER * whole:
        raise InputError(
            f"{place}: {period:.12g} is not a whole multiple of the clock's period, {clock:.12g}"
        )
    return whole


def _intervals_within(delay: float, grid: Grid) -> int:
    """The most earlier intervals that a delay reaches into."""
    if (period := grid.even_period) is not None:
        return math.ceil(min(delay / period, limits.INTERVALS) - SLIVER)
    assert grid.times is not None
    starts = grid.times[:-1]
    reached = np.searchsorted(starts, starts - delay * (1 - SLIVER), side="right") - 1
    return int((np.arange(len(starts)) - reached).max())
