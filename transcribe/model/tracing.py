"""Turn a user's Python functions into CasADi functions, which differentiate and pickle.

To trace a function is to call it on symbols, and keep the expression that it returns. That can go
wrong without an error: `math.sin` takes a symbol for NaN, and `max(0, nan)` then hides it. So each
trace is compared with the function itself at a few trial points.

Values that are functions of the parameters alone, such as `lambda p: Box(-p.M, p.M)`, are traced
too, into a `ParametricValue`.
"""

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
from ..errors import InputError
from . import advice
from .arguments import (
    ControlVector,
    TimeSymbol,
    make_symbolic_controls,
    make_trial_controls,
    make_trial_past,
    to_symbol_array,
)
from .memory import ControlHistory, format_lag
from .parameters import Parameters, find_defaults, override_defaults
from .printing import format_expression
from .relations import extract_comparisons
from .traced import (
    U_INPUT,
    TracedConstraints,
    TracedFunction,
    constraints_from_comparisons,
    function_from_expression,
)

# The arguments of a user's function other than the parameters, in order, each with its size, as in
# {"t": None, "q": 2, "u": 1}. A size of None is a scalar.
Signature = Mapping[str, int | None]

# A trace repeats the user's own arithmetic, so the two differ by little more than rounding.
TRACE_RTOL = 1e-7
# The magnitudes of the points at which the two are compared, each with both signs.
TRIAL_MAGNITUDES = (0.3, 1.0, 4.0, 100.0)

# CasADi's NumPy mode in which np.sin of a symbol is a plain symbol, which NumPy's arrays can hold.
PLAIN_SYMBOL_NUMPY_MODE = -1
# That mode and the filters of warnings, which tracing changes for a moment, belong to the process.
_settings_lock = threading.RLock()


@dataclass(frozen=True, eq=False)
class ParametricValue:
    """A nested value, such as a list or a `Box`, in which some numbers depend on the parameters.

    `template` is the value with a `_Placeholder` for each such number. `function` takes the vector
    of parameters, and has one output for each placeholder.
    """

    template: Any
    function: ca.Function

    @classmethod
    def from_expressions(cls, value: Any, parameters: ca.SX) -> "ParametricValue":
        """Build one from a nested value that holds expressions in the symbols `parameters`."""
        expressions: list[ca.SX] = []

        def replace_expression(leaf: Any) -> Any:
            """Return a placeholder for an expression, which is set aside; else the leaf itself."""
            if not isinstance(leaf, ca.SX):
                return leaf
            expressions.append(leaf)
            return _Placeholder(len(expressions) - 1)

        template = _map_leaves(value, replace_expression)
        return cls(template, ca.Function("formula", [parameters], expressions))

    def evaluate(self, parameters: Sequence[float]) -> Any:
        """Return the nested value, with its numbers for these values of the parameters."""
        outputs = self.function.call([list(parameters)])
        numbers = [np.squeeze(output.full())[()] for output in outputs]
        return _map_leaves(
            self.template,
            lambda leaf: numbers[leaf.index] if isinstance(leaf, _Placeholder) else leaf,
        )


@dataclass(frozen=True)
class _Placeholder:
    """Stands, in the template of a `ParametricValue`, for output `index` of its function."""

    index: int


def _map_leaves(value: Any, change: Callable[[Any], Any]) -> Any:
    """Return a copy of a nested value, with `change` applied to each leaf.

    It descends into mappings, dataclasses, lists, tuples and arrays of objects; the last three
    all become tuples. An array of numbers is one leaf, and is copied and made read-only.
    """
    if isinstance(value, Mapping):
        return {key: _map_leaves(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        return tuple(_map_leaves(item, change) for item in value)
    if dataclasses.is_dataclass(value) and not isinstance(value, _Placeholder | type):
        return dataclasses.replace(value, **_map_leaves(vars(value), change))
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    return change(value)


def trace_value(value: Any, parameters: Mapping[str, float], place: str) -> Any:
    """Return a function of the parameters as a `ParametricValue`, and any other value as a copy.

    The copy is deep, so that the user cannot change a problem afterwards.
    """
    if value is None or isinstance(value, ParametricValue):
        return value
    if not callable(value):
        return _map_leaves(value, lambda leaf: leaf)
    symbols = ca.SX.sym("p", len(parameters))
    with _running_user_code(place):
        symbolic_value = value(Parameters(zip(parameters, ca.vertsplit(symbols))))
        return ParametricValue.from_expressions(symbolic_value, symbols)


def trace_function(
    stated: Any, signature: Signature, parameters: Mapping[str, float], place: str
) -> TracedFunction:
    """Return the user's function as a CasADi function of its `signature` and the parameters.

    `stated` is a callable, which may take the parameters as one more argument, or a constant. One
    that is already traced, from a problem file or `Problem.replace`, only has its sizes checked.
    """
    if isinstance(stated, TracedFunction):
        _check_input_sizes(stated, signature, parameters, place)
        return stated
    return _trace_and_check(stated, signature, parameters, place, is_constraint=False)


def trace_constraints(
    stated: Any,
    states: tuple[str, ...],
    controls: tuple[str, ...],
    parameters: Mapping[str, float],
    place: str,
) -> TracedConstraints:
    """Return the user's `path` or `samples` (as `place` says) as constraints h <= 0 or h == 0.

    `stated` is a function of (t, q, u) that returns comparisons, or None, or already traced. The
    function is traced to its truth values, and each comparison is read from their graph.
    """
    signature = {"t": None, "q": len(states), "u": len(controls)}
    if isinstance(stated, TracedConstraints):
        _check_input_sizes(stated, signature, parameters, place)
        return stated
    if stated is None:
        stated = []
    elif not callable(stated):
        raise InputError(
            f"{place}: expected a function that returns comparisons, such as "
            f"lambda t, q, u: [q[0] <= 2], got {stated!r:.60}"
        )
    truth_values = _trace_and_check(stated, signature, parameters, place, is_constraint=True)
    t, q, u, parameter_symbols = truth_values.function.sx_in()
    controls_and_lags = u.nonzeros()
    history = ControlHistory(ca.vertcat(*controls_and_lags[: len(controls)]), parameter_symbols)
    history.symbols.update(zip(truth_values.lags, controls_and_lags[len(controls) :]))
    names = _name_symbols(t, q, history, states, controls, parameters)
    results = truth_values.function(t, q, u, parameter_symbols)
    comparisons = extract_comparisons(results, names, place)
    return constraints_from_comparisons(t, q, history, comparisons, along_path=place == "path")


def _name_symbols(
    t: ca.SX,
    q: ca.SX,
    history: ControlHistory,
    states: tuple[str, ...],
    controls: tuple[str, ...],
    parameters: Mapping[str, float],
) -> dict[int, str]:
    """Return {hash of a symbol: the user's name for it}, for t, q, u, the parameters and the lags.

    A lag whose delay is a formula that cannot be printed gets no name.
    """
    symbols = ca.vertcat(t, q, history.controls, history.parameters).nonzeros()
    user_names = ["t", *states, *controls, *parameters]
    names = {symbol.element_hash(): name for symbol, name in zip(symbols, user_names)}
    for lag, symbol in history.symbols.items():
        if lag.formula is None:
            names[symbol.element_hash()] = format_lag(lag.evaluate([]), controls)
        elif delayed_time := format_expression(t - lag.formula(history.parameters), names):
            names[symbol.element_hash()] = f"{controls[lag.control]}({delayed_time})"
    return names


def _argument_sizes(signature: Signature) -> list[int]:
    """Return the number of entries in each argument, which is 1 for a scalar."""
    return [1 if size is None else size for size in signature.values()]


def _check_input_sizes(
    traced: TracedFunction, signature: Signature, parameters: Mapping[str, float], place: str
) -> None:
    """Raise an `InputError` if `traced` was made for other numbers of variables or parameters."""
    if traced.input_sizes != [*_argument_sizes(signature), len(parameters)]:
        raise InputError(f"{place}: the number of states or controls changed; give it again")


def _trace_and_check(
    stated: Any,
    signature: Signature,
    parameters: Mapping[str, float],
    place: str,
    *,
    is_constraint: bool,
) -> TracedFunction:
    """Trace a user's callable or constant, and return it as a CasADi function.

    Raises an `InputError` with advice if the call fails, if the trace disagrees with the callable
    on numbers, or if it holds NaN. `is_constraint` only selects the advice.
    """
    call = _adapt_callable(stated, signature, parameters, place)
    sizes = [*_argument_sizes(signature), len(parameters)]
    symbols = [ca.SX.sym(name, size) for name, size in zip([*signature, "p"], sizes)]
    history = ControlHistory(symbols[U_INPUT], symbols[-1]) if "u" in signature else None
    with _running_user_code(place, is_constraint=is_constraint):
        call_on_symbols = partial(_call_on_symbols, call, symbols, history)
        result = call_on_symbols()
        if history is None:
            traced = TracedFunction(ca.Function("traced", symbols, [result]))
        else:
            t, q = symbols[:U_INPUT]
            traced = function_from_expression(t, q, history, result)
        if callable(stated) and not _agrees_on_numbers(call, traced, signature, parameters):
            cause = advice.for_symbol_as_number(call_on_symbols)
            raise InputError(f"it gives one value on numbers and another on symbols: {cause}")
        if _contains_nan(result):
            cause = advice.for_symbol_as_number(call_on_symbols)
            raise InputError(f"it holds NaN. Either a constant is NaN, or {cause}")
    return traced


def _adapt_callable(
    stated: Any, signature: Signature, parameters: Mapping[str, float], place: str
) -> Callable[..., Any]:
    """Return the user's callable or constant as a function that takes only vectors.

    It takes one for each argument in `signature`, and then one of the parameters. They may hold
    numbers or symbols. The user's callable gets the parameters if it has an argument for them.
    """
    if not callable(stated):
        if isinstance(stated, str | Mapping) or stated is None:
            raise InputError(f"{place}: expected a function of ({', '.join(signature)})")
        return lambda *_: stated
    if isinstance(stated, ca.Function):
        _check_casadi_inputs(stated, signature, place)
    takes_parameters = not _accepts_arguments(stated, len(signature))
    if takes_parameters and not _accepts_arguments(stated, len(signature) + 1):
        names = ", ".join(signature)
        raise InputError(f"{place}: the function must take ({names}) or ({names}, parameters)")
    defaults = None if takes_parameters else find_defaults(stated, len(signature), parameters)

    def call(*vectors: Any) -> Any:
        """Call the user's function, with scalars unwrapped and the parameters by name."""
        arguments = [
            vector[0] if size is None else vector
            for vector, size in zip(vectors, signature.values())
        ]
        if "t" in signature and isinstance(arguments[0], ca.SX):
            arguments[0] = TimeSymbol(arguments[0])
        values = {name: vectors[-1][i] for i, name in enumerate(parameters)}
        if takes_parameters:
            arguments.append(Parameters(values))
        elif defaults is not None:
            arguments.append(override_defaults(defaults, values))
        return stated(*arguments)

    return call


def _check_casadi_inputs(function: ca.Function, signature: Signature, place: str) -> None:
    """Raise an `InputError` unless a user's CasADi function has just the inputs of `signature`.

    Which input is which is never guessed, since a wrong guess would state another problem.
    """
    wanted = _argument_sizes(signature)
    sizes = [function.numel_in(i) for i in range(function.n_in())]
    if sizes != wanted:
        names = ", ".join(signature)
        names_but_t = ", ".join(name for name in signature if name != "t") or "t"
        raise InputError(
            f"{place}: the CasADi function has inputs of sizes {sizes}, but ({names}) have sizes "
            f"{wanted}. Say which is which, as in lambda {names}: f({names_but_t})"
        )


def _accepts_arguments(function: Callable[..., Any], count: int) -> bool:
    """Return whether `function` can be called with `count` positional arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # A built-in that shows no signature is assumed to.
        pass
    return True


def _call_on_symbols(
    call: Callable[..., Any], symbols: list[ca.SX], history: ControlHistory | None
) -> ca.SX:
    """Return the result of `call` on the `symbols`, one vector for each argument, as a column.

    They are passed as NumPy arrays. If that fails or gives NaN, they are passed as CasADi's own
    vectors, which code written for CasADi may need. If that fails too, the first outcome stands.
    `history` records the lags that the call reads, and is None if it has no argument u.
    """
    arrays = [to_symbol_array(symbol) for symbol in symbols]
    vectors = list(symbols)
    if history is not None:
        arrays[U_INPUT] = make_symbolic_controls(history)
        vectors[U_INPUT] = ControlVector(history)
    try:
        result = _to_column(call(*arrays))
    except Exception as first_error:
        try:
            return _to_column(call(*vectors))
        except Exception:
            raise first_error from None
    if _contains_nan(result):  # An array of symbols may have been taken for numbers.
        with contextlib.suppress(Exception):
            return _to_column(call(*vectors))
    return result


def _to_column(result: Any) -> ca.SX:
    """Flatten what a user's function returned on symbols, however nested, into a dense column."""
    if isinstance(result, np.ndarray):
        result = result.ravel().tolist()
    if isinstance(result, list | tuple):
        return ca.vertcat(ca.SX(0, 1), *(_to_column(item) for item in result))
    if result is None or isinstance(result, str | Mapping):
        raise InputError(advice.for_result(result))
    try:
        matrix = ca.SX(result.item() if isinstance(result, np.generic) else result)
    except (NotImplementedError, TypeError):
        raise InputError(advice.for_result(result)) from None
    return ca.densify(ca.vec(matrix))


def _contains_nan(expression: ca.SX) -> bool:
    """Return whether a constant in `expression` is NaN, as CasADi makes `float(symbol)`."""
    function = ca.Function("traced", ca.symvar(expression), [expression])
    return any(
        function.instruction_id(k) == ca.OP_CONST and np.isnan(function.instruction_constant(k))
        for k in range(function.n_instructions())
    )


def _agrees_on_numbers(
    call: Callable[..., Any],
    traced: TracedFunction,
    signature: Signature,
    parameters: Mapping[str, float],
) -> bool:
    """Return whether the trace has the values of the user's function at a few trial points.

    That of `max(0, math.sin(x))` does not. The points are pseudo-random, and the same every time.
    Where the user's function raises or is not finite, nothing is compared.
    """
    random = np.random.default_rng(0)
    magnitudes = np.outer(TRIAL_MAGNITUDES, [1, -1]).reshape(-1, 1)
    # For each argument, an array (trials, size).
    points = [
        magnitudes * random.uniform(0.2, 1, (len(magnitudes), size))
        for size in _argument_sizes(signature)
    ]
    parameter_values = np.array(list(parameters.values()))

    inputs = list(points)
    for lag in traced.lags:
        control, delay = lag.evaluate(parameter_values)
        past = make_trial_past(points[U_INPUT][:, control], delay)
        inputs[U_INPUT] = np.column_stack([inputs[U_INPUT], past])
    symbols = traced.function.sx_in()
    (traced_outputs,) = Batched(symbols, traced.function.call(symbols))(*inputs, parameter_values)

    for trial, actual in enumerate(traced_outputs):
        arguments = [point[trial].copy() for point in points]
        if "u" in signature:
            arguments[U_INPUT] = make_trial_controls(points[U_INPUT][trial])
        try:
            result = call(*arguments, parameter_values)
            expected = np.array(_flatten_numbers(result), dtype=float)
        except Exception:  # The point lies outside the function's domain.
            continue
        if expected.shape != actual.shape:
            return False
        finite = np.isfinite(expected)
        tolerance = TRACE_RTOL * np.abs(expected[finite]).max(initial=0)
        if not (np.abs(actual - expected)[finite] <= tolerance).all():
            return False
    return True


def _flatten_numbers(result: Any) -> list[Any]:
    """Flatten what a user's function returned on numbers, however nested, into a list."""
    if isinstance(result, list | tuple):
        return [value for item in result for value in _flatten_numbers(item)]
    array = result.full() if isinstance(result, ca.DM) else np.asarray(result)
    return array.ravel().tolist()


@contextlib.contextmanager
def _running_user_code(place: str, *, is_constraint: bool = False) -> Iterator[None]:
    """Set NumPy and CasADi up for a block that calls a user's code, and silence its warnings.

    Whatever the block raises becomes an `InputError` that starts with `place`, and gives advice.
    `is_constraint` says that the code is `path` or `samples`.
    """
    with _settings_lock, _plain_symbol_mode(), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            yield
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        except Exception as error:
            raise InputError(_explain_error(place, error, is_constraint)) from error


@contextlib.contextmanager
def _plain_symbol_mode() -> Iterator[None]:
    """Make NumPy's functions of a CasADi symbol return plain symbols, within the block.

    CasADi means to remove this option. Where it is missing, whatever NumPy returns is traced.
    """
    options = ca.GlobalOptions
    if not (hasattr(options, "getNumpyMode") and hasattr(options, "setNumpyMode")):
        yield
        return
    old_mode = options.getNumpyMode()
    options.setNumpyMode(PLAIN_SYMBOL_NUMPY_MODE)
    try:
        yield
    finally:
        options.setNumpyMode(old_mode)


def _explain_error(place: str, error: Exception, is_constraint: bool) -> str:
    """Return the message for an error in a user's code: the place, their line, and the advice.

    Their line is the outermost in the traceback that is not in this package, CasADi or contextlib.
    It is left out if there is none.
    """
    modules, user_lines = [], []
    for frame, line in traceback.walk_tb(error.__traceback__):
        module = frame.f_globals.get("__name__") or ""
        modules.append(module)
        is_ours = module.startswith(f"{__package__}.")
        if not is_ours and module.partition(".")[0] not in ("casadi", "contextlib"):
            user_lines.append(f" ({Path(frame.f_code.co_filename).name}, line {line})")
    user_line = user_lines[0] if user_lines else ""
    return f"{place}{user_line}: {advice.for_error(error, modules, is_constraint=is_constraint)}"
