"""The accuracies, sizes and budgets of the direct method, as one frozen object.

Errors and steps are scaled: each quantity is divided by its nominal value, its typical size.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """What the direct method aims at, and how much work it may spend."""

    # Accuracy

    # The integration error of an answer, summed over the horizon.
    final_accuracy: float = 2e-11
    # That of a coarse solution, which only has to lie in the basin of the answer.
    coarse_accuracy: float = 1e-4
    # That of a start for SQP where the plant is hard to integrate, and of its long steps.
    medium_accuracy: float = 1e-6
    # A coarse solve is repeated on a finer mesh if its integration error turns out to exceed this.
    max_coarse_error: float = 1e-2
    # Costs that differ by less than this fraction of the nominal cost are equal.
    cost_tie: float = 1e-11

    # Sizes

    # The intervals of a coarse solve.
    coarse_intervals: int = 30
    # Its intervals where so few will not do, unless the problem has under twice as many.
    medium_intervals: int = 150
    # Beyond this many intervals, one piece in each is as a rule accurate enough.
    fine_intervals: int = 1_000

    # Budgets

    # For the last digits: the rounds of refinement, and the steps of one SQP.
    refinement_rounds: int = 10
    sqp_steps: int = 80
    # The smooth problems that are solved to find on which piece of each held kink the optimum lies.
    piece_solves: int = 60
    # The mesh points for each interval that one coarse round, and one SQP, may add.
    coarse_mesh_points: int = 8
    sqp_mesh_points: int = 40
    # The steps that SQP may take without progress: in all, and once the point in hand is within
    # the tolerances.
    idle_steps: int = 12
    last_digits_steps: int = 4
    # For giving up: the iterations of IPOPT from a start, from its own earlier answer, and on the
    # few intervals of a shortcut; the rounds of a coarse solve; and the iterations of a search.
    ipopt_iterations: int = 300
    repeat_iterations: int = 150
    shortcut_iterations: int = 50
    coarse_rounds: int = 6
    search_iterations: int = 2_000
    # A refinement of more steps than this gets a second opinion, from another coarse solve.
    rugged_steps: int = 50
    # For the search for a cheaper solution than one whose optimality is unknown.
    exploration_iterations: int = 80


SETTINGS = Settings()
