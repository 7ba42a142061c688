"""Figures of solutions, reports and sweeps. They need no display and leave pyplot alone."""

from .page import SUFFIXES, save_figure
from .sweep import plot_sweep
from .trajectories import plot_report, plot_solution

__all__ = ["SUFFIXES", "plot_report", "plot_solution", "plot_sweep", "save_figure"]
