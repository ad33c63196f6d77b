"""Any LPCC in the paper's form: ``A x + B y >= f,  0 <= y ⊥ q + N x + M y >= 0``."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.problem import LPCC, Multipliers, Vector, with_bound_multipliers


class StandardForm:
    """The data over w = (x, y): ``AB`` is [A B] and ``NM`` is [N M].

    y[i] is the variable that makes up a side of pair i or, if neither side is a plain
    variable of its own, a new one equal to the left side. x is the other variables, in
    order. The rows of AB are the finite limits of the rows, then of the variables, each
    lower limit before its upper one, and last the two halves of each new variable's equation.
    """

    def __init__(self, problem: LPCC) -> None:
        self.problem = problem
        n, m = problem.size, problem.pairs
        sides = sp.vstack([problem.left, problem.right], format="csr")
        offsets = np.r_[problem.left_offset, problem.right_offset]
        self._y_side, y_column, self._slope = _choose_y(sides, offsets, n)
        self._new = np.flatnonzero(y_column >= n)
        self._w_side = (self._y_side + m) % max(2 * m, 1)
        added = len(self._new)
        self._order = np.r_[np.setdiff1d(np.arange(n), y_column), y_column]
        self._back = np.argsort(self._order)[:n]
        self.n, self.m = n + added - m, m

        stack = sp.block_array(
            [
                [problem.rows, None],
                [sp.eye_array(n), None],
                [problem.left[self._new], -sp.eye_array(added)],
            ],
            format="csr",
        )
        low = np.r_[problem.row_lower, problem.lower, -offsets[self._new]]
        high = np.r_[problem.row_upper, problem.upper, -offsets[self._new]]
        limits = np.column_stack([low, -high]).ravel()
        finite = np.flatnonzero(np.isfinite(limits))
        self._source, self._sign = finite // 2, 1.0 - 2 * (finite % 2)
        self.AB = sp.csr_array(self._sign[:, None] * stack[self._source][:, self._order])
        self.f = limits[finite]
        padded = sp.hstack([sides[self._w_side], sp.csr_array((m, added))], format="csr")
        self.NM, self.q = padded[:, self._order], offsets[self._w_side]
        self.cost = np.r_[problem.cost, np.zeros(added)][self._order]

    def embed(self, z: Vector) -> Vector:
        return np.r_[z, self.problem.sides(z)[0][self._new]][self._order]

    def restore(self, w: Vector) -> Vector:
        return w[self._back]

    def multipliers(self, u: Vector, on_y: Vector, on_w: Vector) -> Multipliers:
        """The problem's multipliers, from those of the rows, of y and of q + N x + M y."""
        rows = len(self.problem.row_lower)
        row = np.bincount(self._source, self._sign * u, rows)[:rows].astype(float)
        sides = np.zeros(2 * self.m)
        sides[self._y_side], sides[self._w_side] = on_y / self._slope, on_w
        return with_bound_multipliers(self.problem, row, sides[: self.m], sides[self.m :])


def _choose_y(sides: sp.csr_array, offsets: Vector, size: int) -> tuple[np.ndarray, ...]:
    """For each pair: which side is y, its column (new ones from ``size`` on), and its slope."""
    m = len(offsets) // 2
    side, column, slope = np.arange(m), np.full(m, -1), np.ones(m)
    taken = set()
    for i in np.flatnonzero((np.diff(sides.indptr) == 1) & (offsets == 0)):
        j, coefficient = sides.indices[sides.indptr[i]], sides.data[sides.indptr[i]]
        if coefficient > 0 and j not in taken and column[i % m] < 0:
            taken.add(j)
            side[i % m], column[i % m], slope[i % m] = i, j, coefficient
    column[column < 0] = size + np.arange(m - len(taken))
    return side, column, slope
