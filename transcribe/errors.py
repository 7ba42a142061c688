"""The errors that users see."""

from collections.abc import Iterable

from .spelling import intended

# A longer list of names would bury the message.
MOST_LISTED = 30


class InputError(ValueError):
    """A problem, a candidate or an option is wrong. The message names the place and the fix."""

    kind = "bad_input"


class SolveError(RuntimeError):
    """No solution was found."""

    kind = "solver_failed"


class InfeasibleError(SolveError):
    """No control meets the boundary condition. The message says by how much it is missed."""

    kind = "infeasible"


class WorkerError(SolveError):
    """The process that had a task died, or its answer was lost. It says nothing of the problem."""

    kind = "crashed"


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that names the known word of which `word` is a misspelling, or else lists them."""
    names = [str(name) for name in known]
    if meant := intended(str(word), names):
        return f"Did you mean '{meant}'?"
    if not names:
        return "There are none."
    more = ", ..." if len(names) > MOST_LISTED else ""
    return f"Expected one of: {', '.join(names[:MOST_LISTED])}{more}."
