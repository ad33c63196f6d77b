"""The nodes of a search through a dense cone, by projection instead of the simplex.

Every limit of a cone passes through the origin, so the simplex makes many idle pivots there, each
on dense factors. The steepest descent within a node is a small QP in the moves that keep the
equalities. If it is zero, the QP's multipliers are an LP's, and the judge checks them as such.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr, solve_triangular

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.qp import DenseQP
from pyomo_lpcc.judge import Judge
from pyomo_lpcc.pieces.lp import PieceLP, Task
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Vector

LEAST_ENTRIES, LEAST_DENSITY, LONGEST_SIDE = 3000, 0.1, 1000
# Beside a cost of length one, a shorter step is taken for none. So is a row that is this short.
NO_STEP = 1e-9


def cone_solver(judge: Judge, clock: Clock) -> PieceLP:
    """The problem's limits are zero or absent, apart from a unit box."""
    matrix, problem = judge.ranges.matrix, judge.problem
    is_dense = matrix.nnz >= max(LEAST_ENTRIES, LEAST_DENSITY * matrix.shape[0] * problem.size)
    if is_dense and problem.pairs and max(matrix.shape) <= LONGEST_SIDE:
        return ProjectedCone(judge, clock)
    return PieceLP(judge, clock)


class ProjectedCone(PieceLP):
    """Whatever the projection leaves in doubt goes to the simplex, as does a complete piece.

    A node with a descent has a negative value and bound, which only guide the search.
    """

    def __init__(self, judge: Judge, clock: Clock) -> None:
        super().__init__(judge, clock)
        lower, upper = self.ranges.limits(self.relaxed)
        normals = np.vstack([np.eye(self.problem.size), self.ranges.matrix.toarray()])
        sizes = np.linalg.norm(normals, axis=1)
        equal = np.flatnonzero((lower == 0) & (upper == 0) & (sizes > 0))
        basis, triangle, order = qr(normals[equal].T / sizes[equal], pivoting=True)
        rank = np.count_nonzero(abs(triangle.diagonal()) > NO_STEP)
        self._equal, self._moves = equal[order[:rank]], basis[:, rank:]
        self._to_duals = solve_triangular(triangle[:rank, :rank], basis[:, :rank].T)
        self._to_duals /= sizes[self._equal, None]
        rows = normals @ self._moves
        lengths = np.linalg.norm(rows, axis=1)
        self._sided = np.flatnonzero(((lower == 0) ^ (upper == 0)) & (lengths > NO_STEP * sizes))
        self._normals = normals[self._sided] / lengths[self._sided, None]
        self._lengths = lengths[self._sided]
        slope = self.problem.cost @ self._moves
        self._steepness = float(np.linalg.norm(slope)) or 1.0
        self._slope = slope / self._steepness
        self._engine = DenseQP(sp.eye_array(len(slope)), sp.csr_array(self._normals @ self._moves))

    def _optimise(self, task: Task) -> SubproblemResult:
        self.clock.check()
        is_plain = task.cost is None and task.limits is task.exact and len(self._sided)
        found = self._project(task) if is_plain else None
        return found or super()._optimise(task)

    def _project(self, task: Task) -> SubproblemResult | None:
        free = np.full(len(self._slope), np.inf)
        lower, upper = (np.where(side[self._sided] == 0, 0.0, np.inf) for side in task.limits)
        guess = self._engine.solve(self._slope, -np.r_[free, lower], np.r_[free, upper])
        if guess is None:
            return None
        step, weights = guess[0], guess[1][len(free) :]
        if (length := float(np.linalg.norm(step))) < NO_STEP:
            return self._closed(task, weights)
        if task.complete:
            return None
        z = self._moves @ step / length
        sides = self.ranges.sides(self.ranges.activities(z))
        return SubproblemResult("optimal", task.piece, task.box, -length, -length, z[:0], z, *sides)

    def _closed(self, task: Task, weights: Vector) -> SubproblemResult | None:
        cost, weights = self.problem.cost, self._steepness * weights
        duals = np.zeros(len(task.limits[0]))
        duals[self._sided] = weights / self._lengths
        duals[self._equal] = self._to_duals @ (cost - weights @ self._normals)
        proof = self.judge.bound(duals[len(cost) :], task.limits, 0.0, cost)
        bound = proof.bound - proof.rounding
        if bound < 0:
            return None
        return SubproblemResult("cut off", task.piece, task.box, np.inf, bound, proof.duals)
