"""What a reader of a report should know of the problem and its trajectory, whatever the verdict."""

import numpy as np

from transcribe.model.equations import Equations
from transcribe.model.problem import Problem, equations_of
from transcribe.numerics import Array, finite_or_zero
from transcribe.staged.model import staged_model
from transcribe.staged.splitting import split_kinks
from transcribe.staged.table_ranges import note_table_ranges

from ..certify.convexity import is_hamiltonian_concave
from ..certify.verdict import Certificate
from ..decision import DEFAULT_TOLERANCE, Assessment
from ..propose.degeneracy import is_submersive
from ..report import EXTREMAL

# A state that moves this many times its estimated nominal value has run away.
RUNAWAY_FACTOR = 1e6


def collect_remarks(problem: Problem, assessment: Assessment) -> list[str]:
    """Return notes on what the verdict implies, its limits, and oddities of the trajectory."""
    statement = equations_of(problem)
    certificate = assessment.certificate
    times, states = assessment.samples.times, assessment.samples.x
    tolerance = certificate.conditions["dynamics"].tolerance
    notes = note_table_ranges(staged_model(statement), assessment.samples)
    if certificate.verdict == EXTREMAL and is_hamiltonian_concave(statement):
        notes.append(
            "H is concave in u, so each u(kT) also maximises the averaged Hamiltonian over Ω."
        )
    if free_states := statement.boundary.free_initial_states:
        values = ", ".join(f"{statement.states[i]} = {states[0, i]:.6g}" for i in free_states[:8])
        notes.append(f"The problem leaves the start free, and this trajectory has {values}.")
    notes += _note_final_time_on_bound(statement, times[-1], tolerance)
    notes += _note_empty_intervals(statement, times, tolerance)
    notes += _note_runaway(statement, states)
    if certificate.verdict == EXTREMAL and tolerance > DEFAULT_TOLERANCE:
        notes.append(f"All this holds only to the tolerance {tolerance:g}, and so does the cost.")
    if certificate.multipliers_unique is False:
        notes.append(
            "The multipliers are not unique: another right method may give other costates."
        )
    if assessment.trajectory and not is_submersive(assessment.trajectory):
        notes.append(
            "g is not submersive at these ends, so Theorem 1 does not promise transversality."
        )
    notes += _note_nonsmoothness(statement, certificate)
    return notes + statement.advise_tables()


def _note_final_time_on_bound(
    statement: Equations, final_time: float, tolerance: float
) -> list[str]:
    """Return a note for each bound that a free final time is on, to the relative tolerance."""
    if not statement.grid.has_free_final_time:
        return []
    return [
        f"The free final time is on its bound, {name} = {bound:.10g}."
        for name, bound in zip(("min", "max"), statement.grid.final_time_bounds)
        if abs(final_time - bound) <= tolerance * final_time
    ]


def _note_empty_intervals(statement: Equations, times: Array, tolerance: float) -> list[str]:
    """Return a note if free sampling times (K+1,) coincide, to within `tolerance` × t_f."""
    empty = np.flatnonzero(np.diff(times) <= tolerance * times[-1])
    if not statement.grid.free_sampling or not empty.size:
        return []
    listed = ", ".join(f"{k} (t = {times[k]:.6g})" for k in empty[:8])
    return [f"These intervals are empty, so samples coincide: {listed}."]


def _note_runaway(statement: Equations, states: Array) -> list[str]:
    """Return a note if any of the states (K+1, nx) moves far beyond its nominal value."""
    q = states[:, : statement.n]
    excursions = finite_or_zero(np.abs(q - q[0])).max(axis=0)
    nominal = staged_model(statement).user_nominals.state
    runaways = np.flatnonzero(excursions > RUNAWAY_FACTOR * nominal)
    if not runaways.size:
        return []
    listed = ", ".join(f"{statement.states[i]} by {excursions[i]:.3g}" for i in runaways[:8])
    return [f"The trajectory runs away, far beyond the sizes in the problem: it moves {listed}."]


def _note_nonsmoothness(statement: Equations, certificate: Certificate) -> list[str]:
    """Return a warning if the problem has nonsmooth parts, which Theorem 1 does not cover.

    An extremal gets none if the problem has kinks that the state can cross: the check has already
    seen that the trajectory does no more than cross them.
    """
    model = staged_model(statement)
    if split := split_kinks(model):  # Held kinks are within the theory.
        model = split.relaxed
    parts = model.equations.describe_nonsmooth_parts()
    if not parts:
        return []
    is_extremal = certificate.verdict == EXTREMAL
    if is_extremal and (model.ode.functions.switches or model.constraints.kink_count):
        return []
    return [
        f"The problem is nonsmooth, which is outside Theorem 1: {', '.join(parts[:5])}. A verdict "
        "holds only as long as the trajectory rests on no kink."
    ]
