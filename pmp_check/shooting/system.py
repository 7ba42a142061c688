"""Theorem 1 as a square system of equations in (q, p, u) on every interval, with p0 = -1."""

from typing import NamedTuple

import numpy as np

from transcribe.model.grid import Schedule
from transcribe.model.region import Region
from transcribe.numerics import Array
from transcribe.numerics.banded import Band, Solve, entries, numbered

from ..motion.pointwise import finite
from ..motion.trajectory import Model

# Keeps the Jacobian regular where a condition is redundant or a control has no effect.
DAMPING = 1e-10
# A row within this of its bound, when scaled, is on it, for a first estimate of its multiplier.
TOUCHING = 1e-6


class Path(NamedTuple):
    """States and costates (K+1, nx) and controls (K, m) at `times`, in the user's units."""

    times: Array
    x: Array
    u: Array
    p: Array
    cost: float = np.inf


class Terms(NamedTuple):
    """The equations at one point before any projection, with what their Jacobian needs."""

    y: Array
    residual: Array
    rows: list[Array]
    jacobian: Array
    normals: Array
    end_normals: Array
    cost: float


class System:
    """The state is integrated forward over each interval and the costate backward, each from its
    own unknown. Every inequality is a projection equation, v = Proj(v + multiplier), whose corners
    are rounded off by `smoothing`.

    Unknowns are scaled. The equation of p(t[k+1]) is the defect of interval k, that of a state its
    adjoint equation or transversality, and that of a control or a row's multiplier its projection.
    """

    def __init__(
        self, model: Model, schedule: Schedule, near: Path, unit: Array, cost_unit: float
    ) -> None:
        self.model, self.schedule, self.unit, self.cost_unit = model, schedule, unit, cost_unit
        intervals, nx = schedule.intervals, model.nx
        self._omega, self._target = model.equations.control_set, model.ends.set.as_rows
        self.flow = model.flow.copy()
        self.flow.use(schedule, unit, cost_unit)
        shapes = (intervals + 1, nx), (intervals, len(unit) - nx), (intervals, nx)
        self.x, self.u, self.p, self.nu, self.mu = numbered(
            *shapes, (intervals, self._omega.rows), (self._target.rows,)
        )
        self.z, self._ends = np.hstack([self.x[:-1], self.u]), self.x[[0, -1]].ravel()
        self._end_unit = np.tile(unit[:nx], 2)
        lengths = np.diff(schedule.times(schedule.latest if schedule.fixed.any() else 1.0))
        # The gradient is averaged over its interval, and the other equations are rates too.
        self._rise = np.where(
            np.arange(len(unit)) < nx, intervals, lengths.sum() / lengths[:, None]
        )
        self._row_size = _row_sizes(self._omega, unit[nx:])
        self._end_size = _row_sizes(
            self._target, finite(np.abs(model.ends.at(near.x).g_slope)) @ self._end_unit
        )
        sides = np.array([self._target.row_lower, self._target.row_upper])
        if schedule.free:
            sides[:, 0] = schedule.earliest, schedule.latest
        self._bounds = [
            np.array([self._omega.lower, self._omega.upper]) / unit[nx:],
            np.array([self._omega.row_lower, self._omega.row_upper]) / self._row_size,
            sides / self._end_size,
        ]
        self._lay_out()

    def _lay_out(self) -> None:
        k, (reads, pairs) = np.arange(len(self.x))[:, None], self.model.ends.pattern
        places = np.empty(sum(part.size for part in (self.x, self.u, self.p, self.nu, self.mu)))
        places[self.x], places[self.u], places[self.nu], places[self.p] = (
            k,
            k[1:] - 0.8,
            k[1:] - 0.6,
            k[1:] - 0.4,
        )
        places[self.mu] = np.where(reads[:, : self.model.nx].any(axis=1), -0.4, len(k))
        self._reads, self._pairs = np.nonzero(reads), np.nonzero(pairs)
        half = [
            entries(self.p, self.z),
            (self.p, self.x[1:]),
            entries(self.nu, self.u),
            (self.mu[self._reads[0]], self._ends[self._reads[1]]),
        ]
        corner = self._ends[self._pairs[0]], self._ends[self._pairs[1]]
        diagonal = np.concatenate([part.ravel() for part in (self.u, self.nu, self.mu)])
        pattern = [
            *half,
            *((b, a) for a, b in half),
            entries(self.z, self.z),
            corner,
            (diagonal, diagonal),
        ]
        self._band = Band(places, pattern)

    def pack(self, path: Path) -> Array:
        """The unknowns of `path`, with no multipliers yet on the rows of Ω and S."""
        nx, y = self.model.nx, np.zeros(self._band.size)
        y[self.x], y[self.u] = path.x / self.unit[:nx], path.u / self.unit[nx:]
        y[self.p] = path.p[1:] * self.unit[:nx] / self.cost_unit
        return y

    def with_row_multipliers(self, y: Array) -> Array:
        """`y` with the multipliers of the rows that are on their bounds fitted to its costates."""
        terms, y = self.terms(y), y.copy()
        touching = [
            (np.abs(v[..., None, :] - sides) < TOUCHING).any(axis=-2)
            for v, sides in zip(terms.rows, self._bounds)
        ]
        ends = finite(terms.end_normals * touching[2][:, None]).T
        y[self.mu] = np.linalg.lstsq(ends, finite(terms.residual[self._ends]) / len(self.u))[0]
        if self.nu.size:
            normals = terms.normals * touching[1][..., None] * ~touching[0][:, None]
            y[self.nu] = (np.linalg.pinv(normals.mT) @ finite(terms.residual[self.u])[..., None])[
                ..., 0
            ]
        return y

    def eased(self, y: Array, smoothing: float) -> Array:
        """`y` with some pressure on each ball, whose curvature may be all that fixes a control."""
        y, curved = y.copy(), self.nu[:, len(self._omega.matrix) :]
        y[curved] = np.maximum(y[curved], smoothing)
        return y

    def unpack(self, terms: Terms) -> Path:
        nx, y = self.model.nx, terms.y
        x, u = y[self.x] * self.unit[:nx], y[self.u] * self.unit[nx:]
        first = y[self.p[0]] + np.append(y[self.p[0]], -1) @ terms.jacobian[0, :, :nx]
        p = np.vstack([first, y[self.p]]) * self.cost_unit / self.unit[:nx]
        return Path(self.model.times(self.schedule, x), x, u, p, terms.cost)

    def terms(self, y: Array) -> Terms:
        nx, intervals, unit = self.model.nx, len(self.u), self.unit
        out = np.append(unit[:nx], self.cost_unit)
        moved, jacobian = self.flow.linearised(y[self.z] * unit)
        jacobian = jacobian * unit / out[:, None]
        ends, u = self.model.ends.at(y[self.x[[0, -1]]] * unit[:nx]), y[self.u] * unit[nx:]
        normals = self._omega.gradients(u) * unit[nx:] / self._row_size[:, None]
        end_normals = (
            self._target.gradients(ends.g) @ ends.g_slope * self._end_unit / self._end_size[:, None]
        )
        p, residual = y[self.p], np.zeros_like(y)
        residual[self.p] = intervals * (moved[:, :nx] / out[:nx] - np.diff(y[self.x], axis=0))
        residual[self.z] = self._rise * (
            np.einsum("ki,kij->kj", p, jacobian[:, :nx]) - jacobian[:, nx]
        )
        residual[self.x[:-1]] += intervals * p
        residual[self.x[1:]] -= intervals * p
        residual[self._ends] -= intervals * (
            ends.phi_slope * self._end_unit / self.cost_unit + y[self.mu] @ end_normals
        )
        residual[self.u] -= np.einsum("kr,krm->km", y[self.nu], normals)
        rows = [
            y[self.u],
            self._omega.values(u) / self._row_size,
            self._target.values(ends.g) / self._end_size,
        ]
        return Terms(
            y, residual, rows, jacobian, normals, end_normals, moved[:, nx].sum() + ends.phi
        )

    def _projections(self, terms: Terms, smoothing: float) -> list[tuple[Array, Array]]:
        pushes = terms.residual[self.u], terms.y[self.nu], terms.y[self.mu]
        return [
            _clip(v + push, sides[0], sides[1], smoothing)
            for v, push, sides in zip(terms.rows, pushes, self._bounds)
        ]

    def residual(self, terms: Terms, smoothing: float) -> Array:
        residual = terms.residual.copy()
        for part, v, (projected, _) in zip(
            (self.u, self.nu, self.mu), terms.rows, self._projections(terms, smoothing)
        ):
            residual[part] = projected - v
        return residual

    def norm(self, residual: Array) -> float:
        """The root mean square along the horizon, together with the conditions at the ends."""
        weighted = residual / np.sqrt(len(self.u))
        weighted[self.mu], weighted[self._ends] = (
            residual[self.mu],
            residual[self._ends] / len(self.u),
        )
        return float(np.nan_to_num(np.linalg.norm(weighted), nan=np.inf))

    def factor(self, terms: Terms, smoothing: float) -> Solve | None:
        nx, intervals, unit, y = self.model.nx, len(self.u), self.unit, terms.y
        on_u, on_nu, on_mu = (slope for _, slope in self._projections(terms, smoothing))
        weights = np.column_stack([y[self.p] * self.cost_unit / unit[:nx], -np.ones(intervals)])
        hessian = (
            self.flow.hessian(y[self.z] * unit, weights) * np.outer(unit, unit) / self.cost_unit
        )
        hessian *= self._rise[..., None]
        hessian[:, nx:, nx:] -= self._omega.curvature(y[self.nu] / self._row_size) * np.outer(
            unit[nx:], unit[nx:]
        )
        through = np.pad(on_u, ((0, 0), (nx, 0)), constant_values=1)
        motion = terms.jacobian[:, :nx] + np.eye(nx, len(unit))
        corner = self.model.ends.hessian(
            y[self.x[[0, -1]]] * unit[:nx], -1.0, y[self.mu] * self.cost_unit / self._end_size
        )
        corner *= intervals * np.outer(self._end_unit, self._end_unit) / self.cost_unit
        step = np.full(self.p.size, -intervals)
        values = [
            intervals * motion,
            step,
            (on_nu - 1)[..., None] * terms.normals,
            ((on_mu - 1)[:, None] * terms.end_normals)[self._reads],
            motion * (self._rise * through)[:, None],
            step,
            -terms.normals * on_u[:, None],
            -intervals * terms.end_normals[self._reads],
            hessian * through[..., None],
            corner[self._pairs],
            on_u - 1 - DAMPING / 100,
            on_nu + DAMPING,
            on_mu + DAMPING,
        ]
        return self._band.factor(np.concatenate([part.ravel() for part in values]))


def _clip(v: Array, lower: Array, upper: Array, smoothing: float) -> tuple[Array, Array]:
    """The projection onto [lower, upper] with its corners rounded off, and its slope."""
    value, slope = np.clip(v, lower, upper), 1.0 * ((lower < v) & (v < upper))
    for sign, gap in ((-1, v - upper), (1, lower - v)) if smoothing else ():
        root = np.hypot(gap, 2 * smoothing)
        excess = 2 * smoothing**2 / (root + np.abs(gap))
        value += sign * excess * (lower < upper)
        slope += np.where(gap >= 0, 1, -1) * excess / root * (lower < upper)
    return value, slope


def _row_sizes(region: Region, unit: Array) -> Array:
    sizes = np.append(
        np.abs(region.matrix) @ unit, [(np.abs(ball[0]) @ unit).max() for ball in region.balls]
    )
    return np.where(sizes > 0, sizes, 1.0)
