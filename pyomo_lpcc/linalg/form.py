"""Writes an LPCC as a barrier method sees it: inequalities S z >= f and equalities E z = e."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.linalg.definite import convexified
from pyomo_lpcc.matrices import row_lengths, rows_of, stacked, with_small_indices
from pyomo_lpcc.problem import LPCC, Indices, Multipliers, Vector, with_bound_multipliers


class BarrierForm:
    """Holds a problem's sides, rows and bounds as inequalities S z >= f and equalities E z = e.

    The first rows of S are the pairs' left sides, and the next their right sides. Then come the
    other finite lower limits, and then the finite upper limits with their signs reversed.

    Attributes
    ----------
    matrix, limit
        S stacked on E, and f followed by e.
    size, pairs, inequalities, equalities
        The numbers of variables, of pairs, of rows of S and of rows of E.
    cost, hessian
        The objective. The Hessian is a matrix of zeros if the objective is linear.
    convex_hessian
        A semidefinite matrix near the Hessian, which takes its place in the Newton matrix.
    """

    def __init__(self, problem: LPCC, longest_row: float = np.inf) -> None:
        """Stack the limits as inequalities S z >= f and equalities E z = e.

        ``matrix`` is S on top of E, and ``limit`` is f followed by e.

        An inequality with more than ``longest_row`` entries would fill the Newton matrix. It is
        put on a new variable instead, which comes after the problem's own.
        """
        self.problem = problem
        self.pairs = problem.pairs
        # The activities are all that has limits: left sides, right sides, rows and variables.
        activities = stacked(problem.left, problem.right, problem.rows, identity_at=3)
        lower = np.r_[-problem.left_offset, -problem.right_offset, problem.row_lower, problem.lower]
        upper = np.r_[np.full(2 * problem.pairs, np.inf), problem.row_upper, problem.upper]
        is_equality = lower == upper
        has_lower = np.isfinite(lower) & ~is_equality
        has_upper = np.isfinite(upper) & ~is_equality

        # For each row of ``matrix``: the activity that it limits, and the sign that it has there.
        kinds = (has_lower, has_upper, is_equality)
        self._activity = np.concatenate([np.flatnonzero(kind) for kind in kinds])
        self._sign = np.repeat(np.array([1, -1, 1], np.int8), [kind.sum() for kind in kinds])
        self.inequalities = int(has_lower.sum() + has_upper.sum())
        self.limit = np.r_[lower[has_lower], -upper[has_upper], lower[is_equality]]
        self.matrix = rows_of(activities, self._activity)
        self.matrix.data *= np.repeat(self._sign, row_lengths(self.matrix))

        self._replaced_rows: sp.csr_array | None = None
        long_rows = np.flatnonzero(row_lengths(self.matrix)[: self.inequalities] > longest_row)
        if len(long_rows):
            self._replace_by_variables(long_rows)
        self.matrix = with_small_indices(self.matrix)
        self.size = int(self.matrix.shape[1])
        self.equalities = len(self.limit) - self.inequalities

        self.cost = np.r_[problem.cost, np.zeros(self.size - problem.size)]
        if problem.hessian is None:
            self.hessian = sp.csr_array((self.size, self.size))
            self.convex_hessian = self.hessian
        else:
            self.hessian = sp.csr_array(problem.hessian, copy=True)
            self.hessian.resize(self.size, self.size)
            self.convex_hessian = convexified(self.hessian)

    def _replace_by_variables(self, rows: Indices) -> None:
        """Rewrite each of these inequalities a'z >= f as v >= f and a'z - v = 0, with v new."""
        count = len(rows)
        self._replaced_rows = self.matrix[rows]
        new_columns = sp.csr_array(
            (np.ones(count), (rows, np.arange(count))), shape=(self.matrix.shape[0], count)
        )
        emptied = self.matrix - new_columns @ self._replaced_rows
        self.matrix = sp.block_array(
            [[emptied, new_columns], [self._replaced_rows, -sp.eye_array(count)]], format="csr"
        )
        self.matrix.eliminate_zeros()
        self.limit = np.r_[self.limit, np.zeros(count)]

    def gradient(self, z: Vector) -> Vector:
        """Return the objective's gradient at z, a point in the form's variables."""
        if self.problem.hessian is None:
            return self.cost
        return self.cost + self.hessian @ z

    def extend(self, z: Vector) -> Vector:
        """Return the problem's point z, followed by the values of the variables for long rows."""
        if self._replaced_rows is None:
            return z
        return np.r_[z, self._replaced_rows @ z]

    def multipliers(self, u: Vector, pi: Vector) -> Multipliers:
        """Return the problem's multipliers, given u for the inequalities and pi for the equalities.

        Their signs are those of ``gradient - S'u + E'pi = 0``. The multipliers of the variables'
        bounds are computed afresh, as the reduced costs that the others leave of the linear cost. S
        and E are the rows of the inequalities and of the equalities.
        """
        # The equalities that define new variables come last, and are not the problem's.
        signed = self._sign * np.r_[u, -pi][: len(self._sign)]
        ends = np.cumsum([self.pairs, self.pairs, len(self.problem.row_lower)])
        by_activity = np.bincount(self._activity, signed, ends[-1]).astype(float)
        left, right, row, _ = np.split(by_activity, ends)
        return with_bound_multipliers(self.problem, row, left, right)
