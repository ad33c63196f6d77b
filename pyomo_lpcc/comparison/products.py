"""Solve an LPCC with Ipopt, by writing each pair as a bounded product.

The pair 0 <= a, 0 <= b, a b = 0 becomes a >= 0, b >= 0, a b <= t. The method 'ipopt' solves this
once with a tiny t. The method 'scholtes' is Scholtes's relaxation, which solves it for a falling
sequence of t, each time from the last point.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.comparison.answer import Answer, local_claim
from pyomo_lpcc.optional import require
from pyomo_lpcc.problem import LPCC, Indices, Vector

IPOPT_OPTIONS = {
    "print_level": 0,
    "sb": "yes",  # no banner
    # The adaptive barrier is both faster and better than Ipopt's default on these problems.
    "mu_strategy": "adaptive",
    # Otherwise Ipopt reads any ipopt.opt that lies in the working directory.
    "option_file_name": "",
}
# Ipopt's return codes for "solved" and for "solved to an acceptable level".
IPOPT_SUCCESS_CODES = (0, 1)


class ProductProgram:
    """Give Ipopt the LPCC as a nonlinear program, with exact sparse derivatives.

    The variables x are the problem's own, followed by one for each side that is not just a
    variable. So every product has two entries in the Jacobian and one in the Hessian. The
    constraints are the problem's rows, the rows that define the new variables, and the products.
    The methods have the names that cyipopt calls.

    Attributes
    ----------
    left_columns, right_columns
        For each pair, the variables that stand for its two sides.
    cost, lower, upper, start
        For each variable, its linear cost, its bounds and its starting value.
    linear, linear_lower, linear_upper
        The matrix and the limits of the linear constraints.
    """

    def __init__(self, problem: LPCC, clock: Clock) -> None:
        """Give each side a variable, and build the constant parts of the derivatives."""
        self._clock = clock
        sides = sp.vstack([problem.left, problem.right], format="csr")
        offsets = np.r_[problem.left_offset, problem.right_offset]
        is_variable = (np.diff(sides.indptr) == 1) & (offsets == 0) & (sides.sum(axis=1) == 1)
        # If both sides are the same variable, the right side still gets one of its own.
        sides_differ = abs(problem.left - problem.right).sum(axis=1) > 0
        is_variable[problem.pairs :] &= sides_differ
        gets_variable = ~is_variable
        added = int(gets_variable.sum())

        # The column that stands for each side: a new one, unless the side is just a variable.
        side_columns = problem.size + np.cumsum(gets_variable) - 1
        side_columns[is_variable] = sides.indices[sides.indptr[:-1][is_variable]]
        self.left_columns, self.right_columns = np.split(side_columns, 2)

        # The costs, bounds and linear rows of the problem's variables and then the new ones.
        self.cost = np.r_[problem.cost, np.zeros(added)]
        self.lower = np.r_[problem.lower, np.zeros(added)]
        self.lower[side_columns] = np.maximum(self.lower[side_columns], 0)
        self.upper = np.r_[problem.upper, np.full(added, np.inf)]
        self.linear = sp.block_array(
            [[problem.rows, None], [sides[gets_variable], -sp.eye_array(added)]], format="csr"
        )
        self.linear_lower = np.r_[problem.row_lower, -offsets[gets_variable]]
        self.linear_upper = np.r_[problem.row_upper, -offsets[gets_variable]]

        size = len(self.cost)
        if problem.hessian is None:
            self._hessian = sp.csr_array((size, size))
        else:
            self._hessian = sp.csr_array(problem.hessian, copy=True)
            self._hessian.resize(size, size)
        self._hessian_triangle = sp.tril(self._hessian, format="coo")

        z = np.clip(0.0, problem.lower, problem.upper)
        self.start = np.r_[z, np.maximum(sides @ z + offsets, 0)[gets_variable]]

    def objective(self, x: Vector) -> float:
        """Return the objective at x, without its constant."""
        return float((self.cost + self._hessian @ x / 2) @ x)

    def gradient(self, x: Vector) -> Vector:
        """Return the objective's gradient at x."""
        return self.cost + self._hessian @ x

    def constraints(self, x: Vector) -> Vector:
        """Return the values of the linear constraints at x, followed by the pairs' products."""
        return np.concatenate([self.linear @ x, x[self.left_columns] * x[self.right_columns]])

    def jacobianstructure(self) -> tuple[Indices, Indices]:
        """Return the row and the column of each entry that ``jacobian`` returns."""
        entries = self.linear.tocoo()
        product_rows = self.linear.shape[0] + np.arange(len(self.left_columns))
        rows = np.r_[entries.row, product_rows, product_rows]
        columns = np.r_[entries.col, self.left_columns, self.right_columns]
        return rows, columns

    def jacobian(self, x: Vector) -> Vector:
        """Return the constraints' derivatives at x: the linear entries, then each product's two."""
        return np.concatenate([self.linear.data, x[self.right_columns], x[self.left_columns]])

    def hessianstructure(self) -> tuple[Indices, Indices]:
        """Return the row and column, in the lower triangle, of each entry of ``hessian``."""
        product_rows = np.maximum(self.left_columns, self.right_columns)
        product_columns = np.minimum(self.left_columns, self.right_columns)
        triangle = self._hessian_triangle
        return np.r_[product_rows, triangle.row], np.r_[product_columns, triangle.col]

    def hessian(self, x: Vector, multipliers: Vector, objective_factor: float) -> Vector:
        """Return the Lagrangian's Hessian: each product's multiplier, then the objective's part."""
        # They are counted from the end, since pympcc states the other constraints in its own way.
        product_multipliers = multipliers[len(multipliers) - len(self.left_columns) :]
        objective_part = objective_factor * self._hessian_triangle.data
        return np.concatenate([product_multipliers, objective_part])

    def intermediate(self, *progress: float) -> bool:
        """Say whether there is time to go on. Ipopt asks after every iteration."""
        return self._clock.remaining() > 0


def solve_products(problem: LPCC, bounds: Sequence[float], clock: Clock) -> Answer:
    """Solve with every pair's product at most each of ``bounds`` in turn, from the last point."""
    cyipopt = require("cyipopt")
    program = ProductProgram(problem, clock)
    x = program.start
    has_converged = False
    for bound in bounds:
        nlp = cyipopt.Problem(
            n=len(x),
            m=len(program.linear_lower) + problem.pairs,
            problem_obj=program,
            lb=program.lower,
            ub=program.upper,
            cl=np.r_[program.linear_lower, np.full(problem.pairs, -np.inf)],
            cu=np.r_[program.linear_upper, np.full(problem.pairs, bound)],
        )
        for name, value in IPOPT_OPTIONS.items():
            nlp.add_option(name, value)
        x, outcome = nlp.solve(x)
        has_converged = outcome["status"] in IPOPT_SUCCESS_CODES
        if clock.remaining() <= 0:
            break
    return Answer(x[: problem.size], local_claim(has_converged, clock))
