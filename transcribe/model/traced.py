"""A problem's functions as CasADi functions, and the lagged controls that they share."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca

from ..numerics import Array
from .memory import History, Reading
from .relations import Comparison, components

# The place of u among the inputs (t, q, u, p).
CONTROLS = 2


@dataclass(frozen=True, eq=False)
class Traced:
    """A function whose last argument is the vector of parameters.

    In one of (t, q, u, p), the controls in u are followed by `lags`. It reads only `reads`.
    """

    function: ca.Function
    lags: tuple[Reading, ...] = ()
    reads: tuple[Reading, ...] = ()

    @property
    def says_nothing(self) -> bool:
        """Whether it is zero or has no components, as a function that was left out is."""
        return bool(self.function(*self.function.sx_in()).is_zero())

    @cached_property
    def sizes(self) -> list[int]:
        """The size of each argument, without the lags."""
        sizes = [self.function.numel_in(i) for i in range(self.function.n_in())]
        if self.lags:
            sizes[CONTROLS] -= len(self.lags)
        return sizes


@dataclass(frozen=True, eq=False, kw_only=True)
class Constraints(Traced):
    """A function whose components are those of a `Relations`."""

    labels: tuple[str, ...]
    equalities: Array
    statements: tuple[int, ...]


def of_motion(t: ca.SX, q: ca.SX, history: History, output: ca.SX) -> Traced:
    """`output` as a function of (t, q, u, p)."""
    read = history.read_by(output)
    u = ca.vertcat(history.controls, *read.values())
    function = ca.Function("traced", [t, q, u, history.parameters], [ca.densify(output)])
    return Traced(function, tuple(read), tuple(read))


def of_comparisons(
    t: ca.SX, q: ca.SX, history: History, comparisons: Iterable[Comparison], *, along_path: bool
) -> Constraints:
    comparisons = list(comparisons)  # Reading them may add to the history.
    variables = ca.vertcat(q, history.controls, *history.symbols.values())
    h, labels, equalities, statements = components(comparisons, variables, along_path=along_path)
    plain = of_motion(t, q, history, h)
    return Constraints(
        plain.function,
        plain.lags,
        plain.reads,
        labels=labels,
        equalities=equalities,
        statements=statements,
    )


def sharing_lags(functions: Mapping[str, Traced]) -> dict[str, Traced]:
    """The functions, each taking every lag that any of them reads. One that does is kept."""
    read = dict.fromkeys(reading for traced in functions.values() for reading in traced.reads)
    lags = tuple(sorted(read, key=lambda reading: (reading.control, reading.delay is not None)))
    return {
        key: traced if traced.lags == lags else _taking(traced, lags)
        for key, traced in functions.items()
    }


def _taking(traced: Traced, lags: Sequence[Reading]) -> Traced:
    t, q, old, p = traced.function.sx_in()
    controls = ca.SX.sym("u", old.numel() - len(traced.lags))
    lagged = {reading: ca.SX.sym("lagged") for reading in lags}
    passed = ca.vertcat(controls, *(lagged.get(reading, 0) for reading in traced.lags))
    inputs = [t, q, ca.vertcat(controls, *lagged.values()), p]
    function = ca.Function("traced", inputs, [traced.function(t, q, passed, p)])
    return replace(traced, function=function, lags=tuple(lags))
