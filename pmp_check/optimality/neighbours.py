"""How the controls of an extremal change with the state at each sampling time."""

from typing import NamedTuple

import numpy as np

from transcribe.numerics import Array
from transcribe.stages.contacts import sides

from ..motion.trajectory import Trajectory
from .riccati import UNREAD, Choice, Remainder, choose
from .second_order import SecondVariation

# A gain under this, in units of control for each unit of state, is the rounding of a zero.
ROUNDING = 1e-13


class Neighbours(NamedTuple):
    """The `gains` (K, m, n) in the user's units. They are NaN on the intervals (K,) where the
    constraints ahead leave the state `confined`, and where no one control is best."""

    gains: Array
    confined: Array


def neighbours(variation: SecondVariation) -> Neighbours:
    """Minus the derivative of each u_k in q(t_k), for the problem that remains at t_k.

    What is past stays as planned: q(0) in the end conditions, the remembered controls, and the
    length of intervals that stretch, which is settled at the start.
    """
    trajectory = variation.multipliers.trajectory
    plant, grid, intervals = trajectory.plant, trajectory.plant.equations.grid, len(trajectory.u)
    n, m, nx = plant.n, plant.m, plant.nx
    (blocks, corner), held = variation.on_firm_faces()
    past = _past_rows(trajectory, held.normals)
    ends = held.end_normals / intervals
    # The bounds of a final time that x carries are rows on the start.
    may_end_freely = grid.free and not grid.free_sampling and not ends[:, n].any()

    gains, confined = np.full((intervals, m, n), np.nan), np.zeros(intervals, dtype=bool)
    ahead = Remainder(corner[nx:, nx:], np.abs(corner[nx:, nx:]), ends[:, nx:])
    controls = np.arange(plant.nz) >= nx
    for k in reversed(range(intervals)):
        stage = ahead.after(held.motion[k], blocks[k], held.normals[k, ~past[k]])
        if (choice := choose(stage, controls)) is None:
            break
        ahead = choice.remainder
        ahead = ahead._replace(rows=np.vstack([ahead.rows, held.normals[k, past[k], :nx]]))
        if may_end_freely and (k == 0 or not grid.stretches):
            choice = _with_final_time(choice, n)
        if choice is None:
            continue
        confined[k] = (np.abs(choice.remainder.rows[:, :n]) > UNREAD).any()
        if choice.is_unique and not confined[k]:
            gains[k] = -choice.response[:m, :n]
    gains[np.abs(gains) < ROUNDING] = 0
    units = trajectory.control_unit[:m, None] / trajectory.state_unit[:n]
    return Neighbours(gains * units, confined)


def _past_rows(trajectory: Trajectory, normals: Array) -> Array:
    """(K, rows): those that read the state as an interval starts, and no control. Once that state
    is measured they are past, but they bind the intervals before."""
    starting = np.zeros(normals.shape[:2], dtype=bool)
    starting[trajectory.stages.probe_rows] = sides(trajectory.expansion) > 0
    return starting & (np.abs(normals[..., trajectory.plant.nx :]) <= UNREAD).all(axis=2)


def _with_final_time(choice: Choice, entry: int) -> Choice | None:
    """The choice of the controls when that `entry` of x is chosen too."""
    chosen = np.arange(len(choice.remainder.hessian)) == entry
    if (timing := choose(choice.remainder, chosen)) is None:
        return None
    response = choice.response[:, ~chosen] + choice.response[:, chosen] @ timing.response
    return Choice(response, timing.remainder, choice.is_unique and timing.is_unique)
