"""The values of probes on a trajectory, with their derivatives in the z of their stage."""

from functools import cached_property

import numpy as np

from ..integration.flow import Collocated
from ..integration.motion import Motion
from ..integration.pieces import Spans
from ..numerics import Array, finite
from .components import PATH
from .plant import Plant
from .probes import Probes

# A sliding probe stays this share of its interval from the ends, and moves by this much at a time.
EDGE, STRIDE = 1e-9, 0.15
# Newton steps towards a peak: on the collocation polynomial, and then on the true motion.
ROUGH_STEPS, TRUE_STEPS = 8, 3
# A probe this near to its peak, as a share, is moved onto it by a first-order correction.
SETTLED = 1e-7


class Probed:
    """Probes that slide start from `share`, and end in `self.share`.

    Such a probe's value is the maximum of h near it. Its gradient is that of h at the frozen
    instant, and its Hessian gains -∇ḣ ∇ḣᵀ / ḧ, which `sliding_curvature` gives apart.
    """

    def __init__(
        self, plant: Plant, spans: Spans, probes: Probes, z: Array, motion: Motion, share: Array
    ) -> None:
        self._plant, self._spans, self._z, self._motion = plant, spans, z, motion
        self.probes, self.share = probes, share.copy()
        self._on_path = plant.components.kind[probes.component] == PATH
        # All the probes of one kind at one sampling time are read together, in one place.
        starting = ~probes.inner & (share == 0)
        keys = np.where(starting, 2 * probes.stage + self._on_path, -1 - np.arange(len(probes)))
        _, self._leader, self._place = np.unique(keys, return_index=True, return_inverse=True)
        self._stage = probes.stage[self._leader]
        self._inner = np.flatnonzero(probes.inner[self._leader])
        self._ending = np.flatnonzero(~(probes.inner | starting)[self._leader])
        self._sliding = np.flatnonzero(probes.slides)
        self._lengths = plant.field.times(spans.end - spans.begin, z)
        # For each sliding probe: the time from it to its peak, and -1/ḧ. Zero where it has none.
        self._ahead, self._give = np.zeros((2, len(self._sliding)))
        if self._sliding.size:
            self._slide()
        else:
            self._locate()

    @cached_property
    def times(self) -> Array:
        times = self._plant.field.times(self._instants, self._points)[self._place]
        times[self._sliding] += self._ahead
        return times

    @cached_property
    def values(self) -> Array:
        values = self._plant.components.function.values(*self._arguments)[0]
        return values[self._place, self.probes.component]

    @cached_property
    def local_slopes(self) -> Array:
        """(probes, nz): the gradient in z as it is at the probe's own instant."""
        slopes = self._plant.components.function.slopes(*self._arguments)[1]
        return slopes[self._place, self.probes.component]

    @cached_property
    def normals(self) -> Array:
        """(probes, nz)."""
        normals = self._chained(self.local_slopes, self._place)
        if self._sliding.size:
            normals[self._sliding] += self._ahead[:, None] * self._rate_normals
        return normals

    def hessian(self, forces: Array) -> tuple[Array, Array]:
        """The Hessian (K, nz, nz) of `forces` times the values at frozen instants, but for a part
        that is the Hessian of the stages' own increments with these weights (K, n+1)."""
        plant, n, places = self._plant, self._plant.n, len(self._stage)
        weights = np.zeros((places, len(plant.components)))
        np.add.at(weights, (self._place, self.probes.component), forces)
        pulls = np.zeros((places, n + 1))
        np.add.at(pulls[:, :n], self._place, forces[:, None] * finite(self.local_slopes[:, :n]))
        bends = plant.components.function.curvature(*self._arguments, weights)[0]
        bends[~weights.any(axis=1)] = 0
        moved = np.append(self._inner, self._ending)
        whole = np.tile(np.eye(plant.nz), (len(moved), 1, 1))
        whole[:, :n] += self._moves[moved]
        bends[moved] = whole.mT @ bends[moved] @ whole
        if pulls[self._inner].any():
            bends[self._inner] += self._inner_motion.hessian(pulls[self._inner])
        on_increments = np.zeros((len(self._z), n + 1))
        np.add.at(on_increments, self._stage[self._ending], pulls[self._ending])
        return self._per_stage(self._stage, bends), on_increments

    def sliding_curvature(self, forces: Array) -> Array | float:
        """(K, nz, nz): what the movement of the peaks adds to that Hessian."""
        if not self._sliding.size:
            return 0.0
        weights, normals = np.maximum(forces[self._sliding], 0) * self._give, self._rate_normals
        bends = weights[:, None, None] * normals[:, :, None] * normals[:, None]
        return self._per_stage(self.probes.stage[self._sliding], bends)

    @property
    def on_peak(self) -> Array:
        """The probes that have found a smooth peak."""
        found = np.zeros(len(self.probes), dtype=bool)
        found[self._sliding] = self._give > 0
        return found

    @property
    def points(self) -> Array:
        """(probes, nz): z at each probe."""
        return self._points[self._place]

    @property
    def _arguments(self) -> tuple[Array, Array, Array]:
        return self._points, self._instants, self._plant.field.parameters

    def _per_stage(self, stage: Array, blocks: Array) -> Array:
        total = np.zeros((len(self._z), *blocks.shape[1:]))
        np.add.at(total, stage, blocks)
        return total

    def _locate(self) -> None:
        """Find the instant and z of each place."""
        field, stage, leader = self._plant.field, self._stage, self._leader
        begin, end = self._spans.begin[stage], self._spans.end[stage]
        instants = begin + self.share[leader, None] * (end - begin)
        stays = np.isfinite(self.probes.time[leader])
        instants[stays] = field.instants(self.probes.time[leader][stays])
        self._points = self._z[stage]
        self._points[self._ending, : field.n] += self._motion.increments[stage[self._ending], :-1]
        if self._inner.size:
            assert isinstance(self._motion, Collocated)
            self._inner_motion = self._motion.until(stage[self._inner], instants[self._inner])
            self._points[self._inner, : field.n] += self._inner_motion.increments[:, :-1]
        # At a sampling time, a constraint along the path is read from inside its interval.
        side = np.where(self.share[leader] == 0, 1, -1) * self._on_path[leader]
        side[self._inner] = 0
        self._instants = field.beside(instants, self._points, side, self._lengths.sum())

    @cached_property
    def _moves(self) -> Array:
        """(places, n, nz): the derivative of how far the state has moved."""
        moves = np.zeros((len(self._stage), self._plant.n, self._plant.nz))
        moves[self._ending] = self._motion.jacobian[self._stage[self._ending], :-1]
        if self._inner.size:
            moves[self._inner] = self._inner_motion.jacobian[:, :-1]
        return moves

    def _chained(self, slopes: Array, place: Array) -> Array:
        """From gradients in z at places to those in z at the start of their intervals."""
        moved = np.flatnonzero(np.isin(place, np.append(self._inner, self._ending)))
        result = slopes.copy()
        on_state = slopes[moved, : self._plant.n]
        result[moved] += np.einsum("ki,kij->kj", on_state, self._moves[place[moved]])
        return result

    def _slide(self) -> None:
        assert isinstance(self._motion, Collocated)
        field, sliding = self._plant.field, self._sliding
        stage, place = self.probes.stage[sliding], self._place[sliding]
        lengths = self._lengths[stage]
        for _ in range(ROUGH_STEPS):
            t, z = self._motion.points_at(stage, self.share[sliding])
            ahead, _ = self._to_peak(z, field.instants(t))
            if self._move(ahead / lengths) < np.sqrt(SETTLED):
                break
        for step in range(TRUE_STEPS):
            self._locate()
            ahead, give = self._to_peak(self._points[place], self._instants[place])
            unsettled = np.abs(ahead) > SETTLED * lengths
            if step == TRUE_STEPS - 1 or not self._move(unsettled * ahead / lengths):
                break
        self._ahead, self._give = ahead * ~unsettled, give * ~unsettled

    def _move(self, shares: Array) -> float:
        old = self.share[self._sliding]
        self.share[self._sliding] = np.clip(old + np.clip(shares, -STRIDE, STRIDE), EDGE, 1 - EDGE)
        return float(np.abs(self.share[self._sliding] - old).max())

    def _to_peak(self, z: Array, instants: Array) -> tuple[Array, Array]:
        """Newton's step in time, and -1/ḧ. Both are zero where h does not curve down."""
        components, each = self._plant.components, np.arange(len(z))
        both = components.turning.values(z, instants, self._plant.field.parameters)[0]
        rate, bend = both.reshape(len(z), 2, -1)[each, :, self.probes.component[self._sliding]].T
        give = finite(np.where(bend < 0, -1 / bend, 0.0))
        return finite(rate * give), give

    @cached_property
    def _rate_normals(self) -> Array:
        """(sliding probes, nz): ∇ḣ."""
        components, place = self._plant.components, self._place[self._sliding]
        arguments = self._points[place], self._instants[place], self._plant.field.parameters
        slopes = components.with_rates.slopes(*arguments)[1]
        rates = components.path_size + self.probes.component[self._sliding]
        return finite(self._chained(slopes[np.arange(len(place)), rates], place))
