"""Split the lines of a text table into cells."""

import csv
import re
from typing import NamedTuple

from ... import limits
from ...errors import InputError
from .cells import SAMPLE, is_empty, is_number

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
