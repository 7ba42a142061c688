"""The state inside a span, with its derivatives in the span's initial z, as a constraint needs it.

A span is an interval of time with its own z: the n initial states, and then constants such as the
controls. A flow knows the state on entering each of its pieces. One more collocation step from
there reaches an instant within the piece, so the work does not grow with the pieces of the span.
"""

from functools import cached_property

import numpy as np

from ..numerics import Array, finite_or_zero
from .integrator import CollocationFlow, step_within_pieces


class PartialFlow:
    """The `flow` from the start of each `span` (points,) to an instant `end` within it.

    `end` is (points, 1 + time indices), and a span may be named more than once.

    Attributes:
        displacements: (points, n), the state at each end less its span's initial state.
    """

    def __init__(self, flow: CollocationFlow, span: Array, end: Array) -> None:
        ode, spans, z = flow.integrator.ode, flow.integrator.spans, flow.z[span]
        elapsed = ode.evaluate_times(end - spans.begin[span], z)
        fraction = finite_or_zero(elapsed / ode.evaluate_times((spans.end - spans.begin)[span], z))
        # On the border of two pieces, the earlier one has the data that lead up to it.
        self._piece, piece_fraction = flow.pieces.locate(span, np.nextafter(fraction, 0))
        self._flow = flow
        entry = flow.entry_displacements[self._piece]
        self._step = step_within_pieces(flow, self._piece, 0 * fraction, piece_fraction, entry, end)
        self.displacements = entry + self._step.displacements[:, -1]

    @cached_property
    def _entry_jacobian(self) -> Array:
        """The Jacobian (points, nz, nz) of z on entering each point's piece."""
        nz = self._flow.z.shape[1]
        jacobian = np.tile(np.eye(nz), (len(self._piece), 1, 1))
        jacobian[:, : self._flow.n] += self._flow.entry_jacobian[self._piece]
        return jacobian

    @cached_property
    def jacobian(self) -> Array:
        """The Jacobian (points, n, nz) of the `displacements`."""
        of_step = self._step.jacobian[:, :-1] @ self._entry_jacobian
        return self._flow.entry_jacobian[self._piece] + of_step

    def hessian(self, weights: Array) -> tuple[Array, Array]:
        """The Hessian of `weights` (points, n) times the `displacements`, in two parts.

        The first is the blocks (points, nz, nz) of the last steps. The second is the weights
        (pieces, n) on the flow's own states on entering its pieces, for `CollocationFlow.hessian`.
        """
        n = self._flow.n
        of_step = self._step.hessian(np.pad(weights, ((0, 0), (0, 1))))  # The cost has no weight.
        carried_back = weights + np.einsum("ki,kij->kj", weights, self._step.jacobian[:, :n, :n])
        on_entries = np.zeros((len(self._flow.pieces), n))
        np.add.at(on_entries, self._piece, carried_back)
        return self._entry_jacobian.mT @ of_step @ self._entry_jacobian, on_entries
