"""Read a problem from TOML.

The TOML of a problem file: its tables and their keys, before any expression is read.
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
from ..model.grid import FreeTime, is_free
from ..model.memory import History
from ..model.problem import Problem, with_source_files
from ..model.sets import Box, Intersection
from ..model.traced import Traced, of_comparisons, of_motion
from ..model.tracing import Formula
from ..model.values import keyed, number
from . import constraints, hints
from .expressions import CONSTANTS, FUNCTIONS, NAME, Past, Scope, Term, expression
from .files import NOT_UTF8, UNDECODED, read_text, recording_reads
from .tables import table as data_table

_CONTROL_KEYS = ("min", "max", "before", "period")

FORMAT = 1
# Each table with its keys, or None where the keys are the user's own names.
TABLES: dict[str, tuple[str, ...] | None] = {
    "parameters": None,
    "time": ("final", "period", "intervals", "times"),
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
# What people would call a table of constraints along the path.
_PATH_TABLES = ("path", "path_constraints", "state_constraints")


def load_problem(source: str | os.PathLike[str]) -> Problem:
    """Read a problem file, or, where no such file exists, the shipped example of that name."""
    path = Path(source)
    if not os.path.isfile(path) and path.name == str(source):  # noqa: PTH113 (no error on long names)
        if (name := path.name.removesuffix(".toml")) in examples.names():
            path = examples.path(name)
        elif not path.suffix:
            raise InputError(
                f"{source}: no such file or example. {suggest(name, examples.names())}"
            )
    with recording_reads() as files:
        problem = _read_problem(path, source)
    return with_source_files(problem, files)


def _read_problem(path: Path, source: str | os.PathLike[str]) -> Problem:
    """The problem in the file at `path`, which errors call `source`."""
    text = read_text(path, limits.PROBLEM_FILE_BYTES)
    try:
        return _Reader(tables_in(text), path.parent).problem(path.stem)
    except InputError as error:
        cause = f". The cause: {NOT_UTF8}" if UNDECODED in str(error) else ""
        raise InputError(f"{source}: {error}{cause}") from None


class _Reader:
    """Holds the symbols that the tables of one file share."""

    def __init__(self, tables: dict[str, Any], folder: Path) -> None:
        self.tables = tables
        self._check_names()
        self.t = ca.SX.sym("t")
        self.q, self.u, self.p = (
            ca.SX.sym(table, len(tables[table])) for table in ("dynamics", "controls", "parameters")
        )
        self.names = {"t": Term(self.t)}
        for table, symbols in (("dynamics", self.q), ("controls", self.u), ("parameters", self.p)):
            self.names |= dict(zip(tables[table], map(Term, symbols.nonzeros())))
        # Without a derivative, a name in [initial] or [final] is a state that [dynamics] forgot.
        self.refused = dict.fromkeys(tables["definitions"], "it is defined further down") | {
            name: f'it has no derivative; add {name} = "..." to [dynamics]'
            for name in [*tables["initial"], *tables["final"]]
        }
        self.history = History(self.u, self.p)
        plain = Scope({}, dict.fromkeys([*self.names, *self.refused], "a table holds only numbers"))
        data = {
            name: data_table(name, stated, folder, plain)
            for name, stated in tables["tables"].items()
        }
        past = Past(self.t, tuple(tables["controls"]), self.history)
        self.everything = Scope(self.names, self.refused, data, past)
        for name, value in tables["definitions"].items():
            self.names[name] = _term(value, self.everything, f"[definitions] {name}")
        self.constants = self._scope("this value may use only parameters")

    def _check_names(self) -> None:
        owner = dict.fromkeys(["t", *CONSTANTS], "the language")
        if len(self.tables["controls"]) + len(self.tables["dynamics"]) > limits.VARIABLES:
            raise InputError(
                f"there are more than {limits.VARIABLES} states and controls, the limit"
            )
        named = ("parameters", "definitions", "tables")
        if sum(len(self.tables[table]) for table in named) > limits.NAMES:
            raise InputError(
                f"there are more than {limits.NAMES:,} parameters, definitions and tables, "
                "the limit"
            )
        for name in self.tables["tables"].keys() & {*FUNCTIONS, "initial", "final"}:
            raise InputError(f"[tables] {name}: the name is taken by a function; rename it")
        for table in ("parameters", "controls", "dynamics", "definitions", "tables"):
            for name in self.tables[table]:
                if not re.fullmatch(NAME, name):
                    raise InputError(
                        f"[{table}] {name!r:.60}: a name has letters, digits and _, "
                        "and no digit first"
                    )
                if name in owner:
                    raise InputError(
                        f"[{table}] {name}: the name is taken by {owner[name]}; rename it"
                    )
                owner[name] = f"[{table}]"

    def _scope(self, reason: str, *allowed: ca.SX) -> Scope:
        """The names that depend on nothing but the parameters and the `allowed` symbols."""
        others = [x for x in (self.t, self.q, self.u) if not any(x is y for y in allowed)]
        others += self.history.symbols.values()
        every = ca.vertcat(*(term.value for term in self.names.values()))
        barred = ca.which_depends(every, ca.vertcat(*others), 1, True)
        refused = {name: reason for name, bar in zip(self.names, barred) if bar}
        names = {name: term for name, term in self.names.items() if name not in refused}
        past = Past(self.t, tuple(self.tables["controls"]), self.history, refusal=reason)
        return Scope(names, self.refused | refused, self.everything.tables, past)

    def problem(self, name: str) -> Problem:
        tables, t, q = self.tables, self.t, self.q
        cost, everything = tables["cost"], self.everything
        at_end = self._scope("a terminal cost may use only t, states and parameters", t, q)
        in_time = self._scope("a guess may use only t and parameters", t)
        slopes = [
            _term(v, everything, f"[dynamics] {k}").value for k, v in tables["dynamics"].items()
        ]
        running = _term(cost.get("running", 0), everything, "[cost] running").value
        at_samples = _term(cost.get("samples", 0), everything, "[cost] samples").value
        terminal = _term(cost.get("terminal", 0), at_end, "[cost] terminal").value
        values = self._time() | self._ends() | self._controls() | self._waypoints()
        return Problem(
            name=name,
            states=list(tables["dynamics"]),
            controls=list(tables["controls"]),
            parameters=self._parameters(),
            dynamics=of_motion(t, q, self.history, ca.vertcat(*slopes)),
            running_cost=of_motion(t, q, self.history, running),
            sample_cost=of_motion(t, q, self.history, at_samples),
            path=self._constraints("path"),
            samples=self._constraints("samples"),
            terminal_cost=self._traced([t, q], terminal),
            maximize=cost.get("maximize", False),
            guess={
                key: self._traced([t], _term(value, in_time, f"[guess] {key}").value)
                for key, value in tables["guess"].items()
            },
            **{key: Formula.of(value, self.p) for key, value in values.items()},  # type: ignore[arg-type]
            **self._boundary(),
        )

    def _traced(self, inputs: list[ca.SX], output: ca.SX) -> Traced:
        return Traced(ca.Function("stated", [*inputs, self.p], [ca.densify(output)]))

    def _constraints(self, key: str) -> Traced:
        texts = self.tables["constraints"].get(key, [])
        found = constraints.comparisons(texts, self.everything, key)
        return of_comparisons(self.t, self.q, self.history, found, along_path=key == "path")

    def _parameters(self) -> dict[str, float]:
        refused = dict.fromkeys(
            self.names, "a parameter is a number; put a formula in [definitions]"
        )
        return {
            name: float(_term(value, Scope({}, refused), f"[parameters] {name}").value)
            for name, value in self.tables["parameters"].items()
        }

    def _value(self, value: Any, place: str) -> Any:
        """A number, an expression in the parameters, or a list of them."""
        if isinstance(value, list):
            return [self._scalar(item, place) for item in value]
        return self._scalar(value, place)

    def _scalar(self, value: Any, place: str) -> Any:
        term = _term(value, self.constants, place).value
        return float(term) if term.is_constant() else term

    def _time(self) -> dict[str, Any]:
        time = dict(self.tables["time"])
        final = time.pop("final", None)
        values = {}
        if is_free(time.get("times")):
            values["times"] = time.pop("times")
        values |= {key: self._value(value, f"[time] {key}") for key, value in time.items()}
        if isinstance(final, dict):
            keyed(final, ("min", "max", "guess"), "[time] final", "key")
            bounds = {
                key: self._scalar(value, f"[time] final.{key}") for key, value in final.items()
            }
            values["final_time"] = FreeTime(**bounds)
        elif final is not None:
            values["final_time"] = self._scalar(final, "[time] final")
        return values

    def _ends(self) -> dict[str, Any]:
        states = list(self.tables["dynamics"])
        for end in ("initial", "final"):
            for name in self.tables[end].keys() - states:
                raise InputError(
                    f"[{end}] {name}: no state has this name. {suggest(name, states)} "
                    "A state needs its derivative in [dynamics]"
                )
        return {
            end: {
                key: self._value(value, f"[{end}] {key}") for key, value in self.tables[end].items()
            }
            for end in ("initial", "final")
        }

    def _waypoints(self) -> dict[str, Any]:
        pairs = []
        for i, point in enumerate(self.tables[WAYPOINTS]):
            place = f"[[waypoints]] number {i + 1}"
            keyed(point, ("t", *self.tables["dynamics"]), place, "state")
            if "t" not in point:
                raise InputError(f"{place}: its time is missing; add t = ...")
            states = {
                key: self._value(value, f"{place}, {key}")
                for key, value in point.items()
                if key != "t"
            }
            pairs.append((self._scalar(point["t"], f"{place}, t"), states))
        return {"waypoints": pairs} if pairs else {}

    def _controls(self) -> dict[str, Any]:
        """The control set, and `before` and `periods` where any control has them."""
        controls = {
            name: self._control(stated, f"[controls] {name}")
            for name, stated in self.tables["controls"].items()
        }
        box = Box(
            tuple(control.get("min", -math.inf) for control in controls.values()),
            tuple(control.get("max", math.inf) for control in controls.values()),
        )
        values = {"control_set": self._control_set(box)}
        for key, argument in (("before", "before"), ("period", "periods")):
            given = {name: control[key] for name, control in controls.items() if key in control}
            if given:
                values[argument] = given
        return values

    def _control(self, stated: Any, place: str) -> dict[str, Any]:
        if isinstance(stated, dict):
            keyed(stated, _CONTROL_KEYS, place, "key")
            return {key: self._scalar(value, f"{place}.{key}") for key, value in stated.items()}
        if not isinstance(stated, list) or len(stated) != 2:
            raise InputError(
                f"{place}: expected [lower, upper], such as [-1, 1] or [-inf, inf], or "
                f"{{ min, max, before, period }}, got {stated!r:.60}. Theorem 1 needs a convex "
                "set, which a list of values is not"
            )
        return dict(zip(("min", "max"), self._value(stated, place)))

    def _control_set(self, box: Box) -> Any:
        scope = self._scope(
            "a control set cannot depend on time, the state or an earlier control. "
            f"{hints.ALONG_THE_PATH}",
            self.u,
        )
        texts = self.tables["constraints"].get("control", [])
        more = constraints.control_sets(texts, scope, self.u)
        return Intersection((box, *more)) if more else box

    def _boundary(self) -> dict[str, Any]:
        if not (texts := self.tables["constraints"].get("boundary")):
            return {}
        q0, qf = (ca.SX.sym(end, self.q.numel()) for end in ("q0", "qf"))
        scope = self._scope(f"write initial(x) or final(x) for a state x. {hints.ALONG_THE_PATH}")
        ends = {
            f"{end}({state})": Term(symbol)
            for end, symbols in (("initial", q0), ("final", qf))
            for state, symbol in zip(self.tables["dynamics"], symbols.nonzeros())
        }
        g, target, names = constraints.boundary_condition(
            texts, scope._replace(names={**scope.names, **ends}), ca.vertcat(q0, qf)
        )
        return {
            "boundary": self._traced([q0, qf], g),
            "boundary_set": Formula.of(target, self.p),
            "boundary_names": names,
        }


def _term(value: Any, scope: Scope, place: str) -> Term:
    if isinstance(value, str):
        return expression(value, scope, place)
    if isinstance(value, list | Mapping):
        raise InputError(
            f"{place}: expected a number or an expression in quotes, got {value!r:.60}"
        )
    return Term(ca.SX(number(value, place, infinite=True)))


def tables_in(text: str) -> dict[str, Any]:
    """Each of `TABLES`, empty where it is absent, and the list of waypoints."""
    # TOML wants quotes around a key that is not ASCII, but a Greek letter is an ordinary name here.
    text = re.sub(
        rf"(?m)^([ \t]*)({NAME})(?=[ \t]*=)",
        lambda key: key[0] if key[2].isascii() else f'{key[1]}"{key[2]}"',
        text.replace("\N{NO-BREAK SPACE}", " "),
    )
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"at line (\d+)", str(error))
        lines = text.split("\n")
        shown = f": {lines[int(line[1]) - 1].strip()!r:.100}" if line else ""
        raise InputError(
            f'not valid TOML. {error}{shown}. An expression goes in straight quotes: x = "2 * v"'
        ) from None
    if (version := document.pop("format", FORMAT)) != FORMAT:
        raise InputError(f"format = {version!r} is unknown; this release reads format {FORMAT}")
    waypoints = document.pop(WAYPOINTS, [])
    if not isinstance(waypoints, list) or not all(isinstance(point, dict) for point in waypoints):
        raise InputError("each waypoint goes under its own heading [[waypoints]], in two brackets")
    for name, table in document.items():
        if name in _PATH_TABLES:
            raise InputError(f"unknown table [{name}]. {hints.ALONG_THE_PATH}")
        if name not in TABLES:
            raise InputError(f"unknown table [{name}]. {suggest(name, [*TABLES, WAYPOINTS])}")
        if not isinstance(table, dict):
            raise InputError(f"'{name}' must be a table, under the heading [{name}]")
        for key in table:
            if hint := hints.for_key(name, key):
                raise InputError(f"[{name}]: unknown key '{key}'. {hint}")
        keyed(table, TABLES[name] or tuple(table), f"[{name}]", "key")
    for name in ("time", "controls", "dynamics"):
        if not document.get(name):
            raise InputError(f"the table [{name}] is missing or empty")
    return {name: document.get(name, {}) for name in TABLES} | {WAYPOINTS: waypoints}
