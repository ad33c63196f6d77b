"""Asks the followers: their best response to a decision names a piece that is feasible for them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock, add_work
from pyomo_lpcc.judge import Gap, Judge
from pyomo_lpcc.levels import Levels
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.qp import PieceQP
from pyomo_lpcc.pieces.subproblem import SubproblemResult, Unbounded
from pyomo_lpcc.problem import LPCC, Indices, Multipliers, Vector, derived, no_multipliers
from pyomo_lpcc.ranges import ZERO, Piece
from pyomo_lpcc.reductions.split import Selection, restricted
from pyomo_lpcc.scaled import Scaled, as_written

# A decision from a curve is only nearly feasible, and only the piece is wanted.
LOOSE = 1e-5


@dataclass(frozen=True)
class Response:
    """``z`` holds the decision and the response, but not the followers' multipliers."""

    z: Vector
    piece: Piece
    distance: float  # how far the point that was asked about is from being a best response


class Followers:
    """Works in the units of ``scaled``."""

    def __init__(self, scaled: Scaled, levels: Levels) -> None:
        self.scaled, self.levels, self.problem = scaled, levels, scaled.problem
        column, owned = scaled.column, levels.owned
        self.slope = sp.csr_array(column[owned, None] * levels.slope)
        self.slope.resize(len(owned), len(column))
        self.slope = sp.csr_array(self.slope * column)
        self.offset = column[owned] * levels.offset

    def first_decision(self, clock: Clock) -> tuple[Vector, Multipliers | None]:
        """What the leader would do if it could choose for the followers too, and the multipliers
        of that LP, which may bound the whole problem.
        """
        problem, hidden = self.problem, np.zeros(self.problem.size)
        hidden[self.levels.duals] = 1.0
        columns = np.flatnonzero(hidden == 0)
        rows = np.flatnonzero(abs(problem.rows) @ hidden == 0)
        where = Selection(columns, rows, self.levels.pairs)
        primal = _without_left_sides(restricted(self.scaled, where).problem)
        lp = PieceLP(Judge(as_written(primal), LOOSE, Gap()), clock)
        z, duals = np.clip(0.0, problem.lower, problem.upper), None
        decides = np.ones(problem.size, bool)
        decides[self.levels.owned] = False
        constrained = np.r_[primal.rows.indices, primal.right.indices]
        for cost in (primal.cost, 0 * primal.cost) if decides[columns[constrained]].any() else ():
            vertex = lp.solve(lp.relaxed, cost=cost)
            if vertex.status == "optimal":
                z[columns] = vertex.z[:-1]
                own = lp.ranges.multipliers(lp.relaxed, None, np.r_[0 * vertex.z, vertex.duals])
                duals = no_multipliers(problem)
                duals.row[rows], duals.right[where.pairs] = own.row, own.right
            if vertex.status != "unbounded":
                break
        return z, duals

    def respond(self, z: Vector, clock: Clock, is_vertex: bool = False) -> Response | None:
        problem, levels = self.problem, self.levels
        add_work(5e6 + 100 * len(z))
        given, z = z[levels.owned], np.clip(z, problem.lower, problem.upper)
        z[problem.integer] = np.round(z[problem.integer])
        product, binary, other = levels.switched
        rate = z[binary] * self.scaled.column[other] / self.scaled.column[product]
        z[levels.owned] = z[product] = 0.0
        moves = sp.csr_array((rate, (product, other)), (problem.size,) * 2)
        moves = (moves + sp.eye_array(problem.size, format="csr"))[:, levels.owned]
        judge, asked = self._alone(z, moves)
        lp = (PieceLP if judge.problem.hessian is None else PieceQP)(judge, clock, lenient=True)
        if is_vertex:
            lp.start_near(lp.relaxed, None, np.r_[given, 0.0])
        vertex = self._solve(lp)
        if vertex is None:
            return None
        z += moves @ vertex.z[:-1]
        a, b = problem.sides(z)
        piece = (b <= np.maximum(a, ZERO)).astype(np.int8)
        pressing = lp.ranges.multipliers(lp.relaxed, None, vertex.duals).right
        piece[levels.pairs] = 0
        piece[levels.pairs[asked]] = pressing > 1e-12 * abs(pressing).max(initial=0.0)
        _, slacks = lp.problem.sides(np.r_[given, 0.0])
        overlaps = np.minimum(slacks, pressing / (pressing.max(initial=0.0) or 1.0))
        breach = max(abs(overlaps).max(initial=0.0), lp.problem.violation(np.r_[given, 0.0]))
        return Response(z, piece, breach)

    def _alone(self, z: Vector, moves: sp.csr_array) -> tuple[Judge, Indices]:
        """The followers' own problem at the decision ``z``, and which pairs it has."""
        problem, levels = self.problem, self.levels
        rows, right = problem.rows[levels.rows], problem.right[levels.pairs]
        own_rows = rows @ moves
        kept = np.flatnonzero(np.diff(own_rows.indptr))
        own_right = right @ moves
        asked = np.flatnonzero(np.diff(own_right.indptr))
        hessian, cost = self.slope[:, levels.owned], self.slope @ z + self.offset
        unit = 1 / (max(abs(cost).max(initial=0.0), abs(hessian.data).max(initial=0.0)) or 1.0)
        alone = derived(
            problem,
            cost=unit * cost,
            hessian=sp.csr_array(unit * (hessian + hessian.T) / 2) if hessian.nnz else None,
            lower=problem.lower[levels.owned],
            upper=problem.upper[levels.owned],
            rows=own_rows[kept],
            row_lower=(problem.row_lower[levels.rows] - rows @ z)[kept],
            row_upper=(problem.row_upper[levels.rows] - rows @ z)[kept],
            right=own_right[asked],
            right_offset=(problem.right_offset[levels.pairs] + right @ z)[asked],
        )
        alone = _without_left_sides(alone, keep_hessian=True)
        return Judge(as_written(alone), LOOSE, Gap()), asked

    def _solve(self, lp: PieceLP) -> SubproblemResult | None:
        try:
            vertex = lp.solve(lp.relaxed)
        except Unbounded:
            return None
        return vertex if vertex.status == "optimal" else None


def _without_left_sides(problem: LPCC, keep_hessian: bool = False) -> LPCC:
    """Every left side becomes one new variable that is zero, and the integers are relaxed."""
    pairs, width = problem.right.shape[0], problem.size + 1

    def padded(matrix: sp.csr_array, height: int | None = None) -> sp.csr_array:
        matrix = matrix.copy()
        matrix.resize(height or matrix.shape[0], width)
        return matrix

    places = np.full(pairs, width - 1), np.arange(pairs + 1)
    curved = keep_hessian and problem.hessian is not None
    return derived(
        problem,
        cost=np.r_[problem.cost, 0.0],
        hessian=padded(problem.hessian, width) if curved else None,
        lower=np.r_[problem.lower, 0.0],
        upper=np.r_[problem.upper, 0.0],
        rows=padded(problem.rows),
        left=sp.csr_array((np.ones(pairs), *places), (pairs, width)),
        left_offset=np.zeros(pairs),
        right=padded(problem.right),
        integer=problem.integer[:0],
    )
