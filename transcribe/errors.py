"""The errors that users see, and the "Did you mean" that their messages offer."""

import difflib
import re
from collections.abc import Iterable

# A longer list of names would bury the message.
MOST_LISTED = 30
# The least similarity of a misspelling to its word, by difflib's ratio.
SIMILARITY = 0.8
# Other names for the very same thing, and what it is called here.
SYNONYMS = {
    "arccos": "acos",
    "arccosh": "acosh",
    "arcsin": "asin",
    "arcsinh": "asinh",
    "arctan": "atan",
    "arctan2": "atan2",
    "arctanh": "atanh",
    "cosine": "cos",
    "dt": "period",
    "fabs": "abs",
    "fmax": "max",
    "fmin": "min",
    "hypot": "norm",
    "ln": "log",
    "maximise": "maximize",
    "maximum": "max",
    "minimum": "min",
    "pi": "pi",  # In any letter case.
    "sine": "sin",
    "tf": "final_time",
    "x0": "initial",
    "xf": "final",
}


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
    if meant := intended_name(str(word), names):
        return f"Did you mean '{meant}'?"
    if not names:
        return "There are none."
    more = ", ..." if len(names) > MOST_LISTED else ""
    return f"Expected one of: {', '.join(names[:MOST_LISTED])}{more}."


def intended_name(word: str, known: Iterable[str]) -> str | None:
    """The known name of which `word` is a misspelling or a synonym, if there is exactly one."""
    names = list(known)
    if SYNONYMS.get(word.lower()) in names:
        return SYNONYMS[word.lower()]
    typed = _normalise(word)
    similarity = {
        name: difflib.SequenceMatcher(None, typed, _normalise(name)).ratio()
        for name in names
        if not _mean_different_things(typed, _normalise(name))
    }
    best = max(similarity.values(), default=0.0)
    closest = [name for name in similarity if similarity[name] == best]
    return closest[0] if best >= SIMILARITY and len(closest) == 1 else None


def _normalise(name: str) -> str:
    """The name without separators, letter case and doubled letters.

    A name of one or two letters is a symbol, and keeps its case: T is not t. A doubled d, p or t
    stays too, since xddot, xpp and x_tt are second derivatives.
    """
    text = re.sub(r"[-_ ]", "", name)
    if len(text) > 2:
        text = text.lower()
    return re.sub(r"([^\Wdpt\d])\1", r"\1", text)


def _mean_different_things(a: str, b: str) -> bool:
    """Whether two names differ as related quantities do in mathematics, however alike they look.

    That is in an index, an axis or the mark of a derivative (x1 and x2, vx and vy, xp and xpp), or
    in the first or last letter (sin, asin and sinh). A plural s, or a long word that is cut short,
    is only a slip.
    """
    marks = r"[\dxyzd]|[pt]+$"
    shorter, longer = sorted((a, b), key=len)
    is_plural = len(shorter) > 3 and longer == f"{shorter}s"
    is_cut_short = len(shorter) > 5 and longer.startswith(shorter)
    if is_plural:
        return False
    if re.findall(marks, a) != re.findall(marks, b) or a[:1] != b[:1]:
        return True
    return a[-1:] != b[-1:] and not is_cut_short
