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
ROUGH_STEPS, TRUE_STEPS = 8, 4
# A probe this near to its peak, as a share, is moved onto it by a first-order correction.
SETTLED = 1e-7
# A probe on a kink stays this share of its interval to one side.
BESIDE = 1e-9


class Probed:
    """Probes that slide start from `share`, and end in `self.share`.

    Such a probe's value is the maximum of h near it. Its gradient is that of h at the frozen
    instant, and its Hessian gains -∇ḣ ∇ḣᵀ / ḧ, which `sliding_curvature` gives apart. On a kink
    s = 0, the same holds for h + μ s, where the `mix` μ makes its rate zero.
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
        # The time from each sliding probe to its peak, and whether it has found that or its kink.
        self._ahead, self._found = np.zeros(len(self._sliding)), np.zeros(len(self._sliding), bool)
        self.mix = np.zeros(len(probes))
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
        return self._mixed(values)

    @cached_property
    def local_slopes(self) -> Array:
        """(probes, nz): the gradient in z as it is at the probe's own instant."""
        slopes = self._plant.components.function.slopes(*self._arguments)[1]
        return self._mixed(slopes)

    @cached_property
    def normals(self) -> Array:
        """(probes, nz)."""
        normals = self._chained(self.local_slopes, self._place)
        if self._sliding.size:
            normals[self._sliding] += self._ahead[:, None] * self._turning[0]
        return normals

    def rates(self, chosen: Array) -> tuple[Array, Array]:
        """For the `chosen` probes of the path: ḣ, and its gradient (chosen, nz)."""
        components, place = self._plant.components, self._place[chosen]
        values, slopes = components.with_rates.slopes(*self._arguments)
        own = place, components.path_size + self.probes.component[chosen]
        return values[own], self._chained(slopes[own], place)

    def hessian(self, forces: Array) -> tuple[Array, Array]:
        """The Hessian (K, nz, nz) of `forces` times the values at frozen instants, but for a part
        that is the Hessian of the stages' own increments with these weights (K, n+1)."""
        plant, n, places = self._plant, self._plant.n, len(self._stage)
        weights = np.zeros((places, len(plant.components) + plant.components.kinks))
        np.add.at(weights, (self._place, self.probes.component), forces)
        if self.mix.any():
            kinks = len(plant.components) + self.probes.kink
            np.add.at(weights, (self._place, kinks), forces * self.mix)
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
        normals, bend, moves = self._turning
        half = (normals + bend[:, None] * moves / 2)[:, :, None] * moves[:, None]
        bends = np.maximum(forces[self._sliding], 0)[:, None, None] * (half + half.mT)
        return self._per_stage(self.probes.stage[self._sliding], bends)

    @property
    def on_peak(self) -> Array:
        """The probes that have found a smooth peak, or their kink."""
        found = np.zeros(len(self.probes), dtype=bool)
        found[self._sliding] = self._found
        return found

    @property
    def points(self) -> Array:
        """(probes, nz): z at each probe."""
        return self._points[self._place]

    @property
    def _arguments(self) -> tuple[Array, Array, Array]:
        return self._points, self._instants, self._plant.field.parameters

    def _mixed(self, at_places: Array) -> Array:
        """From values or slopes of all functions at each place, to those of each probe."""
        result, mixed = at_places[self._place, self.probes.component], np.flatnonzero(self.mix)
        kinks = at_places[self._place[mixed], len(self._plant.components) + self.probes.kink[mixed]]
        result[mixed] += (self.mix[mixed] * kinks.T).T
        return result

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
            ahead, _, _ = self._to_goal(z, field.instants(t))
            if self._move(ahead / lengths) < np.sqrt(SETTLED):
                break
        on_kink = self.probes.side[sliding] != 0
        for step in range(TRUE_STEPS):
            self._locate()
            ahead, exists, mix = self._to_goal(self._points[place], self._instants[place])
            unsettled = np.abs(ahead) > np.where(on_kink, BESIDE / 2, SETTLED) * lengths
            if step == TRUE_STEPS - 1 or not self._move(unsettled * ahead / lengths):
                break
        self._found = exists & ~unsettled
        self._ahead, self.mix[sliding] = ahead * (self._found & ~on_kink), mix * self._found

    def _move(self, shares: Array) -> float:
        old = self.share[self._sliding]
        self.share[self._sliding] = np.clip(old + np.clip(shares, -STRIDE, STRIDE), EDGE, 1 - EDGE)
        return float(np.abs(self.share[self._sliding] - old).max())

    def _orders(self, of_all: Array) -> tuple[Array, Array]:
        """From `turning` at each sliding probe, to h and to s with their two rates, (3, probes)."""
        each, probes = np.arange(len(of_all)), self.probes[self._sliding]
        orders = of_all.reshape(len(each), 3, -1, *of_all.shape[2:]).swapaxes(0, 1)
        kink = np.where(probes.side, self._plant.components.path_size + probes.kink, 0)
        return orders[:, each, probes.component], orders[:, each, kink]

    def _to_goal(self, z: Array, instants: Array) -> tuple[Array, Array, Array]:
        """Newton's step in time, whether there is a peak or a crossing to step to, and μ."""
        plant, probes = self._plant, self.probes[self._sliding]
        h, s = self._orders(plant.components.turning.values(z, instants, plant.field.parameters)[0])
        beside = probes.side * BESIDE * self._lengths[probes.stage]
        ahead = np.where(probes.side, beside - s[0] / s[1], -h[1] / h[2])
        exists = np.isfinite(ahead) & ((probes.side != 0) | (h[2] < 0))
        return np.where(exists, ahead, 0.0), exists, finite(-h[1] / s[1]) * (probes.side != 0)

    @cached_property
    def _turning(self) -> tuple[Array, Array, Array]:
        """For each sliding probe: ∇ḣ and ḧ of h + μ s, and the gradient of its instant."""
        plant, sliding, place = self._plant, self._sliding, self._place[self._sliding]
        arguments = self._points[place], self._instants[place], plant.field.parameters
        values, slopes = plant.components.turning.slopes(*arguments)
        (h, s), (h_slopes, s_slopes) = self._orders(values), self._orders(finite(slopes))
        mix, on_kink = self.mix[sliding], self.probes.side[sliding, None] != 0
        normals = self._chained(h_slopes[1] + mix[:, None] * s_slopes[1], place)
        bend = finite(h[2] + mix * s[2])
        crossing = -self._chained(s_slopes[0], place) / s[1][:, None]
        moves = np.where(on_kink, crossing, -normals / bend[:, None])
        return finite(normals), bend, finite(moves) * self._found[:, None]
