"""Turn a user's Python functions into CasADi functions, which differentiate and pickle."""

import contextlib
import dataclasses
import inspect
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from ..errors import InputError, suggest
from ..numerics.batch import Batched

# The signatures of the functions in a problem. A size of None is a scalar.
Arguments = Mapping[str, int | None]

# A traced function repeats the user's own arithmetic, so they differ by little more than rounding.
AGREEMENT = 1e-7
# Magnitudes at which the two are compared, each with both signs.
TRIAL_SIZES = (0.3, 1.0, 4.0, 100.0)

_LOST_SYMBOL = (
    "a symbol was turned into a plain number. Use np.sin and the like in place of math.sin, do "
    "not call float() on an argument, and return a list in place of filling an array of floats"
)
_numpy_mode_lock = threading.RLock()


class Parameters(dict[str, Any]):
    """What a user's function gets as its last argument: `p["M"]` or `p.M`."""

    def __missing__(self, name: str) -> Any:
        raise InputError(f"unknown parameter '{name}'. {suggest(name, self)}")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


@dataclass(frozen=True, eq=False)
class Traced:
    """A function whose last argument is the vector of parameters."""

    function: ca.Function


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
    if isinstance(value, Formula):
        return value
    if not callable(value):
        return _map_leaves(value, lambda leaf: leaf)
    symbols = ca.SX.sym("p", len(parameters))
    with _explained(place):
        return Formula.of(value(Parameters(zip(parameters, ca.vertsplit(symbols)))), symbols)


def trace(stated: Any, arguments: Arguments, parameters: Mapping[str, float], place: str) -> Traced:
    """Trace `stated`, which takes `arguments` and optionally the parameters, or is a constant."""
    sizes = [1 if size is None else size for size in arguments.values()] + [len(parameters)]
    if isinstance(stated, Traced):
        if [stated.function.numel_in(i) for i in range(len(sizes))] != sizes:
            raise InputError(f"{place}: the number of states or controls changed; give it again")
        return stated
    call = _caller(stated, arguments, parameters, place)
    symbols = [ca.SX.sym(name, size) for name, size in zip([*arguments, "p"], sizes)]
    with _explained(place):
        try:
            result = _column(call(*(_entries(symbol) for symbol in symbols)))
        except Exception as first:  # Code written for CasADi may need its own vectors.
            try:
                result = _column(call(*symbols))
            except Exception:
                raise first from None
        function = ca.Function("traced", symbols, [result])
        if callable(stated):
            _compare(call, Batched(symbols, [result]), sizes[:-1], parameters)
        if any(
            function.instruction_id(k) == ca.OP_CONST and np.isnan(function.instruction_constant(k))
            for k in range(function.n_instructions())
        ):
            raise InputError(f"it holds NaN. Either a constant is NaN, or {_LOST_SYMBOL}")
    return Traced(function)


def _caller(
    stated: Any, arguments: Arguments, parameters: Mapping[str, float], place: str
) -> Callable[..., Any]:
    """`stated` as a function of one vector for each argument and one of parameters."""
    if not callable(stated):
        if isinstance(stated, str | Mapping) or stated is None:
            raise InputError(f"{place}: expected a function of ({', '.join(arguments)})")
        return lambda *_: stated
    takes_parameters = not _accepts(stated, len(arguments))
    if takes_parameters and not _accepts(stated, len(arguments) + 1):
        usual = ", ".join(arguments)
        raise InputError(f"{place}: the function must take ({usual}) or ({usual}, parameters)")

    def call(*vectors: Any) -> Any:
        given = [v[0] if size is None else v for v, size in zip(vectors, arguments.values())]
        if takes_parameters:
            given.append(Parameters((name, vectors[-1][i]) for i, name in enumerate(parameters)))
        return stated(*given)

    return call


def _accepts(function: Callable[..., Any], arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*range(arguments))
    except TypeError:
        return False
    except ValueError:  # A built-in that shows no signature.
        pass
    return True


def _entries(symbol: ca.SX) -> Any:
    """An array of scalar symbols, which indexes, unpacks and multiplies as numbers would."""
    array = np.empty(symbol.numel(), dtype=object)
    for i, entry in enumerate(symbol.nonzeros()):
        array[i] = entry
    return array


def _column(result: Any) -> ca.SX:
    if isinstance(result, np.ndarray):
        result = result.ravel().tolist()
    if isinstance(result, list | tuple):
        return ca.vertcat(ca.SX(0, 1), *(_column(item) for item in result))
    if result is None or isinstance(result, str | Mapping):
        raise InputError(f"the function returned {result!r:.60}; return a value, or a list of them")
    return ca.densify(ca.vec(ca.SX(result.item() if isinstance(result, np.generic) else result)))


def _numeric(result: Any) -> list[Any]:
    if isinstance(result, list | tuple):
        return [value for item in result for value in _numeric(item)]
    return (result.full() if isinstance(result, ca.DM) else np.asarray(result)).ravel().tolist()


def _compare(
    call: Callable[..., Any], traced: Batched, sizes: list[int], parameters: Mapping[str, float]
) -> None:
    """Refuse a trace that is not the user's function, as `max(0, math.sin(x))` gives."""
    random = np.random.default_rng(0)
    scales = np.outer(TRIAL_SIZES, [1, -1]).reshape(-1, 1)
    points = [scales * random.uniform(0.2, 1, (len(scales), size)) for size in sizes]
    values = np.array(list(parameters.values()))
    for k, ours in enumerate(traced(*points, values)[0]):
        try:
            result = call(*(point[k].copy() for point in points), values)
            theirs = np.array(_numeric(result), dtype=float)
        except Exception:  # The point lies outside the function's domain.
            continue
        known = np.isfinite(theirs)
        slack = AGREEMENT * np.abs(theirs[known]).max(initial=0)
        if theirs.shape != ours.shape or not (np.abs(ours - theirs)[known] <= slack).all():
            raise InputError(
                f"it gives one value on numbers and another on symbols: {_LOST_SYMBOL}"
            )


@contextlib.contextmanager
def _explained(place: str) -> Iterator[None]:
    """Run a user's code with NumPy's functions open to symbols, and explain what it raises."""
    with _numpy_mode_lock, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        mode = ca.GlobalOptions.getNumpyMode()
        ca.GlobalOptions.setNumpyMode(-1)
        try:
            yield
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        except Exception as error:
            raise InputError(f"{place}{_line(error)}: {_advice(error)}") from error
        finally:
            ca.GlobalOptions.setNumpyMode(mode)


def _line(error: Exception) -> str:
    frames = [f for f in traceback.extract_tb(error.__traceback__)[1:] if f.filename != __file__]
    return f" ({Path(frames[0].filename).name}, line {frames[0].lineno})" if frames else ""


def _advice(error: Exception) -> str:
    if "truth value" in str(error).lower():
        return (
            "`if`, `max`, `min`, `and` and `or` cannot branch on a symbol. Write a smooth formula, "
            "such as np.tanh; casadi.if_else works too, but Theorem 1 needs smooth functions"
        )
    if isinstance(error, IndexError):
        return f"{error}. Indices start at 0, and count the states or controls as they are named"
    if "with a sequence" in str(error):
        return _LOST_SYMBOL
    return f"{type(error).__name__}: {str(error).strip()[:300]}"
