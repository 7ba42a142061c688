"""Turn a user's Python functions into CasADi functions, which differentiate and pickle."""

import contextlib
import dataclasses
import inspect
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from ..batched import Batched
from ..errors import InputError, suggest
from . import advice
from .arguments import ControlVector, Time, entries, symbolic_controls, trial_controls, trial_past
from .memory import History, written
from .printing import formula
from .relations import comparisons_in
from .traced import CONTROLS, Constraints, Traced, of_comparisons, of_motion

# The signatures of the functions in a problem. A size of None is a scalar.
Arguments = Mapping[str, int | None]

# A traced function repeats the user's own arithmetic, so they differ by little more than rounding.
AGREEMENT = 1e-7
# Magnitudes at which the two are compared, each with both signs.
TRIAL_SIZES = (0.3, 1.0, 4.0, 100.0)

# CasADi's NumPy mode in which np.sin of a symbol is a symbol, which NumPy's arrays can hold.
PLAIN_SYMBOLS = -1
# That mode and the filters of warnings, which tracing changes for a moment, belong to the process.
_settings_lock = threading.RLock()


class Parameters(dict[str, Any]):
    """What a user's function gets as its last argument: `p["M"]` or `p.M`."""

    def __missing__(self, name: str) -> Any:
        raise InputError(f"unknown parameter '{name}'. {suggest(name, self)}")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


@dataclass(frozen=True, eq=False)
class Formula:
    """A value of any shape, such as a list or a `Box`, with numbers that depend on parameters."""

    skeleton: Any
    function: ca.Function

    @classmethod
    def of(cls, value: Any, parameters: ca.SX) -> "Formula":
        """`value` with symbols of `parameters` in it."""
        leaves: list[ca.SX] = []

        def extract(leaf: Any) -> Any:
            if not isinstance(leaf, ca.SX):
                return leaf
            leaves.append(leaf)
            return _Slot(len(leaves) - 1)

        skeleton = _map_leaves(value, extract)
        return cls(skeleton, ca.Function("formula", [parameters], leaves))

    def at(self, parameters: Sequence[float]) -> Any:
        leaves = [np.squeeze(leaf.full())[()] for leaf in self.function.call([list(parameters)])]
        return _map_leaves(self.skeleton, lambda x: leaves[x.index] if isinstance(x, _Slot) else x)


@dataclass(frozen=True)
class _Slot:
    index: int


def _map_leaves(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, Mapping):
        return {key: _map_leaves(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        return tuple(_map_leaves(item, change) for item in value)
    if dataclasses.is_dataclass(value) and not isinstance(value, _Slot | type):
        return dataclasses.replace(value, **_map_leaves(vars(value), change))
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    return change(value)


def trace_value(value: Any, parameters: Mapping[str, float], place: str) -> Any:
    """A private copy of a value, or a `Formula` where it is a function of the parameters."""
    if value is None or isinstance(value, Formula):
        return value
    if not callable(value):
        return _map_leaves(value, lambda leaf: leaf)
    symbols = ca.SX.sym("p", len(parameters))
    with _explained(place):
        return Formula.of(value(Parameters(zip(parameters, ca.vertsplit(symbols)))), symbols)


def trace(stated: Any, arguments: Arguments, parameters: Mapping[str, float], place: str) -> Traced:
    """Trace `stated`, which takes `arguments` and optionally the parameters, or is a constant."""
    if isinstance(stated, Traced):
        _check_sizes(stated, arguments, parameters, place)
        return stated
    return _trace(stated, arguments, parameters, place, constraints=False)


def trace_constraints(
    stated: Any,
    states: tuple[str, ...],
    controls: tuple[str, ...],
    parameters: Mapping[str, float],
    place: str,
) -> Constraints:
    """Trace `path` or `samples`, a function of (t, q, u) that returns comparisons."""
    arguments = {"t": None, "q": len(states), "u": len(controls)}
    if isinstance(stated, Constraints):
        _check_sizes(stated, arguments, parameters, place)
        return stated
    if stated is not None and not callable(stated):
        raise InputError(
            f"{place}: expected a function that returns comparisons, such as "
            f"lambda t, q, u: [q[0] <= 2], got {stated!r:.60}"
        )
    truth = _trace([] if stated is None else stated, arguments, parameters, place, constraints=True)
    t, q, u, p = truth.function.sx_in()
    variables = u.nonzeros()
    history = History(ca.vertcat(*variables[: len(controls)]), p)
    history.symbols.update(zip(truth.lags, variables[len(controls) :]))
    names = _names(t, q, history, states, controls, parameters)
    comparisons = comparisons_in(truth.function(t, q, u, p), names, place)
    return of_comparisons(t, q, history, comparisons, along_path=place == "path")


def _names(
    t: ca.SX,
    q: ca.SX,
    history: History,
    states: tuple[str, ...],
    controls: tuple[str, ...],
    parameters: Mapping[str, float],
) -> dict[int, str]:
    """The user's name for each symbol, by its hash."""
    symbols = ca.vertcat(t, q, history.controls, history.parameters).nonzeros()
    own = ["t", *states, *controls, *parameters]
    names = {symbol.element_hash(): name for symbol, name in zip(symbols, own)}
    for reading, symbol in history.symbols.items():
        if reading.formula is None:
            names[symbol.element_hash()] = written(reading.at([]), controls)
        elif instant := formula(t - reading.formula(history.parameters), names):
            names[symbol.element_hash()] = f"{controls[reading.control]}({instant})"
    return names


def _sizes(arguments: Arguments) -> list[int]:
    return [1 if size is None else size for size in arguments.values()]


def _check_sizes(
    traced: Traced, arguments: Arguments, parameters: Mapping[str, float], place: str
) -> None:
    if traced.sizes != [*_sizes(arguments), len(parameters)]:
        raise InputError(f"{place}: the number of states or controls changed; give it again")


def _trace(
    stated: Any,
    arguments: Arguments,
    parameters: Mapping[str, float],
    place: str,
    *,
    constraints: bool,
) -> Traced:
    call = _caller(stated, arguments, parameters, place)
    sizes = [*_sizes(arguments), len(parameters)]
    symbols = [ca.SX.sym(name, size) for name, size in zip([*arguments, "p"], sizes)]
    history = History(symbols[CONTROLS], symbols[-1]) if "u" in arguments else None
    with _explained(place, constraints=constraints):
        on_symbols = partial(_on_symbols, call, symbols, history)
        result = on_symbols()
        if history is None:
            traced = Traced(ca.Function("traced", symbols, [result]))
        else:
            traced = of_motion(symbols[0], symbols[1], history, result)
        if callable(stated) and not _agrees_on_numbers(call, traced, arguments, parameters):
            cause = advice.for_lost_symbol(on_symbols)
            raise InputError(f"it gives one value on numbers and another on symbols: {cause}")
        if _holds_nan(result):
            cause = advice.for_lost_symbol(on_symbols)
            raise InputError(f"it holds NaN. Either a constant is NaN, or {cause}")
    return traced


def _on_symbols(call: Callable[..., Any], symbols: list[ca.SX], history: History | None) -> ca.SX:
    """The result on arrays of symbols. Code written for CasADi may need its own vectors instead."""
    arrays, vectors = [entries(symbol) for symbol in symbols], list(symbols)
    if history is not None:
        arrays[CONTROLS], vectors[CONTROLS] = symbolic_controls(history), ControlVector(history)
    try:
        result = _column(call(*arrays))
    except Exception as first:
        try:
            return _column(call(*vectors))
        except Exception:
            raise first from None
    if _holds_nan(result):  # An array of symbols may have been taken for numbers.
        with contextlib.suppress(Exception):
            return _column(call(*vectors))
    return result


def _holds_nan(result: ca.SX) -> bool:
    function = ca.Function("traced", ca.symvar(result), [result])
    return any(
        function.instruction_id(k) == ca.OP_CONST and np.isnan(function.instruction_constant(k))
        for k in range(function.n_instructions())
    )


def _caller(
    stated: Any, arguments: Arguments, parameters: Mapping[str, float], place: str
) -> Callable[..., Any]:
    """`stated` as a function of one vector for each argument and one of parameters."""
    if not callable(stated):
        if isinstance(stated, str | Mapping) or stated is None:
            raise InputError(f"{place}: expected a function of ({', '.join(arguments)})")
        return lambda *_: stated
    if isinstance(stated, ca.Function):
        _check_inputs(stated, arguments, place)
    takes_parameters = not _accepts(stated, len(arguments))
    if takes_parameters and not _accepts(stated, len(arguments) + 1):
        usual = ", ".join(arguments)
        raise InputError(f"{place}: the function must take ({usual}) or ({usual}, parameters)")

    def call(*vectors: Any) -> Any:
        given = [v[0] if size is None else v for v, size in zip(vectors, arguments.values())]
        if "t" in arguments and isinstance(given[0], ca.SX):
            given[0] = Time(given[0])
        if takes_parameters:
            given.append(Parameters((name, vectors[-1][i]) for i, name in enumerate(parameters)))
        return stated(*given)

    return call


def _check_inputs(function: ca.Function, arguments: Arguments, place: str) -> None:
    """Which input is which is never guessed, since a wrong guess would state another problem."""
    wanted = _sizes(arguments)
    sizes = [function.numel_in(i) for i in range(function.n_in())]
    if sizes != wanted:
        usual = ", ".join(arguments)
        passed = ", ".join(name for name in arguments if name != "t") or "t"
        raise InputError(
            f"{place}: the CasADi function has inputs of sizes {sizes}, but ({usual}) have sizes "
            f"{wanted}. Say which is which, as in lambda {usual}: f({passed})"
        )


def _accepts(function: Callable[..., Any], arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*range(arguments))
    except TypeError:
        return False
    except ValueError:  # A built-in that shows no signature.
        pass
    return True


def _column(result: Any) -> ca.SX:
    if isinstance(result, np.ndarray):
        result = result.ravel().tolist()
    if isinstance(result, list | tuple):
        return ca.vertcat(ca.SX(0, 1), *(_column(item) for item in result))
    if result is None or isinstance(result, str | Mapping):
        raise InputError(advice.for_result(result))
    try:
        matrix = ca.SX(result.item() if isinstance(result, np.generic) else result)
    except (NotImplementedError, TypeError):
        raise InputError(advice.for_result(result)) from None
    return ca.densify(ca.vec(matrix))


def _numeric(result: Any) -> list[Any]:
    if isinstance(result, list | tuple):
        return [value for item in result for value in _numeric(item)]
    return (result.full() if isinstance(result, ca.DM) else np.asarray(result)).ravel().tolist()


def _agrees_on_numbers(
    call: Callable[..., Any], traced: Traced, arguments: Arguments, parameters: Mapping[str, float]
) -> bool:
    """Whether the trace is the user's function. That of `max(0, math.sin(x))` is not."""
    random = np.random.default_rng(0)
    scales = np.outer(TRIAL_SIZES, [1, -1]).reshape(-1, 1)
    sizes = _sizes(arguments)
    points = [scales * random.uniform(0.2, 1, (len(scales), size)) for size in sizes]
    values = np.array(list(parameters.values()))
    inputs = list(points)
    for control, delay in (reading.at(values) for reading in traced.lags):
        past = trial_past(points[CONTROLS][:, control], delay)
        inputs[CONTROLS] = np.column_stack([inputs[CONTROLS], past])
    symbols = traced.function.sx_in()
    (outputs,) = Batched(symbols, traced.function.call(symbols))(*inputs, values)
    for k, ours in enumerate(outputs):
        given = [point[k].copy() for point in points]
        if "u" in arguments:
            given[CONTROLS] = trial_controls(points[CONTROLS][k])
        try:
            result = call(*given, values)
            theirs = np.array(_numeric(result), dtype=float)
        except Exception:  # The point lies outside the function's domain.
            continue
        known = np.isfinite(theirs)
        slack = AGREEMENT * np.abs(theirs[known]).max(initial=0)
        if theirs.shape != ours.shape or not (np.abs(ours - theirs)[known] <= slack).all():
            return False
    return True


@contextlib.contextmanager
def _explained(place: str, *, constraints: bool = False) -> Iterator[None]:
    """Run a user's code without its warnings, and explain what it raises."""
    with _settings_lock, _plain_symbols(), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            yield
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        except Exception as error:
            raise InputError(_explanation(place, error, constraints)) from error


@contextlib.contextmanager
def _plain_symbols() -> Iterator[None]:
    """CasADi means to remove this switch. Without it, whatever NumPy then returns is traced."""
    options = ca.GlobalOptions
    if not (hasattr(options, "getNumpyMode") and hasattr(options, "setNumpyMode")):
        yield
        return
    mode = options.getNumpyMode()
    options.setNumpyMode(PLAIN_SYMBOLS)
    try:
        yield
    finally:
        options.setNumpyMode(mode)


def _explanation(place: str, error: Exception, constraints: bool) -> str:
    """The place, the user's own line if the error came from there, and what to write."""
    modules, lines = [], []
    for frame, line in traceback.walk_tb(error.__traceback__):
        module = frame.f_globals.get("__name__") or ""
        modules.append(module)
        ours = module.startswith(f"{__package__}.")
        if not ours and module.partition(".")[0] not in ("casadi", "contextlib"):
            lines.append(f" ({Path(frame.f_code.co_filename).name}, line {line})")
    where = lines[0] if lines else ""
    return f"{place}{where}: {advice.for_error(error, modules, constraints=constraints)}"
