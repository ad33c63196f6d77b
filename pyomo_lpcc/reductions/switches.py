"""States big-M rows a second time, in a form that a solver's tolerance cannot leak through.

A mixed-integer solver takes y = 1e-7 for zero, and a <= M y with M = 1e7 then allows a = 1. So each
such row is also written as a <= s with a new variable s >= 0 and the pair s ⊥ 1 - y. SCIP branches
on that pair, and so sets s to exactly zero.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.problem import LPCC, Indices, Vector, unchecked_copy_with
from pyomo_lpcc.reductions.settings import BIG_M


class LeakproofRows:
    """A problem with a new last column, row and pair for each huge coefficient of a binary.

    The column is by how much the rest of that row exceeds the limit that the binary's tight state
    sets. The pair makes it zero in that state.
    """

    def __init__(self, problem: LPCC) -> None:
        """Restate the big-M rows of ``problem``. With none, ``self.problem`` is ``problem``.

        Each row with a huge coefficient on a binary also gets a column for its excess over the
        tight limit, and a pair that makes this zero when the binary imposes that limit. A binary
        that is only nearly whole could otherwise let much through.
        """
        self.size = problem.size
        # Every limit is taken as an upper one.
        rows = sp.vstack([problem.rows, -problem.rows], format="csr")
        limit = np.r_[problem.row_upper, -problem.row_lower]
        entries = rows.tocoo()
        least_entry = np.full(len(limit), np.inf)
        np.minimum.at(least_entry, entries.row, abs(entries.data))

        is_binary = np.zeros(problem.size, bool)
        is_binary[problem.integer] = True
        is_binary &= (problem.lower == 0) & (problem.upper == 1)
        is_big_m = abs(entries.data) >= BIG_M.leaking_ratio * least_entry[entries.row]
        is_big_m &= is_binary[entries.col] & np.isfinite(limit[entries.row])
        row = entries.row[is_big_m]
        coefficient = entries.data[is_big_m]
        binaries = _unit_rows(entries.col[is_big_m], problem.size)

        # A row is tight at 1 if the binary's coefficient is positive, and otherwise at 0.
        without_binary = rows[row] - coefficient[:, None] * binaries
        self._bodies = sp.csr_array(without_binary / least_entry[row, None])
        self._tight_limits = (limit[row] - np.maximum(coefficient, 0)) / least_entry[row]
        self.problem = problem
        if len(row):
            self.problem = self._with_excess_columns(problem, binaries, coefficient)

    def _with_excess_columns(
        self, problem: LPCC, binaries: sp.csr_array, coefficient: Vector
    ) -> LPCC:
        """Return ``problem`` with the new columns, rows and pairs.

        ``binaries`` has a unit row for each big-M's binary, and ``coefficient`` is the signed M.
        Each new column s >= 0 takes up by how much a big-M row exceeds its tight limit, and its
        pair makes it zero when the binary imposes that limit.
        """
        count = len(coefficient)
        identity = sp.eye_array(count)
        zeros = sp.csr_array((count, count))
        hessian = problem.hessian
        if hessian is not None:
            hessian = sp.block_diag([hessian, zeros], format="csr")
        # The right side is y or 1 - y, whichever is 1 in the tight state.
        tightness = np.sign(coefficient)[:, None] * binaries
        return unchecked_copy_with(
            problem,
            cost=np.r_[problem.cost, np.zeros(count)],
            hessian=hessian,
            lower=np.r_[problem.lower, np.zeros(count)],
            upper=np.r_[problem.upper, np.full(count, np.inf)],
            rows=sp.block_array([[problem.rows, None], [self._bodies, -identity]], format="csr"),
            row_lower=np.r_[problem.row_lower, np.full(count, -np.inf)],
            row_upper=np.r_[problem.row_upper, self._tight_limits],
            left=sp.block_diag([problem.left, identity], format="csr"),
            left_offset=np.r_[problem.left_offset, np.zeros(count)],
            right=sp.block_array([[problem.right, None], [tightness, zeros]], format="csr"),
            right_offset=np.r_[problem.right_offset, np.where(coefficient < 0, 1.0, 0.0)],
        )

    def reduce(self, z: Vector) -> Vector:
        """Return a point of the original, with the least values that the new columns can have."""
        excess = self._bodies @ z - self._tight_limits
        return np.r_[z, np.maximum(excess, 0.0)]

    def restore(self, z: Vector) -> Vector:
        """Return a point of the new problem without the new columns."""
        return z[: self.size]


def _unit_rows(columns: Indices, width: int) -> sp.csr_array:
    """Return the matrix whose row i has a 1 in ``columns[i]``, and nothing else."""
    count = len(columns)
    return sp.csr_array((np.ones(count), (np.arange(count), columns)), (count, width))
