"""Walks to a feasible piece from far away, by LPs under a rising penalty on the products.

It begins at the optimum of the relaxation, with a few pairs pinned the other way than they are at
the incumbent, so that it cannot simply come back there.
"""

from __future__ import annotations

from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.search.move import Move, Turn
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.settings import MOVES

# Keeps a division by the sum of the products finite.
_TINY_PRODUCTS = 1e-9


class Leap(Move):
    """Makes as many such walks as fit in a turn."""

    name = "leap"

    def is_ready(self, part: Part) -> bool:
        """Return whether the part has pairs, a point, and an optimum of its relaxation."""
        return bool(part.pool) and part.problem.pairs > 0 and part.relaxed_solution is not None

    def run(self, turn: Turn) -> None:
        """Solve relaxations with a few pairs changed, and walk from the promising ones."""
        part = turn.part
        rng = turn.rng
        solver = turn.solver_at_incumbent()
        while turn.may_go_on():
            piece = solver.relaxed.copy()
            changed = rng.integers(len(piece), size=rng.geometric(MOVES.leap_end_chance))
            piece[changed] = 1 - part.incumbent.piece[changed]
            far = solver.solve(piece, cutoff=part.value)
            if far.status == "optimal" and far.value < part.value:
                turn.descend_and_offer(_walk_from(turn, far))


def _walk_from(turn: Turn, far: SubproblemResult) -> SubproblemResult | None:
    """Walk from a relaxation's optimum to a feasible piece, and return that piece's solution."""
    part = turn.part
    rng = turn.rng
    walk = turn.penalty_walk
    sides = walk.sides(far)
    products = max(walk.weights @ sides.prod(axis=0), _TINY_PRODUCTS)
    # At this penalty the far point is just as good as the incumbent.
    break_even = (part.value - far.value) / products
    weights = break_even * 10 ** rng.uniform(*MOVES.leap_exponents) * walk.weights
    first_family = int(rng.integers(2))  # Whether the left or the right sides give way first.
    return walk.walk(sides, weights, first_family, part.incumbent.box, turn.nodes_left)
