"""Where functions of t and z change sign along a motion.

Integration on a mesh that stays as it is, so that the result is a smooth function of z.

States and costates inside a span, as accurate as at its ends.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..numerics import Array, expand_ranges, find_bracketed_roots, finite_or_zero, max_norm
from .collocation import CollocationEquations, radau_tableau
from .mesh import NO_LOCATIONS, Locations, Pieces, Spans, split_spans
from .ode import Ode
from .sensitivity import CollocationSolution

# Crossings are located to this share of their span.
EVENT_TOLERANCE = 1e-12

# Where the state crosses a kink, it is fenced off by cuts this share of the span to either side.
EVENT_BRACKET = 1e-10
MAX_BRACKET_ROUNDS = 8


def sample_locations(nodes: CollocationSolution, least: int = 0) -> Locations:
    """Places in order: both ends of each span, and in each piece two for each node, or as many
    more as give `least` in all."""
    pieces = nodes.pieces
    each = max(2 * len(nodes.tableau.nodes), -(-least // len(pieces)))
    shares = (
        pieces.begin_fraction[:, None]
        + (pieces.end_fraction - pieces.begin_fraction)[:, None] * np.arange(each) / each
    )
    after = (pieces.lasts + 1) * each
    span = np.insert(np.repeat(pieces.span, each), after, pieces.span[pieces.lasts])
    return Locations(span, np.insert(shares.ravel(), after, 1.0))


def find_sign_changes(
    nodes: CollocationSolution, function: Callable[[Array, Array], Array], places: Locations
) -> tuple[Locations, Array, Array]:
    """Where a column of `function(t, z)` changes sign between two of the `places`, which column
    that is, and the sign before."""
    signs = np.sign(function(*nodes.points_at(*places)))
    signs[signs == 0] = 1
    changed = (signs[1:] * signs[:-1] < 0) & (np.diff(places.span) == 0)[:, None]
    before, column = np.nonzero(changed)
    span = places.span[before]

    def value(share: Array) -> Array:
        return function(*nodes.points_at(span, share))[np.arange(len(span)), column]

    share = places.fraction[before]
    if before.size:
        share = find_bracketed_roots(value, share, places.fraction[before + 1], EVENT_TOLERANCE)
    return Locations(span, share), column, signs[before, column]


class Mesh(NamedTuple):
    """The cuts, the nodes on each piece, and whether the plant is too stiff for sweeps."""

    points: Locations = NO_LOCATIONS
    nodes: int = 2
    stiff: bool = False


@dataclass(frozen=True, eq=False)
class Integrator:
    """The collocation equations are solved to `precision`, in the `unit` (n,) of each state."""

    ode: Ode
    spans: Spans
    mesh: Mesh
    nominal: Array
    precision: float

    def integrate(self, z: Array, near: "CollocationFlow | None" = None) -> "CollocationFlow":
        """The motion from z (spans, nz). A motion `near` it saves work."""
        pieces = self._pieces(z, near.events if near else NO_LOCATIONS, near)
        equations = CollocationEquations(self.ode, pieces, radau_tableau(self.mesh.nodes), z)
        guess = near.predict_displacements(equations) if near else np.zeros(equations.shape)
        return self.bracket_events(
            self.solve(equations, guess, near.events if near else NO_LOCATIONS)
        )

    def solve(
        self, equations: CollocationEquations, guess: Array, kinks: Locations
    ) -> "CollocationFlow":
        sweep = not self.mesh.stiff
        moved, swept = equations.solve(finite_or_zero(guess), self.nominal, self.precision, sweep)
        return CollocationFlow(self, equations, moved, kinks, swept)

    def bracket_events(self, found: "CollocationFlow") -> "CollocationFlow":
        """The same motion, with a fence around each kink that it crosses."""
        ode, switches = self.ode, self.ode.functions.switches
        if switches is None:
            return found

        def values(t: Array, z: Array) -> Array:
            return switches.values(z, ode.fixed_instants(t), ode.parameters)[0]

        for _ in range(MAX_BRACKET_ROUNDS):
            kinks, _, _ = find_sign_changes(found, values, sample_locations(found))
            same = np.array_equal(kinks.span, found.events.span)
            if same and max_norm(kinks.fraction - found.events.fraction) < EVENT_BRACKET / 2:
                break
            equations = CollocationEquations(
                ode, self._pieces(found.z, kinks, None), found.tableau, found.z
            )
            found = self.solve(equations, found.predict_displacements(equations), kinks)
        return found

    def _pieces(self, z: Array, kinks: Locations, near: "CollocationFlow | None") -> Pieces:
        if (
            near
            and near.integrator.mesh.points is self.mesh.points
            and near.integrator.spans is self.spans
        ):
            # Only breakpoints and kinks can move from one piece to another.
            may_move = (
                self.ode.functions.time_indices and self.ode.functions.signals.depends_on_time
            )
            if near.integrator.ode is self.ode and not may_move:
                return near.pieces
        fences = np.clip(
            np.append(kinks.fraction - EVENT_BRACKET, kinks.fraction + EVENT_BRACKET), 0, 1
        )
        cuts = self.mesh.points.concatenate(Locations(np.tile(kinks.span, 2), fences))
        return split_spans(self.ode, self.spans, cuts, z)


class CollocationFlow(CollocationSolution):
    """A `Motion` by collocation. `kinks` are where the state crosses one."""

    def __init__(
        self,
        integrator: Integrator,
        equations: CollocationEquations,
        moved: Array,
        kinks: Locations,
        swept: bool,
    ) -> None:
        super().__init__(equations, moved, integrator.nominal)
        self.integrator, self.events, self.used_fixed_point = integrator, kinks, swept
        self.z = equations.z[self.pieces.firsts]

    def integrate_from(self, z: Array) -> "CollocationFlow":
        return self.integrator.integrate(z, self)

    def predict_displacements(self, equations: CollocationEquations) -> Array:
        """A guess at `moved` for other equations on the same spans."""
        pieces = equations.pieces
        if equations.shape == self.displacements.shape and np.array_equal(
            pieces.span, self.pieces.span
        ):
            if "piece_sensitivities" not in vars(self):
                return self.displacements
            change = (equations.z - self.equations.z)[:, None, :, None]
            return self.displacements + (self.sensitivities @ change)[..., 0]
        return self._interpolated(equations, pieces.span, 1.0)

    def integrate_until(self, span: Array, end: Array) -> "CollocationFlow":
        """The motion from the start of each `span` to an instant `end` in it, on the same mesh."""
        ode, cuts, z = self.integrator.ode, self.integrator.mesh.points, self.z[span]
        begin = self.integrator.spans.begin[span]
        whole = ode.evaluate_times(self.integrator.spans.end[span] - begin, z)
        share = finite_or_zero(ode.evaluate_times(end - begin, z) / whole)
        # Complex numbers sort by their real part first.
        places = np.sort(cuts.span + 1j * cuts.fraction)
        owner, index = expand_ranges(
            *np.searchsorted(places, [span, span + 1j * np.clip(share, 0, 1)])
        )
        mesh = self.integrator.mesh._replace(
            points=Locations(owner, places[index].imag / share[owner])
        )
        integrator = replace(self.integrator, spans=Spans(begin, end), mesh=mesh)
        pieces = split_spans(ode, integrator.spans, mesh.points, z)
        equations = CollocationEquations(ode, pieces, self.tableau, z)
        guess = self._interpolated(equations, span[pieces.span], share[pieces.span, None])
        return integrator.bracket_events(integrator.solve(equations, guess, NO_LOCATIONS))

    def hessian(self, weights: Array) -> Array:
        blocks = super().hessian(weights)
        if self.events.span.size:
            np.add.at(blocks, self.events.span, self._at_kinks(weights))
        return blocks

    def _at_kinks(self, weights: Array) -> Array:
        """(kinks, nz, nz): at a kink s = 0 the gradient of H jumps, which adds that jump times
        ∇s / ṡ to the Hessian."""
        ode, n, (span, share) = self.integrator.ode, self.n, self.events
        begin = self.integrator.spans.begin[span]
        length = self.integrator.spans.end[span] - begin
        fence, _ = self.pieces.locate(span, share)
        omega = np.column_stack([self.exit_adjoints(weights)[fence], weights[span, -1]])
        switches, gradients, signs = ode.functions.switches, [], []
        assert switches
        for aside in (share - 2 * EVENT_BRACKET, share + 2 * EVENT_BRACKET):
            z, instants = self.points_at(span, aside)[1], begin + aside[:, None] * length
            slopes = ode.rhs_and_jacobian(z, np.hstack([instants, length]))[1]
            values, normals = switches.values_and_jacobian(z, instants, ode.parameters)
            gradients.append(np.einsum("ki,kij->kj", omega, slopes))
            signs.append(np.sign(values))
        crossed = np.arange(len(span)), np.argmax(signs[0] != signs[1], axis=1)
        rates = ode.functions.switch_rates.values(z, instants, ode.parameters)[0][crossed]
        delay = normals[crossed] / (rates * ode.evaluate_times(length, z))[:, None]
        both = np.stack([gradients[1] - gradients[0], delay], axis=1)
        both += both[..., :n] @ self.entry_jacobian[fence]
        bends = finite_or_zero(both[:, 0, :, None] * both[:, 1, None, :])
        # Switches that are crossed at one instant share one jump.
        bends[1:][(np.diff(span) == 0) & (np.abs(np.diff(share)) < 2 * EVENT_BRACKET)] = 0
        return (bends + bends.mT) / 2

    def _interpolated(
        self, equations: CollocationEquations, span: Array, stretch: Array | float
    ) -> Array:
        """`moved` at the nodes of other pieces, which lie in the first `stretch` of each `span`."""
        pieces, nodes = equations.pieces, equations.tableau.nodes
        shares = stretch * (
            pieces.begin_fraction[:, None]
            + np.outer(pieces.end_fraction - pieces.begin_fraction, nodes)
        )
        places = self.pieces.locate(np.repeat(span, len(nodes)), shares.ravel())
        return self.interpolate(*places).reshape(equations.shape)


def dense_displacements(flow: CollocationFlow, span: Array, share: Array) -> Array:
    """(places, n): how far the state has moved at shares of spans."""
    piece, within = flow.pieces.locate(span, share)
    part = _part(flow, piece, np.zeros_like(within), within, flow.entry_displacements[piece])
    return flow.entry_displacements[piece] + part.displacements[:, -1]


def dense_costates(flow: CollocationFlow, weights: Array, span: Array, share: Array) -> Array:
    """(places, n): the gradient in the state there of `weights` (spans, n+1) times the span's last
    state and its cost. That solves the adjoint equation."""
    piece, within = flow.pieces.locate(span, share)
    rest = _part(flow, piece, within, np.ones_like(within), dense_displacements(flow, span, share))
    leaving = np.column_stack([flow.exit_adjoints(weights)[piece], weights[span, -1]])
    gained = np.einsum("ki,kij->kj", leaving, rest.jacobian[..., : flow.n])
    return leaving[:, :-1] + gained


def _part(
    flow: CollocationFlow, piece: Array, low: Array, high: Array, moved: Array
) -> CollocationSolution:
    """One step over a part of each piece, from where the state has `moved` by then.

    The piece's own polynomial has only half the order of such a step, and is its first guess.
    """
    integrator, pieces, tableau, count = flow.integrator, flow.pieces, flow.tableau, len(piece)
    begin = pieces.begin[piece] + low[:, None] * pieces.length[piece]
    length = (high - low)[:, None] * pieces.length[piece]
    parts = Pieces(np.arange(count), np.zeros(count), np.ones(count), begin, length, pieces.margin)
    z = flow.equations.z[piece]
    z[:, : flow.n] += moved
    equations = CollocationEquations(integrator.ode, parts, tableau, z)
    shares = low[:, None] + (high - low)[:, None] * tableau.nodes
    guess = flow.interpolate(np.repeat(piece, len(tableau.nodes)), shares.ravel())
    guess = guess.reshape(equations.shape) - moved[:, None]
    solved, _ = equations.solve(
        guess, integrator.nominal, integrator.precision, flow.used_fixed_point
    )
    return CollocationSolution(equations, solved, integrator.nominal)
