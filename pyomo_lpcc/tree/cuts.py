"""Cuts: linear inequalities that every complementary point within some limits satisfies.

*Hull cuts.* If the sides of a pair satisfy a <= A and b <= B, and one of them is zero, then
a / A + b / B <= 1.

*Duality cuts.* The products a b of a follower's pairs sum to its duality gap, which is zero at
every complementary point. When the sum is multiplied out most terms cancel, and those that are left
hold a variable of the leader. Each remaining term k x y is replaced by a plane that lies below it
within the bounds on x and y (McCormick's envelope). The planes then sum to at most zero, which is
the follower's duality inequality.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.matrices import magnitudes, row_lengths, stacked
from pyomo_lpcc.problem import LPCC, ROUNDING, Indices, Vector, count_nonzeros
from pyomo_lpcc.reductions.settings import TIGHTENING
from pyomo_lpcc.scaled import Scaled
from pyomo_lpcc.tree.settings import CUTS

# A sum that is below this share of the sizes of its terms is only their rounding error.
_CANCELLED = 4 * ROUNDING


class Cuts(NamedTuple):
    """Hold the inequalities ``matrix @ z <= upper``."""

    matrix: sp.csr_array
    upper: Vector

    @classmethod
    def none(cls, problem: LPCC) -> Cuts:
        """Return an empty set of cuts on the problem's variables."""
        return cls(problem.rows[:0], np.zeros(0))

    def followed_by(self, other: Cuts) -> Cuts:
        """Return these cuts with the other ones below them."""
        return Cuts(stacked(self.matrix, other.matrix), np.r_[self.upper, other.upper])

    def violated_at(self, z: Vector, margin: float) -> Cuts:
        """Return only the cuts that the point ``z`` violates by more than ``margin``."""
        violated = np.flatnonzero(self.matrix @ z - self.upper > margin)
        return Cuts(self.matrix[violated], self.upper[violated])


def hull_cuts(problem: LPCC, side_bounds: Vector) -> Cuts:
    """Return the cut a / A + b / B <= 1 for each pair whose sides a and b have bounds A and B.

    ``side_bounds`` holds the upper bounds of the left sides and then of the right sides. A pair
    gets no cut if one of its bounds is zero or very large.
    """
    side_bounds = side_bounds.reshape(2, -1)
    is_undecided = side_bounds.min(axis=0) > 0
    is_bounded = side_bounds.max(axis=0) <= TIGHTENING.largest_side
    pairs = np.flatnonzero(is_undecided & is_bounded)
    left_weight, right_weight = 1 / np.maximum(side_bounds[:, pairs], CUTS.smallest_side_bound)

    left = left_weight[:, None] * problem.left[pairs]
    right = right_weight[:, None] * problem.right[pairs]
    matrix = _without_cancelled_entries(left + right, abs(left) + abs(right))

    left_offset = left_weight * problem.left_offset[pairs]
    right_offset = right_weight * problem.right_offset[pairs]
    allowance = TIGHTENING.safety * (1 + (abs(left_offset) + abs(right_offset)))
    return Cuts(matrix, 1 - (left_offset + right_offset) + allowance)


def duality_gaps(scaled: Scaled, equalities: Indices) -> DualityGaps | None:
    """Return the followers' duality gaps, or None if there are none or they are too costly to form.

    ``equalities`` has two rows. Each column names a free variable, and the follower's equality row
    whose multiplier that variable is.
    """
    problem = scaled.problem
    # Where big-M rows were read as pairs, a row may have lost its limits.
    is_equality = problem.row_lower == problem.row_upper
    equalities = equalities[:, is_equality[equalities[1]]]

    # Multiplying the sides out, and finding which products share variables, must both be cheap.
    product_terms = row_lengths(problem.left) @ row_lengths(problem.right).astype(float)
    left_uses = np.bincount(problem.left.indices, minlength=problem.size).astype(float)
    right_uses = np.bincount(problem.right.indices, minlength=problem.size).astype(float)
    shared_uses = left_uses @ right_uses
    if max(product_terms, shared_uses) > CUTS.most_terms_per_nonzero * count_nonzeros(problem):
        return None
    add_work(3e6 + 300 * product_terms)
    gaps = DualityGaps(scaled, equalities)
    if gaps.has_several_products.any():
        return gaps
    return None


class _Products(NamedTuple):
    """Hold products of two affine functions, each of which is zero at every complementary point.

    Product i is ``weights[i] * (first[i] @ w) * (second[i] @ w)``, where w is z followed by a 1.
    """

    first: sp.csr_array
    second: sp.csr_array
    weights: Vector


class _Terms(NamedTuple):
    """Hold the terms ``coefficient * w[x] * w[y]`` of several sums, where w is z followed by a 1.

    Each array has an entry for each term, and ``group`` says which sum the term belongs to.
    """

    group: Indices
    x: Indices
    y: Indices
    coefficient: Vector


class DualityGaps:
    """Hold each follower's duality gap as a quadratic function, and derive linear cuts from it.

    The followers are not named by the problem. They are recognised as groups of products whose
    terms can cancel each other. ``has_several_products`` marks the groups that give a cut.
    """

    def __init__(self, scaled: Scaled, equalities: Indices) -> None:
        """Group the products of the pairs and the equalities, and multiply each group's sum out.

        Each column of ``equalities`` names a multiplier's variable and its equality row.
        """
        products = _complementary_products(scaled, equalities)
        # Two products belong together if each one's first factor shares a variable with the
        # other's second factor. The last column holds the constants, which do not count.
        meets = magnitudes(products.first[:, :-1]) @ magnitudes(products.second[:, :-1]).T
        self._groups, group = connected_components(meets.multiply(meets.T), directed=False)
        self._terms = _multiplied_out(products, group, self._groups)
        self.has_several_products = np.bincount(group, minlength=self._groups) > 1

    def cuts(self, lower: Vector, upper: Vector, z: Vector) -> Cuts:
        """Return one cut for each follower whose gap can be bounded below by a linear function.

        The cuts hold at the complementary points within the variables' bounds ``lower`` and
        ``upper``, and are as tight as possible at ``z``. Each is scaled to a largest entry of one.
        """
        terms = self._terms
        variables = len(z)
        p, q = _touching_points(terms, lower, upper, z)
        terms_without_plane = np.bincount(terms.group, np.isnan(p + q), self._groups)
        usable = np.flatnonzero(self.has_several_products & (terms_without_plane == 0))

        # The plane that touches k x y at (p, q) is k q x + k p y - k p q. The planes of each group
        # are summed into one row, whose last column is the constant.
        k = terms.coefficient
        entries = np.nan_to_num(np.r_[k * q, k * p, -k * p * q])
        rows = np.tile(terms.group, 3)
        columns = np.r_[terms.x, terms.y, np.full(len(k), variables)]
        shape = (self._groups, variables + 1)
        sums = sp.csr_array((entries, (rows, columns)), shape)[usable]
        sizes = sp.csr_array((abs(entries), (rows, columns)), shape)[usable]

        matrix = _without_cancelled_entries(sums[:, :variables], sizes[:, :variables])
        limits = (
            (TIGHTENING.safety * sizes[:, [variables]] - sums[:, [variables]]).toarray().ravel()
        )
        largest_entries = abs(matrix).max(axis=1).toarray().ravel()
        scale = 1 / np.maximum(largest_entries, 1e-30)
        not_empty = np.flatnonzero(row_lengths(matrix))
        return Cuts(sp.csr_array(scale[:, None] * matrix)[not_empty], (scale * limits)[not_empty])


def _complementary_products(scaled: Scaled, equalities: Indices) -> _Products:
    """Return each pair's left side times its right, then each multiplier times its equality.

    The weights undo the scaling, because the terms cancel only in the model's own units.
    """
    problem = scaled.problem
    multipliers, rows = equalities
    identity = sp.eye_array(problem.size, format="csr")
    first = stacked(problem.left, identity[multipliers])
    first_offset = np.r_[problem.left_offset, np.zeros(len(multipliers))]
    second = stacked(problem.right, problem.rows[rows])
    second_offset = np.r_[problem.right_offset, -problem.row_lower[rows]]
    pair_weights = 1 / scaled.left / scaled.right
    equality_weights = scaled.column[multipliers] / scaled.row[rows]
    return _Products(
        sp.hstack([first, first_offset[:, None]], format="csr"),
        sp.hstack([second, second_offset[:, None]], format="csr"),
        np.r_[pair_weights, equality_weights],
    )


def _multiplied_out(products: _Products, group: Indices, groups: int) -> _Terms:
    """Sum the products within each group, and return the terms that do not cancel.

    ``group`` gives each product's group, as a number below ``groups``.
    """
    first = products.first
    count, width = first.shape

    # Give each (group, variable of a first factor) a row. Times the second factors, that row then
    # holds the coefficients of this variable's products with every other variable.
    product_of_entry = np.repeat(np.arange(count), row_lengths(first))
    entry_keys = group[product_of_entry] * np.int64(width) + first.indices
    row_keys, row_of_entry = np.unique(entry_keys, return_inverse=True)
    weighted_entries = first.data * products.weights[product_of_entry]
    by_variable = sp.csr_array(
        (weighted_entries, (row_of_entry, product_of_entry)), (len(row_keys), count)
    )
    ordered_terms = (by_variable @ products.second).tocoo()

    # Add each term x y to the term y x of the same group.
    term_group, first_variable = np.divmod(row_keys[ordered_terms.row], width)
    x = np.minimum(first_variable, ordered_terms.col)
    y = np.maximum(first_variable, ordered_terms.col)
    keys, merged = np.unique((term_group * width + x) * width + y, return_inverse=True)
    coefficients = np.bincount(merged, ordered_terms.data, len(keys)).astype(float)
    sizes = np.bincount(merged, abs(ordered_terms.data), len(keys))

    is_kept = abs(coefficients) > _CANCELLED * sizes
    kept_group, kept_x, kept_y = np.unravel_index(keys[is_kept], (groups, width, width))
    return _Terms(kept_group, kept_x, kept_y, coefficients[is_kept])


def _touching_points(
    terms: _Terms, lower: Vector, upper: Vector, z: Vector
) -> tuple[Vector, Vector]:
    """Return for each term k x y a point (p, q) whose tangent plane lies below the term.

    The term exceeds that plane by k (x - p) (y - q). This is nonnegative within the bounds at two
    corners of their rectangle, and the corner that gives the higher plane at ``z`` is taken. A
    coordinate is NaN if the bounds that a plane needs are missing or too large.
    """
    # The constant 1 is one more variable, which is fixed.
    z = np.r_[z, 1.0]
    lower = np.r_[lower, 1.0]
    upper = np.r_[upper, 1.0]
    lower = np.where(abs(lower) <= TIGHTENING.largest_side, lower, np.nan)
    upper = np.where(abs(upper) <= TIGHTENING.largest_side, upper, np.nan)
    k = terms.coefficient
    x = terms.x
    y = terms.y

    q_at_lower_x = np.where(k > 0, lower[y], upper[y])
    q_at_upper_x = np.where(k > 0, upper[y], lower[y])
    excess_at_lower_x = k * (z[x] - lower[x]) * (z[y] - q_at_lower_x)
    excess_at_upper_x = k * (z[x] - upper[x]) * (z[y] - q_at_upper_x)
    takes_lower_x = excess_at_lower_x <= np.nan_to_num(excess_at_upper_x, nan=np.inf)
    p = np.where(takes_lower_x, lower[x], upper[x])
    q = np.where(takes_lower_x, q_at_lower_x, q_at_upper_x)

    # A convex square lies above every tangent, so the one at z is best.
    is_convex_square = (x == y) & (k > 0)
    at_z = np.clip(z[x], -TIGHTENING.largest_side, TIGHTENING.largest_side)
    p = np.where(is_convex_square, at_z, p)
    q = np.where(is_convex_square, at_z, q)

    # Where one factor is fixed, the term is linear whatever the other factor's bounds are.
    x_is_fixed = lower[x] == upper[x]
    p = np.where(x_is_fixed, lower[x], p)
    q = np.where(x_is_fixed, 0.0, q)
    y_is_fixed = lower[y] == upper[y]
    p = np.where(y_is_fixed, 0.0, p)
    q = np.where(y_is_fixed, lower[y], q)
    return p, q


def _without_cancelled_entries(sums: sp.csr_array, sizes: sp.csr_array) -> sp.csr_array:
    """Drop the entries of ``sums`` that are only rounding error.

    ``sizes`` holds, for each entry, the sum of the absolute values of the terms that made it.
    """
    return sp.csr_array(sums * (abs(sums) > _CANCELLED * sizes))
