"""The forces on the constraints: on the rows of one set of probes, and as a user reads them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..model.equations import Equations
from ..numerics import Array
from .components import label, labelled
from .path import Pushes
from .stages import Expansion

# Instants within this share of an interval of each other are one contact.
SAME_CONTACT = 1e-7
# A force under this share of all those on its constraint is what a barrier leaves behind.
NEGLIGIBLE = 1e-10


class Contact(NamedTuple):
    """A constraint that binds at `time`. Relaxing it by ε improves the cost by ε `multiplier`."""

    constraint: str
    time: float
    multiplier: float


def pushes_on(at: Expansion, row_forces: Array, x: Array | None = None) -> Pushes:
    """From the forces (K, rows), on the sampling times of x if that is a last step beyond `at`."""
    stages = at.stages
    if not stages.probes:
        return Pushes()
    force, time, side = row_forces[stages.probe_rows], at.probed.times, sides(at)
    times = stages.times(at.x if x is None else x)
    time = np.where(side == 0, time, times[stages.probes.stage + (side < 0)])
    return Pushes(stages.probes.component, time, side, force).only(force != 0)


def row_forces(at: Expansion, on_omega: Array, pushes: Pushes, rounding: Array) -> Array:
    """(K, rows), with each push on the nearest probe of its component, or on a peak beside that
    which breaks its bound by more than `rounding` (K, rows)."""
    stages, probes = at.stages, at.stages.probes
    forces = np.zeros(stages.lower.shape)
    forces[:, : stages.omega.rows] = on_omega
    if not probes:
        return forces
    nudge = SAME_CONTACT * np.diff(stages.times(at.x)).mean()
    ours, theirs = at.probed.times + nudge * sides(at), pushes.time + nudge * pushes.side
    values = at.probed.values
    heights = np.where(probes.slides & (values > rounding[stages.probe_rows]), values, 0.0)
    for component in np.intersect1d(pushes.component, probes.component[~probes.idle]):
        own = np.flatnonzero((probes.component == component) & ~probes.idle)
        own = own[np.argsort(ours[own])]
        chosen = pushes.component == component
        nearest = np.searchsorted((ours[own][1:] + ours[own][:-1]) / 2, theirs[chosen])
        around = own[np.clip(nearest[:, None] + [0, -1, 1], 0, len(own) - 1)]
        highest = around[np.arange(len(around)), heights[around].argmax(axis=1)]
        rows = tuple(index[highest] for index in stages.probe_rows)
        np.add.at(forces, rows, pushes.force[chosen])
    return forces


def sample_jumps(at: Expansion, p0: float, row_forces: Array) -> Array:
    """(K+1, nx): how far p jumps as each interval starts."""
    stages, nx = at.stages, at.stages.plant.nx
    jumps = np.zeros_like(at.x)
    jumps[:-1] = -p0 * at.sample_cost_slope[:, :nx]
    if stages.probes:
        force = row_forces[stages.probe_rows] * (sides(at) > 0)
        normals = at.normals[stages.probe_rows][:, :nx]
        np.add.at(jumps, stages.probes.stage, force[:, None] * normals)
    return jumps


def sides(at: Expansion) -> Array:
    """For each probe: 1 as its interval starts, -1 as it ends, and 0 inside."""
    if not at.stages.probes:
        return np.empty(0)
    share = at.probed.share
    return 1.0 * (share < SAME_CONTACT) - (share > 1 - SAME_CONTACT)


def contacts(equations: Equations, pushes: Pushes, factor: float = 1.0) -> tuple[Contact, ...]:
    """In order of time, with the forces on one constraint at one instant added up."""
    totals: dict[tuple[float, str], float] = {}
    whole = np.bincount(pushes.component, np.abs(pushes.force))[pushes.component]
    pushes = pushes.only(np.abs(pushes.force) > NEGLIGIBLE * whole)
    for component, time, _, force in zip(*(part.tolist() for part in pushes)):
        if text := label(equations, component, time, force):
            totals[time, text] = totals.get((time, text), 0.0) + factor * abs(force)
    return tuple(Contact(text, time, totals[time, text]) for time, text in sorted(totals))


def pushes_of(equations: Equations, listed: Iterable[Contact]) -> Pushes:
    """The pushes that give these contacts. On which side of a sampling time is not known."""
    known, rows = labelled(equations), []
    for text, time, multiplier in listed:
        if text not in known:
            raise InputError(f"the solution has a contact with {text}, which the problem lacks")
        component, sign = known[text]
        rows.append((component, time, 0.0, sign * multiplier))
    return Pushes(*map(np.array, zip(*rows)))
