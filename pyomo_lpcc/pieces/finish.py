"""Goes from a point near a piece, such as a curve's endpoint, to the best that local steps reach.

The steps are: solve the nearest piece, repair it if it is infeasible, and then descend. Points are
yielded as they are found, so that a time limit loses none. Each comes with a ``Finish``, which is
the name of the step that gets the credit for it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from pyomo_lpcc.pieces.descent import descend
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.penalty import PenaltyWalk
from pyomo_lpcc.pieces.repair import repair, switch_in_conflicts
from pyomo_lpcc.pieces.settings import REPAIR, SIFTING
from pyomo_lpcc.pieces.subproblem import SubproblemResult, Unbounded
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.ranges import Piece, piece_of
from pyomo_lpcc.result import Finish


def finish_from(
    solver: PieceLP,
    z: Vector,
    weights: Vector,
    proposal: Callable[[], Piece | None] = lambda: None,
    most_work: float = np.inf,
) -> Iterator[tuple[SubproblemResult, Finish]]:
    """Yield ever better feasible points, starting from the piece nearest to the scaled point ``z``.

    If that piece is infeasible, ``proposal`` is asked for another, such as that of the followers'
    response to ``z``. If that fails too, repair may spend ``most_work``, with ``weights`` on the
    pairs' products. Nothing is yielded if no feasible piece is found. Each point comes with the
    name of the step that found it.
    """
    piece = piece_of(*solver.problem.sides(z))
    box = solver.ranges.box_at(z)
    solver.start_near(piece, box, z)
    nearest = solver.solve(piece, box)
    if nearest.status == "optimal":
        yield from with_descent(solver, nearest, "piece LP")
        return

    proposed_piece = proposal()
    if proposed_piece is not None:
        proposed = solver.solve(proposed_piece, box)
        if proposed.status == "optimal":
            yield from with_descent(solver, proposed, "repair")
            return

    repaired = None  # it stays so if the work runs out, which leaves the block
    with solver.clock.within(most_work):
        repaired = _find_feasible_piece(solver, nearest, z, weights)
    if repaired is not None:
        yield from with_descent(solver, repaired, "repair")


def _find_feasible_piece(
    solver: PieceLP, failed: SubproblemResult, z: Vector, weights: Vector
) -> SubproblemResult | None:
    """Try each way of repair in turn, and return the optimum of a feasible piece, or None.

    ``failed`` is the result for the piece nearest to ``z``, and ``weights`` are those of the
    pairs' products.
    """
    if solver.ranges.matrix.nnz >= SIFTING.huge_nonzeros:
        found = switch_in_conflicts(solver, failed, z)
        if found is not None:
            return found
    # Where the pairs are a follower's conditions, the walk's first LPs solve that follower.
    walk = PenaltyWalk(solver, weights)
    first_penalty = REPAIR.walk_penalty * walk.weights
    found = walk.walk(
        walk.sides_at(z), first_penalty, family=0, box=failed.box, most_solves=REPAIR.walk_solves
    )
    if found is not None:
        return found
    return repair(solver, failed.piece, failed.box)


def with_descent(
    solver: PieceLP, first: SubproblemResult, finish: Finish
) -> Iterator[tuple[SubproblemResult, Finish]]:
    """Yield a feasible point ``first``, and then the points that descent reaches from it.

    Each comes with the label ``finish``, except that a gain on a "piece LP" is labelled "descent".
    Raise ``Unbounded`` if the objective falls without limit once the integers may move.
    """
    yield first, finish
    _check_integers_cannot_run_off(solver, first)
    last = first
    for last in descend(solver, first):
        has_gained = last.value < solver.judge.gap.just_below(first.value)
        if has_gained and finish == "piece LP":
            yield last, "descent"
        else:
            yield last, finish
    # Which rays of a nonconvex objective lead down depends on the point.
    if solver.local and last.value < first.value:
        _check_integers_cannot_run_off(solver, last)


def _check_integers_cannot_run_off(solver: PieceLP, point: SubproblemResult) -> None:
    """Raise ``Unbounded`` if the point's piece has a ray once its integers are set free."""
    if np.isinf(solver.ranges.box).any():
        ray = solver.integer_ray(point)
        if ray is not None:
            raise Unbounded(point.z, ray)
