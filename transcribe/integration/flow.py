"""Integration on a mesh that stays as it is, so that the result is a smooth function of z."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..numerics import Array, finite, largest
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
        found = self._solved(z, near.kinks if near else NO_CUTS, near)
        switches = self.field.formulas.switches
        if switches is None:
            return found
        for _ in range(FENCE_ROUNDS):
            kinks, _, _ = crossings(
                found,
                lambda t, z: switches(t[:, None], z, self.field.parameters)[0],
                sampled(found),
            )
            same = np.array_equal(kinks.span, found.kinks.span)
            if same and largest(kinks.share - found.kinks.share) < FENCE / 2:
                break
            found = self._solved(z, kinks, found)
        return found

    def _solved(self, z: Array, kinks: Cuts, near: "Collocated | None") -> "Collocated":
        pieces = self._pieces(z, kinks, near)
        equations = Collocation(self.field, pieces, rule(self.mesh.nodes), z)
        guess = finite(near.predicted(equations)) if near else np.zeros(equations.shape)
        moved, swept = equations.solved(guess, self.unit, self.precision, not self.mesh.stiff)
        return Collocated(self, equations, moved, kinks, swept)

    def _pieces(self, z: Array, kinks: Cuts, near: "Collocated | None") -> Pieces:
        if near and near.flow.mesh.cuts is self.mesh.cuts and near.flow.spans is self.spans:
            # Only breakpoints and kinks can move from one piece to another.
            may_move = self.field.formulas.clock_entries and self.field.formulas.signals.parts
            if kinks is near.kinks and near.flow.field is self.field and not may_move:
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

    def again(self, z: Array) -> "Collocated":
        return self.flow.at(z, self)

    def predicted(self, equations: Collocation) -> Array:
        """A guess at `moved` for other equations on the same spans."""
        pieces, nodes = equations.pieces, equations.rule.nodes
        if equations.shape == self.moved.shape and np.array_equal(pieces.span, self.pieces.span):
            if "piece_sensitivities" not in vars(self):
                return self.moved
            change = (equations.z - self.equations.z)[:, None, :, None]
            return self.moved + (self.sensitivities @ change)[..., 0]
        shares = pieces.low[:, None] + (pieces.high - pieces.low)[:, None] * nodes
        places = self.pieces.containing(np.repeat(pieces.span, len(nodes)), shares.ravel())
        return self.polynomial(*places).reshape(equations.shape)
