"""From a point near a piece to the best vertex that local steps reach."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from pyomo_lpcc.pieces.descent import descend
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.repair import repair
from pyomo_lpcc.pieces.vertex import Unbounded, Vertex
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.ranges import Piece, piece_of
from pyomo_lpcc.result import Finish


def finish_from(
    lp: PieceLP, z: Vector, proposal: Callable[[], Piece | None] = lambda: None
) -> Iterator[tuple[Vertex, Finish]]:
    """Ever better vertices, from the piece nearest to the scaled point ``z``.

    ``proposal`` gives the piece of the followers' response to it, in case that one is infeasible.
    """
    piece, box = piece_of(*lp.problem.sides(z)), lp.ranges.box_at(z)
    lp.start_near(piece, box, z)
    first = lp.solve(piece, box)
    if first.status == "optimal":
        yield from settle(lp, first, "piece LP")
    elif (asked := proposal()) is not None and (first := lp.solve(asked, box)).status == "optimal":
        yield from settle(lp, first, "repair")
    elif repaired := repair(lp, piece, box):
        yield from settle(lp, repaired, "repair")


def settle(lp: PieceLP, first: Vertex, finish: Finish) -> Iterator[tuple[Vertex, Finish]]:
    """``first``, and what descent makes of it."""
    yield first, finish
    if np.isinf(lp.ranges.box).any():
        # With its integers fixed the piece is bounded, but they may be able to run off too.
        ray = lp.descent_ray(lp.ranges.limits(first.piece))
        if ray is not None:
            raise Unbounded(first.z, ray)
    for vertex in descend(lp, first):
        gained = finish == "piece LP" and vertex.value < lp.judge.gap.just_below(first.value)
        yield vertex, "descent" if gained else finish
