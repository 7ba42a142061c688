"""Names that are short enough for a legend, and still tell the signals apart."""

from collections import Counter
from collections.abc import Sequence

# A longer name loses its middle, or it would crowd the panels out.
LONGEST_NAME = 24
# Where that loses the difference between two names, each keeps three parts of this length.
PART = LONGEST_NAME // 3


def short_names(names: Sequence[str]) -> list[str]:
    """As many distinct labels as there are names."""
    labels = [_ends(name) for name in names]
    uses = Counter(labels)
    labels = [
        label if uses[label] == 1 else _around_difference(name, names)
        for name, label in zip(names, labels)
    ]
    uses = Counter(labels)
    return [label if uses[label] == 1 else f"{label} #{i}" for i, label in enumerate(labels, 1)]


def _ends(name: str) -> str:
    half = LONGEST_NAME // 2
    return name if len(name) <= LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"


def _around_difference(name: str, names: Sequence[str]) -> str:
    """The start, the end, and the part where it leaves the name that is most like it."""
    shared = max(_shared_start(name, other) for other in names if other != name)
    start = max(PART, shared - PART // 4)
    end = min(start + PART, len(name) - PART)
    return f"{name[:PART]}…{name[start:end]}…{name[-PART:]}"


def _shared_start(a: str, b: str) -> int:
    return next((i for i, (x, y) in enumerate(zip(a, b)) if x != y), min(len(a), len(b)))
