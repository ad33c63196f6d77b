"""The problem as both maps see it: inequalities ``S z >= f`` and equalities ``E z = e``."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.linalg.definite import convexified
from pyomo_lpcc.matrices import compact, lengths, rows_of, stacked
from pyomo_lpcc.problem import LPCC, Multipliers, Vector, with_bound_multipliers


class BarrierForm:
    """``matrix`` stacks S on E, and ``limit`` f on e. S begins with the left, then the right sides.

    A row of S with more than ``longest_row`` entries would fill S'DS. It is replaced by a
    new variable, which an extra equality defines.
    """

    def __init__(self, problem: LPCC, longest_row: float = np.inf) -> None:
        self.problem, self.pairs = problem, problem.pairs
        n, sides = problem.size, 2 * problem.pairs
        stack = stacked(problem.left, problem.right, problem.rows, identity_at=3)
        low = np.r_[-problem.left_offset, -problem.right_offset, problem.row_lower, problem.lower]
        high = np.r_[np.full(sides, np.inf), problem.row_upper, problem.upper]
        equal = low == high
        below, above = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
        self._source = np.concatenate([np.flatnonzero(part) for part in (below, above, equal)])
        self._sign = np.repeat(
            np.array([1, -1, 1], np.int8), [below.sum(), above.sum(), equal.sum()]
        )
        self.inequalities = int(below.sum() + above.sum())
        self.limit = np.r_[low[below], -high[above], low[equal]]
        self.matrix = rows_of(stack, self._source)
        self.matrix.data *= np.repeat(self._sign, lengths(self.matrix))
        self._lifted: Any = None
        self._lift(lengths(self.matrix)[: self.inequalities] > longest_row)
        compact(self.matrix)
        self.size = int(self.matrix.shape[1])
        self.equalities = len(self.limit) - self.inequalities
        self.cost = np.r_[problem.cost, np.zeros(self.size - n)]
        self.hessian = sp.csr_array(
            (n, n) if problem.hessian is None else problem.hessian, copy=True
        )
        self.hessian.resize(self.size, self.size)
        # What the jumping tracker's Newton matrix holds in the Hessian's place.
        self.convex = self.hessian if problem.hessian is None else convexified(self.hessian)

    def gradient(self, z: Vector) -> Vector:
        return self.cost if self.problem.hessian is None else self.cost + self.hessian @ z

    def _lift(self, is_long: Any) -> None:
        long = np.flatnonzero(is_long)
        if not len(long):
            return
        height, count = self.matrix.shape[0], len(long)
        self._lifted = self.matrix[long]
        stand_in = sp.csr_array((np.ones(count), (long, np.arange(count))), shape=(height, count))
        rest = self.matrix - stand_in @ self._lifted
        self.matrix = sp.block_array(
            [[rest, stand_in], [self._lifted, -sp.eye_array(count)]], format="csr"
        )
        self.matrix.eliminate_zeros()
        self.limit = np.r_[self.limit, np.zeros(count)]

    def extend(self, z: Vector) -> Vector:
        """The form's variables at the problem's point ``z``."""
        return z if self._lifted is None else np.r_[z, self._lifted @ z]

    def multipliers(self, u: Vector, pi: Vector) -> Multipliers:
        """The problem's multipliers, given ``cost - S'u + E'pi = 0``."""
        signed = self._sign * np.r_[u, -pi][: len(self._sign)]
        ends = np.cumsum([self.pairs, self.pairs, len(self.problem.row_lower)])
        by_limit = np.bincount(self._source, signed, ends[-1]).astype(float)
        left, right, row, _ = np.split(by_limit, ends)
        return with_bound_multipliers(self.problem, row, left, right)
