"""An NLP's constraints as IPOPT takes them: bounds on variables, and general rows."""

from typing import NamedTuple

import numpy as np

from ..numerics import Array, finite
from .nlp import Nlp

# IPOPT refuses more equalities than variables, and stalls where the feasible set has no interior.
# It is then given this much room on the conditions at the end, and Newton's method takes it back.
ROOM = 1e-7


class Bounds(NamedTuple):
    """IPOPT is quicker with bounds on variables than with rows, and never leaves them.

    The rows `simple` grow by `factor` with one `variable`, and keep it in [`least`, `most`]. IPOPT
    gets those that are `general` as rows.
    """

    simple: Array
    variable: Array
    factor: Array
    least: Array
    most: Array
    general: Array
    arguments: dict[str, Array]

    @classmethod
    def of(cls, nlp: Nlp, start: Array, room: float) -> "Bounds":
        layout, stages = nlp.layout, nlp.stages
        lower, upper = nlp.lower.copy(), nlp.upper.copy()
        if not room and np.sum(lower == upper) >= layout.variables:
            room = ROOM
        lower[layout.end_rows[stages.ends.is_target]] -= room * layout.intervals
        upper[layout.end_rows[stages.ends.is_target]] += room * layout.intervals
        simple = np.append(
            layout.rows[:, : len(stages.bounded)], layout.end_rows[: len(stages.ends.bounded)]
        )
        variable = np.append(layout.stages[:, stages.bounded], layout.ends[stages.ends.bounded])
        factor = nlp.scaling.variable_unit[variable] / nlp.scaling.unit[simple]
        offset = np.zeros(len(simple))
        if stages.probes:
            rows, variables, factors, offsets = _plain_probes(nlp, start)
            simple, variable = np.append(simple, rows), np.append(variable, variables)
            factor, offset = np.append(factor, factors), np.append(offset, offsets)
        least, most = np.sort((np.array([lower, upper])[:, simple] - offset) / factor, axis=0)
        general = np.isfinite(lower) | np.isfinite(upper)
        general[simple] = False
        lowest, highest = np.full(len(start), -np.inf), np.full(len(start), np.inf)
        np.maximum.at(lowest, variable, least)
        np.minimum.at(highest, variable, most)
        # Bounds that contradict each other are left to the measurement of the answer.
        arguments = {"lbx": np.minimum(lowest, highest), "ubx": highest}
        arguments |= {"lbg": lower[general], "ubg": upper[general]}
        return cls(simple, variable, factor, least, most, general, arguments)

    def forces(self, slope: Array) -> Array:
        """The forces on the simple rows that cancel `slope`: each on the tightest of its side."""
        pull, variable = -slope[self.variable], self.variable
        room = np.where(pull > 0, self.most, -self.least)
        order = np.lexsort((room, variable))
        tightest = order[np.diff(variable[order], prepend=-1) > 0]
        tightest = tightest[np.isfinite(room[tightest])]
        forces = np.zeros(len(pull))
        forces[tightest] = pull[tightest] / self.factor[tightest]
        return forces


def _plain_probes(nlp: Nlp, start: Array) -> tuple[Array, Array, Array, Array]:
    """The rows that are `offset + factor * variable`: the rows, and then those three."""
    layout, probes, at = nlp.layout, nlp.stages.probes, nlp.at(start)
    entry = nlp.stages.plant.components.bounded[probes.component]
    slot = nlp.stages.probe_rows[1]
    factor = at.constraints.normals[probes.stage, slot, entry]
    plain = (entry >= 0) & (probes.share == 0) & ~probes.inner & (finite(factor) != 0)
    rows, variable = layout.rows[probes.stage, slot], layout.stages[probes.stage, entry]
    offset = at.values[rows] - factor * start[variable]
    return rows[plain], variable[plain], factor[plain], offset[plain]
