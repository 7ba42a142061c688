"""The `t`, `q` and `u` that a user's functions receive."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ..errors import InputError
from . import advice
from .memory import History
from .table import Table

_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)


class Time(ca.SX):
    """The symbol t, of which `np.interp` is a `Table`. CasADi's own has a branch for each point."""

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.interp and len(arguments) == 3 and not options:
            x, points, values = arguments
            try:
                return Table(points, values, between="linear", name="interp")(x)
            except InputError:  # Repeated points, or values that are symbols.
                pass
        plain = tuple(ca.SX(x) if isinstance(x, Time) else x for x in arguments)
        return ca.SX(self).__array_function__(function, (ca.SX,), plain, options)


class Entries(np.ndarray):
    """An array whose comparisons are taken entry by entry, and stay symbols."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        operands = [_plain(x) for x in inputs]
        if "out" in options:
            options["out"] = tuple(map(_plain, options["out"]))
        if ufunc in _COMPARISONS and method == "__call__" and self.dtype == object:
            operands = [_objects(x) if isinstance(x, ca.SX) else x for x in operands]
            options["dtype"] = object
        if ufunc is np.matmul and method == "__call__" and not options:
            left, right = operands
            for matrix, vector in ((left, right), (getattr(right, "T", None), left)):
                if _is_product(matrix, vector):
                    product = ca.mtimes(ca.sparsify(ca.DM(matrix)), ca.vertcat(*vector))
                    return _objects(ca.densify(product)).ravel().view(Entries)
        result = getattr(ufunc, method)(*operands, **options)
        return result.view(Entries) if type(result) is np.ndarray else result


def _is_product(matrix: Any, vector: Any) -> bool:
    """Whether these are numbers and a vector of symbols, which CasADi multiplies far faster."""
    if not (isinstance(matrix, np.ndarray) and isinstance(vector, np.ndarray)):
        return False
    fits = matrix.ndim == 2 and matrix.size > 0 and vector.shape == matrix.shape[1:]
    return fits and matrix.dtype.kind in "if" and all(isinstance(x, ca.SX) for x in vector)


class Controls(Entries):
    """The array `u`. `earlier` gives the controls after a delay, or the previous ones for None."""

    earlier: Callable[[Any], Any] | None = None

    @property
    def previous(self) -> Any:
        """The controls of the interval before."""
        return self._read(None)

    def delayed(self, delay: Any) -> Any:
        """The held controls, `delay` earlier."""
        if delay is None:
            raise InputError("the delay: expected a number, got None")
        return self._read(delay)

    def _read(self, delay: Any) -> Any:
        if self.earlier is None:  # A slice or a copy of u.
            raise InputError(advice.EARLIER_CONTROLS)
        return self.earlier(delay)


class ControlVector(ca.SX):
    """The same for code that needs CasADi's own vectors."""

    def __init__(self, history: History) -> None:
        super().__init__(history.controls)
        self._history = history

    @property
    def previous(self) -> ca.SX:
        return _earlier(self._history, None)

    def delayed(self, delay: Any) -> ca.SX:
        return _earlier(self._history, delay)


def entries(symbol: ca.SX) -> Entries:
    """An array of scalar symbols, which indexes, unpacks and multiplies as numbers would."""
    return _objects(symbol).view(Entries)


def symbolic_controls(history: History) -> Controls:
    u = _objects(history.controls).view(Controls)
    u.earlier = lambda delay: entries(_earlier(history, delay))
    return u


def trial_controls(point: Any) -> Controls:
    """Numbers for `u`, with the past that `trial_past` makes up."""
    u = point.copy().view(Controls)
    u.earlier = lambda delay: trial_past(point, delay)
    return u


def trial_past(controls: Any, delay: float | None) -> Any:
    """Arbitrary earlier values: they differ for each delay, and are the controls for none."""
    return 0.7 * controls if delay is None else controls / (1 + delay)


def _earlier(history: History, delay: Any) -> ca.SX:
    every = range(history.controls.numel())
    if delay is None:
        return ca.vertcat(*(history.previous(control) for control in every))
    return ca.vertcat(*(history.delayed(control, delay) for control in every))


def _objects(symbol: ca.SX) -> Any:
    array = np.empty(symbol.numel(), dtype=object)
    for i, entry in enumerate(ca.densify(symbol).nonzeros()):
        array[i] = entry
    return array


def _plain(value: Any) -> Any:
    return value.view(np.ndarray) if isinstance(value, Entries) else value
