"""States and costates inside a span, as accurate as at its ends."""

import numpy as np

from ..numerics import Array
from .collocation import Collocation
from .flow import Collocated
from .motion import Nodes
from .pieces import Pieces


def moved_until(motion: Collocated, span: Array, share: Array) -> Array:
    """(places, n): how far the state has moved at shares of spans."""
    piece, within = motion.pieces.containing(span, share)
    part = _part(motion, piece, np.zeros_like(within), within, motion.entering[piece])
    return motion.entering[piece] + part.moved[:, -1]


def costates_at(motion: Collocated, weights: Array, span: Array, share: Array) -> Array:
    """(places, n): the gradient in the state there of `weights` (spans, n+1) times the span's last
    state and its cost. That solves the adjoint equation."""
    piece, within = motion.pieces.containing(span, share)
    rest = _part(motion, piece, within, np.ones_like(within), moved_until(motion, span, share))
    leaving = np.column_stack([motion.leaving_weights(weights)[piece], weights[span, -1]])
    gained = np.einsum("ki,kij->kj", leaving, rest.jacobian[..., : motion.n])
    return leaving[:, :-1] + gained


def _part(motion: Collocated, piece: Array, low: Array, high: Array, moved: Array) -> Nodes:
    """One step over a part of each piece, from where the state has `moved` by then.

    The piece's own polynomial has only half the order of such a step, and is its first guess.
    """
    flow, pieces, rule, count = motion.flow, motion.pieces, motion.rule, len(piece)
    begin = pieces.begin[piece] + low[:, None] * pieces.length[piece]
    length = (high - low)[:, None] * pieces.length[piece]
    parts = Pieces(np.arange(count), np.zeros(count), np.ones(count), begin, length, pieces.margin)
    z = motion.equations.z[piece]
    z[:, : motion.n] += moved
    equations = Collocation(flow.field, parts, rule, z)
    shares = low[:, None] + (high - low)[:, None] * rule.nodes
    guess = motion.polynomial(np.repeat(piece, len(rule.nodes)), shares.ravel())
    guess = guess.reshape(equations.shape) - moved[:, None]
    solved, _ = equations.solved(guess, flow.unit, flow.precision, motion.swept)
    return Nodes(equations, solved, flow.unit)
