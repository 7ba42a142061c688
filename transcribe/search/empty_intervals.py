"""With free sampling times an interval may shrink to nothing. Its control is then put to use."""

import contextlib

import numpy as np

from ..direct.ipopt import NEAR
from ..direct.nlp import Iterate, NoSolution
from ..direct.passes import TIE, Transcription
from ..numerics import Array

# An interval under this share of the mean is empty.
EMPTY = 1e-6
# The longest intervals, into which an empty one is tried.
TRIED = 3
# The share of the cost's unit that may be lost when an empty interval is taken out.
NO_WORSE = 1e-8
# The share of the mean that an empty interval keeps where it is of use.
OPENED = 1e-10


def without_empty_intervals(transcription: Transcription, found: Iterate) -> Iterate:
    """Each empty interval is moved into a long one. Where that gains nothing, it stays there as one
    half of that interval, with the same control. Where that loses, as when two samples at one
    instant make two steps of a rate limit, it stays empty."""
    schedule = transcription.plant.equations.grid.schedule()
    for _ in range(len(found.path.u)):
        if not _empty(found).any():
            return found
        longest = np.argsort(-np.diff(found.path.times), kind="stable")[:TRIED]
        for k in longest[~_empty(found)[longest]]:
            with contextlib.suppress(NoSolution):
                rough = transcription.explore(schedule, _moved(transcription, found, k), NEAR)
                better = transcription.refine(schedule, rough)
                if better.path.cost < found.path.cost - TIE * found.scale.cost:
                    found = better
                    break
        else:
            break
    merged = found
    while _empty(merged).any():
        merged = _moved(transcription, merged, int(np.argmax(np.diff(merged.path.times))))
    if merged is found:
        return found
    with contextlib.suppress(NoSolution):
        merged = transcription.refine(schedule, merged)
        no_worse = merged.path.cost <= found.path.cost + NO_WORSE * found.scale.cost
        if no_worse and not _empty(merged).any():
            return merged
    return _opened(transcription, found)


def _opened(transcription: Transcription, found: Iterate) -> Iterate:
    """With a length for each empty interval, so that the times increase."""
    plant, path = transcription.plant, found.path
    lengths = np.diff(path.times)
    lengths = np.maximum(lengths, OPENED * lengths.mean())
    times = np.append(0, np.cumsum(lengths)) * (path.times[-1] / lengths.sum())
    opened = plant.path(times, path.x[:, : plant.n], path.u[:, : plant.m])
    return Iterate(opened._replace(forces=path.forces, cost=path.cost), found.scale)


def _empty(found: Iterate) -> Array:
    lengths = np.diff(found.path.times)
    return lengths < EMPTY * lengths.mean()


def _moved(transcription: Transcription, found: Iterate, k: int) -> Iterate:
    """With the first empty interval taken out, and the interval k split in two."""
    plant, path = transcription.plant, found.path
    assert path.forces
    gone = int(np.argmax(_empty(found)))

    def nodes(values: Array) -> Array:
        split = np.insert(values, k + 1, (values[k] + values[k + 1]) / 2, axis=0)
        return np.delete(split, max(gone + (gone > k), 1), axis=0)

    def intervals(values: Array) -> Array:
        return np.delete(np.insert(values, k, values[k], axis=0), gone + (gone > k), axis=0)

    q, controls = nodes(path.x[:, : plant.n]), intervals(path.u[:, : plant.m])
    moved = plant.path(nodes(path.times), q, controls)
    forces = path.forces._replace(
        costates=nodes(path.forces.costates), rows=intervals(path.forces.rows)
    )
    return Iterate(moved._replace(forces=forces, cost=path.cost), found.scale)
