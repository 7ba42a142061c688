"""Where each constraint binds, and what relaxing it is worth."""

from collections.abc import Sequence

import numpy as np

from transcribe.numerics import Array
from transcribe.solution import Contact

from .sheet import Table

# A run of this many contacts, with no interval between them that lacks one, is an arc.
ARC = 3
# No more constraints are listed, nor more places for each.
CONSTRAINTS, PLACES = 8, 3


def contact_table(
    contacts: Sequence[Contact], times: Array, maximize: bool, optimal: bool
) -> Table:
    """A row for each constraint, the most valuable first. Multipliers are prices only where the
    trajectory is `optimal`."""
    instants: dict[str, list[float]] = {}
    worth: dict[str, float] = {}
    for constraint, time, multiplier in contacts:
        instants.setdefault(constraint, []).append(time)
        worth[constraint] = worth.get(constraint, 0.0) + multiplier
    ranked = sorted(worth, key=lambda constraint: -worth[constraint])
    rows = [
        (constraint, f"{worth[constraint]:.6g}", _places(np.array(instants[constraint]), times))
        for constraint in ranked[:CONSTRAINTS]
    ]
    caption = []
    if len(ranked) > CONSTRAINTS:
        caption.append(f"{len(ranked) - CONSTRAINTS} more constraint(s) bind; see `contacts`.")
    if not optimal:
        return Table(("constraint", "multipliers, summed", "binds"), rows, " ".join(caption))
    effect = "raises the objective" if maximize else "lowers the cost"
    caption.append(f"Relaxing a constraint by a small ε {effect} by ε times its worth.")
    return Table(("constraint", "worth", "binds"), rows, " ".join(caption))


def _places(instants: Array, times: Array) -> str:
    intervals = np.searchsorted(times[1:-1], instants, side="right")
    places = []
    for run in np.split(instants, 1 + np.flatnonzero(np.diff(intervals) > 1)):
        if len(run) >= ARC:
            places.append(f"from t = {run[0]:.6g} to {run[-1]:.6g}")
        else:
            places += [f"at t = {time:.6g}" for time in run]
    if len(places) > PLACES:
        return f"{', '.join(places[: PLACES - 1])}, and in {len(places) - PLACES + 1} more places"
    return ", ".join(places)
