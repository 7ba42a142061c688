"""How the parameters, and CasADi's own functions, reach a model that is written in Python."""

from collections import namedtuple
from dataclasses import dataclass
from types import SimpleNamespace

import casadi as ca
import pytest
from support import energy, scalar

import transcribe


@dataclass(frozen=True)
class Constants:
    gain: float = 1.0
    spare: float = 1.0


def least_energy(dynamics, **parameters):
    """For x' = g u from 0 to 1, it is 1 / g²."""
    problem = scalar(dynamics, running_cost=energy, final=[1], parameters=parameters)
    return transcribe.solve(problem).cost


@pytest.mark.parametrize(
    "defaults",
    [Constants(), SimpleNamespace(gain=1, spare=1), namedtuple("Named", "gain spare")(1, 1)],
)
def test_the_parameters_replace_the_fields_of_a_default(defaults):
    cost = least_energy(lambda t, q, u, p=defaults: p.gain * p.spare * u[0], gain=2)
    assert cost == pytest.approx(1 / 4) and defaults.gain == 1


def test_the_parameters_replace_a_default_mapping_or_none():
    defaults = {"gain": 1, "spare": 5}
    cost = least_energy(lambda t, q, u, p=defaults: p["gain"] * p["spare"] * u[0], gain=2)
    assert cost == pytest.approx(1 / 100)
    assert least_energy(lambda t, q, u, p=None: p.gain * u[0], gain=2) == pytest.approx(1 / 4)


def test_a_default_that_binds_a_number_stays():
    assert least_energy(lambda t, q, u, k=3: k * u[0], gain=2) == pytest.approx(1 / 9)


@pytest.mark.parametrize("name", ["pop", "items", "keys", "values", "get"])
def test_a_parameter_may_be_named_like_a_method_of_a_dict(name):
    cost = least_energy(lambda t, q, u, p: getattr(p, name) * u[0], **{name: 2})
    assert cost == pytest.approx(1 / 4)


def test_a_casadi_function_may_assert_its_domain():
    x = ca.MX.sym("x")
    guarded = x.attachAssert(x > 0, "x must be positive")
    root = ca.Function("root", [x], [ca.sqrt(guarded)], {"never_inline": True})
    problem = scalar(lambda t, q, u: root(q[0]) * u[0], running_cost=energy, initial=[1], final=[4])
    assert transcribe.solve(problem).cost == pytest.approx(4)  # 2 √x rises by 2, at the rate u.
