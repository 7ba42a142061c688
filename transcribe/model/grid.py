"""The sampling times 0 = t_0 < ... < t_K = t_f, at which the control may change.

A `Grid` is what the user said about them, and may leave the number of intervals K open. A
`Schedule` has a definite K, and gives each time as an affine function of the final time t_f.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import limits
from ..errors import InputError
from ..numerics import Array, spread_indices
from .values import check_count, check_number, check_numbers, check_positive, read_only_copy

# Times that differ by less than this fraction, of a period or of the time itself, differ only by
# rounding. So 2.1 / 0.3 makes 7 intervals, and not a tiny eighth.
GRID_RTOL = 1e-9
# The value of the argument `times` that makes the sampling times part of the answer.
FREE_SAMPLING = "free"


@dataclass(frozen=True)
class FreeTime:
    """A final time that is part of the answer, between `min` and `max`.

    `guess`, if given, is where the search for it starts, and must lie between the two.
    """

    min: Any = 0.0
    max: Any = math.inf
    guess: Any = None


@dataclass(frozen=True, eq=False)
class Schedule:
    """K sampling intervals whose ends are `fixed + moving * t_f`, for t_f in [earliest, latest].

    `fixed` and `moving` are (K+1,). With a fixed final time, `moving` is zero. With a free one, it
    is each time's fraction of t_f if the intervals stretch, and (0, ..., 0, 1) if they have a
    fixed period. `latest` may be infinite.
    """

    fixed: Array
    moving: Array
    earliest: float
    latest: float

    @classmethod
    def from_times(cls, times: Array) -> "Schedule":
        """Return the schedule with exactly these times, (K+1,), and so a fixed final time."""
        return cls(times, np.zeros_like(times), times[-1], times[-1])

    @property
    def intervals(self) -> int:
        """K, the number of intervals."""
        return len(self.fixed) - 1

    @property
    def has_free_final_time(self) -> bool:
        """Whether the final time is a variable."""
        return bool(self.moving[-1])

    def times(self, final_time: float) -> Array:
        """Return the times (K+1,) for this final time, which is ignored unless it is free."""
        return self.fixed + self.moving * final_time

    def times_near(self, final_time: float) -> Array:
        """Return the times (K+1,) for the allowed final time that is nearest to this one."""
        return self.times(float(np.clip(final_time, self.earliest, self.latest)))

    def clip_starting_final_time(self, final_time: float) -> float:
        """Return the nearest allowed final time that is not in the first tenth of the range.

        This is for starting a solve: with a fixed period, the last interval may have no length at
        `earliest`, and then its control has no gradient. A range without an end has no such
        tenth.
        """
        if self.latest == math.inf:
            return max(final_time, self.earliest)
        lowest = 0.9 * self.earliest + 0.1 * self.latest
        return float(np.clip(final_time, lowest, self.latest))

    def coarsen(self, intervals: int) -> "Schedule":
        """Return a schedule with that many intervals, each the union of consecutive ones of these.

        If that would not more than halve their number, return this schedule unchanged.
        """
        if self.intervals <= 2 * intervals:
            return self
        kept = spread_indices(self.intervals + 1, intervals + 1)
        return replace(self, fixed=self.fixed[kept], moving=self.moving[kept])


@dataclass(frozen=True, eq=False)
class Grid:
    """A final time, and the rule that places the sampling times before it.

    Exactly one of `period` and `fractions` is None.

    Attributes:
        final_time: a number, or a `FreeTime` whose bounds have been checked.
        period: T, if the sampling times are 0, T, 2T, ... The last interval may be shorter.
        fractions: (K+1,), the times divided by the final time, if the user gave `intervals` or
            `times`.
        stated_times: (K+1,), the user's own `times`, ending with the final time; else None.
        free_sampling: whether the sampling times are part of the answer. If so, `fractions` are
            even, and are only where a solver starts.
    """

    final_time: float | FreeTime
    period: float | None
    fractions: Array | None
    stated_times: Array | None = None
    free_sampling: bool = False

    @property
    def has_free_final_time(self) -> bool:
        """Whether the final time is part of the answer."""
        return isinstance(self.final_time, FreeTime)

    @property
    def stretches(self) -> bool:
        """Whether the final time is free, and all the intervals stretch in proportion to it."""
        return self.has_free_final_time and self.period is None

    @property
    def has_free_interval_count(self) -> bool:
        """Whether K is part of the answer, as it is with a free final time and a fixed period."""
        return self.has_free_final_time and self.period is not None

    @property
    def even_period(self) -> float | None:
        """The period T, as stated or as t_f / K.

        None if the user listed the times, or if they stretch or are free.
        """
        if self.fractions is None:
            return self.period
        if self.has_free_final_time or self.free_sampling or self.stated_times is not None:
            return None
        _, final_time = self.final_time_bounds
        return final_time / (len(self.fractions) - 1)

    @property
    def final_time_bounds(self) -> tuple[float, float]:
        """The earliest and the latest final time, which are equal if it is fixed."""
        if isinstance(self.final_time, FreeTime):
            return self.final_time.min, self.final_time.max
        return self.final_time, self.final_time

    @property
    def likely_final_time(self) -> float:
        """Where a search for the final time starts: the user's guess, or the middle of the bounds.

        With no upper bound it is the larger of twice the lower bound and ten periods, or 1 if
        there is neither.
        """
        if isinstance(self.final_time, FreeTime) and self.final_time.guess is not None:
            return self.final_time.guess
        earliest, latest = self.final_time_bounds
        if latest < math.inf:
            return (earliest + latest) / 2
        return max(2 * earliest, 10 * (self.period or 0)) or 1.0

    @cached_property
    def times(self) -> Array | None:
        """The sampling times and the final time, (K+1,). None if the final time is free."""
        if self.has_free_final_time:
            return None
        _, final_time = self.final_time_bounds
        return read_only_copy(self.times_until(final_time))

    def intervals_until(self, final_time: float) -> int:
        """Return K for this final time. Raises `InputError` if a period makes too many."""
        if self.fractions is not None:
            return len(self.fractions) - 1
        assert self.period is not None
        periods = final_time / self.period
        if periods - GRID_RTOL > limits.MAX_INTERVALS:
            raise InputError(
                f"period: {self.period:g} makes {periods:,.7g} intervals, over the limit of "
                f"{limits.MAX_INTERVALS:,}. Use a longer period"
            )
        return max(1, math.ceil(periods - GRID_RTOL))

    def times_until(self, final_time: float) -> Array:
        """Return the sampling times and the final time, (K+1,), for this final time.

        Times that the user listed are returned as they are, unless the final time is free.
        """
        if self.stated_times is not None and not self.has_free_final_time:
            return self.stated_times
        if self.fractions is not None:
            return self.fractions * final_time
        assert self.period is not None
        sampling_times = np.arange(self.intervals_until(final_time)) * self.period
        return np.append(sampling_times, final_time)

    def interval_counts(self) -> range:
        """Return the values of K that the bounds on the final time and the limit on K allow."""
        earliest, latest = self.final_time_bounds
        if self.period is not None:
            latest = min(latest, limits.MAX_INTERVALS * self.period)
        return range(self.intervals_until(earliest), self.intervals_until(latest) + 1)

    def with_earliest_final_time(self, time: float) -> "Grid":
        """Return this grid with a final time that cannot be before `time`.

        `time` must not be after the latest final time. If it is the latest, the final time becomes
        fixed.
        """
        free_time = self.final_time
        if not isinstance(free_time, FreeTime) or time <= free_time.min:
            return self
        if time < free_time.max:
            guess = None if free_time.guess is None else max(free_time.guess, time)
            return replace(self, final_time=FreeTime(time, free_time.max, guess))
        stated_times = None if self.stated_times is None else self.times_until(time)
        return replace(self, final_time=time, stated_times=stated_times)

    def schedule(self, intervals: int | None = None) -> Schedule:
        """Return the schedule of this grid.

        `intervals` is K. It is needed, and read, only with a free final time and a fixed period T.
        Only the last interval then varies, so t_f is confined to [(K-1) T, K T] as well as to the
        user's bounds.
        """
        if self.times is not None:
            return Schedule.from_times(self.times)
        earliest, latest = self.final_time_bounds
        if self.fractions is not None:
            return Schedule(np.zeros_like(self.fractions), self.fractions, earliest, latest)
        assert self.period is not None and intervals is not None
        return Schedule(
            fixed=np.append(np.arange(intervals) * self.period, 0.0),
            moving=np.append(np.zeros(intervals), 1.0),
            earliest=min(max(earliest, (intervals - 1) * self.period), latest),
            latest=max(min(latest, intervals * self.period), earliest),
        )

    def relaxed_schedule(self, intervals: int) -> Schedule:
        """Return `schedule(intervals)` with only the user's own bounds on the final time.

        With a fixed period, the last interval can then be longer than a period, or negative.
        """
        earliest, latest = self.final_time_bounds
        return replace(self.schedule(intervals), earliest=earliest, latest=latest)

    def stretching_schedule(self, intervals: int) -> Schedule:
        """Return that many equal intervals which stretch with the final time, ignoring `period`."""
        fractions = np.linspace(0, 1, intervals + 1)
        return Schedule(np.zeros_like(fractions), fractions, *self.final_time_bounds)


def build_grid(final_time: Any, period: Any, intervals: Any, times: Any) -> Grid:
    """Check these four arguments of `Problem`, each None if not given, and return their grid."""
    if isinstance(times, str):
        return _build_free_sampling_grid(final_time, period, intervals, times)
    if sum(value is not None for value in (period, intervals, times)) != 1:
        raise InputError("time: give exactly one of period, intervals and times")
    if times is not None:
        return _build_grid_from_times(final_time, check_numbers(times, "times"))
    final_time = _check_final_time(final_time)
    if intervals is not None:
        intervals = check_count(intervals, "intervals", limits.MAX_INTERVALS)
        return Grid(final_time, period=None, fractions=np.arange(intervals + 1) / intervals)
    grid = Grid(final_time, period=check_positive(period, "period"), fractions=None)
    guess = final_time.guess if isinstance(final_time, FreeTime) else None
    earliest, _ = grid.final_time_bounds
    grid.intervals_until(guess or earliest)  # Refuses too many intervals.
    return grid


def is_free_sampling(times: Any) -> bool:
    """Return whether the user's argument `times` makes the sampling times part of the answer."""
    return isinstance(times, str) and times == FREE_SAMPLING


def _build_free_sampling_grid(final_time: Any, period: Any, intervals: Any, times: str) -> Grid:
    """Return the grid for a string `times`, which must be "free" and come with `intervals`."""
    if not is_free_sampling(times):
        raise InputError(f'times: expected a list of numbers, or "free", got {times!r:.60}')
    if period is not None:
        raise InputError(
            'period: it cannot be given with times = "free". Give the number of intervals'
        )
    if intervals is None:
        raise InputError('times = "free": give the number of intervals too')
    even_grid = build_grid(final_time, period=None, intervals=intervals, times=None)
    return replace(even_grid, free_sampling=True)


def _build_grid_from_times(final_time: Any, times: Array) -> Grid:
    """Return the grid for sampling times that the user listed.

    If `final_time` is None, the last of the times is the final time. A fixed final time is
    appended unless the list ends with it. With a free one, the times give only the proportions.
    """
    if times.ndim != 1 or len(times) == 0 or times[0] != 0:
        raise InputError("times: expected a list that starts at 0")
    not_increasing = np.flatnonzero(np.diff(times) <= 0)
    if not_increasing.size:
        k = not_increasing[0]
        raise InputError(f"times: must increase, but {times[k + 1]:g} follows {times[k]:g}")
    final_time = _check_final_time(times[-1] if final_time is None else final_time)
    if not isinstance(final_time, FreeTime):
        if times[-1] > final_time * (1 + GRID_RTOL):
            raise InputError(f"times: {times[-1]:g} is after the final time, {final_time:g}")
        times = np.append(times[times < final_time * (1 - GRID_RTOL)], final_time)
    check_count(len(times) - 1, "times, the number of intervals", limits.MAX_INTERVALS)
    return Grid(final_time, period=None, fractions=times / times[-1], stated_times=times)


def _check_final_time(stated: Any) -> float | FreeTime:
    """Return the user's final time as a float or a `FreeTime` of floats. Equal bounds fix it."""
    if stated is None:
        raise InputError("final time: missing. Give a number, or a free time with its bounds")
    if not isinstance(stated, FreeTime):
        return check_positive(stated, "final time")
    low = check_number(stated.min, "final time, min")
    high = check_number(stated.max, "final time, max", infinite=True)
    if low < 0 or high <= 0 or low > high:
        raise InputError(
            f"final time: the bounds must have 0 <= min <= max and max > 0, got [{low:g}, {high:g}]"
        )
    guess = None if stated.guess is None else check_positive(stated.guess, "final time, guess")
    if guess is not None and not low <= guess <= high:
        raise InputError(f"final time: the guess {guess:g} is outside [{low:g}, {high:g}]")
    return low if low == high else FreeTime(low, high, guess)
