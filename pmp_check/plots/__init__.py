"""Figures of solutions, reports and sweeps. They need no display and leave pyplot alone.

A figure against time is made of these parts:

- a signal is one plotted quantity, such as a state, and has a colour;
- a panel is one Matplotlib `Axes`, and shows signals of similar magnitude;
- a stack is the panels, one above another, of one kind of signal, such as the states;
- a layer is one solution's curves on a stack, and has a stroke, which is a style of line;
- a mark is anything drawn over the curves, such as a bound or a shaded interval;
- the key is the legend of strokes and marks under the whole figure.
"""

from .page import SUFFIXES, save_figure
from .sweep import plot_sweep
from .trajectories import plot_report, plot_solution

__all__ = ["SUFFIXES", "plot_report", "plot_solution", "plot_sweep", "save_figure"]
