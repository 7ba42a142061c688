"""Advice on what to write in place of Python code that cannot be run on CasADi's symbols.

The errors that NumPy, SciPy and CasADi raise on a symbol seldom name the remedy. This module
recognises the common ones, by the library that raised them or by words in the message. Each piece
of advice is the end of a sentence: the caller puts the place in the user's input before it.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from types import FrameType
from typing import Any

_SYMBOL_AS_NUMBER = (
    "a symbol was turned into a plain number. Use np.sin and the like in place of math.sin, do "
    "not call float() on an argument, and return a list in place of filling an array of floats"
)
_FREE_SYMBOLS = (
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
_CHAINED_COMPARISON = (
    "Python cannot chain comparisons of symbols, or join them with `and`. In place of "
    "a <= x <= b, return both [a <= x, x <= b]. Nor can `if`, `max` or `min` branch on a symbol"
)
_SCIPY_INTERPOLATOR = (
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
_SYMBOL_AS_INDEX = (
    "a symbol cannot be an int or an index. To read data, build "
    'f = transcribe.Table(times, data, between="hold"), or "linear", and call f(t)'
)
_SYMBOL_IN_ARRAY = (
    "NumPy cannot hold this symbol in an array. Return a list, and build a matrix with "
    "casadi.blockcat([[a, b], [c, d]])"
)

# Advice by words in the error's message, in lower case. The first that matches is given.
_BY_MESSAGE = {
    "truth value": _BRANCH,
    "numpy.polyval": _POLYNOMIAL,
    "for &:": _LOGIC,
    "for |:": _LOGIC,
    "unary ~": _LOGIC,
    "bitwise_": _LOGIC,
    "to_int not defined": _SYMBOL_AS_INDEX,
    "are valid indices": _SYMBOL_AS_INDEX,
    "indices must be integers": _SYMBOL_AS_INDEX,
    "used as indices": _SYMBOL_AS_INDEX,
    "interpreted as an integer": _SYMBOL_AS_INDEX,
    "numpy.searchsorted": _SYMBOL_AS_INDEX,
    "numpy.digitize": _SYMBOL_AS_INDEX,
    "numpy.linalg": _LINEAR_ALGEBRA,
    "cannot convert symbolic": _SYMBOL_IN_ARRAY,
    "attribute 'previous'": EARLIER_CONTROLS,
    "attribute 'delayed'": EARLIER_CONTROLS,
    "are free": _FREE_SYMBOLS,
    "with a sequence": _SYMBOL_AS_NUMBER,
}
# Advice by the library that was given a symbol.
_BY_LIBRARY = {
    "scipy.interpolate": _SCIPY_INTERPOLATOR,
    "sympy": _SYMPY,
    "numpy.linalg": _LINEAR_ALGEBRA,
    "scipy.linalg": _LINEAR_ALGEBRA,
}


def for_error(error: Exception, modules: list[str], *, is_constraint: bool = False) -> str:
    """Return the advice for an error that a user's function raised on symbols.

    `modules` names the module of each frame in the traceback. `is_constraint` says that the
    function is `path` or `samples`, where the likely fault is a chain such as a <= x <= b. An error
    that is not recognised is quoted.
    """
    for module in modules:
        if advice := _for_module(module):
            return advice
    message = str(error).strip()
    if is_constraint and "truth value" in message.lower():
        return _CHAINED_COMPARISON
    for words, advice in _BY_MESSAGE.items():
        if words in message.lower():
            return advice
    if isinstance(error, IndexError):
        return f"{error}. Indices start at 0, and count the states or controls as they are named"
    return f"{type(error).__name__}: {message[:300]}"


def for_symbol_as_number(call: Callable[[], Any]) -> str:
    """Return the advice for a call that raises nothing, but converts a symbol to a number.

    CasADi converts a symbol to NaN without complaint, so there is no traceback to read. The call
    is repeated under a profiling hook, to see which libraries it enters.
    """
    modules: set[str] = set()

    def record_module(frame: FrameType, *_: Any) -> None:
        """Note the module of a frame that the call enters."""
        modules.add(frame.f_globals.get("__name__") or "")

    if sys.getprofile() is None:  # A user's own profiler is left alone.
        sys.setprofile(record_module)
        try:
            with suppress(Exception):
                call()
        finally:
            sys.setprofile(None)
    applicable = {_for_module(module) for module in modules}
    # Linear algebra raises when it gets a symbol. Here it got numbers, and is not the cause.
    for advice in (_SCIPY_INTERPOLATOR, _SYMPY):
        if advice in applicable:
            return advice
    return _SYMBOL_AS_NUMBER


def for_result(result: Any) -> str:
    """Return the advice for a user's function whose result cannot be converted to `casadi.SX`."""
    library = type(result).__module__.partition(".")[0]
    if library == "sympy":
        return _SYMPY
    if library == "casadi":
        return _FREE_SYMBOLS
    return f"the function returned {result!r:.60}; return a value, or a list of them"


def _for_module(module: str) -> str | None:
    """Return the advice for the library that `module` belongs to, or None if there is none."""
    for library, advice in _BY_LIBRARY.items():
        if f"{module}.".startswith(f"{library}."):
            return advice
    return None
