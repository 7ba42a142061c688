"""The statement of an optimal sampled-data control problem."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NoReturn

import numpy as np

from .. import limits
from ..errors import InputError, suggest
from ..numerics import Array
from . import memory, values
from .boundary import as_pairs, waypoints
from .boundary import boundary as checked_boundary
from .equations import Equations
from .grid import FreeTime, Grid, grid, is_free
from .relations import Relations
from .sets import ConvexSet, region
from .traced import Constraints, Traced, sharing_lags
from .tracing import Arguments, Formula, trace, trace_constraints, trace_value

_SAMPLING = ("period", "intervals", "times")
# The arguments that may be functions of the parameters alone.
_VALUES = (
    "control_set",
    "initial",
    "final",
    "boundary_set",
    "before",
    "periods",
    "waypoints",
    "final_time",
    *_SAMPLING,
)
# The functions that need not be given again for other states or controls, if they were left out.
_OPTIONAL = ("running_cost", "sample_cost", "terminal_cost", "boundary", "path", "samples")
# The functions of (t, q, u).
_OF_MOTION = ("dynamics", "running_cost", "sample_cost", "path", "samples")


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
        samples: the same, or with `==`, which hold at each sampling time.
        waypoints: a mapping from times to the states there, each given as `final` is.
        before: for some controls, by name, the value before t = 0. In any function of `u`,
            `u.previous` is the controls of the interval before, and `u.delayed(d)` those d earlier.
        periods: for some controls, by name, a period that is a whole multiple of the clock's.
        final_time: a number, or a `FreeTime`.
        period, intervals, times: exactly one, which says when the control may change.
            `times="free"` with `intervals` makes the sampling times part of the answer.
        parameters: named numbers. Any function above gets them as one more argument if it takes
            one, and any set, end or time may be a function of them alone: `lambda p: [p.M, 0]`.
        guess: for some states and controls, by name, a value or a function of `t`.
        name: a title for reports.
    """

    _stated: dict[str, Any]
    _values: dict[str, Any]
    _final_time: float | FreeTime
    _equations: Equations
    _source_files: tuple[Path, ...] = ()

    def __init__(
        self,
        *,
        states: Sequence[str] | None = None,
        controls: Sequence[str] | None = None,
        dynamics: Callable[..., Any] | Traced | None = None,
        running_cost: Callable[..., Any] | Traced | float | None = None,
        sample_cost: Callable[..., Any] | Traced | float | None = None,
        terminal_cost: Callable[..., Any] | Traced | float | None = None,
        maximize: bool = False,
        control_set: ConvexSet | Callable[..., Any] | None = None,
        initial: Any = None,
        final: Any = None,
        boundary: Callable[..., Any] | Traced | None = None,
        boundary_set: ConvexSet | Callable[..., Any] | None = None,
        boundary_names: Sequence[str] | None = None,
        path: Callable[..., Any] | Traced | None = None,
        samples: Callable[..., Any] | Traced | None = None,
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
        stated |= _names_and_parameters(stated)
        stated |= _functions(stated)
        stated["waypoints"] = as_pairs(waypoints)
        stated |= {key: trace_value(stated[key], stated["parameters"], key) for key in _VALUES}
        numbers = list(stated["parameters"].values())
        resolved = {
            key: stated[key].at(numbers) if isinstance(stated[key], Formula) else stated[key]
            for key in _VALUES
        }
        sampling = grid(resolved["final_time"], *(resolved[key] for key in _SAMPLING))
        vars(self).update(
            _stated=stated,
            _values=resolved,
            _final_time=sampling.final_time,
            _equations=_checked(stated | resolved, sampling),
        )

    def replace(self, **changes: Any) -> "Problem":
        """A copy with these arguments changed.

        One of `period`, `intervals` and `times` drops the other two, except that `intervals` and
        `times="free"` keep each other. `parameters` need only name those that change.
        """
        stated = dict(self._stated)
        if any(changes.get(key) is not None for key in _SAMPLING):
            stated |= dict.fromkeys(_SAMPLING) | self._sampling_kept(changes)
        if "states" in changes or "controls" in changes:
            stated |= {key: None for key in _OPTIONAL if stated[key].says_nothing}
        if "boundary" in changes:
            stated["boundary_names"] = None
        known = stated["parameters"]
        changed = changes.pop("parameters", None) or {}
        changed = values.keyed(changed, tuple(known), "parameters", "parameter")
        stated |= changes
        stated["parameters"] = {**known, **changed}
        return with_source_files(Problem(**stated), self._source_files)

    def _sampling_kept(self, changes: dict[str, Any]) -> dict[str, Any]:
        if changes.get("period") is not None:
            return {}
        if is_free(changes.get("times")):
            stated = self._stated["intervals"]
            return {"intervals": self.intervals if stated is None else stated}
        if changes.get("times") is None and self._equations.grid.free_sampling:
            return {"times": self._stated["times"]}
        return {}

    @property
    def name(self) -> str:
        return self._stated["name"]

    @property
    def states(self) -> tuple[str, ...]:
        return self._equations.states

    @property
    def controls(self) -> tuple[str, ...]:
        return self._equations.controls

    @property
    def maximize(self) -> bool:
        return self._equations.sign < 0

    @property
    def parameters(self) -> Mapping[str, float]:
        return MappingProxyType(self._stated["parameters"])

    @property
    def control_set(self) -> ConvexSet | None:
        return self._values["control_set"]

    @property
    def initial(self) -> tuple[Any, ...]:
        """For each state its value at the start, a (lower, upper) pair, or None when free."""
        return self._end(0)

    @property
    def final(self) -> tuple[Any, ...]:
        """The same at the final time."""
        return self._end(1)

    @property
    def final_time(self) -> float | FreeTime:
        return self._final_time

    @property
    def times(self) -> Array | None:
        """The sampling times and the final time, (K+1,). None where any of them is free."""
        sampling = self._equations.grid
        if sampling.times is None or sampling.free_sampling:
            return None
        return values.frozen(sampling.times)

    @property
    def intervals(self) -> int | None:
        """K. None where it is part of the answer."""
        sampling = self._equations.grid
        return None if sampling.counts_intervals else sampling.intervals_until(sampling.span[0])

    @property
    def period(self) -> float | None:
        """T. None where the grid is uneven, stretches or is part of the answer."""
        return self._equations.grid.even_period

    def _end(self, which: int) -> tuple[Any, ...]:
        ends = self._equations.boundary
        lower, upper = ends.lower.reshape(2, -1)[which], ends.upper.reshape(2, -1)[which]
        return tuple(map(_as_stated, lower.tolist(), upper.tolist()))

    def __setattr__(self, name: str, value: Any = None) -> NoReturn:
        raise AttributeError(f"a Problem cannot be changed; use problem.replace({name}=...)")

    __delattr__ = __setattr__

    def __repr__(self) -> str:
        return (
            f"Problem(states={list(self.states)}, controls={list(self.controls)}, "
            f"final_time={self.final_time}, period={self.period}, intervals={self.intervals})"
        )


def equations(problem: Problem) -> Equations:
    """The problem in the form that solvers and checker read."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a Problem, got {problem!r:.80}. Read a file with transcribe.load_problem"
        )
    return problem._equations


def source_files(problem: Problem) -> tuple[Path, ...]:
    """The problem file and the table files that it was read from, which no output may replace."""
    return problem._source_files


def with_source_files(problem: Problem, files: Sequence[Path]) -> Problem:
    """Record in a newly made problem the files that it was read from, and return it."""
    vars(problem)["_source_files"] = tuple(files)
    return problem


def _as_stated(low: float, high: float) -> float | tuple[float, float] | None:
    if low == high:
        return low
    return (low, high) if np.isfinite([low, high]).any() else None


def _names_and_parameters(stated: dict[str, Any]) -> dict[str, Any]:
    states, controls = (values.names(stated[key], key) for key in ("states", "controls"))
    if len(states + controls) > limits.VARIABLES:
        raise InputError(f"there are more than {limits.VARIABLES} states and controls, the limit")
    name, uses = Counter(states + controls).most_common(1)[0]
    if uses > 1:
        raise InputError(f"states and controls: the name '{name}' is used twice; rename one")
    if not isinstance(stated["maximize"], bool | np.bool_):
        raise InputError(f"maximize: expected true or false, got {stated['maximize']!r}")
    given = stated["parameters"] or {}
    if not isinstance(given, Mapping):
        raise InputError(f"parameters: expected a mapping from names to numbers, got {given!r:.80}")
    parameters = {key: values.number(value, f"parameters, {key}") for key, value in given.items()}
    return {"states": states, "controls": controls, "parameters": parameters}


def _functions(stated: dict[str, Any]) -> dict[str, Any]:
    n, m = len(stated["states"]), len(stated["controls"])

    def traced(value: Any, arguments: Arguments, size: int | None, place: str) -> Traced:
        result = trace(value, arguments, stated["parameters"], place)
        if size is not None and (got := result.function.numel_out(0)) != size:
            each = f", one for each of {', '.join(stated['states'])}" if place == "dynamics" else ""
            raise InputError(f"{place}: must return {size} value(s){each}, but returns {got}")
        return result

    flow: Arguments = {"t": None, "q": n, "u": m}
    signatures: dict[str, tuple[Arguments, int | None, Any]] = {
        "dynamics": (flow, n, None),
        "running_cost": (flow, 1, 0),
        "sample_cost": (flow, 1, 0),
        "terminal_cost": ({"t": None, "q": n}, 1, 0),
        "boundary": ({"q0": n, "qf": n}, None, []),
    }
    result: dict[str, Any] = {
        key: traced(default if stated[key] is None else stated[key], arguments, size, key)
        for key, (arguments, size, default) in signatures.items()
    }
    for key in ("path", "samples"):
        result[key] = trace_constraints(
            stated[key], stated["states"], stated["controls"], stated["parameters"], key
        )
    result |= sharing_lags({key: result[key] for key in _OF_MOTION})
    variables = stated["states"] + stated["controls"]
    guess = values.keyed(stated["guess"] or {}, variables, "guess", "state or control")
    result["guess"] = {key: traced(guess[key], {"t": None}, 1, f"guess, {key}") for key in guess}
    return result


def _checked(stated: dict[str, Any], sampling: Grid) -> Equations:
    general = stated["boundary"].function
    size = general.numel_out(0)
    if size == 0 and stated["boundary_set"] is not None:
        raise InputError("boundary_set: there is no boundary function for it to hold; give one")
    labels = stated["boundary_names"] or [f"boundary[{i}]" for i in range(size)]
    if len(labels) != size:
        raise InputError(f"boundary_names: expected {size} names, got {len(labels)}")
    states, controls = stated["states"], stated["controls"]
    parameters = np.array(list(stated["parameters"].values()))
    lags = memory.lags(stated["dynamics"].lags, parameters, controls, sampling)
    holds = memory.holds(stated["periods"], controls, sampling)
    points = waypoints(stated["waypoints"], states, sampling)
    result = Equations(
        states=states,
        controls=controls,
        dynamics=stated["dynamics"].function,
        running_cost=stated["running_cost"].function,
        terminal_cost=stated["terminal_cost"].function,
        sign=-1.0 if stated["maximize"] else 1.0,
        parameters=parameters,
        control_set=region(stated["control_set"], controls, "control set"),
        boundary=checked_boundary(
            states, stated["initial"], stated["final"], general, stated["boundary_set"], labels
        ),
        grid=sampling.lasting_until(points[-1].time) if points else sampling,
        guess={name: guess.function for name, guess in stated["guess"].items()},
        lags=lags,
        before=memory.before(stated["before"], controls, lags),
        holds=holds,
        path=_relations(stated["path"]),
        samples=_relations(stated["samples"]),
        sample_cost=stated["sample_cost"].function,
        waypoints=points,
    )
    _check_size(result)
    return result


def _relations(traced: Constraints) -> Relations:
    return Relations(traced.function, traced.labels, traced.equalities, traced.statements)


def _check_size(stated: Equations) -> None:
    remembered = sum(memory.depths(stated.lags, stated.holds, stated.grid).values())
    variables = stated.n + stated.m + remembered
    counted = f"{variables:,} states and controls"
    if remembered:
        counted += f", {remembered:,} of them earlier controls that must be remembered,"
    if variables > limits.VARIABLES:
        raise InputError(
            f"{counted} are over the limit of {limits.VARIABLES}. A delay of N periods counts as "
            "N states, so use a longer period"
        )
    intervals = stated.grid.intervals_until(stated.grid.span[0])
    if intervals * variables**2 > limits.BLOCK_ENTRIES:
        raise InputError(
            f"{intervals:,} intervals of {counted} are over the limit: "
            f"intervals × (states + controls)² may reach {limits.BLOCK_ENTRIES:,}"
        )
