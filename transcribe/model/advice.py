"""Say what to write in place of Python code that cannot be run on symbols."""

import sys
from collections.abc import Callable
from contextlib import suppress
from types import FrameType
from typing import Any

_LOST_SYMBOL = (
    "a symbol was turned into a plain number. Use np.sin and the like in place of math.sin, do "
    "not call float() on an argument, and return a list in place of filling an array of floats"
)
_OWN_SYMBOLS = (
    "the result holds CasADi symbols other than the arguments. Wrap the expression as "
    'f = casadi.Function("f", [x, u], [expression]), and give lambda t, q, u: f(q, u)'
)
_SYMPY = (
    "SymPy's expressions cannot be used as they are. Convert them first, as "
    "f = sympy.lambdify([x, v, a], list(matrix)), and give lambda t, q, u: f(*q, *u)"
)
EARLIER_CONTROLS = (
    "only the whole of u has earlier values. Write u.previous[0] or u.delayed(0.5)[0]. "
    "A state cannot be delayed"
)
INTERPOLANT = (
    "casadi.interpolant does not tell where its points are, so integration cannot stop at them. "
    "transcribe.Table(points, values, between=...) is quicker and more accurate"
)
SWITCHES_OF_TIME = (
    "each is a branch that is evaluated at every instant, as in casadi.pw_const and pw_lin. "
    'transcribe.Table(times, values, between="hold") or "linear" is much quicker'
)
_CHAIN = (
    "Python cannot chain comparisons of symbols, or join them with `and`. In place of "
    "a <= x <= b, return both [a <= x, x <= b]. Nor can `if`, `max` or `min` branch on a symbol"
)
_SPLINE = (
    "SciPy's interpolators take only numbers, not symbols. Build "
    'f = transcribe.Table(points, values, between="spline"), or "linear", and call f(x)'
)
_LINEAR_ALGEBRA = (
    "the linear algebra of NumPy and SciPy takes only numbers, not symbols. Write "
    "casadi.solve(M, b), casadi.inv(M), casadi.det(M), casadi.pinv(M) or casadi.norm_2(v). "
    "Compute anything else, such as eigenvalues, outside the function"
)
_POLYNOMIAL = (
    "np.polyval and np.poly1d take no symbol. Write casadi.polyval(casadi.DM(coefficients), x), "
    "also with the highest power first"
)
_LOGIC = (
    "&, | and ~ do not work on symbols. Write np.logical_and(a, b), np.logical_or(a, b) or "
    "np.logical_not(a), which give 1 or 0"
)
_BRANCH = (
    "`if`, `max`, `min`, `and` and `or` cannot branch on a symbol. Write a smooth formula, "
    "such as np.tanh; casadi.if_else works too, but Theorem 1 needs smooth functions"
)
_LOOK_UP = (
    "a symbol cannot be an int or an index. To read data, build "
    'f = transcribe.Table(times, data, between="hold"), or "linear", and call f(t)'
)
_ARRAY = (
    "NumPy cannot hold this symbol in an array. Return a list, and build a matrix with "
    "casadi.blockcat([[a, b], [c, d]])"
)

# By words in the error's message. The first that fits is given.
_BY_MESSAGE = {
    "truth value": _BRANCH,
    "numpy.polyval": _POLYNOMIAL,
    "for &:": _LOGIC,
    "for |:": _LOGIC,
    "unary ~": _LOGIC,
    "bitwise_": _LOGIC,
    "to_int not defined": _LOOK_UP,
    "are valid indices": _LOOK_UP,
    "indices must be integers": _LOOK_UP,
    "used as indices": _LOOK_UP,
    "interpreted as an integer": _LOOK_UP,
    "numpy.searchsorted": _LOOK_UP,
    "numpy.digitize": _LOOK_UP,
    "numpy.linalg": _LINEAR_ALGEBRA,
    "cannot convert symbolic": _ARRAY,
    "attribute 'previous'": EARLIER_CONTROLS,
    "attribute 'delayed'": EARLIER_CONTROLS,
    "are free": _OWN_SYMBOLS,
    "with a sequence": _LOST_SYMBOL,
}
# By the library that was given a symbol.
_BY_LIBRARY = {
    "scipy.interpolate": _SPLINE,
    "sympy": _SYMPY,
    "numpy.linalg": _LINEAR_ALGEBRA,
    "scipy.linalg": _LINEAR_ALGEBRA,
}


def for_error(error: Exception, modules: list[str], *, constraints: bool = False) -> str:
    """The advice for an error raised through these modules, perhaps in stating `constraints`."""
    for module in modules:
        if found := _for_module(module):
            return found
    message = str(error).strip()
    if constraints and "truth value" in message.lower():
        return _CHAIN
    for words, found in _BY_MESSAGE.items():
        if words in message.lower():
            return found
    if isinstance(error, IndexError):
        return f"{error}. Indices start at 0, and count the states or controls as they are named"
    return f"{type(error).__name__}: {message[:300]}"


def for_lost_symbol(call: Callable[[], Any]) -> str:
    """The advice for a call that raises nothing, but takes a symbol for a number.

    CasADi converts a symbol to NaN without complaint, so there is no traceback to read. The call
    is repeated, to see which libraries it enters.
    """
    modules: set[str] = set()

    def record(frame: FrameType, *_: Any) -> None:
        modules.add(frame.f_globals.get("__name__") or "")

    if sys.getprofile() is None:  # A user's own profiler is left alone.
        sys.setprofile(record)
        try:
            with suppress(Exception):
                call()
        finally:
            sys.setprofile(None)
    found = {_for_module(module) for module in modules}
    # Linear algebra raises when it gets a symbol, so here it was used on numbers, and is innocent.
    return next((advice for advice in (_SPLINE, _SYMPY) if advice in found), _LOST_SYMBOL)


def for_result(result: Any) -> str:
    """The advice for a result that CasADi cannot read."""
    library = type(result).__module__.partition(".")[0]
    if library == "sympy":
        return _SYMPY
    if library == "casadi":
        return _OWN_SYMBOLS
    return f"the function returned {result!r:.60}; return a value, or a list of them"


def _for_module(module: str) -> str | None:
    for library, found in _BY_LIBRARY.items():
        if f"{module}.".startswith(f"{library}."):
            return found
    return None
