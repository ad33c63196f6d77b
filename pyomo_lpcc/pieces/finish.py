"""From a point near a piece to the best vertex that local steps reach."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from pyomo_lpcc.pieces.descent import descend
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.penalty import PenaltyWalk
from pyomo_lpcc.pieces.repair import repair, switch_in_conflicts
from pyomo_lpcc.pieces.sifting import HUGE
from pyomo_lpcc.pieces.subproblem import SubproblemResult, Unbounded
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.ranges import Box, Piece, piece_of
from pyomo_lpcc.result import Finish

FIRST_PENALTY, REPAIR_LPS = 100.0, 12


def finish_from(
    lp: PieceLP,
    z: Vector,
    weights: Vector,
    proposal: Callable[[], Piece | None] = lambda: None,
    most_work: float = np.inf,
) -> Iterator[tuple[SubproblemResult, Finish]]:
    """Ever better vertices, from the piece nearest to the scaled point ``z``.

    ``weights`` are those of the pairs' products, for repair, which may take ``most_work``.
    ``proposal`` gives the piece of the followers' response to it, in case that one is infeasible.
    """
    piece, box = piece_of(*lp.problem.sides(z)), lp.ranges.box_at(z)
    lp.start_near(piece, box, z)
    first, repaired = lp.solve(piece, box), None
    if first.status == "optimal":
        yield from settle(lp, first, "piece LP")
    elif (asked := proposal()) is not None and (reply := lp.solve(asked, box)).status == "optimal":
        yield from settle(lp, reply, "repair")
    else:
        with lp.clock.within(most_work):
            is_huge = lp.ranges.matrix.nnz >= HUGE
            repaired = switch_in_conflicts(lp, first, z) if is_huge else None
            repaired = repaired or _walk_from(lp, z, weights, box) or repair(lp, piece, box)
        yield from settle(lp, repaired, "repair") if repaired else ()


def _walk_from(lp: PieceLP, z: Vector, weights: Vector, box: Box) -> SubproblemResult | None:
    """Where the pairs are a follower's conditions, its first LPs solve that follower."""
    walk = PenaltyWalk(lp, weights)
    return walk.walk(walk.sides_at(z), FIRST_PENALTY * walk.weights, 0, box, REPAIR_LPS)


def settle(
    lp: PieceLP, first: SubproblemResult, finish: Finish
) -> Iterator[tuple[SubproblemResult, Finish]]:
    """``first``, and what descent makes of it."""
    yield first, finish
    _check_integers_cannot_run_off(lp, first)
    vertex = first
    for vertex in descend(lp, first):
        gained = finish == "piece LP" and vertex.value < lp.judge.gap.just_below(first.value)
        yield vertex, "descent" if gained else finish
    if lp.local and vertex.value < first.value:
        _check_integers_cannot_run_off(lp, vertex)


def _check_integers_cannot_run_off(lp: PieceLP, point: SubproblemResult) -> None:
    """Raise ``Unbounded`` if the point's piece has a ray once its integers are set free."""
    if np.isinf(lp.ranges.box).any():
        ray = lp.integer_ray(point)
        if ray is not None:
            raise Unbounded(point.z, ray)
