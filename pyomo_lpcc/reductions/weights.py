"""Chooses the weights w in the homotopy's penalty, the sum of w[i] a[i] b[i] over the pairs.

The weights come from what a pair's follower is worth to the leader, or from the structure of the
pairs' matrix. They steer the curve, and no claim rests on them.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.levels import Levels
from pyomo_lpcc.problem import LPCC, Vector
from pyomo_lpcc.reductions.differences import Edges, fit_differences
from pyomo_lpcc.reductions.settings import PRODUCT_WEIGHTS
from pyomo_lpcc.scaled import Scaled


def weights_by_follower(scaled: Scaled, levels: Levels) -> Vector:
    """Return, for each pair, what a unit of its follower's objective is worth to the leader.

    That is estimated as the ratio of the leader's costs on the follower's variables to the
    follower's own, relative to the median follower. A pair with no such estimate gets 1.
    """
    problem = scaled.problem
    # A variable belongs to the follower in whose slacks it appears. Here 0 stands for no follower.
    slacks = problem.right[levels.pairs].tocoo()
    owner = np.zeros(problem.size, np.intp)
    owner[slacks.col] = 1 + levels.follower_of_pair[slacks.row]
    follower_count = levels.follower_of_pair.max() + 1

    def total_by_follower(costs: Vector) -> Vector:
        """Return, for each follower, the total size of these costs on its variables."""
        totals = np.bincount(owner[levels.owned], abs(costs), 1 + follower_count)
        return totals[1:].astype(float)

    leader_cost = total_by_follower(problem.cost[levels.owned])
    own_cost = total_by_follower(levels.offset * scaled.column[levels.owned])
    is_known = (leader_cost > 0) & (own_cost > 0)
    weights = np.ones(problem.pairs)
    if is_known.any():
        ratios = leader_cost[is_known] / own_cost[is_known]
        widest = PRODUCT_WEIGHTS.widest_ratio
        by_follower = np.ones(follower_count)
        by_follower[is_known] = np.clip(ratios / np.median(ratios), 1 / widest, widest)
        weights[levels.pairs] = by_follower[levels.follower_of_pair]
    return weights


def symmetrising_weights(problem: LPCC, prior: Vector) -> Vector:
    """Return weights near ``prior`` that make the pairs' matrix as symmetric as they can.

    The pairs that have a single variable as one side form a system 0 <= y ⊥ q + M y + ... >= 0. The
    weights w aim at |w[i] M[i, j]| = |w[j] M[j, i]|. Where the pairs are a QP's optimality
    conditions, the weighted sum of their products is then that QP's duality gap.
    """
    sides = sp.vstack([problem.left, problem.right], format="csr")
    is_single_variable = (np.diff(sides.indptr) == 1).reshape(2, problem.pairs)
    pairs = np.flatnonzero(is_single_variable.any(axis=0))
    is_on_left = is_single_variable[0, pairs]
    right_sides = problem.pairs + pairs
    variables = sides[np.where(is_on_left, pairs, right_sides)]
    other_sides = sides[np.where(is_on_left, right_sides, pairs)]

    weighted = prior[pairs, None] * other_sides[:, variables.indices]
    matrix = sp.csr_array(abs(weighted / variables.data))
    # Entry (i, j) is M[j, i] / M[i, j] where both are nonzero, and is what w[i] / w[j] should be.
    ratios = sp.triu(matrix.T.multiply(matrix.power(-1)), k=1, format="coo")
    weights = prior.copy()
    if ratios.nnz:
        logs = fit_differences(Edges(ratios.row, ratios.col, np.log(ratios.data)), len(pairs))
        limit = PRODUCT_WEIGHTS.largest_log_change
        weights[pairs] *= np.exp(np.clip(logs, -limit, limit))
    return weights
