"""States big-M rows a second time, in a form that a solver's tolerance cannot leak through."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.problem import LPCC, Vector, derived

# A binary whose coefficient is this many times another's in its row can do harm at 1e-7.
BIG = 1e3


class Switches:
    """For each row that a binary switches off, adds a slack that is zero while it is on.

    The slack is complementary to the binary, or to one less the binary.
    """

    def __init__(self, problem: LPCC) -> None:
        rows = sp.vstack([problem.rows, -problem.rows], format="csr")
        limit = np.r_[problem.row_upper, -problem.row_lower]
        binary = np.zeros(problem.size, bool)
        binary[problem.integer] = True
        binary &= (problem.lower == 0) & (problem.upper == 1)
        entries, least = rows.tocoo(), np.full(len(limit), np.inf)
        np.minimum.at(least, entries.row, abs(entries.data))
        big = binary[entries.col] & (abs(entries.data) >= BIG * least[entries.row])
        big &= np.isfinite(limit[entries.row])
        row, column, value = entries.row[big], entries.col[big], entries.data[big]
        count, eye = len(row), sp.eye_array(len(row))
        own = sp.csr_array((np.ones(count), (np.arange(count), column)), (count, problem.size))
        # The row holds tightest at 1 where the coefficient is positive, and otherwise at 0.
        self._rest = sp.csr_array((rows[row] - value[:, None] * own) / least[row, None])
        self._limit = (limit[row] - np.maximum(value, 0)) / least[row]
        self.size = problem.size
        self.problem = problem
        if count:
            self.problem = derived(
                problem,
                cost=np.r_[problem.cost, np.zeros(count)],
                hessian=problem.hessian
                if problem.hessian is None
                else sp.block_diag([problem.hessian, 0 * eye], format="csr"),
                lower=np.r_[problem.lower, np.zeros(count)],
                upper=np.r_[problem.upper, np.full(count, np.inf)],
                rows=sp.block_array([[problem.rows, None], [self._rest, -eye]], format="csr"),
                row_lower=np.r_[problem.row_lower, np.full(count, -np.inf)],
                row_upper=np.r_[problem.row_upper, self._limit],
                left=sp.block_diag([problem.left, eye], format="csr"),
                left_offset=np.r_[problem.left_offset, np.zeros(count)],
                right=sp.block_array(
                    [[problem.right, None], [np.sign(value)[:, None] * own, 0 * eye]], format="csr"
                ),
                right_offset=np.r_[problem.right_offset, value < 0],
            )

    def reduce(self, z: Vector) -> Vector:
        return np.r_[z, np.maximum(self._rest @ z - self._limit, 0.0)]

    def restore(self, z: Vector) -> Vector:
        return z[: self.size]
