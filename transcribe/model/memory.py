"""What a digital controller remembers: earlier controls, and those that it holds for longer."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import limits
from ..errors import InputError
from ..numerics import Array
from . import values
from .grid import SLIVER, Grid
from .lags import Lag, Reading, checked_delay, written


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
