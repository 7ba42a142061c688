"""The derivatives of the NLPs that IPOPT is given, against differences of their values."""

import numpy as np
import pytest
from support import reference

from transcribe.model.problem import equations_of
from transcribe.solver.elastic import ElasticNlp
from transcribe.solver.lifted import LiftedNlp
from transcribe.solver.search import initial_schedule
from transcribe.solver.starts import Starts
from transcribe.staged.model import staged_model
from transcribe.staged.problem import StagedProblem

STEP = 1e-6


def times(pattern, entries, vector, size):
    rows, columns = pattern
    return np.bincount(rows, entries * vector[columns], size)


@pytest.mark.parametrize("is_elastic", [False, True])
@pytest.mark.parametrize(
    "name", ["goddard", "rayleigh", "rendezvous", "waypoint", "delay", "regulator_free_samples"]
)
def test_the_derivatives_match_differences(name, is_elastic):
    model = staged_model(equations_of(reference(name)))
    schedule = initial_schedule(model)
    nlp = LiftedNlp(StagedProblem(model, schedule), Starts(model, schedule).default())
    if is_elastic:
        nlp = ElasticNlp(nlp, np.append(nlp.target_rows, nlp.point_rows), price=3.0)
    random = np.random.default_rng(0)
    size, count = len(nlp.start), len(nlp.lower)
    point = nlp.start + 1e-3 * random.uniform(size=size)
    direction, multipliers = random.normal(size=size), random.normal(size=count)

    def assert_slope(function, expected):
        slope = (function(point + STEP * direction) - function(point - STEP * direction)) / STEP / 2
        assert slope == pytest.approx(expected, abs=1e-6 * max(1, np.abs(expected).max()))

    def lagrangian_gradient(variables):
        gradient, entries = nlp.derivatives(variables)
        return 0.7 * gradient + times(nlp.jacobian_pattern[::-1], entries, multipliers, size)

    gradient, entries = nlp.derivatives(point)
    assert_slope(lambda v: nlp.values(v)[0], gradient @ direction)
    assert_slope(lambda v: nlp.values(v)[1], times(nlp.jacobian_pattern, entries, direction, count))
    hessian = nlp.hessian(point, multipliers, 0.7)
    assert_slope(lagrangian_gradient, times(nlp.hessian_pattern, hessian, direction, size))
