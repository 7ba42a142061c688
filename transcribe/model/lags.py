"""Earlier values of the controls: `previous(u)` and `u(t - d)`."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca

from ..errors import InputError
from . import graph, values

CONSTANT_DELAY = "a delay must be a constant: a number, or an expression in the parameters"


class Lag(NamedTuple):
    """A control as it was `delay` earlier, or on the interval before where that is None."""

    control: int
    delay: float | None


@dataclass(frozen=True)
class Reading:
    """A `Lag` as it is stated, before the parameters have values.

    A delay that depends on them is `formula`, and `delay` is then a text that identifies it.
    """

    control: int
    delay: float | str | None
    formula: ca.Function | None = field(default=None, compare=False)

    def at(self, parameters: Any) -> Lag:
        if isinstance(self.delay, str):
            assert self.formula is not None
            return Lag(self.control, float(self.formula(parameters)))
        return Lag(self.control, self.delay)


class History:
    """Hands out one symbol for each earlier value of a control that a statement asks for."""

    def __init__(self, controls: ca.SX, parameters: ca.SX) -> None:
        self.controls, self.parameters = controls, parameters
        self.symbols: dict[Reading, ca.SX] = {}

    def previous(self, control: int) -> ca.SX:
        return self._symbol(Reading(control, None))

    def delayed(self, control: int, delay: Any) -> ca.SX:
        if isinstance(delay, ca.SX) and not delay.is_constant():
            formula = self._formula(delay)
            return self._symbol(Reading(control, formula.serialize(), formula))
        if isinstance(delay, ca.SX):
            delay = ca.DM(delay)
        length = checked_delay(delay, "the delay")
        if length == 0:
            return self.controls[control]
        return self._symbol(Reading(control, length))

    def read_by(self, expression: ca.SX) -> dict[Reading, ca.SX]:
        """The symbols that appear in `expression`."""
        if not self.symbols:
            return {}
        present = graph.symbols_in(expression)
        return {
            reading: symbol
            for reading, symbol in self.symbols.items()
            if symbol.element_hash() in present
        }

    def _symbol(self, reading: Reading) -> ca.SX:
        if reading not in self.symbols:
            self.symbols[reading] = ca.SX.sym(f"lagged_{len(self.symbols)}")
        return self.symbols[reading]

    def _formula(self, delay: ca.SX) -> ca.Function:
        """In symbols of a fixed name, so that equal formulas serialise alike."""
        if not delay.is_scalar():
            raise InputError("a delay is one number; write u.delayed(d)[i] for each control")
        if not graph.symbols_in(delay) <= graph.symbols_in(self.parameters):
            raise InputError(CONSTANT_DELAY)
        p = ca.SX.sym("p", self.parameters.numel())
        return ca.Function("delay", [p], [ca.substitute(delay, self.parameters, p)])


def checked_delay(delay: Any, place: str) -> float:
    length = values.number(delay, place)
    if length < 0:
        raise InputError(f"{place} is {length:g}, which reads the future; it must be 0 or more")
    return length


def written(lag: Lag, controls: tuple[str, ...]) -> str:
    """The lag as a problem file spells it."""
    name = controls[lag.control]
    return f"previous({name})" if lag.delay is None else f"{name}(t - {lag.delay:g})"
