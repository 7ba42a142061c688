"""Derivatives with the tables written out are CasADi's own."""

import casadi as ca
import numpy as np
import pytest

from transcribe import Table
from transcribe.model import derivatives, graph


@pytest.mark.parametrize("between", ["hold", "linear", "spline"])
def test_nested_tables_have_the_derivatives_of_their_calls(between):
    generator = np.random.default_rng(0)
    inner = Table(np.arange(6), generator.uniform(0, 5, 6), between)
    outer = Table([np.arange(6), np.arange(5)], generator.normal(size=(6, 5)), between)
    x = ca.SX.sym("x", 2)
    value = ca.sin(outer(inner(x[0]) * x[1] / 3, x[1])) * inner(x[1]) + x[0] ** 3
    ours = [derivatives.jacobian(value, x), derivatives.hessian(value, x)]
    theirs = [ca.jacobian(value, x), ca.hessian(value, x)[0]]
    difference = ca.Function("difference", [x], [a - b for a, b in zip(ours, theirs)])
    for point in generator.uniform(-1, 6, (40, 2)):  # Some lie outside the tables.
        assert max(np.abs(each.full()).max() for each in difference(point)) < 1e-9


def test_an_operation_is_replaced_under_a_call_and_in_a_deep_graph():
    x = ca.SX.sym("x")
    value = Table([-9, 9], [-18, 18])(ca.fabs(x))
    for _ in range(5_000):
        value = ca.sin(value) * 1e-300 + value
    flipped = graph.rebuild(value, lambda node, new: -new[0] if node.is_op(ca.OP_FABS) else None)
    assert float(ca.Function("f", [x], [flipped])(3)) == pytest.approx(-6)
