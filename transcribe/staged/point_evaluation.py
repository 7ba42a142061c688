"""The constraints at their points, with derivatives in the z from which each interval starts.

A point imposes one constraint h at one time. z is the user's state q followed by entries that are
constant in an interval, such as the controls. ∇ is the gradient in z, and a dot is d/dt.

A tracking point is the local reduction of semi-infinite programming. Its row is h(τ(z), z), where
τ is a local maximum of h in time, found by Newton's method on ḣ = 0. Since ḣ is zero there, the
movement of τ drops out of the gradient, and enters only the Hessian:

    gradient = ∇h        Hessian = ∇²h - ∇ḣ ∇ḣᵀ / ḧ

With that last term SQP keeps its quadratic convergence, which points at fixed times would lose.

A kink is where a function s, such as the argument of `abs` in h, changes sign. A point that tracks
one has τ solve s = 0 instead. There h + μ s takes the place of h: it has the same value, and the
kink's multiplier μ = -ḣ / ṡ makes its rate zero.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..integration.integrator import CollocationFlow
from ..integration.mesh import Spans
from ..integration.partial import PartialFlow
from ..integration.sensitivity import Flow
from ..numerics import Array, finite_or_zero
from .model import StagedModel
from .points import ConstraintPoints

# A tracking point stays this fraction of its interval from the ends, which static points cover.
END_MARGIN = 1e-9
# A Newton step moves it by at most this fraction, so that it keeps to its own maximum.
MAX_TRACKING_STEP = 0.15
# Newton steps on the collocation polynomial, which are cheap and bring a point close.
MAX_POLYNOMIAL_TRACKING_STEPS = 8
# Rounds that follow on the accurate states, each of which costs an integration.
MAX_INTEGRATED_TRACKING_STEPS = 4
# A point within this fraction of its maximum has converged: a first-order correction does the rest.
TRACKING_TOLERANCE = 1e-7
# A point on a kink stays this fraction of its interval to one side, so that h is that side's.
KINK_OFFSET = 1e-9


class _TrackingDerivatives(NamedTuple):
    """Derivatives at each tracking point. On a kink, h stands for h + μ s.

    Attributes:
        rate_gradient: ∇ḣ, (tracking points, nz).
        second_rate: ḧ, (tracking points,).
        time_gradient: ∇τ, (tracking points, nz). It is -∇ḣ / ḧ at a maximum, -∇s / ṡ on a kink,
            and zero for a point that has found neither.
    """

    rate_gradient: Array
    second_rate: Array
    time_gradient: Array


class PointEvaluation:
    """The values and derivatives of the constraints at `points`, on one trajectory.

    The constraint function is evaluated once for each location, a place in an interval. The points
    at one fixed fraction share two locations, one for the path constraints and one for the rest,
    which differ if the data jump at that time. Every other point has a location of its own.

    Attributes:
        fraction: (points,), where each point lies in its interval, after tracking.
        kink_multipliers: (points,), μ for a point that has found its kink, and else zero.
    """

    def __init__(
        self,
        model: StagedModel,
        spans: Spans,
        points: ConstraintPoints,
        z: Array,
        flow: Flow,
        start_fraction: Array,
    ) -> None:
        """Move the tracking points from `start_fraction` (points,), and find z at every point.

        `flow` integrates the `spans` from z (K, nz). It must be a collocation flow if any point
        lies inside its interval.
        """
        self._model = model
        self._spans = spans
        self._stage_z = z
        self._flow = flow
        self._lengths = model.ode.evaluate_times(spans.end - spans.begin, z)
        self.points = points
        self.fraction = start_fraction.copy()
        self.kink_multipliers = np.zeros(len(points))
        self._is_path = model.constraints.follows_path[points.constraint]

        # Points with equal keys share a location. `_location` gives each point's location, and
        # `_first_point` gives one point of each location.
        at_start = ~points.is_interior & (start_fraction == 0)
        is_alone = points.tracks | np.isfinite(points.time)
        # The real part tells the stage and the two kinds apart, and the imaginary part the place.
        shared = 2 * points.stage + self._is_path + 1j * start_fraction
        keys = np.where(is_alone, -1 - np.arange(len(points)), shared)
        _, self._first_point, self._location = np.unique(
            keys, return_index=True, return_inverse=True
        )
        self._location_stage = points.stage[self._first_point]
        # The indices of the locations that lie inside their intervals, and at their ends.
        self._inside = np.flatnonzero(points.is_interior[self._first_point])
        self._at_end = np.flatnonzero(~(points.is_interior | at_start)[self._first_point])

        # The indices of the tracking points; and for each, whether it has reached its maximum or
        # its kink, and the little time that is left to that maximum.
        self._tracking = np.flatnonzero(points.tracks)
        self._converged = np.zeros(len(self._tracking), bool)
        self._time_to_maximum = np.zeros(len(self._tracking))
        if self._tracking.size:
            self._track()
        else:
            self._integrate_to_locations()

    @cached_property
    def times(self) -> Array:
        """The time (points,) of each point."""
        location_times = self._model.ode.evaluate_times(self._instants, self._location_z)
        times = location_times[self._location]
        times[self._tracking] += self._time_to_maximum
        return times

    @property
    def z(self) -> Array:
        """z (points, nz) at each point: that of its stage, with q integrated up to the point."""
        return self._location_z[self._location]

    @property
    def locations(self) -> tuple[Array, Array]:
        """One point (locations,) at each distinct location, and each point's location (points,)."""
        return self._first_point, self._location

    @property
    def at_maximum(self) -> Array:
        """A mask (points,) of the tracking points that reached a smooth maximum, or their kink."""
        converged = np.zeros(len(self.points), dtype=bool)
        converged[self._tracking] = self._converged
        return converged

    def drifts(self, z_change: Array) -> Array:
        """The fraction (points,) of its interval by which each moves with `z_change` (K, nz)."""
        drifts = np.zeros(len(self.points))
        if self._tracking.size:
            stage = self.points.stage[self._tracking]
            shifts = np.sum(self._tracking_derivatives.time_gradient * z_change[stage], axis=1)
            drifts[self._tracking] = np.abs(shifts) / self._lengths[stage]
        return drifts

    @cached_property
    def values(self) -> Array:
        """h (points,) at each point, or h + μ s on a kink."""
        (values,) = self._model.constraints.function.values(*self._arguments)
        return self._pick_for_points(values)

    @cached_property
    def local_gradients(self) -> Array:
        """The gradient (points, nz) of each value in z as it is at the point itself."""
        _, jacobian = self._model.constraints.function.values_and_jacobian(*self._arguments)
        return self._pick_for_points(jacobian)

    @cached_property
    def gradients(self) -> Array:
        """The gradient (points, nz) of each value in the z of its stage.

        A converged tracking point may still be a tiny time δ short of its maximum. δ ∇ḣ is added,
        which gives the gradient at the maximum to first order.
        """
        gradients = self._chain_to_stage(self.local_gradients, self._location)
        if self._tracking.size:
            rate_gradient = self._tracking_derivatives.rate_gradient
            gradients[self._tracking] += self._time_to_maximum[:, None] * rate_gradient
        return gradients

    def rates_and_gradients(self, chosen: Array) -> tuple[Array, Array]:
        """ḣ (chosen,) and its gradient (chosen, nz) in the stage's z, at the `chosen` points.

        They must be points of path constraints.
        """
        constraints = self._model.constraints
        values, jacobian = constraints.path_with_rate.values_and_jacobian(*self._arguments)
        location = self._location[chosen]
        output = constraints.path_size + self.points.constraint[chosen]
        return values[location, output], self._chain_to_stage(jacobian[location, output], location)

    def hessian(self, multipliers: Array) -> tuple[Array, Array, Array | None]:
        """The Hessian of `multipliers` (points,) times the values, if tracking points stood still.

        For one point it is Jᵀ ∇²h J + ∂h/∂q · ∇²q, where J is the Jacobian of z at the point in the
        z of its stage. Returns blocks (K, nz, nz), which lack what the stage's own flow adds to
        ∇²q, and the two arguments of `Flow.hessian` that give that part. The caller computes that
        Hessian anyway, and adds these weights to its own.
        """
        model, constraints, n = self._model, self._model.constraints, self._model.n
        location_count = len(self._location_stage)

        # At each location, the weights on the outputs of the constraint function, and on q.
        on_outputs = np.zeros((location_count, len(constraints) + constraints.kink_count))
        np.add.at(on_outputs, (self._location, self.points.constraint), multipliers)
        if self.kink_multipliers.any():
            kink_output = len(constraints) + self.points.kink
            on_kinks = multipliers * self.kink_multipliers
            np.add.at(on_outputs, (self._location, kink_output), on_kinks)
        on_state = np.zeros((location_count, n + 1))
        state_gradients = finite_or_zero(self.local_gradients[:, :n])
        np.add.at(on_state[:, :n], self._location, multipliers[:, None] * state_gradients)

        (blocks,) = constraints.function.hessian(*self._arguments, on_outputs)
        blocks[~on_outputs.any(axis=1)] = 0  # A zero weight times an infinite Hessian gave NaN.
        displaced = np.append(self._inside, self._at_end)
        z_jacobian = np.tile(np.eye(model.nz), (len(displaced), 1, 1))
        z_jacobian[:, :n] += self._displacement_jacobian[displaced]
        blocks[displaced] = z_jacobian.mT @ blocks[displaced] @ z_jacobian

        on_entries = None
        if on_state[self._inside].any():
            of_last_steps, on_entries = self._flow_to_inside.hessian(on_state[self._inside, :n])
            blocks[self._inside] += of_last_steps
        on_increments = np.zeros((len(self._stage_z), n + 1))
        np.add.at(on_increments, self._location_stage[self._at_end], on_state[self._at_end])
        return self._sum_per_stage(self._location_stage, blocks), on_increments, on_entries

    def tracking_hessian(self, multipliers: Array) -> Array | float:
        """What the movement of the tracking points adds to `hessian`: (K, nz, nz), or 0.0 for none.

        Each adds its multiplier, if that is positive, times ∇ḣ ∇τᵀ + ∇τ ∇ḣᵀ + ḧ ∇τ ∇τᵀ for its time
        τ. At a smooth maximum, that is -∇ḣ ∇ḣᵀ / ḧ. `multipliers` is (points,).
        """
        if not self._tracking.size:
            return 0.0
        rate_gradient, second_rate, time_gradient = self._tracking_derivatives
        left = rate_gradient + second_rate[:, None] * time_gradient / 2
        half = left[:, :, None] * time_gradient[:, None]
        blocks = np.maximum(multipliers[self._tracking], 0)[:, None, None] * (half + half.mT)
        return self._sum_per_stage(self.points.stage[self._tracking], blocks)

    # Locations

    def _integrate_to_locations(self) -> None:
        """Set the instant and z of each location, for the present `fraction` of the points."""
        ode, stage = self._model.ode, self._location_stage
        fraction = self.fraction[self._first_point]
        begin, end = self._spans.begin[stage], self._spans.end[stage]
        instants = begin + fraction[:, None] * (end - begin)
        fixed_time = self.points.time[self._first_point]
        has_fixed_time = np.isfinite(fixed_time)
        instants[has_fixed_time] = ode.fixed_instants(fixed_time[has_fixed_time])

        z, inside, at_end = self._stage_z[stage], self._inside, self._at_end
        z[at_end, : ode.n] += self._flow.increments[stage[at_end], :-1]
        if inside.size:
            assert isinstance(self._flow, CollocationFlow)
            self._flow_to_inside = PartialFlow(self._flow, stage[inside], instants[inside])
            z[inside, : ode.n] += self._flow_to_inside.displacements
        self._location_z = z

        # Where the data jump at a sampling time, a path constraint is read from inside its
        # interval: just after the start (1), or just before the end (-1). Others get the side 0.
        side = np.where(fraction == 0, 1, -1) * self._is_path[self._first_point]
        side[inside] = 0
        self._instants = ode.snap_to_breakpoints(instants, z, side, self._lengths.sum())

    @property
    def _arguments(self) -> tuple[Array, Array, Array]:
        """(z, instants, parameters) for a `PointFunction` at the locations."""
        return self._location_z, self._instants, self._model.ode.parameters

    @cached_property
    def _displacement_jacobian(self) -> Array:
        """The Jacobian (locations, n, nz) of q(location) - q(t_k), in the stage's z."""
        stage = self._location_stage
        jacobian = np.zeros((len(stage), self._model.n, self._model.nz))
        jacobian[self._at_end] = self._flow.jacobian[stage[self._at_end], :-1]
        if self._inside.size:
            jacobian[self._inside] = self._flow_to_inside.jacobian
        return jacobian

    def _chain_to_stage(self, gradients: Array, location: Array) -> Array:
        """Gradients in the stage's z, from `gradients` (entries, nz) in z at each one's `location`.

        By the chain rule, each gains its entries for q times the `_displacement_jacobian`.
        """
        displaced = np.flatnonzero(np.isin(location, np.append(self._inside, self._at_end)))
        in_state = gradients[displaced, : self._model.n]
        jacobian = self._displacement_jacobian[location[displaced]]
        result = gradients.copy()
        result[displaced] += np.einsum("ki,kij->kj", in_state, jacobian)
        return result

    def _pick_for_points(self, outputs: Array) -> Array:
        """Each point's h + μ s or its gradient, (points, ...), picked from `outputs`.

        Those are the constraint function's values or Jacobian, (locations, outputs, ...).
        """
        result = outputs[self._location, self.points.constraint]
        on_kink = np.flatnonzero(self.kink_multipliers)
        kink_output = len(self._model.constraints) + self.points.kink[on_kink]
        s = outputs[self._location[on_kink], kink_output]
        result[on_kink] += (self.kink_multipliers[on_kink] * s.T).T  # μ broadcasts along axis 0.
        return result

    def _sum_per_stage(self, stage: Array, blocks: Array) -> Array:
        """The sums (K, ...) of the `blocks` (entries, ...) that belong to each `stage`."""
        total = np.zeros((len(self._stage_z), *blocks.shape[1:]))
        np.add.at(total, stage, blocks)
        return total

    # Tracking

    def _track(self) -> None:
        """Move each tracking point to its maximum or its kink, by Newton's method in time.

        The first steps read the collocation polynomial, and the last ones integrate to the points.
        A point that does not converge stays where it got to, and is taken not to move with z.
        """
        assert isinstance(self._flow, CollocationFlow)
        ode, tracking = self._model.ode, self._tracking
        stage, location = self.points.stage[tracking], self._location[tracking]
        lengths = self._lengths[stage]
        for _ in range(MAX_POLYNOMIAL_TRACKING_STEPS):
            t, z = self._flow.points_at(stage, self.fraction[tracking])
            step, _, _ = self._newton_step(z, ode.fixed_instants(t))
            # Convergence is quadratic, so a step under √tolerance leaves an error of its square.
            if self._move_points(step / lengths) < np.sqrt(TRACKING_TOLERANCE):
                break

        on_kink = self.points.side[tracking] != 0
        tolerance = np.where(on_kink, KINK_OFFSET / 2, TRACKING_TOLERANCE) * lengths
        for iteration in range(MAX_INTEGRATED_TRACKING_STEPS):
            self._integrate_to_locations()
            z, instants = self._location_z[location], self._instants[location]
            step, has_target, kink_multipliers = self._newton_step(z, instants)
            is_far = np.abs(step) > tolerance
            # The last round moves nothing, so that z stays that of the points' fractions.
            is_last = iteration == MAX_INTEGRATED_TRACKING_STEPS - 1
            if is_last or not self._move_points(is_far * step / lengths):
                break
        self._converged = has_target & ~is_far
        self._time_to_maximum = step * (self._converged & ~on_kink)
        self.kink_multipliers[tracking] = kink_multipliers * self._converged

    def _newton_step(self, z: Array, instants: Array) -> tuple[Array, Array, Array]:
        """Newton's step in time for each tracking point, from its z and its instant.

        Returns three arrays (tracking points,). The step is -ḣ / ḧ towards a maximum, or -s / ṡ
        plus `KINK_OFFSET` to the point's side of a kink. The mask is False, and the step zero, if
        the step is not finite or a maximum is sought where ḧ >= 0. Last is μ, or zero off a kink.
        """
        model, points = self._model, self.points[self._tracking]
        (outputs,) = model.constraints.path_with_two_rates.values(z, instants, model.ode.parameters)
        h, s = self._split_by_order(outputs)  # h[i] and s[i] are the i-th time derivatives.
        on_kink = points.side != 0
        offset = points.side * KINK_OFFSET * self._lengths[points.stage]
        step = np.where(on_kink, offset - s[0] / s[1], -h[1] / h[2])
        has_target = np.isfinite(step) & (on_kink | (h[2] < 0))
        kink_multipliers = finite_or_zero(-h[1] / s[1]) * on_kink
        return np.where(has_target, step, 0.0), has_target, kink_multipliers

    def _move_points(self, steps: Array) -> float:
        """Add `steps` to the tracking points' fractions, within limits. Return the largest move."""
        old = self.fraction[self._tracking]
        steps = np.clip(steps, -MAX_TRACKING_STEP, MAX_TRACKING_STEP)
        new = np.clip(old + steps, END_MARGIN, 1 - END_MARGIN)
        self.fraction[self._tracking] = new
        return float(np.abs(new - old).max())

    def _split_by_order(self, outputs: Array) -> tuple[Array, Array]:
        """Each tracking point's own (h, ḣ, ḧ) and (s, ṡ, s̈), both (3, tracking points, ...).

        `outputs` are the values or the Jacobian of `path_with_two_rates` at those points. For a
        point that is on no kink, s is a placeholder.
        """
        points = self.points[self._tracking]
        each = np.arange(len(outputs))
        by_order = outputs.reshape(len(each), 3, -1, *outputs.shape[2:]).swapaxes(0, 1)
        kink_output = np.where(points.side, self._model.constraints.path_size + points.kink, 0)
        return by_order[:, each, points.constraint], by_order[:, each, kink_output]

    @cached_property
    def _tracking_derivatives(self) -> _TrackingDerivatives:
        """∇ḣ, ḧ and ∇τ at the tracking points, in the stage's z. What is not finite is zero."""
        model, tracking = self._model, self._tracking
        location = self._location[tracking]
        values, jacobian = model.constraints.path_with_two_rates.values_and_jacobian(
            self._location_z[location], self._instants[location], model.ode.parameters
        )
        h, s = self._split_by_order(values)  # h[i] and s[i] are the i-th time derivatives.
        h_gradient, s_gradient = self._split_by_order(finite_or_zero(jacobian))
        mu = self.kink_multipliers[tracking]
        rate_gradient = self._chain_to_stage(h_gradient[1] + mu[:, None] * s_gradient[1], location)
        second_rate = finite_or_zero(h[2] + mu * s[2])

        of_kink = -self._chain_to_stage(s_gradient[0], location) / s[1][:, None]
        of_maximum = -rate_gradient / second_rate[:, None]
        on_kink = self.points.side[tracking, None] != 0
        time_gradient = finite_or_zero(np.where(on_kink, of_kink, of_maximum))
        return _TrackingDerivatives(
            finite_or_zero(rate_gradient), second_rate, time_gradient * self._converged[:, None]
        )
