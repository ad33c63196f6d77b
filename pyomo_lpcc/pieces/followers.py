"""Solves the followers' own problem at a decision of the leader, to name a piece.

At the followers' best response, each of their constraints either has a positive multiplier, and
so binds, or has a multiplier of zero. That says which side of its pair to pin, and the piece so
named meets the followers' optimality conditions. It is only a proposal, and no claim rests on it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock, add_work
from pyomo_lpcc.judge import Gap, Judge
from pyomo_lpcc.levels import Levels
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.qp import PieceQP
from pyomo_lpcc.pieces.settings import FOLLOWERS
from pyomo_lpcc.pieces.subproblem import Unbounded
from pyomo_lpcc.problem import (
    LPCC,
    Indices,
    Multipliers,
    Vector,
    unchecked_copy_with,
    zero_multipliers,
)
from pyomo_lpcc.ranges import LEFT, RIGHT, ZERO, Piece
from pyomo_lpcc.reductions.split import Selection, restricted
from pyomo_lpcc.scaled import Scaled, as_written


@dataclass(frozen=True)
class Response:
    """The followers' best response to a decision."""

    z: Vector  # holds the decision and the response, but not the followers' multipliers
    piece: Piece  # the piece on which that response is optimal for the followers
    distance: float  # how far the point that was asked about is from being a best response


class Followers:
    """The followers of a bilevel problem, as one LP or convex QP, in the scaled problem's units.

    The columns that they choose are the *owned* ones, and ``slope @ z + offset`` is the gradient
    of their objectives in those.
    """

    def __init__(self, scaled: Scaled, levels: Levels) -> None:
        """Carry the followers' gradient from ``levels`` into the units of ``scaled``.

        That gradient is ``slope @ z + offset``, in the variables that the followers choose
        (``owned``).
        """
        self.scaled = scaled
        self.levels = levels
        self.problem = scaled.problem
        owned_units = scaled.column[levels.owned]
        slope = sp.csr_array(owned_units[:, None] * levels.slope)
        slope.resize(len(levels.owned), len(scaled.column))
        self.slope = sp.csr_array(slope * scaled.column)
        self.offset = owned_units * levels.offset

    def first_decision(self, clock: Clock) -> tuple[Vector, Multipliers | None]:
        """Return what the leader would do if it could choose for the followers too.

        That LP drops the followers' multipliers and every row that has one. Its own multipliers
        are returned too, since they may bound the whole problem. If it has no optimum, or does not
        constrain the leader, they are None, and the point is the nearest to zero within the bounds.
        """
        problem = self.problem
        is_multiplier = np.zeros(problem.size)
        is_multiplier[self.levels.duals] = 1.0
        columns = np.flatnonzero(is_multiplier == 0)
        rows = np.flatnonzero(abs(problem.rows) @ is_multiplier == 0)
        selection = Selection(columns, rows, self.levels.pairs)
        primal = _without_left_sides(restricted(self.scaled, selection).problem)
        z = np.clip(0.0, problem.lower, problem.upper)

        is_leaders = np.ones(problem.size, bool)
        is_leaders[self.levels.owned] = False
        constrained = columns[np.concatenate([primal.rows.indices, primal.right.indices])]
        if not is_leaders[constrained].any():
            return z, None
        solver = PieceLP(_loose_judge(primal), clock)
        result = solver.solve(solver.relaxed, cost=primal.cost)
        if result.status == "unbounded":
            result = solver.solve(solver.relaxed, cost=np.zeros(primal.size))
        if result.status != "optimal":
            return z, None

        z[columns] = result.z[:-1]
        # A solve with a cost of its own gives the rows' duals alone.
        on_activities = np.concatenate([np.zeros(primal.size), result.duals])
        own = solver.ranges.multipliers(solver.relaxed, box=None, duals=on_activities)
        duals = zero_multipliers(problem)
        duals.row[rows] = own.row
        duals.right[self.levels.pairs] = own.right
        return z, duals

    def respond(self, z: Vector, clock: Clock, is_vertex: bool = False) -> Response | None:
        """Return the followers' best response to the leader's decision in ``z``, or None.

        None means that they have no optimal response, or that none was found. With ``is_vertex``,
        the followers' own values in ``z`` are likely to be that response, and the solve starts from
        them. ``z`` and the response are in scaled units.
        """
        levels = self.levels
        add_work(5e6 + 100 * len(z))
        # The followers' problem has one more variable, which is zero.
        asked_about = np.append(z[levels.owned], 0.0)
        decision, embedding = self._decision_in(z)
        own_problem, own_pairs = self._own_problem(decision, embedding)
        solver_class = PieceLP if own_problem.hessian is None else PieceQP
        solver = solver_class(_loose_judge(own_problem), clock, lenient=True)
        if is_vertex:
            solver.start_near(solver.relaxed, box=None, z=asked_about)
        try:
            optimum = solver.solve(solver.relaxed)
        except Unbounded:
            return None
        if optimum.status != "optimal":
            return None

        point = decision + embedding @ optimum.z[:-1]
        multipliers = solver.ranges.multipliers(solver.relaxed, box=None, duals=optimum.duals).right
        piece = self._piece_of_response(point, own_pairs, multipliers)
        return Response(point, piece, _distance_from_optimal(own_problem, asked_about, multipliers))

    def _decision_in(self, z: Vector) -> tuple[Vector, sp.csr_array]:
        """Split off the leader's decision, so that a whole point is ``decision + embedding @ y``.

        Here y holds the followers' values. The decision is ``z`` within its bounds, with whole
        integers and zeros for the followers. The embedding puts y in its columns, and fills in
        each product of a leader's binary and a follower's variable.
        """
        problem = self.problem
        owned = self.levels.owned
        decision = np.clip(z, problem.lower, problem.upper)
        decision[problem.integer] = np.round(decision[problem.integer])
        product, binary, factor = self.levels.switched
        rates = decision[binary] * self.scaled.column[factor] / self.scaled.column[product]
        decision[owned] = 0.0
        decision[product] = 0.0
        to_products = sp.csr_array((rates, (product, factor)), (problem.size, problem.size))
        embedding = (to_products + sp.eye_array(problem.size, format="csr"))[:, owned]
        return decision, embedding

    def _own_problem(self, decision: Vector, embedding: sp.csr_array) -> tuple[LPCC, Indices]:
        """Return the followers' problem in y, at the points ``decision + embedding @ y``.

        Their inequalities are the right sides of its pairs. The indices say which of
        ``levels.pairs`` those are, since constraints that do not depend on y are left out.
        """
        problem = self.problem
        levels = self.levels
        rows = problem.rows[levels.rows]
        rows_in_y = rows @ embedding
        own_rows = np.flatnonzero(np.diff(rows_in_y.indptr))
        rows_at_decision = rows @ decision
        slacks = problem.right[levels.pairs]
        slacks_in_y = slacks @ embedding
        own_pairs = np.flatnonzero(np.diff(slacks_in_y.indptr))

        cost = self.slope @ decision + self.offset
        hessian = self.slope[:, levels.owned]
        largest = max(abs(cost).max(initial=0.0), abs(hessian.data).max(initial=0.0))
        factor = 1 / largest if largest else 1.0
        own_problem = unchecked_copy_with(
            problem,
            cost=factor * cost,
            hessian=sp.csr_array(factor * (hessian + hessian.T) / 2) if hessian.nnz else None,
            lower=problem.lower[levels.owned],
            upper=problem.upper[levels.owned],
            rows=rows_in_y[own_rows],
            row_lower=(problem.row_lower[levels.rows] - rows_at_decision)[own_rows],
            row_upper=(problem.row_upper[levels.rows] - rows_at_decision)[own_rows],
            right=slacks_in_y[own_pairs],
            right_offset=(problem.right_offset[levels.pairs] + slacks @ decision)[own_pairs],
        )
        return _without_left_sides(own_problem, keep_hessian=True), own_pairs

    def _piece_of_response(self, z: Vector, own_pairs: Indices, multipliers: Vector) -> Piece:
        """Return the piece that pins a follower's slack where its multiplier is positive.

        ``multipliers`` belongs to ``levels.pairs[own_pairs]``. The followers' other pairs have
        their multiplier pinned. A pair of the leader's has its smaller side at ``z`` pinned, and
        its right side if that is zero.
        """
        left, right = self.problem.sides(z)
        piece = np.where(right <= np.maximum(left, ZERO), RIGHT, LEFT).astype(np.int8)
        binds = multipliers > FOLLOWERS.binding_share * abs(multipliers).max(initial=0.0)
        piece[self.levels.pairs] = LEFT
        piece[self.levels.pairs[own_pairs[binds]]] = RIGHT
        return piece


def _loose_judge(problem: LPCC) -> Judge:
    """Return a judge of an auxiliary problem, with the followers' loose feasibility tolerance."""
    return Judge(as_written(problem), FOLLOWERS.feasibility_tolerance, Gap())


def _distance_from_optimal(own_problem: LPCC, y: Vector, multipliers: Vector) -> float:
    """Return how far ``y`` is from being feasible and complementary to the optimal multipliers.

    The multipliers belong to the right sides of ``own_problem``, and are scaled to at most one.
    """
    _, slacks = own_problem.sides(y)
    largest = multipliers.max(initial=0.0)
    if largest:
        multipliers = multipliers / largest
    overlaps = np.minimum(slacks, multipliers)
    return max(abs(overlaps).max(initial=0.0), own_problem.violation(y))


def _without_left_sides(problem: LPCC, keep_hessian: bool = False) -> LPCC:
    """Return the problem with each pair reduced to "right side >= 0", and no integers.

    Every left side becomes one new last variable, which is fixed at zero. The objective becomes
    linear unless ``keep_hessian``.
    """
    pairs = problem.right.shape[0]
    width = problem.size + 1
    hessian = None
    if keep_hessian and problem.hessian is not None:
        hessian = _resized(problem.hessian, width, width)
    last_column = np.full(pairs, width - 1)
    return unchecked_copy_with(
        problem,
        cost=np.append(problem.cost, 0.0),
        hessian=hessian,
        lower=np.append(problem.lower, 0.0),
        upper=np.append(problem.upper, 0.0),
        rows=_resized(problem.rows, problem.rows.shape[0], width),
        left=sp.csr_array((np.ones(pairs), last_column, np.arange(pairs + 1)), (pairs, width)),
        left_offset=np.zeros(pairs),
        right=_resized(problem.right, pairs, width),
        integer=problem.integer[:0],
    )


def _resized(matrix: sp.csr_array, height: int, width: int) -> sp.csr_array:
    """Return a copy of a matrix, padded with zeros to this shape."""
    matrix = matrix.copy()
    matrix.resize(height, width)
    return matrix
