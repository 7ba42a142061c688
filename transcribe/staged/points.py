"""Where the constraints are read: each probe is one component at one instant, and makes one row."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..model.grid import SLIVER
from ..numerics import Array
from .constraints import HOLD, PATH, SAMPLE, WAYPOINT
from .model import StagedModel


@dataclass(frozen=True, eq=False)
class ConstraintPoints:
    """`lower <= component <= upper` at a `share` of the interval `stage`.

    A probe with a `time` stays there when the interval moves. One that `slides` follows a peak; or
    with a `side`, -1 or 1, it stays just before or after where the state crosses its `kink`.
    An `idle` one reads only what the problem fixes, so it is measured but bears no force.
    """

    stage: Array
    constraint: Array
    fraction: Array
    time: Array
    tracks: Array
    is_constant: Array
    lower: Array
    upper: Array
    kink: Array
    side: Array

    @classmethod
    def create(cls, stage: Any, component: Any, share: Any, **more: Any) -> "ConstraintPoints":
        """From arrays that broadcast. Unless `more` says otherwise, they hold h <= 0."""
        usual = {
            "time": np.nan,
            "tracks": False,
            "is_constant": False,
            "lower": -np.inf,
            "upper": 0.0,
        }
        usual |= {"kink": 0, "side": 0}
        indices = np.asarray(stage, dtype=int), np.asarray(component, dtype=int)
        columns = np.broadcast_arrays(*indices, 1.0 * np.asarray(share), *(usual | more).values())
        return cls(*(column.ravel() for column in columns))

    @classmethod
    def concatenate(cls, *parts: "ConstraintPoints") -> "ConstraintPoints":
        return cls(*(np.concatenate(columns) for columns in zip(*(p._columns for p in parts))))

    def __len__(self) -> int:
        return len(self.stage)

    def __getitem__(self, chosen: Array) -> "ConstraintPoints":
        return ConstraintPoints(*(column[chosen] for column in self._columns))

    @property
    def _columns(self) -> list[Array]:
        return [getattr(self, item.name) for item in fields(self)]

    def has_same_rows_as(self, other: "ConstraintPoints") -> bool:
        """Whether they make the same rows, once those that slide have done so."""
        if len(self) != len(other):
            return False
        ours, theirs = (
            replace(p, fraction=np.where(p.tracks, 0, p.fraction)) for p in (self, other)
        )
        pairs = zip(ours._columns, theirs._columns)
        return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)

    def freeze(self) -> "ConstraintPoints":
        """With those on a peak held where they are. One on a kink must go on following it."""
        return replace(self, tracks=self.side != 0)

    @cached_property
    def is_interior(self) -> Array:
        """Those that need an integration of their own, from the start of their interval."""
        return (self.fraction > 0) & (self.fraction < 1) | np.isfinite(self.time)

    @cached_property
    def index_in_stage(self) -> Array:
        """How many come before each in its stage."""
        order = np.argsort(self.stage, kind="stable")
        slot = np.empty_like(order)
        slot[order] = np.arange(len(order)) - np.searchsorted(self.stage[order], self.stage[order])
        return slot


NO_POINTS = ConstraintPoints.create([], [], [])


def static_points(model: StagedModel, times: Array) -> ConstraintPoints:
    """The probes that do not depend on the trajectory: those at sampling times and waypoints."""
    if not len(model.constraints):
        return NO_POINTS
    points = ConstraintPoints.concatenate(
        _at_samples(model, len(times) - 1), _holds(model, len(times) - 1), _waypoints(model, times)
    )
    return replace(points, is_constant=_is_fixed(model, points, len(times) - 1))


def _at_samples(model: StagedModel, intervals: int) -> ConstraintPoints:
    constraints, stages = model.constraints, np.arange(intervals)[:, None]
    on_path, sampled = constraints.kind == PATH, constraints.kind == SAMPLE
    lower = np.full(len(constraints), -np.inf)
    lower[sampled] = np.where(model.equations.samples.equalities, 0.0, -np.inf)
    starting = np.flatnonzero(on_path | sampled)
    ending = on_path & constraints.varies_in_interval & constraints.may_jump
    final = np.flatnonzero(
        (on_path & constraints.varies_in_interval & ~ending)
        | (sampled & ~constraints.reads_controls)
    )
    return ConstraintPoints.concatenate(
        ConstraintPoints.create(stages, starting, 0, lower=lower[starting]),
        ConstraintPoints.create(stages, np.flatnonzero(ending), 1),
        ConstraintPoints.create(intervals - 1, final, 1, lower=lower[final]),
    )


def _holds(model: StagedModel, intervals: int) -> ConstraintPoints:
    holds = model.equations.holds
    stage, slow = np.nonzero(np.arange(intervals)[:, None] % holds[holds > 1])
    return ConstraintPoints.create(
        stage, np.flatnonzero(model.constraints.kind == HOLD)[slow], 0, lower=0.0
    )


def _waypoints(model: StagedModel, times: Array) -> ConstraintPoints:
    states, parts = np.flatnonzero(model.constraints.kind == WAYPOINT), [NO_POINTS]
    for time, lower, upper in model.equations.waypoints:
        stage = int(np.searchsorted(times[1:-1], time * (1 + SLIVER), side="right"))
        share = (time - times[stage]) / (times[stage + 1] - times[stage])
        if abs(share - round(share)) < SLIVER:
            share = round(share)
        bounded = np.isfinite(lower) | np.isfinite(upper)
        bounds = {"lower": lower[bounded], "upper": upper[bounded]}
        stays = time if model.equations.grid.free and time > 0 else np.nan
        parts.append(ConstraintPoints.create(stage, states[bounded], share, time=stays, **bounds))
    return ConstraintPoints.concatenate(*parts)


def _is_fixed(model: StagedModel, points: ConstraintPoints, intervals: int) -> Array:
    """The probes at either end that read only values which the problem fixes there."""
    loose = np.ones((2, 1 + model.nz), dtype=bool)
    loose[:, 0] = [False, model.equations.grid.free]
    loose[:, 1 : 1 + model.n] = np.isnan(model.equations.boundary.pinned)
    loose[0, 1:][model.memory_slice] = False
    fixed = ~(model.constraints.incidence @ loose.T)[points.constraint]
    at_start = (points.stage == 0) & (points.fraction == 0)
    at_end = (points.stage == intervals - 1) & (points.fraction == 1)
    return ~points.is_interior & ((at_start & fixed[:, 0]) | (at_end & fixed[:, 1]))
