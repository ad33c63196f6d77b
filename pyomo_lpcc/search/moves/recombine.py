"""Combines the incumbent with the other points of the pool, in two ways.

First it takes the better of the two points in each region where they differ. Then it searches a
small tree over just the pairs and integers in which they differ.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.ranges import FREE, ZERO, piece_of
from pyomo_lpcc.reductions.split import components, incidence_matrix
from pyomo_lpcc.search.move import Move, Turn
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.settings import MOVES
from pyomo_lpcc.tree.branch_and_bound import Tree


class Recombine(Move):
    """Looks for better points between those that are known."""

    name = "recombine"

    def is_ready(self, part: Part) -> bool:
        """Return whether there are at least two points."""
        return len(part.pool) > 1

    def run(self, turn: Turn) -> None:
        """Mix the incumbent with each other point, and then search between them."""
        part = turn.part
        others = part.other_points
        crossover = Crossover(turn.solver_at_incumbent())
        for other in others:
            turn.descend_and_offer(crossover.best_mixture(part.incumbent, other))
        for index in turn.rng.permutation(len(others)):
            if turn.may_go_on():
                _search_between(turn, part.incumbent, others[index])


class Crossover:
    """Mixes two feasible points, region by region.

    The variables in which they differ fall into regions that share no row and no pair. Any region
    of one point can be put into the other, and the result is still feasible.
    """

    def __init__(self, solver: PieceLP) -> None:
        """Note which variables are in each row and pair of the solver's problem."""
        self._solver = solver
        self._links = sp.csc_array(incidence_matrix(solver.problem))

    def best_mixture(
        self, one: SubproblemResult, other: SubproblemResult
    ) -> SubproblemResult | None:
        """Take the better point in each region and solve that piece, if the mixture beats both."""
        solver = self._solver
        step = other.z - one.z
        differing = np.flatnonzero(abs(step) > MOVES.recombine_same * (1 + abs(one.z)))
        if not len(differing):
            return None
        _, labels = components(self._links[:, differing].tocsr())
        region = labels[: len(differing)]
        # For a quadratic objective, the gradient at the midpoint gives the change exactly.
        change_by_column = solver.problem.gradient(one.z + step / 2) * step
        change_by_region = np.bincount(region, change_by_column[differing])
        mixed_value = one.value + np.minimum(change_by_region, 0).sum()
        if not mixed_value < solver.judge.gap.just_below(min(one.value, other.value)):
            return None
        taken = differing[change_by_region[region] < 0]
        mixture = one.z.copy()
        mixture[taken] = other.z[taken]
        return better_piece_through(solver, mixture, one.value)


def better_piece_through(solver: PieceLP, z: Vector, to_beat: float) -> SubproblemResult | None:
    """Solve a piece through the feasible point ``z``, and return its optimum if better."""
    piece = piece_of(*solver.problem.sides(z))
    box = solver.ranges.box_at(z)
    solver.start_near(piece, box, z)
    found = solver.solve(piece, box)
    return found if found.value < to_beat else None


def _search_between(turn: Turn, best: SubproblemResult, other: SubproblemResult) -> None:
    """Search a small tree in which all choices on which the two points agree are kept."""
    part = turn.part
    left_is_open = np.maximum(best.left, other.left) > ZERO
    right_is_open = np.maximum(best.right, other.right) > ZERO
    # A pair is free if each side is open at one of the points, or if neither is open at either.
    piece = np.where(left_is_open == right_is_open, np.int8(FREE), best.piece)
    box = None
    if best.box is not None and other.box is not None:
        box = np.sort([best.box[0], other.box[0]], axis=0)
    tree = Tree(turn.solver, piece, box, value=part.value, below=part.gap.below)
    for found in tree.search(min(MOVES.recombine_nodes, turn.nodes_left)):
        turn.descend_and_offer(found)
