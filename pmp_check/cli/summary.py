"""What `solve` prints of a solution."""

import numpy as np

from transcribe.numerics.sampling import spread
from transcribe.solution import Contact, Solution

from ..sheet import Sheet
from ..studies.run_result import beside_even, describe

# Rows of a solution, and columns, that are printed. The rest is for --out.
SHOWN_ROWS, SHOWN_COLUMNS = 12, 7
# Constraints whose contacts are printed, and contacts of one whose times all are.
SHOWN_CONSTRAINTS, SHOWN_CONTACTS = 4, 3


def summary(
    solution: Solution, optima: tuple[float, ...], even_cost: float | None, notes: list[str]
) -> Sheet:
    method = solution.method
    if solution.seeded:
        method += ", seeded from the direct solution"
    facts = [*describe(solution, optima), ("method", method), ("cost", f"{solution.cost:.12g}")]
    facts += beside_even(even_cost)
    if solution.contacts:
        facts.append(("contacts", _in_a_line(solution.contacts)))
    header = ("t", *solution.control_names, *solution.state_names)
    table = np.column_stack([solution.times[:-1], solution.controls, solution.states[:-1]])
    shown = table[spread(len(table), SHOWN_ROWS), :SHOWN_COLUMNS]
    rows = [[f"{value:.6g}" for value in row] for row in shown]
    part = "This is a part; --out FILE saves all of it." if shown.size < table.size else ""
    return Sheet(facts, header[:SHOWN_COLUMNS], rows, [part, *notes])


def _in_a_line(contacts: tuple[Contact, ...]) -> str:
    by_constraint: dict[str, list[str]] = {}
    for constraint, time, _ in contacts:
        by_constraint.setdefault(constraint, []).append(f"{time:.6g}")
    parts = []
    for constraint, times in list(by_constraint.items())[:SHOWN_CONSTRAINTS]:
        if len(times) <= SHOWN_CONTACTS:
            parts.append(f"{constraint} at t = {', '.join(times)}")
        else:
            parts.append(
                f"{constraint} at {len(times)} instants from t = {times[0]} to {times[-1]}"
            )
    if len(by_constraint) > SHOWN_CONSTRAINTS:
        parts.append(f"and {len(by_constraint) - SHOWN_CONSTRAINTS} more")
    return "; ".join(parts)
