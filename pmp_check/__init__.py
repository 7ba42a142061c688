"""Check controls against the sampled-data maximum principle, and solve it by shooting."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .assertions import assert_agree, assert_extremal
    from .checker.report import Report
    from .comparison import Comparison, compare
    from .cross_check import Run, run, shoot
    from .plots import plot_report, plot_solution, plot_sweep
    from .sweeps import Sweep, sweep
    from .verification import verify
else:
    from transcribe.lazy import exports

    __getattr__, __dir__ = exports(
        __name__,
        {
            ".assertions": "assert_agree assert_extremal",
            ".checker.report": "Report",
            ".comparison": "Comparison compare",
            ".cross_check": "Run run shoot",
            ".plots": "plot_report plot_solution plot_sweep",
            ".sweeps": "Sweep sweep",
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
    "plot_report",
    "plot_solution",
    "plot_sweep",
    "run",
    "shoot",
    "sweep",
    "verify",
]
