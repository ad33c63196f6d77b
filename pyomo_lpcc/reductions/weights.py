"""Weights for the pairs' products that do not depend on the units of the sides."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.problem import LPCC, Vector
from pyomo_lpcc.reductions.scaling import fit_differences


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
