"""The closed convex sets that a user states: for the controls (Ω) and for the ends (S)."""

from dataclasses import dataclass
from typing import Any

import numpy as np


class ConvexSet:
    """A box, a ball, a polytope, or their intersection, written `a & b`."""

    def __and__(self, other: "ConvexSet") -> "Intersection":
        return Intersection((self, other))


@dataclass(frozen=True, eq=False)
class Box(ConvexSet):
    """lower <= x <= upper. Each side is one number, or one for each component, and may be inf."""

    lower: Any = -np.inf
    upper: Any = np.inf


@dataclass(frozen=True, eq=False)
class Ball(ConvexSet):
    """|x - center| <= radius, or with a matrix |matrix x - center| <= radius."""

    center: Any = 0.0
    radius: Any = 1.0
    matrix: Any = None


@dataclass(frozen=True, eq=False)
class Polytope(ConvexSet):
    """matrix x <= bound, row by row. It may be unbounded; two opposite rows make an equality."""

    matrix: Any
    bound: Any


@dataclass(frozen=True, eq=False)
class Intersection(ConvexSet):
    parts: tuple[ConvexSet, ...]
