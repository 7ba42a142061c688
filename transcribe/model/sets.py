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
    """lower <= x <= upper. Each side is one number for all components, or one each; inf is
    allowed."""

    lower: Any = -np.inf
    upper: Any = np.inf


@dataclass(frozen=True, eq=False)
class Ball(ConvexSet):
    """|x - center| <= radius, or with a matrix the ellipsoid or cylinder |matrix x - center| <=
    radius."""

    center: Any = 0.0
    radius: Any = 1.0
    matrix: Any = None


@dataclass(frozen=True, eq=False)
class Polytope(ConvexSet):
    """matrix x <= bound, row by row. It need not be bounded, and two opposite rows make an
    equality."""

    matrix: Any
    bound: Any


@dataclass(frozen=True, eq=False)
class Intersection(ConvexSet):
    parts: tuple[ConvexSet, ...]
