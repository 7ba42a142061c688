"""Constraint points: each imposes one constraint at one instant, and makes one row of its stage.

The static points, at sampling times and waypoints, follow from the grid and are listed here. Those
that depend on the trajectory are chosen in `exchange`.

There are K intervals, or stages, each with the variables z. h(t, z) is a constraint, and a kink is
where the state takes h across a corner or a jump. A waypoint bounds the state at one stated time.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..model.grid import GRID_RTOL
from ..numerics import Array, finite_or_zero
from .constraints import DEPARTURE, HOLD, PATH, PIN, SAMPLE, WAYPOINT
from .model import StagedModel


@dataclass(frozen=True, eq=False)
class ConstraintPoints:
    """A list of points, each of which imposes lower <= h <= upper. Every field is (points,).

    Attributes:
        stage: the interval in which the point lies.
        constraint: the number of h in `ConstraintFunctions`.
        fraction: where in that interval, from 0 to 1. A tracking point starts its search there.
        time: the time at which the point stays when a free time moves its interval. NaN for a
            point that keeps its fraction instead.
        tracks: whether it is a tracking point, which follows a local maximum of h or a kink as the
            trajectory changes.
        is_constant: whether h there reads only values that the problem fixes. Such a point is
            evaluated, but its row has no bounds, and so no multiplier.
        lower, upper: the bounds.
        kink: for a point that tracks a kink, the index of that kink.
        side: -1 to stay just before the state crosses the kink, and 1 just after. 0 for no kink.
    """

    stage: Array
    constraint: Array
    fraction: Array
    time: Array
    tracks: Array
    is_constant: Array
    lower: Array
    upper: Array
    kink: Array
    side: Array

    @classmethod
    def create(
        cls,
        stage: Any,
        constraint: Any,
        fraction: Any,
        *,
        time: Any = np.nan,
        tracks: Any = False,
        is_constant: Any = False,
        lower: Any = -np.inf,
        upper: Any = 0.0,
        kink: Any = 0,
        side: Any = 0,
    ) -> "ConstraintPoints":
        """The points from fields that broadcast together. By default they impose h <= 0."""
        indices = np.asarray(stage, dtype=int), np.asarray(constraint, dtype=int)
        fraction = 1.0 * np.asarray(fraction)
        columns = np.broadcast_arrays(
            *indices, fraction, time, tracks, is_constant, lower, upper, kink, side
        )
        return cls(*(column.ravel() for column in columns))

    @classmethod
    def concatenate(cls, *parts: "ConstraintPoints") -> "ConstraintPoints":
        """The points of all the `parts`, in order."""
        by_field = zip(*(part._columns for part in parts))
        return cls(*(np.concatenate(columns) for columns in by_field))

    def __len__(self) -> int:
        return len(self.stage)

    def __getitem__(self, chosen: Array) -> "ConstraintPoints":
        """The points that the mask or the indices `chosen` pick."""
        return ConstraintPoints(*(column[chosen] for column in self._columns))

    @property
    def _columns(self) -> list[Array]:
        """The arrays of all the fields, in order."""
        return [getattr(self, field.name) for field in fields(self)]

    def has_same_rows_as(self, other: "ConstraintPoints") -> bool:
        """Whether both list the same points in the same order, wherever tracking points start."""
        if len(self) != len(other):
            return False
        ours = replace(self, fraction=np.where(self.tracks, 0, self.fraction))
        theirs = replace(other, fraction=np.where(other.tracks, 0, other.fraction))
        pairs = zip(ours._columns, theirs._columns)
        return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)

    def distinct(self, digits: int) -> "ConstraintPoints":
        """The points less any that repeats an earlier one, to that many `digits` of a fraction."""
        place = [self.stage, self.fraction.round(digits), finite_or_zero(self.time), self.side]
        _, firsts = np.unique(np.column_stack([self.constraint, *place]), axis=0, return_index=True)
        return self[np.sort(firsts)]

    def freeze(self) -> "ConstraintPoints":
        """A copy in which only the points on kinks (`side` ≠ 0) track, and none on a maximum."""
        return replace(self, tracks=self.side != 0)

    @cached_property
    def is_interior(self) -> Array:
        """A mask of the points inside their interval, and of all that have a fixed `time`.

        Those may come to lie inside as the interval moves. Each interior point needs an integration
        of its own, from the start of its interval.
        """
        return ((self.fraction > 0) & (self.fraction < 1)) | np.isfinite(self.time)

    @cached_property
    def index_in_stage(self) -> Array:
        """For each point, the number of points of its stage that come before it in the list."""
        order = np.argsort(self.stage, kind="stable")
        stages = self.stage[order]
        index = np.empty_like(order)
        # A point's place in the sorted list, less the place where its stage begins.
        index[order] = np.arange(len(order)) - np.searchsorted(stages, stages)
        return index


NO_POINTS = ConstraintPoints.create([], [], [])


def static_points(model: StagedModel, times: Array) -> ConstraintPoints:
    """The points at the sampling `times` (K+1,) and the waypoints, which every trajectory needs."""
    if not len(model.constraints):
        return NO_POINTS
    intervals = len(times) - 1
    points = ConstraintPoints.concatenate(
        _sampling_time_points(model, intervals),
        _hold_points(model, intervals),
        _waypoint_points(model, times),
        _departure_points(model, intervals),
        _pin_points(model, intervals),
    )
    return replace(points, is_constant=_is_constant(model, points, intervals))


def _sampling_time_points(model: StagedModel, intervals: int) -> ConstraintPoints:
    """The points of the `PATH` and `SAMPLE` constraints at the sampling times.

    All are imposed at the start of each interval. A path constraint that reads t or the state is
    also imposed at the end: of every interval if it may jump at a sampling time, and otherwise only
    of the last. A sample constraint that reads no control is also imposed at the final time.
    """
    constraints = model.constraints
    is_path = constraints.kind == PATH
    is_sample = constraints.kind == SAMPLE
    lower = np.full(len(constraints), -np.inf)
    lower[is_sample] = np.where(model.equations.samples.equalities, 0.0, -np.inf)

    is_varying_path = is_path & constraints.varies_in_interval
    at_each_start = np.flatnonzero(is_path | is_sample)
    at_each_end = np.flatnonzero(is_varying_path & constraints.may_jump)
    at_final_time = np.flatnonzero(
        (is_varying_path & ~constraints.may_jump) | (is_sample & ~constraints.reads_controls)
    )
    stages = np.arange(intervals)[:, None]
    return ConstraintPoints.concatenate(
        ConstraintPoints.create(stages, at_each_start, 0, lower=lower[at_each_start]),
        ConstraintPoints.create(stages, at_each_end, 1),
        ConstraintPoints.create(intervals - 1, at_final_time, 1, lower=lower[at_final_time]),
    )


def _hold_points(model: StagedModel, intervals: int) -> ConstraintPoints:
    """The equalities u_k = u_(k-1) of each control that is kept for r > 1 intervals."""
    holds = model.equations.hold_intervals
    # There is one in each stage whose index k leaves a remainder on division by r.
    stage, slow_control = np.nonzero(np.arange(intervals)[:, None] % holds[holds > 1])
    numbers = np.flatnonzero(model.constraints.kind == HOLD)
    return ConstraintPoints.create(stage, numbers[slow_control], 0, lower=0.0)


def _waypoint_points(model: StagedModel, times: Array) -> ConstraintPoints:
    """A point for each state that each waypoint bounds, on the grid `times` (K+1,).

    A waypoint within rounding of a sampling time is put on it. With a free final time, the points
    stay at the waypoint's time as their interval moves.
    """
    numbers = np.flatnonzero(model.constraints.kind == WAYPOINT)
    parts = [NO_POINTS]
    for time, lower, upper in model.equations.waypoints:
        stage = int(np.searchsorted(times[1:-1], time * (1 + GRID_RTOL), side="right"))
        fraction = (time - times[stage]) / (times[stage + 1] - times[stage])
        if abs(fraction - round(fraction)) < GRID_RTOL:
            fraction = round(fraction)
        bounded = np.isfinite(lower) | np.isfinite(upper)
        bounds = {"lower": lower[bounded], "upper": upper[bounded]}
        fixed_time = time if model.equations.grid.has_free_final_time and time > 0 else np.nan
        parts.append(
            ConstraintPoints.create(stage, numbers[bounded], fraction, time=fixed_time, **bounds)
        )
    return ConstraintPoints.concatenate(*parts)


def _departure_points(model: StagedModel, intervals: int) -> ConstraintPoints:
    """A point for each departure, at the start of the first interval or the end of the last."""
    at_final_time = np.array([each.at_final_time for each in model.functions.departures], dtype=int)
    numbers = np.flatnonzero(model.constraints.kind == DEPARTURE)
    return ConstraintPoints.create(at_final_time * (intervals - 1), numbers, at_final_time)


def _pin_points(model: StagedModel, intervals: int) -> ConstraintPoints:
    """An equality for each control on each interval where it is pinned."""
    pins = model.equations.pins_on(intervals)
    stage, control = np.nonzero(~np.isnan(pins))
    numbers, values = np.flatnonzero(model.constraints.kind == PIN), pins[stage, control]
    return ConstraintPoints.create(stage, numbers[control], 0, lower=values, upper=values)


def _is_constant(model: StagedModel, points: ConstraintPoints, intervals: int) -> Array:
    """A mask of the `points` at t = 0 or the final time that read only values fixed there.

    No solver can change such a point, and its row would repeat the boundary condition.
    """
    # Whether t and each entry of z are unknowns: at t = 0 in the first row, at t_f in the second.
    is_unknown = np.ones((2, 1 + model.nz), dtype=bool)
    is_unknown[:, 0] = [False, model.equations.grid.has_free_final_time]
    is_unknown[:, 1 : 1 + model.n] = np.isnan(model.equations.boundary.fixed_ends)
    is_unknown[0, 1:][model.memory_slice] = False
    # (points, 2): whether the constraint reads any unknown, at each of the two ends.
    reads_unknown = (model.constraints.incidence @ is_unknown.T)[points.constraint]
    constant_at_start = (points.stage == 0) & (points.fraction == 0) & ~reads_unknown[:, 0]
    constant_at_end = (
        (points.stage == intervals - 1) & (points.fraction == 1) & ~reads_unknown[:, 1]
    )
    return ~points.is_interior & (constant_at_start | constant_at_end)
