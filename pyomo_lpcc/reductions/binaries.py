"""Turns binary variables into pairs, so that the homotopy can choose their values.

An integer y that can only be l or l + 1 is the pair 0 <= y - l ⊥ l + 1 - y >= 0. Other integers are
relaxed here, and are rounded at the curve's end.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.chain import Reduction
from pyomo_lpcc.problem import (
    LPCC,
    Multipliers,
    Vector,
    unchecked_copy_with,
    whole_bounds,
    with_bound_multipliers,
)


class BinariesAsPairs(Reduction):
    """A problem with no integer variable, and with a new last pair for each binary one."""

    def __init__(self, problem: LPCC) -> None:
        """Relax the integers of ``problem``, and add a pair for each that has just two values."""
        self.original = problem
        integer = problem.integer
        lower = problem.lower.copy()
        upper = problem.upper.copy()
        lower[integer], upper[integer] = whole_bounds(lower[integer], upper[integer])
        binary = integer[upper[integer] - lower[integer] == 1]
        unit_rows = sp.eye_array(problem.size, format="csr")[binary]
        self.problem = unchecked_copy_with(
            problem,
            lower=lower,
            upper=upper,
            integer=integer[:0],
            left=sp.vstack([problem.left, unit_rows], format="csr"),
            left_offset=np.r_[problem.left_offset, -lower[binary]],
            right=sp.vstack([problem.right, -unit_rows], format="csr"),
            right_offset=np.r_[problem.right_offset, upper[binary]],
        )

    def reduce(self, z: Vector) -> Vector:
        """Return ``z``, since both problems have the same variables."""
        return z

    def restore(self, z: Vector) -> Vector:
        """Return ``z``, since both problems have the same variables."""
        return z

    def restore_multipliers(self, duals: Multipliers, z: Vector) -> Multipliers:
        """Return the original's multipliers at ``z``. The new pairs' go to the binaries' bounds."""
        pairs = self.original.pairs
        return with_bound_multipliers(
            self.original, duals.row, duals.left[:pairs], duals.right[:pairs], z
        )
