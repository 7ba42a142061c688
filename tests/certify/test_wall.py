"""No proposal is believed: with the searches broken on purpose, a wrong answer still fails."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from support import DATA, mass, reference, scalar, solved

import pmp_check
import transcribe
from pmp_check.certify import path, reference_integration
from pmp_check.certify.forward_error import Step
from pmp_check.propose import search
from transcribe.staged import exchange
from transcribe.staged.points import NO_POINTS


@pytest.fixture
def no_search_for_maxima(monkeypatch):
    monkeypatch.setattr(exchange, "_find_points_inside", lambda *_: NO_POINTS)
    monkeypatch.setattr(exchange, "find_narrow_maxima", lambda *_: NO_POINTS)


def test_the_checker_fails_a_solver_that_does_not_look_between_samples(no_search_for_maxima):
    result = pmp_check.run(reference("bryson_denham"))
    assert result.direct.cost == pytest.approx(4.3072702332) and not result.passed
    assert result.report.verdict == "infeasible"
    assert "fails between two: by 0.00403" in result.report.cause


def test_a_contact_that_the_search_misses_still_enters_the_step(no_search_for_maxima):
    """The first control would like 1e-5, but x = u t must stay under 2e-7 + 5e-5 t².

    That is broken by only 3e-7 at t = 0.1, and holds at both sampling times.
    """
    problem = scalar(
        running_cost=lambda t, q, u: ca.if_else(
            t < 0.2, 1e10 * (u[0] - 1e-5) ** 2, (u[0] - 3) ** 2
        ),
        path=lambda t, q, u: [q[0] <= 2e-7 + 5e-5 * t**2 + 9 * (t > 0.2)],
    )
    report = pmp_check.verify(problem, [1e-5, 3, 3, 3, 3])
    assert report.verdict == "infeasible" and "small beside the states" in report.cause


def test_a_step_that_does_not_solve_its_problem_is_refused(monkeypatch):
    right = search.solve_step

    def no_step(multipliers):
        step = right(multipliers)
        return Step(step.problem, 0 * step.variables, step.problem.estimate)

    monkeypatch.setattr(search, "solve_step", no_step)
    traps = DATA / "traps"
    report = pmp_check.verify(transcribe.load_problem(traps / "decay.toml"), traps / "decay.csv")
    assert report.verdict == "inconclusive" and "finds no step" in report.cause


def test_multipliers_on_a_bound_that_is_not_active_are_dropped(monkeypatch):
    """They are right for x(1) <= 1, where this candidate ends. But the bound is 1.5."""
    problem = scalar(running_cost=lambda t, q, u: (u[0] - 2) ** 2, final=[(-9, 1.5)])

    def pressed(self, trajectory):
        fitted = search.MultiplierFit(trajectory, active_end_faces=trajectory.end_distances < 1)
        self.fit, self.multipliers = fitted, fitted.fit_normal()
        assert self.multipliers.p == pytest.approx(-2)
        return search.Proposal(self.multipliers, search.solve_step(self.multipliers))

    monkeypatch.setattr(search.Search, "find_multipliers", pressed)
    report = pmp_check.verify(problem, np.ones(5))
    assert report.verdict == "not_extremal" and not report.conditions["transversality"].holds


def test_a_descent_that_leaves_the_dynamics_proves_no_saddle(monkeypatch):
    def controls_alone(self, variation):
        direction = np.zeros(variation.layout.variable_count)
        direction[variation.layout.controls] = 1
        return direction

    problem = scalar(running_cost=lambda t, q, u: -(u[0] ** 2))
    assert pmp_check.verify(problem, np.zeros(5)).optimality == "saddle"
    monkeypatch.setattr(search.Search, "find_descent", controls_alone)
    assert pmp_check.verify(problem, np.zeros(5)).optimality == "unknown"


def test_a_second_integrator_that_gives_up_proves_nothing(monkeypatch):
    problem, solution = solved("vanderpol")
    right = reference_integration.integrate_with_sensitivity
    monkeypatch.setattr(
        reference_integration,
        "integrate_with_sensitivity",
        lambda *given: tuple(np.nan * part for part in right(*given)),
    )
    for states in (solution.states, 2 * solution.states):
        report = pmp_check.verify(problem, replace(solution, states=states))
        assert report.verdict == "inconclusive" and "second integrator" in report.cause


def test_a_look_at_the_path_that_gives_up_proves_nothing(monkeypatch):
    problem = mass(path=lambda t, q, u: [q[1] <= 3 + np.sin(3000 * q[0]) - np.sin(3000 * q[0] + 1)])
    controls = transcribe.solve(mass()).controls
    assert pmp_check.verify(problem, controls).passed
    monkeypatch.setattr(path, "MAX_SPLITS_PER_CELL", 0.1)
    report = pmp_check.verify(problem, controls)
    assert report.verdict == "inconclusive" and "could not bound" in report.cause
