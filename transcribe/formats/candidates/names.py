"""Match the headings of columns, or the names of arrays, to the problem's names."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from ...errors import InputError, intended_name, suggest
from ...model.problem import Problem
from ..files import NOT_UTF8, UNDECODED
from ..solution_file import TEXT_MARK, TIME_NAMES

# What all the controls, or all the states, are called by a source that lacks the problem's names.
CONTROL_WORDS = ("u", "control", "controls", "input", "inputs", "u_opt", "uopt", "us", "simu")
STATE_WORDS = ("x", "q", "state", "states", "x_opt", "xopt", "xs", "simx")
_UNIT = re.compile(r"(?:\[[^\[\]]*\]|\([^()]*\)|/.*| in .*)$")
_NUMBERED = re.compile(r"([a-z]+)[ _]?[\[(]?([0-9]{0,4})[\])]?")


class Roles(NamedTuple):
    """Positions among the headings, in the problem's order. `states` is empty if none is given."""

    controls: list[int]
    states: list[int]
    time: int | None


class Names:
    """Finds which control or state a heading means. The time has the name ""."""

    def __init__(self, problem: Problem) -> None:
        self.controls, self.states = problem.controls, problem.states
        own = self.controls + self.states
        self._exact = dict.fromkeys(TIME_NAMES, "") | {name.strip(): name for name in own}
        self._folded: dict[str, set[str]] = {}
        for spelling, name in self._exact.items():
            self._folded.setdefault(_folded(spelling), set()).add(name)

    def meanings(self, heading: str) -> set[str]:
        """The names that it may mean: as written, or else in another case or without a unit."""
        heading = heading.strip()
        unmarked = heading.removeprefix(TEXT_MARK).strip()
        for spelling in (unmarked, heading, _without_unit(heading)):
            if spelling in self._exact:
                return {self._exact[spelling]}
            if _folded(spelling) in self._folded:
                return self._folded[_folded(spelling)]
        return set()

    def knows(self, heading: str) -> bool:
        return bool(self.meanings(heading)) or _number(heading, CONTROL_WORDS) is not None

    def is_control(self, heading: str) -> bool:
        if meanings := self.meanings(heading):
            return not meanings.isdisjoint(self.controls)
        return heading.lower() in CONTROL_WORDS or _number(heading, CONTROL_WORDS) is not None

    def positions(self, headings: Sequence[str]) -> dict[str, int]:
        """Where each name is, of those that are there."""
        found: dict[str, int] = {}
        for position, heading in enumerate(headings):
            meanings = sorted(self.meanings(heading))
            if len(meanings) > 1:
                either = " or ".join(name or "the time" for name in meanings)
                raise InputError(f"{heading!r} may mean {either}; match the letter case")
            for name in meanings:
                if found.setdefault(name, position) != position:
                    raise InputError(
                        f"{headings[found[name]]!r} and {heading!r} both mean "
                        f"{name or 'the time'}; rename or remove one"
                    )
        return found

    def roles(self, headings: Sequence[str]) -> Roles:
        """The columns of a table. Numbered headings, such as u1 and u2, stand in for the names."""
        controls = self._numbered(headings, self.controls, CONTROL_WORDS)
        states = self._numbered(headings, self.states, STATE_WORDS)
        found = self.positions(
            ["" if i in controls + states else h for i, h in enumerate(headings)]
        )
        return Roles(
            controls or every(self.controls, "control", found, headings),
            states or every(self.states, "state", found, headings),
            found.get(""),
        )

    def _numbered(
        self, headings: Sequence[str], names: tuple[str, ...], words: tuple[str, ...]
    ) -> list[int]:
        """The columns that number all of `names` from 0 or 1, where none has one of the names."""
        numbers = {i: _number(heading, words) for i, heading in enumerate(headings)}
        order = sorted((number, i) for i, number in numbers.items() if number is not None)
        counted, columns = [number for number, _ in order], [i for _, i in order]
        if counted not in (list(range(len(names))), list(range(1, len(names) + 1))):
            return []
        # x[0] and x[1] are two states, though each alone would be the state x with a unit.
        named = [h for i, h in enumerate(headings) if i not in columns or not _is_indexed(h)]
        if any(self.meanings(heading) & set(names) for heading in named):
            return []
        if any(self.meanings(headings[i]) - set(names) for i in columns):
            return []
        return [] if any(_folded(headings[i]) in self._folded for i in columns) else columns


def every(
    names: tuple[str, ...], what: str, found: dict[str, int], headings: Sequence[str]
) -> list[int]:
    """The positions of all of `names`. The states may be missing, but only all together."""
    missing = [name for name in names if name not in found]
    if not missing or (what == "state" and len(missing) == len(names)):
        return [found[name] for name in names if name in found]
    spare = [heading for i, heading in enumerate(headings) if i not in found.values()]
    if any(UNDECODED in heading for heading in spare) and not missing[0].isascii():
        raise InputError(f"nothing is named '{missing[0]}': {NOT_UTF8}")
    near = next((h for h in spare if intended_name(h, missing)), None)
    hint = "" if near is None else f" {near!r:.40} is unknown. {suggest(near, missing)}"
    fix = "Give every state, or none" if what == "state" else "Use the problem's names"
    raise InputError(
        f"the {what} '{missing[0]}' is not among {list(headings)!r:.200}.{hint} {fix}: "
        f"{', '.join(names):.200}"
    )


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


def _without_unit(heading: str) -> str:
    return _UNIT.sub("", heading).strip("'$* ")


def _is_indexed(heading: str) -> bool:
    return bool(re.search(r"[\[(][0-9]+[\])]", heading))


def _number(heading: str, words: tuple[str, ...]) -> int | None:
    """2 for u2, u_2 or u[2], and 0 for a bare u, where u is one of `words`."""
    for spelling in (heading, _without_unit(heading)):
        if (match := _NUMBERED.fullmatch(_folded(spelling))) and match[1] in words:
            return int(match[2] or 0)
    return None
