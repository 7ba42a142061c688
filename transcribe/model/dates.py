"""Dates and clock times as values of t, by the `start` of a problem and the `unit` of its time."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..numerics import Array

SECONDS_IN = {"s": 1.0, "min": 60.0, "h": 3_600.0, "d": 86_400.0}
MICROSECONDS_IN_DAY = 86_400_000_000
_MICROSECOND = datetime.timedelta(microseconds=1)
_EPOCH = datetime.datetime(1970, 1, 1)
_TYPES = (datetime.date, datetime.time, datetime.timedelta)
_START_EXAMPLE = "such as 2025-02-03T00:00:00+01:00"


class Dates(NamedTuple):
    """A column of dates or clock times.

    Attributes:
        microseconds: (rows,), integers. They count from 1970, in UTC if `has_zone`, and otherwise
            on the data's own clock. Clock times count from the first midnight.
        has_days: False for clock times, which have no date.
        has_zone: whether they are fixed instants, and not readings of an unknown clock.
        zone: the zone in which the data's clock is known to run, for a `start` that names none.
        is_day_certain: False if the day and the month may be the other way round. They are then all
            on one day, so that the differences are certain all the same.
        are_durations: whether they count from t = 0, whatever date that is.
    """

    microseconds: Array
    has_days: bool = True
    has_zone: bool = False
    zone: datetime.tzinfo | None = None
    is_day_certain: bool = True
    are_durations: bool = False

    @property
    def beginning(self) -> str:
        """The earliest of them, as text."""
        first = from_microseconds(int(self.microseconds.min()))
        if not self.has_days:
            return first.time().isoformat()
        return first.isoformat() + ("Z" if self.has_zone else "")

    def begins_with(self, other: "Dates") -> bool:
        """Whether both are known to begin together. Clock times may be those of any day."""
        difference = int(self.microseconds.min() - other.microseconds.min())
        if not other.has_days and self.has_days:
            first = from_microseconds(int(self.microseconds.min()))
            if self.zone:
                first = first.replace(tzinfo=datetime.UTC).astimezone(self.zone)
            is_on_own_clock = self.zone is not None or not self.has_zone
            return is_on_own_clock and _since_midnight(first.time()) == other.microseconds.min()
        return difference == 0 and (self.has_days, self.has_zone, self.is_day_certain) == (
            other.has_days,
            other.has_zone,
            other.is_day_certain,
        )

    def to_times(self, start: Any, unit: Any) -> Array:
        """Return t (rows,) in the `unit`, from the user's `start`, or else from the earliest."""
        if unit is None:
            raise InputError(
                'it has dates or clock times, so say what t is measured in: unit = "s", "min", "h" '
                'or "d", which in a problem file goes under [time]'
            )
        origin = self.microseconds.min() if start is None else self._locate(check_start(start))
        return (self.microseconds - origin * (not self.are_durations)) / (
            1e6 * SECONDS_IN[check_unit(unit)]
        )

    def _locate(self, start: datetime.datetime | datetime.time) -> int:
        """Return `start` as these dates count time."""
        if not self.has_days:
            clock = start.time() if isinstance(start, datetime.datetime) else start
            origin = _since_midnight(clock)
            # A record that runs through the night may reach that clock time only on the next day.
            is_next_day = origin < self.microseconds.min() and (
                origin + MICROSECONDS_IN_DAY <= self.microseconds.max()
            )
            return origin + MICROSECONDS_IN_DAY * bool(is_next_day)
        if isinstance(start, datetime.time):
            raise InputError(f"it has dates, so start needs one too, {_START_EXAMPLE}")
        if not self.is_day_certain:
            raise InputError(
                "the day and the month of its dates could be either way round, so they cannot be "
                "counted from start. Write them as year-month-day"
            )
        start = start if start.tzinfo else start.replace(tzinfo=self.zone)
        if self.has_zone and not start.tzinfo:
            raise InputError(
                f"its dates have a time zone, so start needs one too, {_START_EXAMPLE}"
            )
        if start.tzinfo and not self.has_zone:
            raise InputError(
                "start has a time zone, but these dates have none. Give start on their own clock "
                "with no offset, or add the offsets to them"
            )
        return count_microseconds(start)


def count_microseconds(moment: datetime.datetime) -> int:
    """Return the microseconds since 1970: in UTC if `moment` has a zone, else on its own clock."""
    offset = moment.utcoffset() or datetime.timedelta(0)
    return (moment.replace(tzinfo=None) - _EPOCH - offset) // _MICROSECOND


def from_microseconds(count: int) -> datetime.datetime:
    """Return the moment that many microseconds after 1970, with no zone."""
    return _EPOCH + count * _MICROSECOND


def check_unit(unit: Any) -> str:
    """Return the user's `unit`, which must be a key of `SECONDS_IN`."""
    if not (isinstance(unit, str) and unit in SECONDS_IN):
        raise InputError(f'unit: expected "s", "min", "h" or "d", got {unit!r:.40}')
    return unit


def check_start(start: Any) -> datetime.datetime | datetime.time:
    """Return the user's `start`: a date or a clock time of Python's or NumPy's, or its ISO text."""
    try:
        if isinstance(start, str):
            is_clock = ":" in start[:3]
            return (datetime.time if is_clock else datetime.datetime).fromisoformat(start.strip())
        return start if isinstance(start, datetime.time) else _to_datetime(start)
    except ValueError:
        raise InputError(
            f"start: expected the date of t = 0, {_START_EXAMPLE}, got {start!r:.60}. Time starts "
            "at 0; for a later start, add it to t in the expressions"
        ) from None


def _to_datetime(value: Any) -> datetime.datetime:
    """Return a date of Python's, NumPy's or pandas' as a `datetime`, or raise `ValueError`."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if not isinstance(value, datetime.date) or value != value:  # The latter for pandas' NaT.
        raise ValueError
    if isinstance(value, datetime.datetime):
        return value
    return datetime.datetime.combine(value, datetime.time())


def read_dates(points: Any) -> Dates | None:
    """Return the points of a table as `Dates` if they are dates, clock times or durations."""
    try:
        array = np.asarray(points)
    except Exception:  # The caller says what is wrong with them.
        return None
    if array.ndim != 1 or not array.size:
        return None
    if array.dtype.kind in "Mm":
        _refuse_missing(np.isnat(array))
        microseconds = array.astype(f"{array.dtype.kind}8[us]").astype(np.int64)
        return Dates(microseconds, array.dtype.kind == "M", are_durations=array.dtype.kind == "m")
    kind = next((kind for kind in _TYPES if isinstance(array[0], kind)), None)
    if kind is None:
        return None
    _refuse_missing(np.array([not isinstance(each, kind) or each != each for each in array]))
    if kind is datetime.timedelta:
        return Dates(np.array([each // _MICROSECOND for each in array]), False, are_durations=True)
    if kind is datetime.time:
        return Dates(np.array(list(map(_since_midnight, array))), has_days=False)
    moments = list(map(_to_datetime, array))
    if len({moment.tzinfo is None for moment in moments}) > 1:
        raise InputError("some of its dates have a time zone, and some have none")
    microseconds = np.array(list(map(count_microseconds, moments)))
    return Dates(microseconds, has_zone=moments[0].tzinfo is not None)


def _since_midnight(clock: datetime.time) -> int:
    """Return a clock time in microseconds."""
    return count_microseconds(datetime.datetime.combine(_EPOCH, clock, tzinfo=None))


def _refuse_missing(is_missing: Array) -> None:
    if is_missing.any():
        raise InputError(f"row {is_missing.argmax() + 1} has no date")
