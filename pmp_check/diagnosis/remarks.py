"""What a reader of a report should know of the problem and its trajectory, whatever the verdict."""

import numpy as np

from transcribe.model.equations import Equations
from transcribe.model.problem import Problem, equations
from transcribe.numerics import Array, finite_or_zero
from transcribe.staged.model import staged_model

from ..certify.convexity import is_hamiltonian_concave
from ..decision import TOLERANCE, Assessment
from ..propose.degeneracy import is_submersive
from ..report import EXTREMAL
from ..verdict import Certificate

# A state that moves this many times its estimated unit has run away.
RUNAWAY = 1e6


def remarks_on(problem: Problem, assessment: Assessment) -> list[str]:
    stated, certificate, notes = equations(problem), assessment.certificate, []
    tolerance = certificate.conditions["dynamics"].tolerance
    if certificate.verdict == EXTREMAL and is_hamiltonian_concave(stated):
        notes.append(
            "H is concave in u, so each u(kT) also maximises the averaged Hamiltonian over Ω."
        )
    if free := stated.boundary.unconstrained_start:
        values = ", ".join(
            f"{stated.states[i]} = {assessment.samples.x[0, i]:.6g}" for i in free[:8]
        )
        notes.append(f"The problem leaves the start free, and this trajectory has {values}.")
    notes += _final_time_on_bound(stated, assessment.samples.times[-1], tolerance)
    notes += _empty_intervals(stated, assessment.samples.times, tolerance)
    notes += _runaway(stated, assessment.samples.x)
    if certificate.verdict == EXTREMAL and tolerance > TOLERANCE:
        notes.append(f"All this holds only to the tolerance {tolerance:g}, and so does the cost.")
    if certificate.multipliers_unique is False:
        notes.append(
            "The multipliers are not unique: another right method may give other costates."
        )
    if assessment.trajectory and not is_submersive(assessment.trajectory, tolerance):
        notes.append(
            "g is not submersive at these ends, so Theorem 1 does not promise transversality."
        )
    return notes + _nonsmooth(stated, certificate) + stated.advice()


def _nonsmooth(stated: Equations, certificate: Certificate) -> list[str]:
    """A kink that the state can cross draws no warning, once it has been seen to do no more."""
    model = staged_model(stated)
    if not (parts := stated.nonsmooth_parts()):
        return []
    if certificate.verdict == EXTREMAL and (
        model.ode.functions.switches or model.constraints.kink_count
    ):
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
    moved = finite_or_zero(np.abs(states[:, : stated.n] - states[0, : stated.n])).max(axis=0)
    far = np.flatnonzero(moved > RUNAWAY * staged_model(stated).user_nominals.state)
    if not far.size:
        return []
    names = ", ".join(f"{stated.states[i]} by {moved[i]:.3g}" for i in far[:8])
    return [f"The trajectory runs away, far beyond the sizes in the problem: it moves {names}."]
