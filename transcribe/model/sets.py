"""The closed convex sets that a user states: for the controls (Ω) and for the ends (S).

Any `ConvexSet` in the one numeric form that solvers and checker work with.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..linalg.projection import projection_multipliers
from ..numerics import Array
from .values import numbers, positive

# Rows whose directions differ by less than this are one row, stated twice or from both sides.
PARALLEL = 1e-14
# Tangent planes close in on a ball quadratically; this many reach rounding in any dimension in use.
CUTS = 60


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


@dataclass(frozen=True, eq=False)
class Region:
    """{x : lower <= x <= upper, and row_lower <= c(x) <= row_upper}.

    The rows c are first `matrix @ x`, then (|M x - center|² - radius²) / (2 radius) for each ball:
    smooth everywhere, and near the sphere the distance from it.
    """

    lower: Array
    upper: Array
    matrix: Array
    row_lower: Array
    row_upper: Array
    balls: tuple[tuple[Array, Array, float], ...]

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def rows(self) -> int:
        return len(self.row_lower)

    def values(self, x: Array) -> Array:
        """c(x): (..., size) -> (..., rows)."""
        if not self.balls:
            return x @ self.matrix.T
        curved = [
            (np.sum((x @ matrix.T - center) ** 2, axis=-1, keepdims=True) - radius**2)
            / (2 * radius)
            for matrix, center, radius in self.balls
        ]
        return np.concatenate([x @ self.matrix.T, *curved], axis=-1)

    def gradients(self, x: Array) -> Array:
        """c'(x): (..., size) -> (..., rows, size)."""
        result = np.empty((*x.shape[:-1], self.rows, self.size))
        result[..., : len(self.matrix), :] = self.matrix
        for i, (matrix, center, radius) in enumerate(self.balls, len(self.matrix)):
            result[..., i, :] = (x @ matrix.T - center) @ matrix / radius
        return result

    def curvature(self, weights: Array) -> Array:
        """Σ weight_i c_i'': (..., rows) -> (..., size, size)."""
        total = np.zeros((*weights.shape[:-1], self.size, self.size))
        for i, (matrix, _, radius) in enumerate(self.balls, len(self.matrix)):
            total += weights[..., i, None, None] * (matrix.T @ matrix / radius)
        return total

    @cached_property
    def as_rows(self) -> "Region":
        """The same set with its finite bounds as its first rows."""
        bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        return replace(
            self,
            lower=np.full(self.size, -np.inf),
            upper=np.full(self.size, np.inf),
            matrix=np.vstack([np.eye(self.size)[bounded], self.matrix]),
            row_lower=np.concatenate([self.lower[bounded], self.row_lower]),
            row_upper=np.concatenate([self.upper[bounded], self.row_upper]),
        )

    @cached_property
    def hull(self) -> tuple[Array, Array]:
        """Bounds (size,) that hold on the whole set, though not always the tightest."""
        lower, upper = self.lower.copy(), self.upper.copy()
        for matrix, center, radius in self.balls:
            inverse = np.linalg.pinv(matrix)
            seen = np.isclose(np.diag(inverse @ matrix), 1)
            reach = np.where(seen, radius * np.linalg.norm(inverse, axis=1), np.inf)
            lower = np.maximum(lower, inverse @ center - reach)
            upper = np.minimum(upper, inverse @ center + reach)
        return lower, upper

    @cached_property
    def faces(self) -> Array:
        """(s, rows of `as_rows`): each half-space of `half_spaces` as plus or minus one row."""
        rows = self.as_rows
        pick = np.eye(rows.rows)
        return np.vstack([pick[np.isfinite(rows.row_upper)], -pick[np.isfinite(rows.row_lower)]])

    @cached_property
    def opposite(self) -> Array:
        """(s, s): which half-spaces are the two sides of one row."""
        return self.faces @ self.faces.T < 0

    def pinched(self, touched: Array) -> Array:
        """Of the `touched` half-spaces (..., s), those whose other side is too: the equalities."""
        return touched & (touched @ self.opposite)

    @cached_property
    def reads(self) -> Array:
        """(rows of `as_rows`, size): the components on which each row depends."""
        rows = self.as_rows
        return np.vstack([rows.matrix, *(np.abs(ball[0]).sum(axis=0) for ball in rows.balls)]) != 0

    def half_spaces(self, x: Array) -> tuple[Array, Array]:
        """The set linearised at x, as `normals @ (y - x) <= slack`: (..., s, size) and (..., s)."""
        rows = self.as_rows
        values, gradients = rows.values(x), rows.gradients(x)
        above, below = np.isfinite(rows.row_upper), np.isfinite(rows.row_lower)
        normals = np.concatenate([gradients[..., above, :], -gradients[..., below, :]], axis=-2)
        slack = [(rows.row_upper - values)[..., above], (values - rows.row_lower)[..., below]]
        return normals, np.concatenate(slack, axis=-1)

    def nearest(self, x: Array, unit: Array) -> Array | None:
        """The point of the set nearest to x (size,), in `unit`s. None where the set is empty."""
        y = np.clip(x, self.lower, self.upper)
        normals, slack = np.empty((0, self.size)), np.empty(0)
        for _ in range(CUTS):
            cut, room = self.half_spaces(y)
            if (room >= -PARALLEL * (np.abs(cut) @ np.abs(y))).all():
                break
            normals = np.vstack([normals, cut * unit])
            slack = np.append(slack, room + cut @ (y - x))
            force = projection_multipliers(normals, slack, np.zeros(self.size))
            if force is None:
                return None
            y = x - force @ normals * unit
        return np.clip(y, self.lower, self.upper)

    def after(self, lower: Array, upper: Array) -> "Region":
        """The product of the box [lower, upper] and this set."""
        return self._widened(0, lower, upper)

    def before(self, lower: Array, upper: Array) -> "Region":
        """The product of this set and that box."""
        return self._widened(self.size, lower, upper)

    def _widened(self, place: int, lower: Array, upper: Array) -> "Region":
        places = [place] * len(lower)
        return replace(
            self,
            lower=np.insert(self.lower, places, lower),
            upper=np.insert(self.upper, places, upper),
            matrix=np.insert(self.matrix, places, 0, axis=1),
            balls=tuple((np.insert(m, places, 0, axis=1), c, r) for m, c, r in self.balls),
        )


def region(stated: ConvexSet | None, labels: Sequence[str], place: str) -> Region:
    """Check `stated`, a set with one component for each label. None is the whole space."""
    size = len(labels)
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    rows: list[list[Any]] = []
    balls = []
    for part in _parts(stated, place):
        if isinstance(part, Box):
            lower = np.maximum(lower, _vector(part.lower, size, f"{place}, lower bound"))
            upper = np.minimum(upper, _vector(part.upper, size, f"{place}, upper bound"))
        elif isinstance(part, Ball):
            matrix = np.eye(size) if part.matrix is None else _matrix(part.matrix, size, place)
            center = _vector(part.center, len(matrix), f"{place}, center", infinite=False)
            balls.append((matrix, center, positive(part.radius, f"{place}, radius")))
        else:
            matrix = _matrix(part.matrix, size, place)
            bounds = _vector(part.bound, len(matrix), f"{place}, bound")
            for row, bound in zip(matrix, bounds):
                _add_row(row, bound, lower, upper, rows, place)
    for label, low, high in zip(labels, lower, upper):
        if low > high or low == np.inf or high == -np.inf:
            raise InputError(
                f"{place}: the bounds of {label} are crossed, [{low:g}, {high:g}]. "
                "Give the lower bound first"
            )
    if any(low > high for _, low, high in rows):
        raise InputError(f"{place}: two opposite inequalities contradict each other")
    result = Region(
        lower,
        upper,
        np.array([row[0] for row in rows]).reshape(len(rows), size),
        np.array([row[1] for row in rows] + [-np.inf] * len(balls)),
        np.array([row[2] for row in rows] + [0.0] * len(balls)),
        tuple(balls),
    )
    weight = np.abs(np.vstack([result.matrix, *(ball[0] for ball in balls)])).max(axis=0, initial=0)
    if result.rows and result.nearest(np.zeros(size), 1 / np.where(weight, weight, 1)) is None:
        raise InputError(f"{place}: the set is empty, since its constraints contradict each other")
    return result


def _add_row(
    row: Array, bound: float, lower: Array, upper: Array, rows: list[list[Any]], place: str
) -> None:
    """File `row @ x <= bound` as a bound, as a side of a known row, or as a new row."""
    used = np.flatnonzero(row)
    if bound == -np.inf or (len(used) == 0 and bound < 0):
        raise InputError(f"{place}: an inequality can never hold, so the set is empty")
    if len(used) == 0 or bound == np.inf:
        return
    lead = row[used[0]]
    low, high = (-np.inf, bound / lead) if lead > 0 else (bound / lead, np.inf)
    if len(used) == 1:
        lower[used], upper[used] = np.maximum(lower[used], low), np.minimum(upper[used], high)
        return
    for known in rows:
        if np.allclose(known[0], row / lead, rtol=PARALLEL, atol=0):
            known[1:] = max(known[1], low), min(known[2], high)
            return
    rows.append([row / lead, low, high])


def _parts(stated: Any, place: str) -> Iterator[Box | Ball | Polytope]:
    if isinstance(stated, Intersection):
        for part in stated.parts:
            yield from _parts(part, place)
    elif isinstance(stated, Box | Ball | Polytope):
        yield stated
    elif stated is not None:
        raise InputError(
            f"{place}: expected a Box, a Ball, a Polytope or their intersection (a & b), got "
            f"{stated!r:.80}. Write bounds as Box(lower, upper); a list of values is not convex"
        )


def _vector(value: Any, size: int, place: str, *, infinite: bool = True) -> Array:
    array = numbers(value, place, infinite=infinite)
    if array.ndim and array.size != size:
        raise InputError(f"{place}: expected one number or {size}, got {array.size}")
    return np.broadcast_to(array.ravel(), size)


def _matrix(value: Any, size: int, place: str) -> Array:
    matrix = np.atleast_2d(numbers(value, f"{place}, matrix"))
    if matrix.ndim != 2 or matrix.shape[1] != size:
        raise InputError(f"{place}, matrix: expected {size} columns, got the shape {matrix.shape}")
    return matrix
