"""Estimate the cost of permanent control from the costs of sampled control."""

from typing import NamedTuple

import numpy as np

from transcribe.numerics import Array

# Costs that differ by less than this share of themselves differ by the solver's error alone.
FLAT = 1e-10
# Three points fit any order. It is believed when this near to a whole number, as theory gives for
# smooth problems, or to the order that the next three points fit.
NEAR = 0.25
ORDERS = np.linspace(0.3, 4.5, 4201)


class Convergence(NamedTuple):
    """cost(T) ≈ limit + c T^order. Each is None where the data do not support it."""

    limit: float | None
    order: float | None
    note: str


def convergence(periods: Array, costs: Array) -> Convergence:
    """From distinct periods in increasing order, and their costs, which are to be minimised."""
    if len(periods) < 3:
        return _no_limit("that takes three periods with an extremal.")
    steps, noise = np.diff(costs[:3]), FLAT * np.abs(costs).max()
    if (np.abs(steps) <= noise).all():
        note = "The cost does not depend on the period, so there is no order."
        return Convergence(float(costs[0]), None, note)
    if (steps <= noise).any():
        return _no_limit(
            "the cost does not improve steadily over the three shortest periods. Add shorter ones."
        )
    order, following = (_order(periods[i : i + 3], costs[i : i + 3]) for i in (0, 1))
    whole = round(order) if np.isfinite(order) and abs(order - round(order)) <= NEAR else None
    if not whole and not abs(order - following) <= NEAR:
        return _no_limit("the shortest periods do not follow one power of T. Add shorter ones.")
    powers = (periods[:3] / periods[0]) ** (whole or order)
    limit = np.polynomial.polynomial.polyfit(powers, costs[:3], 2)[0]
    if limit > costs.min():
        return _no_limit(
            "a longer period does better than the limit would. These may be different local optima."
        )
    note = "The limit and the order are extrapolated from the three shortest periods."
    return Convergence(float(limit), order, note)


def _no_limit(reason: str) -> Convergence:
    return Convergence(None, None, f"No limit or order: {reason}")


def _order(periods: Array, costs: Array) -> float:
    """The order of the power law through three points, or NaN."""
    if len(periods) < 3 or not (np.diff(costs) > 0).all():
        return np.nan
    steps = np.diff((periods / periods[0])[:, None] ** ORDERS, axis=0)
    ratio = (costs[2] - costs[1]) / (costs[1] - costs[0])
    return float(np.interp(np.log(ratio), np.log(steps[1] / steps[0]), ORDERS, np.nan, np.nan))
