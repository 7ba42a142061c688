"""Spans of time, and the pieces into which they are cut."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..numerics import Array
from ..numerics.sampling import ranges
from .breakpoints import SAME_INSTANT
from .field import Field


class Spans(NamedTuple):
    """Each span's first and last instant, (spans, 1 + clock entries), as `Formulas` has them."""

    begin: Array
    end: Array


class Cuts(NamedTuple):
    """Places inside spans: the index of the span, and the share of its length."""

    span: Array
    share: Array

    def plus(self, other: "Cuts") -> "Cuts":
        return Cuts(np.append(self.span, other.span), np.append(self.share, other.share))


NO_CUTS = Cuts(np.empty(0, dtype=int), np.empty(0))


@dataclass(frozen=True, eq=False)
class Pieces:
    """Pieces in order, span by span. Each runs from the share `low` of its `span` to `high`.

    `begin` and `length` are (pieces, 1 + clock entries). The rates may jump at an end of a piece,
    so they are read no closer to it than `margin`.
    """

    span: Array
    low: Array
    high: Array
    begin: Array
    length: Array
    margin: float

    def __len__(self) -> int:
        return len(self.span)

    @cached_property
    def firsts(self) -> Array:
        """(spans,): the first piece of each."""
        return np.flatnonzero(np.diff(self.span, prepend=-1))

    @cached_property
    def lasts(self) -> Array:
        return np.append(self.firsts[1:], len(self)) - 1

    @cached_property
    def depth(self) -> Array:
        """(pieces,): how many come before each in its span."""
        return np.arange(len(self)) - self.firsts[self.span]

    @cached_property
    def chained(self) -> bool:
        return len(self.firsts) < len(self)

    def apart(self, chosen: Array | slice) -> "Pieces":
        """The chosen pieces, each as a span of its own."""
        begin, length = self.begin[chosen], self.length[chosen]
        count = len(begin)
        return Pieces(np.arange(count), np.zeros(count), np.ones(count), begin, length, self.margin)

    def per_span(self, values: Array) -> Array:
        """The sums over each span's pieces."""
        return np.add.reduceat(values, self.firsts) if self.chained else values

    def entering(self, gains: Array, maps: Array | None = None, backward: bool = False) -> Array:
        """What enters each piece, if nothing enters a span, and a piece passes on `maps` times what
        entered it plus its `gains`. Each round doubles the distance covered, for all at once."""
        depth, way = self.depth, 1
        if backward:
            depth, way = self.lasts[self.span] - np.arange(len(self)), -1
        later = np.flatnonzero(depth > 0)
        result = np.zeros_like(gains)
        result[later] = gains[later - way]
        if maps is not None:
            maps = np.roll(maps, way, axis=0)
        distance = 1
        while (later := later[depth[later] > distance]).size:
            earlier = later - way * distance
            if maps is None:
                result[later] += result[earlier]
            else:
                result[later] += maps[later] @ result[earlier]
                maps[later] = maps[later] @ maps[earlier]
            distance *= 2
        return result

    def containing(self, span: Array, share: Array) -> tuple[Array, Array]:
        """The piece in which each place lies, and the share of that piece."""
        if not self.chained:
            return span, share
        # Complex numbers sort by their real part first.
        piece = np.searchsorted(self.span + 1j * self.low, span + 1j * share, side="right") - 1
        piece = np.maximum(piece, self.firsts[span])
        width = self.high[piece] - self.low[piece]
        return piece, (share - self.low[piece]) / np.where(width > 0, width, 1)


def cut(field: Field, spans: Spans, cuts: Cuts, z: Array) -> Pieces:
    """The spans, cut at `cuts`, which move with them, and at the breakpoints, which do not."""
    count = len(spans.begin)
    span = np.concatenate([np.arange(count), cuts.span])
    share = np.concatenate([np.zeros(count), cuts.share])
    begin = spans.begin[span] + share[:, None] * (spans.end - spans.begin)[span]
    first, last = field.times(spans.begin, z), field.times(spans.end, z)
    breakpoints, margin = field.breakpoints.until(last.max(initial=0)), 0.0
    if breakpoints.size:
        same = SAME_INSTANT * last.max()
        margin = 2 * same
        after = np.searchsorted(breakpoints, first + same, side="right")
        owner, index = ranges(after, np.searchsorted(breakpoints, last - same))
        instants = field.instants(breakpoints[index])
        span, begin = np.append(span, owner), np.vstack([begin, instants])
        share = np.append(share, (instants[:, 0] - first[owner]) / (last - first)[owner])
    if len(span) > count:
        order = np.lexsort((share, span))
        span, share, begin = span[order], share[order], begin[order]
    is_last = np.diff(span, append=count) > 0
    end = np.where(is_last[:, None], spans.end[span], np.roll(begin, -1, axis=0))
    high = np.where(is_last, 1.0, np.roll(share, -1))
    return Pieces(span, share, high, begin, end - begin, margin)
