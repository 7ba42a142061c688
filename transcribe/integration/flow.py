"""Integration on a mesh that stays as it is, so that the result is a smooth function of z."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..numerics import Array, finite, largest
from ..numerics.sampling import ranges
from .collocation import Collocation
from .crossings import crossings, sampled
from .field import Field
from .motion import Nodes
from .pieces import NO_CUTS, Cuts, Pieces, Spans, cut
from .radau import rule

# Where the state crosses a kink, it is fenced off by cuts this share of the span to either side.
FENCE = 1e-10
FENCE_ROUNDS = 8


class Mesh(NamedTuple):
    """The cuts, the nodes on each piece, and whether the plant is too stiff for sweeps."""

    cuts: Cuts = NO_CUTS
    nodes: int = 2
    stiff: bool = False


@dataclass(frozen=True, eq=False)
class Flow:
    """The collocation equations are solved to `precision`, in the `unit` (n,) of each state."""

    field: Field
    spans: Spans
    mesh: Mesh
    unit: Array
    precision: float

    def at(self, z: Array, near: "Collocated | None" = None) -> "Collocated":
        """The motion from z (spans, nz). A motion `near` it saves work."""
        pieces = self._pieces(z, near.kinks if near else NO_CUTS, near)
        equations = Collocation(self.field, pieces, rule(self.mesh.nodes), z)
        guess = near.predicted(equations) if near else np.zeros(equations.shape)
        return self.fenced(self.solved(equations, guess, near.kinks if near else NO_CUTS))

    def solved(self, equations: Collocation, guess: Array, kinks: Cuts) -> "Collocated":
        sweep = not self.mesh.stiff
        moved, swept = equations.solved(finite(guess), self.unit, self.precision, sweep)
        return Collocated(self, equations, moved, kinks, swept)

    def fenced(self, found: "Collocated") -> "Collocated":
        """The same motion, with a fence around each kink that it crosses."""
        field, switches = self.field, self.field.formulas.switches
        if switches is None:
            return found

        def values(t: Array, z: Array) -> Array:
            return switches.values(z, field.instants(t), field.parameters)[0]

        for _ in range(FENCE_ROUNDS):
            kinks, _, _ = crossings(found, values, sampled(found))
            same = np.array_equal(kinks.span, found.kinks.span)
            if same and largest(kinks.share - found.kinks.share) < FENCE / 2:
                break
            equations = Collocation(field, self._pieces(found.z, kinks, None), found.rule, found.z)
            found = self.solved(equations, found.predicted(equations), kinks)
        return found

    def _pieces(self, z: Array, kinks: Cuts, near: "Collocated | None") -> Pieces:
        if near and near.flow.mesh.cuts is self.mesh.cuts and near.flow.spans is self.spans:
            # Only breakpoints and kinks can move from one piece to another.
            may_move = self.field.formulas.clock_entries and self.field.formulas.signals.any
            if near.flow.field is self.field and not may_move:
                return near.pieces
        fences = np.clip(np.append(kinks.share - FENCE, kinks.share + FENCE), 0, 1)
        cuts = self.mesh.cuts.plus(Cuts(np.tile(kinks.span, 2), fences))
        return cut(self.field, self.spans, cuts, z)


class Collocated(Nodes):
    """A `Motion` by collocation. `kinks` are where the state crosses one."""

    def __init__(
        self, flow: Flow, equations: Collocation, moved: Array, kinks: Cuts, swept: bool
    ) -> None:
        super().__init__(equations, moved, flow.unit)
        self.flow, self.kinks, self.swept = flow, kinks, swept
        self.z = equations.z[self.pieces.firsts]

    def again(self, z: Array) -> "Collocated":
        return self.flow.at(z, self)

    def predicted(self, equations: Collocation) -> Array:
        """A guess at `moved` for other equations on the same spans."""
        pieces = equations.pieces
        if equations.shape == self.moved.shape and np.array_equal(pieces.span, self.pieces.span):
            if "piece_sensitivities" not in vars(self):
                return self.moved
            change = (equations.z - self.equations.z)[:, None, :, None]
            return self.moved + (self.sensitivities @ change)[..., 0]
        return self._interpolated(equations, pieces.span, 1.0)

    def until(self, span: Array, end: Array) -> "Collocated":
        """The motion from the start of each `span` to an instant `end` in it, on the same mesh."""
        field, cuts, z = self.flow.field, self.flow.mesh.cuts, self.z[span]
        begin = self.flow.spans.begin[span]
        whole = field.times(self.flow.spans.end[span] - begin, z)
        share = finite(field.times(end - begin, z) / whole)
        # Complex numbers sort by their real part first.
        places = np.sort(cuts.span + 1j * cuts.share)
        owner, index = ranges(*np.searchsorted(places, [span, span + 1j * np.clip(share, 0, 1)]))
        mesh = self.flow.mesh._replace(cuts=Cuts(owner, places[index].imag / share[owner]))
        flow = replace(self.flow, spans=Spans(begin, end), mesh=mesh)
        pieces = cut(field, flow.spans, mesh.cuts, z)
        equations = Collocation(field, pieces, self.rule, z)
        guess = self._interpolated(equations, span[pieces.span], share[pieces.span, None])
        return flow.fenced(flow.solved(equations, guess, NO_CUTS))

    def hessian(self, weights: Array) -> Array:
        blocks = super().hessian(weights)
        if self.kinks.span.size:
            np.add.at(blocks, self.kinks.span, self._at_kinks(weights))
        return blocks

    def _at_kinks(self, weights: Array) -> Array:
        """(kinks, nz, nz): at a kink s = 0 the gradient of H jumps, which adds that jump times
        ∇s / ṡ to the Hessian."""
        field, n, (span, share) = self.flow.field, self.n, self.kinks
        begin = self.flow.spans.begin[span]
        length = self.flow.spans.end[span] - begin
        fence, _ = self.pieces.containing(span, share)
        omega = np.column_stack([self.leaving_weights(weights)[fence], weights[span, -1]])
        switches, gradients, signs = field.formulas.switches, [], []
        assert switches
        for aside in (share - 2 * FENCE, share + 2 * FENCE):
            z, instants = self.points_at(span, aside)[1], begin + aside[:, None] * length
            slopes = field.slopes(z, np.hstack([instants, length]))[1]
            values, normals = switches.slopes(z, instants, field.parameters)
            gradients.append(np.einsum("ki,kij->kj", omega, slopes))
            signs.append(np.sign(values))
        crossed = np.arange(len(span)), np.argmax(signs[0] != signs[1], axis=1)
        rates = field.formulas.switch_rates.values(z, instants, field.parameters)[0][crossed]
        delay = normals[crossed] / (rates * field.times(length, z))[:, None]
        both = np.stack([gradients[1] - gradients[0], delay], axis=1)
        both += both[..., :n] @ self.entering_jacobian[fence]
        bends = finite(both[:, 0, :, None] * both[:, 1, None, :])
        # Switches that are crossed at one instant share one jump.
        bends[1:][(np.diff(span) == 0) & (np.abs(np.diff(share)) < 2 * FENCE)] = 0
        return (bends + bends.mT) / 2

    def _interpolated(self, equations: Collocation, span: Array, stretch: Array | float) -> Array:
        """`moved` at the nodes of other pieces, which lie in the first `stretch` of each `span`."""
        pieces, nodes = equations.pieces, equations.rule.nodes
        shares = stretch * (pieces.low[:, None] + np.outer(pieces.high - pieces.low, nodes))
        places = self.pieces.containing(np.repeat(span, len(nodes)), shares.ravel())
        return self.polynomial(*places).reshape(equations.shape)
