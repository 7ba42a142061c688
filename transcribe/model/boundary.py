"""The boundary condition g(q(0), q(t_f)) ∈ S.

Bounds on the state at given instants.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .. import limits
from ..errors import InputError
from ..numerics import Array
from . import values
from .grid import SLIVER, Grid
from .sets import Box, Region, region
from .values import keyed, numbers


@dataclass(frozen=True, eq=False)
class Boundary:
    """Bounds (2n,) on the ends (q(0), q(t_f)), and a function of the ends that lies in `target`.

    The paper's g is the bounded components of the ends, in order, followed by that function.
    """

    lower: Array
    upper: Array
    function: ca.Function
    target: Region
    labels: tuple[str, ...]

    @property
    def bounded(self) -> Array:
        return np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))

    @property
    def pinned(self) -> Array:
        """(2, n): the value of each state that is fixed at the start and at the end, else NaN."""
        return np.where(self.lower == self.upper, self.lower, np.nan).reshape(2, -1)

    @property
    def constrains_end(self) -> bool:
        """Whether there is any condition but bounds on the initial state."""
        return bool(self.target.size or (self.bounded >= len(self.lower) // 2).any())

    @property
    def unconstrained_start(self) -> list[int]:
        """The states of whose initial value the boundary condition says nothing."""
        read = self.function.jac_sparsity(0, 0).get_col()
        return sorted(set(range(len(self.lower) // 2)) - {*self.bounded, *read})

    def general(self, ends: ca.SX, parameters: Any) -> ca.SX:
        return self.function(*ca.vertsplit(ends, ends.numel() // 2), parameters)

    def g(self, ends: ca.SX, parameters: Any) -> ca.SX:
        return ca.vertcat(*(ends[int(i)] for i in self.bounded), self.general(ends, parameters))

    @property
    def set(self) -> Region:
        """The paper's S."""
        return self.target.after(self.lower[self.bounded], self.upper[self.bounded])


def boundary(
    states: Sequence[str],
    initial: Any,
    final: Any,
    function: ca.Function,
    target: Any,
    labels: Sequence[str],
) -> Boundary:
    """Check what the user said about the ends. Without a target, the function must vanish."""
    boxes = [state_bounds(initial, states, "initial"), state_bounds(final, states, "final")]
    lower = np.concatenate([box.lower for box in boxes])
    upper = np.concatenate([box.upper for box in boxes])
    ends = [f"{end}({state})" for end in ("initial", "final") for state in states]
    bounded = [label for label, *sides in zip(ends, lower, upper) if np.isfinite(sides).any()]
    target = region(Box(0, 0) if target is None else target, labels, "boundary_set")
    return Boundary(lower, upper, function, target, (*bounded, *labels))


def state_bounds(stated: Any, states: Sequence[str], place: str) -> Region:
    """The box that the user gave for the state at one instant."""
    if stated is None or isinstance(stated, Box):
        return region(stated, states, place)
    if isinstance(stated, Mapping):
        keyed(stated, tuple(states), place, "state")
        entries = [stated.get(name) for name in states]
    elif isinstance(stated, list | tuple):
        entries = list(stated)
    else:
        entries = list(np.atleast_1d(numbers(stated, place, infinite=True)))
    if len(entries) != len(states):
        raise InputError(
            f"{place}: expected {len(states)} entries, one for each of {', '.join(states)}, got "
            f"{len(entries)}. An entry is a value, a (lower, upper) pair, or None when free"
        )
    sides = np.array([_sides(entry, f"{place}, {name}") for name, entry in zip(states, entries)])
    return region(Box(*sides.T), states, place)


def _sides(entry: Any, place: str) -> Array:
    if entry is None:
        return np.array([-np.inf, np.inf])
    sides = numbers(entry, place, infinite=np.size(entry) > 1).ravel()
    if sides.size not in (1, 2):
        raise InputError(f"{place}: expected a value or [lower, upper], got {sides.size} numbers")
    return sides[[0, -1]]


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
