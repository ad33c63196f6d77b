"""Removes what would leave the homotopy without an interior, or with redundant barriers.

Three steps are repeated until they find nothing more:

1. Of parallel constraints, keep only the tightest limit in each direction.
2. Where a pair has only one choice left, fix that side at zero and make both sides plain rows.
3. Replace each variable whose bounds meet by its value.

Only interior methods work on the presolved problem. The LP steps keep every row and pair, so no
status and no final multiplier rests on these reductions.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_lpcc.chain import Reduction
from pyomo_lpcc.matrices import parallel_rows, row_lengths, rows_of, stacked, with_entries
from pyomo_lpcc.problem import (
    INFINITE_BOUND,
    LPCC,
    Indices,
    Mask,
    Multipliers,
    Vector,
    unchecked_copy_with,
    with_bound_multipliers,
)
from pyomo_lpcc.reductions.settings import PRESOLVE
from pyomo_lpcc.reductions.split import hessian_within


@dataclass(frozen=True)
class Presolved(Reduction):
    """A presolved problem, and what is needed to map its answers back.

    Attributes
    ----------
    original, problem : LPCC
        The problem before and after.
    kept_columns, kept_pairs : Indices
        The original's variables and pairs that remain.
    kept_rows : Indices
        Where the remaining rows are among the original's rows, left sides and right sides, stacked
        in that order. A side whose pair is decided becomes a row.
    fixed_values : Vector
        The value of each original variable that was removed, and zero for the others.
    """

    original: LPCC
    problem: LPCC
    kept_columns: Indices
    kept_rows: Indices
    kept_pairs: Indices
    fixed_values: Vector

    def reduce(self, z: Vector) -> Vector:
        """Return a point of the original without the variables that were removed."""
        return z[self.kept_columns]

    def restore(self, z: Vector) -> Vector:
        """Return a point of the presolved problem with the removed variables put back."""
        full = self.fixed_values.copy()
        full[self.kept_columns] = z
        return full

    def restore_multipliers(self, duals: Multipliers, z: Vector) -> Multipliers:
        """Return the original's multipliers at its point ``z``. Removed rows and sides get zero."""
        rows = len(self.original.row_lower)
        pairs = self.original.pairs
        stack = np.zeros(rows + 2 * pairs)
        stack[self.kept_rows] = duals.row
        stack[rows + self.kept_pairs] = duals.left
        stack[rows + pairs + self.kept_pairs] = duals.right
        row, left, right = np.split(stack, [rows, rows + pairs])
        return with_bound_multipliers(self.original, row, left, right, z)


def presolve(problem: LPCC) -> Presolved:
    """Return ``problem`` without its fixed variables, redundant parallel rows and decided pairs."""
    presolver = _Presolver(problem)
    for _ in range(PRESOLVE.rounds):
        presolver.drop_redundant_rows()
        has_decided = presolver.decide_pairs()
        has_substituted = presolver.substitute_fixed()
        if not (has_decided or has_substituted):
            break
    return presolver.result()


class _Presolver:
    """A problem that is being presolved, held as one stack ``low <= matrix z <= high``.

    The stack has the variables, the rows, the left sides and the right sides, in that order. Each
    of these is an *activity*. A limit that is dropped becomes infinite, so nothing moves.

    Parallel activities form a *group*. Each is its ``factor`` times the group's common expression,
    and that expression is known to lie between ``least`` and ``most``.
    """

    def __init__(self, problem: LPCC) -> None:
        """Stack the problem's activities, and substitute the variables that are fixed already.

        The activities are the variables, rows, left sides and right sides, with
        ``low <= matrix @ z <= high``. Parallel ones share a ``group``, and each is its ``factor``
        times the group's common expression. ``least`` and ``most`` are the tightest limits on that
        expression.
        """
        self.problem = problem
        pairs = problem.pairs
        self.matrix = stacked(problem.rows, problem.left, problem.right, identity_at=0)
        self.low = np.r_[
            problem.lower, problem.row_lower, -problem.left_offset, -problem.right_offset
        ]
        self.high = np.r_[problem.upper, problem.row_upper, np.full(2 * pairs, np.inf)]
        first_side = problem.size + len(problem.row_lower)
        # Where each pair's left side is in the stack, and below that where its right side is.
        self.sides = first_side + np.arange(2 * pairs).reshape(2, pairs)
        self.is_undecided = np.ones(pairs, bool)
        self.is_kept = np.ones(problem.size, bool)
        self.fixed_values = np.zeros(problem.size)
        # The activities that have changed since parallel ones were last compared.
        self.has_changed = np.ones(len(self.low), bool)
        self.least = self.low.copy()
        self.most = self.high.copy()
        if not self.substitute_fixed():
            self.group, self.factor = parallel_rows(self.matrix)

    def _is_undecided_side(self) -> Mask:
        """Return a mask of the activities that are sides of pairs which are still undecided.

        The activities are the variables, rows and sides. A pair is decided once a side is fixed at
        zero.
        """
        mask = np.zeros(len(self.low), bool)
        mask[self.sides[:, self.is_undecided]] = True
        return mask

    def _take_changed_groups(self) -> tuple[Indices, Indices]:
        """Return the members of the groups that have changed, and their groups numbered from 0.

        The record of changes is cleared. A group is a set of parallel variables, rows and sides,
        and its members are their positions in the stack.
        """
        is_changed_group = np.zeros(len(self.low), bool)
        is_changed_group[self.group[self.has_changed]] = True
        self.has_changed[:] = False
        members = np.flatnonzero(is_changed_group[self.group])
        new_number = np.cumsum(is_changed_group) - 1
        return members, new_number[self.group[members]]

    def drop_redundant_rows(self) -> None:
        """Among parallel activities, keep only the tightest lower and the tightest upper limit.

        The sides of undecided pairs always keep their limits, so they win a tie. The activities are
        the variables, rows and sides, and a dropped limit becomes infinite.
        """
        members, group = self._take_changed_groups()
        factor = self.factor[members]
        is_positive = factor > 0
        is_side = self._is_undecided_side()[members]

        # Each member's limits on the group's common expression. A negative factor swaps them.
        low = np.where(is_positive, self.low[members], self.high[members]) / factor
        high = np.where(is_positive, self.high[members], self.low[members]) / factor
        tightest_low = _greatest_in_group(group, low, is_side)
        tightest_high = _greatest_in_group(group, -high, is_side)
        least = low[tightest_low]
        most = high[tightest_high]
        self.least[members] = least
        self.most[members] = most

        position = np.arange(len(members))
        low = np.where(tightest_low == position, least, -np.inf)
        high = np.where(tightest_high == position, most, np.inf)
        # Two limits that meet become one equality, held by the first member that is no side.
        is_equality = _are_close(least, most)
        earliness = np.where(is_side, -1.0, -position / (len(members) + 1))
        holds_equality = is_equality & (_greatest_in_group(group, earliness, ~is_side) == position)
        low[is_equality] = -np.inf
        high[is_equality] = np.inf
        low[holds_equality] = least[holds_equality]
        high[holds_equality] = least[holds_equality]

        others = members[~is_side]
        self.low[others] = (np.where(is_positive, low, high) * factor)[~is_side]
        self.high[others] = (np.where(is_positive, high, low) * factor)[~is_side]

    def _range_of_sides(self) -> tuple[Vector, Vector]:
        """Return the least and the greatest value of each side's activity, left sides first.

        They follow from the variables' bounds, and from the limits of parallel activities. A side's
        activity is its value without its constant.
        """
        size = self.problem.size
        sides = self.sides.ravel()
        matrix = rows_of(self.matrix, sides)
        bounds = np.where(self.is_kept, [self.least[:size], self.most[:size]], 0.0)
        # Both of these have a row for the lower limits and a row for the upper ones.
        terms = matrix.data * bounds[:, matrix.indices]
        from_group = self.factor[sides] * [self.least[sides], self.most[sides]]
        ones = np.ones(size)
        least = np.maximum(with_entries(matrix, terms.min(axis=0)) @ ones, from_group.min(axis=0))
        most = np.minimum(with_entries(matrix, terms.max(axis=0)) @ ones, from_group.max(axis=0))
        return least, most

    def decide_pairs(self) -> bool:
        """Fix at zero each side that has to be zero, and return whether any pair was so decided.

        A side has to be zero if it cannot be positive, if the other side cannot be zero, or if it
        is a positive multiple of the other side.
        """
        least, most = self._range_of_sides()
        zero_at = self.low[self.sides.ravel()]
        is_always_zero = _are_close(most, zero_at).reshape(2, -1)
        is_never_zero = (least > zero_at) & ~_are_close(least, zero_at, PRESOLVE.positive_side)
        is_other_never_zero = is_never_zero.reshape(2, -1)[::-1]

        left, right = self.sides
        are_multiples = self.group[left] == self.group[right]
        are_multiples &= self.factor[left] * self.factor[right] > 0
        are_multiples &= _are_close(
            self.low[left] / self.factor[left], self.low[right] / self.factor[right]
        )

        is_pinned = (is_always_zero | is_other_never_zero | are_multiples) & self.is_undecided
        pinned = self.sides[is_pinned]
        self.high[pinned] = self.low[pinned]
        is_decided = is_pinned.any(axis=0)
        self.is_undecided &= ~is_decided
        self.has_changed[self.sides[:, is_decided]] = True
        return bool(is_decided.any())

    def substitute_fixed(self) -> bool:
        """Move the variables whose bounds meet into the limits, and return whether any did."""
        size = self.problem.size
        is_fixed = self.is_kept & (self.low[:size] == self.high[:size])
        if not is_fixed.any():
            return False
        self.fixed_values[is_fixed] = self.low[:size][is_fixed]
        shift = self.matrix @ np.where(is_fixed, self.fixed_values, 0.0)
        self.low = self.low - shift
        self.high = self.high - shift
        self.is_kept &= ~is_fixed

        lengths_before = row_lengths(self.matrix)
        self.matrix.data[is_fixed[self.matrix.indices]] = 0
        self.matrix.eliminate_zeros()
        self.has_changed |= row_lengths(self.matrix) < lengths_before
        self.group, self.factor = parallel_rows(self.matrix)
        return True

    def result(self) -> Presolved:
        """Return the problem that is left, with no empty or unlimited row and no integrality.

        The result also says which columns, rows and pairs were kept, and the fixed variables'
        values. The sides of a decided pair become ordinary rows.
        """
        problem = self.problem
        columns = np.flatnonzero(self.is_kept)
        has_limit = np.isfinite(self.low) | np.isfinite(self.high)
        is_row = has_limit & (row_lengths(self.matrix) > 0) & ~self._is_undecided_side()
        kept_rows = np.flatnonzero(is_row[problem.size :])
        rows = problem.size + kept_rows
        left, right = self.sides[:, self.is_undecided]

        matrix = self.matrix if self.is_kept.all() else self.matrix[:, columns]
        low = np.where(self.low > -INFINITE_BOUND, self.low, -np.inf)
        high = np.where(self.high < INFINITE_BOUND, self.high, np.inf)
        reduced = unchecked_copy_with(
            problem,
            integer=problem.integer[:0],
            cost=problem.gradient(self.fixed_values)[columns],
            hessian=hessian_within(problem, columns),
            lower=low[columns],
            upper=high[columns],
            rows=rows_of(matrix, rows),
            row_lower=low[rows],
            row_upper=high[rows],
            left=rows_of(matrix, left),
            left_offset=-self.low[left],
            right=rows_of(matrix, right),
            right_offset=-self.low[right],
            constant=problem.objective(self.fixed_values),
        )
        kept_pairs = np.flatnonzero(self.is_undecided)
        return Presolved(problem, reduced, columns, kept_rows, kept_pairs, self.fixed_values)


def _greatest_in_group(group: Indices, values: Vector, is_preferred: Mask) -> Indices:
    """Return, for each entry, the position of the greatest value in that entry's group.

    A preferred entry beats another whose value is equal to within rounding.
    """
    sizes = np.where(np.isfinite(values), abs(values), 0)
    score = values + np.where(is_preferred, PRESOLVE.equal_limits * (1 + sizes), 0.0)
    best_score = np.full(len(values), -np.inf)
    np.maximum.at(best_score, group, score)
    best = np.flatnonzero(score == best_score[group])
    winner = np.empty(len(values), np.intp)
    winner[group[best]] = best
    return winner[group]


def _are_close(a: Vector, b: Vector, tolerance: float = PRESOLVE.equal_limits) -> Mask:
    """Return where ``a`` and ``b`` are finite and differ by at most ``tolerance (1 + |a|)``."""
    with np.errstate(invalid="ignore"):
        return np.isfinite(a - b) & (abs(a - b) <= tolerance * (1 + abs(a)))
