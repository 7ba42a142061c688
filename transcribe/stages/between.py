"""States and costates between the sampling times."""

import numpy as np

from ..errors import SolveError
from ..integration.dense import costates_at, moved_until
from ..integration.error_control import resolve
from ..integration.flow import Collocated
from ..integration.pieces import Spans
from ..model.grid import Schedule
from ..numerics import Array, finite
from ..numerics.sampling import ranges
from .path import Path
from .plant import Plant
from .probed import BESIDE
from .stages import Stages

# Relative to the size of each state: as accurate as the samples themselves.
ACCURACY = 1e-11


def between_samples(plant: Plant, path: Path, p0: float, k: Array, t: Array) -> Array:
    """q(t), or p(t) if the path has forces, (len(t), n), for times that lie in the intervals k.

    The path's costates are those after any jump, and so is p(t).
    """
    if len(k) == 0:
        return np.empty((0, plant.n))
    needed, span = np.unique(k, return_inverse=True)
    stages = Stages(plant, Schedule.of_times(path.times))
    spans = Spans(stages.spans.begin[needed], stages.spans.end[needed])
    z = np.hstack([path.x[:-1], path.u])
    unit = np.abs(np.append(np.abs(z).max(axis=0), path.cost))
    unit = np.where(unit > 0, unit, 1.0)
    share = np.clip((t - path.times[k]) / np.diff(path.times)[k], 0, 1)
    with np.errstate(all="ignore"):
        motion = resolve(plant.field, spans, z[needed], unit, ACCURACY).motion
        if path.forces is None:
            result = path.x[k, : plant.n] + moved_until(motion, span, share)
        else:
            later = (path.forces.costates + p0 * _sample_cost_slope(plant, path))[needed + 1]
            weights = np.column_stack([later[:, : plant.n], np.full(len(later), p0)])
            result = costates_at(motion, weights, span, share)
            result -= _jumps_ahead(plant, path, motion, span, k, t)
    if not np.isfinite(result).all():
        raise SolveError("the dynamics cannot be integrated between the samples of this solution")
    return result


def _sample_cost_slope(plant: Plant, path: Path) -> Array:
    """(K+1, nx)."""
    slope, field = np.zeros_like(path.x), plant.field
    if sample_cost := plant.compiled.sample_cost:
        z = np.hstack([path.x[:-1], path.u])
        instants = field.beside(field.instants(path.times[:-1]), z, 0, path.times[-1])
        slope[:-1] = sample_cost.slopes(z, instants, field.parameters)[1][:, 0, : plant.nx]
    return slope


def _jumps_ahead(
    plant: Plant, path: Path, motion: Collocated, span: Array, k: Array, t: Array
) -> Array:
    """The jumps after each t and up to the end of its interval, carried back to t."""
    assert path.forces
    field, times, pushes = plant.field, path.times, path.forces.pushes
    place, push = ranges(*np.searchsorted(pushes.time, [t, times[k + 1]], side="right"))
    total = np.zeros((len(t), plant.n))
    if not place.size:
        return total
    when, stage = pushes.time[push], k[place]
    until = motion.until(span[place], field.instants(when))
    before = until.z.copy()
    before[:, : plant.n] += until.increments[:, :-1]
    # On a sampling time, the contact is with the control for which the constraint is tighter.
    after = np.hstack([path.x[:-1], path.u])[np.minimum(stage + 1, len(path.u) - 1)]
    h_before, slope_before = _tightest(plant, pushes.component[push], before, when)
    h_after, slope_after = _tightest(plant, pushes.component[push], after, when)
    on_sample = (when == times[stage + 1]) & (when < times[-1])
    is_after = on_sample & (np.abs(h_after) < np.abs(h_before))
    jumps = pushes.force[push, None] * np.where(is_after[:, None], slope_after, slope_before)
    weights = np.pad(jumps[:, : plant.n], ((0, 0), (0, 1)))
    share = finite((t[place] - times[stage]) / (when - times[stage]))
    np.add.at(total, place, costates_at(until, weights, np.arange(len(push)), np.clip(share, 0, 1)))
    return total


def _tightest(plant: Plant, component: Array, z: Array, t: Array) -> tuple[Array, Array]:
    """The value and the gradient of each `component`. The two sides of a band share one text, which
    is all that a contact knows, so the side that is nearer to its bound is taken."""
    field, stated = plant.field, plant.equations.path.labels + plant.equations.samples.labels
    values, slopes = plant.components.function.slopes(z, field.instants(t), field.parameters)
    first = np.arange(values.shape[1])
    first[: len(stated)] = [stated.index(text) for text in stated]
    nearest = np.where(first == first[component, None], np.abs(values), np.inf).argmin(axis=1)
    each = np.arange(len(z)), nearest
    return values[each], slopes[each] + _from_kinks(plant, nearest, z, t)


def _from_kinks(plant: Plant, component: Array, z: Array, t: Array) -> Array | float:
    """μ ∇s for the contacts that lie on a kink s = 0, as `Probed` has it."""
    components, field, each = plant.components, plant.field, np.arange(len(z))
    if not components.kinks:
        return 0.0
    values, slopes = components.turning.slopes(z, field.instants(t), field.parameters)
    (s, rates, _), size = np.split(values, 3, axis=1), components.path_size
    delays = np.nan_to_num(np.abs(s / rates)[:, size:], nan=np.inf)
    kink = size + delays.argmin(axis=1)
    on_kink = (delays.min(axis=1) < 10 * BESIDE * t.max()) & (component < size)
    mix = finite(-rates[each, np.minimum(component, size - 1)] / rates[each, kink]) * on_kink
    return mix[:, None] * finite(slopes[each, kink])
