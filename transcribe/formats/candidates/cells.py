"""Turn columns of text into numbers, and tell how many digits their writer kept."""

import heapq
import math
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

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
