"""An array of controls as the guess of a solve."""

import numpy as np
import pytest
from support import CORPUS, COSTS, parking, solved

import transcribe

# The two local minima of cstr, from Radau collocation.
CSTR_BEST, CSTR_OTHER = 0.134155070864, 0.244538097172
ENTRIES = {
    "solve": transcribe.solve,
    "Solver": lambda problem, guess: transcribe.Solver(problem).solve(guess=guess),
    "local_optima": lambda problem, guess: transcribe.local_optima(problem, guess, starts=1)[0],
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_array_chooses_between_mirror_images(entry, sign):
    found = ENTRIES[entry](transcribe.load_problem("saddle"), np.full(10, sign * 0.5))
    assert found.cost == pytest.approx(COSTS["saddle"])
    assert np.sign(found.controls[0, 0]) == sign


@pytest.mark.parametrize(("level", "cost"), [(0, CSTR_OTHER), (3, CSTR_BEST)])
def test_the_array_chooses_the_local_optimum(level, cost):
    found = transcribe.solve(transcribe.load_problem("cstr"), [level] * 20)
    assert found.cost == pytest.approx(cost)


@pytest.mark.parametrize("name", COSTS)
def test_rounded_optimal_controls_lead_to_the_optimum(name):
    problem, solution = solved(name)
    assert transcribe.solve(problem, solution.controls.round(3)).cost == pytest.approx(COSTS[name])


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("bryson_denham", 4.4159986923409),
        ("digital/delay", 1.06708743626),
        ("digital/two_rates", 3.5961268388),
        ("regulator_free_samples", 2.03088807538),
    ],
)
def test_problems_with_constraints_or_hidden_states(name, cost):
    problem = transcribe.load_problem(CORPUS / f"{name}.toml" if "/" in name else name)
    guess = transcribe.solve(problem).controls.round(2)
    assert transcribe.solve(problem, guess).cost == pytest.approx(cost)


def test_the_forms_that_verify_takes():
    row = [-1, -1, 0, 0, 1, 1]
    for guess in (row, np.array([row]), np.array([row]).T, [*row, 1]):
        assert transcribe.solve(parking(), guess).cost == pytest.approx(1.9)


@pytest.mark.parametrize("guess", [np.zeros(4), np.zeros((6, 2)), [np.nan] * 6, "zero", 0.5])
def test_a_wrong_array_is_refused(guess):
    with pytest.raises(transcribe.InputError, match=r"^guess: .*an array of controls"):
        transcribe.solve(parking(), guess)
