"""The NLP of coming as close to the target as the other constraints allow."""

from functools import cached_property

import numpy as np

from ..numerics import Array
from ..numerics.staged import Curvature
from ..stages.components import PATH, SAMPLE, WAYPOINT
from ..stages.scaled import Scaled, Scaling
from ..stages.stages import Expansion


class Missed(Scaled):
    """The conditions at the final time and the waypoints, the `aims`, are let go. Their squared
    miss is the cost."""

    # The kinds of constraint that are aims too.
    kinds: tuple[int, ...] = (WAYPOINT,)

    def __init__(self, scaling: Scaling, expansion: Expansion) -> None:
        super().__init__(scaling, expansion)
        layout, stages = scaling.layout, expansion.stages
        self.aims = np.zeros(layout.constraints, dtype=bool)
        self.aims[layout.end_rows] = stages.ends.is_target
        kind = stages.plant.components.kind[stages.probes.component]
        self.aims[layout.rows[stages.probe_rows]] = np.isin(kind, self.kinds)
        # End rows come multiplied by K.
        self._shrink = np.ones(layout.constraints)
        self._shrink[layout.end_rows] = 1 / layout.intervals
        self.lower = np.where(self.aims, -np.inf, self.lower)
        self.upper = np.where(self.aims, np.inf, self.upper)

    @cached_property
    def misses(self) -> Array:
        """How far each of them is out of bounds, in units."""
        scaling = self.scaling
        outside = self.values - np.clip(self.values, scaling.lower, scaling.upper)
        return np.where(self.aims, outside, 0.0) * self._shrink

    @property
    def cost(self) -> float:
        return float(self.scaling.layout.intervals * self.misses @ self.misses / 2)

    @cached_property
    def gradient(self) -> Array:
        return self.constraints.transposed(self._pulls)

    @property
    def _pulls(self) -> Array:
        return self.scaling.layout.intervals * self._shrink * self.misses

    def curvature(self, forces: Array, cost: float = 1.0) -> Curvature:
        layout = self.scaling.layout
        blocks, corner = super().curvature(forces + cost * self._pulls, 0.0)
        felt = (self.misses != 0) | (self.aims & (self.scaling.lower == self.scaling.upper))
        aims = self.constraints.weighted(felt * self._shrink)
        weight = cost * layout.intervals
        return Curvature(
            blocks + weight * aims.normals.mT @ aims.normals,
            corner + weight * aims.end_normals.T @ aims.end_normals,
        )


class Broken(Missed):
    """For constraints that cannot be met whatever the target: they are aims too."""

    kinds = (WAYPOINT, PATH, SAMPLE)
