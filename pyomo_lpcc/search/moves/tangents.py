"""HiGHS's MIP solver on integers with a sum of squares, each replaced by tangents below it.

Rounds go on while they halve HiGHS's gap, each with tangents where the last one ended. Only its
points are taken: among steep tangents, its bound can pass the optimum.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.pieces.finish import finish_from
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.reductions.tightening import MixedInteger, as_mixed_integer, without_pairs
from pyomo_lpcc.search.outside import run_mip
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.turn import Move, Turn

# Counted work cannot stop HiGHS at its root, so a part with a smaller budget waits for more effort.
LEAST_BUDGET = 100
# It leaves the rest of a short time limit to the other moves.
TIME_SHARE = 0.3
# Distances from the first point are rounded to this many bits, so that close tangents merge.
BITS = 10


def with_tangents(stated: MixedInteger, diagonal: Vector, points: list[Vector]) -> MixedInteger:
    """With a last column for each square, which lies above its tangents at the points."""
    squared = np.flatnonzero(diagonal)
    width, count = stated.matrix.shape[1], len(squared)
    mantissa, exponent = np.frexp((np.array(points) - points[0])[:, squared])
    touching = points[0][squared] + np.ldexp(np.round(mantissa * 2**BITS), exponent - BITS)
    which, at = np.unique([np.tile(np.arange(count), len(points)), touching.ravel()], axis=1)
    which, rows = which.astype(int), np.arange(len(at))
    slopes = diagonal[squared[which]] * at
    below = sp.csr_array((-slopes, (rows, squared[which])), shape=(len(at), width))
    above = sp.csr_array((np.ones(len(at)), (rows, which)), shape=(len(at), count))
    return replace(
        stated,
        matrix=sp.block_array([[stated.matrix, None], [below, above]], format="csr"),
        lower=np.r_[np.insert(stated.lower, width, np.zeros(count)), -slopes * at / 2],
        upper=np.r_[np.insert(stated.upper, width, np.full(count, np.inf)), np.inf + at],
        integer=np.r_[stated.integer, np.zeros(count, bool)],
        diagonal=diagonal,
    )


def _applies(part: Part) -> bool:
    hessian = part.problem.hessian
    if hessian is None or not (part.is_convex and part.relaxed and len(part.problem.integer)):
        return False
    is_affordable = part.budgets.audit * max(part.ledger.idle, 1.0) >= LEAST_BUDGET
    is_due = is_affordable and part.ledger.is_due("tangents")
    return is_due and hessian.nnz == np.count_nonzero(hessian.diagonal())


def _run(turn: Turn) -> None:
    clock = turn.clock.without_limit_on_work()
    try:
        _play_rounds(turn, clock.for_at_most(TIME_SHARE * clock.remaining()))
    except TimeUp:
        clock.check()


def _play_rounds(turn: Turn, clock: Clock) -> None:
    part, problem = turn.part, turn.part.problem
    assert problem.hessian is not None and part.relaxed is not None
    plain = as_mixed_integer(part.ranges, part.ranges.relaxed) or without_pairs(part.ranges)
    points = [part.relaxed.z, *(candidate.vertex.z for candidate in part.candidates)]
    nodes = max(min(16**turn.number, turn.nodes_left), 1)
    lp, last = part.lp(clock), np.inf
    while not part.settled:
        word = run_mip(part, with_tangents(plain, problem.hessian.diagonal(), points), nodes, clock)
        if word.z is None:
            return
        points.append(z := word.z[: problem.size])
        for vertex, finish in finish_from(lp, z, part.weights, most_work=turn.work):
            part.offer(vertex, "mip", finish)
            points.append(vertex.z)
        if not 0 < (gap := part.judge.gap.below(part.value) - word.bound) < last / 2:
            return
        last = gap


MOVE = Move("tangents", _run, _applies)
