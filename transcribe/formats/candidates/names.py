"""Match the headings of columns, or the names of arrays, to the problem's names."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

from ...errors import InputError, intended_name, suggest
from ...model.problem import Problem
from ..files import NOT_UTF8, UNDECODED
from ..solution_file import TEXT_MARK, TIME_NAMES

# The name by which the time is known here. No control or state can have it.
TIME_KEY = ""
# Generic words: what a source that lacks the problem's names calls all the controls or states.
CONTROL_WORDS = ("u", "control", "controls", "input", "inputs", "u_opt", "uopt", "us", "simu")
STATE_WORDS = ("x", "q", "state", "states", "x_opt", "xopt", "xs", "simx")
# The unit in "v [m/s]", "v (m/s)", "t/s" or "t in s".
_TRAILING_UNIT = re.compile(r"(?:\[[^\[\]]*\]|\([^()]*\)|/.*| in .*)$")
# A word and perhaps a number: u, u2, u_2, u[2] or u(2).
_NUMBERED_WORD = re.compile(r"([a-z]+)[ _]?[\[(]?([0-9]{0,4})[\])]?")

VariableKind = Literal["control", "state"]


class ColumnRoles(NamedTuple):
    """The indices of the columns that have the controls, the states and the time.

    Each list is in the problem's order. Where there are none, `states` is empty and `time` is None.
    """

    controls: list[int]
    states: list[int]
    time: int | None


class NameMatcher:
    """Finds whether a heading means the time, or one of a problem's controls or states."""

    def __init__(self, problem: Problem) -> None:
        """Index the names by spelling. A problem's name overrides the same word for the time."""
        self.controls = problem.controls
        self.states = problem.states
        own = {name.strip(): name for name in self.controls + self.states}
        self._by_spelling = dict.fromkeys(TIME_NAMES, TIME_KEY) | own
        self._by_folded_spelling: dict[str, set[str]] = {}
        for spelling, name in self._by_spelling.items():
            self._by_folded_spelling.setdefault(_fold_case(spelling), set()).add(name)

    def match(self, heading: str) -> set[str]:
        """Return the names that a heading may mean, with TIME_KEY for the time.

        It is tried as written, and then in any letter case or without a unit. The set is empty for
        an unknown heading, and has several names only if they differ in nothing but case.
        """
        heading = heading.strip()
        unmarked = heading.removeprefix(TEXT_MARK).strip()
        for spelling in (unmarked, heading, _strip_unit(heading)):
            if spelling in self._by_spelling:
                return {self._by_spelling[spelling]}
            if _fold_case(spelling) in self._by_folded_spelling:
                return self._by_folded_spelling[_fold_case(spelling)]
        return set()

    def knows(self, heading: str) -> bool:
        """Whether a heading means the time or a problem's name, or is a generic one such as u2."""
        return bool(self.match(heading)) or _parse_index(heading, CONTROL_WORDS) is not None

    def count_known(self, headings: Sequence[str]) -> int:
        """Count the headings for which `knows` is true."""
        return sum(map(self.knows, headings))

    def is_control(self, heading: str) -> bool:
        """Whether a heading may mean a control, by the problem's name or else by a generic word."""
        if names := self.match(heading):
            return not names.isdisjoint(self.controls)
        return heading.lower() in CONTROL_WORDS or _parse_index(heading, CONTROL_WORDS) is not None

    def find_positions(self, headings: Sequence[str]) -> dict[str, int]:
        """Return the index in `headings` of each name that is there, with TIME_KEY for the time.

        A heading that may mean two names is refused, and so are two headings that mean one.
        """
        positions: dict[str, int] = {}
        for position, heading in enumerate(headings):
            names = sorted(self.match(heading))
            if len(names) > 1:
                either = " or ".join(name or "the time" for name in names)
                raise InputError(f"{heading!r} may mean {either}; match the letter case")
            for name in names:
                if name in positions:
                    raise InputError(
                        f"{headings[positions[name]]!r} and {heading!r} both mean "
                        f"{name or 'the time'}; rename or remove one"
                    )
                positions[name] = position
        return positions

    def assign_roles(self, headings: Sequence[str]) -> ColumnRoles:
        """Return which columns of a table are the controls, the states and the time.

        Numbered headings, such as u1 and u2, may stand in for the problem's names.
        """
        controls = self._find_numbered_columns(headings, self.controls, CONTROL_WORDS)
        states = self._find_numbered_columns(headings, self.states, STATE_WORDS)
        numbered = controls + states
        remaining = ["" if i in numbered else heading for i, heading in enumerate(headings)]
        positions = self.find_positions(remaining)
        return ColumnRoles(
            controls or require_all(self.controls, "control", positions, headings),
            states or require_all(self.states, "state", positions, headings),
            positions.get(TIME_KEY),
        )

    def _find_numbered_columns(
        self, headings: Sequence[str], names: tuple[str, ...], words: tuple[str, ...]
    ) -> list[int]:
        """Return the columns that stand for `names` as u1, u2, ... do, or [] if there are none.

        Their headings are generic `words`, numbered from 0 or from 1, one for each name. The
        problem's own names come first: numbers are not used where those could be meant.
        """
        indices = {i: _parse_index(heading, words) for i, heading in enumerate(headings)}
        in_order = sorted((index, i) for i, index in indices.items() if index is not None)
        numbering = [index for index, _ in in_order]
        columns = [i for _, i in in_order]
        if numbering not in (list(range(len(names))), list(range(1, len(names) + 1))):
            return []
        # x[0] and x[1] are two states, though each alone would be the state x with a unit.
        possible_names = [
            heading
            for i, heading in enumerate(headings)
            if i not in columns or not _has_bracketed_index(heading)
        ]
        if any(self.match(heading) & set(names) for heading in possible_names):
            return []
        # A numbered heading may be the name of something else, as if a control is called x1.
        if any(self.match(headings[i]) - set(names) for i in columns):
            return []
        # Or it may be a name with its brackets, as if a state is called x[0].
        if any(_fold_case(headings[i]) in self._by_folded_spelling for i in columns):
            return []
        return columns


def require_all(
    names: tuple[str, ...], kind: VariableKind, positions: dict[str, int], headings: Sequence[str]
) -> list[int]:
    """Return the position of each of `names`, or refuse if one is missing.

    States may be missing if all of them are, and the result is then []. `positions` are indices in
    `headings`, among which the error looks for a misspelling.
    """
    missing = [name for name in names if name not in positions]
    if not missing:
        return [positions[name] for name in names]
    if kind == "state" and len(missing) == len(names):
        return []
    unused = [heading for i, heading in enumerate(headings) if i not in positions.values()]
    if any(UNDECODED in heading for heading in unused) and not missing[0].isascii():
        raise InputError(f"nothing is named '{missing[0]}': {NOT_UTF8}")
    misspelt = next((heading for heading in unused if intended_name(heading, missing)), None)
    hint = "" if misspelt is None else f" {misspelt!r:.40} is unknown. {suggest(misspelt, missing)}"
    fix = "Give every state, or none" if kind == "state" else "Use the problem's names"
    raise InputError(
        f"the {kind} '{missing[0]}' is not among {list(headings)!r:.200}.{hint} {fix}: "
        f"{', '.join(names):.200}"
    )


def _fold_case(name: str) -> str:
    """Return a name without letter case, outer spaces, or Unicode variants such as subscripts."""
    return unicodedata.normalize("NFKC", name).casefold().strip()


def _strip_unit(heading: str) -> str:
    """Return a heading without a trailing unit, and without marks around it as in $u$ or u*."""
    return _TRAILING_UNIT.sub("", heading).strip("'$* ")


def _has_bracketed_index(heading: str) -> bool:
    """Whether a heading has a whole number in brackets, as x[0] and x(1) do."""
    return bool(re.search(r"[\[(][0-9]+[\])]", heading))


def _parse_index(heading: str, words: tuple[str, ...]) -> int | None:
    """Return 2 for u2, u_2 or u[2], and 0 for a bare u, if u is one of `words`; otherwise None."""
    for spelling in (heading, _strip_unit(heading)):
        match = _NUMBERED_WORD.fullmatch(_fold_case(spelling))
        if match and match[1] in words:
            return int(match[2] or 0)
    return None
