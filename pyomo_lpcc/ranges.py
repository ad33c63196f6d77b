"""The relaxation as one LP, in which a piece is only a choice of limits."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_lpcc.matrices import lengths, rows_of, stacked
from pyomo_lpcc.problem import LPCC, Indices, Mask, Multipliers, Vector, whole_bounds

# For each pair, the side pinned to zero, or FREE where both need only be nonnegative.
Piece = NDArray[np.int8]
LEFT, RIGHT, FREE = 0, 1, 2
_SIDES = np.array([[LEFT], [RIGHT]], np.int8)
# The integer variables' lower limits above their upper ones. None leaves them their bounds.
Box = Vector | None
Limits = tuple[Vector, Vector]

# A side below this, in scaled units, is zero.
ZERO = 1e-7
SMALL = 20_000


def piece_of(a: Vector, b: Vector) -> Piece:
    """The piece that pins each pair's smaller side."""
    return (b < a).astype(np.int8)


def pinned_sides(piece: Piece) -> Mask:
    """A mask over the left sides followed by the right sides."""
    return (piece == _SIDES).ravel()


class Ranges:
    """``lower <= (z, matrix z) <= upper``; each of these quantities is an *activity*.

    A side is ``slope * (activity - root)``. One with a single variable limits that
    variable, and any other is a row of ``matrix`` after the problem's own.
    """

    def __init__(self, problem: LPCC) -> None:
        self.problem = problem
        self.relaxed: Piece = np.full(problem.pairs, FREE, np.int8)
        sides = stacked(problem.left, problem.right)
        self.single = single = lengths(sides) == 1
        first = sides.indptr[:-1][single]
        self.matrix = stacked(problem.rows, rows_of(sides, np.flatnonzero(~single)))
        # For products alone: a small one is quicker in NumPy than the call to SciPy is.
        is_small = self.matrix.shape[0] * self.matrix.shape[1] <= SMALL
        self.operator = self.matrix.toarray() if is_small else self.matrix
        self.transposed = self.operator.T
        self.activity = problem.size + len(problem.row_lower) + np.cumsum(~single) - 1
        self.activity[single] = sides.indices[first]
        self.slope = np.ones(len(single))
        self.slope[single] = sides.data[first]
        self.root = -np.concatenate([problem.left_offset, problem.right_offset]) / self.slope
        unlimited = np.full((~single).sum(), np.inf)
        self.own_lower = np.concatenate([problem.lower, problem.row_lower, -unlimited])
        self.own_upper = np.concatenate([problem.upper, problem.row_upper, unlimited])
        self.integer = whole = problem.integer
        self.own_lower[whole], self.own_upper[whole] = whole_bounds(
            problem.lower[whole], problem.upper[whole]
        )
        self.box = np.array([self.own_lower[whole], self.own_upper[whole]])
        self.empty = problem.size + np.flatnonzero(lengths(self.matrix) == 0)
        rising = self.slope > 0
        self._lower, self._upper = self.own_lower.copy(), self.own_upper.copy()
        np.maximum.at(self._lower, self.activity[rising], self.root[rising])
        np.minimum.at(self._upper, self.activity[~rising], self.root[~rising])

    def limits(self, piece: Piece, box: Box = None) -> Limits:
        pinned = pinned_sides(piece).nonzero()[0]
        lower, upper = self._lower.copy(), self._upper.copy()
        activity, root = self.activity[pinned], self.root[pinned]
        np.maximum.at(lower, activity, root)
        np.minimum.at(upper, activity, root)
        if box is not None:
            lower[self.integer] = np.maximum(lower[self.integer], box[0])
            upper[self.integer] = np.minimum(upper[self.integer], box[1])
        return lower, upper

    def narrow(self, limits: Limits) -> None:
        """Let these be the relaxation's limits. Multipliers then mean nothing for the problem."""
        self._lower, self._upper = limits

    def extremes(self, limits: Limits) -> tuple[Vector, Vector]:
        """The least and the greatest value of each side, left ones first."""
        low, high = (self.slope * (limit[self.activity] - self.root) for limit in limits)
        return np.where(self.slope > 0, low, high), np.where(self.slope > 0, high, low)

    def opposites(self, pairs: Indices, leeway: Vector) -> Indices:
        """Twos of those pairs' sides that are the distances from two bounds of one variable."""
        sides = np.concatenate([pairs, len(self.relaxed) + pairs])
        activity, root, rising = self.activity[sides], self.root[sides], self.slope[sides] > 0
        holder = np.full(len(leeway), -1)
        holder[activity[rising]] = np.flatnonzero(rising)
        other = holder[activity]
        found = np.flatnonzero(~rising & (other >= 0) & (root - root[other] > 2 * leeway[activity]))
        return np.hstack([[found, other[found]], [other[found], found]])

    def box_at(self, z: Vector) -> Box:
        """The box that fixes the integer variables as near to ``z`` as their bounds allow."""
        if not len(self.integer):
            return None
        return np.array([np.clip(np.round(z[self.integer]), *self.box) + 0.0] * 2)

    def is_complete(self, piece: Piece, box: Box) -> bool:
        """Whether every point within these limits is a point of the problem."""
        if np.count_nonzero(piece == FREE):
            return False
        return not len(self.integer) or np.array_equal(*(self.box if box is None else box))

    def activities(self, z: Vector) -> Vector:
        return np.concatenate([z, self.operator @ z])

    def sides(self, activities: Vector) -> tuple[Vector, Vector]:
        values = self.slope * (activities[self.activity] - self.root)
        pairs = len(self.relaxed)
        return values[:pairs], values[pairs:]

    def pins_used(self, piece: Piece, duals: Vector) -> Mask:
        """The pinned sides that the bound of ``duals`` rests on. NaN stands for both signs."""
        return pinned_sides(piece) & ~(duals[self.activity] * self.slope >= 0)

    def pairs_held(self, piece: Piece, duals: Vector) -> Mask:
        """The pairs whose pinned side the objective would raise."""
        return np.logical_or(*self.pins_used(piece, duals).reshape(2, -1))

    def source(self, activity: int, upper: bool) -> tuple[str, int] | None:
        """The kind and index of the part that sets one of the relaxation's limits, if finite."""
        limit, own = (self._upper, self.own_upper) if upper else (self._lower, self.own_lower)
        if np.isinf(limit[activity]):
            return None
        if limit[activity] != own[activity]:
            side = np.argmax((self.activity == activity) & (self.root == limit[activity]))
            return "pair", int(side % self.problem.pairs)
        n = self.problem.size
        return ("bound", int(activity)) if activity < n else ("row", int(activity - n))

    def multipliers(self, piece: Piece, box: Box, duals: Vector) -> Multipliers:
        """Share out the activities' duals, to a side that takes it with a plus sign if one can."""
        lower, upper = self.limits(piece, box)
        binding = np.where(duals > 0, lower, upper)
        own = _same(binding, np.where(duals > 0, self.own_lower, self.own_upper))
        own[self.integer] = True
        value = duals[self.activity] / self.slope
        supports = _same(binding[self.activity], self.root)
        pinned = pinned_sides(piece)
        owner = np.full(len(duals), -1)
        for takes in (supports & pinned & ~own[self.activity], supports & (value > 0)):
            owner[self.activity[takes]] = np.flatnonzero(takes)
        sides = np.where(owner[self.activity] == np.arange(len(value)), value, 0.0)
        rest = np.where(owner < 0, duals, 0.0)
        n, m = self.problem.size, self.problem.pairs
        return Multipliers(
            rest[n : n + len(self.problem.row_lower)], sides[:m], sides[m:], rest[:n]
        )


def _same(a: Any, b: Any) -> Mask:
    with np.errstate(invalid="ignore"):
        return abs(a - b) < 1e-10 * (1 + abs(a))
