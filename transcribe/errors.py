"""The errors that users see."""

import difflib
from collections.abc import Iterable

# What people know from other tools, and what it is called here.
SYNONYMS = {"ln": "log", "x0": "initial", "xf": "final", "tf": "final_time", "dt": "period"}


class InputError(ValueError):
    """A problem, a candidate or an option is wrong. The message names the place and the fix."""

    kind = "bad_input"


class SolveError(RuntimeError):
    """No solution was found."""

    kind = "solver_failed"


class InfeasibleError(SolveError):
    """No control meets the boundary condition. The message says by how much it is missed."""

    kind = "infeasible"


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that names the known word nearest to `word`, or else lists them."""
    names = list(known)
    by_lower_case = {name.lower(): name for name in names}
    word = SYNONYMS[word] if SYNONYMS.get(word) in names else word
    near = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    if near:
        return f"Did you mean '{by_lower_case[near[0]]}'?"
    if not names:
        return "There are none."
    return f"Expected one of: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."
