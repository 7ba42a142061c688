"""Integration by collocation on a given mesh, with event location and dense output.

A span is an interval of time with its own z: the n initial states, and then constants such as the
controls. Its pieces are the collocation elements, and a displacement is the state less the span's
initial state. The flow gives each span's increments: the change in the state, and the running cost.
An instant is a time as coefficients on (1, the free times in z).

The mesh does not adapt here. So the flow is a smooth function of z, as a solver needs while it
iterates; `error_control` refines the mesh between such runs.

An event is where the state crosses a kink of the rhs, at a zero of an event function s(t, z), such
as the argument of abs (the `switches` of the ODE). Each event is located on the collocation
polynomial, and enclosed in an *event bracket*: a tiny piece of its own, so that the rhs is smooth
on the pieces to either side. The rhs is taken to be continuous there. The Jacobian then needs no
correction, and the Hessian gains a term of rank one. Where the rhs jumps with the state, the
derivatives lack the effect of the event's movement.

Dense output takes one more collocation step to the point that is asked for. So states and costates
inside a span are as accurate as at its ends.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..numerics import EPSILON, Array, expand_ranges, find_bracketed_roots, finite_or_zero
from .collocation import CollocationEquations, radau_tableau
from .mesh import NO_LOCATIONS, Locations, Pieces, Spans, split_spans
from .ode import Ode
from .sensitivity import CollocationSolution

# Sign changes are located to this fraction of their span, which is well within an event bracket.
EVENT_TOLERANCE = 1e-12
# An event bracket extends this fraction of the span to either side of its event. That is too short
# for the kink inside it to cause an error that matters.
EVENT_BRACKET = 1e-10
# Rounding blurs a slow crossing by a large state. Its bracket is wider, but at most this.
MAX_EVENT_BRACKET = 1e-6
# Where the rhs stays twice differentiable, a piece need only end this near to the event. The error
# is of the fourth order in that distance.
KNOT_TOLERANCE = 1e-4
# A turning point of an event function is located to this fraction of its span.
TURN_TOLERANCE = 1e-6
# New brackets change the solution, and so move the events. They are placed at most this often.
MAX_BRACKET_ROUNDS = 8


class Events(NamedTuple):
    """Where the state crosses a switch of the rhs, in order.

    Attributes:
        kinks: where a derivative of the rhs jumps. Each lies in an event bracket.
        knots: where only a third derivative does, as in a spline. A piece ends near each.
        radii: how far the bracket of each kink extends to either side, as a fraction of its span.
    """

    kinks: Locations = NO_LOCATIONS
    knots: Locations = NO_LOCATIONS
    radii: Array = np.empty(0)


NO_EVENTS = Events()


class Mesh(NamedTuple):
    """How the spans are discretised.

    Attributes:
        points: where the spans are split, apart from breakpoints and event brackets.
        node_count: the number of collocation nodes on every piece.
        stiff: whether to go straight to Newton's method, since fixed-point iteration has failed.
    """

    points: Locations = NO_LOCATIONS
    node_count: int = 2
    stiff: bool = False


@dataclass(frozen=True, eq=False)
class Integrator:
    """Radau collocation of one ODE over given spans, on a mesh that stays as it is.

    The collocation equations are solved to `precision`, relative to the `nominal` value (n,) of
    each state. The error of the discretisation itself is not measured here.
    """

    ode: Ode
    spans: Spans
    mesh: Mesh
    nominal: Array
    precision: float

    def integrate(self, z: Array, near: "CollocationFlow | None" = None) -> "CollocationFlow":
        """Return the flow from z (spans, nz).

        `near` is a flow over the same spans from a nearby z, on any mesh. It saves work by giving
        the first guess at the solution and at its events.
        """
        events = near.events if near else NO_EVENTS
        pieces = near.pieces if near and self._can_reuse_pieces(near) else self._split(z, events)
        equations = CollocationEquations(self.ode, pieces, radau_tableau(self.mesh.node_count), z)
        guess = near.predict_displacements(equations) if near else np.zeros(equations.shape)
        return self.bracket_events(self.solve(equations, guess, events))

    def solve(
        self, equations: CollocationEquations, guess: Array, events: Events
    ) -> "CollocationFlow":
        """Solve `equations` from a `guess` at the displacements, in which NaN counts as zero.

        `events` are those that the equations' pieces already bracket. No others are sought.
        """
        displacements, used_fixed_point = equations.solve(
            finite_or_zero(guess), self.nominal, self.precision, try_fixed_point=not self.mesh.stiff
        )
        return CollocationFlow(self, equations, displacements, events, used_fixed_point)

    def bracket_events(self, flow: "CollocationFlow") -> "CollocationFlow":
        """Return `flow`, integrated again as often as it takes to get each event into a bracket.

        That ends once new brackets leave the states as they were. An event at which the state only
        grazes a kink is ill-conditioned, and would move for ever to no effect. If the events still
        move after `MAX_BRACKET_ROUNDS`, the last flow is returned all the same.
        """
        ode = self.ode
        switches = ode.functions.switches
        if switches is None:
            return flow

        def switch_values(t: Array, z: Array) -> Array:
            """Return the event functions (points, switches)."""
            return switches.values(z, ode.fixed_instants(t), ode.parameters)[0]

        tolerance = np.where(ode.functions.is_switch_gentle, KNOT_TOLERANCE / 4, EVENT_TOLERANCE)
        for _ in range(MAX_BRACKET_ROUNDS):
            scan = _with_closest_approaches(flow, sample_locations(flow))
            crossings, switch, _ = find_sign_changes(flow, switch_values, scan, tolerance)
            is_knot = ode.functions.is_switch_gentle[switch]
            knots = crossings.select(is_knot).distinct(KNOT_TOLERANCE)
            kinks = crossings.select(~is_knot)
            has_kinks = kinks.is_near(flow.events.kinks, flow.events.radii / 2)
            if has_kinks and knots.is_near(flow.events.knots, KNOT_TOLERANCE):
                break
            events = Events(kinks, knots, _bracket_radii(flow, kinks, switch[~is_knot]))
            equations = CollocationEquations(ode, self._split(flow.z, events), flow.tableau, flow.z)
            last, flow = flow, self.solve(equations, flow.predict_displacements(equations), events)
            change = np.abs(flow.increments - last.increments)[:, :-1] / self.nominal
            if change.max() <= self.precision + 4 * EPSILON:
                break
        return flow

    def _split(self, z: Array, events: Events) -> Pieces:
        """Split the spans at the mesh points, the breakpoints, the event brackets and the knots."""
        span, fraction = events.kinks
        ends = np.append(fraction - events.radii, fraction + events.radii)
        brackets = Locations(np.tile(span, 2), np.clip(ends, 0, 1))
        points = self.mesh.points.concatenate(brackets).concatenate(events.knots)
        return split_spans(self.ode, self.spans, points, z)

    def _can_reuse_pieces(self, near: "CollocationFlow") -> bool:
        """Return whether this integration can start from the pieces of `near`.

        The ODE, spans and mesh points must be the very same objects. Event brackets may be out of
        date, since `bracket_events` corrects them afterwards. But with free times a span can slide
        past a breakpoint, so any explicit dependence on time then forbids the reuse.
        """
        other, functions = near.integrator, self.ode.functions
        if other.mesh.points is not self.mesh.points or other.spans is not self.spans:
            return False
        breakpoints_may_move = functions.time_indices and functions.signals.depends_on_time
        return other.ode is self.ode and not breakpoints_may_move


class CollocationFlow(CollocationSolution):
    """A `Flow` by collocation, which knows its integrator and its events.

    Attributes:
        z (spans, nz): where each span starts.
        events: where the state crosses a switch of the rhs.
        used_fixed_point: whether fixed-point iteration solved the equations, not Newton's method.
    """

    def __init__(
        self,
        integrator: Integrator,
        equations: CollocationEquations,
        displacements: Array,
        events: Events,
        used_fixed_point: bool,
    ) -> None:
        super().__init__(equations, displacements, integrator.nominal)
        self.integrator = integrator
        self.events = events
        self.used_fixed_point = used_fixed_point
        self.z = equations.z[self.pieces.firsts]

    def integrate_from(self, z: Array) -> "CollocationFlow":
        """Return the flow from another z (spans, nz) on this mesh, with this flow as the guess."""
        return self.integrator.integrate(z, self)

    def integrate_until(self, span: Array, end: Array) -> "CollocationFlow":
        """Return the flow from the start of each `span` (count,) to an instant `end` within it.

        `end` is (count, 1 + time indices), and a span may be named more than once. Each entry is
        one span of the result, which keeps the mesh points that lie before its end.
        """
        ode, spans, mesh = self.integrator.ode, self.integrator.spans, self.integrator.mesh
        z = self.z[span]
        begin = spans.begin[span]
        full_length = ode.evaluate_times(spans.end[span] - begin, z)
        end_fraction = finite_or_zero(ode.evaluate_times(end - begin, z) / full_length)

        # Complex numbers sort by their real part first, so these keys order by span, then fraction.
        keys = np.sort(mesh.points.span + 1j * mesh.points.fraction)
        starts, stops = np.searchsorted(keys, [span, span + 1j * np.clip(end_fraction, 0, 1)])
        owner, index = expand_ranges(starts, stops)
        mesh = mesh._replace(points=Locations(owner, keys[index].imag / end_fraction[owner]))

        integrator = replace(self.integrator, spans=Spans(begin, end), mesh=mesh)
        pieces = split_spans(ode, integrator.spans, mesh.points, z)
        equations = CollocationEquations(ode, pieces, self.tableau, z)
        guess = self._interpolate_to(equations, span[pieces.span], end_fraction[pieces.span, None])
        return integrator.bracket_events(integrator.solve(equations, guess, NO_EVENTS))

    def predict_displacements(self, equations: CollocationEquations) -> Array:
        """Return a guess (pieces, nodes, n) at the solution of other `equations` on these spans.

        If their pieces and nodes correspond to this flow's, it is this solution, corrected to first
        order for the change in z if its sensitivities are already computed. Otherwise this solution
        is interpolated.
        """
        span = equations.pieces.span
        same_shape = equations.shape == self.displacements.shape
        if not (same_shape and np.array_equal(span, self.pieces.span)):
            return self._interpolate_to(equations, span, 1.0)
        # A cached property is in `vars` once it is computed. A guess is not worth computing it for.
        if "piece_sensitivities" not in vars(self):
            return self.displacements
        z_change = (equations.z - self.equations.z)[:, None, :, None]
        return self.displacements + (self.sensitivities @ z_change)[..., 0]

    def _interpolate_to(
        self, equations: CollocationEquations, span: Array, coverage: Array | float
    ) -> Array:
        """Return this flow's displacements (pieces, nodes, n) at the nodes of other `equations`.

        For each piece of `equations`, `span` (pieces,) says in which span of this flow it lies. The
        two spans begin together, and `coverage` (pieces, 1) is the length of the new span over that
        of this flow's span.
        """
        pieces, nodes = equations.pieces, equations.tableau.nodes
        fractions = coverage * (pieces.begin_fraction[:, None] + np.outer(pieces.widths, nodes))
        piece, piece_fraction = self.pieces.locate(np.repeat(span, len(nodes)), fractions.ravel())
        return self.interpolate(piece, piece_fraction).reshape(equations.shape)

    def hessian(self, weights: Array, on_entries: Array | None = None) -> Array:
        """Return the Hessian (spans, nz, nz) of `weights` (spans, n+1) times the increments.

        It includes the effect of the events, whose times move with z.
        """
        blocks = super().hessian(weights, on_entries)
        if self.events.kinks.span.size:
            np.add.at(blocks, self.events.kinks.span, self._event_hessians(weights, on_entries))
        return blocks

    def _event_hessians(self, weights: Array, on_entries: Array | None) -> Array:
        """Return what the movement of each event adds to its span's Hessian: (events, nz, nz).

        Let H = p·f + p0 f0, for the dynamics f and the running cost f0, where (p, p0) is the
        costate that equals `weights` at the span's end. At an event s = 0, the gradient of H jumps
        from ∇H⁻ to ∇H⁺. A change δz brings the event forward by ∇s·δz / ṡ, and for that long ∇H⁺
        acts in place of ∇H⁻. So the Hessian gains (∇H⁺ - ∇H⁻) ∇sᵀ / ṡ, which is symmetrised.
        Entries that are not finite, as where ṡ = 0, are dropped.
        """
        ode, spans, n = self.integrator.ode, self.integrator.spans, self.n
        switches = ode.functions.switches
        assert switches
        (span, fraction), radii = self.events.kinks, self.events.radii
        begin = spans.begin[span]
        length = spans.end[span] - begin
        bracket, _ = self.pieces.locate(span, fraction)
        adjoints = self.exit_adjoints(weights, on_entries)
        costates = np.column_stack([adjoints[bracket], weights[span, -1]])

        def read_at(fraction: Array) -> tuple[Array, Array, Array]:
            """Return z, the instants, and ∇H times the span's length, at these fractions."""
            _, z = self.points_at(span, fraction)
            instants = begin + fraction[:, None] * length
            _, jacobian = ode.rhs_and_jacobian(z, np.hstack([instants, length]))
            return z, instants, np.einsum("ki,kij->kj", costates, jacobian)

        # Read on either side of the bracket. The switch that changes sign is the event's.
        z_before, instants_before, gradient_before = read_at(fraction - 2 * radii)
        z_after, instants_after, gradient_after = read_at(fraction + 2 * radii)
        s_before, _ = switches.values_and_jacobian(z_before, instants_before, ode.parameters)
        s_after, s_jacobian = switches.values_and_jacobian(z_after, instants_after, ode.parameters)
        is_crossed = (np.sign(s_before) != np.sign(s_after)) & ~ode.functions.is_switch_gentle
        crossed = np.arange(len(span)), np.argmax(is_crossed, axis=1)
        _, s_rates = _switches_and_rates(ode, z_after, instants_after)
        # The span's length in this divisor cancels the one in the gradients of H.
        s_per_fraction = s_rates[crossed] * ode.evaluate_times(length, z_after)
        advance = s_jacobian[crossed] / s_per_fraction[:, None]

        # Both factors are gradients in z at the event. The chain rule takes them to the span's z.
        factors = np.stack([gradient_after - gradient_before, advance], axis=1)
        factors += factors[..., :n] @ self.entry_jacobian[bracket]
        hessians = finite_or_zero(factors[:, 0, :, None] * factors[:, 1, None, :])
        # Switches that are crossed at one instant see the same jump, which must count only once.
        is_repeat = (np.diff(span) == 0) & (np.abs(np.diff(fraction)) < 2 * radii[1:])
        hessians[1:][is_repeat] = 0
        return (hessians + hessians.mT) / 2


def sample_locations(solution: CollocationSolution, min_count: int = 0) -> Locations:
    """Return the locations, in order, at which to scan `solution` for sign changes.

    Each piece gets two for each node, evenly spaced from its start, or more if that is needed for
    `min_count` in all. The end of each span is included too.
    """
    pieces = solution.pieces
    per_piece = max(2 * len(solution.tableau.nodes), math.ceil(min_count / len(pieces)))
    offsets = pieces.widths[:, None] * np.arange(per_piece) / per_piece
    fractions = pieces.begin_fraction[:, None] + offsets
    span_ends = (pieces.lasts + 1) * per_piece
    span = np.insert(np.repeat(pieces.span, per_piece), span_ends, pieces.span[pieces.lasts])
    return Locations(span, np.insert(fractions.ravel(), span_ends, 1.0))


def _switches_and_rates(ode: Ode, z: Array, instants: Array) -> list[Array]:
    """Return the event functions s and their time derivatives ṡ, each (points, switches)."""
    (both,) = ode.functions.switches_with_rates.values(z, instants, ode.parameters)
    return np.split(both, 2, axis=1)


def _with_closest_approaches(flow: CollocationFlow, scan: Locations) -> Locations:
    """Return the `scan`, with each place between two of its locations where an |s| is least.

    A brief excursion across a kink then shows as two sign changes of the event function s.
    """
    ode = flow.integrator.ode

    def read(span: Array, fraction: Array) -> list[Array]:
        """Return s and ṡ, each (points, switches)."""
        t, z = flow.points_at(span, fraction)
        return _switches_and_rates(ode, z, ode.fixed_instants(t))

    s, rates = read(*scan)
    turns = (s[:-1] * s[1:] > 0) & ((s * rates)[:-1] < 0) & ((s * rates)[1:] > 0)
    turns &= (np.diff(scan.span) == 0)[:, None] & ~ode.functions.is_switch_gentle
    before, column = np.nonzero(turns)
    if not before.size:
        return scan
    span, own = scan.span[before], (np.arange(len(before)), column)
    low, high = scan.fraction[before], scan.fraction[before + 1]
    fraction = find_bracketed_roots(
        lambda fraction: read(span, fraction)[1][own], low, high, TURN_TOLERANCE
    )
    span, fraction = scan.concatenate(Locations(span, fraction))
    order = np.lexsort((fraction, span))
    return Locations(span[order], fraction[order])


def _bracket_radii(flow: CollocationFlow, kinks: Locations, switch: Array) -> Array:
    """Return how far each of the `kinks` must be bracketed, for its `switch` to exceed rounding.

    Otherwise the last node of the piece before might read the rhs on the wrong side of the kink.
    """
    if not switch.size:
        return np.empty(0)
    ode, spans = flow.integrator.ode, flow.integrator.spans
    assert ode.functions.switches
    t, z = flow.points_at(*kinks)
    instants, own = ode.fixed_instants(t), (np.arange(len(z)), switch)
    _, jacobian = ode.functions.switches.values_and_jacobian(z, instants, ode.parameters)
    rounding = 4 * EPSILON * np.abs(jacobian[own] * z).sum(axis=1)
    _, rates = _switches_and_rates(ode, z, instants)
    lengths = ode.evaluate_times((spans.end - spans.begin)[kinks.span], z)
    blur = finite_or_zero(rounding / np.abs(rates[own] * lengths))
    return np.clip(blur, EVENT_BRACKET, MAX_EVENT_BRACKET)


def find_sign_changes(
    solution: CollocationSolution,
    function: Callable[[Array, Array], Array],
    scan: Locations,
    tolerance: Array | float = EVENT_TOLERANCE,
) -> tuple[Locations, Array, Array]:
    """Locate where a column of `function(t, z)` changes sign along `solution`.

    `function` gives (points, columns). A change is found only if it shows between two consecutive
    locations of the `scan` in one span, so two changes between the same pair are missed. Zero
    counts as positive, and NaN gives no change. `tolerance` is in fractions of a span, and may have
    an entry for each column.

    Returns the locations of the changes, the column of each, and its sign before the change.
    """
    signs = np.sign(function(*solution.points_at(*scan)))
    signs[signs == 0] = 1
    same_span = np.diff(scan.span) == 0
    before, column = np.nonzero((signs[1:] * signs[:-1] < 0) & same_span[:, None])
    span = scan.span[before]

    def own_column(fraction: Array) -> Array:
        """Return each change's column of the function, at a fraction of that change's span."""
        return function(*solution.points_at(span, fraction))[np.arange(len(span)), column]

    fraction = scan.fraction[before]
    if before.size:
        next_fraction = scan.fraction[before + 1]
        width = np.broadcast_to(tolerance, signs.shape[1])[column]
        fraction = find_bracketed_roots(own_column, fraction, next_fraction, width)
    return Locations(span, fraction), column, signs[before, column]


def dense_displacements(flow: CollocationFlow, span: Array, fraction: Array) -> Array:
    """Return the state less its span's initial state (points, n), at a `fraction` of each `span`.

    One collocation step from the start of the piece gives it to the full order of the method.
    """
    piece, piece_fraction = flow.pieces.locate(span, fraction)
    entry = flow.entry_displacements[piece]
    step = step_within_pieces(flow, piece, np.zeros_like(piece_fraction), piece_fraction, entry)
    return entry + step.displacements[:, -1]


def dense_costates(flow: CollocationFlow, weights: Array, span: Array, fraction: Array) -> Array:
    """Return the solution (points, n) of the adjoint equation, at a `fraction` of each `span`.

    `weights` (spans, n+1) are the costate p at the end of each span, and the cost's weight p0. The
    result is the gradient of p·(last state) + p0 × cost in the state at the location. The Jacobian
    of one collocation step carries it back from the end of the piece.
    """
    piece, piece_fraction = flow.pieces.locate(span, fraction)
    displacements = dense_displacements(flow, span, fraction)
    rest = step_within_pieces(
        flow, piece, piece_fraction, np.ones_like(piece_fraction), displacements
    )
    exit_weights = np.column_stack([flow.exit_adjoints(weights)[piece], weights[span, -1]])
    change = np.einsum("ki,kij->kj", exit_weights, rest.jacobian[..., : flow.n])
    return exit_weights[:, :-1] + change


def step_within_pieces(
    flow: CollocationFlow,
    piece: Array,
    low: Array,
    high: Array,
    entry: Array,
    end: Array | None = None,
) -> CollocationSolution:
    """Take one collocation step over each `piece`, from the fraction `low` of it to `high`.

    `entry` (points, n) is the displacement at `low`. Each step is a span of its own in the result.
    The piece's collocation polynomial, which has only about half the order, gives the first guess.
    `end` is the instant at `high`, where that does not move with the piece as free times change.
    """
    integrator, pieces, tableau = flow.integrator, flow.pieces, flow.tableau
    width = (high - low)[:, None]
    begin = pieces.begin[piece] + low[:, None] * pieces.length[piece]
    length = width * pieces.length[piece] if end is None else end - begin
    parts = Pieces.one_per_span(begin, length, pieces.margin)
    z = flow.equations.z[piece]
    z[:, : flow.n] += entry
    equations = CollocationEquations(integrator.ode, parts, tableau, z)

    node_fractions = low[:, None] + width * tableau.nodes
    at_nodes = flow.interpolate(np.repeat(piece, len(tableau.nodes)), node_fractions.ravel())
    guess = at_nodes.reshape(equations.shape) - entry[:, None]
    displacements, _ = equations.solve(
        guess, integrator.nominal, integrator.precision, try_fixed_point=flow.used_fixed_point
    )
    return CollocationSolution(equations, displacements, integrator.nominal)
