"""What a reader of a report should know of the problem and its trajectory, whatever the verdict."""

import numpy as np

from transcribe.model.equations import Equations
from transcribe.model.problem import Problem, equations
from transcribe.numerics import Array, finite
from transcribe.stages.plant import plant_of

from ..optimality.convexity import is_hamiltonian_concave
from ..report import EXTREMAL
from ..theorem.degeneracy import submersive
from .decision import TOLERANCE
from .finding import Finding
from .readings import Examined

# A state that moves this many times its estimated unit has run away.
RUNAWAY = 1e6


def remarks_on(problem: Problem, examined: Examined) -> list[str]:
    stated, finding, notes = equations(problem), examined.finding, []
    tolerance = finding.conditions["dynamics"].tolerance
    if finding.verdict == EXTREMAL and is_hamiltonian_concave(stated):
        notes.append(
            "H is concave in u, so each u(kT) also maximises the averaged Hamiltonian over Ω."
        )
    if free := stated.boundary.unconstrained_start:
        values = ", ".join(f"{stated.states[i]} = {examined.path.x[0, i]:.6g}" for i in free[:8])
        notes.append(f"The problem leaves the start free, and this trajectory has {values}.")
    notes += _final_time_on_bound(stated, examined.path.times[-1], tolerance)
    notes += _empty_intervals(stated, examined.path.times, tolerance)
    notes += _runaway(stated, examined.path.x)
    if finding.verdict == EXTREMAL and tolerance > TOLERANCE:
        notes.append(f"All this holds only to the tolerance {tolerance:g}, and so does the cost.")
    if finding.unique is False:
        notes.append(
            "The multipliers are not unique: another right method may give other costates."
        )
    if examined.trajectory and not submersive(examined.trajectory, tolerance):
        notes.append(
            "g is not submersive at these ends, so Theorem 1 does not promise transversality."
        )
    return notes + _nonsmooth(stated, finding) + stated.advice()


def _nonsmooth(stated: Equations, finding: Finding) -> list[str]:
    """A kink that the state can cross draws no warning, once it has been seen to do no more."""
    plant = plant_of(stated)
    if not (parts := stated.nonsmooth_parts()):
        return []
    if finding.verdict == EXTREMAL and (plant.field.formulas.switches or plant.components.kinks):
        return []
    return [
        f"The problem is nonsmooth, which is outside Theorem 1: {', '.join(parts[:5])}. A verdict "
        "holds only as long as the trajectory rests on no kink."
    ]


def _final_time_on_bound(stated: Equations, final_time: float, tolerance: float) -> list[str]:
    bounds = zip(("min", "max"), stated.grid.span) if stated.grid.free else []
    return [
        f"The free final time is on its bound, {name} = {bound:.10g}."
        for name, bound in bounds
        if abs(final_time - bound) <= tolerance * final_time
    ]


def _empty_intervals(stated: Equations, times: Array, tolerance: float) -> list[str]:
    empty = np.flatnonzero(np.diff(times) <= tolerance * times[-1])
    if not stated.grid.free_sampling or not empty.size:
        return []
    places = ", ".join(f"{k} (t = {times[k]:.6g})" for k in empty[:8])
    return [f"These intervals are empty, so samples coincide: {places}."]


def _runaway(stated: Equations, states: Array) -> list[str]:
    moved = finite(np.abs(states[:, : stated.n] - states[0, : stated.n])).max(axis=0)
    far = np.flatnonzero(moved > RUNAWAY * plant_of(stated).units.state)
    if not far.size:
        return []
    names = ", ".join(f"{stated.states[i]} by {moved[i]:.3g}" for i in far[:8])
    return [f"The trajectory runs away, far beyond the sizes in the problem: it moves {names}."]
