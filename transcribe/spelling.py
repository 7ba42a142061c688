"""Tell a slip of the fingers from a different word.

In mathematics, names that look alike mean different things: x1 and x2, vx and vy, sin and sinh,
t and tf. So nearness is not enough, and only the few kinds of slip below count.
"""

import re
from collections.abc import Iterable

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
# One of these letters makes another name: an axis, as in vx, or a derivative, as in xddot.
MEANINGFUL = "dxyz"
# In a short name, so does a second one of these: xpp and x_tt are second derivatives.
PRIMES = "dpt"
VOWELS = "aeiou"
# A shorter name is a symbol, whose case matters: T is not t.
SHORTEST_CASELESS = 3
# From this length on, a word is still itself with a letter inside it lost, added or swapped.
SHORTEST_WORD = 5
# From this length on, also with a wrong letter inside it, or without its last.
SHORTEST_LONG_WORD = 7
# Nothing longer is typed by hand, and the search for slips grows with the square of the length.
LONGEST = 100


def intended(word: str, known: Iterable[str]) -> str | None:
    """The one known name of which `word` is a misspelling or a synonym, if there is just one."""
    names = list(known)
    if SYNONYMS.get(word.lower()) in names:
        return SYNONYMS[word.lower()]
    if len(word) > LONGEST:
        return None
    found = [name for name in names if _plain(name) == _plain(word)]
    if not found:
        found = [name for name in names if _is_misspelt(word, name)]
    return found[0] if len(found) == 1 else None


def _plain(name: str) -> str:
    joined = re.sub(r"[-_ ]", "", name)
    return joined.lower() if len(joined) >= SHORTEST_CASELESS else joined


def _is_misspelt(word: str, name: str) -> bool:
    """Whether they differ in just one of their parts, such as `max` in `v_max`, and by a slip."""
    typed, right = word.split("_"), name.split("_")
    if len(typed) != len(right) or re.findall(r"\d", word) != re.findall(r"\d", name):
        return False
    differing = [(_plain(a), _plain(b)) for a, b in zip(typed, right) if _plain(a) != _plain(b)]
    if len(differing) != 1:
        return False
    slips = (_letter_added, _letter_lost, _letters_swapped, _letter_wrong)
    return any(slip(*differing[0]) for slip in slips)


def _extra_letters(longer: str, shorter: str) -> list[int]:
    """The positions of the letters without which `longer` is `shorter`."""
    if len(longer) != len(shorter) + 1:
        return []
    return [i for i in range(len(longer)) if longer[:i] + longer[i + 1 :] == shorter]


def _letter_added(typed: str, right: str) -> bool:
    positions = _extra_letters(typed, right)
    if not positions:
        return False
    letter, is_word = typed[positions[0]], len(typed) >= SHORTEST_WORD
    if letter in MEANINGFUL and len(positions) == 1:
        return False
    if len(positions) > 1:  # The letter is doubled.
        return letter not in PRIMES or (is_word and letter not in MEANINGFUL)
    if positions[0] == len(right):
        return is_word and letter == "s"
    return positions[0] > 0 and len(right) >= SHORTEST_WORD


def _letter_lost(typed: str, right: str) -> bool:
    positions = _extra_letters(right, typed)
    if not positions or right[positions[0]] in MEANINGFUL:
        return False
    letter = right[positions[0]]
    if any(0 < i < len(typed) for i in positions):
        return letter in VOWELS or len(right) >= SHORTEST_WORD
    if positions[-1] == len(typed):
        is_plural = letter == "s" and len(right) >= SHORTEST_WORD
        return is_plural or len(right) >= SHORTEST_LONG_WORD
    return False


def _differences(typed: str, right: str) -> list[int]:
    if len(typed) != len(right):
        return []
    return [i for i in range(len(right)) if typed[i] != right[i]]


def _letters_swapped(typed: str, right: str) -> bool:
    positions = _differences(typed, right)
    if len(positions) != 2 or len(right) < SHORTEST_WORD:
        return False
    pair = slice(positions[0], positions[1] + 1)
    if len(typed[pair]) != 2 or set(typed[pair]) <= set(MEANINGFUL):
        return False
    return typed[pair] == right[pair][::-1]


def _letter_wrong(typed: str, right: str) -> bool:
    positions = _differences(typed, right)
    if len(positions) != 1 or len(right) < SHORTEST_LONG_WORD:
        return False
    (i,) = positions
    return 0 < i < len(right) - 1 and right[i] not in MEANINGFUL
