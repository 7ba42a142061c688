"""Split the argument of each held kink into parts, which makes the problem smooth.

The knots divide the range of an argument a into pieces. Each piece gets a further control, its part
y_i, which is how far the way from a fixed anchor a_0 to a runs within that piece. Then

    a = a_0 + Σ y_i,        φ(a) = φ(a_0) + Σ slope_i y_i

for each broken line φ of a. The first equation, the link, is a constraint at the samples. So abs(u)
becomes y_1 - y_0, with u = y_0 + y_1 and y_0 <= 0 <= y_1. docs/mathematics.md has the theory.

The parts overlap if they meet the link in another way, as y_0 = -1 and y_1 = 1 do for u = 0. No
true control does that, so the split problem is a relaxation. It is exact where only one piece is
open, and the parts of the others are pinned.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from .. import limits
from ..model import graph
from ..model.equations import Equations
from ..model.kinks import read_kink
from ..model.printing import format_expression
from ..model.relations import Relations
from ..model.table import Table, recover_axes
from ..numerics import Array, finite_or_zero
from .held_kinks import Argument, bound_argument, find_held_kinks, find_segments
from .model import Nominals, PointMultipliers, StagedModel, Trajectory
from .nominals import GUESS_SAMPLE_COUNT
from .problem import StagedProblem

# A problem that needs more parts than this is not split, since each stage's matrices are dense.
MAX_PARTS = 150
# Parts that are this near to those of their argument, in its nominal value, do not overlap.
OVERLAP_RTOL = 1e-9


class Link(NamedTuple):
    """One argument, on one segment of each interval, with the pieces into which it is split.

    Attributes:
        kink, formula: the name of one of its kinks and the argument's text, for messages.
        edges: (pieces + 1,), the knots, with the lowest and the highest value around them.
        anchor: the value for which every part is zero.
        parts: where its parts are among all.
    """

    kink: str
    formula: str
    edges: Array
    anchor: float
    parts: slice

    def split(self, values: Array) -> Array:
        """Return the parts (len(values), pieces) that make up these values, without overlap."""
        lower, upper = self.edges[:-1], self.edges[1:]
        return np.clip(values[:, None], lower, upper) - np.clip(self.anchor, lower, upper)

    @property
    def bounds(self) -> Array:
        """(2, pieces): the lower and the upper bound of each part."""
        return self.split(self.edges[[0, -1]])


class Pieces(NamedTuple):
    """The `first` and the `last` piece that is open, each (K, links)."""

    first: Array
    last: Array

    def contains(self, other: "Pieces") -> bool:
        """Return whether every piece that is open in `other` is open here."""
        if self.first.shape != other.first.shape:
            return False
        return bool((self.first <= other.first).all() and (self.last >= other.last).all())

    def branch(self, k: int, link: int, knot: int) -> tuple["Pieces", "Pieces"]:
        """Return these with one argument kept below a knot on interval k, and kept above it."""
        first, last = self.first.copy(), self.last.copy()
        first[k, link], last[k, link] = knot + 1, knot
        return Pieces(self.first, last), Pieces(first, self.last)


class SplitModel:
    """A `model` with held kinks, and the smooth models that stand for it.

    Their controls are the user's, then the parts, then any interval's length. The states are the
    same. Their constraints are numbered as the user's, but for the links after those at the
    samples.

    Attributes:
        relaxed: the model in which every piece is open.
        scales: (links,), the nominal value of each argument.
    """

    def __init__(
        self, model: StagedModel, equations: Equations, links: list[Link], arguments: ca.Function
    ) -> None:
        """`equations` are the relaxed ones, and `arguments` is a function of the model's own."""
        self.model, self.links = model, links
        self.relaxed = StagedModel(equations)
        self._parts = slice(model.m, equations.m)
        symbols, ode = model.functions.symbols, model.ode.functions
        held = ca.vertcat(symbols.u, symbols.lagged)
        self._arguments = ode.point_function(arguments(symbols.t, symbols.q, held, ode.parameters))

        user = model.user_nominals
        guess = StagedProblem(model, model.initial_schedule(GUESS_SAMPLE_COUNT)).default_guess(
            user.time
        )
        _, gradients = self._arguments.values_and_jacobian(*self._at_samples(guess))
        slopes = np.abs(finite_or_zero(gradients[:, : len(links)])).max(axis=0)
        scales = slopes @ model.default_nominals.z
        self.scales = np.where(scales > 0, scales, 1.0)
        widths = [np.minimum(np.diff(link.edges), scale) for link, scale in zip(links, self.scales)]
        self._part_nominals = np.concatenate([np.empty(0), *widths])
        controls = np.append(user.control, self._part_nominals)
        self.relaxed.user_nominals = replace(user, control=controls)

    def _at_samples(self, trajectory: Trajectory) -> tuple[Array, Array, Array]:
        """Return the arguments of a `PointFunction` at each sampling time."""
        ode, times = self.model.ode, trajectory.times
        z = np.hstack([trajectory.x[:-1], trajectory.u])
        instants = ode.snap_to_breakpoints(ode.fixed_instants(times[:-1]), z, 0, times[-1])
        return z, instants, ode.parameters

    def arguments_along(self, trajectory: Trajectory) -> Array:
        """Return the arguments (K, links) along a trajectory of the user's model."""
        return self._arguments.values(*self._at_samples(trajectory))[0][:, : len(self.links)]

    def pieces_near(self, arguments: Array, margins: Array) -> Pieces:
        """Return the pieces that come within `margins` (links,) of the `arguments` (K, links)."""
        first, last = np.zeros((2, *arguments.shape), dtype=int)
        for j, link in enumerate(self.links):
            first[:, j] = np.searchsorted(link.edges[1:-1], arguments[:, j] - margins[j], "left")
            last[:, j] = np.searchsorted(link.edges[1:-1], arguments[:, j] + margins[j], "right")
        return Pieces(first, last)

    def pieces_along(self, trajectory: Trajectory, rtol: float) -> Pieces:
        """Return the pieces within `rtol` times its nominal value of each argument along it."""
        return self.pieces_near(self.arguments_along(trajectory), rtol * self.scales)

    def restricted(self, pieces: Pieces) -> StagedModel:
        """Return the model in which only these `pieces` are open."""
        pins = np.full((len(pieces.first), len(self._part_nominals)), np.nan)
        for link, first, last in zip(self.links, pieces.first.T, pieces.last.T):
            (lower, upper), number = link.bounds, np.arange(len(link.edges) - 1)
            above = np.where(number > last[:, None], lower, np.nan)
            pins[:, link.parts] = np.where(number < first[:, None], upper, above)
        if np.isnan(pins).all():
            return self.relaxed
        model = StagedModel(replace(self.relaxed.equations, pins=pins), like=self.relaxed)
        model.reuse_nominals(self.relaxed)
        return model

    def _overlaps(self, pieces: Pieces, u: Array) -> Iterator[tuple[Array, Array]]:
        """Yield for each link its arguments (K,) in u, and the scaled overlap (K, knots).

        That is how much less the open pieces below each knot hold than they should. It is -inf at a
        knot that is not between two open pieces.
        """
        for j, link in enumerate(self.links):
            parts = u[:, self._parts][:, link.parts]
            arguments = link.anchor + parts.sum(axis=1)
            lack = np.cumsum(link.split(arguments) - parts, axis=1)[:, :-1] / self.scales[j]
            knots = np.arange(lack.shape[1])
            is_open = (knots >= pieces.first[:, [j]]) & (knots < pieces.last[:, [j]])
            yield arguments, np.where(is_open, lack, -np.inf)

    def branch_at_overlap(
        self, pieces: Pieces, u: Array, allowed: float = OVERLAP_RTOL
    ) -> tuple[Pieces, Pieces] | None:
        """Return two choices of pieces that exclude the worst overlap in u, or None if it has none.

        u (K, nu) is of a split model with those `pieces`. Every true control that they allow is in
        one of the two. The first has the argument that u gives. With -inf as the `allowed`
        overlap, any two open pieces count as overlapping.
        """
        worst, branches = allowed, None
        for j, (arguments, overlap) in enumerate(self._overlaps(pieces, u)):
            k, knot = map(int, np.unravel_index(np.argmax(overlap), overlap.shape))
            if overlap[k, knot] > worst:
                below, above = pieces.branch(k, j, knot)
                is_above = arguments[k] > self.links[j].edges[knot + 1]
                worst, branches = overlap[k, knot], (above, below) if is_above else (below, above)
        return branches

    def close_overlaps(self, pieces: Pieces, u: Array) -> Pieces:
        """Return `pieces`, with only that of the argument left open wherever the parts overlap."""
        first, last = pieces.first.copy(), pieces.last.copy()
        for j, (arguments, overlap) in enumerate(self._overlaps(pieces, u)):
            own = np.searchsorted(self.links[j].edges[1:-1], arguments)
            where = overlap.max(axis=1) > OVERLAP_RTOL
            first[where, j] = last[where, j] = np.clip(own, first[:, j], last[:, j])[where]
        return Pieces(first, last)

    # From the user's model to the split ones, and back

    def lift(self, trajectory: Trajectory) -> Trajectory:
        """Return a trajectory of the user's model with its parts. Their multipliers are zero."""
        arguments, m = self.arguments_along(trajectory), self.model.m
        parts = [link.split(values) for link, values in zip(self.links, arguments.T)]
        u = np.hstack([trajectory.u[:, :m], *parts, trajectory.u[:, m:]])
        multipliers = trajectory.multipliers
        if multipliers:
            on_rows = np.zeros((len(u), self.relaxed.control_set.as_rows.row_count))
            on_rows[:, self._user_rows] = multipliers.control_set
            numbers = multipliers.points.constraint
            numbers = numbers + len(self.links) * (numbers >= self._first_link)
            points = multipliers.points._replace(constraint=numbers)
            multipliers = multipliers._replace(control_set=on_rows, points=points)
        return trajectory._replace(u=u, multipliers=multipliers)

    def project(self, trajectory: Trajectory) -> Trajectory:
        """Return a trajectory of a split model without the parts, and without their multipliers."""
        multipliers = trajectory.multipliers
        if multipliers:
            multipliers = multipliers._replace(
                control_set=multipliers.control_set[:, self._user_rows],
                points=self.project_points(multipliers.points),
            )
        u = np.delete(trajectory.u, self._parts, axis=1)
        return trajectory._replace(u=u, multipliers=multipliers)

    def project_points(self, points: PointMultipliers) -> PointMultipliers:
        """Return the multipliers of a split model's points, for the user's constraints alone."""
        is_later = points.constraint >= self._first_link
        numbers = points.constraint - len(self.links) * is_later
        is_own = ~is_later | (
            (numbers >= self._first_link) & (numbers < len(self.model.constraints))
        )
        return points._replace(constraint=numbers).select(is_own)

    def lift_nominals(self, nominals: Nominals) -> Nominals:
        """Return the nominal values of the user's model, with those of the parts put in."""
        where = self.model.nx + self.model.m
        return nominals._replace(z=np.insert(nominals.z, where, self._part_nominals))

    def project_nominals(self, nominals: Nominals) -> Nominals:
        """Return the nominal values of a split model, without those of the parts."""
        state, control = np.split(nominals.z, [self.model.nx])
        return nominals._replace(z=np.append(state, np.delete(control, self._parts)))

    @property
    def _first_link(self) -> int:
        """The number of the first link among the constraints."""
        return self.model.equations.path.size + self.model.equations.samples.size

    @property
    def _user_rows(self) -> Array:
        """A mask of the rows of a split model's control set that are the user's."""
        return self.relaxed.control_set.incidence[:, self._parts].sum(axis=1) == 0


@lru_cache(maxsize=8)
def split_kinks(model: StagedModel) -> SplitModel | None:
    """Return the split form of `model`. None if it has no held kinks, or too many pieces."""
    equations = model.equations
    if equations.pinnable or model.functions.has_smooth_stages:
        return None
    splitter = _Splitter(equations)
    parts = splitter.parts.numel()
    entries = len(splitter.segments) * (model.nz + parts) ** 2
    if not splitter.arguments or parts > MAX_PARTS or entries > limits.MAX_BLOCK_ENTRIES:
        return None
    return SplitModel(model, splitter.make_equations(), splitter.links, splitter.make_arguments())


class _Splitter:
    """Writes a problem's functions in the parts of its held kinks.

    Attributes:
        arguments: those of the held kinks.
        segments: (K, S + 1), the times between which the data in those arguments are constant.
        links: one for each argument that has a knot, and for each segment if it reads such data.
        parts: the column of the symbols of all their parts.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations, symbols = equations, equations.symbols()
        self._t = symbols.t
        columns = [symbols.f, symbols.f0, symbols.path, symbols.samples, symbols.sample_cost]
        merged = ca.cse([ca.densify(column) for column in columns])
        self._f, self._f0, self._path, self._samples, self._sample_cost = merged
        integrands = ca.vertcat(self._f, self._f0)
        self.arguments = find_held_kinks(equations, integrands, self._sample_cost)
        timed = [each for each in self.arguments if self._reads_data(each)]
        self.segments = np.array([[0.0, 1.0]])
        if timed:
            self.segments = find_segments(equations, ca.vertcat(*(a.expression for a in timed)))
        self._middles = (self.segments[:, 1:] + self.segments[:, :-1]) / 2

        self.links: list[Link] = []
        self.parts = ca.SX(0, 1)
        # For each link: its argument, and the time at which that is read.
        self._linked: list[tuple[Argument, ca.SX]] = []
        # For each argument: the parts that are in force at the time t.
        self._parts_of: dict[Argument, ca.SX] = {}
        for argument in self.arguments:
            bound_argument(equations, argument, self._middles.ravel())
            if argument.knots.size and self.parts.numel() <= MAX_PARTS:
                self._add_links(argument)

    def _reads_data(self, argument: Argument) -> bool:
        return argument.is_held and ca.depends_on(argument.expression, self._t)

    def _add_links(self, argument: Argument) -> None:
        """Make the parts of one argument: a set for each segment, if it reads data."""
        formula = _format_argument(argument.expression)
        inside = (
            kink
            for kink in argument.kinks.values()
            if np.isin(kink.line.knots, argument.knots).any()
        )
        name = " and ".join(dict.fromkeys(kink.name for kink in inside))
        count = self._middles.shape[1] if self._reads_data(argument) else 1
        starts = np.append(self.segments[:, :-1], self.segments[-1, -1])
        self._parts_of[argument] = 0
        for segment in range(min(count, MAX_PARTS)):
            parts, first = ca.SX.sym("part", len(argument.knots) + 1), self.parts.numel()
            self.parts = ca.vertcat(self.parts, parts)
            where = slice(first, self.parts.numel())
            self.links.append(Link(name, formula, _edges(argument), _anchor(argument), where))
            time = self._t
            if self._reads_data(argument):
                # This takes each sampling time to the middle of the segment, despite any rounding.
                knots = np.append(-1, self.segments[:, [0, -1]].mean(axis=1))
                middles = np.append(self._middles[:, segment], self._middles[-1, segment])
                time = Table(knots, middles, "hold")(self._t)
            self._linked.append((argument, time))
            if count > 1:
                is_now = np.append(np.arange(len(starts) - 1) % count, count - 1) == segment
                parts = Table(starts, is_now, "hold")(self._t) * parts
            self._parts_of[argument] += parts

    def _rewrite(self, expression: ca.SX, at_samples: bool = False) -> ca.SX:
        """Return `expression` with each held kink written in the parts of its argument."""
        owners = {
            node: argument
            for argument in self.arguments
            for node in argument.kinks
            if (not self._reads_data(argument) if at_samples else argument.is_held)
        }

        def in_parts(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
            argument = owners.get(node.element_hash())
            if argument is None:
                return None
            line, anchor = argument.kinks[node.element_hash()].line, _anchor(argument)
            inside = np.clip(_edges(argument), argument.lowest, argument.highest)
            slopes = line.slopes[np.searchsorted(line.knots, (inside[1:] + inside[:-1]) / 2)]
            # Without a knot in its range, the argument is affine, and is its own one part.
            parts = self._parts_of.get(argument, argument.expression - anchor)
            kink = read_kink(node, operands)
            assert kink
            return kink.rest + line.value_at(anchor) + ca.dot(ca.DM(slopes), parts)

        return graph.rebuild(expression, in_parts)

    def make_arguments(self) -> ca.Function:
        """Return the function of the user's variables that gives the argument of each link."""
        values = [ca.substitute(each.expression, self._t, time) for each, time in self._linked]
        return self._equations.make_function(ca.vertcat(*values, ca.SX(0)))

    def make_equations(self) -> Equations:
        """Return the relaxed problem."""
        equations, count = self._equations, self.parts.numel()

        def function(expression: ca.SX, at_samples: bool = False) -> ca.Function:
            return equations.make_function(self._rewrite(expression, at_samples), self.parts)

        residuals = []
        for link, (argument, time) in zip(self.links, self._linked):
            value = ca.substitute(
                self._rewrite(argument.expression, not argument.is_held), self._t, time
            )
            residuals.append(value - link.anchor - ca.sum1(self.parts[link.parts]))
        own = equations.samples
        samples = Relations(
            equations.make_function(
                ca.vertcat(self._rewrite(self._samples, at_samples=True), *residuals), self.parts
            ),
            (*own.labels, *(f"the kink of {link.kink}" for link in self.links)),
            np.append(own.equalities, np.ones(len(residuals), dtype=bool)),
            (*own.statements, *(-1 for _ in residuals)),
        )
        lower, upper = np.hstack([np.empty((2, 0)), *(link.bounds for link in self.links)])
        names = [
            f"the part of {link.formula} from {low:.6g} to {high:.6g}"
            for link in self.links
            for low, high in zip(link.edges, link.edges[1:])
        ]
        return replace(
            equations,
            controls=(*equations.controls, *names),
            control_set=equations.control_set.append_box(lower, upper),
            before=np.append(equations.before, np.full(count, np.nan)),
            hold_intervals=np.append(equations.hold_intervals, np.ones(count, dtype=int)),
            dynamics=function(self._f),
            running_cost=function(equations.sign * self._f0),
            sample_cost=function(equations.sign * self._sample_cost, at_samples=True),
            path=equations.path._replace(function=function(self._path)),
            samples=samples,
            pinnable=count,
            link_count=len(self.links),
        )


def _format_argument(expression: ca.SX) -> str:
    """Return the text of an argument for messages, with each table in it by its name alone."""

    def by_name(node: ca.SX, _: list[ca.SX]) -> ca.SX | None:
        function = graph.called_table(node)
        return None if function is None else ca.SX.sym(recover_axes(function)[0].name)

    named = graph.rebuild(expression, by_name)
    names = {symbol.element_hash(): symbol.name() for symbol in ca.symvar(named)}
    return format_expression(named, names) or "its argument"


def _edges(argument: Argument) -> Array:
    """Return the ends of an argument's pieces.

    The outer ones lie beyond its range, so that a part's bound never repeats a control's.
    """
    knots = argument.knots
    if not knots.size:
        return np.array([argument.lowest, argument.highest])
    return np.array([2 * argument.lowest - knots[0], *knots, 2 * argument.highest - knots[-1]])


def _anchor(argument: Argument) -> float:
    """Return the value nearest to zero in an argument's range, which loses the fewest digits."""
    return float(np.clip(0.0, argument.lowest, argument.highest))
