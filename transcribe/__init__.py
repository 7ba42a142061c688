"""State an optimal sampled-data control problem, and solve it by direct transcription."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .control.regulator import sampled_lqr
    from .errors import InfeasibleError, InputError, SolveError
    from .formats.problem_file import load_problem
    from .formats.solution_file import load_solution, save_solution
    from .formats.table_file import load_table
    from .model.grid import FreeTime
    from .model.problem import Problem
    from .model.sets import Ball, Box, Polytope
    from .model.state_space import linear_quadratic
    from .model.table import Table
    from .solution import Solution
    from .solver.multistart import local_optima
    from .solver.solve import Solver, solve
else:
    from .lazy import make_lazy_exports

    __getattr__, __dir__ = make_lazy_exports(
        __name__,
        {
            ".solver.multistart": "local_optima",
            ".solver.solve": "Solver solve",
            ".errors": "InfeasibleError InputError SolveError",
            ".formats.problem_file": "load_problem",
            ".formats.solution_file": "load_solution save_solution",
            ".formats.table_file": "load_table",
            ".model.grid": "FreeTime",
            ".model.problem": "Problem",
            ".model.sets": "Ball Box Polytope",
            ".solution": "Solution",
            ".model.state_space": "linear_quadratic",
            ".model.table": "Table",
            ".control.regulator": "sampled_lqr",
        },
    )

__all__ = [
    "Ball",
    "Box",
    "FreeTime",
    "InfeasibleError",
    "InputError",
    "Polytope",
    "Problem",
    "Solution",
    "SolveError",
    "Solver",
    "Table",
    "linear_quadratic",
    "load_problem",
    "load_solution",
    "load_table",
    "local_optima",
    "sampled_lqr",
    "save_solution",
    "solve",
]
