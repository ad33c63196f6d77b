"""Bounds that the rows and the pairs prove, and the mixed-integer program that they allow."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.problem import Mask, Vector
from pyomo_lpcc.ranges import FREE, Box, Limits, Piece, Ranges

ROUNDS = 6
# Each derived bound gives way by this share of its terms, so that rounding cannot make it wrong.
SAFETY = 1e-9
# A side that may be larger than this, in scaled units, would leak through a binary's tolerance.
LARGEST_SIDE = 1e4


def tightened(matrix: Any, limits: Limits, rounds: int = ROUNDS) -> Limits:
    """Limits on ``(z, matrix z)`` that follow from the given ones, row by row."""
    n, entries = matrix.shape[1], matrix.tocoo()
    row, column, k = entries.row, entries.col, entries.data
    lower, upper = limits[0].copy(), limits[1].copy()
    for _ in range(rounds):
        ends = k * lower[column], k * upper[column]
        before = lower.copy(), upper.copy()
        for way, terms in ((1.0, np.minimum(*ends)), (-1.0, -np.maximum(*ends))):
            # The least that ``way`` times each row can be, and the same without each term.
            endless = np.isinf(terms)
            finite = np.where(endless, 0.0, terms)
            total, count, size = (
                np.bincount(row, x, len(lower) - n) for x in (finite, endless, abs(finite))
            )
            total = total - SAFETY * size
            others = np.where(count[row] > endless, -np.inf, total[row] - finite)
            room = ((limits[1][n:] if way > 0 else -limits[0][n:])[row] - others) / abs(k)
            rising = way * k > 0
            np.minimum.at(upper, column[rising], room[rising])
            np.maximum.at(lower, column[~rising], -room[~rising])
            least = np.where(count > 0, -np.inf, total)
            if way > 0:
                lower[n:] = np.maximum(lower[n:], least)
            else:
                upper[n:] = np.minimum(upper[n:], -least)
        if np.allclose(before, (lower, upper), rtol=1e-3, atol=0.0):
            break
    return lower, upper


@dataclass(frozen=True)
class MixedInteger:
    """The problem's columns, one that chooses a side of each pair, and one for each square."""

    matrix: Any
    lower: Vector
    upper: Vector
    integer: Mask
    pairs: Any
    diagonal: Vector = field(default_factory=lambda: np.empty(0))  # of the Hessian

    def extended(self, z: Vector, a: Vector, b: Vector) -> Vector:
        squared = np.flatnonzero(self.diagonal)
        return np.r_[z, (a > b)[self.pairs], self.diagonal[squared] * z[squared] ** 2 / 2]

    def cost(self, linear: Vector) -> Vector:
        return np.r_[linear, np.zeros(len(self.pairs)), np.ones(np.count_nonzero(self.diagonal))]


def without_pairs(ranges: Ranges) -> MixedInteger:
    """The relaxation that keeps the integers."""
    is_whole = np.isin(np.arange(ranges.problem.size), ranges.integer)
    return MixedInteger(ranges.matrix, *ranges.limits(ranges.relaxed), is_whole, ranges.integer[:0])


def as_mixed_integer(ranges: Ranges, piece: Piece, box: Box = None) -> MixedInteger | None:
    """With a proved M for each side of every free pair, or None if one has none."""
    limits, n = ranges.limits(piece, box), ranges.problem.size
    pairs = np.flatnonzero(piece == FREE)
    sides = np.r_[pairs, len(piece) + pairs]
    activity, slope, root = ranges.activity[sides], ranges.slope[sides], ranges.root[sides]
    low, high = tightened(ranges.matrix, limits) if len(pairs) else limits
    most = np.maximum(slope * (np.where(slope > 0, high[activity], low[activity]) - root), 0.0)
    if not most.max(initial=0.0) <= LARGEST_SIDE:
        return None
    count = len(pairs)
    stack = sp.vstack([sp.eye_array(n, format="csr"), ranges.matrix], format="csr")
    switches = sp.vstack([sp.diags_array(-most[:count]), sp.diags_array(most[count:])])
    matrix = sp.block_array(
        [[ranges.matrix, None], [slope[:, None] * stack[activity], switches]], format="csr"
    )
    tops = slope * root + np.r_[np.zeros(count), most[count:]]
    integer = np.r_[np.isin(np.arange(n), ranges.integer), np.ones(count, bool)]
    lower = np.r_[limits[0][:n], np.zeros(count), limits[0][n:], np.full(2 * count, -np.inf)]
    upper = np.r_[limits[1][:n], np.ones(count), limits[1][n:], tops]
    return MixedInteger(matrix, lower, upper, integer, pairs)
