"""Which state or control of one solution is which of another."""

from dataclasses import replace
from typing import NamedTuple

from transcribe.errors import InputError
from transcribe.solution import Solution


class Names(NamedTuple):
    states: tuple[str, ...]
    controls: tuple[str, ...]

    @classmethod
    def of(cls, solution: Solution) -> "Names":
        return cls(tuple(solution.state_names), tuple(solution.control_names))

    def __str__(self) -> str:
        return f"the states {', '.join(self.states)} and the controls {', '.join(self.controls)}"


class Columns(NamedTuple):
    """For each wanted name, the column that holds it. `note` tells of any matched by position."""

    states: list[int]
    controls: list[int]
    note: str


def columns_for(wanted: Names, given: Names) -> Columns:
    """Match by name. Where the names differ, match by position, if no name contradicts that."""
    both = f"one has {wanted}, the other {given}"
    if (len(wanted.states), len(wanted.controls)) != (len(given.states), len(given.controls)):
        raise InputError(f"the solutions are of different problems: {both}")
    states = _positions(wanted.states, given.states)
    controls = _positions(wanted.controls, given.controls)
    ours = wanted.states + wanted.controls
    theirs = [given.states[i] for i in states] + [given.controls[i] for i in controls]
    renamed = [(our, their) for our, their in zip(ours, theirs) if our != their]
    for name, _ in renamed:
        if name in theirs:
            raise InputError(
                f"the solutions cannot be matched: {both}. The names differ, and '{name}' is in "
                "different places. Give both the same names"
            )
    note = ""
    if renamed:
        pairs = ", ".join(f"{our} with {their}" for our, their in renamed)
        note = f"The names differ, so these are matched by position: {pairs}."
    return Columns(states, controls, note)


def arranged_like(model: Solution, solution: Solution) -> Solution:
    """`solution` with the columns, the names and the problem of `model`."""
    columns = columns_for(Names.of(model), Names.of(solution))
    return replace(
        solution,
        controls=solution.controls[:, columns.controls],
        states=solution.states[:, columns.states],
        costates=solution.costates[:, columns.states],
        state_names=model.state_names,
        control_names=model.control_names,
        problem=model.problem,
    )


def _positions(wanted: tuple[str, ...], given: tuple[str, ...]) -> list[int]:
    if set(wanted) == set(given):
        return [given.index(name) for name in wanted]
    return list(range(len(given)))
