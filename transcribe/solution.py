"""Results in the user's own states and controls.

A `Solution` is what a solver returns. A `Candidate` is a set of controls from any source, as the
checker receives it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from .errors import InputError
from .model.grid import GRID_RTOL
from .model.problem import Problem, equations_of
from .model.values import FrozenMapping, check_numbers, read_only_copy
from .numerics import Array
from .staged.contacts import Contact, contact_multipliers, list_contacts
from .staged.dense_output import dense_output, identify_contacts
from .staged.model import Multipliers, StagedModel, Trajectory, staged_model
from .staged.table_ranges import note_table_ranges


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A sampled control with its trajectory and costates. The arrays are read-only.

    Attributes:
        times: (K+1,), the sampling times and the final time.
        controls: (K, m); row k is held on [times[k], times[k+1]).
        states, costates: (K+1, n), at `times`.
        cost: the user's own objective, also when it is maximised.
        method: "direct" or "shooting".
        p0: -1, or 0 where the costates are those of an abnormal extremal.
        seeded: whether shooting started from the direct solution.
        multipliers_unique: False if other costates would do as well; None until it is checked.
        problem: what was solved. None for a solution that was read from a file without it.
        contacts: where constraints are active, in order of time. `costates` are after any jump.
        stats: the work of the call that found it: `seconds`, `iterations`, and `attempts`, the
            number of starts that were tried. Empty for a solution that was read from a file.
    """

    times: Array
    controls: Array
    states: Array
    costates: Array
    cost: float
    method: str
    state_names: tuple[str, ...]
    control_names: tuple[str, ...]
    p0: float = -1.0
    seeded: bool = False
    multipliers_unique: bool | None = None
    problem: Problem | None = field(default=None)
    contacts: tuple[Contact, ...] = ()
    stats: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Make the arrays and `stats` read-only, and the cost a plain float."""
        object.__setattr__(self, "stats", FrozenMapping(self.stats))
        for name in ("times", "controls", "states", "costates"):
            object.__setattr__(self, name, read_only_copy(getattr(self, name)))
        object.__setattr__(self, "cost", float(self.cost))

    @classmethod
    def of(cls, problem: Problem, *results: Any, **more: Any) -> "Solution":
        """A solution of `problem`, which supplies the names of the states and controls.

        `results` are the fields from `times` to `method`, in order. `more` sets later ones by name.
        """
        names = {"state_names": problem.states, "control_names": problem.controls}
        return cls(*results, **names | more, problem=problem)  # type: ignore[arg-type, misc]

    @classmethod
    def from_trajectory(
        cls, problem: Problem, trajectory: Trajectory, method: str, abnormal: bool = False
    ) -> "Solution":
        """The solution for a solver's staged `trajectory`, which must have multipliers.

        If it is `abnormal`, p0 is 0 and the multipliers are scaled so that max |p| is 1.
        """
        statement = equations_of(problem)
        control_set, boundary = statement.control_set, statement.boundary
        multipliers = trajectory.multipliers
        assert multipliers

        # Scaling and unscaling may have moved a value past its bound by a rounding error.
        controls = np.clip(trajectory.u[:, : statement.m], control_set.lower, control_set.upper)
        states = trajectory.x[:, : statement.n].copy()
        ends = np.clip(states[[0, -1]].ravel(), boundary.lower, boundary.upper)
        states[[0, -1]] = ends.reshape(2, -1)
        times = trajectory.times.copy()
        times[0] = 0
        times[-1] = np.clip(times[-1], *statement.grid.final_time_bounds)
        # A slow control repeats exactly the value from the interval in which it was chosen.
        chosen_in = (
            np.arange(len(controls))[:, None] // statement.hold_intervals * statement.hold_intervals
        )
        controls = np.take_along_axis(controls, chosen_in, axis=0)

        costates = (multipliers.costates + multipliers.jumps)[:, : statement.n]
        p0, factor = -1.0, 1.0
        if abnormal:
            p0, factor = 0.0, 1 / (np.abs(costates).max() or 1.0)
        costates = factor * costates
        contacts = list_contacts(statement, multipliers.points, factor)
        cost = statement.sign * trajectory.cost + 0.0  # Adding zero turns -0.0 into 0.0.
        return cls.of(
            problem, times, controls, states, costates, cost, method, p0=p0, contacts=contacts
        )

    def to_trajectory(self, model: StagedModel) -> Trajectory:
        """This solution in the staged variables of `model`, with no multipliers but the costates.

        Those are the costates after any jump, and are zero for the entries of x after q. Raises
        `InputError` if the model has other numbers of states and controls.
        """
        if (self.states.shape[1], self.controls.shape[1]) != (model.n, model.m):
            raise InputError("guess: that solution has other numbers of states and controls")
        on_control_set = np.zeros((len(self.controls), model.control_set.as_rows.row_count))
        costates = np.pad(self.costates, ((0, 0), (0, model.nx - model.n)))
        trajectory = model.make_trajectory(self.times, self.states, self.controls)
        multipliers = Multipliers(costates, on_control_set, np.empty(0))
        return trajectory._replace(multipliers=multipliers, cost=model.equations.sign * self.cost)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle through the constructor, since the default would hand back writable arrays."""
        return type(self), tuple(getattr(self, item.name) for item in fields(self))

    def __repr__(self) -> str:
        return (
            f"Solution(method={self.method!r}, cost={self.cost:.12g}, "
            f"intervals={len(self.controls)}, final_time={self.final_time:.12g})"
        )

    @property
    def final_time(self) -> float:
        """t_f, the last of `times`."""
        return float(self.times[-1])

    @property
    def notes(self) -> tuple[str, ...]:
        """A sentence for each table that it reads outside its range. Empty without the problem."""
        if self.problem is None:
            return ()
        model = staged_model(equations_of(self.problem))
        return tuple(note_table_ranges(model, self.to_trajectory(model)))

    def control_at(self, t: Any) -> Array:
        """u(t), shaped `t.shape + (m,)`. Right-continuous; the final time has the last control."""
        return self.controls[self._find_intervals(t)]

    def state_at(self, t: Any) -> Array:
        """q(t), shaped `t.shape + (n,)`, by integrating the true dynamics from the last sample."""
        return self._integrate_to(t, costates=False)

    def costate_at(self, t: Any) -> Array:
        """p(t), shaped `t.shape + (n,)`, by the adjoint equation from the next sample."""
        return self._integrate_to(t, costates=True)

    def _find_intervals(self, t: Any) -> Array:
        """The index of the interval in which each time lies, shaped as `t`.

        A sampling time belongs to the interval that it starts, and the final time to the last one.
        Raises `InputError` for a time outside the horizon.
        """
        t = check_numbers(t, "t")
        # So that 0.3 falls in the interval that starts at 3 * 0.1, which is a little later.
        slack = GRID_RTOL * np.diff(self.times).min() + np.spacing(self.final_time)
        if ((t < -slack) | (t > self.final_time + slack)).any():
            raise InputError(f"t: must lie in [0, {self.final_time:.12g}], the solution's horizon")
        return np.searchsorted(self.times[1:-1], t + slack, side="right")

    def _integrate_to(self, t: Any, costates: bool) -> Array:
        """p(t) if `costates`, and otherwise q(t), shaped `t.shape + (n,)`. It needs the problem."""
        if self.problem is None:
            raise InputError(
                "this solution does not know its dynamics; read it with load_solution(path, "
                "problem)"
            )
        k = self._find_intervals(t)
        model = staged_model(equations_of(self.problem))
        trajectory = self.to_trajectory(model)
        multipliers = None
        if costates and trajectory.multipliers:
            on_points = contact_multipliers(identify_contacts(model, trajectory, self.contacts))
            multipliers = trajectory.multipliers._replace(points=on_points)
        trajectory = trajectory._replace(multipliers=multipliers)
        values = dense_output(model, trajectory, self.p0, np.ravel(k), np.ravel(t))
        return values.reshape(*np.shape(k), self.states.shape[1])


def numbered_contacts(solution: Solution, problem: Problem) -> tuple[Contact, ...]:
    """The solution's contacts, each with the number of its constraint in `problem`."""
    model = staged_model(equations_of(problem))
    return identify_contacts(model, solution.to_trajectory(model), solution.contacts)


@dataclass(frozen=True, eq=False)
class Candidate:
    """Controls to be checked, with whatever else their source gives.

    Attributes:
        controls: (K, m).
        states: (K+1, n), or (K, n) where the source leaves out the final state. None for no states.
        times: (K+1,), or (K,) where the source leaves out the final time. None for no times.
        control_rounding, state_rounding: (m,) and (n,), how far each column may be from the numbers
            that were meant because a file keeps few digits. None where nothing was rounded.
        time_rounding: how far the times may be from those that were meant, for that reason.
        reading: one line that says how a file was read. Empty for arrays and solutions.
    """

    controls: Array
    states: Array | None = None
    times: Array | None = None
    control_rounding: Array | None = None
    state_rounding: Array | None = None
    time_rounding: float = 0.0
    provenance: str = ""
