"""Draw the twelve figures of section 3 of the paper, the parking problem, as PNG files."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import pmp_check
import transcribe
from pmp_check.plots import save_figure
from pmp_check.shooting.parking import permanent_control, permanent_slope

DISTANCE = 2
# One final time in each regime of the permanent control.
REGIMES = {3: r"4M < t_f^2 < 6M", 4: r"6M \leq t_f^2"}
PERIODS = (1, 0.5, 0.1, 0.01)
HELD_PERIOD = 0.5


def figures() -> Iterator[tuple[str, Figure]]:
    """Each figure, with the stem of its file's name."""
    parking = transcribe.load_problem("parking").replace(parameters={"M": DISTANCE})
    for final_time in REGIMES:
        yield f"permanent_tf{final_time}", permanent(final_time)
        for period in PERIODS:
            solution = pmp_check.shoot(parking.replace(final_time=final_time, period=period))
            yield f"sampled_tf{final_time}_T{period}", crosses(solution)
            if period == HELD_PERIOD:
                yield f"held_tf{final_time}_T{period}", held(solution)


def permanent(final_time: int) -> Figure:
    figure, axes = over_permanent(final_time, REGIMES[final_time])
    times = corners(final_time)
    inner = ["$t_1$", "$t_f - t_1$"] if len(times) > 2 else []
    axes.set_xticks(times, ["0", *inner, "$t_f$"])
    axes.legend(loc="upper left", frameon=False)
    return figure


def crosses(solution: transcribe.Solution) -> Figure:
    figure, axes = over_permanent(solution.final_time, f"T = {solution.times[1]:g}")
    t, u = solution.times[:-1], solution.controls[:, 0]
    axes.plot(t, u, "x", color="blue", markeredgewidth=0.8, zorder=1.5, label="$u(kT)$")
    axes.legend(loc="upper left", frameon=False)
    return figure


def held(solution: transcribe.Solution) -> Figure:
    figure = crosses(solution)
    u, times = solution.controls[:, 0], solution.times
    figure.axes[0].hlines(u, times[:-1], times[1:], color="blue")
    return figure


def over_permanent(final_time: float, case: str) -> tuple[Figure, Axes]:
    """A figure that holds the red curve of the optimal permanent control."""
    figure = Figure(figsize=(4.8, 3.4))
    axes = figure.add_axes((0.11, 0.14, 0.86, 0.76))
    t = np.array(corners(final_time))
    axes.axhline(0, color="grey", linewidth=0.6, zorder=1)
    axes.plot(t, permanent_control(DISTANCE, final_time, t), color="red", label="$u^*$")
    axes.set_title(f"$M = {DISTANCE}$,  $t_f = {final_time:g}$,  ${case}$")
    axes.set(xlabel="$t$", ylim=(-1.15, 1.15), yticks=[-1, -0.5, 0, 0.5, 1])
    return figure, axes


def corners(final_time: float) -> list[float]:
    """The times between which the permanent control is affine."""
    t1 = final_time / 2 - 1 / permanent_slope(DISTANCE, final_time)
    return [0, t1, final_time - t1, final_time] if t1 > 0 else [0, final_time]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    words = "where to write them (default: %(default)s)"
    parser.add_argument("folder", nargs="?", type=Path, default="figures", help=words)
    folder = parser.parse_args(arguments).folder
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, figure in figures():
            save_figure(figure, path := folder / f"{name}.png")
            print(path)
    except (OSError, transcribe.InputError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
