"""States a problem's constraints in one form, in which a piece is only a choice of limits.

    lower <= (z, matrix z) <= upper

Each entry of (z, matrix z) is an *activity*. The variables come first, then the problem's rows,
and then one row for each side of a pair that has more than one variable. A side with a single
variable needs no row, because it only limits that variable. In either case

    side = slope * (activity - root).

The *relaxation* asks that every side be nonnegative. A *piece* also pins one side of each pair to
zero, by setting both limits of its activity to ``root``. The matrix never changes, so an LP solver
can go from one piece to the next with the basis that it has.

Arrays over the sides have all left sides first and then all right sides, so ``reshape(2, -1)``
gives a column for each pair.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from pyomo_lpcc.matrices import row_lengths, rows_of, stacked
from pyomo_lpcc.problem import LPCC, Indices, Mask, Multipliers, Vector, ray_limits, whole_bounds
from pyomo_lpcc.tolerances import POINTS

# For each pair, the side pinned to zero, or FREE where both need only be nonnegative.
Piece = NDArray[np.int8]
LEFT = 0
RIGHT = 1
FREE = 2
_LEFT_ABOVE_RIGHT = np.array([[LEFT], [RIGHT]], np.int8)
# The integer variables' lower limits in row 0 and upper ones in row 1. None means their bounds.
Box = Vector | None
# The lower and the upper limit of every activity.
Limits = tuple[Vector, Vector]

# Throughout the package, a side at or below this, in scaled units, is zero.
ZERO = 1e-7
# Up to this many entries, zeros included, NumPy multiplies quicker than the call to SciPy is.
_MOST_ENTRIES_FOR_DENSE_PRODUCTS = 20_000


def piece_of(left: Vector, right: Vector) -> Piece:
    """Return the piece that pins the smaller side of each pair, and the left one in a tie."""
    return (right < left).astype(np.int8)


def pinned_sides(piece: Piece) -> Mask:
    """Mark the sides that a piece pins to zero, with all left sides before all right sides."""
    return (piece == _LEFT_ABOVE_RIGHT).ravel()


def recession_cone(limits: Limits) -> Limits:
    """Return the limits on a ray that never leaves ``limits``: zero wherever those are finite."""
    lower, upper = limits
    return ray_limits(lower), ray_limits(upper)


class Ranges:
    """A problem's constraints as limits on its activities, ``(z, matrix z)``.

    Attributes
    ----------
    relaxed : Piece
        The piece that leaves every pair free.
    matrix : sp.csr_array
        The problem's rows, and below them the sides that do not have exactly one variable.
    operator, transposed
        ``matrix`` and its transpose for use in products. They are dense if small.
    single : Mask
        For each side, whether it has exactly one variable.
    activity, slope, root
        For each side, its value is ``slope * (activities[activity] - root)``.
    own_lower, own_upper : Vector
        The limits that the bounds and rows set, before any side has a say.
    integer : Indices
        The integer variables.
    box : Vector
        Their whole lower bounds in row 0, and their whole upper bounds in row 1.
    empty : Indices
        The activities whose row has no entry, and which are therefore always zero.
    """

    def __init__(self, problem: LPCC) -> None:
        """Lay out the activities of ``problem`` and work out the limits of its relaxation."""
        self.problem = problem
        self.relaxed: Piece = np.full(problem.pairs, FREE, np.int8)

        sides = stacked(problem.left, problem.right)
        single = row_lengths(sides) == 1
        self.single = single
        self.matrix = stacked(problem.rows, rows_of(sides, np.flatnonzero(~single)))
        is_small = self.matrix.shape[0] * self.matrix.shape[1] <= _MOST_ENTRIES_FOR_DENSE_PRODUCTS
        self.operator = self.matrix.toarray() if is_small else self.matrix
        self.transposed = self.operator.T
        self.empty = problem.size + np.flatnonzero(row_lengths(self.matrix) == 0)

        lone_entries = sides.indptr[:-1][single]
        self.activity = problem.size + len(problem.row_lower) + np.cumsum(~single) - 1
        self.activity[single] = sides.indices[lone_entries]
        self.slope = np.ones(len(single))
        self.slope[single] = sides.data[lone_entries]
        self.root = -np.concatenate([problem.left_offset, problem.right_offset]) / self.slope

        unlimited = np.full((~single).sum(), np.inf)
        self.own_lower = np.concatenate([problem.lower, problem.row_lower, -unlimited])
        self.own_upper = np.concatenate([problem.upper, problem.row_upper, unlimited])
        self.integer = problem.integer
        self.box = np.array(whole_bounds(problem.lower[self.integer], problem.upper[self.integer]))
        self.own_lower[self.integer] = self.box[0]
        self.own_upper[self.integer] = self.box[1]

        # In the relaxation, a side that rises with its activity limits that from below.
        rising = self.slope > 0
        self._lower = self.own_lower.copy()
        self._upper = self.own_upper.copy()
        np.maximum.at(self._lower, self.activity[rising], self.root[rising])
        np.minimum.at(self._upper, self.activity[~rising], self.root[~rising])

    def limits(self, piece: Piece, box: Box = None) -> Limits:
        """Return the activities' lower and upper limits on a piece, with the integers in a box.

        The arrays are new. A lower limit may exceed its upper one if the piece is infeasible. The
        activities are the variables and then the rows. ``piece`` says which side of each pair is
        zero, and ``box`` has the integers' lower limits above their upper ones.
        """
        lower = self._lower.copy()
        upper = self._upper.copy()
        pinned = pinned_sides(piece).nonzero()[0]
        activity = self.activity[pinned]
        root = self.root[pinned]
        np.maximum.at(lower, activity, root)
        np.minimum.at(upper, activity, root)
        if box is not None:
            lower[self.integer] = np.maximum(lower[self.integer], box[0])
            upper[self.integer] = np.minimum(upper[self.integer], box[1])
        return lower, upper

    def narrow(self, limits: Limits) -> None:
        """Replace the relaxation's limits by tighter ones, for every later call of ``limits``.

        Multipliers on these limits are no longer multipliers of the problem's own constraints.
        """
        self._lower, self._upper = limits

    def extremes(self, limits: Limits) -> tuple[Vector, Vector]:
        """Return the least and the greatest value that the limits allow each side.

        ``limits`` are on the variables and rows. Each result has all left sides and then all right
        sides.
        """
        lower, upper = limits
        at_lower = self.slope * (lower[self.activity] - self.root)
        at_upper = self.slope * (upper[self.activity] - self.root)
        rising = self.slope > 0
        return np.where(rising, at_lower, at_upper), np.where(rising, at_upper, at_lower)

    def opposites(self, pairs: Indices, leeway: Vector) -> Indices:
        """Find sides that cannot both be zero, as x - l and u - x cannot when l < u.

        Only the sides of ``pairs`` are looked at, numbered with the left ones of those pairs
        first. ``leeway`` is the feasibility tolerance of each activity. The result has two rows,
        and a column for each two such sides, in both orders.
        """
        sides = np.concatenate([pairs, len(self.relaxed) + pairs])
        activity = self.activity[sides]
        root = self.root[sides]
        rising = self.slope[sides] > 0
        rising_side_of_activity = np.full(len(leeway), -1)
        rising_side_of_activity[activity[rising]] = np.flatnonzero(rising)
        opposite = rising_side_of_activity[activity]
        far_apart = root - root[opposite] > 2 * leeway[activity]
        falling = np.flatnonzero(~rising & (opposite >= 0) & far_apart)
        return np.hstack([[falling, opposite[falling]], [opposite[falling], falling]])

    def box_at(self, z: Vector) -> Box:
        """Return the box that fixes each integer at its allowed whole value nearest to ``z``."""
        if not len(self.integer):
            return None
        # Adding zero turns -0.0 into 0.0, so that equal boxes have equal bytes.
        nearest = np.clip(np.round(z[self.integer]), self.box[0], self.box[1]) + 0.0
        return np.array([nearest, nearest])

    def is_complete(self, piece: Piece, box: Box) -> bool:
        """Return whether every pair is pinned and every integer fixed, so nothing is relaxed."""
        if np.count_nonzero(piece == FREE):
            return False
        if not len(self.integer):
            return True
        lowest, highest = self.box if box is None else box
        return np.array_equal(lowest, highest)

    def activities(self, z: Vector) -> Vector:
        """Return the values of the variables ``z``, followed by those of the matrix's rows."""
        return np.concatenate([z, self.operator @ z])

    def sides(self, activities: Vector) -> tuple[Vector, Vector]:
        """Return the values of the pairs' left and right sides, given those of the activities."""
        values = self.slope * (activities[self.activity] - self.root)
        pairs = len(self.relaxed)
        return values[:pairs], values[pairs:]

    def pins_used(self, piece: Piece, duals: Vector) -> Mask:
        """Mark the pinned sides that have a negative multiplier, with the left sides first.

        A bound or a Farkas ray made of ``duals`` (one for each activity) holds only while these
        sides stay pinned. A NaN in ``duals`` stands for both signs, so it counts as negative.
        """
        is_nonnegative = duals[self.activity] * self.slope >= 0
        return pinned_sides(piece) & ~is_nonnegative

    def pairs_held(self, piece: Piece, duals: Vector) -> Mask:
        """Mark the pairs whose pinned side has a negative multiplier, and so would like to rise."""
        left_used, right_used = self.pins_used(piece, duals).reshape(2, -1)
        return left_used | right_used

    def source(self, activity: int, upper: bool) -> tuple[str, int] | None:
        """Return what sets an activity's upper or lower limit in the relaxation.

        That is "bound", "row" or "pair" and its index, or None if the limit is infinite.
        ``activity`` numbers the variables first and then the rows. ``upper`` chooses the limit.
        """
        limit = self._upper[activity] if upper else self._lower[activity]
        own_limit = self.own_upper[activity] if upper else self.own_lower[activity]
        if np.isinf(limit):
            return None
        if limit != own_limit:
            side = np.argmax((self.activity == activity) & (self.root == limit))
            return "pair", int(side % self.problem.pairs)
        if activity < self.problem.size:
            return "bound", int(activity)
        return "row", int(activity - self.problem.size)

    def multipliers(self, piece: Piece, box: Box, duals: Vector) -> Multipliers:
        """Turn the activities' duals into multipliers of the problem's rows, sides and bounds.

        A bound and several sides may set the same limit of one activity, and one of them gets the
        whole dual. A side that gets it with a plus sign comes first, then the variable's own bound,
        and last a pinned side that gets it with a minus sign. ``duals`` has an entry for each
        variable and then each row, positive at a lower limit. They belong to the subproblem with
        the zero sides in ``piece`` and the integer bounds in ``box``.
        """
        lower, upper = self.limits(piece, box)
        binding_limit = np.where(duals > 0, lower, upper)
        is_own_limit = _same(binding_limit, np.where(duals > 0, self.own_lower, self.own_upper))
        is_own_limit[self.integer] = True

        dual_of_side = duals[self.activity] / self.slope
        sets_the_limit = _same(binding_limit[self.activity], self.root)
        must_take = sets_the_limit & pinned_sides(piece) & ~is_own_limit[self.activity]
        takes_with_plus = sets_the_limit & (dual_of_side > 0)
        taker = np.full(len(duals), -1)
        taker[self.activity[must_take]] = np.flatnonzero(must_take)
        taker[self.activity[takes_with_plus]] = np.flatnonzero(takes_with_plus)

        is_taker = taker[self.activity] == np.arange(len(dual_of_side))
        on_sides = np.where(is_taker, dual_of_side, 0.0)
        untaken = np.where(taker < 0, duals, 0.0)
        size = self.problem.size
        pairs = self.problem.pairs
        return Multipliers(
            row=untaken[size : size + len(self.problem.row_lower)],
            left=on_sides[:pairs],
            right=on_sides[pairs:],
            bound=untaken[:size],
        )


def _same(one: Vector, other: Vector) -> Mask:
    """Mark the entries at which two arrays of limits are finite and equal but for rounding."""
    with np.errstate(invalid="ignore"):
        return abs(one - other) < POINTS.same_limit * (1 + abs(one))
