"""How far a candidate is from the exact extremal, and what the report says of that."""

import functools
import json
import pickle
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from support import CORPUS, COSTS, DATA, PARKING_OPTIMUM, ROOT, parking, scalar, solved

import pmp_check
import transcribe
from pmp_check.propose import nearest
from transcribe import Box


class Known(NamedTuple):
    """Errors against the closed form of parking, or against Radau collocation at 1e-12."""

    control: float
    interval: int | None = None
    loss: float | None = None
    cause: str | None = None


STEPS, BARRIER = "too few integration steps", "an interior-point solver"
CANDIDATES = {
    "parking_detour.csv": Known(0.1, 2, 0.0075),
    "parking_sampled_permanent.csv": Known(0.9 - 3**-0.5),
    "parking_rockit_T0.01.csv": Known(1.7e-4, cause=BARRIER),
    "parking_short.csv": Known(1.2e-3, loss=-2.4e-3),
    "parking_gekko.csv": Known(1.5e-8, cause=STEPS),
    "parking_last_digit.csv": Known(0.45, 2, cause="inputs that were interpolated"),
    "vanderpol_opti_4_steps.csv": Known(4.2e-6, 6, -4e-8, STEPS),
    "vanderpol_opti_1_step.csv": Known(1.02e-3, 6, 6.6e-4, STEPS),
    "vanderpol_gekko.csv": Known(0.5, loss=23.675 - 3.311, cause=STEPS),
    "fishing_opti.csv": Known(2.8e-3, 99, 7e-8, BARRIER),
    "cstr_rockit.xlsx": Known(2.9e-4, cause=STEPS),
}


def verify_file(name, **options):
    problem = parking(period=0.01) if "T0.01" in name else solved(name.split("_")[0])[0]
    held = "before" if name == "parking_gekko.csv" else "after"
    return pmp_check.verify(problem, DATA / name, held=held, **options)


report_on = functools.cache(verify_file)


def printed_text(report):
    return " ".join(str(report).split())


@pytest.mark.parametrize("name", CANDIDATES)
def test_the_distance_is_the_true_one(name):
    known, distance = CANDIDATES[name], report_on(name).distance
    assert distance.control == pytest.approx(known.control, rel=0.05)
    assert known.interval in (None, distance.interval)
    assert known.loss is None or distance.cost == pytest.approx(known.loss, rel=0.05)


@pytest.mark.parametrize("name", CANDIDATES)
def test_passes_at_is_the_least_power_that_passes(name):
    tolerance = report_on(name).passes_at
    assert not verify_file(name, tol=tolerance / 10 if tolerance else 1e-2).passed
    if tolerance:
        loose = verify_file(name, tol=tolerance)
        assert loose.passed and loose.passes_at == tolerance
        assert loose.distance.control == pytest.approx(CANDIDATES[name].control, rel=0.05)


@pytest.mark.parametrize("name", CANDIDATES)
def test_the_corrected_answer_passes(name):
    report = report_on(name)
    assert report.nearest.problem is report.problem
    pmp_check.assert_extremal(report.problem, report.nearest)


@pytest.mark.parametrize("name", CANDIDATES)
def test_the_cause_is_the_true_one(name):
    causes = [note for note in report_on(name).notes if note.startswith("Likely cause")]
    expected = [CANDIDATES[name].cause] if CANDIDATES[name].cause else []
    assert len(causes) == len(expected)
    assert all(cause in note for cause, note in zip(expected, causes))


@pytest.mark.parametrize(
    "name", ["optimal.csv", "log.csv", "workspace.mat", "with_object.mat", "struct.mat"]
)
def test_the_optimum_is_at_no_distance(name):
    report = verify_file(f"parking_{name}")
    assert report.passed and report.distance.control < 1e-12 and abs(report.distance.cost) < 1e-12
    assert verify_file(f"parking_{name}", tol=report.passes_at).passed
    assert report.nearest.controls[:, 0] == pytest.approx(PARKING_OPTIMUM, abs=1e-10)


def test_the_first_line_tells_three_answers_apart():
    names = [f"vanderpol_{name}.csv" for name in ("opti_4_steps", "opti_1_step", "gekko")]
    assert [str(report_on(name)).splitlines()[0].split(None, 2)[2] for name in names] == [
        "VERY CLOSE: right to about 5 digits",
        "CLOSE: right to about 3 digits",
        "FAR OFF: wrong by 53% of the range",
    ]


def test_the_summary_gives_the_violations_on_the_true_plant():
    """The file's own states end on the target. Held, its controls sum to -1."""
    report = report_on("parking_last_digit.csv")
    assert report.conditions["boundary"].holds and "final(v) by 0.5;" in printed_text(report)
    assert "<b>misses</b> final(v) by 0.5;" in report._repr_html_()


def test_the_interval_named_is_that_of_the_worst_control():
    report = report_on("fishing_opti.csv")
    assert report.conditions["averaged_gradient"].interval == 99 and "interval 99" in report.cause


def test_the_cost_is_that_on_the_true_plant():
    assert report_on("vanderpol_gekko.csv").cost == pytest.approx(23.675, abs=1e-3)


@pytest.mark.parametrize(("drift", "tolerance"), [(1e-7, 1e-6), (1e-4, 1e-3), (0.1, 1e-6)])
def test_wrong_states_do_not_change_the_cost(drift, tolerance):
    """With u = 1, x = t, and the cost is 1/3 + 1."""
    problem = scalar(
        running_cost=lambda t, q, u: q[0] ** 2,
        terminal_cost=lambda t, q: q[0],
        control_set=Box(1, 2),
    )
    report = pmp_check.verify(problem, np.ones(5), (1 + drift) * problem.times, tol=tolerance)
    assert report.cost == pytest.approx(4 / 3, abs=1e-11)


def test_within_holds_for_a_cost_under_the_optimum():
    report = verify_file("parking_short.csv", tol=1e-3)
    assert report.passed and 0 <= report.cost_gap - (1.9 - report.cost) < 1e-8


@pytest.mark.parametrize("with_states", [True, False])
def test_an_unstable_plant_hides_the_cost_but_not_the_distance(with_states):
    problem, solution = solved("inverted_pendulum")
    controls = solution.controls.copy()
    controls[150] += 1e-3
    report = pmp_check.verify(problem, controls, solution.states if with_states else None)
    assert report.cost is None and "instability hides it" in printed_text(report)
    assert report.distance == (pytest.approx(1e-3), 150, None)


def test_a_maximised_objective_keeps_its_sign():
    problem = scalar(running_cost=lambda t, q, u: 3 - (u[0] - 1) ** 2, maximize=True)
    assert pmp_check.verify(problem, np.full(5, 1.1)).distance.cost == pytest.approx(-0.01)


def test_where_no_extremal_is_near():
    report = pmp_check.verify(parking(distance=20), PARKING_OPTIMUM)
    assert (report.nearest, report.distance, report.passes_at) == (None, None, None)
    assert "no exact extremal was found" in printed_text(
        report
    ) and "final(x) by 18" in printed_text(report)


def test_an_extremal_that_is_not_isolated_gives_the_cost_alone():
    problem = scalar(controls=["a", "b"], running_cost=lambda t, q, u: (u[0] + u[1] - 1) ** 2)
    report = pmp_check.verify(problem, np.tile([0.9, 0.2], (5, 1)))
    assert report.distance == (None, None, pytest.approx(0.01)) and "not isolated" in printed_text(
        report
    )
    pmp_check.assert_extremal(problem, np.tile([0.9, 0.1 + 1e-8], (5, 1)))


def test_a_saddle_is_not_called_close():
    report = pmp_check.verify(transcribe.load_problem("saddle"), np.zeros(10))
    assert report.passes_at is None and "is a saddle" in str(report).splitlines()[0]


@pytest.mark.parametrize(
    "name",
    [
        "bryson_denham",
        "waypoint",
        "path/robbins",
        "digital/delay",
        "digital/rate_limit",
        "digital/two_rates",
        "regulator_free_samples",
    ],
)
def test_problems_with_constraints_or_hidden_states(name):
    problem = transcribe.load_problem(CORPUS / f"{name}.toml" if "/" in name else name)
    solution = transcribe.solve(problem)
    controls = solution.controls.copy()
    controls[2, 0] -= 2e-3
    report = pmp_check.verify(problem, controls, times=solution.times)
    assert report.distance[:2] == (pytest.approx(2e-3, rel=1e-3), 2)
    assert report.nearest.states == pytest.approx(solution.states, abs=1e-7)
    assert len(report.nearest.contacts) > 0 or not solution.contacts


def test_a_wrong_final_time_is_in_the_summary():
    problem = solved("parking_free_time")[0]
    report = pmp_check.verify(problem, transcribe.solve(problem.replace(final_time=3.9)))
    assert report.nearest.cost == pytest.approx(COSTS["parking_free_time"])
    assert "the final time is 0.247 from the exact extremal's 4.1474946" in printed_text(report)


def test_no_pass_where_the_load_is_split_wrongly():
    problem = transcribe.load_problem(DATA / "problems" / "boilers.toml")
    report = pmp_check.verify(problem, DATA / "problems" / "boilers.csv")
    assert report.verdict == "inconclusive" and report.distance.control > 4.9
    assert report.nearest.controls[:, 0] == pytest.approx(report.nearest.controls[:, 1], abs=1e-4)
    assert pmp_check.run(problem).passed


def test_no_pass_for_a_control_that_lacks_its_detail():
    """The optimum is the mean of 1e5 + t / 100 over each interval."""
    problem = scalar(running_cost=lambda t, q, u: (u[0] - 1e5 - t / 100) ** 2)
    best = 1e5 + (problem.times[:-1] + 0.1) / 100
    assert pmp_check.verify(problem, best).passed
    assert not pmp_check.verify(problem, np.full(5, best.mean())).passed


def test_no_pass_on_a_flat_singular_arc():
    problem = solved("fishing")[0].replace(intervals=1000)
    solution = transcribe.solve(problem)
    controls = solution.controls.copy()
    inside = np.flatnonzero(np.abs(controls[:, 0] - 0.5) < 0.4)
    k = inside[len(inside) // 2]
    controls[k : k + 5, 0] += 1e-3 * np.array([1, -4, 6, -4, 1])
    report = pmp_check.verify(problem, controls)
    assert all(condition.holds for condition in report.conditions.values())
    assert not report.passed and report.distance[:2] == (pytest.approx(6e-3, rel=1e-3), k + 2)


def test_a_passing_report_does_not_shoot(monkeypatch):
    problem, solution = solved("vanderpol")
    monkeypatch.setattr(nearest, "_solve_from_seed", None)
    report = pmp_check.verify(problem, solution)
    assert report.to_dict()["distance"]["control"] < 1e-10 and str(report).startswith("verdict")


def test_the_distance_of_a_pass_counts_the_way_to_the_bounds():
    report = pmp_check.verify(parking(), PARKING_OPTIMUM * (1 - 1e-7))
    assert report.passed
    assert report.distance.control == pytest.approx(1e-7, rel=1e-3)
    assert report.distance.cost == pytest.approx(-2e-7 * 1.9, rel=1e-3)


@pytest.mark.parametrize("read_first", [True, False])
def test_a_report_pickles_before_and_after_it_is_read(read_first):
    report = verify_file("parking_short.csv")
    if read_first:
        report.to_dict()
    copy = pickle.loads(pickle.dumps(report))
    assert str(copy) == str(report) and copy.nearest.cost == pytest.approx(1.9)
    assert replace(copy, nearest=None).nearest is None


def test_the_keys_in_json():
    document = json.loads(json.dumps(report_on("parking_short.csv").to_dict(), allow_nan=False))
    assert document["passes_at"] == 1e-3
    assert list(document["distance"]) == ["control", "interval", "cost"]


@pytest.mark.parametrize(
    ("page", "name"),
    [
        ("README.md", "opti_1_step"),
        ("docs/checking.md", "opti_4_steps"),
        ("docs/checking.md", "opti_1_step"),
        ("docs/checking.md", "gekko"),
    ],
)
def test_the_manual_shows_what_is_printed(page, name):
    summary = str(report_on(f"vanderpol_{name}.csv")).split("\n\n")[0]
    assert summary in (ROOT / page).read_text(encoding="utf-8")
