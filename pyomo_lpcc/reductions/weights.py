"""Weights for the pairs' products, from what they are worth or from their structure."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.levels import Levels
from pyomo_lpcc.problem import LPCC, Vector
from pyomo_lpcc.reductions.scaling import fit_differences
from pyomo_lpcc.scaled import Scaled

WIDEST = 100.0


def worth(scaled: Scaled, levels: Levels) -> Vector:
    """For each pair: what a unit of its follower's objective is worth to the leader.

    That is taken to be the ratio of the two levels' costs on the follower's variables.
    """
    problem, owned = scaled.problem, levels.owned
    slacks, follower = problem.right[levels.pairs].tocoo(), np.zeros(problem.size, np.intp)
    follower[slacks.col] = 1 + levels.follower_of_pair[slacks.row]
    leaders, own = (
        np.bincount(follower[owned], abs(cost), levels.follower_of_pair.max() + 2)[1:]
        for cost in (problem.cost[owned], levels.offset * scaled.column[owned])
    )
    known, weights = (leaders > 0) & (own > 0), np.ones(problem.pairs)
    if known.any():
        ratio = np.ones(len(own))
        ratio[known] = leaders[known] / own[known]
        ratio[known] = np.clip(ratio[known] / np.median(ratio[known]), 1 / WIDEST, WIDEST)
        weights[levels.pairs] = ratio[levels.follower_of_pair]
    return weights


def symmetrising_weights(problem: LPCC, prior: Vector) -> Vector:
    """Weights near ``prior`` that make W M symmetric in magnitude, in ``y ⊥ q + M y + ...``.

    Where the pairs are a QP's optimality conditions, this recovers its duality gap.
    """
    m = problem.pairs
    sides = sp.vstack([problem.left, problem.right], format="csr")
    single = (np.diff(sides.indptr) == 1).reshape(2, m)
    pairs = np.flatnonzero(single.any(axis=0))
    on_right = ~single[0, pairs]
    y, other = sides[pairs + m * on_right], sides[pairs + m * ~on_right]
    M = sp.csr_array(abs(prior[pairs, None] * other[:, y.indices] / y.data))
    ratio = sp.triu(M.T.multiply(M.power(-1)), k=1, format="coo")
    weights = prior.copy()
    if ratio.nnz:
        weights[pairs] *= np.exp(
            np.clip(fit_differences(ratio.row, ratio.col, np.log(ratio.data), len(pairs)), -9, 9)
        )
    return weights
