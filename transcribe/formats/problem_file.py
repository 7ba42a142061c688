"""Read a problem from a TOML file, in the format of docs/problems.md.

`_parse_tables` parses the TOML and checks its tables and keys. `_ProblemBuilder` then parses the
expressions in them, and makes the `Problem`. Parameters stay symbols throughout, so that their
values can be changed without the file.
"""

import math
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import casadi as ca

from .. import examples, limits
from ..errors import InputError, suggest
from ..model.dates import check_start, check_unit
from ..model.grid import FreeTime, is_free_sampling
from ..model.memory import ControlHistory
from ..model.problem import Problem, Source, record_source
from ..model.sets import Box, ConvexSet, Intersection
from ..model.traced import TracedFunction, constraints_from_comparisons, function_from_expression
from ..model.tracing import ParametricValue
from ..model.values import check_keys, check_number
from . import constraints, hints
from .expressions import (
    CONSTANTS,
    FUNCTIONS,
    NAME_PATTERN,
    PastControls,
    Scope,
    Term,
    parse_expression,
)
from .files import NOT_UTF8, UNDECODED, prefix_errors, read_text, record_reads
from .tables import read_data_tables

# The version of the format, which a file may state as `format = 1`.
PROBLEM_FORMAT = 1
# Each TOML table with its keys, or None where the keys are the user's own names.
TABLE_KEYS: dict[str, tuple[str, ...] | None] = {
    "parameters": None,
    "time": ("final", "period", "intervals", "times", "unit", "start"),
    "controls": None,
    "tables": None,
    "definitions": None,
    "dynamics": None,
    "cost": ("running", "samples", "terminal", "maximize"),
    "initial": None,
    "final": None,
    "constraints": ("control", "boundary", "path", "samples"),
    "guess": None,
}
# The one heading that may be repeated, as [[waypoints]].
WAYPOINTS = "waypoints"
# The keys of one entry of [controls].
_CONTROL_KEYS = ("min", "max", "before", "period")
# What people would call a table of path constraints. There is none.
_MISTAKEN_PATH_TABLES = ("path", "path_constraints", "state_constraints")
# A byte of an unknown code page is harmless in a comment, and an error anywhere else.
_UNDECODED_OUTSIDE_COMMENT = re.compile(rf"(?m)^[^#\n]*{UNDECODED}")


def load_problem(source: str | os.PathLike[str]) -> Problem:
    """Read a problem file, or, where no such file exists, the shipped example of that name."""
    path = Path(source)
    if not os.path.isfile(path) and path.name == str(source):  # noqa: PTH113 (no error on long names)
        name = path.name.removesuffix(".toml")
        if name in examples.names():
            path = examples.path(name)
        elif not path.suffix:
            raise InputError(
                f"{source}: no such file or example. {suggest(name, examples.names())}"
            )
    with record_reads() as files:
        problem, time = _read_problem(path, source)
    return record_source(problem, Source(tuple(files), time.get("unit"), time.get("start")))


def _read_problem(path: Path, source: str | os.PathLike[str]) -> tuple[Problem, dict[str, Any]]:
    """Return the problem in a file, and its `[time]`. Errors call the file `source`."""
    text = read_text(path, limits.MAX_PROBLEM_FILE_BYTES)
    try:
        tables = _parse_tables(text)
        return _ProblemBuilder(tables, path.parent).build(path.stem), tables["time"]
    except InputError as error:
        is_badly_encoded = bool(_UNDECODED_OUTSIDE_COMMENT.search(text))
        note = f". Note that {NOT_UTF8}" if is_badly_encoded else ""
        raise InputError(f"{source}: {error}{note}") from None


def _parse_tables(text: str) -> dict[str, Any]:
    """Return the TOML tables of a problem file by name, having checked their names and keys.

    Every table of TABLE_KEYS is there, empty if the file lacks it, and so is the list of waypoints.
    No expression is parsed yet.
    """
    document = _parse_toml(text)
    version = document.pop("format", PROBLEM_FORMAT)
    if version != PROBLEM_FORMAT:
        raise InputError(
            f"format = {version!r} is unknown; this release reads format {PROBLEM_FORMAT}"
        )
    waypoints = document.pop(WAYPOINTS, [])
    if not isinstance(waypoints, list) or not all(isinstance(point, dict) for point in waypoints):
        raise InputError("each waypoint goes under its own heading [[waypoints]], in two brackets")
    for name, table in document.items():
        _check_table(name, table)
    for name in ("time", "controls", "dynamics"):
        if not document.get(name):
            raise InputError(f"the table [{name}] is missing or empty")
    return {name: document.get(name, {}) for name in TABLE_KEYS} | {WAYPOINTS: waypoints}


def _parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML, allowing no-break spaces and bare keys in any alphabet."""
    # TOML wants quotes around a key that is not ASCII, but a Greek letter is an ordinary name here.
    text = re.sub(
        rf"(?m)^(?P<indent>[ \t]*)(?P<key>{NAME_PATTERN})(?=[ \t]*=)",
        lambda match: match[0] if match["key"].isascii() else f'{match["indent"]}"{match["key"]}"',
        text.replace("\N{NO-BREAK SPACE}", " "),
    )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        shown = ""
        # Before Python 3.14, tomllib gives the line number only in its message.
        if match := re.search(r"at line (\d+)", str(error)):
            line = text.split("\n")[int(match[1]) - 1]
            shown = f": {line.strip()!r:.100}"
        raise InputError(
            f'not valid TOML. {error}{shown}. An expression goes in straight quotes: x = "2 * v"'
        ) from None


def _check_table(name: str, table: Any) -> None:
    """Refuse an entry at the top of the file, unless it is a known table with known keys."""
    if name in _MISTAKEN_PATH_TABLES:
        raise InputError(f"unknown table [{name}]. {hints.PATH_CONSTRAINTS}")
    if name not in TABLE_KEYS:
        raise InputError(f"unknown table [{name}]. {suggest(name, [*TABLE_KEYS, WAYPOINTS])}")
    if not isinstance(table, dict):
        raise InputError(f"'{name}' must be a table, under the heading [{name}]")
    for key in table:
        if hint := hints.find_key_hint(name, key):
            raise InputError(f"[{name}]: unknown key '{key}'. {hint}")
    check_keys(table, TABLE_KEYS[name] or tuple(table), f"[{name}]", "key")


class _ProblemBuilder:
    """Makes a `Problem` from the TOML tables of one file, and keeps the symbols that they share.

    Attributes:
        tables: the TOML tables by name.
        t, q, u, parameters: the symbols of the time, states, controls and parameters.
        history: hands out the symbols of earlier controls, `previous(u)` and `u(t - d)`.
        names: the value of each name in the file, with the definitions.
        refused: what to say of a name that appears in the file but has no value, or none yet.
        full_scope: allows every name, as the dynamics do.
        parameter_scope: allows only what depends on nothing but the parameters, as a bound does.
    """

    def __init__(self, tables: dict[str, Any], folder: Path) -> None:
        """Make the symbols, read the data tables, whose files are in `folder`, and define names."""
        self.tables = tables
        self._check_names()
        self.t = ca.SX.sym("t")
        self.names = {"t": Term(self.t)}
        self.q = self._declare_symbols("dynamics")
        self.u = self._declare_symbols("controls")
        self.parameters = self._declare_symbols("parameters")
        self.history = ControlHistory(self.u, self.parameters)

        self.refused = dict.fromkeys(tables["definitions"], "it is defined further down")
        # Without a derivative, a name in [initial] or [final] is a state that [dynamics] forgot.
        for name in [*tables["initial"], *tables["final"]]:
            self.refused[name] = f'it has no derivative; add {name} = "..." to [dynamics]'

        all_refused = dict.fromkeys([*self.names, *self.refused], "a table holds only numbers")
        start, unit = tables["time"].get("start"), tables["time"].get("unit")
        with prefix_errors("[time]"):
            start = None if start is None else check_start(start)
            unit = None if unit is None else check_unit(unit)
        data_tables = read_data_tables(
            tables["tables"], folder, Scope({}, all_refused), start, unit
        )
        past = PastControls(self.t, tuple(tables["controls"]), self.history)
        self.full_scope = Scope(self.names, self.refused, data_tables, past)
        # The scope shares `self.names`, so each definition may use those above it.
        for name, stated in tables["definitions"].items():
            self.names[name] = _parse_term(stated, self.full_scope, f"[definitions] {name}")
        self.parameter_scope = self._restrict_scope("this value may use only parameters")

    def build(self, name: str) -> Problem:
        """Parse all the remaining tables, and return the problem, which is called `name`."""
        t, q, cost = self.t, self.q, self.tables["cost"]
        terminal_scope = self._restrict_scope(
            "a terminal cost may use only t, states and parameters", t, q
        )
        guess_scope = self._restrict_scope("a guess may use only t and parameters", t)
        rates = [
            _parse_term(stated, self.full_scope, f"[dynamics] {state}").value
            for state, stated in self.tables["dynamics"].items()
        ]
        running_cost = _parse_term(cost.get("running", 0), self.full_scope, "[cost] running")
        sample_cost = _parse_term(cost.get("samples", 0), self.full_scope, "[cost] samples")
        terminal_cost = _parse_term(cost.get("terminal", 0), terminal_scope, "[cost] terminal")
        # The arguments of `Problem` that are numbers or sets, and may depend on the parameters.
        numeric = (
            self._parse_time()
            | self._parse_end_states()
            | self._parse_controls()
            | self._parse_waypoints()
        )
        return Problem(
            name=name,
            states=list(self.tables["dynamics"]),
            controls=list(self.tables["controls"]),
            parameters=self._parse_parameters(),
            dynamics=function_from_expression(t, q, self.history, ca.vertcat(*rates)),
            running_cost=function_from_expression(t, q, self.history, running_cost.value),
            sample_cost=function_from_expression(t, q, self.history, sample_cost.value),
            path=self._parse_constraints("path"),
            samples=self._parse_constraints("samples"),
            terminal_cost=self._make_function([t, q], terminal_cost.value),
            maximize=cost.get("maximize", False),
            guess=self._parse_guess(guess_scope),
            **{
                key: ParametricValue.from_expressions(value, self.parameters)
                for key, value in numeric.items()
            },  # type: ignore[arg-type]
            **self._parse_boundary(),
        )

    def _check_names(self) -> None:
        """Refuse too many names, and any name that is malformed, reserved or declared twice."""
        if len(self.tables["controls"]) + len(self.tables["dynamics"]) > limits.MAX_VARIABLES:
            raise InputError(
                f"there are more than {limits.MAX_VARIABLES} states and controls, the limit"
            )
        other_tables = ("parameters", "definitions", "tables")
        if sum(len(self.tables[table]) for table in other_tables) > limits.MAX_NAMES:
            raise InputError(
                f"there are more than {limits.MAX_NAMES:,} parameters, definitions and tables, "
                "the limit"
            )
        for name in self.tables["tables"]:
            if name in FUNCTIONS or name in ("initial", "final"):
                raise InputError(f"[tables] {name}: the name is taken by a function; rename it")
        owner = dict.fromkeys(["t", *CONSTANTS], "the language")
        for table in ("parameters", "controls", "dynamics", "definitions", "tables"):
            for name in self.tables[table]:
                if not re.fullmatch(NAME_PATTERN, name):
                    raise InputError(
                        f"[{table}] {name!r:.60}: a name has letters, digits and _, "
                        "and no digit first"
                    )
                if name in owner:
                    raise InputError(
                        f"[{table}] {name}: the name is taken by {owner[name]}; rename it"
                    )
                owner[name] = f"[{table}]"

    def _declare_symbols(self, table: str) -> ca.SX:
        """Return a vector with a new symbol for each key of a TOML table; add them to `names`."""
        symbols = ca.SX.sym(table, len(self.tables[table]))
        self.names |= dict(zip(self.tables[table], map(Term, symbols.nonzeros())))
        return symbols

    def _restrict_scope(self, reason: str, *allowed: ca.SX) -> Scope:
        """Return a scope of the names that depend only on the parameters and on `allowed`.

        `allowed` has any of `self.t`, `self.q` and `self.u`. Every other name, and every earlier
        control, is refused with `reason`.
        """
        forbidden = [x for x in (self.t, self.q, self.u) if not any(x is y for y in allowed)]
        forbidden += self.history.symbols.values()
        values = ca.vertcat(*(term.value for term in self.names.values()))
        uses_forbidden = ca.which_depends(values, ca.vertcat(*forbidden), 1, True)
        refused = {name: reason for name, uses in zip(self.names, uses_forbidden) if uses}
        names = {name: term for name, term in self.names.items() if name not in refused}
        past = PastControls(self.t, tuple(self.tables["controls"]), self.history, refusal=reason)
        return Scope(names, self.refused | refused, self.full_scope.tables, past)

    def _make_function(self, inputs: list[ca.SX], output: ca.SX) -> TracedFunction:
        """Return `output` as a function of `inputs` followed by the parameters."""
        return TracedFunction(
            ca.Function("stated", [*inputs, self.parameters], [ca.densify(output)])
        )

    def _parse_scalar(self, stated: Any, place: str) -> Any:
        """Parse a value that may use only parameters: to a float if it uses none, else to an SX."""
        value = _parse_term(stated, self.parameter_scope, place).value
        return float(value) if value.is_constant() else value

    def _parse_scalar_or_list(self, stated: Any, place: str) -> Any:
        """Parse a number, an expression in the parameters, or a list of them."""
        if isinstance(stated, list):
            return [self._parse_scalar(item, place) for item in stated]
        return self._parse_scalar(stated, place)

    def _parse_parameters(self) -> dict[str, float]:
        """Return the value of each entry of `[parameters]`, which may use no name of the file."""
        reason = "a parameter is a number; put a formula in [definitions]"
        scope = Scope({}, dict.fromkeys(self.names, reason))
        return {
            name: float(_parse_term(stated, scope, f"[parameters] {name}").value)
            for name, stated in self.tables["parameters"].items()
        }

    def _parse_time(self) -> dict[str, Any]:
        """Return those of `final_time`, `period`, `intervals` and `times` that `[time]` gives."""
        time = {
            key: value for key, value in self.tables["time"].items() if key not in ("unit", "start")
        }
        final = time.pop("final", None)
        arguments = {}
        if is_free_sampling(time.get("times")):  # The word "free" is not an expression.
            arguments["times"] = time.pop("times")
        for key, stated in time.items():
            arguments[key] = self._parse_scalar_or_list(stated, f"[time] {key}")
        if isinstance(final, dict):
            check_keys(final, ("min", "max", "guess"), "[time] final", "key")
            fields = {key: self._parse_scalar(final[key], f"[time] final.{key}") for key in final}
            arguments["final_time"] = FreeTime(**fields)
        elif final is not None:
            arguments["final_time"] = self._parse_scalar(final, "[time] final")
        return arguments

    def _parse_end_states(self) -> dict[str, Any]:
        """Return the arguments `initial` and `final` of `Problem`: values or bounds by state."""
        states = list(self.tables["dynamics"])
        for end in ("initial", "final"):
            for name in self.tables[end]:
                if name not in states:
                    raise InputError(
                        f"[{end}] {name}: no state has this name. {suggest(name, states)} "
                        "A state needs its derivative in [dynamics]"
                    )
        arguments = {}
        for end in ("initial", "final"):
            arguments[end] = {
                name: self._parse_scalar_or_list(stated, f"[{end}] {name}")
                for name, stated in self.tables[end].items()
            }
        return arguments

    def _parse_controls(self) -> dict[str, Any]:
        """Return the argument `control_set`, and `before` and `periods` if any control has them."""
        controls = {
            name: self._parse_control(stated, f"[controls] {name}")
            for name, stated in self.tables["controls"].items()
        }
        box = Box(
            tuple(control.get("min", -math.inf) for control in controls.values()),
            tuple(control.get("max", math.inf) for control in controls.values()),
        )
        arguments: dict[str, Any] = {"control_set": self._parse_control_set(box)}
        for key, argument in (("before", "before"), ("period", "periods")):
            given = {name: control[key] for name, control in controls.items() if key in control}
            if given:
                arguments[argument] = given
        return arguments

    def _parse_control(self, stated: Any, place: str) -> dict[str, Any]:
        """Return the min, max, before and period that an entry of `[controls]` gives, by key.

        The entry is an inline table with some of those keys, or the list [min, max].
        """
        if isinstance(stated, dict):
            check_keys(stated, _CONTROL_KEYS, place, "key")
            return {key: self._parse_scalar(stated[key], f"{place}.{key}") for key in stated}
        if not isinstance(stated, list) or len(stated) != 2:
            raise InputError(
                f"{place}: expected [lower, upper], such as [-1, 1] or [-inf, inf], or "
                f"{{ min, max, before, period }}, got {stated!r:.60}. Theorem 1 needs a convex "
                "set, which a list of values is not"
            )
        return dict(zip(("min", "max"), self._parse_scalar_or_list(stated, place)))

    def _parse_control_set(self, box: Box) -> ConvexSet:
        """Return Ω: the `box` of the controls' bounds, intersected with `[constraints] control`."""
        scope = self._restrict_scope(
            "a control set cannot depend on time, the state or an earlier control. "
            f"{hints.PATH_CONSTRAINTS}",
            self.u,
        )
        texts = self.tables["constraints"].get("control", [])
        sets = constraints.parse_control_sets(texts, scope, self.u)
        return Intersection((box, *sets)) if sets else box

    def _parse_waypoints(self) -> dict[str, Any]:
        """Return the argument `waypoints`, as pairs (time, states by name), or {} if none."""
        waypoints = []
        for i, point in enumerate(self.tables[WAYPOINTS]):
            place = f"[[waypoints]] number {i + 1}"
            check_keys(point, ("t", *self.tables["dynamics"]), place, "state")
            if "t" not in point:
                raise InputError(f"{place}: its time is missing; add t = ...")
            states = {
                name: self._parse_scalar_or_list(stated, f"{place}, {name}")
                for name, stated in point.items()
                if name != "t"
            }
            waypoints.append((self._parse_scalar(point["t"], f"{place}, t"), states))
        return {"waypoints": waypoints} if waypoints else {}

    def _parse_constraints(self, key: str) -> TracedFunction:
        """Return the function h of `[constraints] path` or `samples`, whichever `key` is."""
        texts = self.tables["constraints"].get(key, [])
        comparisons = constraints.parse_comparisons(texts, self.full_scope, key)
        return constraints_from_comparisons(
            self.t, self.q, self.history, comparisons, along_path=key == "path"
        )

    def _parse_guess(self, scope: Scope) -> dict[str, TracedFunction]:
        """Return a function of t for each entry of `[guess]`, which is parsed in `scope`."""
        guess = {}
        for name, stated in self.tables["guess"].items():
            value = _parse_term(stated, scope, f"[guess] {name}").value
            guess[name] = self._make_function([self.t], value)
        return guess

    def _parse_boundary(self) -> dict[str, Any]:
        """Return the arguments of `Problem` for g(q(0), q(t_f)) ∈ S, or {} if none is stated.

        They come from `[constraints] boundary`, where a state x is `initial(x)` or `final(x)`.
        """
        texts = self.tables["constraints"].get("boundary")
        if not texts:
            return {}
        q0 = ca.SX.sym("q0", self.q.numel())
        qf = ca.SX.sym("qf", self.q.numel())
        scope = self._restrict_scope(
            f"write initial(x) or final(x) for a state x. {hints.PATH_CONSTRAINTS}"
        )
        end_names = {
            f"{end}({state})": Term(symbol)
            for end, symbols in (("initial", q0), ("final", qf))
            for state, symbol in zip(self.tables["dynamics"], symbols.nonzeros())
        }
        scope = scope._replace(names={**scope.names, **end_names})
        g, boundary_set, labels = constraints.parse_boundary(texts, scope, ca.vertcat(q0, qf))
        return {
            "boundary": self._make_function([q0, qf], g),
            "boundary_set": ParametricValue.from_expressions(boundary_set, self.parameters),
            "boundary_names": labels,
        }


def _parse_term(stated: Any, scope: Scope, place: str) -> Term:
    """Parse a TOML value that is a number, perhaps infinite, or an expression in quotes."""
    if isinstance(stated, str):
        return parse_expression(stated, scope, place)
    if isinstance(stated, list | Mapping):
        raise InputError(
            f"{place}: expected a number or an expression in quotes, got {stated!r:.60}"
        )
    return Term(ca.SX(check_number(stated, place, infinite=True)))
