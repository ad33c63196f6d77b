"""Recombines two feasible points, region by region."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.vertex import Vertex
from pyomo_lpcc.ranges import piece_of
from pyomo_lpcc.reductions.split import components, links

SAME = 1e-9


class Crossing:
    """Where two points differ in regions that share no row or pair, each region of one can be
    put into the other, and the result is feasible.
    """

    def __init__(self, lp: PieceLP) -> None:
        self.lp, self._links = lp, sp.csc_array(links(lp.problem))

    def __call__(self, one: Vertex, other: Vertex) -> Vertex | None:
        """A vertex better than both, if the best of each region makes one."""
        lp, move = self.lp, other.z - one.z
        differing = np.flatnonzero(abs(move) > SAME * (1 + abs(one.z)))
        if not len(differing):
            return None
        region = components(self._links[:, differing].tocsr())[1][: len(differing)]
        change = np.bincount(region, (lp.problem.gradient(one.z + move / 2) * move)[differing])
        enough = lp.judge.gap.just_below(min(one.value, other.value))
        if not one.value + np.minimum(change, 0).sum() < enough:
            return None
        taken, z = differing[change[region] < 0], one.z.copy()
        z[taken] = other.z[taken]
        return solved_at(lp, z, one)


def solved_at(lp: PieceLP, z: np.ndarray, known: Vertex) -> Vertex | None:
    """The optimum of a piece through the feasible point ``z``, if that is better than ``known``."""
    piece, box = piece_of(*lp.problem.sides(z)), lp.ranges.box_at(z)
    lp.start_near(piece, box, z)
    vertex = lp.solve(piece, box)
    return vertex if vertex.value < known.value else None
