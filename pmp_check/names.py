"""Match the columns of a solution to other states and controls, by their names."""

from typing import NamedTuple

from transcribe.errors import InputError
from transcribe.solution import Solution


class Names(NamedTuple):
    """The names of a solution's states and controls, in the order of its columns."""

    states: tuple[str, ...]
    controls: tuple[str, ...]

    @classmethod
    def of(cls, solution: Solution) -> "Names":
        """Return the names that `solution` has."""
        return cls(tuple(solution.state_names), tuple(solution.control_names))

    def __str__(self) -> str:
        return f"the states {', '.join(self.states)} and the controls {', '.join(self.controls)}"


class Columns(NamedTuple):
    """For each wanted state and control, the index of the column that has it.

    `note` is a sentence on the names that were matched by position, or "" if there are none.
    """

    states: list[int]
    controls: list[int]
    note: str


def match_columns(wanted: Names, given: Names) -> Columns:
    """Return where each `wanted` name is among the `given` ones.

    The states are matched by name if both have the same names, and otherwise by position. So are
    the controls.

    Raises:
        InputError: the numbers of states or controls differ, or a name that both have contradicts
            the match by position.
    """
    both = f"one has {wanted}, the other {given}"
    if (len(wanted.states), len(wanted.controls)) != (len(given.states), len(given.controls)):
        raise InputError(f"the solutions are of different problems: {both}")
    states = _match_names(wanted.states, given.states)
    controls = _match_names(wanted.controls, given.controls)
    wanted_names = wanted.states + wanted.controls
    matched_names = [given.states[i] for i in states] + [given.controls[i] for i in controls]
    renamed = [(name, match) for name, match in zip(wanted_names, matched_names) if name != match]
    for name, _ in renamed:
        if name in matched_names:
            raise InputError(
                f"the solutions cannot be matched: {both}. The names differ, and '{name}' is in "
                "different places. Give both the same names"
            )
    note = ""
    if renamed:
        pairs = ", ".join(f"{name} with {match}" for name, match in renamed)
        note = f"The names differ, so these are matched by position: {pairs}."
    return Columns(states, controls, note)


def _match_names(wanted: tuple[str, ...], given: tuple[str, ...]) -> list[int]:
    """Return the index in `given` of each wanted name, or 0, 1, ... if the names differ."""
    if set(wanted) == set(given):
        return [given.index(name) for name in wanted]
    return list(range(len(given)))
