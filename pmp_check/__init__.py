"""Check controls against the sampled-data maximum principle, and solve it by shooting."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .plots import plot_report, plot_solution, plot_sweep
    from .report import Report
    from .studies.assertions import assert_agree, assert_extremal
    from .studies.comparison import Comparison, compare
    from .studies.cross_check import Run, run, shoot
    from .studies.gains import feedback
    from .studies.sweeps import Sweep, sweep
    from .verification import verify
else:
    from transcribe.lazy import make_lazy_exports

    __getattr__, __dir__ = make_lazy_exports(
        __name__,
        {
            ".studies.assertions": "assert_agree assert_extremal",
            ".report": "Report",
            ".studies.comparison": "Comparison compare",
            ".studies.cross_check": "Run run shoot",
            ".studies.gains": "feedback",
            ".plots": "plot_report plot_solution plot_sweep",
            ".studies.sweeps": "Sweep sweep",
            ".verification": "verify",
        },
    )

__all__ = [
    "Comparison",
    "Report",
    "Run",
    "Sweep",
    "assert_agree",
    "assert_extremal",
    "compare",
    "feedback",
    "plot_report",
    "plot_solution",
    "plot_sweep",
    "run",
    "shoot",
    "sweep",
    "verify",
]
