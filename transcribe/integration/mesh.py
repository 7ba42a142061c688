"""Spans of time, and the pieces into which they are cut."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..numerics import Array, expand_ranges
from .breakpoints import SAME_INSTANT_RTOL
from .ode import Ode


class Spans(NamedTuple):
    """Each span's first and last instant, (spans, 1 + clock entries), as `Formulas` has them."""

    begin: Array
    end: Array


class Locations(NamedTuple):
    """Places inside spans: the index of the span, and the share of its length."""

    span: Array
    fraction: Array

    def concatenate(self, other: "Locations") -> "Locations":
        return Locations(np.append(self.span, other.span), np.append(self.fraction, other.fraction))


NO_LOCATIONS = Locations(np.empty(0, dtype=int), np.empty(0))


@dataclass(frozen=True, eq=False)
class Pieces:
    """Pieces in order, span by span. Each runs from the share `low` of its `span` to `high`.

    `begin` and `length` are (pieces, 1 + clock entries). The rates may jump at an end of a piece,
    so they are read no closer to it than `margin`.
    """

    span: Array
    begin_fraction: Array
    end_fraction: Array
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
    def index_in_span(self) -> Array:
        """(pieces,): how many come before each in its span."""
        return np.arange(len(self)) - self.firsts[self.span]

    @cached_property
    def is_subdivided(self) -> bool:
        return len(self.firsts) < len(self)

    def as_separate_spans(self, chosen: Array | slice) -> "Pieces":
        """The chosen pieces, each as a span of its own."""
        begin, length = self.begin[chosen], self.length[chosen]
        count = len(begin)
        return Pieces(np.arange(count), np.zeros(count), np.ones(count), begin, length, self.margin)

    def sum_per_span(self, values: Array) -> Array:
        """The sums over each span's pieces."""
        return np.add.reduceat(values, self.firsts) if self.is_subdivided else values

    def exclusive_scan(
        self, gains: Array, maps: Array | None = None, backward: bool = False
    ) -> Array:
        """What enters each piece, if nothing enters a span, and a piece passes on `maps` times what
        entered it plus its `gains`. Each round doubles the distance covered, for all at once."""
        depth, way = self.index_in_span, 1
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

    def locate(self, span: Array, share: Array) -> tuple[Array, Array]:
        """The piece in which each place lies, and the share of that piece."""
        if not self.is_subdivided:
            return span, share
        # Complex numbers sort by their real part first.
        piece = (
            np.searchsorted(self.span + 1j * self.begin_fraction, span + 1j * share, side="right")
            - 1
        )
        piece = np.maximum(piece, self.firsts[span])
        width = self.end_fraction[piece] - self.begin_fraction[piece]
        return piece, (share - self.begin_fraction[piece]) / np.where(width > 0, width, 1)


def split_spans(ode: Ode, spans: Spans, cuts: Locations, z: Array) -> Pieces:
    """The spans, cut at `cuts`, which move with them, and at the breakpoints, which do not."""
    count = len(spans.begin)
    span = np.concatenate([np.arange(count), cuts.span])
    share = np.concatenate([np.zeros(count), cuts.fraction])
    begin = spans.begin[span] + share[:, None] * (spans.end - spans.begin)[span]
    first, last = ode.evaluate_times(spans.begin, z), ode.evaluate_times(spans.end, z)
    breakpoints, margin = ode.breakpoints.until(last.max(initial=0)), 0.0
    if breakpoints.size:
        same = SAME_INSTANT_RTOL * last.max()
        margin = 2 * same
        after = np.searchsorted(breakpoints, first + same, side="right")
        owner, index = expand_ranges(after, np.searchsorted(breakpoints, last - same))
        instants = ode.fixed_instants(breakpoints[index])
        span, begin = np.append(span, owner), np.vstack([begin, instants])
        share = np.append(share, (instants[:, 0] - first[owner]) / (last - first)[owner])
    if len(span) > count:
        order = np.lexsort((share, span))
        span, share, begin = span[order], share[order], begin[order]
    is_last = np.diff(span, append=count) > 0
    end = np.where(is_last[:, None], spans.end[span], np.roll(begin, -1, axis=0))
    high = np.where(is_last, 1.0, np.roll(share, -1))
    return Pieces(span, share, high, begin, end - begin, margin)
