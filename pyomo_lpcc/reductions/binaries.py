"""Lets binary variables ride the curve, each as the pair of its distances from its two bounds."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.problem import (
    LPCC,
    Multipliers,
    Vector,
    derived,
    whole_bounds,
    with_bound_multipliers,
)


class BinariesAsPairs:
    """The new pairs come last. Other integers are relaxed, and rounded at the curve's end."""

    def __init__(self, problem: LPCC) -> None:
        self.original, whole = problem, problem.integer
        lower, upper = problem.lower.copy(), problem.upper.copy()
        lower[whole], upper[whole] = whole_bounds(lower[whole], upper[whole])
        binary = whole[upper[whole] - lower[whole] == 1]
        picked = sp.eye_array(problem.size, format="csr")[binary]
        self.problem = derived(
            problem,
            lower=lower,
            upper=upper,
            integer=whole[:0],
            left=sp.vstack([problem.left, picked], format="csr"),
            left_offset=np.r_[problem.left_offset, -lower[binary]],
            right=sp.vstack([problem.right, -picked], format="csr"),
            right_offset=np.r_[problem.right_offset, upper[binary]],
        )

    def reduce(self, z: Vector) -> Vector:
        return z

    def restore(self, z: Vector) -> Vector:
        return z

    def restore_multipliers(self, duals: Multipliers, z: Vector) -> Multipliers:
        own = slice(self.original.pairs)
        return with_bound_multipliers(
            self.original, duals.row, duals.left[own], duals.right[own], z
        )
