"""Spans of time, and the pieces into which they are split.

A span is integrated from its own z, the initial state and the held controls, and each of its pieces
is one step of collocation. The pieces of all spans lie in one flat array, so that NumPy works on
them together. Whatever must pass from piece to piece within a span does so by a parallel prefix
scan, not by a loop over pieces.

An *instant* is a time as coefficients on 1 and on the free times, the entries of z at the *time
indices*. A *breakpoint* is a known time at which the rhs jumps, has a kink or changes briefly.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..numerics import Array, expand_ranges
from .breakpoints import SAME_INSTANT_RTOL
from .ode import Ode


class Spans(NamedTuple):
    """The first and the last instant of each span, both (spans, 1 + time indices)."""

    begin: Array
    end: Array


class Locations(NamedTuple):
    """Points within spans: for each, the index of its `span` and the `fraction` of its length."""

    span: Array
    fraction: Array

    def concatenate(self, other: "Locations") -> "Locations":
        """Return these locations followed by the `other` ones, without sorting them."""
        return Locations(np.append(self.span, other.span), np.append(self.fraction, other.fraction))

    def select(self, chosen: Array) -> "Locations":
        """Return the locations that the mask or the indices `chosen` pick."""
        return Locations(self.span[chosen], self.fraction[chosen])

    def distinct(self, tolerance: float) -> "Locations":
        """Return them in order, without any within `tolerance` of the one before it in its span."""
        ordered = self.select(np.lexsort((self.fraction, self.span)))
        is_first = np.diff(ordered.span, prepend=-1) > 0
        return ordered.select(is_first | (np.diff(ordered.fraction, prepend=0) > tolerance))

    def is_near(self, other: "Locations", tolerance: Array | float) -> bool:
        """Return whether both list the same locations, to within `tolerance` of a span."""
        same_spans = np.array_equal(self.span, other.span)
        return same_spans and bool((np.abs(self.fraction - other.fraction) < tolerance).all())


NO_LOCATIONS = Locations(np.empty(0, dtype=int), np.empty(0))


@dataclass(frozen=True, eq=False)
class Pieces:
    """The pieces of all spans, span by span and in order of time. Every span has at least one.

    Attributes:
        span (pieces,): the index of the span that each belongs to.
        begin_fraction, end_fraction (pieces,): where in that span it begins and ends.
        begin, length (pieces, 1 + time indices): its first instant, and its length in that form.
        margin: a time. The rhs may jump at an end of a piece, so it is read no closer to the ends
            than this. It is zero where the ODE has no breakpoints.
    """

    span: Array
    begin_fraction: Array
    end_fraction: Array
    begin: Array
    length: Array
    margin: float

    @classmethod
    def one_per_span(cls, begin: Array, length: Array, margin: float) -> "Pieces":
        """Return pieces with these first instants and lengths, each the whole of its own span."""
        count = len(begin)
        return cls(np.arange(count), np.zeros(count), np.ones(count), begin, length, margin)

    def __len__(self) -> int:
        return len(self.span)

    @cached_property
    def firsts(self) -> Array:
        """The index (spans,) of each span's first piece."""
        return np.flatnonzero(np.diff(self.span, prepend=-1))

    @cached_property
    def lasts(self) -> Array:
        """The index (spans,) of each span's last piece."""
        return np.append(self.firsts[1:], len(self)) - 1

    @cached_property
    def index_in_span(self) -> Array:
        """How many pieces (pieces,) come before each in its span."""
        return np.arange(len(self)) - self.firsts[self.span]

    @cached_property
    def is_subdivided(self) -> bool:
        """Whether any span has more than one piece."""
        return len(self.firsts) < len(self)

    @property
    def widths(self) -> Array:
        """The length (pieces,) of each piece, as a fraction of its span."""
        return self.end_fraction - self.begin_fraction

    def as_separate_spans(self, chosen: Array | slice) -> "Pieces":
        """Return the `chosen` pieces, each as a span of its own."""
        return Pieces.one_per_span(self.begin[chosen], self.length[chosen], self.margin)

    def of_spans(self, is_kept: Array) -> "Pieces":
        """Return the pieces of the spans in the mask `is_kept`, with those spans numbered anew."""
        kept = is_kept[self.span]
        span = (np.cumsum(is_kept) - 1)[self.span[kept]]
        fractions = self.begin_fraction[kept], self.end_fraction[kept]
        return Pieces(span, *fractions, self.begin[kept], self.length[kept], self.margin)

    def locate(self, span: Array, fraction: Array) -> tuple[Array, Array]:
        """Return the piece that contains each location in a span, and the fraction of that piece.

        A location on the border of two pieces belongs to the later one.
        """
        if not self.is_subdivided:
            return span, fraction
        # Complex numbers sort by their real part first, so these keys order by span, then fraction.
        keys = self.span + 1j * self.begin_fraction
        piece = np.searchsorted(keys, span + 1j * fraction, side="right") - 1
        piece = np.maximum(piece, self.firsts[span])
        width = self.end_fraction[piece] - self.begin_fraction[piece]
        return piece, (fraction - self.begin_fraction[piece]) / np.where(width > 0, width, 1)

    def sum_per_span(self, values: Array) -> Array:
        """Sum `values` (pieces, ...) over each span. The result may be the same array."""
        return np.add.reduceat(values, self.firsts) if self.is_subdivided else values

    def exclusive_scan(
        self, terms: Array, matrices: Array | None = None, backward: bool = False
    ) -> Array:
        """Solve y_(i+1) = matrices_i y_i + terms_i along each span, from y = 0 at its first piece.

        The result has the shape of `terms`, and y_i is the value on entering piece i. `matrices` is
        (pieces, n, n), with `terms` (pieces, n, columns). Without them, y_i is the sum of the
        earlier terms, which may have any shape. With `backward`, each span is run from its last
        piece.

        Each round doubles the number of pieces that every y accounts for, so the rounds are
        logarithmic in the length of the longest span.
        """
        if backward:
            direction = -1
            predecessors = self.lasts[self.span] - np.arange(len(self))
        else:
            direction = 1
            predecessors = self.index_in_span
        # `predecessors` counts the pieces that are run before each. `pending` have terms to add.
        pending = np.flatnonzero(predecessors > 0)
        y = np.zeros_like(terms)
        y[pending] = terms[pending - direction]
        # transfer[i] carries y to piece i from the piece that lies `distance` before it.
        transfer = None if matrices is None else np.roll(matrices, direction, axis=0)
        distance = 1
        while (pending := pending[predecessors[pending] > distance]).size:
            earlier = pending - direction * distance
            if transfer is None:
                y[pending] += y[earlier]
            else:
                y[pending] += transfer[pending] @ y[earlier]
                transfer[pending] = transfer[pending] @ transfer[earlier]
            distance *= 2
        return y


def split_spans(
    ode: Ode, spans: Spans, mesh_points: Locations, z: Array, at_breakpoints: bool = True
) -> Pieces:
    """Split the spans into pieces, at the `mesh_points` and at the breakpoints of `ode`.

    Where times depend on z (spans, nz), a mesh point moves with its span, but a breakpoint stays at
    its time. A breakpoint within rounding of a span's end adds no piece. The mesh points may come
    in any order. Without `at_breakpoints`, those only set the pieces' margin.
    """
    # List where the pieces begin: at the start of each span, and at each mesh point...
    span_count = len(spans.begin)
    span = np.concatenate([np.arange(span_count), mesh_points.span])
    fraction = np.concatenate([np.zeros(span_count), mesh_points.fraction])
    begin = spans.begin[span] + fraction[:, None] * (spans.end - spans.begin)[span]

    # ...and at each breakpoint inside a span.
    t_begin = ode.evaluate_times(spans.begin, z)
    t_end = ode.evaluate_times(spans.end, z)
    breakpoints = ode.breakpoints.until(t_end.max(initial=0))
    tolerance = SAME_INSTANT_RTOL * t_end.max() if breakpoints.size else 0.0
    if breakpoints.size and at_breakpoints:
        starts = np.searchsorted(breakpoints, t_begin + tolerance, side="right")
        stops = np.searchsorted(breakpoints, t_end - tolerance)
        owner, index = expand_ranges(starts, stops)
        t = breakpoints[index]
        span = np.append(span, owner)
        fraction = np.append(fraction, (t - t_begin[owner]) / (t_end - t_begin)[owner])
        begin = np.vstack([begin, ode.fixed_instants(t)])

    if len(span) > span_count:
        order = np.lexsort((fraction, span))
        span, fraction, begin = span[order], fraction[order], begin[order]
    # Each piece ends where the next begins, or with its span.
    is_last = np.diff(span, append=span_count) > 0
    end = np.where(is_last[:, None], spans.end[span], np.roll(begin, -1, axis=0))
    end_fraction = np.where(is_last, 1.0, np.roll(fraction, -1))
    return Pieces(span, fraction, end_fraction, begin, end - begin, 2 * tolerance)
