"""When the control may change."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import limits
from ..errors import InputError
from ..numerics import Array, spread_indices
from .values import count, frozen, number, numbers, positive

# A remainder under this fraction of a period is rounding, as in 2.1 / 0.3, and gets no interval.
SLIVER = 1e-9
# The value of `times` that makes the sampling times part of the answer.
FREE = "free"


@dataclass(frozen=True)
class FreeTime:
    """A final time that is part of the answer, between `min` and `max`."""

    min: Any = 0.0
    max: Any = math.inf
    guess: Any = None


@dataclass(frozen=True, eq=False)
class Schedule:
    """K intervals whose ends, (K+1,), are `fixed + moving * t_f`, for t_f in [earliest, latest]."""

    fixed: Array
    moving: Array
    earliest: float
    latest: float

    @classmethod
    def of_times(cls, times: Array) -> "Schedule":
        return cls(times, np.zeros_like(times), times[-1], times[-1])

    @property
    def intervals(self) -> int:
        return len(self.fixed) - 1

    @property
    def free(self) -> bool:
        return bool(self.moving[-1])

    def times(self, final_time: float) -> Array:
        return self.fixed + self.moving * final_time

    def coarsened(self, intervals: int) -> "Schedule":
        """That many intervals, each a run of these, if these are over twice as many."""
        if self.intervals <= 2 * intervals:
            return self
        kept = spread_indices(self.intervals + 1, intervals + 1)
        return replace(self, fixed=self.fixed[kept], moving=self.moving[kept])

    def times_near(self, final_time: float) -> Array:
        """The times for the nearest final time that is allowed."""
        return self.times(float(np.clip(final_time, self.earliest, self.latest)))

    def well_inside(self, final_time: float) -> float:
        """A final time near this one. From the very edge of its range the last interval would start
        with no length, and no gradient."""
        return float(np.clip(final_time, 0.9 * self.earliest + 0.1 * self.latest, self.latest))


@dataclass(frozen=True, eq=False)
class Grid:
    """A final time, and either a period or the sampling times as fractions of the final time.

    With `free_sampling` the times are part of the answer, and the even fractions are its start.
    """

    final_time: float | FreeTime
    period: float | None
    fractions: Array | None
    stated_times: Array | None = None
    free_sampling: bool = False

    @property
    def free(self) -> bool:
        return isinstance(self.final_time, FreeTime)

    @property
    def stretches(self) -> bool:
        return self.free and self.period is None

    @property
    def counts_intervals(self) -> bool:
        """Whether the number of intervals is part of the answer."""
        return self.free and self.period is not None

    @property
    def even_period(self) -> float | None:
        """T, whether stated or made by a number of intervals. None where there is no one T."""
        if self.fractions is None:
            return self.period
        if self.free or self.free_sampling or self.stated_times is not None:
            return None
        return self.span[1] / (len(self.fractions) - 1)

    @property
    def span(self) -> tuple[float, float]:
        """The earliest and latest final time."""
        end = self.final_time
        return (end.min, end.max) if isinstance(end, FreeTime) else (end, end)

    @property
    def likely_final_time(self) -> float:
        """Where a search for the final time starts."""
        if isinstance(self.final_time, FreeTime) and self.final_time.guess is not None:
            return self.final_time.guess
        low, high = self.span
        if high < math.inf:
            return (low + high) / 2
        return max(2 * low, 10 * (self.period or 0)) or 1.0

    @cached_property
    def times(self) -> Array | None:
        """(K+1,), where the final time is fixed."""
        return None if self.free else frozen(self.times_until(self.span[1]))

    def lasting_until(self, time: float) -> "Grid":
        """The same grid, with no final time before `time`, which is not after the latest."""
        end = self.final_time
        if not isinstance(end, FreeTime) or time <= end.min:
            return self
        if time < end.max:
            guess = None if end.guess is None else max(end.guess, time)
            return replace(self, final_time=FreeTime(time, end.max, guess))
        times = None if self.stated_times is None else self.times_until(time)
        return replace(self, final_time=time, stated_times=times)

    def intervals_until(self, final_time: float) -> int:
        if self.fractions is not None:
            return len(self.fractions) - 1
        assert self.period is not None
        periods = final_time / self.period
        if periods - SLIVER > limits.INTERVALS:
            raise InputError(
                f"period: {self.period:g} makes {periods:,.7g} intervals, over the limit of "
                f"{limits.INTERVALS:,}. Use a longer period"
            )
        return max(1, math.ceil(periods - SLIVER))

    def times_until(self, final_time: float) -> Array:
        if self.stated_times is not None and not self.free:
            return self.stated_times
        if self.fractions is not None:
            return self.fractions * final_time
        assert self.period is not None
        return np.append(np.arange(self.intervals_until(final_time)) * self.period, final_time)

    def schedule(self, intervals: int | None = None) -> Schedule:
        """The intervals. A free final time with a fixed period must be told how many there are."""
        if self.times is not None:
            return Schedule.of_times(self.times)
        low, high = self.span
        if self.fractions is not None:
            return Schedule(np.zeros_like(self.fractions), self.fractions, low, high)
        assert self.period is not None and intervals is not None
        return Schedule(
            np.append(np.arange(intervals) * self.period, 0.0),
            np.append(np.zeros(intervals), 1.0),
            min(max(low, (intervals - 1) * self.period), high),
            max(min(high, intervals * self.period), low),
        )

    def unconfined(self, intervals: int) -> Schedule:
        """That many intervals, with no bounds on the final time but the user's own."""
        earliest, latest = self.span
        return replace(self.schedule(intervals), earliest=earliest, latest=latest)

    def stretched(self, intervals: int) -> Schedule:
        """Equal intervals that stretch with the final time, whatever the period."""
        fractions = np.linspace(0, 1, intervals + 1)
        return Schedule(np.zeros_like(fractions), fractions, *self.span)

    def interval_counts(self) -> range:
        """The numbers of intervals that the bounds on the final time allow."""
        low, high = self.span
        if self.period is not None:
            high = min(high, limits.INTERVALS * self.period)
        return range(self.intervals_until(low), self.intervals_until(high) + 1)


def grid(final_time: Any, period: Any, intervals: Any, times: Any) -> Grid:
    """Check what the user said about time."""
    if isinstance(times, str):
        return _free_sampling(final_time, period, intervals, times)
    if sum(value is not None for value in (period, intervals, times)) != 1:
        raise InputError("time: give exactly one of period, intervals and times")
    if times is not None:
        return _uneven(final_time, numbers(times, "times"))
    end = _final_time(final_time)
    if intervals is not None:
        steps = count(intervals, "intervals", limits.INTERVALS)
        return Grid(end, None, np.arange(steps + 1) / steps)
    result = Grid(end, positive(period, "period"), None)
    guess = end.guess if isinstance(end, FreeTime) else None
    result.intervals_until(guess or result.span[0])  # Refuses too many intervals.
    return result


def is_free(times: Any) -> bool:
    """Whether the argument `times` leaves the sampling times to be chosen."""
    return isinstance(times, str) and times == FREE


def _free_sampling(final_time: Any, period: Any, intervals: Any, times: str) -> Grid:
    if not is_free(times):
        raise InputError(f'times: expected a list of numbers, or "free", got {times!r:.60}')
    if period is not None:
        raise InputError(
            'period: it cannot be given with times = "free". Give the number of intervals'
        )
    if intervals is None:
        raise InputError('times = "free": give the number of intervals too')
    return replace(grid(final_time, None, intervals, None), free_sampling=True)


def _final_time(value: Any) -> float | FreeTime:
    if value is None:
        raise InputError("final time: missing. Give a number, or a free time with its bounds")
    if not isinstance(value, FreeTime):
        return positive(value, "final time")
    low = number(value.min, "final time, min")
    high = number(value.max, "final time, max", infinite=True)
    if low < 0 or high <= 0 or low > high:
        raise InputError(
            f"final time: the bounds must have 0 <= min <= max and max > 0, got [{low:g}, {high:g}]"
        )
    guess = None if value.guess is None else positive(value.guess, "final time, guess")
    if guess is not None and not low <= guess <= high:
        raise InputError(f"final time: the guess {guess:g} is outside [{low:g}, {high:g}]")
    return low if low == high else FreeTime(low, high, guess)


def _uneven(final_time: Any, times: Array) -> Grid:
    if times.ndim != 1 or len(times) == 0 or times[0] != 0:
        raise InputError("times: expected a list that starts at 0")
    if (back := np.flatnonzero(np.diff(times) <= 0)).size:
        earlier, later = times[back[0] : back[0] + 2]
        raise InputError(f"times: must increase, but {later:g} follows {earlier:g}")
    end = _final_time(times[-1] if final_time is None else final_time)
    if not isinstance(end, FreeTime):
        if times[-1] > end * (1 + SLIVER):
            raise InputError(f"times: {times[-1]:g} is after the final time, {end:g}")
        times = np.append(times[times < end * (1 - SLIVER)], end)
    count(len(times) - 1, "times, the number of intervals", limits.INTERVALS)
    return Grid(end, None, times / times[-1], times)
