"""HiGHS's MIP solver on integers with a sum of squares, each replaced by tangents below it.

That gives a bound and a decision. Rounds go on while they halve the gap, each with tangents where
the last one ended.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.pieces.finish import finish_from
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.reductions.tightening import MixedInteger, as_mixed_integer, without_pairs
from pyomo_lpcc.search.outside import run_mip, take_word
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.turn import Move, Turn

# Counted work cannot stop HiGHS at its root, so a part with a smaller budget waits for more effort.
LEAST_BUDGET = 100
# Tangents touch at numbers of this many bits, so that no two are nearly parallel.
BITS = 10


def with_tangents(stated: MixedInteger, diagonal: Vector, points: list[Vector]) -> MixedInteger:
    """With a last column for each square, which lies above its tangents at the points."""
    squared = np.flatnonzero(diagonal)
    width, count = stated.matrix.shape[1], len(squared)
    mantissa, exponent = np.frexp(np.array(points)[:, squared].ravel())
    touching = np.ldexp(np.round(mantissa * 2**BITS), exponent - BITS)
    which, at = np.unique([np.tile(np.arange(count), len(points)), touching], axis=1)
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
    is_separable = hessian.nnz == np.count_nonzero(hessian.diagonal())
    return is_affordable and is_separable and part.ledger.is_due("tangents")


def _run(turn: Turn) -> None:
    part, problem, clock = turn.part, turn.part.problem, turn.clock.without_limit_on_work()
    assert problem.hessian is not None and part.relaxed is not None
    plain = as_mixed_integer(part.ranges, part.ranges.relaxed) or without_pairs(part.ranges)
    points = [part.relaxed.z, *(candidate.vertex.z for candidate in part.candidates)]
    nodes = max(min(part.budgets.audit // 10 * 4**turn.number, turn.nodes_left), 1)
    lp, last = part.lp(clock), np.inf
    while not part.settled:
        stated = with_tangents(plain, problem.hessian.diagonal(), points)
        word = run_mip(part, stated, nodes, clock)
        if word.z is not None and not word.stopped:
            points.append(z := word.z[: problem.size])
            for vertex, finish in finish_from(lp, z, part.weights, most_work=turn.work):
                part.offer(vertex, "mip", finish)
                points.append(vertex.z)
        take_word(part, word, clock, is_whole=word.bound >= part.judge.gap.below(part.value))
        if not (gap := part.value - part.bound) < last / 2:
            return
        last = gap


MOVE = Move("tangents", _run, _applies)
