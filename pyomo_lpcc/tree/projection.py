"""Solve the nodes of a search through a dense cone by projection instead of the simplex method.

The certificate asks whether a cone {d : N d >= 0, E d = 0} holds a direction with c'd < 0. Every
limit of a cone passes through the origin, so the simplex method makes many pivots there that gain
nothing, each on dense factors. Here the columns of Z are an orthonormal basis of the null space of
E, and each node is the small QP

    minimise (Z'c)'u + u'u / 2   subject to   N Z u >= 0.

Its solution is the steepest descent within the cone. If that is zero, the QP's multipliers are also
those of the LP, and the judge checks them as such.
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
from pyomo_lpcc.tree.settings import PROJECTION


def cone_solver(judge: Judge, clock: Clock) -> PieceLP:
    """Return a solver for the nodes of a cone: by projection if it is dense, else by the simplex.

    The judge's problem must be a cone within the unit box, so that every other limit is zero or
    infinite.
    """
    matrix = judge.ranges.matrix
    rows, columns = matrix.shape
    least_nonzeros = max(PROJECTION.least_nonzeros, PROJECTION.least_density * rows * columns)
    is_dense = matrix.nnz >= least_nonzeros
    is_small_enough = max(rows, columns) <= PROJECTION.largest_dimension
    if is_dense and is_small_enough and judge.problem.pairs:
        return ProjectedCone(judge, clock)
    return PieceLP(judge, clock)


class ProjectedCone(PieceLP):
    """Solve a cone's nodes by projecting the negative cost on them.

    The simplex method still gets whatever the projection leaves in doubt, and any complete piece
    that has a descent. For another node with a descent, the value and the bound that are returned
    are negative, but they only guide the search and are not the LP's.
    """

    def __init__(self, judge: Judge, clock: Clock) -> None:
        """Eliminate the cone's equalities, and set up the QP in the directions that they leave.

        The judge's problem is the cone: an LP over directions, whose finite limits are all zero.
        The QP projects the negative cost on it, to find a descent or show that there is none.
        """
        super().__init__(judge, clock)
        negligible = PROJECTION.negligible_length
        lower, upper = self.ranges.limits(self.relaxed)
        # One row for each activity: the variables, and then the relaxation's rows.
        normals = np.vstack([np.eye(self.problem.size), self.ranges.matrix.toarray()])
        lengths = np.linalg.norm(normals, axis=1)

        # A pivoted QR factorisation finds independent equalities and their null space.
        equalities = np.flatnonzero((lower == 0) & (upper == 0) & (lengths > 0))
        basis, triangle, order = qr(normals[equalities].T / lengths[equalities], pivoting=True)
        rank = np.count_nonzero(abs(triangle.diagonal()) > negligible)
        self._equalities = equalities[order[:rank]]
        self._null_space = basis[:, rank:]
        # This turns a combination of the equalities' normals into its multipliers.
        self._to_equality_duals = solve_triangular(triangle[:rank, :rank], basis[:, :rank].T)
        self._to_equality_duals /= lengths[self._equalities, None]

        # Inequalities that the equalities imply are dropped. The others are scaled to length one
        # within the null space.
        projected_lengths = np.linalg.norm(normals @ self._null_space, axis=1)
        is_inequality = (lower == 0) ^ (upper == 0)
        is_implied = projected_lengths <= negligible * lengths
        self._inequalities = np.flatnonzero(is_inequality & ~is_implied)
        self._inequality_lengths = projected_lengths[self._inequalities]
        self._normals = normals[self._inequalities] / self._inequality_lengths[:, None]

        projected_cost = self.problem.cost @ self._null_space
        self._cost_length = float(np.linalg.norm(projected_cost))
        if self._cost_length == 0:
            self._cost_length = 1.0
        self._unit_cost = projected_cost / self._cost_length
        identity = sp.eye_array(len(projected_cost))
        self._engine = DenseQP(identity, sp.csr_array(self._normals @ self._null_space))

    def _optimise(self, task: Task) -> SubproblemResult:
        """Solve one node by projection if that decides it, and otherwise by the simplex method.

        Projection is not tried for a task with a cost of its own or with widened limits.
        """
        self.clock.check()
        is_plain_node = task.cost is None and task.limits is task.exact
        if is_plain_node and len(self._inequalities):
            result = self._project(task)
            if result is not None:
                return result
        return super()._optimise(task)

    def _project(self, task: Task) -> SubproblemResult | None:
        """Return the node's steepest descent, or a proof that it has none.

        Return None if the simplex method has to decide: when the QP fails, when its multipliers do
        not check, or when a complete piece has a descent.
        """
        lower, upper = task.limits
        row_lower = np.where(lower[self._inequalities] == 0, 0.0, -np.inf)
        row_upper = np.where(upper[self._inequalities] == 0, 0.0, np.inf)
        # The QP's limits begin with those of its variables, which are free.
        dimension = len(self._unit_cost)
        unlimited = np.full(dimension, np.inf)
        answer = self._engine.solve(
            self._unit_cost, np.r_[-unlimited, row_lower], np.r_[unlimited, row_upper]
        )
        if answer is None:
            return None
        step, qp_duals = answer
        length = float(np.linalg.norm(step))
        if length < PROJECTION.negligible_length:
            return self._proof_of_no_descent(task, qp_duals[dimension:])
        if task.complete:
            return None
        direction = self._null_space @ step / length
        left, right = self.ranges.sides(self.ranges.activities(direction))
        no_duals = np.empty(0)
        return SubproblemResult(
            "optimal",
            task.piece,
            task.box,
            value=-length,
            bound=-length,
            duals=no_duals,
            z=direction,
            left=left,
            right=right,
        )

    def _proof_of_no_descent(self, task: Task, qp_duals: Vector) -> SubproblemResult | None:
        """Turn the multipliers of the QP's rows into the LP's, and have the judge check them.

        Return a result that closes the node if they prove a bound of zero, and otherwise None.
        """
        cost = self.problem.cost
        weights = self._cost_length * qp_duals
        duals = np.zeros(len(task.limits[0]))
        duals[self._inequalities] = weights / self._inequality_lengths
        duals[self._equalities] = self._to_equality_duals @ (cost - weights @ self._normals)
        row_duals = duals[len(cost) :]
        proof = self.judge.bound(row_duals, task.limits, enough=0.0, cost=cost)
        bound = proof.bound - proof.rounding
        if bound < 0:
            return None
        return SubproblemResult(
            "cut off", task.piece, task.box, value=np.inf, bound=bound, duals=proof.duals
        )
