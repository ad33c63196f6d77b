"""Derives bounds from the rows, and uses them to write a problem as a mixed-integer program.

Bound propagation: the row a'z <= u gives a[j] z[j] <= u - (the least that its other terms can be).
Once both sides of a pair have proved upper bounds A and B, the pair is a <= A y and b <= B (1 - y)
with a binary y. Those M's are not guesses, so they cut off nothing.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.problem import Indices, Mask, Vector
from pyomo_lpcc.ranges import FREE, Box, Limits, Piece, Ranges
from pyomo_lpcc.reductions.settings import TIGHTENING


def tightened(matrix: sp.csr_array, limits: Limits, rounds: int = TIGHTENING.rounds) -> Limits:
    """Return tighter limits on ``(z, matrix z)``, by up to ``rounds`` passes of bound propagation.

    ``limits`` and the result are the lower and the upper limits of the variables, followed by those
    of the rows. Every point within the given limits is within the new ones.
    """
    size = matrix.shape[1]
    entries = matrix.tocoo()
    lower = limits[0].copy()
    upper = limits[1].copy()
    for _ in range(rounds):
        before = (lower.copy(), upper.copy())
        at_lower = entries.data * lower[entries.col]
        at_upper = entries.data * upper[entries.col]

        # The rows' upper limits.
        least_terms = np.minimum(at_lower, at_upper)
        least_rows, room = _room_for_terms(entries, least_terms, limits[1][size:])
        _limit_variables(entries.col, room, entries.data > 0, lower, upper)
        lower[size:] = np.maximum(lower[size:], least_rows)

        # The rows' lower limits, which are upper limits of the negated rows.
        least_terms = -np.maximum(at_lower, at_upper)
        least_rows, room = _room_for_terms(entries, least_terms, -limits[0][size:])
        _limit_variables(entries.col, room, entries.data < 0, lower, upper)
        upper[size:] = np.minimum(upper[size:], -least_rows)

        if np.allclose(before, (lower, upper), rtol=TIGHTENING.slight_change, atol=0.0):
            break
    return lower, upper


def _room_for_terms(
    entries: sp.coo_array, least_terms: Vector, row_upper: Vector
) -> tuple[Vector, Vector]:
    """Return the least value of each row, and how large each term can be under its row's limit.

    ``least_terms`` has the least value of each entry's term, which may be minus infinity. The
    second result is divided by the size of the entry, so it is in the variable's units.
    """
    row = entries.row
    is_infinite = np.isinf(least_terms)
    finite_terms = np.where(is_infinite, 0.0, least_terms)
    infinite_count = np.bincount(row, is_infinite, len(row_upper))
    magnitude = np.bincount(row, abs(finite_terms), len(row_upper))
    finite_sum = np.bincount(row, finite_terms, len(row_upper)) - TIGHTENING.safety * magnitude

    has_other_infinite = infinite_count[row] > is_infinite
    least_of_others = np.where(has_other_infinite, -np.inf, finite_sum[row] - finite_terms)
    room = (row_upper[row] - least_of_others) / abs(entries.data)
    return np.where(infinite_count > 0, -np.inf, finite_sum), room


def _limit_variables(
    columns: Indices, room: Vector, is_positive: Mask, lower: Vector, upper: Vector
) -> None:
    """Tighten the bounds in place, to ``z <= room`` for positive terms and else ``-z <= room``.

    ``columns``, ``room`` and ``is_positive`` have an entry for each nonzero of a matrix: its
    variable, the limit that its row implies, and whether its coefficient is positive.
    """
    np.minimum.at(upper, columns[is_positive], room[is_positive])
    np.maximum.at(lower, columns[~is_positive], -room[~is_positive])


@dataclass(frozen=True)
class MixedInteger:
    """The constraints ``lower <= (x, matrix x) <= upper`` of a mixed-integer linear program.

    Its columns are the problem's, then a binary for each of ``pairs`` that is 1 where the left side
    may be positive, and then a column for each square of the objective.

    Attributes
    ----------
    integer : Mask
        Which columns are integers.
    pairs : Indices
        The pairs that have a binary.
    diagonal : Vector
        The diagonal of the Hessian, if the squares have columns. Otherwise it is empty.
    """

    matrix: sp.csr_array
    lower: Vector
    upper: Vector
    integer: Mask
    pairs: Indices
    diagonal: Vector = field(default_factory=lambda: np.empty(0))

    def extended(self, z: Vector, a: Vector, b: Vector) -> Vector:
        """Return this program's point for the problem's point ``z``, with sides ``a`` and ``b``.

        It is ``z``, then a binary for each of ``pairs`` that is 1 where the left side ``a`` is the
        larger, and then the value of each square term of the objective.
        """
        binaries = np.where(a > b, 1.0, 0.0)[self.pairs]
        squared = np.flatnonzero(self.diagonal)
        squares = self.diagonal[squared] * z[squared] ** 2 / 2
        return np.r_[z, binaries, squares]

    def cost(self, linear: Vector) -> Vector:
        """Return this program's cost: ``linear``, 0 for each binary, and 1 for each square."""
        return np.r_[linear, np.zeros(len(self.pairs)), np.ones(np.count_nonzero(self.diagonal))]


def without_pairs(ranges: Ranges) -> MixedInteger:
    """Return the relaxation that keeps integrality and the sides' signs, but not the pairs."""
    lower, upper = ranges.limits(ranges.relaxed)
    return MixedInteger(ranges.matrix, lower, upper, _is_integer(ranges), np.empty(0, np.intp))


def as_mixed_integer(ranges: Ranges, piece: Piece, box: Box = None) -> MixedInteger | None:
    """Return the problem with a binary and two proved big-M rows for each pair that is free.

    ``piece`` says for each pair which side is held at zero, or that it is free, and ``box`` bounds
    the integers. Return None if bound propagation leaves some side of a free pair without a
    moderate upper bound.
    """
    size = ranges.problem.size
    lower, upper = ranges.limits(piece, box)
    pairs = np.flatnonzero(piece == FREE)
    count = len(pairs)
    # Each side is slope * (activity - root). The left sides come first.
    sides = np.r_[pairs, len(piece) + pairs]
    activity = ranges.activity[sides]
    slope = ranges.slope[sides]
    root = ranges.root[sides]

    low, high = tightened(ranges.matrix, (lower, upper)) if count else (lower, upper)
    farthest = np.where(slope > 0, high[activity], low[activity])
    big_m = np.maximum(slope * (farthest - root), 0.0)
    if not big_m.max(initial=0.0) <= TIGHTENING.largest_side:
        return None

    # The new rows are left - M y <= 0 and right + M y <= M.
    activities = sp.vstack([sp.eye_array(size, format="csr"), ranges.matrix], format="csr")
    on_variables = slope[:, None] * activities[activity]
    on_binaries = sp.vstack([sp.diags_array(-big_m[:count]), sp.diags_array(big_m[count:])])
    new_upper = slope * root + np.r_[np.zeros(count), big_m[count:]]
    return MixedInteger(
        matrix=sp.block_array([[ranges.matrix, None], [on_variables, on_binaries]], format="csr"),
        lower=np.r_[lower[:size], np.zeros(count), lower[size:], np.full(2 * count, -np.inf)],
        upper=np.r_[upper[:size], np.ones(count), upper[size:], new_upper],
        integer=np.r_[_is_integer(ranges), np.ones(count, bool)],
        pairs=pairs,
    )


def _is_integer(ranges: Ranges) -> Mask:
    """Return a mask of the problem's integer variables."""
    return np.isin(np.arange(ranges.problem.size), ranges.integer)
