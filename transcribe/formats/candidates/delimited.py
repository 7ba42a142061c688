"""Turn columns of text into numbers, and tell how many digits their writer kept.

Split the lines of a text table into cells.
"""

import csv
import heapq
import math
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from ... import limits
from ...errors import InputError
from ...numerics import Array
from ..files import NOT_UTF8, UNDECODED
from .parts import Block

# Cells judged from a long column: this many spread evenly, and this many of the longest.
SAMPLE = 200
# With this many significant digits, text gives back the very double that was written.
EXACT_DIGITS = 17
EMPTY = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "missing", "-"})
# Typeset signs, a decimal comma, and Fortran's exponent.
_SPELLINGS = str.maketrans({"−": "-", "–": "-", ",": ".", "D": "e", "d": "e"})
_NUMBER = re.compile(r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?|(?ai:inf|infinity|nan))")
_GROUPED = re.compile(r"\s*[-+−]?[1-9]\d{0,2},\d{3}\s*")

Place = Callable[[int], str]

# In order of precedence, since a comma or a space may also stand inside a cell.
SEPARATORS = ("\t", ";", "|", ",", " ")
# One column of numbers with decimal commas: no line has a separator.
NO_SEPARATOR = "\v"
# Spreadsheet errors such as #N/A and #DIV/0! are cells, not comments. Excel's "sep=;" line and a
# Markdown fence are.
COMMENT = re.compile(r'\s*"?(?:#(?!N/A|[A-Z/0]+[!?]|##+\s*$)|%|//|sep=|```)[#%]*')
_TRAILING_COMMENT = re.compile(r"\s(?:#(?!N/A|[A-Z/0]+[!?])|%\s*\w|//).*")
_BLANK = " \t,;|\xa0\f"
_DECIMAL_COMMA = re.compile(r"[-+−]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?")
# Joins cells once their quotes are gone. Decoded text never holds it.
_JOINT = "\0"


class _Digits(NamedTuple):
    significant: int  # The most in any cell.
    last_place: int  # The power of ten of the finest digit.
    padded: bool  # Whether every cell ends at that place, as with %.3f.


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip().translate(_SPELLINGS)))


def is_empty(cell: str) -> bool:
    return cell.strip().lower() in EMPTY


def block(columns: Sequence[list[str]], time: int | None, place: Place, separator: str) -> Block:
    """The numbers in `columns`. The one at `time` may have been rounded apart from the rest."""
    texts = ["\n".join(column) for column in columns]
    _check_decimal_mark(columns, texts, place, separator)
    values = [_numbers(column, text, place) for column, text in zip(columns, texts)]
    digits = [_digits(column) for column in columns]
    most = max(own.significant for own in digits)
    rounding = [
        _rounding(numbers, own, own.significant if own.padded or j == time else most)
        for j, (numbers, own) in enumerate(zip(values, digits))
    ]
    return Block(np.column_stack(values), np.array(rounding))


def _check_decimal_mark(
    columns: Sequence[list[str]], texts: list[str], place: Place, separator: str
) -> None:
    """Refuse commas that may be grouping thousands."""
    if not (with_commas := [column for column, text in zip(columns, texts) if "," in text]):
        return
    row, cell = next((row, cell) for row, cell in enumerate(with_commas[0]) if "," in cell)
    if any("." in text for text in texts):
        why = "has a comma, but other cells have a decimal point"
    elif separator != ";" and all(
        _GROUPED.fullmatch(cell) for column in with_commas for cell in column if "," in cell
    ):
        why = "may have a decimal comma or a thousands separator"
    else:
        return
    raise InputError(
        f"{place(row)}: {cell.strip()!r:.40} {why}. Write decimal points and no thousands separator"
    )


def _numbers(column: list[str], text: str, place: Place) -> Array:
    try:
        if "_" in text:  # Python alone reads 1_0 as ten.
            raise ValueError
        plain = column
        if not text.isascii() or "," in text:
            plain = text.translate(_SPELLINGS).split("\n")
        # The last cell is often empty, and must not send a long column down the slow path.
        numbers = list(map(float, plain[:-1]))
    except ValueError:
        numbers = [_number(cell, row, place) for row, cell in enumerate(column[:-1])]
    return np.array([*numbers, _number(column[-1], len(column) - 1, place)])


def _number(cell: str, row: int, place: Place) -> float:
    if is_number(cell):
        return float(cell.strip().translate(_SPELLINGS))
    if is_empty(cell):
        return math.nan
    fix = NOT_UTF8 if UNDECODED in cell else "write a plain number, or start a comment line with #"
    raise InputError(f"{place(row)}: {cell.strip()!r:.40} is not a number; {fix}")


def _digits(column: list[str]) -> _Digits:
    sample = column[:: len(column) // SAMPLE + 1] + heapq.nlargest(SAMPLE, column, key=len)
    plain = (cell.strip().translate(_SPELLINGS) for cell in set(sample) if is_number(cell))
    written = [Decimal(cell).as_tuple() for cell in plain if 0 < abs(float(cell)) < math.inf]
    places = {int(number.exponent) for number in written}
    significant = max((len(number.digits) for number in written), default=0)
    return _Digits(significant, min(places, default=0), len(places) == 1 < len(written))


def _rounding(numbers: Array, own: _Digits, significant: int) -> float:
    """Half a unit in the last of `significant` digits of the column's largest number.

    Whole numbers alone, such as bang-bang controls, are taken to be exact.
    """
    finite = numbers[np.isfinite(numbers)]
    if significant >= EXACT_DIGITS or (finite == finite.round()).all():
        return 0.0
    # A largest number that is a power of ten is mostly a bound, and says nothing of the digits.
    place = math.ceil(math.log10(abs(finite).max())) - significant
    return 0.5 * 10.0 ** (max(place, own.last_place) if significant == own.significant else place)


class Rows(NamedTuple):
    """The cells, row after row, and the line of the file on which each row stands."""

    cells: list[str]
    width: int
    lines: list[int]
    missing_at_end: int  # Empty cells that were added to a short last row.

    def column(self, j: int) -> list[str]:
        return self.cells[j :: self.width]

    def row(self, i: int) -> list[str]:
        return self.cells[i * self.width : (i + 1) * self.width]

    def place(self, i: int) -> str:
        return f"line {self.lines[i]}"


def is_blank(line: str) -> bool:
    return not line.strip(_BLANK)


def content(lines: list[str], start: int) -> tuple[list[str], list[int]]:
    """The lines from `start` that are neither blank nor comments, and their numbers."""
    numbers = [i for i, line in enumerate(lines[start:], start + 1) if line.strip(_BLANK)]
    kept = [lines[i - 1] for i in numbers]
    _check_longest(max(kept, key=len, default=""))
    text = "\n".join(kept)
    if any(mark in text for mark in ("#", "%", "//", "```")):
        numbers = [i for i in numbers if not COMMENT.match(lines[i - 1])]
        kept = [_uncommented(lines[i - 1]) for i in numbers]
    return kept, numbers


def _check_longest(line: str) -> None:
    most = limits.INTERVALS + 2
    if len(line.split(maxsplit=most)) > most or any(line.count(mark) > most for mark in ",;|\t"):
        raise InputError(f"a line has more cells than the limit of {limits.INTERVALS:,} intervals")


def _uncommented(line: str) -> str:
    return line if '"' in line else _TRAILING_COMMENT.sub("", line)


def words_of(line: str) -> list[str]:
    """What stands between separators of any kind."""
    return re.findall(r'[^\s,;|"]+', _uncommented(line))


def all_numbers(line: str) -> bool:
    words = words_of(line)
    return any(map(is_number, words)) and all(is_number(w) or is_empty(w) for w in words)


def separator_of(body: list[str], one_column: bool) -> str:
    """What separates the cells. `one_column` says whether a single column would make sense."""
    sample = [re.sub(r'"[^"]*"', "cell", line).strip() for line in body[:: len(body) // SAMPLE + 1]]
    words = [line.split() for line in sample]
    found = next((mark for mark in SEPARATORS if any(mark in line for line in sample)), "\t")
    if found == "," and all(_DECIMAL_COMMA.fullmatch(word) for row in words for word in row):
        if any(len(row) > 1 for row in words):
            return " "
        if one_column and not _first_cells_rise_from_zero(sample):
            return NO_SEPARATOR
    return found


def _first_cells_rise_from_zero(sample: list[str]) -> bool:
    firsts = [line.partition(",")[0] for line in sample]
    if len(firsts) < 2 or firsts[0] != "0" or not all(map(str.isdecimal, firsts)):
        return False
    times = list(map(float, firsts))
    return times == sorted(set(times)) and all("," in line for line in sample[:-1])


def split(line: str, separator: str) -> list[str]:
    """The cells of one line, without their quotes."""
    if '"' not in line:
        return line.split() if separator == " " else line.split(separator)
    try:
        line = line.strip() if separator == " " else line
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def rows(body: list[str], lines: list[int], separator: str) -> Rows:
    """Rows of one width. Only the last may be short, as when it holds just the final time."""
    if separator == " " or any('"' in line for line in body):
        body, separator = [_JOINT.join(split(line, separator)) for line in body], _JOINT
    widths = [line.count(separator) + 1 for line in body]
    if len(set(widths[:-1])) > 1 or widths[-1] > widths[0]:
        body = [line.rstrip(separator + " ") for line in body]
        widths = [line.count(separator) + 1 for line in body]
    width = widths[0]
    if len(set(widths[:-1])) > 1 or widths[-1] > width:
        i = next(i for i, own in enumerate(widths) if own != width)
        raise InputError(
            f"line {lines[i]} has {widths[i]} cell(s), but line {lines[0]} has {width}. Give every "
            "row the same cells, use no comma both as decimal mark and as separator, and start "
            "a comment with #"
        )
    missing = width - widths[-1]
    return Rows(separator.join(body).split(separator) + [""] * missing, width, lines, missing)
