"""Walks to other pieces by LPs under a rising penalty on the products.

A walk begins at the incumbent, or between it and another point, with a penalty that is too weak to
hold it there. ``pieces/penalty.py`` has the method.
"""

from __future__ import annotations

from pyomo_lpcc.search.move import Move, Turn
from pyomo_lpcc.search.moves.recombine import Crossover
from pyomo_lpcc.search.settings import MOVES


class Walk(Move):
    """Makes as many walks as fit in a turn."""

    name = "walk"
    share = 3.0

    def run(self, turn: Turn) -> None:
        """Walk from the best point, and also offer the best mixture of it and the walk's end."""
        part = turn.part
        rng = turn.rng
        crossover = Crossover(turn.solver_at_incumbent())
        while turn.may_go_on():
            best = part.newest_best
            others = part.other_points
            if part.relaxed_solution is not None:
                others.insert(0, part.relaxed_solution)
            kind = int(rng.integers(MOVES.walk_kinds))
            end = turn.penalty_walk.near(best, others, kind, rng, turn.nodes_left)
            found = turn.descend_and_offer(end)
            if found is not None:
                turn.descend_and_offer(crossover.best_mixture(best, found))
