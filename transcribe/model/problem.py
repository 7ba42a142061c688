"""`Problem`, the public statement of an optimal sampled-data control problem.

It keeps its arguments with their functions traced, so that `replace` can build a variant without
the user's Python code. It also keeps their checked form, which `equations_of` returns.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .. import limits
from ..errors import InputError, suggest
from ..numerics import Array
from . import memory, values
from .boundary import build_boundary, build_waypoints, to_waypoint_pairs
from .equations import Equations
from .grid import FreeTime, Grid, build_grid, is_free_sampling
from .relations import Relations
from .sets import ConvexSet, build_region
from .traced import TracedConstraints, TracedFunction, share_lags
from .tracing import ParametricValue, Signature, trace_constraints, trace_function, trace_value

# The arguments that say when the control may change.
_SAMPLING_ARGUMENTS = ("period", "intervals", "times")
# The arguments that are values, each of which may be given as a function of the parameters alone.
_VALUE_ARGUMENTS = (
    "control_set",
    "initial",
    "final",
    "boundary_set",
    "before",
    "periods",
    "waypoints",
    "final_time",
    *_SAMPLING_ARGUMENTS,
)
# The functions that may be left out, and are then zero or empty.
_OPTIONAL_FUNCTIONS = (
    "running_cost",
    "sample_cost",
    "terminal_cost",
    "boundary",
    "path",
    "samples",
)
# The functions of (t, q, u), which may read earlier values of the controls.
_FUNCTIONS_OF_CONTROLS = ("dynamics", "running_cost", "sample_cost", "path", "samples")


class Source(NamedTuple):
    """What a problem's file says beyond the problem: the `files` read, `unit` and `start`."""

    files: tuple[Path, ...] = ()
    unit: str | None = None
    start: Any = None


class Problem:
    """Minimise ∫ running_cost dt + terminal_cost, with the control held between sampling times.

    Args:
        states, controls: their names, n and m of them.
        dynamics: `(t, q, u)` -> the n derivatives.
        running_cost: `(t, q, u)` -> a value.
        sample_cost: `(t, q, u)` -> a value, added at the start of each interval.
        terminal_cost: `(t, q)` -> a value, taken at the final time.
        maximize: make the cost as large as possible.
        control_set: a `Box`, `Ball` or `Polytope`, or several joined by `&`.
        initial, final: for each state a value, a `(lower, upper)` pair, or None when free; as a
            list, or as a mapping by name in which free states are left out.
        boundary: `(q0, qf)` -> values that must lie in `boundary_set`, or be zero without one.
        boundary_names: what reports call those values.
        path: `(t, q, u)` -> comparisons with `<=` or `>=`, which hold at every instant.
        samples: `(t, q, u)` -> comparisons with `<=`, `>=` or `==`, which hold at each sampling
            time.
        waypoints: a mapping from times to the states there, each given as `final` is.
        before: for some controls, by name, the value before t = 0. In any function of `u`,
            `u.previous` is the controls of the interval before, and `u.delayed(d)` those d earlier.
        periods: for some controls, by name, a longer period for which each is held: a whole
            multiple of the sampling period.
        final_time: a number, or a `FreeTime`.
        period, intervals, times: exactly one, which says when the control may change.
            `times="free"` with `intervals` makes the sampling times part of the answer.
        parameters: named numbers. Any function above gets them as one more argument if it takes
            one, and any set, end or time may be a function of them alone: `lambda p: [p.M, 0]`.
        guess: for some states and controls, by name, a value or a function of `t`.
        name: a title for reports.

    A problem cannot be changed: `replace` makes a variant. Bad input raises an `InputError`.
    """

    # The arguments, with each function traced.
    _stated: dict[str, Any]
    # Those in `_VALUE_ARGUMENTS`, evaluated at the parameters.
    _values: dict[str, Any]
    # The final time as stated. That of the equations' grid also allows for the waypoints.
    _final_time: float | FreeTime
    _equations: Equations
    _source = Source()

    def __init__(
        self,
        *,
        states: Sequence[str] | None = None,
        controls: Sequence[str] | None = None,
        dynamics: Callable[..., Any] | TracedFunction | None = None,
        running_cost: Callable[..., Any] | TracedFunction | float | None = None,
        sample_cost: Callable[..., Any] | TracedFunction | float | None = None,
        terminal_cost: Callable[..., Any] | TracedFunction | float | None = None,
        maximize: bool = False,
        control_set: ConvexSet | Callable[..., Any] | None = None,
        initial: Any = None,
        final: Any = None,
        boundary: Callable[..., Any] | TracedFunction | None = None,
        boundary_set: ConvexSet | Callable[..., Any] | None = None,
        boundary_names: Sequence[str] | None = None,
        path: Callable[..., Any] | TracedFunction | None = None,
        samples: Callable[..., Any] | TracedFunction | None = None,
        waypoints: Any = None,
        before: Any = None,
        periods: Any = None,
        final_time: float | FreeTime | Callable[..., Any] | None = None,
        period: float | Callable[..., Any] | None = None,
        intervals: int | Callable[..., Any] | None = None,
        times: Any = None,
        parameters: Mapping[str, float] | None = None,
        guess: Mapping[str, Any] | None = None,
        name: str = "",
        **unknown: Any,
    ) -> None:
        stated = {key: value for key, value in locals().items() if key not in ("self", "unknown")}
        for key in unknown:
            if "constraint" in key or key in ("state_set", "state_bounds"):
                raise InputError(
                    f"Problem has no argument '{key}'. For constraints along the path, write "
                    "path=lambda t, q, u: [q[0] <= 2]; for those at the sampling times, samples"
                )
            raise InputError(f"Problem has no argument '{key}'. {suggest(key, stated)}")
        stated |= _check_names_and_parameters(stated)
        stated |= _trace_functions(stated)
        stated["waypoints"] = to_waypoint_pairs(waypoints)
        for key in _VALUE_ARGUMENTS:
            stated[key] = trace_value(stated[key], stated["parameters"], key)
        evaluated = _evaluate_values(stated)
        grid = build_grid(
            evaluated["final_time"], evaluated["period"], evaluated["intervals"], evaluated["times"]
        )
        vars(self).update(  # `__setattr__` refuses every assignment.
            _stated=stated,
            _values=evaluated,
            _final_time=grid.final_time,
            _equations=_build_equations(stated | evaluated, grid),
        )

    def replace(self, **changes: Any) -> "Problem":
        """Return a copy with these arguments changed.

        One of `period`, `intervals` and `times` drops the other two, except that `intervals` and
        `times="free"` keep each other. `parameters` need only name those that change.
        """
        stated = dict(self._stated)
        if any(changes.get(key) is not None for key in _SAMPLING_ARGUMENTS):
            stated |= dict.fromkeys(_SAMPLING_ARGUMENTS)
            stated |= self._sampling_arguments_to_keep(changes)
        if "states" in changes or "controls" in changes:
            # A function that was left out has been traced as zero, but for the old sizes.
            stated |= {key: None for key in _OPTIONAL_FUNCTIONS if stated[key].is_zero}
        if "boundary" in changes:
            stated["boundary_names"] = None
        old_parameters = stated["parameters"]
        new_parameters = changes.pop("parameters", None) or {}
        values.check_keys(new_parameters, tuple(old_parameters), "parameters", "parameter")
        stated |= changes
        stated["parameters"] = {**old_parameters, **new_parameters}
        return record_source(Problem(**stated), self._source)

    def _sampling_arguments_to_keep(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Return the sampling arguments that survive `changes`, which set at least one of them.

        A new `times="free"` keeps the number of intervals, and a new `intervals` keeps
        `times="free"`. Nothing else is kept.
        """
        if changes.get("period") is not None:
            return {}
        if is_free_sampling(changes.get("times")):
            stated_intervals = self._stated["intervals"]
            return {"intervals": self.intervals if stated_intervals is None else stated_intervals}
        if changes.get("times") is None and self._equations.grid.free_sampling:
            return {"times": self._stated["times"]}
        return {}

    @property
    def name(self) -> str:
        """The title for reports."""
        return self._stated["name"]

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the n states."""
        return self._equations.states

    @property
    def controls(self) -> tuple[str, ...]:
        """The names of the m controls."""
        return self._equations.controls

    @property
    def maximize(self) -> bool:
        """Whether the cost is made as large as possible, rather than as small."""
        return self._equations.sign < 0

    @property
    def parameters(self) -> Mapping[str, float]:
        """The value of each parameter by name, read-only."""
        return MappingProxyType(self._stated["parameters"])

    @property
    def control_set(self) -> ConvexSet | None:
        """The set of allowed controls, at these parameters. None if none was given."""
        return self._values["control_set"]

    @property
    def initial(self) -> tuple[Any, ...]:
        """For each state its value at the start, a (lower, upper) pair, or None when free."""
        return self._state_entries(end=0)

    @property
    def final(self) -> tuple[Any, ...]:
        """For each state its value at the final time, a (lower, upper) pair, or None when free."""
        return self._state_entries(end=1)

    @property
    def final_time(self) -> float | FreeTime:
        """The final time: a number, or a `FreeTime` where it is part of the answer."""
        return self._final_time

    @property
    def times(self) -> Array | None:
        """The sampling times and the final time, (K+1,). None where any of them is free."""
        grid = self._equations.grid
        if grid.times is None or grid.free_sampling:
            return None
        return values.read_only_copy(grid.times)

    @property
    def intervals(self) -> int | None:
        """K, the number of sampling intervals. None where it is part of the answer."""
        grid = self._equations.grid
        earliest, _ = grid.final_time_bounds
        return None if grid.has_free_interval_count else grid.intervals_until(earliest)

    @property
    def period(self) -> float | None:
        """T, the sampling period. None where the times are listed, stretch or are free."""
        return self._equations.grid.even_period

    def _state_entries(self, end: int) -> tuple[Any, ...]:
        """Return the bounds on q(0) (`end` = 0) or on q(t_f) (1), as a user would state them."""
        boundary = self._equations.boundary
        lower = boundary.lower.reshape(2, -1)[end]
        upper = boundary.upper.reshape(2, -1)[end]
        return tuple(map(_bounds_to_entry, lower.tolist(), upper.tolist()))

    def __setattr__(self, name: str, value: Any = None) -> NoReturn:
        raise AttributeError(f"a Problem cannot be changed; use problem.replace({name}=...)")

    __delattr__ = __setattr__

    def __repr__(self) -> str:
        return (
            f"Problem(states={list(self.states)}, controls={list(self.controls)}, "
            f"final_time={self.final_time}, period={self.period}, intervals={self.intervals})"
        )


def equations_of(problem: Problem) -> Equations:
    """Return the form of `problem` that the solvers and the checker read.

    Anything but a `Problem` is an `InputError`, so this also checks a user's argument.
    """
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a Problem, got {problem!r:.80}. Read a file with transcribe.load_problem"
        )
    return problem._equations


def source_files_of(problem: Problem) -> tuple[Path, ...]:
    """Return the problem file and table files that were read for it. No output may replace them."""
    return problem._source.files


def source_of(problem: Problem) -> Source:
    """Return what the problem was read from."""
    return problem._source


def record_source(problem: Problem, source: Source) -> Problem:
    """Record in a newly made problem what it was read from, and return it."""
    vars(problem)["_source"] = source
    return problem


def _bounds_to_entry(low: float, high: float) -> float | tuple[float, float] | None:
    """Return one value if the bounds are equal, None if both are infinite, and else the pair."""
    if low == high:
        return low
    return (low, high) if np.isfinite([low, high]).any() else None


def _check_names_and_parameters(stated: dict[str, Any]) -> dict[str, Any]:
    """Return the checked `states`, `controls` and `parameters` among the arguments of `Problem`.

    `maximize` is checked here too.
    """
    states = values.check_names(stated["states"], "states")
    controls = values.check_names(stated["controls"], "controls")
    if len(states + controls) > limits.MAX_VARIABLES:
        raise InputError(
            f"there are more than {limits.MAX_VARIABLES} states and controls, the limit"
        )
    name, uses = Counter(states + controls).most_common(1)[0]
    if uses > 1:
        raise InputError(f"states and controls: the name '{name}' is used twice; rename one")
    if not isinstance(stated["maximize"], bool | np.bool_):
        raise InputError(f"maximize: expected true or false, got {stated['maximize']!r}")
    given = stated["parameters"] or {}
    if not isinstance(given, Mapping):
        raise InputError(f"parameters: expected a mapping from names to numbers, got {given!r:.80}")
    parameters = {
        key: values.check_number(value, f"parameters, {key}") for key, value in given.items()
    }
    return {"states": states, "controls": controls, "parameters": parameters}


def _trace_functions(stated: dict[str, Any]) -> dict[str, Any]:
    """Return the functions among the arguments of `Problem`, traced, under the same keys.

    A cost that was left out is zero, and constraints that were left out are empty. All functions of
    (t, q, u) take the same lags. "guess" maps names to traced functions of t.
    """
    states, controls, parameters = stated["states"], stated["controls"], stated["parameters"]
    n, m = len(states), len(controls)

    def trace_with_size(
        value: Any, signature: Signature, size: int | None, place: str
    ) -> TracedFunction:
        """Trace one function, which must return `size` values, or any number for None."""
        traced = trace_function(value, signature, parameters, place)
        actual_size = traced.function.numel_out(0)
        if size is not None and actual_size != size:
            hint = f", one for each of {', '.join(states)}" if place == "dynamics" else ""
            raise InputError(
                f"{place}: must return {size} value(s){hint}, but returns {actual_size}"
            )
        return traced

    t_q_u: Signature = {"t": None, "q": n, "u": m}
    # For each function: its signature, the size of its result, and its value if it is left out.
    expected: dict[str, tuple[Signature, int | None, Any]] = {
        "dynamics": (t_q_u, n, None),
        "running_cost": (t_q_u, 1, 0),
        "sample_cost": (t_q_u, 1, 0),
        "terminal_cost": ({"t": None, "q": n}, 1, 0),
        "boundary": ({"q0": n, "qf": n}, None, []),
    }
    functions: dict[str, Any] = {}
    for key, (signature, size, default) in expected.items():
        value = default if stated[key] is None else stated[key]
        functions[key] = trace_with_size(value, signature, size, key)
    for key in ("path", "samples"):
        functions[key] = trace_constraints(stated[key], states, controls, parameters, key)
    functions |= share_lags({key: functions[key] for key in _FUNCTIONS_OF_CONTROLS})
    guess = values.check_keys(stated["guess"] or {}, states + controls, "guess", "state or control")
    functions["guess"] = {
        name: trace_with_size(guess[name], {"t": None}, 1, f"guess, {name}") for name in guess
    }
    return functions


def _evaluate_values(stated: dict[str, Any]) -> dict[str, Any]:
    """Return the `_VALUE_ARGUMENTS` of a problem, with any that depend on parameters evaluated."""
    parameters = list(stated["parameters"].values())
    evaluated = {}
    for key in _VALUE_ARGUMENTS:
        value = stated[key]
        evaluated[key] = value.evaluate(parameters) if isinstance(value, ParametricValue) else value
    return evaluated


def _build_equations(stated: dict[str, Any], grid: Grid) -> Equations:
    """Check the remaining arguments of `Problem`, and return its equations.

    In `stated` the functions are traced and the values evaluated. A free final time is kept from
    coming before the last waypoint.
    """
    boundary_function = stated["boundary"].function
    boundary_size = boundary_function.numel_out(0)
    if boundary_size == 0 and stated["boundary_set"] is not None:
        raise InputError("boundary_set: there is no boundary function for it to hold; give one")
    labels = stated["boundary_names"] or [f"boundary[{i}]" for i in range(boundary_size)]
    if len(labels) != boundary_size:
        raise InputError(f"boundary_names: expected {boundary_size} names, got {len(labels)}")
    states, controls = stated["states"], stated["controls"]
    parameters = np.array(list(stated["parameters"].values()))
    # Every function of (t, q, u) takes the same lags as the dynamics.
    lags = memory.evaluate_lags(stated["dynamics"].lags, parameters, controls, grid)
    hold_intervals = memory.count_hold_intervals(stated["periods"], controls, grid)
    waypoints = build_waypoints(stated["waypoints"], states, grid)
    control_set = build_region(stated["control_set"], controls, "control set")
    boundary = build_boundary(
        states,
        stated["initial"],
        stated["final"],
        boundary_function,
        stated["boundary_set"],
        labels,
    )
    if waypoints:
        grid = grid.with_earliest_final_time(waypoints[-1].time)
    equations = Equations(
        states=states,
        controls=controls,
        dynamics=stated["dynamics"].function,
        running_cost=stated["running_cost"].function,
        terminal_cost=stated["terminal_cost"].function,
        sign=-1.0 if stated["maximize"] else 1.0,
        parameters=parameters,
        control_set=control_set,
        boundary=boundary,
        grid=grid,
        guess={name: guess.function for name, guess in stated["guess"].items()},
        lags=lags,
        before=memory.check_controls_before(stated["before"], controls, lags),
        hold_intervals=hold_intervals,
        path=_to_relations(stated["path"]),
        samples=_to_relations(stated["samples"]),
        sample_cost=stated["sample_cost"].function,
        waypoints=waypoints,
    )
    _check_problem_size(equations)
    return equations


def _to_relations(traced: TracedConstraints) -> Relations:
    """Return traced constraints in the form that `Equations` holds."""
    return Relations(traced.function, traced.labels, traced.equalities, traced.statements)


def _check_problem_size(equations: Equations) -> None:
    """Raise an `InputError` if the variables, or the dense blocks of all intervals, are too many.

    Remembered controls count as variables. A free final time is taken at its earliest.
    """
    grid = equations.grid
    remembered = sum(
        memory.count_remembered_values(equations.lags, equations.hold_intervals, grid).values()
    )
    variables = equations.n + equations.m + remembered
    description = f"{variables:,} states and controls"
    if remembered:
        description += f", {remembered:,} of them earlier controls that must be remembered,"
    if variables > limits.MAX_VARIABLES:
        raise InputError(
            f"{description} are over the limit of {limits.MAX_VARIABLES}. "
            "A delay of N periods counts "
            "as N states, so use a longer period"
        )
    earliest, _ = grid.final_time_bounds
    intervals = grid.intervals_until(earliest)
    if intervals * variables**2 > limits.MAX_BLOCK_ENTRIES:
        raise InputError(
            f"{intervals:,} intervals of {description} are over the limit: "
            f"intervals × (states + controls)² may reach {limits.MAX_BLOCK_ENTRIES:,}"
        )
