"""Where the constraints are read: each probe is one component at one instant, and makes one row."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..model.grid import SLIVER
from ..numerics import Array
from .components import HOLD, PATH, SAMPLE, WAYPOINT
from .plant import Plant


@dataclass(frozen=True, eq=False)
class Probes:
    """`lower <= component <= upper` at a `share` of the interval `stage`.

    A probe with a `time` stays there when the interval moves. One that `slides` follows a peak; or
    with a `side`, -1 or 1, it stays just before or after where the state crosses its `kink`.
    An `idle` one reads only what the problem fixes, so it is measured but bears no force.
    """

    stage: Array
    component: Array
    share: Array
    time: Array
    slides: Array
    idle: Array
    lower: Array
    upper: Array
    kink: Array
    side: Array

    @classmethod
    def of(cls, stage: Any, component: Any, share: Any, **more: Any) -> "Probes":
        """From arrays that broadcast. Unless `more` says otherwise, they hold h <= 0."""
        usual = {"time": np.nan, "slides": False, "idle": False, "lower": -np.inf, "upper": 0.0}
        usual |= {"kink": 0, "side": 0}
        indices = np.asarray(stage, dtype=int), np.asarray(component, dtype=int)
        columns = np.broadcast_arrays(*indices, 1.0 * np.asarray(share), *(usual | more).values())
        return cls(*(column.ravel() for column in columns))

    @classmethod
    def joined(cls, *parts: "Probes") -> "Probes":
        return cls(*(np.concatenate(columns) for columns in zip(*(p._columns for p in parts))))

    def __len__(self) -> int:
        return len(self.stage)

    def __getitem__(self, chosen: Array) -> "Probes":
        return Probes(*(column[chosen] for column in self._columns))

    @property
    def _columns(self) -> list[Array]:
        return [getattr(self, item.name) for item in fields(self)]

    def are_like(self, other: "Probes") -> bool:
        """Whether they make the same rows, once those that slide have done so."""
        if len(self) != len(other):
            return False
        ours, theirs = (replace(p, share=np.where(p.slides, 0, p.share)) for p in (self, other))
        pairs = zip(ours._columns, theirs._columns)
        return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)

    def frozen(self) -> "Probes":
        """With those on a peak held where they are. One on a kink must go on following it."""
        return replace(self, slides=self.side != 0)

    @cached_property
    def inner(self) -> Array:
        """Those that need an integration of their own, from the start of their interval."""
        return (self.share > 0) & (self.share < 1) | np.isfinite(self.time)

    @cached_property
    def slot(self) -> Array:
        """How many come before each in its stage."""
        order = np.argsort(self.stage, kind="stable")
        slot = np.empty_like(order)
        slot[order] = np.arange(len(order)) - np.searchsorted(self.stage[order], self.stage[order])
        return slot


NO_PROBES = Probes.of([], [], [])


def standing_probes(plant: Plant, times: Array) -> Probes:
    """The probes that do not depend on the trajectory: those at sampling times and waypoints."""
    if not len(plant.components):
        return NO_PROBES
    probes = Probes.joined(
        _at_samples(plant, len(times) - 1), _holds(plant, len(times) - 1), _waypoints(plant, times)
    )
    return replace(probes, idle=_is_fixed(plant, probes, len(times) - 1))


def _at_samples(plant: Plant, intervals: int) -> Probes:
    components, stages = plant.components, np.arange(intervals)[:, None]
    on_path, sampled = components.kind == PATH, components.kind == SAMPLE
    lower = np.full(len(components), -np.inf)
    lower[sampled] = np.where(plant.equations.samples.equalities, 0.0, -np.inf)
    starting = np.flatnonzero(on_path | sampled)
    ending = on_path & components.moves & components.may_jump
    final = np.flatnonzero(
        (on_path & components.moves & ~ending) | (sampled & ~components.reads_controls)
    )
    return Probes.joined(
        Probes.of(stages, starting, 0, lower=lower[starting]),
        Probes.of(stages, np.flatnonzero(ending), 1),
        Probes.of(intervals - 1, final, 1, lower=lower[final]),
    )


def _holds(plant: Plant, intervals: int) -> Probes:
    holds = plant.equations.holds
    stage, slow = np.nonzero(np.arange(intervals)[:, None] % holds[holds > 1])
    return Probes.of(stage, np.flatnonzero(plant.components.kind == HOLD)[slow], 0, lower=0.0)


def _waypoints(plant: Plant, times: Array) -> Probes:
    states, parts = np.flatnonzero(plant.components.kind == WAYPOINT), [NO_PROBES]
    for time, lower, upper in plant.equations.waypoints:
        stage = int(np.searchsorted(times[1:-1], time * (1 + SLIVER), side="right"))
        share = (time - times[stage]) / (times[stage + 1] - times[stage])
        if abs(share - round(share)) < SLIVER:
            share = round(share)
        bounded = np.isfinite(lower) | np.isfinite(upper)
        bounds = {"lower": lower[bounded], "upper": upper[bounded]}
        stays = time if plant.equations.grid.free and time > 0 else np.nan
        parts.append(Probes.of(stage, states[bounded], share, time=stays, **bounds))
    return Probes.joined(*parts)


def _is_fixed(plant: Plant, probes: Probes, intervals: int) -> Array:
    """The probes at either end that read only values which the problem fixes there."""
    loose = np.ones((2, 1 + plant.nz), dtype=bool)
    loose[:, 0] = [False, plant.equations.grid.free]
    loose[:, 1 : 1 + plant.n] = np.isnan(plant.equations.boundary.pinned)
    loose[0, 1:][plant.remembered] = False
    fixed = ~(plant.components.reads @ loose.T)[probes.component]
    at_start = (probes.stage == 0) & (probes.share == 0)
    at_end = (probes.stage == intervals - 1) & (probes.share == 1)
    return ~probes.inner & ((at_start & fixed[:, 0]) | (at_end & fixed[:, 1]))
