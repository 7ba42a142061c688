"""Path constraints that a fixed end puts exactly on their bound, as a take-off does to h >= 0.

Near such a start, h = a t^r + ..., where r is the first derivative in time that the fixed values
leave open. So h <= 0 implies a <= 0. If that binds, no constraint at a single instant can stand for
it: the contact tends to t = 0, and its multiplier grows like 1 / t^r. So the r-th derivative at
t = 0 is a constraint of its own, a *departure*, with an ordinary multiplier. It follows from the
path constraint, and leaves the feasible set as it is. The final time is treated alike, backwards.
"""

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..model import graph
from ..model.equations import Equations, Symbols
from ..numerics import EPSILON

# Derivatives beyond this order are not formed. Their expressions grow quickly.
MAX_DEPARTURE_ORDER = 3
# A value is zero if it is under this fraction of the terms that make it up.
DEPARTURE_ROUNDING_RTOL = 16 * EPSILON
# Only a constraint within this fraction of the largest fixed value of its bound is examined.
DEPARTURE_SCREENING_RTOL = 1e-9


class Departure(NamedTuple):
    """The derivative of this `order` of one path `constraint`, at the start or the final time."""

    constraint: int
    at_final_time: bool
    order: int

    def expression(self, symbols: Symbols) -> ca.SX:
        """The derivative in those `symbols`, with the sign that must not be positive."""
        derivative = symbols.path[self.constraint]
        for _ in range(self.order):
            derivative = _rate(derivative, symbols, self.at_final_time)
        return derivative

    def label(self, equations: Equations) -> str:
        """What a report calls it."""
        derivative = ("first", "second", "third")[self.order - 1]
        end = "final time" if self.at_final_time else "start"
        return (
            f"{equations.path.labels[self.constraint]} (its {derivative} derivative at the {end})"
        )


@lru_cache(maxsize=8)
def find_departures(equations: Equations) -> tuple[Departure, ...]:
    """The departures of a problem: those at the start, and then those at the final time."""
    if not equations.path.size:
        return ()
    departures = []
    for at_final_time in (False, True):
        earliest, latest = equations.grid.final_time_bounds
        final_time = latest if earliest == latest else np.nan
        time = final_time if at_final_time else 0.0
        state = equations.boundary.fixed_ends[int(at_final_time)]
        # NaN stands for what is not fixed, and so marks each constraint that reads it.
        controls = np.full(equations.m + len(equations.lags), np.nan)
        h = equations.path.function(time, state, controls, equations.parameters).full().ravel()
        is_near = np.abs(h) <= DEPARTURE_SCREENING_RTOL * np.nanmax([1.0, *np.abs(state)])
        for constraint in np.flatnonzero(is_near).tolist():
            if order := _find_order(equations, constraint, np.append(time, state), at_final_time):
                departures.append(Departure(constraint, at_final_time, order))
    return tuple(departures)


def _find_order(equations: Equations, constraint: int, values: np.ndarray, backwards: bool) -> int:
    """The first order of derivative that the fixed `values` of (t, q) leave open, or 0 for none.

    `values` is NaN where they are not fixed. There is none if a lower derivative is not zero, or is
    not smooth. Nor is there any if h is a straight line in time, which its two ends impose.
    """
    symbols = equations.symbols()
    t_and_q = ca.vertcat(symbols.t, symbols.q)
    fixed = np.flatnonzero(~np.isnan(values)).tolist()
    derivative = symbols.path[constraint]
    for order in range(MAX_DEPARTURE_ORDER + 1):
        terms = ca.fabs(ca.jacobian(derivative, t_and_q)[:, fixed]) @ np.abs(values[fixed])
        value, size = ca.substitute([derivative, terms], [t_and_q[fixed]], [ca.SX(values[fixed])])
        if ca.symvar(value):
            is_straight = order == 1 and not ca.depends_on(derivative, t_and_q)
            return 0 if is_straight else order
        rounding = 0.0 if ca.symvar(size) else DEPARTURE_ROUNDING_RTOL * float(ca.evalf(size))
        if not abs(float(ca.evalf(value))) <= rounding or not graph.is_smooth(derivative, t_and_q):
            return 0
        derivative = _rate(derivative, symbols, backwards)
    return 0


def _rate(expression: ca.SX, symbols: Symbols, backwards: bool) -> ca.SX:
    """The derivative of `expression` along the dynamics, forwards or `backwards` in time."""
    rate = ca.jtimes(expression, ca.vertcat(symbols.t, symbols.q), ca.vertcat(1, symbols.f))
    return ca.densify(-rate if backwards else rate)
