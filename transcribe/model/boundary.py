"""Conditions on the state at given times: the boundary condition, and waypoints.

The boundary condition is the paper's g(q(0), q(t_f)) ∈ S. A waypoint bounds q at one fixed time.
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
from .grid import GRID_RTOL, Grid
from .sets import Box, Region, build_region


@dataclass(frozen=True, eq=False)
class Boundary:
    """The boundary condition: bounds on the ends (q(0), q(t_f)), and a function of them in a set.

    The paper's g is the entries of the ends that have a bound, in order, followed by `function`.

    Attributes:
        lower, upper: (2n,), the bounds on the ends; infinite where there is none.
        function: the user's `boundary`, of (q(0), q(t_f), parameters). It may have no outputs.
        target: the set in which the value of `function` must lie.
        labels: what reports call each entry of g.
    """

    lower: Array
    upper: Array
    function: ca.Function
    target: Region
    labels: tuple[str, ...]

    @property
    def bounded(self) -> Array:
        """The indices in (q(0), q(t_f)) of the entries that have a finite bound."""
        return np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))

    @property
    def fixed_ends(self) -> Array:
        """q(0) and q(t_f), (2, n), where the bounds fix them to one value; NaN elsewhere."""
        return np.where(self.lower == self.upper, self.lower, np.nan).reshape(2, -1)

    @property
    def constrains_end(self) -> bool:
        """Whether there is any condition other than bounds on the initial state."""
        n = len(self.lower) // 2
        return bool(self.target.size or (self.bounded >= n).any())

    @property
    def free_initial_states(self) -> list[int]:
        """The indices of the states whose initial value has no bound and is not in `function`."""
        n = len(self.lower) // 2
        in_function = self.function.jac_sparsity(0, 0).get_col()
        return sorted(set(range(n)) - {*self.bounded, *in_function})

    def apply_function(self, ends: ca.SX, parameters: Any) -> ca.SX:
        """Return the user's boundary function of the symbols `ends` = (q(0), q(t_f)), (2n,)."""
        initial, final = ca.vertsplit(ends, ends.numel() // 2)
        return self.function(initial, final, parameters)

    def g(self, ends: ca.SX, parameters: Any) -> ca.SX:
        """Return the paper's g of the symbols `ends` = (q(0), q(t_f)), (2n,)."""
        bounded_entries = [ends[int(i)] for i in self.bounded]
        return ca.vertcat(*bounded_entries, self.apply_function(ends, parameters))

    @property
    def set(self) -> Region:
        """The paper's S: the product of the bounds on the bounded entries, and `target`."""
        return self.target.prepend_box(self.lower[self.bounded], self.upper[self.bounded])


def build_boundary(
    states: Sequence[str],
    initial: Any,
    final: Any,
    function: ca.Function,
    boundary_set: Any,
    function_labels: Sequence[str],
) -> Boundary:
    """Check the user's `initial`, `final` and `boundary_set`, and return the boundary condition.

    `function` is the traced `boundary`, and `function_labels` names its outputs. Where
    `boundary_set` is None, the function must be zero.
    """
    initial_box = _check_state_bounds(initial, states, "initial")
    final_box = _check_state_bounds(final, states, "final")
    lower = np.concatenate([initial_box.lower, final_box.lower])
    upper = np.concatenate([initial_box.upper, final_box.upper])
    end_labels = [f"{end}({state})" for end in ("initial", "final") for state in states]
    bound_labels = [
        label for label, *bounds in zip(end_labels, lower, upper) if np.isfinite(bounds).any()
    ]
    if boundary_set is None:
        boundary_set = Box(0, 0)
    target = build_region(boundary_set, function_labels, "boundary_set")
    return Boundary(lower, upper, function, target, (*bound_labels, *function_labels))


def _check_state_bounds(stated: Any, states: Sequence[str], place: str) -> Region:
    """Return the box that the user gave for the state at one time.

    `stated` is None, a `Box`, a mapping by name, or one entry for each state. An entry is a value,
    a (lower, upper) pair, or None when free.
    """
    if stated is None or isinstance(stated, Box):
        return build_region(stated, states, place)
    if isinstance(stated, Mapping):
        values.check_keys(stated, tuple(states), place, "state")
        entries = [stated.get(name) for name in states]
    elif isinstance(stated, list | tuple):
        entries = list(stated)
    else:
        entries = list(np.atleast_1d(values.check_numbers(stated, place, infinite=True)))
    if len(entries) != len(states):
        raise InputError(
            f"{place}: expected {len(states)} entries, one for each of {', '.join(states)}, got "
            f"{len(entries)}. An entry is a value, a (lower, upper) pair, or None when free"
        )
    bounds = [_check_bounds(entry, f"{place}, {name}") for name, entry in zip(states, entries)]
    lower, upper = np.array(bounds).T
    return build_region(Box(lower, upper), states, place)


def _check_bounds(entry: Any, place: str) -> Array:
    """Return [lower, upper] for one state, from a finite value, a pair, or None when free."""
    if entry is None:
        return np.array([-np.inf, np.inf])
    bounds = values.check_numbers(entry, place, infinite=np.size(entry) > 1).ravel()
    if bounds.size not in (1, 2):
        raise InputError(f"{place}: expected a value or [lower, upper], got {bounds.size} numbers")
    return bounds[[0, -1]]


class Waypoint(NamedTuple):
    """The condition `lower <= q(time) <= upper`. Each bound is (n,), and infinite where free."""

    time: float
    lower: Array
    upper: Array


def to_waypoint_pairs(stated: Any) -> Any:
    """Turn the user's mapping {time: states} into (time, states) pairs.

    A time may depend on the parameters, and tracing looks for them in values but not in keys. A
    function of the parameters is wrapped, so that its result is turned. Anything else is returned
    as it is.
    """
    if callable(stated):
        return lambda parameters: to_waypoint_pairs(stated(parameters))
    return list(stated.items()) if isinstance(stated, Mapping) else stated


def build_waypoints(pairs: Any, states: tuple[str, ...], grid: Grid) -> tuple[Waypoint, ...]:
    """Check the user's waypoints, and return them in order of time, with those at one time merged.

    `pairs` is None or a tuple of (time, states) tuples: `trace_value` has made every list a tuple.
    """
    if pairs is None:
        return ()
    if not isinstance(pairs, tuple) or not all(_is_pair(pair) for pair in pairs):
        raise InputError(
            "waypoints: expected a mapping from times to states, such as "
            f'{{0.5: {{"{states[0]}": 1}}}}, got {pairs!r:.80}'
        )
    if len(pairs) > limits.MAX_WAYPOINTS:
        raise InputError(f"waypoints: there are more than {limits.MAX_WAYPOINTS:,}, the limit")
    if pairs and grid.free_sampling:
        raise InputError('waypoints: they are not supported with times = "free"')
    _, latest = grid.final_time_bounds
    by_time: dict[float, Waypoint] = {}
    for time, bounds in pairs:
        waypoint = _build_waypoint(time, bounds, states, latest)
        if waypoint.time in by_time:
            waypoint = _merge_waypoints(by_time[waypoint.time], waypoint, states)
        by_time[waypoint.time] = waypoint
    return tuple(by_time[time] for time in sorted(by_time))


def _is_pair(entry: Any) -> bool:
    """Return whether `entry` is a tuple of two items."""
    return isinstance(entry, tuple) and len(entry) == 2


def _build_waypoint(
    stated_time: Any, bounds: Any, states: tuple[str, ...], latest: float
) -> Waypoint:
    """Check the user's time and state bounds for one waypoint, and return it.

    `latest` is the latest final time. A time that is past it only by rounding is moved onto it.
    """
    time = values.check_number(stated_time, "waypoints, t")
    place = f"the waypoint at t = {time:g}"
    if time < 0:
        raise InputError(f"{place}: time starts at 0")
    if time > latest * (1 + GRID_RTOL):
        raise InputError(f"{place}: it is after the latest final time, {latest:g}")
    box = _check_state_bounds(bounds, states, place)
    if not np.isfinite([box.lower, box.upper]).any():
        raise InputError(f"{place}: it bounds no state; give one a value or a range")
    return Waypoint(
        min(time, latest), values.read_only_copy(box.lower), values.read_only_copy(box.upper)
    )


def _merge_waypoints(first: Waypoint, second: Waypoint, states: tuple[str, ...]) -> Waypoint:
    """Return the intersection of two waypoints at one time. An empty one is an `InputError`."""
    lower = np.maximum(first.lower, second.lower)
    upper = np.minimum(first.upper, second.upper)
    crossed = np.flatnonzero(lower > upper)
    if crossed.size:
        raise InputError(
            f"the waypoints at t = {first.time:g} contradict each other in {states[crossed[0]]}"
        )
    return Waypoint(first.time, values.read_only_copy(lower), values.read_only_copy(upper))
