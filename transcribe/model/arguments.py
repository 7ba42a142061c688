"""The objects that a user's functions receive as `t`, `q` and `u`.

A function is called in up to three ways: on NumPy arrays of scalar CasADi symbols, so that code
written for numbers runs unchanged; failing that, on CasADi's own vectors; and on numbers, to check
the trace. In each, `u` also has `u.previous` and `u.delayed(d)`.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ..errors import InputError
from . import advice
from .memory import ControlHistory
from .table import Table

_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)


class TimeSymbol(ca.SX):
    """The symbol t, for which `np.interp(t, points, values)` is a call of a `Table`.

    CasADi's own version of `np.interp` has a branch for each point.
    """

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        """Turn a plain `np.interp` into a `Table`, and leave any other NumPy function to CasADi."""
        if function is np.interp and len(arguments) == 3 and not options:
            x, points, values = arguments
            try:
                return Table(points, values, between="linear", name="interp")(x)
            except InputError:  # Repeated points, or values that are symbols.
                pass
        plain_arguments = tuple(ca.SX(x) if isinstance(x, TimeSymbol) else x for x in arguments)
        return ca.SX(self).__array_function__(function, (ca.SX,), plain_arguments, options)


class SymbolArray(np.ndarray):
    """An array of scalar symbols, which indexes, unpacks and multiplies as numbers would."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        """Apply a NumPy ufunc as to a plain array, but for two cases.

        A comparison gives a symbol for each entry, where NumPy would ask for its truth value. A
        matrix of numbers times a vector of symbols goes to CasADi, which is far faster.
        """
        operands = [_as_plain_array(x) for x in inputs]
        if "out" in options:
            options["out"] = tuple(map(_as_plain_array, options["out"]))
        if ufunc in _COMPARISONS and method == "__call__" and self.dtype == object:
            operands = [_to_object_array(x) if isinstance(x, ca.SX) else x for x in operands]
            options["dtype"] = object
        if ufunc is np.matmul and method == "__call__" and not options:
            left, right = operands
            # Either A @ x, or x @ A, which is Aᵀ @ x.
            for matrix, vector in ((left, right), (getattr(right, "T", None), left)):
                if _is_numbers_times_symbols(matrix, vector):
                    product = ca.mtimes(ca.sparsify(ca.DM(matrix)), ca.vertcat(*vector))
                    return _to_object_array(ca.densify(product)).ravel().view(SymbolArray)
        result = getattr(ufunc, method)(*operands, **options)
        return result.view(SymbolArray) if type(result) is np.ndarray else result


class ControlArray(SymbolArray):
    """The argument `u` as a NumPy array, (m,), of symbols or of trial numbers.

    `earlier(delay)` gives the controls that long before, or for None those of the interval before.
    A slice or a copy of `u` does not inherit it, and so has no earlier values.
    """

    earlier: Callable[[Any], Any] | None = None

    @property
    def previous(self) -> Any:
        """The controls of the interval before, (m,)."""
        return self._read_earlier(None)

    def delayed(self, delay: Any) -> Any:
        """Return the held controls at the time t - delay, (m,)."""
        if delay is None:
            raise InputError("the delay: expected a number, got None")
        return self._read_earlier(delay)

    def _read_earlier(self, delay: Any) -> Any:
        """Return `earlier(delay)`, or raise an `InputError` if this is a slice or a copy of u."""
        if self.earlier is None:
            raise InputError(advice.EARLIER_CONTROLS)
        return self.earlier(delay)


class ControlVector(ca.SX):
    """The argument `u` as a CasADi column, for code that cannot work on NumPy arrays."""

    def __init__(self, history: ControlHistory) -> None:
        super().__init__(history.controls)
        self._history = history

    @property
    def previous(self) -> ca.SX:
        """The controls of the interval before, (m,)."""
        return _earlier_symbols(self._history, None)

    def delayed(self, delay: Any) -> ca.SX:
        """Return the held controls at the time t - delay, (m,)."""
        return _earlier_symbols(self._history, delay)


def to_symbol_array(vector: ca.SX) -> SymbolArray:
    """Return the entries of a CasADi vector as a NumPy array of scalar symbols."""
    return _to_object_array(vector).view(SymbolArray)


def make_symbolic_controls(history: ControlHistory) -> ControlArray:
    """Return `u` as an array of symbols, whose earlier values are recorded in `history`."""
    u = _to_object_array(history.controls).view(ControlArray)
    u.earlier = lambda delay: to_symbol_array(_earlier_symbols(history, delay))
    return u


def make_trial_controls(controls: Any) -> ControlArray:
    """Return `u` as a copy of the numbers `controls` (m,), with made-up earlier values."""
    u = controls.copy().view(ControlArray)
    u.earlier = lambda delay: make_trial_past(controls, delay)
    return u


def make_trial_past(controls: Any, delay: float | None) -> Any:
    """Return made-up earlier values of `controls`, with which to check a trace on numbers.

    A `delay` of None means the interval before. The values are arbitrary, except that they differ
    from one delay to another, and equal the controls for a delay of zero.
    """
    return 0.7 * controls if delay is None else controls / (1 + delay)


def _earlier_symbols(history: ControlHistory, delay: Any) -> ca.SX:
    """Return the symbols (m,) of the controls `delay` earlier, or for None an interval earlier."""
    controls = range(history.controls.numel())
    if delay is None:
        return ca.vertcat(*(history.previous(control) for control in controls))
    return ca.vertcat(*(history.delayed(control, delay) for control in controls))


def _is_numbers_times_symbols(matrix: Any, vector: Any) -> bool:
    """Return whether `matrix` is a 2-D array of numbers, and `vector` symbols that it fits."""
    if not (isinstance(matrix, np.ndarray) and isinstance(vector, np.ndarray)):
        return False
    shapes_fit = matrix.ndim == 2 and matrix.size > 0 and vector.shape == matrix.shape[1:]
    return shapes_fit and matrix.dtype.kind in "if" and all(isinstance(x, ca.SX) for x in vector)


def _to_object_array(expression: ca.SX) -> Any:
    """Return the entries of a CasADi matrix, column by column, as a flat array of objects."""
    array = np.empty(expression.numel(), dtype=object)
    for i, entry in enumerate(ca.densify(expression).nonzeros()):
        array[i] = entry
    return array


def _as_plain_array(value: Any) -> Any:
    """Return a `SymbolArray` viewed as a plain `np.ndarray`, and any other value as it is."""
    return value.view(np.ndarray) if isinstance(value, SymbolArray) else value
