"""Split the lines of a text table into cells, and parse the cells as numbers.

The steps, in order, are `drop_blanks_and_comments`, `detect_separator`, `split_rows` and
`parse_columns`. The last also estimates each column's rounding from the digits that were written.
"""

import csv
import heapq
import math
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from ... import limits
from ...errors import InputError
from ...numerics import Array
from ..files import NOT_UTF8, UNDECODED
from .block import Block, RowDescriber

# In order of precedence, since a comma or a space may also stand inside a cell.
SEPARATORS = ("\t", ";", "|", ",", " ")
# The separator of one column of numbers with decimal commas: a character that no line has.
NO_SEPARATOR = "\v"
# Joins cells once their quotes are gone. Decoded text never holds it.
_INTERNAL_SEPARATOR = "\0"
# A line with nothing but these is blank: a spreadsheet writes an empty row as separators alone.
_BLANK_CHARACTERS = " \t,;|\xa0\f"
# Spreadsheet errors such as #N/A and #DIV/0! are cells, not comments. Excel's "sep=;" line and a
# Markdown fence are.
COMMENT_START = re.compile(r'\s*"?(?:#(?!N/A|[A-Z/0]+[!?]|##+\s*$)|%|//|sep=|```)[#%]*')
_TRAILING_COMMENT = re.compile(r"\s(?:#(?!N/A|[A-Z/0]+[!?])|%\s*\w|//).*")

# What stands for a formula of a workbook that has no value yet.
UNCALCULATED = "#UNCALCULATED!"
# What programs write for a cell that has no value, in lower case.
EMPTY_CELLS = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "missing", "-"})
# Typeset signs, a decimal comma, and Fortran's exponent.
_TO_PYTHON_FLOAT = str.maketrans({"−": "-", "–": "-", ",": ".", "D": "e", "d": "e"})
_NUMBER = re.compile(r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?|(?ai:inf|infinity|nan))")
# A whole number, or one with a decimal comma.
_DECIMAL_COMMA_NUMBER = re.compile(r"[-+−]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?")
# A number such as 1,500, whose comma may be a decimal mark or group thousands.
_AMBIGUOUS_COMMA_NUMBER = re.compile(r"\s*[-+−]?[1-9]\d{0,2},\d{3}\s*")

# To save time, the separator and the digits of a long table are judged from this many rows spread
# evenly. For the digits, this many of a column's longest cells are added.
INSPECTED_ROWS = 200
# With this many significant digits, text gives back the very double that was written.
EXACT_DIGITS = 17


class CellTable(NamedTuple):
    """The rows of a text table, split into cells that are still text.

    Attributes:
        cells: all the cells, row after row.
        width: the number of cells in each row.
        line_numbers: the line of the file on which each row stands, counted from 1.
        missing_at_end: how many empty cells were added to fill a short last row.
    """

    cells: list[str]
    width: int
    line_numbers: list[int]
    missing_at_end: int

    @property
    def row_count(self) -> int:
        return len(self.line_numbers)

    def column(self, j: int) -> list[str]:
        """Return the cells of column `j`, counted from 0."""
        return self.cells[j :: self.width]

    def row(self, i: int) -> list[str]:
        """Return the cells of row `i`, counted from 0."""
        return self.cells[i * self.width : (i + 1) * self.width]

    def describe_row(self, i: int) -> str:
        """Say on which line of the file row `i` stands."""
        return f"line {self.line_numbers[i]}"


def is_number(cell: str) -> bool:
    """Whether a cell is a number, inf or nan. A decimal comma and an exponent 1D3 are allowed."""
    return bool(_NUMBER.fullmatch(cell.strip().translate(_TO_PYTHON_FLOAT)))


def is_empty(cell: str) -> bool:
    """Whether a cell is blank, or has a mark for no value, such as NaN or N/A."""
    return cell.strip().lower() in EMPTY_CELLS


def is_blank(line: str) -> bool:
    """Whether a line has nothing but spaces and separators."""
    return not line.strip(_BLANK_CHARACTERS)


def is_numeric_line(line: str) -> bool:
    """Whether a line has a number, and nothing but numbers and empty cells."""
    words = split_words(line)
    return any(map(is_number, words)) and all(is_number(word) or is_empty(word) for word in words)


def split_words(line: str) -> list[str]:
    """Return what stands between separators or quotes of any kind, before any trailing comment.

    This serves to judge a line while the table's separator is still unknown.
    """
    return re.findall(r'[^\s,;|"]+', _strip_trailing_comment(line))


def _strip_trailing_comment(line: str) -> str:
    """Return a line without its trailing comment. A line with quotes is left as it is."""
    return line if '"' in line else _TRAILING_COMMENT.sub("", line)


def drop_blanks_and_comments(lines: list[str], start: int) -> tuple[list[str], list[int]]:
    """Return the lines from index `start` that have content, and their numbers, counted from 1.

    Trailing comments are removed too.
    """
    numbered = enumerate(lines[start:], start + 1)
    line_numbers = [number for number, line in numbered if line.strip(_BLANK_CHARACTERS)]
    body = [lines[number - 1] for number in line_numbers]
    _check_cell_count(max(body, key=len, default=""))
    # Most tables have no comments, and are spared two regular expressions on every line.
    text = "\n".join(body)
    if any(mark in text for mark in ("#", "%", "//", "```")):
        line_numbers = [i for i in line_numbers if not COMMENT_START.match(lines[i - 1])]
        body = [_strip_trailing_comment(lines[i - 1]) for i in line_numbers]
    return body, line_numbers


def _check_cell_count(line: str) -> None:
    """Refuse a line that has more cells than any problem has times, whatever the separator is."""
    max_cells = limits.MAX_INTERVALS + 2
    has_too_many_words = len(line.split(maxsplit=max_cells)) > max_cells
    if has_too_many_words or any(line.count(separator) > max_cells for separator in ",;|\t"):
        raise InputError(
            f"a line has more cells than the limit of {limits.MAX_INTERVALS:,} intervals"
        )


def detect_separator(body: list[str], may_be_one_column: bool) -> str:
    """Return what separates the cells in the lines `body`: as a rule, the first of SEPARATORS seen.

    If every comma could be a decimal mark, the result is " " for lines such as "0,5 1,5". For lines
    such as "0,5" it is NO_SEPARATOR, provided that the caller can use a single column and that the
    numbers before the commas do not look like times.
    """
    stride = len(body) // INSPECTED_ROWS + 1
    lines = [re.sub(r'"[^"]*"', "cell", line).strip() for line in body[::stride]]
    separator = next((mark for mark in SEPARATORS if any(mark in line for line in lines)), "\t")
    rows = [line.split() for line in lines]
    words = (word for row in rows for word in row)
    if separator == "," and all(map(_DECIMAL_COMMA_NUMBER.fullmatch, words)):
        if any(len(row) > 1 for row in rows):
            return " "
        if may_be_one_column and not _starts_with_whole_times(lines):
            return NO_SEPARATOR
    return separator


def _starts_with_whole_times(lines: list[str]) -> bool:
    """Whether the lines start with whole numbers that increase from 0, each before a comma.

    The last line needs no comma, since it may have only the final time.
    """
    first_cells = [line.partition(",")[0] for line in lines]
    if len(first_cells) < 2 or first_cells[0] != "0" or not all(map(str.isdecimal, first_cells)):
        return False
    times = list(map(float, first_cells))
    return times == sorted(set(times)) and all("," in line for line in lines[:-1])


def split_line(line: str, separator: str) -> list[str]:
    """Return the cells of one line, without their quotes. The separator " " is any run of spaces.

    A line that the csv module cannot parse is one cell.
    """
    if '"' not in line:
        return line.split() if separator == " " else line.split(separator)
    try:
        line = line.strip() if separator == " " else line
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def split_rows(body: list[str], line_numbers: list[int], separator: str) -> CellTable:
    """Split the lines `body` into rows of one width, or refuse them.

    Only the last may be short, as when it has just the final time; it is filled with empty cells.
    If the widths differ, separators at the ends of the lines are ignored.
    """
    if separator == " " or any('"' in line for line in body):
        body = [_INTERNAL_SEPARATOR.join(split_line(line, separator)) for line in body]
        separator = _INTERNAL_SEPARATOR
    widths = [line.count(separator) + 1 for line in body]
    if _is_ragged(widths):
        body = [line.rstrip(separator + " ") for line in body]
        widths = [line.count(separator) + 1 for line in body]
    width = widths[0]
    if _is_ragged(widths):
        row = next(i for i, own in enumerate(widths) if own != width)
        raise InputError(
            f"line {line_numbers[row]} has {widths[row]} cell(s), but line {line_numbers[0]} has "
            f"{width}. Give every row the same cells, use no comma both as decimal mark and as "
            "separator, and start a comment with #"
        )
    missing = width - widths[-1]
    cells = separator.join(body).split(separator) + [""] * missing
    return CellTable(cells, width, line_numbers, missing)


def _is_ragged(widths: list[int]) -> bool:
    """Whether the widths of rows differ in any way but that the last is shorter."""
    return len(set(widths[:-1])) > 1 or widths[-1] > widths[0]


def parse_columns(
    columns: Sequence[list[str]], time_index: int | None, describe_row: RowDescriber, separator: str
) -> Block:
    """Return the numbers in `columns` of cells, with NaN for an empty cell, and their rounding.

    A format such as %g drops trailing zeros, so a column is taken to have been written with as many
    significant digits as the longest number in any column. Two kinds are judged by their own digits
    alone: one with a fixed number of decimals, and the times at `time_index`, if there are any,
    which may have been rounded apart from the rest. `separator` is the one that the cells had.
    """
    texts = ["\n".join(column) for column in columns]
    _check_decimal_mark(columns, texts, describe_row, separator)
    values = [_parse_column(column, text, describe_row) for column, text in zip(columns, texts)]
    digits = [_count_digits(column) for column in columns]
    most_significant = max(own.significant for own in digits)
    rounding = []
    for j, (numbers, own) in enumerate(zip(values, digits)):
        significant = own.significant if own.is_fixed_point or j == time_index else most_significant
        rounding.append(_estimate_rounding(numbers, own, significant))
    return Block(np.column_stack(values), np.array(rounding))


def _check_decimal_mark(
    columns: Sequence[list[str]], texts: list[str], describe_row: RowDescriber, separator: str
) -> None:
    """Refuse commas inside cells if they may be grouping thousands.

    They may if any cell has a decimal point. They also may if all look like that of 1,500, unless
    the separator is a semicolon, which goes with decimal commas. `texts` has each column joined.
    """
    with_commas = [column for column, text in zip(columns, texts) if "," in text]
    if not with_commas:
        return
    cells_with_commas = (cell for column in with_commas for cell in column if "," in cell)
    if any("." in text for text in texts):
        fault = "has a comma, but other cells have a decimal point"
    elif separator != ";" and all(map(_AMBIGUOUS_COMMA_NUMBER.fullmatch, cells_with_commas)):
        fault = "may have a decimal comma or a thousands separator"
    else:
        return
    row, cell = next((row, cell) for row, cell in enumerate(with_commas[0]) if "," in cell)
    raise InputError(
        f"{describe_row(row)}: {cell.strip()!r:.40} {fault}. "
        "Write decimal points and no thousands separator"
    )


def _parse_column(column: list[str], text: str, describe_row: RowDescriber) -> Array:
    """Return the numbers, (rows,), in a column of cells. `text` is the cells joined by line ends.

    Python's `float` is tried on the whole column first, which is far quicker than `_parse_cell`.
    """
    try:
        if "_" in text:  # Python alone takes 1_0 for ten.
            raise ValueError
        cells = column
        if not text.isascii() or "," in text:
            cells = text.translate(_TO_PYTHON_FLOAT).split("\n")
        # The last cell is often empty, and must not make a long column be parsed the slow way.
        numbers = list(map(float, cells[:-1]))
    except ValueError:
        numbers = [_parse_cell(cell, row, describe_row) for row, cell in enumerate(column[:-1])]
    last = _parse_cell(column[-1], len(column) - 1, describe_row)
    return np.array([*numbers, last])


def _parse_cell(cell: str, row: int, describe_row: RowDescriber) -> float:
    """Return the number in a cell, or NaN if it is empty. Refuse anything else, naming `row`."""
    if is_number(cell):
        return float(cell.strip().translate(_TO_PYTHON_FLOAT))
    if is_empty(cell):
        return math.nan
    if cell.strip() == UNCALCULATED:
        raise InputError(
            f"{describe_row(row)} has a formula that was never calculated. Open the workbook in a "
            "spreadsheet and save it, or write the values"
        )
    fix = NOT_UTF8 if UNDECODED in cell else "write a plain number, or start a comment line with #"
    raise InputError(f"{describe_row(row)}: {cell.strip()!r:.40} is not a number; {fix}")


class _Digits(NamedTuple):
    """How the numbers of one column are written.

    Attributes:
        significant: the most significant digits in any cell.
        last_exponent: the power of ten of the finest digit in any cell: -3 for 0.125.
        is_fixed_point: whether there are several numbers, all ending at that digit, as with %.3f.
    """

    significant: int
    last_exponent: int
    is_fixed_point: bool


def _count_digits(column: list[str]) -> _Digits:
    """Measure the digits of a column's finite, non-zero numbers; of only some, if it is long."""
    stride = len(column) // INSPECTED_ROWS + 1
    inspected = set(column[::stride] + heapq.nlargest(INSPECTED_ROWS, column, key=len))
    cells = (cell.strip().translate(_TO_PYTHON_FLOAT) for cell in inspected if is_number(cell))
    decimals = [Decimal(cell).as_tuple() for cell in cells if 0 < abs(float(cell)) < math.inf]
    exponents = {int(decimal.exponent) for decimal in decimals}
    return _Digits(
        significant=max((len(decimal.digits) for decimal in decimals), default=0),
        last_exponent=min(exponents, default=0),
        is_fixed_point=len(exponents) == 1 and len(decimals) > 1,
    )


def _estimate_rounding(numbers: Array, digits: _Digits, significant: int) -> float:
    """Return half a unit in the last of `significant` digits of a column's largest number.

    `digits` are those seen in the column. If `significant` is its own count, the unit is no finer
    than its finest digit. Whole numbers alone, such as bang-bang controls, are taken to be exact.
    """
    finite = numbers[np.isfinite(numbers)]
    if significant >= EXACT_DIGITS or (finite == finite.round()).all():
        return 0.0
    # With ceil, a largest number of 1 counts as 0.99...: a power of ten is mostly a bound, and says
    # nothing of the digits.
    exponent = math.ceil(math.log10(abs(finite).max())) - significant
    if significant == digits.significant:
        exponent = max(exponent, digits.last_exponent)
    return 0.5 * 10.0**exponent
