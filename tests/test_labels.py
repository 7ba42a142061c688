"""Headings and legends tell what they label."""

import pytest
from support import DATA, parking, scalar

import pmp_check
import transcribe
from pmp_check.cli.commands import dispatch
from pmp_check.plots.panels import short_names
from pmp_check.text_layout import WIDTH


def test_long_headings_are_printed_whole(capsys):
    path = DATA / "faults" / "long_names.toml"
    assert dispatch(["solve", str(path)]) == 0
    text, problem = capsys.readouterr().out, transcribe.load_problem(path)
    assert set(text.split()) >= {*problem.states, *problem.controls}
    assert max(map(len, text.splitlines())) <= WIDTH


@pytest.mark.parametrize(
    "middles", [["left", "right"], ["1", "2", "11"], ["a_upper_side_a", "a_upper_side_b", "b"]]
)
def test_long_names_in_a_legend_stay_distinct(middles):
    names = [f"temperature_of_the_{middle}_battery_module_casing" for middle in middles]
    labels = short_names(names)
    assert len(set(labels)) == len(names)
    assert all(len(label) < len(name) for label, name in zip(labels, names))


def test_costates_are_named_after_their_states():
    figure = pmp_check.plot_solution(transcribe.solve(parking()))
    legends = [axes.get_legend() for axes in figure.axes if axes.get_label() == "Costates"]
    assert [text.get_text() for each in legends for text in each.get_texts()] == ["p_x", "p_v"]


@pytest.mark.parametrize("maximize", [False, True])
def test_a_sweep_says_whether_it_maximises(maximize):
    sign = -1 if maximize else 1
    problem = scalar(running_cost=lambda t, q, u: sign * (u[0] - t) ** 2, maximize=maximize)
    result = pmp_check.sweep(problem, [0.5, 0.25])
    assert ("objective (maximised)" in str(result)) is maximize
    assert ("maximised" in pmp_check.plot_sweep(result).axes[0].get_title()) is maximize
    assert result.to_dict()["maximize"] is maximize
