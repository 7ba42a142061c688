"""Interval arithmetic, against CasADi's own values and derivatives at many points in each box."""

import casadi as ca
import numpy as np
import pytest

from pmp_check.certify.intervals import Enclosure, IntervalFunction
from transcribe import Table

UNARY = """NEG SQ TWICE INV SQRT EXP EXPM1 LOG LOG1P SIN COS TAN ASIN ACOS ATAN SINH COSH TANH ASINH
ACOSH ATANH ERF ERFINV FABS SIGN FLOOR CEIL NOT"""
BINARY = """ADD SUB MUL DIV POW HYPOT ATAN2 FMIN FMAX COPYSIGN FMOD REMAINDER LT LE EQ NE AND OR
IF_ELSE_ZERO"""
KNOTS = np.array([-2, -0.7, -0.69, 0.1, 0.5, 1.8])
DATA = np.random.default_rng(0).normal(size=(6, 6))


def operation(name, build):
    return lambda *operands: build(getattr(ca, f"OP_{name}"), *operands)


def table_of_one(between):
    return lambda a, b: Table(KNOTS, DATA[0], between)(a)


FUNCTIONS = {name: operation(name, lambda op, a, b: ca.SX.unary(op, a)) for name in UNARY.split()}
FUNCTIONS |= {name: operation(name, ca.SX.binary) for name in BINARY.split()}
for between in ("hold", "linear", "spline"):
    FUNCTIONS[f"{between} table"] = table_of_one(between)
    FUNCTIONS[f"{between} table of two"] = Table((KNOTS, KNOTS), DATA, between)
FUNCTIONS |= {
    "a fractional power": lambda a, b: a**1.5,
    "a large even power": lambda a, b: a**200,
    "a large negative power": lambda a, b: a**-201,
    "a branch": lambda a, b: ca.if_else(a > b, ca.log(a - b), ca.sin(5 * b)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_value_and_every_mean_rate_is_enclosed(name):
    random, x = np.random.default_rng(1), ca.SX.sym("x", 2)
    expression = FUNCTIONS[name](x[0], x[1])
    count, steps = 300, 33
    start = random.uniform(-3, 3, (count, 2)) * random.choice([1, 0.3], (count, 1))
    way = random.normal(size=(count, 2)) * 10 ** random.uniform(-3, 0.5, (count, 1))
    start[::10], way[5::10, 1] = -way[::10] / 2, 0  # Through zero, and with one operand constant.
    inputs = [
        Enclosure(
            np.sort([start[:, i], start[:, i] + way[:, i]], axis=0), np.tile(way[:, i], (2, 1))
        )
        for i in range(2)
    ]
    with np.errstate(all="ignore"):
        ((value, rate),) = IntervalFunction(x, expression)(inputs)
        points = start + np.linspace(0, 1, steps)[:, None, None] * way
        true = (
            ca.Function("f", [x], [expression])(points.reshape(-1, 2).T).full().reshape(steps, -1)
        )
        rates = np.diff(true, axis=0) * (steps - 1)
        # CasADi computes erfinv to only about seven digits.
        slack = (1e-5 if name == "ERFINV" else 1e-9) * (1 + np.abs(true).max(axis=0))
        assert not ((true < value[0] - slack) | (true > value[1] + slack)).any()
        assert not ((rates < rate[0] - slack) | (rates > rate[1] + slack)).any()
    # A value that is not a number leaves nothing known. Most of the others are bounded.
    is_defined = ~np.isnan(true).any(axis=0)
    assert np.isnan(value[1, ~is_defined]).all()
    assert np.isfinite(value[:, is_defined]).mean() > 0.6


def test_nothing_is_known_of_an_unknown_operation():
    x = ca.SX.sym("x")
    function = IntervalFunction(x, ca.SX.binary(ca.OP_PRINTME, x, ca.SX(1)))
    ((value, rate),) = function([Enclosure(np.array([[0.0], [1.0]]), np.ones((2, 1)))])
    assert np.isnan(value).all() and np.isnan(rate).all()
