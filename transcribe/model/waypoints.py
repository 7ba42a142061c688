"""Bounds on the state at given instants."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import limits
from ..errors import InputError
from ..numerics import Array
from . import values
from .boundary import state_bounds
from .grid import SLIVER, Grid


class Waypoint(NamedTuple):
    """`lower <= q(time) <= upper`, each (n,) and infinite where a state is free."""

    time: float
    lower: Array
    upper: Array


def as_pairs(stated: Any) -> Any:
    """A mapping from times as (time, states) pairs, in which a time may depend on parameters."""
    if callable(stated):
        return lambda parameters: as_pairs(stated(parameters))
    return list(stated.items()) if isinstance(stated, Mapping) else stated


def waypoints(pairs: Any, states: tuple[str, ...], grid: Grid) -> tuple[Waypoint, ...]:
    """Check what the user said. The result is in order of time, with one for each instant."""
    if pairs is None:
        return ()
    if not isinstance(pairs, tuple) or not all(_is_pair(pair) for pair in pairs):
        raise InputError(
            "waypoints: expected a mapping from times to states, such as "
            f'{{0.5: {{"{states[0]}": 1}}}}, got {pairs!r:.80}'
        )
    if len(pairs) > limits.WAYPOINTS:
        raise InputError(f"waypoints: there are more than {limits.WAYPOINTS:,}, the limit")
    if pairs and grid.free_sampling:
        raise InputError('waypoints: they are not supported with times = "free"')
    found: dict[float, Waypoint] = {}
    for time, bounds in pairs:
        point = _waypoint(time, bounds, states, grid.span[1])
        if point.time in found:
            point = _joined(found[point.time], point, states)
        found[point.time] = point
    return tuple(found[time] for time in sorted(found))


def _is_pair(entry: Any) -> bool:
    return isinstance(entry, tuple) and len(entry) == 2


def _waypoint(stated_time: Any, bounds: Any, states: tuple[str, ...], latest: float) -> Waypoint:
    time = values.number(stated_time, "waypoints, t")
    place = f"the waypoint at t = {time:g}"
    if time < 0:
        raise InputError(f"{place}: time starts at 0")
    if time > latest * (1 + SLIVER):
        raise InputError(f"{place}: it is after the latest final time, {latest:g}")
    box = state_bounds(bounds, states, place)
    if not np.isfinite([box.lower, box.upper]).any():
        raise InputError(f"{place}: it bounds no state; give one a value or a range")
    return Waypoint(min(time, latest), values.frozen(box.lower), values.frozen(box.upper))


def _joined(first: Waypoint, second: Waypoint, states: tuple[str, ...]) -> Waypoint:
    lower, upper = np.maximum(first.lower, second.lower), np.minimum(first.upper, second.upper)
    if (crossed := np.flatnonzero(lower > upper)).size:
        raise InputError(
            f"the waypoints at t = {first.time:g} contradict each other in {states[crossed[0]]}"
        )
    return Waypoint(first.time, values.frozen(lower), values.frozen(upper))
