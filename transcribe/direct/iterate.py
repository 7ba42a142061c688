"""A point of the NLP in the user's units, which can move from one grid to another."""

from dataclasses import dataclass

import numpy as np

from ..model.grid import Schedule
from ..model.problem import Problem, equations
from ..numerics import Array
from ..numerics.sampling import at_nodes, on_intervals
from ..solution import Solution


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Costates (K+1, n, and one more for a free final time), and the multipliers of the rows of Ω,
    (K, rows) per unit of time, and of the rows of S."""

    costates: Array
    control_rows: Array
    end_rows: Array


@dataclass(frozen=True, eq=False)
class Iterate:
    """Times (K+1,), states (K+1, n) and controls (K, m); once solved, also multipliers and cost."""

    times: Array
    states: Array
    controls: Array
    multipliers: Multipliers | None = None
    cost: float = np.inf
    abnormal: bool = False

    def on(self, schedule: Schedule) -> "Iterate":
        """The same curves on other intervals, stretched to a final time that they allow."""
        times = schedule.times_near(self.times[-1])
        shares, dual = (times / times[-1], self.times / self.times[-1]), self.multipliers
        dual = dual and Multipliers(
            at_nodes(*shares, dual.costates),
            on_intervals(*shares, dual.control_rows),
            dual.end_rows,
        )
        return Iterate(
            times, at_nodes(*shares, self.states), on_intervals(*shares, self.controls), dual
        )

    def solution(self, problem: Problem) -> Solution:
        stated = equations(problem)
        assert self.multipliers is not None
        costates = self.multipliers.costates[:, : stated.n]
        # Scaling by the units and back may have moved a value on its bound by a rounding error.
        controls = np.clip(self.controls, stated.control_set.lower, stated.control_set.upper)
        states, ends = self.states.copy(), stated.boundary
        states[[0, -1]] = np.clip(states[[0, -1]].ravel(), ends.lower, ends.upper).reshape(2, -1)
        if self.abnormal:
            costates = costates / np.abs(costates).max()
        cost, p0 = stated.sign * self.cost + 0.0, 0.0 if self.abnormal else -1.0
        return Solution.of(problem, self.times, controls, states, costates, cost, "direct", p0=p0)
