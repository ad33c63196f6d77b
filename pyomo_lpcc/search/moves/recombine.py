"""Recombines two good points: region by region, and by a tree over the choices that differ."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.ranges import FREE, ZERO, piece_of
from pyomo_lpcc.reductions.split import components, links
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.turn import Move, Turn
from pyomo_lpcc.tree.branch_and_bound import Tree

SAME, NODES = 1e-9, 60


class Crossing:
    """Where two points differ in regions that share no row or pair, each region of one can be
    put into the other, and the result is feasible.
    """

    def __init__(self, lp: PieceLP) -> None:
        self.lp, self._links = lp, sp.csc_array(links(lp.problem))

    def __call__(self, one: SubproblemResult, other: SubproblemResult) -> SubproblemResult | None:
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


def solved_at(lp: PieceLP, z: np.ndarray, known: SubproblemResult) -> SubproblemResult | None:
    """The optimum of a piece through the feasible point ``z``, if that is better than ``known``."""
    piece, box = piece_of(*lp.problem.sides(z)), lp.ranges.box_at(z)
    lp.start_near(piece, box, z)
    vertex = lp.solve(piece, box)
    return vertex if vertex.value < known.value else None


def _applies(part: Part) -> bool:
    return len(part.candidates) > 1


def _run(turn: Turn) -> None:
    part, lp = turn.part, turn.at_best()
    others, cross = [candidate.vertex for candidate in part.candidates[1:]], Crossing(lp)
    for other in others:
        turn.take(cross(part.best, other))
    for place in turn.rng.permutation(len(others)):
        best, other = part.best, others[place]
        is_open = np.maximum([best.a, best.b], [other.a, other.b]) > ZERO
        piece = np.where(is_open[0] == is_open[1], np.int8(FREE), best.piece)
        box = None if best.box is None else np.sort([best.box[0], other.box[0]], axis=0)
        tree = Tree(lp, piece, box, part.value, part.judge.gap.below)
        for found in tree.search(min(NODES, turn.nodes_left) if turn.goes_on() else 0):
            turn.take(found)


MOVE = Move("recombine", _run, _applies)
