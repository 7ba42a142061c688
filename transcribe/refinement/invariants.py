"""Path constraints that the dynamics keep by themselves, as they keep a concentration above zero.

Such a bound never binds, but a state may come very close to it. Its linearisation then cuts off
long steps that are in truth feasible, and SQP crawls. So it is left out for as long as it holds.
"""

import numpy as np

from ..numerics import Array
from ..staged.exchange import with_points
from ..staged.model import Nominals
from ..staged.problem import Evaluation

# A change of h over the horizon by less than this many nominal values is rounding.
INVARIANT_RATE_RTOL = 1e-12
NO_CONSTRAINTS = np.empty(0, dtype=int)


def find_invariants(evaluation: Evaluation, nominals: Nominals) -> Array:
    """The numbers of the affine path constraints h <= 0 that seem to need no enforcing.

    Each sampled state is moved onto h = 0. There ḣ <= 0 must hold with the trajectory's control,
    and at two corners of the control set. That is a hint, and no proof.
    """
    model, points = evaluation.staged.model, evaluation.staged.points
    lower, upper = model.equations.control_set.bounding_box
    is_bounded = np.isfinite(lower).all() and np.isfinite(upper).all()
    if model.constraints.has_nonaffine_path or not (is_bounded and points):
        return NO_CONSTRAINTS
    times = evaluation.staged.times(evaluation.x)
    t = np.tile(times[:-1], 3)
    z = np.tile(evaluation.z, (3, 1, 1))
    z[1:, :, model.nx : model.nx + model.m] = np.array([lower, upper])[:, None]
    values, jacobian = evaluation.constraints_at_samples

    def is_invariant(constraint: int) -> bool:
        gradient = jacobian[:, constraint]
        if gradient[:, model.n :].any() or not gradient.any(axis=1).all():
            return False
        direction = gradient * nominals.z**2
        direction /= np.sum(direction * gradient, axis=1, keepdims=True)
        on_bound = z - values[:, constraint, None] * direction
        _, rates = model.path_values_and_rates(t, on_bound.reshape(-1, model.nz))
        rounding = INVARIANT_RATE_RTOL * np.abs(gradient).max(axis=0) @ nominals.z / times[-1]
        return bool((rates[:, constraint] <= rounding).all())

    near = np.unique(points.constraint[points.constraint < model.constraints.path_size])
    return near[[is_invariant(each) for each in near]] if near.size else near


def without_constraints(evaluation: Evaluation, left_out: Array, nominals: Nominals) -> Evaluation:
    """`evaluation` without the points of the constraints whose numbers are `left_out`."""
    points = evaluation.staged.points
    is_left_out = np.isin(points.constraint, left_out)
    return (
        with_points(evaluation, points[~is_left_out], nominals) if is_left_out.any() else evaluation
    )
