"""The values of probes on a trajectory, with their derivatives in the z of their stage."""

from functools import cached_property

import numpy as np

from ..integration.integrator import CollocationFlow
from ..integration.mesh import Spans
from ..integration.sensitivity import Flow
from ..numerics import Array, finite_or_zero
from .constraints import PATH
from .model import StagedModel
from .points import ConstraintPoints

# A sliding probe stays this share of its interval from the ends, and moves by this much at a time.
END_MARGIN, STRIDE = 1e-9, 0.15
# Newton steps towards a peak: on the collocation polynomial, and then on the true motion.
ROUGH_STEPS, TRUE_STEPS = 8, 4
# A probe this near to its peak, as a share, is moved onto it by a first-order correction.
SETTLED = 1e-7
# A probe on a kink stays this share of its interval to one side.
KINK_OFFSET = 1e-9


class PointEvaluation:
    """Probes that slide start from `share`, and end in `self.share`.

    Such a probe's value is the maximum of h near it. Its gradient is that of h at the frozen
    instant, and its Hessian gains -∇ḣ ∇ḣᵀ / ḧ, which `sliding_curvature` gives apart. On a kink
    s = 0, the same holds for h + μ s, where the `mix` μ makes its rate zero.
    """

    def __init__(
        self,
        model: StagedModel,
        spans: Spans,
        points: ConstraintPoints,
        z: Array,
        flow: Flow,
        share: Array,
    ) -> None:
        self._plant, self._spans, self._z, self._motion = model, spans, z, flow
        self.points, self.fraction = points, share.copy()
        self._on_path = model.constraints.kind[points.constraint] == PATH
        # All the probes of one kind at one sampling time are read together, in one place.
        starting = ~points.is_interior & (share == 0)
        keys = np.where(starting, 2 * points.stage + self._on_path, -1 - np.arange(len(points)))
        _, self._leader, self._place = np.unique(keys, return_index=True, return_inverse=True)
        self._stage = points.stage[self._leader]
        self._inner = np.flatnonzero(points.is_interior[self._leader])
        self._ending = np.flatnonzero(~(points.is_interior | starting)[self._leader])
        self._sliding = np.flatnonzero(points.tracks)
        self._lengths = model.ode.evaluate_times(spans.end - spans.begin, z)
        # The time from each sliding probe to its peak, and whether it has found that or its kink.
        self._ahead, self._found = np.zeros(len(self._sliding)), np.zeros(len(self._sliding), bool)
        self.kink_multipliers = np.zeros(len(points))
        if self._sliding.size:
            self._slide()
        else:
            self._locate()

    @cached_property
    def times(self) -> Array:
        times = self._plant.ode.evaluate_times(self._instants, self._points)[self._place]
        times[self._sliding] += self._ahead
        return times

    @cached_property
    def values(self) -> Array:
        values = self._plant.constraints.function.values(*self._arguments)[0]
        return self._mixed(values)

    @cached_property
    def local_gradients(self) -> Array:
        """(probes, nz): the gradient in z as it is at the probe's own instant."""
        slopes = self._plant.constraints.function.values_and_jacobian(*self._arguments)[1]
        return self._mixed(slopes)

    @cached_property
    def gradients(self) -> Array:
        """(probes, nz)."""
        normals = self._chained(self.local_gradients, self._place)
        if self._sliding.size:
            normals[self._sliding] += self._ahead[:, None] * self._turning[0]
        return normals

    def rates_and_gradients(self, chosen: Array) -> tuple[Array, Array]:
        """For the `chosen` probes of the path: ḣ, and its gradient (chosen, nz)."""
        constraints, place = self._plant.constraints, self._place[chosen]
        values, slopes = constraints.path_with_rate.values_and_jacobian(*self._arguments)
        own = place, constraints.path_size + self.points.constraint[chosen]
        return values[own], self._chained(slopes[own], place)

    def hessian(self, forces: Array) -> tuple[Array, Array]:
        """The Hessian (K, nz, nz) of `forces` times the values at frozen instants, but for a part
        that is the Hessian of the stages' own increments with these weights (K, n+1)."""
        model, n, places = self._plant, self._plant.n, len(self._stage)
        weights = np.zeros((places, len(model.constraints) + model.constraints.kink_count))
        np.add.at(weights, (self._place, self.points.constraint), forces)
        if self.kink_multipliers.any():
            kinks = len(model.constraints) + self.points.kink
            np.add.at(weights, (self._place, kinks), forces * self.kink_multipliers)
        pulls = np.zeros((places, n + 1))
        np.add.at(
            pulls[:, :n], self._place, forces[:, None] * finite_or_zero(self.local_gradients[:, :n])
        )
        bends = model.constraints.function.hessian(*self._arguments, weights)[0]
        bends[~weights.any(axis=1)] = 0
        moved = np.append(self._inner, self._ending)
        whole = np.tile(np.eye(model.nz), (len(moved), 1, 1))
        whole[:, :n] += self._moves[moved]
        bends[moved] = whole.mT @ bends[moved] @ whole
        if pulls[self._inner].any():
            bends[self._inner] += self._inner_motion.hessian(pulls[self._inner])
        on_increments = np.zeros((len(self._z), n + 1))
        np.add.at(on_increments, self._stage[self._ending], pulls[self._ending])
        return self._per_stage(self._stage, bends), on_increments

    def tracking_hessian(self, forces: Array) -> Array | float:
        """(K, nz, nz): what the movement of the peaks adds to that Hessian."""
        if not self._sliding.size:
            return 0.0
        normals, bend, moves = self._turning
        half = (normals + bend[:, None] * moves / 2)[:, :, None] * moves[:, None]
        bends = np.maximum(forces[self._sliding], 0)[:, None, None] * (half + half.mT)
        return self._per_stage(self.points.stage[self._sliding], bends)

    @property
    def at_maximum(self) -> Array:
        """The probes that have found a smooth peak, or their kink."""
        found = np.zeros(len(self.points), dtype=bool)
        found[self._sliding] = self._found
        return found

    @property
    def z(self) -> Array:
        """(probes, nz): z at each probe."""
        return self._points[self._place]

    @property
    def _arguments(self) -> tuple[Array, Array, Array]:
        return self._points, self._instants, self._plant.ode.parameters

    def _mixed(self, at_places: Array) -> Array:
        """From values or slopes of all functions at each place, to those of each probe."""
        result, mixed = (
            at_places[self._place, self.points.constraint],
            np.flatnonzero(self.kink_multipliers),
        )
        kinks = at_places[
            self._place[mixed], len(self._plant.constraints) + self.points.kink[mixed]
        ]
        result[mixed] += (self.kink_multipliers[mixed] * kinks.T).T
        return result

    def _per_stage(self, stage: Array, blocks: Array) -> Array:
        total = np.zeros((len(self._z), *blocks.shape[1:]))
        np.add.at(total, stage, blocks)
        return total

    def _locate(self) -> None:
        """Find the instant and z of each place."""
        ode, stage, leader = self._plant.ode, self._stage, self._leader
        begin, end = self._spans.begin[stage], self._spans.end[stage]
        instants = begin + self.fraction[leader, None] * (end - begin)
        stays = np.isfinite(self.points.time[leader])
        instants[stays] = ode.fixed_instants(self.points.time[leader][stays])
        self._points = self._z[stage]
        self._points[self._ending, : ode.n] += self._motion.increments[stage[self._ending], :-1]
        if self._inner.size:
            assert isinstance(self._motion, CollocationFlow)
            self._inner_motion = self._motion.integrate_until(
                stage[self._inner], instants[self._inner]
            )
            self._points[self._inner, : ode.n] += self._inner_motion.increments[:, :-1]
        # At a sampling time, a constraint along the path is read from inside its interval.
        side = np.where(self.fraction[leader] == 0, 1, -1) * self._on_path[leader]
        side[self._inner] = 0
        self._instants = ode.snap_to_breakpoints(instants, self._points, side, self._lengths.sum())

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
        assert isinstance(self._motion, CollocationFlow)
        ode, sliding = self._plant.ode, self._sliding
        stage, place = self.points.stage[sliding], self._place[sliding]
        lengths = self._lengths[stage]
        for _ in range(ROUGH_STEPS):
            t, z = self._motion.points_at(stage, self.fraction[sliding])
            ahead, _, _ = self._to_goal(z, ode.fixed_instants(t))
            if self._move(ahead / lengths) < np.sqrt(SETTLED):
                break
        on_kink = self.points.side[sliding] != 0
        for step in range(TRUE_STEPS):
            self._locate()
            ahead, exists, mix = self._to_goal(self._points[place], self._instants[place])
            unsettled = np.abs(ahead) > np.where(on_kink, KINK_OFFSET / 2, SETTLED) * lengths
            if step == TRUE_STEPS - 1 or not self._move(unsettled * ahead / lengths):
                break
        self._found = exists & ~unsettled
        self._ahead, self.kink_multipliers[sliding] = (
            ahead * (self._found & ~on_kink),
            mix * self._found,
        )

    def _move(self, shares: Array) -> float:
        old = self.fraction[self._sliding]
        self.fraction[self._sliding] = np.clip(
            old + np.clip(shares, -STRIDE, STRIDE), END_MARGIN, 1 - END_MARGIN
        )
        return float(np.abs(self.fraction[self._sliding] - old).max())

    def _orders(self, of_all: Array) -> tuple[Array, Array]:
        """From `turning` at each sliding probe, to h and to s with their two rates, (3, probes)."""
        each, points = np.arange(len(of_all)), self.points[self._sliding]
        orders = of_all.reshape(len(each), 3, -1, *of_all.shape[2:]).swapaxes(0, 1)
        kink = np.where(points.side, self._plant.constraints.path_size + points.kink, 0)
        return orders[:, each, points.constraint], orders[:, each, kink]

    def _to_goal(self, z: Array, instants: Array) -> tuple[Array, Array, Array]:
        """Newton's step in time, whether there is a peak or a crossing to step to, and μ."""
        model, points = self._plant, self.points[self._sliding]
        h, s = self._orders(
            model.constraints.path_with_two_rates.values(z, instants, model.ode.parameters)[0]
        )
        beside = points.side * KINK_OFFSET * self._lengths[points.stage]
        ahead = np.where(points.side, beside - s[0] / s[1], -h[1] / h[2])
        exists = np.isfinite(ahead) & ((points.side != 0) | (h[2] < 0))
        return (
            np.where(exists, ahead, 0.0),
            exists,
            finite_or_zero(-h[1] / s[1]) * (points.side != 0),
        )

    @cached_property
    def _turning(self) -> tuple[Array, Array, Array]:
        """For each sliding probe: ∇ḣ and ḧ of h + μ s, and the gradient of its instant."""
        model, sliding, place = self._plant, self._sliding, self._place[self._sliding]
        arguments = self._points[place], self._instants[place], model.ode.parameters
        values, slopes = model.constraints.path_with_two_rates.values_and_jacobian(*arguments)
        (h, s), (h_slopes, s_slopes) = self._orders(values), self._orders(finite_or_zero(slopes))
        mix, on_kink = self.kink_multipliers[sliding], self.points.side[sliding, None] != 0
        normals = self._chained(h_slopes[1] + mix[:, None] * s_slopes[1], place)
        bend = finite_or_zero(h[2] + mix * s[2])
        crossing = -self._chained(s_slopes[0], place) / s[1][:, None]
        moves = np.where(on_kink, crossing, -normals / bend[:, None])
        return finite_or_zero(normals), bend, finite_or_zero(moves) * self._found[:, None]
