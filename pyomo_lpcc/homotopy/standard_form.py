"""Writes any LPCC in the form of Watson, Billups, Mitchell and Easterling (2013)::

    minimise    c'x + d'y
    subject to  A x + B y >= f
                0 <= y  ⊥  q + N x + M y >= 0

The form's variables together are called w = (x, y), and the problem's own are called z.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.matrices import row_lengths
from pyomo_lpcc.problem import LPCC, Indices, Multipliers, Vector, with_bound_multipliers


class StandardForm:
    """Holds a problem as A x + B y >= f with 0 <= y ⊥ q + N x + M y >= 0, over w = (x, y).

    y[i] is the variable that makes up a side of pair i or, if neither side is a plain variable of
    its own, a new one equal to the left side. x is the other variables, in order. The rows of
    [A B] are the finite limits of the rows, then of the variables, each lower limit before its
    upper one, and last the two halves of each new variable's equation.

    Attributes
    ----------
    n, m
        The lengths of x and of y.
    AB, f, NM, q, cost
        [A B], f, [N M], q and (c, d).
    """

    def __init__(self, problem: LPCC) -> None:
        """Choose the variables y, and build the form's matrices.

        The form is A x + B y >= f with 0 <= y ⊥ q + N x + M y >= 0, over w = (x, y). Each pair has
        one y: a side that is a plain variable, or else a new variable. x has n entries and y has m.
        """
        self.problem = problem
        sides = sp.vstack([problem.left, problem.right], format="csr")
        offsets = np.r_[problem.left_offset, problem.right_offset]
        self._y = _choose_y(sides, offsets, problem.size)
        self._pairs_with_new_y = np.flatnonzero(self._y.column >= problem.size)
        added = len(self._pairs_with_new_y)
        self.m = problem.pairs
        self.n = problem.size + added - self.m

        # For each entry of w, its place among the problem's variables followed by the new ones.
        x_columns = np.setdiff1d(np.arange(problem.size), self._y.column)
        self._order = np.r_[x_columns, self._y.column]
        self._places_of_z = np.argsort(self._order)[: problem.size]
        self.cost = np.r_[problem.cost, np.zeros(added)][self._order]
        self._build_inequalities()

        # The side of each pair that is not y becomes q + N x + M y.
        self._other_side = np.where(
            self._y.side < self.m, self._y.side + self.m, self._y.side - self.m
        )
        widened = sp.hstack([sides[self._other_side], sp.csr_array((self.m, added))], format="csr")
        self.NM = widened[:, self._order]
        self.q = offsets[self._other_side]

    def _build_inequalities(self) -> None:
        """Set ``AB`` and ``f`` from the rows' limits, the bounds, and the new y's equations.

        These are the rows [A B] w >= f of the form of Watson et al. A pair with no side that is a
        plain variable has a new variable y, equal to its left side.
        """
        problem = self.problem
        new = self._pairs_with_new_y
        activities = sp.block_array(
            [
                [problem.rows, None],
                [sp.eye_array(problem.size), None],
                [problem.left[new], -sp.eye_array(len(new))],
            ],
            format="csr",
        )
        lower = np.r_[problem.row_lower, problem.lower, -problem.left_offset[new]]
        upper = np.r_[problem.row_upper, problem.upper, -problem.left_offset[new]]
        # Each lower limit comes at an even place, with its upper limit after it, negated.
        limits = np.column_stack([lower, -upper]).ravel()
        finite = np.flatnonzero(np.isfinite(limits))
        # For each inequality: the activity that it limits, and the sign that it has there.
        self._activity = finite // 2
        self._sign = np.where(finite % 2 == 0, 1.0, -1.0)
        self.AB = sp.csr_array(self._sign[:, None] * activities[self._activity][:, self._order])
        self.f = limits[finite]

    def embed(self, z: Vector) -> Vector:
        """Return the form's variables w = (x, y) at the problem's point z.

        y has one entry for each pair, which stands for one of its sides. x is the other variables.
        """
        left, _ = self.problem.sides(z)
        return np.r_[z, left[self._pairs_with_new_y]][self._order]

    def restore(self, w: Vector) -> Vector:
        """Return the problem's point z, given the form's variables w = (x, y)."""
        return w[self._places_of_z]

    def multipliers(self, u: Vector, on_y: Vector, on_other_side: Vector) -> Multipliers:
        """Return the problem's multipliers, given those of A x + B y >= f, y and q + N x + M y.

        Those are ``u``, ``on_y`` and ``on_other_side``, in the form of Watson et al., whose pairs
        are 0 <= y ⊥ q + N x + M y >= 0.
        """
        rows = len(self.problem.row_lower)
        by_row = np.bincount(self._activity, self._sign * u, rows)[:rows].astype(float)
        by_side = np.zeros(2 * self.m)
        by_side[self._y.side] = on_y / self._y.coefficient
        by_side[self._other_side] = on_other_side
        return with_bound_multipliers(self.problem, by_row, by_side[: self.m], by_side[self.m :])


class _YChoice(NamedTuple):
    """Says, for each pair, which side is a positive multiple of its variable y."""

    side: Indices  # counting the left sides and then the right
    column: Indices  # of y. New variables come after the problem's own.
    coefficient: Vector  # the side is this times y


def _choose_y(sides: sp.csr_array, offsets: Vector, variables: int) -> _YChoice:
    """Choose a variable y for each pair, such that one of its sides is a positive multiple of y.

    ``sides`` and ``offsets`` hold the left sides and then the right. No two pairs share a y. A pair
    with no such side gets a new variable, numbered from ``variables`` on, for its left side.
    """
    pairs = len(offsets) // 2
    choice = _YChoice(np.arange(pairs), np.full(pairs, -1), np.ones(pairs))
    taken = set()
    is_one_term = (row_lengths(sides) == 1) & (offsets == 0)
    for side in np.flatnonzero(is_one_term):
        pair = side % pairs
        column = sides.indices[sides.indptr[side]]
        coefficient = sides.data[sides.indptr[side]]
        if coefficient > 0 and column not in taken and choice.column[pair] < 0:
            taken.add(column)
            choice.side[pair] = side
            choice.column[pair] = column
            choice.coefficient[pair] = coefficient
    choice.column[choice.column < 0] = variables + np.arange(pairs - len(taken))
    return choice
