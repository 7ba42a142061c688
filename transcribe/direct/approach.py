"""The NLP of coming as close to the target as the other constraints allow."""

from functools import cached_property

import numpy as np

from ..numerics import Array
from ..numerics.staged import Curvature
from ..stages.scaled import Scaled, Scaling
from ..stages.stages import Expansion


class Missed(Scaled):
    """The conditions at the final time, the `aims`, are let go. Their squared miss is the cost."""

    def __init__(self, scaling: Scaling, expansion: Expansion) -> None:
        super().__init__(scaling, expansion)
        self.aims = np.zeros(scaling.layout.constraints, dtype=bool)
        self.aims[scaling.layout.end_rows] = expansion.stages.ends.is_target
        self.lower = np.where(self.aims, -np.inf, self.lower)
        self.upper = np.where(self.aims, np.inf, self.upper)

    @cached_property
    def misses(self) -> Array:
        """How far each of them is out of bounds, in units."""
        scaling = self.scaling
        outside = self.values - np.clip(self.values, scaling.lower, scaling.upper)
        return np.where(self.aims, outside, 0.0) / scaling.layout.intervals

    @property
    def cost(self) -> float:
        return float(self.scaling.layout.intervals * self.misses @ self.misses / 2)

    @cached_property
    def gradient(self) -> Array:
        return self.constraints.transposed(self.misses)

    def curvature(self, forces: Array, cost: float = 1.0) -> Curvature:
        layout = self.scaling.layout
        blocks, corner = super().curvature(forces + cost * self.misses, 0.0)
        felt = (self.misses != 0) | (self.aims & (self.scaling.lower == self.scaling.upper))
        normals = self.constraints.end_normals[felt[layout.end_rows]]
        return Curvature(blocks, corner + cost * normals.T @ normals / layout.intervals)
