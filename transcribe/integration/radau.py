"""Radau IIA collocation: with s nodes it has order 2s - 1, and it damps stiff modes."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..numerics import Array


class Rule(NamedTuple):
    """On [0, 1]. The last of the `nodes` (s,) is 1, so the last row of `matrix` is the weights."""

    nodes: Array
    matrix: Array
    to_legendre: Array

    def interpolation(self, shares: Array) -> Array:
        """(..., s): the weights of the node values in the polynomial that is zero at 0."""
        return legendre.legvander(2 * shares - 1, len(self.nodes)) @ self.to_legendre


@cache
def rule(count: int) -> Rule:
    roots = legendre.legroots([0] * (count - 1) + [-1, 1])
    roots[-1] = 1
    lagrange = np.linalg.inv(legendre.legvander(roots, count - 1))
    matrix = legendre.legvander(roots, count) @ legendre.legint(lagrange, lbnd=-1) / 2
    to_legendre = np.linalg.inv(legendre.legvander(np.append(-1, roots), count))[:, 1:]
    return Rule((roots + 1) / 2, matrix, to_legendre)
