"""Parse a column of dates, clock times or ranges of them, with the help of dateutil.

A range stands for its beginning. Nothing is guessed: a column in which the day and the month could
be either way round is refused, and so is a change of clock that no zone explains.
"""

import datetime
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, NoReturn

import numpy as np

from ...errors import InputError
from ...model.dates import MICROSECONDS_IN_DAY, Dates, count_microseconds, from_microseconds
from ...numerics import Array
from .block import RowDescriber

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    r"(?:[a-z]{3,9},? )?"  # The day of the week.
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|\d{8}(?=[T:]\d)"
    rf"|\d\d?\.?[- ]{_MONTH}[- ,]+(?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}})"
)
_CLOCK = (
    r"(?:\d{1,3}:\d\d(?::\d\d(?:[.,]\d+)?)?|(?<=[T:])(?:\d\d){1,3})(?: ?[ap]\.?m\.?)?|\d\d? ?[ap]m"
)
# An offset never has a space after its sign, and a clock time alone never has an offset.
_ZONE = r"Z|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?|\(?[a-z]{3,4}\)?"
_MOMENT = re.compile(
    rf"(?P<day>{_DAY})(?:(?:[T:]|,? )(?P<clock>{_CLOCK})(?: ?(?P<zone>{_ZONE}))?)?"
    rf"|(?P<alone>{_CLOCK})",
    re.IGNORECASE,
)
# What stands between the ends of a range, in the order in which they are tried.
_RANGE_MARKS = (" - ", " to ", "–", "—", "/", "-")
# No date or range is longer than this.
MAX_DATE_CHARACTERS = 100

# Steps are even if they differ by less than this fraction, as the stamps of a logger do.
MAX_JITTER = 0.02

# The hours by which zones are ahead of UTC. Names that stand for several zones are left out.
_ZONE_HOURS = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0),
    **{"WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9},
    **{"EDT": -4, "EST": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
# The zones that a heading may name, each with its rule for summer time in the form of POSIX.
_ZONES_IN_HEADINGS = {
    "CET/CEST": "CET-1CEST,M3.5.0/2,M10.5.0/3",
    "EET/EEST": "EET-2EEST,M3.5.0/3,M10.5.0/4",
    "WET/WEST": "WET0WEST,M3.5.0/1,M10.5.0/2",
}
_CHANGE_OF_CLOCK = (
    "That looks like a change of clock: give each time its offset, as in 02:00+01:00, or use UTC"
)


class _Moment(NamedTuple):
    """The texts of a cell's day, clock time and zone. Each is "" if the cell has none."""

    day: str
    clock: str
    zone: str


# A beginning, and an end or None.
_Range = tuple[_Moment, _Moment | None]


def _split_moment(text: str) -> _Moment | None:
    match = _MOMENT.fullmatch(text.strip())
    if not match:
        return None
    return _Moment(match["day"] or "", match["clock"] or match["alone"] or "", match["zone"] or "")


def _split_range(cell: str) -> _Range | None:
    """Return the beginning and the end of a range, or one moment and None; None for other text."""
    if len(cell) > MAX_DATE_CHARACTERS:
        return None
    cell = " ".join(cell.split()).removesuffix(" Uhr")
    if hours := re.fullmatch(r"(\d\d) - (\d\d)", cell):
        cell = f"{hours[1]}:00 - {hours[2]}:00"
    if moment := _split_moment(cell):
        return moment, None
    for mark in _RANGE_MARKS:
        for found in re.finditer(re.escape(mark), cell):
            begin, end = _split_moment(cell[: found.start()]), _split_moment(cell[found.end() :])
            # In 1:00-2:00 PM, the beginning does not say in which half of the day it is.
            if begin and end and ("m" in begin.clock.lower() or "m" not in end.clock.lower()):
                return begin, end
    return None


def is_date(cell: str) -> bool:
    """Whether a cell is written as a date, a clock time or a range, even an impossible one."""
    return _split_range(cell) is not None


def join_day_and_clock(days: list[str], clocks: list[str]) -> list[str] | None:
    """Return two columns as one, if the first has days alone and the second clock times alone."""
    day, clock = _split_range(days[0]), _split_range(clocks[0])
    if not (day and clock) or clock[0].day or day[1] or day[0].clock not in ("", "00:00:00"):
        return None
    if day[0].clock and not all(each.endswith(" 00:00:00") for each in days):
        return None  # A workbook gives a day as its midnight, but these are more than days.
    # Only a range's beginning is kept, since its end would pass for an offset.
    begins = (found[0].clock if (found := _split_range(each)) else each for each in clocks)
    return [f"{a.removesuffix(' 00:00:00')} {b}" for a, b in zip(days, begins)]


class DateColumn:
    """The `cells` of one column, parsed. Its `heading` may name their time zone.

    Attributes:
        dates: the beginning of each cell.
        is_skipped: (rows,), where a time does not exist, since the clock is put forward over it.

    Raises:
        InputError: a cell is no date, or the column could be read in two ways.
    """

    def __init__(self, cells: Sequence[str], heading: str, describe_row: RowDescriber) -> None:
        self._cells, self._describe_row = cells, describe_row
        ranges = [_split_range(cell) or self._refuse(row) for row, cell in enumerate(cells)]
        ranges = _reread_offsets_as_ends(ranges)
        self._begins = [begin for begin, _ in ranges]
        self._ends = [end for _, end in ranges]
        self._zone = _zone_in(heading)
        if self._zone and not all(begin.zone for begin in self._begins):  # Only to tell two apart.
            self._begins = [begin._replace(zone="") for begin in self._begins]
        if re.search(r"(?<![h:m])m+(?:in)?:s", heading.lower()):
            self._refuse(0, "has minutes and seconds. Write the hours too, or plain seconds")
        first = self._begins[0]
        for row, begin in enumerate(self._begins):
            if bool(begin.day) != bool(first.day) or bool(begin.zone) != bool(first.zone):
                self._refuse(row, f"is not written as {cells[0].strip()!r:.60} is")
        self.is_skipped = np.zeros(len(cells), dtype=bool)
        self._clocks = np.array([self._parse_clock(row) for row in range(len(cells))])
        if not first.day:
            self.dates = Dates(self._count_over_midnight(), has_days=False)
            return
        days, is_certain = self._parse_days()
        self._on_clock = days + self._clocks
        self.dates = self._apply_zones()._replace(is_day_certain=is_certain)

    def _refuse(self, row: int, fault: str = "is not a date or a clock time") -> NoReturn:
        raise InputError(f"{self._describe_row(row)}: {self._cells[row].strip()!r:.80} {fault}")

    def _parse_clock(self, row: int) -> int:
        microseconds = _read_clock(self._begins[row].clock)
        if microseconds is None or (self._begins[row].day and microseconds > MICROSECONDS_IN_DAY):
            self._refuse(row)
        return microseconds

    def _count_over_midnight(self) -> Array:
        """Return the clock times, with a day added after each fall of over half a day.

        Where most of them fall, they are in descending order, and pass midnight backwards.
        """
        steps = np.diff(self._clocks, prepend=self._clocks[0])
        sign = -1 if len(steps) > 2 and np.mean(steps[1:] < 0) > 1 / 2 else 1
        days = sign * np.cumsum(sign * steps < -MICROSECONDS_IN_DAY / 2)
        return self._clocks + MICROSECONDS_IN_DAY * (days - days.min())

    def _parse_days(self) -> tuple[Array, bool]:
        """Return each row's midnight in microseconds, and whether its day and month are certain."""
        texts = [begin.day for begin in self._begins]
        if re.fullmatch(r"\d\d-\d\d-\d\d", texts[0]):
            self._refuse(0, "could start or end with the year. Write the year with four digits")
        # With dots the day comes first, unless only the middle number would then ever change.
        dotted = [text.split(".") for text in set(texts) if re.fullmatch(r"\d\d?\.\d+\.\d+", text)]
        days_seen = {int(numbers[0]) for numbers in dotted}
        is_day_first = bool(dotted) and (len(dotted) == 1 or len(days_seen) > 1 or 1 in days_seen)
        readings, failures = [], []
        for day_first in (True,) if is_day_first else (True, False):
            by_text = {text: _read_day(text, day_first) for text in set(texts)}
            days = [by_text[text] for text in texts]
            if None in days:
                failures.append(days.index(None))
            else:
                readings.append(np.array(days))
        if not readings:
            self._refuse(max(failures), "is not a date, as the rows above write dates")
        is_certain = np.array_equal(readings[0], readings[-1])
        if not is_certain and len(set(readings[0])) > 1:
            row = int(np.argmax(readings[0] != readings[1]))
            self._refuse(
                row, "could have the day and the month either way round. Write year-month-day"
            )
        return readings[0], is_certain

    def _apply_zones(self) -> Dates:
        """Return the dates in UTC, if the cells or the heading give their zone."""
        if self._begins[0].zone:
            offsets = [_read_zone(begin.zone) for begin in self._begins]
            if None in offsets:
                self._refuse(offsets.index(None), "has an unknown zone. Write it as in +01:00")
            return Dates(self._on_clock - np.array(offsets), has_zone=True)
        zone = self._zone
        if zone is None:
            return Dates(self._on_clock)
        from dateutil import tz  # Slow to import, and seldom needed.

        seen, instants = set(), []
        is_descending = bool(self._on_clock[-1] < self._on_clock[0])
        for row, count in enumerate(self._on_clock.tolist()):
            # When the clock is put back, the second of two equal readings is the later.
            local = from_microseconds(count).replace(
                tzinfo=zone, fold=(count in seen) != is_descending
            )
            self.is_skipped[row] = not tz.datetime_exists(local)
            seen.add(count)
            instants.append(count_microseconds(local))
        return Dates(np.array(instants), has_zone=True, zone=zone)

    def check_regular(self, rows: Array) -> None:
        """Refuse a gap in the data, or a change of clock that no zone explains.

        `rows` are those that count, in order of time. A gap is a range that ends before the next
        begins, or one of `_find_long_steps`.
        """
        steps = np.diff(self.dates.microseconds[rows])
        for i in np.flatnonzero(steps <= 0):
            if self._may_change_clock(rows[i + 1]):
                self._refuse(rows[i + 1], f"comes a second time. {_CHANGE_OF_CLOCK}")
        rows, steps = np.append(rows[0], rows[1:][steps != 0]), steps[steps != 0]
        if not steps.size or (steps < 0).any():
            return
        if all(self._ends):
            is_gap = np.array(list(map(self._ends_early, rows, rows[1:], steps)))
        else:
            is_gap = self._find_long_steps(steps, rows[1:])
        for i in np.flatnonzero(is_gap):
            remedy = "Add the missing rows"
            if self._may_change_clock(rows[i + 1]):
                remedy = _CHANGE_OF_CLOCK
            before = self._cells[rows[i]].strip()
            self._refuse(rows[i + 1], f"follows {before!r:.80}, so the data have a gap. {remedy}")

    def _find_long_steps(self, steps: Array, rows: Array) -> Array:
        """Return a mask of the `steps`, up to these `rows`, that break a pattern of even ones.

        They are a multiple of the usual step, or an hour off it when clocks change. Three equal
        ones in a row are a coarser resolution, and no gap.
        """
        usual = np.sort(steps)[(len(steps) - 1) // 2]
        ratios = steps / usual
        is_whole = np.abs(ratios - ratios.round()) < MAX_JITTER
        if np.mean(is_whole & (ratios.round() == 1)) <= 1 / 2:
            return np.zeros(len(steps), dtype=bool)
        runs = np.cumsum(np.diff(ratios.round(), prepend=0) != 0)
        is_gap = is_whole & (ratios.round() > 1) & (np.bincount(runs)[runs] < 3)
        for i in np.flatnonzero(np.abs(steps - usual) == MICROSECONDS_IN_DAY // 24):
            is_gap[i] |= self._may_change_clock(rows[i])
        return is_gap

    def _ends_early(self, row: int, following: int, step: int) -> bool:
        """Whether the range in `row` ends before the next begins, which is a `step` after it began.

        It does not if it ends just short of it, as 00:00-00:59 does.
        """
        end = self._ends[row]
        assert end
        clock = _read_clock(end.clock) or 0
        if self._begins[row].day and end.day and not end.clock:
            return False  # Whether a range of days includes its last is not known.
        length = (clock - self._clocks[row]) % MICROSECONDS_IN_DAY
        if length == 0 or (
            end.day and clock == self._clocks[following] and end.day == self._begins[following].day
        ):
            return False
        return bool(step - length > length / 10)

    def _may_change_clock(self, row: int) -> bool:
        """Whether a row with no zone is early on a Sunday, in a month in which clocks change."""
        if self.dates.has_zone or not self.dates.has_days or not self._begins[row].clock:
            return False
        moment = from_microseconds(int(self._on_clock[row]))
        return moment.weekday() == 6 and moment.month in (3, 4, 9, 10, 11) and moment.hour <= 6


def _reread_offsets_as_ends(ranges: list[_Range]) -> list[_Range]:
    """Return cells such as 2025-02-03 00:00-01:00 as ranges, if their "offsets" move with them."""
    ends = {begin.zone for begin, _ in ranges}
    if len(ends) < 2 or not all(re.fullmatch(r"-\d\d:\d\d", end) for end in ends):
        return ranges
    lengths = {
        ((_read_clock(begin.zone[1:]) or 0) - (_read_clock(begin.clock) or 0)) % MICROSECONDS_IN_DAY
        for begin, _ in ranges
    }
    if len(ends) == 2 and len(lengths) > 1:  # Summer time and winter time.
        return ranges
    return [(begin._replace(zone=""), _Moment("", begin.zone[1:], "")) for begin, _ in ranges]


def _zone_in(heading: str) -> datetime.tzinfo | None:
    """Return the zone that a heading names, as "MTU (CET/CEST)" and "Time (UTC+1)" do, or None."""
    heading = heading.upper().replace("−", "-")
    if utc := re.search(r"(?<![A-Z])(?:UTC|GMT)(?![A-Z]) ?(?:([-+]) ?(\d\d?):?(\d\d)?)?", heading):
        offset = datetime.timedelta(hours=int(utc[2] or 0) % 24, minutes=int(utc[3] or 0) % 60)
        return datetime.timezone(-offset if utc[1] == "-" else offset)
    for name, rule in _ZONES_IN_HEADINGS.items():
        if name in heading:
            from dateutil import tz  # Slow to import, and seldom needed.

            return tz.tzstr(rule)
    return None


def _read_day(text: str, day_first: bool) -> int | None:
    """Return a day's midnight in microseconds, or None if there is no such day.

    `day_first` decides only for a day such as 03/02/2025.
    """
    from dateutil import parser  # Slow to import, and seldom needed.

    numbers = re.findall(r"\d+", text)
    has_year_first = len(numbers[0]) >= 4
    is_numeric = len(numbers) == 3 and not has_year_first
    day_first = not has_year_first and (day_first or not is_numeric)
    try:
        day = parser.parse(text, dayfirst=day_first, yearfirst=has_year_first)
    except (ValueError, OverflowError):
        return None
    # dateutil swaps the day and the month where it must, and that is not the reading asked for.
    if len(numbers) == 3 and day.day != int(numbers[2 if has_year_first else 1 - day_first]):
        return None
    return count_microseconds(day)


@lru_cache(maxsize=2_048)
def _read_clock(text: str) -> int | None:
    """Return the microseconds from midnight, or None for no such time. The hours may pass 24."""
    if text.isdecimal():  # As in 20250203T0130.
        text = ":".join(re.findall("..", text))
    numbers = [float(each.replace(",", ".")) for each in re.findall(r"\d+(?:[.,]\d+)?", text)]
    hours, minutes, seconds = [*numbers, 0, 0, 0][:3]
    half_day = re.search("[ap]", text.lower())
    if minutes >= 60 or seconds >= 60 or (half_day and not 1 <= hours <= 12):
        return None
    if half_day:
        hours = hours % 12 + 12 * (half_day[0] == "p")
    return round(1e6 * (3_600 * hours + 60 * minutes + seconds))


@lru_cache(maxsize=64)
def _read_zone(text: str) -> int | None:
    """Return the microseconds by which a zone is ahead of UTC, or None if it is unknown."""
    if offset := re.search(r"([-+])(\d\d):?(\d\d)?", text):
        minutes = 60 * int(offset[2]) + int(offset[3] or 0)
        return 60_000_000 * (minutes if offset[1] == "+" else -minutes)
    hours = _ZONE_HOURS.get(text.strip("()").upper())
    return None if hours is None else 3_600_000_000 * hours
