"""Inequalities ``matrix z <= upper`` that every complementary point within some limits meets."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.matrices import lengths, magnitudes, stacked
from pyomo_lpcc.problem import LPCC, ROUNDING, Indices, Vector, nonzeros
from pyomo_lpcc.reductions.tightening import LARGEST_SIDE, SAFETY
from pyomo_lpcc.scaled import Scaled

Cuts = tuple[Any, Vector]
# A smaller bound on a side would only make a steep row.
SMALLEST_SIDE = 1e-3
# Beyond this many times the problem's entries, the sides' products are not worked out.
MOST_PRODUCTS = 10


def hulls(problem: LPCC, most: Vector) -> Cuts:
    """a/A + b/B <= 1, where the sides are at most A and B."""
    most = most.reshape(2, -1)
    pairs = np.flatnonzero((most.min(axis=0) > 0) & (most.max(axis=0) <= LARGEST_SIDE))
    u, v = 1 / np.maximum(most[:, pairs], SMALLEST_SIDE)
    parts = u[:, None] * problem.left[pairs], v[:, None] * problem.right[pairs]
    offsets = np.array([u * problem.left_offset[pairs], v * problem.right_offset[pairs]])
    return _tidied(parts[0] + parts[1], abs(parts[0]) + abs(parts[1])), (
        1 - offsets.sum(axis=0) + SAFETY * (1 + abs(offsets).sum(axis=0))
    )


def duality_gaps(scaled: Scaled, equalities: Indices) -> DualityGaps | None:
    problem = scaled.problem
    # Where big-M rows were read as pairs, a row may have lost its limits.
    equalities = equalities[:, (problem.row_lower == problem.row_upper)[equalities[1]]]
    uses = [np.bincount(x.indices, None, problem.size) * 1.0 for x in (problem.left, problem.right)]
    size = lengths(problem.left) @ (1.0 * lengths(problem.right))
    if max(size, uses[0] @ uses[1]) > MOST_PRODUCTS * nonzeros(problem):
        return None
    add_work(3e6 + 300 * size)
    gaps = DualityGaps(scaled, equalities)
    return gaps if gaps.is_joint.any() else None


class DualityGaps:
    """Sums of products that are zero at every complementary point, one for each follower.

    Among a follower's conditions most terms cancel. What is left multiplies the leader's variables,
    and their bounds put a linear function below it: the follower's duality inequality.
    """

    def __init__(self, scaled: Scaled, equalities: Indices) -> None:
        """Each of ``equalities`` is a column, and the row whose product with it belongs too."""
        problem, (columns, rows) = scaled.problem, equalities
        n = problem.size
        first = stacked(problem.left, sp.eye_array(n, format="csr")[columns])
        second = stacked(problem.right, problem.rows[rows])
        offsets = (
            np.r_[problem.left_offset, 0 * columns],
            np.r_[problem.right_offset, -problem.row_lower[rows]],
        )
        weights = np.r_[1 / scaled.left / scaled.right, scaled.column[columns] / scaled.row[rows]]
        # Products belong together where each one's first factor meets the other's second.
        meets = magnitudes(first) @ magnitudes(second).T
        self.count, group = connected_components(meets.multiply(meets.T), directed=False)
        a, b = (
            sp.hstack([m, x[:, None]], format="csr")
            for m, x in zip((first, second), offsets, strict=True)
        )
        # With the constant as one more column, each group's terms are a block of rows.
        of = np.repeat(np.arange(len(weights)), np.diff(a.indptr))
        keys, place = np.unique(group[of] * np.int64(n + 1) + a.indices, return_inverse=True)
        spread = sp.csr_array((a.data * weights[of], (place, of)), (len(keys), len(weights)))
        terms = (spread @ b).tocoo()
        own, j = np.divmod(keys[terms.row], n + 1)
        low, high = np.minimum(j, terms.col), np.maximum(j, terms.col)
        keys, place = np.unique((own * (n + 1) + low) * (n + 1) + high, return_inverse=True)
        total, size = (np.bincount(place, x, len(keys)) for x in (terms.data, abs(terms.data)))
        kept = abs(total) > 4 * ROUNDING * size
        self.group, self.one, self.other = np.unravel_index(keys[kept], (self.count, n + 1, n + 1))
        self.k, self.is_joint = total[kept], np.bincount(group, minlength=self.count) > 1

    def cuts(self, lower: Vector, upper: Vector, z: Vector) -> Cuts:
        """Each term is replaced by the better at ``z`` of McCormick's two planes below it."""
        n, k, j, i = len(z), self.k, self.one, self.other
        lower, upper = (
            np.where(abs(x) <= LARGEST_SIDE, x, np.nan) for x in (np.r_[lower, 1], np.r_[upper, 1])
        )
        z = np.r_[z, 1.0]
        # The plane that touches at the corner (p, q).
        p = np.array([lower[j], upper[j]])
        q = np.where(k > 0, [lower[i], upper[i]], [upper[i], lower[i]])
        is_second = ~(
            k * (z[j] - p[0]) * (z[i] - q[0])
            <= np.nan_to_num(k * (z[j] - p[1]) * (z[i] - q[1]), nan=np.inf)
        )
        p, q = np.where(is_second, p[1], p[0]), np.where(is_second, q[1], q[0])
        is_square = (i == j) & (k > 0)
        p, q = (np.where(is_square, np.clip(z[j], -LARGEST_SIDE, LARGEST_SIDE), x) for x in (p, q))
        # Where one factor is fixed, the product is linear whatever the other's bounds.
        for fixed, at in (
            (lower[j] == upper[j], (lower[j], 0)),
            (lower[i] == upper[i], (0, lower[i])),
        ):
            p, q = np.where(fixed, at[0], p), np.where(fixed, at[1], q)
        usable = self.is_joint & (np.bincount(self.group, np.isnan(p + q), self.count) == 0)
        values = np.nan_to_num(np.r_[k * q, k * p, -k * p * q])
        places = np.tile(self.group, 3), np.r_[j, i, np.full(len(k), n)]
        total, size = (
            sp.csr_array((x, places), (self.count, n + 1))[np.flatnonzero(usable)]
            for x in (values, abs(values))
        )
        matrix = _tidied(total[:, :n], size[:, :n])
        limit = (SAFETY * size[:, [n]] - total[:, [n]]).toarray().ravel()
        scale = 1 / np.maximum(abs(matrix).max(axis=1).toarray().ravel(), 1e-30)
        filled = np.flatnonzero(np.diff(matrix.indptr))
        return sp.csr_array(scale[:, None] * matrix)[filled], (scale * limit)[filled]


def _tidied(matrix: Any, sizes: Any) -> Any:
    """Without what rounding has left of terms that cancel."""
    return sp.csr_array(matrix * (abs(matrix) > 4 * ROUNDING * sizes))
