"""Removes what would leave the homotopy without an interior or with redundant barriers.

Only the tracker works on the reduced problem. The LP steps keep every row and pair, so
no status and no final multiplier rests on these reductions.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_lpcc.matrices import lengths, parallel_rows, rows_of, stacked, with_entries
from pyomo_lpcc.problem import (
    INFINITE_BOUND,
    LPCC,
    Indices,
    Mask,
    Multipliers,
    Vector,
    derived,
    with_bound_multipliers,
)

CLOSE = 1e-11
ROUNDS = 5


@dataclass(frozen=True)
class Presolved:
    """The reduced problem and the way back.

    Its rows are the ``kept_rows`` of the original's rows, left sides and right sides,
    stacked in that order: a side whose pair is decided becomes a row.
    """

    original: LPCC
    problem: LPCC
    kept_columns: Indices
    kept_rows: Indices
    kept_pairs: Indices
    fixed_values: Vector

    def reduce(self, z: Vector) -> Vector:
        return z[self.kept_columns]

    def restore(self, z: Vector) -> Vector:
        full = self.fixed_values.copy()
        full[self.kept_columns] = z
        return full

    def restore_multipliers(self, duals: Multipliers, z: Vector) -> Multipliers:
        rows, pairs = len(self.original.row_lower), self.original.pairs
        every = np.zeros(rows + 2 * pairs)
        every[self.kept_rows] = duals.row
        every[rows + self.kept_pairs] = duals.left
        every[rows + pairs + self.kept_pairs] = duals.right
        row, left, right = np.split(every, [rows, rows + pairs])
        return with_bound_multipliers(self.original, row, left, right, z)


def presolve(problem: LPCC) -> Presolved:
    state = _Reduction(problem)
    for _ in range(ROUNDS):
        state.drop_redundant_rows()
        if not (state.decide_pairs() | state.substitute_fixed()):
            break
    return state.result()


class _Reduction:
    """Bounds, rows and pair sides as one stack of ranges ``low <= matrix z <= high``."""

    def __init__(self, problem: LPCC) -> None:
        self.problem = problem
        n, rows, pairs = problem.size, len(problem.row_lower), problem.pairs
        self.matrix = stacked(problem.rows, problem.left, problem.right, identity_at=0)
        offsets = np.r_[problem.left_offset, problem.right_offset]
        self.low = np.r_[problem.lower, problem.row_lower, -offsets]
        self.high = np.r_[problem.upper, problem.row_upper, np.full(2 * pairs, np.inf)]
        self.sides = n + rows + np.arange(2 * pairs).reshape(2, pairs)
        self.open = np.ones(pairs, bool)
        self.free = np.ones(n, bool)
        self.values = np.zeros(n)
        self.changed = np.ones(len(self.low), bool)  # since parallel ranges were last compared
        self.least, self.most = self.low.copy(), self.high.copy()
        if not self.substitute_fixed():
            self.group, self.factor = parallel_rows(self.matrix)

    def _is_side(self) -> Mask:
        mask = np.zeros(len(self.low), bool)
        mask[self.sides[:, self.open]] = True
        return mask

    def drop_redundant_rows(self) -> None:
        """Among parallel ranges keep the tightest limit each way, a pair's side if it ties."""
        is_touched = np.zeros(len(self.low), bool)
        is_touched[self.group[self.changed]] = True
        self.changed[:] = False
        ranges = np.flatnonzero(is_touched[self.group])
        group, factor = (np.cumsum(is_touched) - 1)[self.group[ranges]], self.factor[ranges]
        rising, is_side = factor > 0, self._is_side()[ranges]
        own = self.low[ranges] / factor, self.high[ranges] / factor
        low, high = np.where(rising, *own), np.where(rising, *own[::-1])
        floor, ceiling = _tightest(group, low, is_side), _tightest(group, -high, is_side)
        self.least[ranges], self.most[ranges] = least, most = low[floor], high[ceiling]
        # Two limits that meet become one equality, held by the group's first plain row.
        meet, index = _close(least, most), np.arange(len(low))
        holder = (
            _tightest(group, np.where(is_side, -1.0, -index / (len(low) + 1)), ~is_side) == index
        )
        low = np.where(np.where(meet, holder, floor == index), least, -np.inf)
        high = np.where(meet & holder, least, np.where(~meet & (ceiling == index), high, np.inf))
        plain = ranges[~is_side]
        self.low[plain] = (np.where(rising, low, high) * factor)[~is_side]
        self.high[plain] = (np.where(rising, high, low) * factor)[~is_side]

    def decide_pairs(self) -> bool:
        """Close the pairs with a side that is always zero, never zero, or equal to the other."""
        n, sides = self.problem.size, self.sides.ravel()
        matrix = rows_of(self.matrix, sides)
        bounds = np.where(self.free, [self.least[:n], self.most[:n]], 0.0)
        terms = matrix.data * bounds[:, matrix.indices]
        ends, ones = self.factor[sides] * [self.least[sides], self.most[sides]], np.ones(n)
        least = np.maximum(with_entries(matrix, terms.min(axis=0)) @ ones, ends.min(axis=0))
        most = np.minimum(with_entries(matrix, terms.max(axis=0)) @ ones, ends.max(axis=0))
        low = self.low[sides]
        zero = _close(most, low).reshape(2, -1)
        never_zero = ((least > low) & ~_close(least, low, 1e-7)).reshape(2, -1)
        a, b = self.sides
        root = self.low / self.factor
        same = (self.group[a] == self.group[b]) & (self.factor[a] * self.factor[b] > 0)
        same &= _close(root[a], root[b])
        pinned = (zero | never_zero[::-1] | same) & self.open
        self.high[self.sides[pinned]] = self.low[self.sides[pinned]]
        self.open &= ~pinned.any(axis=0)
        self.changed[self.sides[:, pinned.any(axis=0)]] = True
        return bool(pinned.any())

    def substitute_fixed(self) -> bool:
        n = self.problem.size
        fixed = self.free & (self.low[:n] == self.high[:n])
        if not fixed.any():
            return False
        self.values[fixed] = self.low[:n][fixed]
        shift = self.matrix @ (self.values * fixed)
        self.low, self.high = self.low - shift, self.high - shift
        self.free &= ~fixed
        self.matrix.data[fixed[self.matrix.indices]] = 0
        before = lengths(self.matrix)
        self.matrix.eliminate_zeros()
        self.changed |= lengths(self.matrix) < before
        self.group, self.factor = parallel_rows(self.matrix)
        return True

    def result(self) -> Presolved:
        n, columns = self.problem.size, np.flatnonzero(self.free)
        limited = np.isfinite(self.low) | np.isfinite(self.high)
        rows = n + np.flatnonzero((limited & (lengths(self.matrix) > 0) & ~self._is_side())[n:])
        matrix = self.matrix if self.free.all() else self.matrix[:, columns]
        a, b = self.sides[:, self.open]
        low = np.where(self.low > -INFINITE_BOUND, self.low, -np.inf)
        high = np.where(self.high < INFINITE_BOUND, self.high, np.inf)
        hessian = (
            None if self.problem.hessian is None else self.problem.hessian[columns][:, columns]
        )
        reduced = derived(
            self.problem,
            integer=self.problem.integer[:0],
            cost=self.problem.gradient(self.values)[columns],
            hessian=hessian if hessian is not None and hessian.nnz else None,
            lower=low[columns],
            upper=high[columns],
            rows=rows_of(matrix, rows),
            row_lower=low[rows],
            row_upper=high[rows],
            left=rows_of(matrix, a),
            left_offset=-self.low[a],
            right=rows_of(matrix, b),
            right_offset=-self.low[b],
            constant=self.problem.objective(self.values),
        )
        pairs = np.flatnonzero(self.open)
        return Presolved(self.problem, reduced, columns, rows - n, pairs, self.values)


def _tightest(group: Indices, limit: Vector, preferred: Mask) -> Indices:
    """For each range, the one in its group with the greatest limit."""
    bonus = CLOSE * preferred * (1 + np.where(np.isfinite(limit), abs(limit), 0))
    score, greatest = limit + bonus, np.full(len(limit), -np.inf)
    np.maximum.at(greatest, group, score)
    tied = np.flatnonzero(score == greatest[group])
    winner = np.empty(len(limit), np.intp)
    winner[group[tied]] = tied
    return winner[group]


def _close(a: Vector, b: Vector, tolerance: float = CLOSE) -> Mask:
    with np.errstate(invalid="ignore"):
        return np.isfinite(a - b) & (abs(a - b) <= tolerance * (1 + abs(a)))
