"""State an optimal sampled-data control problem, and solve it by direct transcription."""

from .errors import InfeasibleError, InputError, SolveError
from .formats.problem_file import load_problem
from .model.grid import FreeTime
from .model.problem import Problem
from .model.sets import Ball, Box, Polytope
from .model.solution import Solution
from .direct.solver import Solver, local_optima, solve
