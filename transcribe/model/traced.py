"""A problem's functions as CasADi functions, whether they come from Python or from a file.

A function of (t, q, u, parameters) may read lags, which are earlier values of the controls. Its
input u is then the m controls followed by one entry for each lag.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca

from ..numerics import Array
from .memory import ControlHistory, StatedLag
from .relations import StatedComparison, stack_comparisons

# The index of u among the inputs (t, q, u, parameters).
U_INPUT = 2


@dataclass(frozen=True, eq=False)
class TracedFunction:
    """One of a problem's functions, with the lags that it takes.

    Attributes:
        function: a CasADi function whose last input is the vector of parameters.
        lags: the lags that follow the controls in its input u, if it has that input.
        lags_read: those of `lags` that appear in its output. It takes the others only so that all
            of a problem's functions have the same inputs.
    """

    function: ca.Function
    lags: tuple[StatedLag, ...] = ()
    lags_read: tuple[StatedLag, ...] = ()

    @property
    def is_zero(self) -> bool:
        """Whether the output is identically zero or empty, as for a function that was left out."""
        return bool(self.function(*self.function.sx_in()).is_zero())

    @cached_property
    def input_sizes(self) -> list[int]:
        """The size of each input, not counting the lags in u."""
        sizes = [self.function.numel_in(i) for i in range(self.function.n_in())]
        if self.lags:
            sizes[U_INPUT] -= len(self.lags)
        return sizes


@dataclass(frozen=True, eq=False, kw_only=True)
class TracedConstraints(TracedFunction):
    """The function h of `path` or `samples`, with the fields of `Relations` that describe it."""

    labels: tuple[str, ...]
    equalities: Array
    statements: tuple[int, ...]


def function_from_expression(
    t: ca.SX, q: ca.SX, history: ControlHistory, output: ca.SX
) -> TracedFunction:
    """Return the expression `output` as a function of (t, q, u, parameters).

    `history` holds the symbols of the controls, the parameters and the lags. The function takes
    only the lags that `output` reads.
    """
    lag_symbols = history.lags_in(output)
    u = ca.vertcat(history.controls, *lag_symbols.values())
    function = ca.Function("traced", [t, q, u, history.parameters], [ca.densify(output)])
    return TracedFunction(function, lags=tuple(lag_symbols), lags_read=tuple(lag_symbols))


def constraints_from_comparisons(
    t: ca.SX,
    q: ca.SX,
    history: ControlHistory,
    comparisons: Iterable[StatedComparison],
    *,
    along_path: bool,
) -> TracedConstraints:
    """Return the comparisons as constraints h(t, q, u, parameters) <= 0 or == 0.

    `history` holds the symbols of the controls, the parameters and the lags. With `along_path`
    they are path constraints, among which an equality is refused.
    """
    comparisons = list(comparisons)  # A generator may add lags to the history as it runs.
    variables = ca.vertcat(q, history.controls, *history.symbols.values())
    h, labels, equalities, statements = stack_comparisons(
        comparisons, variables, along_path=along_path
    )
    traced = function_from_expression(t, q, history, h)
    return TracedConstraints(
        traced.function,
        traced.lags,
        traced.lags_read,
        labels=labels,
        equalities=equalities,
        statements=statements,
    )


def share_lags(functions: Mapping[str, TracedFunction]) -> dict[str, TracedFunction]:
    """Return these functions of (t, q, u, parameters), each taking every lag that any one reads.

    The lags are ordered by control, with `previous` before the delays. A function that already
    takes exactly those is returned itself.
    """
    lags_read = dict.fromkeys(lag for traced in functions.values() for lag in traced.lags_read)
    lags = tuple(sorted(lags_read, key=lambda lag: (lag.control, lag.delay is not None)))
    return {
        key: traced if traced.lags == lags else _with_lags(traced, lags)
        for key, traced in functions.items()
    }


def _with_lags(traced: TracedFunction, lags: Sequence[StatedLag]) -> TracedFunction:
    """Return `traced` rewritten so that its input u is the controls followed by `lags`.

    `lags` must include every lag that it reads. One that it takes but does not read may be missing,
    and is then set to 0.
    """
    t, q, old_u, parameters = traced.function.sx_in()
    controls = ca.SX.sym("u", old_u.numel() - len(traced.lags))
    lag_symbols = {lag: ca.SX.sym("lagged") for lag in lags}
    inner_u = ca.vertcat(controls, *(lag_symbols.get(lag, 0) for lag in traced.lags))
    new_u = ca.vertcat(controls, *lag_symbols.values())
    output = traced.function(t, q, inner_u, parameters)
    function = ca.Function("traced", [t, q, new_u, parameters], [output])
    return replace(traced, function=function, lags=tuple(lags))
