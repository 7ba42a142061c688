"""Closed convex sets, for the controls (Ω) and for the boundary condition (S).

A user states a `Box`, a `Ball`, a `Polytope` or an intersection of them. `build_region` checks it
and turns it into a `Region`, the one numeric form that the solvers and the checker work with.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..linalg.projection import projection_multipliers
from ..numerics import Array
from .values import check_numbers, check_positive

# Relative rounding in a row. Two rows that agree to this are one row, stated twice or from both
# sides, and a projection that violates no row by more than this is in the set.
REGION_ROW_RTOL = 1e-14
# Tangent planes close in on a ball quadratically; this many reach rounding in any dimension in use.
MAX_CUTTING_PLANE_ROUNDS = 60


class ConvexSet:
    """A box, a ball, a polytope, or their intersection, written `a & b`."""

    def __and__(self, other: "ConvexSet") -> "Intersection":
        return Intersection((self, other))


@dataclass(frozen=True, eq=False)
class Box(ConvexSet):
    """The set lower <= x <= upper.

    Each side is one number, or one for each component of x, and may be infinite.
    """

    lower: Any = -np.inf
    upper: Any = np.inf


@dataclass(frozen=True, eq=False)
class Ball(ConvexSet):
    """The set |x - center| <= radius, or with a matrix |matrix @ x - center| <= radius.

    The norm is Euclidean. `center` is one number, or one for each component.
    """

    center: Any = 0.0
    radius: Any = 1.0
    matrix: Any = None


@dataclass(frozen=True, eq=False)
class Polytope(ConvexSet):
    """The set matrix @ x <= bound, row by row.

    It may be unbounded. Two opposite rows make an equality.
    """

    matrix: Any
    bound: Any


@dataclass(frozen=True, eq=False)
class Intersection(ConvexSet):
    """The points that are in all of `parts`. `a & b` makes one."""

    parts: tuple[ConvexSet, ...]


@dataclass(frozen=True, eq=False)
class Region:
    """The convex set {x : lower <= x <= upper, and row_lower <= c(x) <= row_upper}.

    The rows c are first `matrix @ x`, and then (|M x - center|² - radius²) / (2 radius) <= 0 for
    each ball. That form is smooth everywhere, and near the sphere it is the signed distance of M x
    from it. A face is one finite side of a bound or of a row, as a one-sided inequality.

    Attributes:
        lower, upper: (size,), infinite where there is no bound.
        matrix: (linear rows, size).
        row_lower, row_upper: (rows,), infinite where there is no bound.
        balls: (M, center, radius) for each ball.
    """

    lower: Array
    upper: Array
    matrix: Array
    row_lower: Array
    row_upper: Array
    balls: tuple[tuple[Array, Array, float], ...]

    @property
    def size(self) -> int:
        """The number of entries of x."""
        return len(self.lower)

    @property
    def row_count(self) -> int:
        """The number of rows c: the linear ones, and one for each ball."""
        return len(self.row_lower)

    def row_values(self, x: Array) -> Array:
        """Return the rows c(x), (..., rows), at the points x (..., size)."""
        if not self.balls:
            return x @ self.matrix.T
        values = [x @ self.matrix.T]
        for matrix, center, radius in self.balls:
            squared_distance = np.sum((x @ matrix.T - center) ** 2, axis=-1, keepdims=True)
            values.append((squared_distance - radius**2) / (2 * radius))
        return np.concatenate(values, axis=-1)

    def row_jacobian(self, x: Array) -> Array:
        """Return the Jacobian of the rows c, (..., rows, size), at the points x (..., size)."""
        jacobian = np.empty((*x.shape[:-1], self.row_count, self.size))
        jacobian[..., : len(self.matrix), :] = self.matrix
        for row, (matrix, center, radius) in enumerate(self.balls, start=len(self.matrix)):
            jacobian[..., row, :] = (x @ matrix.T - center) @ matrix / radius
        return jacobian

    def row_hessian(self, multipliers: Array) -> Array:
        """Return the Hessian (..., size, size) of Σ λ_i c_i, for the multipliers λ (..., rows).

        It does not depend on x. Only the balls contribute, each λ_i MᵀM / radius.
        """
        hessian = np.zeros((*multipliers.shape[:-1], self.size, self.size))
        for row, (matrix, _, radius) in enumerate(self.balls, start=len(self.matrix)):
            hessian += multipliers[..., row, None, None] * (matrix.T @ matrix / radius)
        return hessian

    @cached_property
    def as_rows(self) -> "Region":
        """This set with no bounds on x: each entry that had one becomes a row, before the rest."""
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
    def incidence(self) -> Array:
        """Whether each row of `as_rows` depends on each entry of x, as booleans (rows, size)."""
        region = self.as_rows
        ball_rows = [np.abs(matrix).sum(axis=0) for matrix, _, _ in region.balls]
        return np.vstack([region.matrix, *ball_rows]) != 0

    @cached_property
    def bounding_box(self) -> tuple[Array, Array]:
        """Lower and upper bounds (size,) on the whole set, though not always the tightest.

        They combine the set's own bounds with a box around each ball. Linear rows are ignored.
        """
        lower, upper = self.lower.copy(), self.upper.copy()
        for matrix, center, radius in self.balls:
            inverse = np.linalg.pinv(matrix)
            # A ball bounds an entry of x only if M x determines that entry.
            is_determined = np.isclose(np.diag(inverse @ matrix), 1)
            half_width = np.where(is_determined, radius * np.linalg.norm(inverse, axis=1), np.inf)
            lower = np.maximum(lower, inverse @ center - half_width)
            upper = np.minimum(upper, inverse @ center + half_width)
        return lower, upper

    @cached_property
    def faces(self) -> Array:
        """The matrix (faces, rows of `as_rows`) that says which side of which row each face is.

        A face has +1 at its row if it is the upper side, and -1 if the lower. The upper sides come
        first. So `multipliers @ faces` turns the multipliers of faces into signed ones of rows.
        """
        region = self.as_rows
        identity = np.eye(region.row_count)
        upper_sides = identity[np.isfinite(region.row_upper)]
        lower_sides = -identity[np.isfinite(region.row_lower)]
        return np.vstack([upper_sides, lower_sides])

    @cached_property
    def opposite_faces(self) -> Array:
        """Whether two faces are the two sides of one row, as booleans (faces, faces)."""
        return self.faces @ self.faces.T < 0

    def find_equality_faces(self, active: Array) -> Array:
        """Return which faces are `active` together with their opposite, and so form an equality.

        The argument and the result are booleans (..., faces).
        """
        return active & (active @ self.opposite_faces)

    def half_spaces(self, x: Array) -> tuple[Array, Array]:
        """Return the faces linearised at the points x (..., size): `gradients @ (y - x) <= slack`.

        `gradients` is (..., faces, size), points outwards and is not normalised. `slack` is
        (..., faces), and negative where x violates the face. The order is that of `faces`.
        """
        region = self.as_rows
        values, jacobian = region.row_values(x), region.row_jacobian(x)
        has_upper, has_lower = np.isfinite(region.row_upper), np.isfinite(region.row_lower)
        gradients = [jacobian[..., has_upper, :], -jacobian[..., has_lower, :]]
        upper_slack = (region.row_upper - values)[..., has_upper]
        lower_slack = (values - region.row_lower)[..., has_lower]
        slack = np.concatenate([upper_slack, lower_slack], axis=-1)
        return np.concatenate(gradients, axis=-2), slack

    def project(self, x: Array, nominal: Array) -> Array | None:
        """Return the y in the set that minimises |(y - x) / nominal|; None if the set is empty.

        All three are (size,). This is a cutting-plane method: each round linearises the faces at
        the latest y, and projects x onto the polyhedron of all the planes so far. That is exact at
        once unless there is a ball. If the rounds run out, the last y is returned.
        """
        y = np.clip(x, self.lower, self.upper)
        # The polyhedron is `planes @ d <= bounds`, in the scaled step d = (y - x) / nominal.
        planes = np.empty((0, self.size))
        bounds = np.empty(0)
        for _ in range(MAX_CUTTING_PLANE_ROUNDS):
            gradients, slack = self.half_spaces(y)
            if (slack >= -REGION_ROW_RTOL * (np.abs(gradients) @ np.abs(y))).all():
                break
            planes = np.vstack([planes, gradients * nominal])
            bounds = np.append(bounds, slack + gradients @ (y - x))
            multipliers = projection_multipliers(planes, bounds, np.zeros(self.size))
            if multipliers is None:
                return None
            y = x - (multipliers @ planes) * nominal
        return np.clip(y, self.lower, self.upper)

    def prepend_box(self, lower: Array, upper: Array) -> "Region":
        """Return the product of the box [lower, upper], whose entries come first, and this set."""
        return self._insert_box(0, lower, upper)

    def append_box(self, lower: Array, upper: Array) -> "Region":
        """Return the product of this set and the box [lower, upper], whose entries come last."""
        return self._insert_box(self.size, lower, upper)

    def _insert_box(self, index: int, lower: Array, upper: Array) -> "Region":
        """Return this set with new entries of x before `index`, which have only these bounds."""
        indices = [index] * len(lower)
        return replace(
            self,
            lower=np.insert(self.lower, indices, lower),
            upper=np.insert(self.upper, indices, upper),
            matrix=np.insert(self.matrix, indices, 0, axis=1),
            balls=tuple(
                (np.insert(matrix, indices, 0, axis=1), center, radius)
                for matrix, center, radius in self.balls
            ),
        )


@dataclass
class _LinearRow:
    """The row `lower <= coefficients @ x <= upper`, whose first nonzero coefficient is 1."""

    coefficients: Array
    lower: float
    upper: float


def build_region(stated: ConvexSet | None, labels: Sequence[str], place: str) -> Region:
    """Check a set that the user stated, and return it as a `Region`. None is the whole space.

    `labels` names the entries of x. A set that is malformed or empty is an `InputError`.
    """
    size = len(labels)
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    rows: list[_LinearRow] = []
    balls = []
    for part in _flatten_intersection(stated, place):
        if isinstance(part, Box):
            lower = np.maximum(lower, _check_vector(part.lower, size, f"{place}, lower bound"))
            upper = np.minimum(upper, _check_vector(part.upper, size, f"{place}, upper bound"))
        elif isinstance(part, Ball):
            balls.append(_check_ball(part, size, place))
        else:
            matrix = _check_matrix(part.matrix, size, place)
            bounds = _check_vector(part.bound, len(matrix), f"{place}, bound")
            for coefficients, bound in zip(matrix, bounds):
                _add_inequality(coefficients, bound, lower, upper, rows, place)
    for label, low, high in zip(labels, lower, upper):
        if low > high or low == np.inf or high == -np.inf:
            raise InputError(
                f"{place}: the bounds of {label} are crossed, [{low:g}, {high:g}]. "
                "Give the lower bound first"
            )
    if any(row.lower > row.upper for row in rows):
        raise InputError(f"{place}: two opposite inequalities contradict each other")
    region = Region(
        lower,
        upper,
        matrix=np.array([row.coefficients for row in rows]).reshape(len(rows), size),
        row_lower=np.array([row.lower for row in rows] + [-np.inf] * len(balls)),
        row_upper=np.array([row.upper for row in rows] + [0.0] * len(balls)),
        balls=tuple(balls),
    )
    if region.row_count and _is_empty(region):
        raise InputError(f"{place}: the set is empty, since its constraints contradict each other")
    return region


def _is_empty(region: Region) -> bool:
    """Return whether the set is empty, by trying to project the origin onto it.

    Each entry of x is scaled so that its largest coefficient is 1.
    """
    coefficients = np.vstack([region.matrix, *(matrix for matrix, _, _ in region.balls)])
    largest = np.abs(coefficients).max(axis=0, initial=0)
    nominal = 1 / np.where(largest, largest, 1)
    return region.project(np.zeros(region.size), nominal) is None


def _add_inequality(
    coefficients: Array,
    bound: float,
    lower: Array,
    upper: Array,
    rows: list[_LinearRow],
    place: str,
) -> None:
    """Add `coefficients @ x <= bound` to `lower` and `upper` (size,) or to `rows`, in place.

    With one nonzero coefficient it tightens a bound. If it is parallel to one of the `rows` it
    tightens a side of that, and otherwise it becomes a new row. One that always holds is dropped.
    """
    nonzero = np.flatnonzero(coefficients)
    if bound == -np.inf or (len(nonzero) == 0 and bound < 0):
        raise InputError(f"{place}: an inequality can never hold, so the set is empty")
    if len(nonzero) == 0 or bound == np.inf:
        return
    leading = coefficients[nonzero[0]]
    low, high = (-np.inf, bound / leading) if leading > 0 else (bound / leading, np.inf)
    if len(nonzero) == 1:
        lower[nonzero] = np.maximum(lower[nonzero], low)
        upper[nonzero] = np.minimum(upper[nonzero], high)
        return
    normalised = coefficients / leading
    for row in rows:
        if np.allclose(row.coefficients, normalised, rtol=REGION_ROW_RTOL, atol=0):
            row.lower = max(row.lower, low)
            row.upper = min(row.upper, high)
            return
    rows.append(_LinearRow(normalised, low, high))


def _flatten_intersection(stated: Any, place: str) -> Iterator[Box | Ball | Polytope]:
    """Yield the boxes, balls and polytopes whose intersection is `stated`; nothing for None."""
    if isinstance(stated, Intersection):
        for part in stated.parts:
            yield from _flatten_intersection(part, place)
    elif isinstance(stated, Box | Ball | Polytope):
        yield stated
    elif stated is not None:
        raise InputError(
            f"{place}: expected a Box, a Ball, a Polytope or their intersection (a & b), got "
            f"{stated!r:.80}. Write bounds as Box(lower, upper); a list of values is not convex"
        )


def _check_ball(ball: Ball, size: int, place: str) -> tuple[Array, Array, float]:
    """Return (M, center, radius) of the user's ball, for x with `size` entries."""
    matrix = np.eye(size) if ball.matrix is None else _check_matrix(ball.matrix, size, place)
    center = _check_vector(ball.center, len(matrix), f"{place}, center", infinite=False)
    return matrix, center, check_positive(ball.radius, f"{place}, radius")


def _check_vector(value: Any, size: int, place: str, *, infinite: bool = True) -> Array:
    """Return `value` as a read-only array (size,). A single number stands for every entry."""
    array = check_numbers(value, place, infinite=infinite)
    if array.ndim and array.size != size:
        raise InputError(f"{place}: expected one number or {size}, got {array.size}")
    return np.broadcast_to(array.ravel(), size)


def _check_matrix(value: Any, size: int, place: str) -> Array:
    """Return `value` as a finite matrix with `size` columns. A flat list is one row."""
    matrix = np.atleast_2d(check_numbers(value, f"{place}, matrix"))
    if matrix.ndim != 2 or matrix.shape[1] != size:
        raise InputError(f"{place}, matrix: expected {size} columns, got the shape {matrix.shape}")
    return matrix
