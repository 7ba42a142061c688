"""What a solver measures on its own answer before it returns it.

Misses count against the sizes in the problem's statement. The answer's own numbers excuse only
their rounding, so neither a state that runs away nor a huge costate can make a miss look small.
"""

import numpy as np

from ..numerics import Array, largest
from .scaled import Scaled

FEASIBLE, STATIONARY = 1e-8, 1e-6
# The share of a state that sums of its increments may lose, and of a force that a gradient may.
STATE_ROUNDING, FORCE_ROUNDING = 1e-11, 1e-13
# Nor does the rounding of huge forces excuse more than this.
MOST_EXCUSED = 1e-3
# Scaled costates beyond this leave the cost no say: the extremal is abnormal.
ABNORMAL = 1e7


def infeasibility(at: Scaled) -> float:
    """The largest miss of a constraint, over what is allowed. Defects are added up."""
    scaling, expansion, nx = at.scaling, at.expansion, at.scaling.layout.nx
    size = np.minimum(scaling.scale.z, expansion.stages.plant.prior.z)
    misses = (at.values - np.clip(at.values, at.lower, at.upper)) * scaling.unit
    defects, rows, ends = scaling.layout.split(misses)
    states = FEASIBLE * size[:nx] + STATE_ROUNDING * np.abs(expansion.x)
    stages = FEASIBLE * size + STATE_ROUNDING * np.abs(expansion.z)
    allowed = [
        np.maximum.accumulate(states)[1:],
        np.einsum("krj,kj->kr", np.abs(expansion.normals), stages),
        np.abs(expansion.ends.normals) @ states[[0, -1]].ravel(),
    ]
    missed = [np.cumsum(defects, axis=0), rows, ends]
    return max(largest(miss[miss != 0] / most[miss != 0]) for miss, most in zip(missed, allowed))


def unstationarity(at: Scaled, forces: Array, abnormal: bool = False) -> float:
    """The largest gradient of the Lagrangian, or idle force, over what is allowed."""
    scaling, heft = at.scaling, max(1.0, largest(forces))
    allowed = STATIONARY + min(FORCE_ROUNDING * scaling.layout.intervals * heft, MOST_EXCUSED)
    idle = np.clip(forces, at.lower - at.values, at.upper - at.values)
    worst = max(largest(at.lagrangian_gradient(forces)), largest(idle[at.lower < at.upper]))
    return worst / (STATIONARY * heft if abnormal else allowed)


def is_abnormal(at: Scaled, forces: Array) -> bool:
    return largest(at.scaling.layout.split(forces)[0]) > ABNORMAL
