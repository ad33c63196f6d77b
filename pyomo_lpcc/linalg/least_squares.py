"""Sparse least squares, to full accuracy even where the matrix is singular."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import check_time
from pyomo_lpcc.linalg.quasidefinite import factor
from pyomo_lpcc.problem import Vector

REGULARISATION = 1e-11
MOST_REFINEMENTS = 30


class LeastSquares:
    """One factor serves the matrix and its transpose. Free unknowns are left near zero."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = sp.csr_array(matrix)
        lengths = np.sqrt((self.matrix**2).sum(axis=0))
        self._scale = 1 / np.where(lengths > 0, lengths, 1.0)
        self._unit = sp.csr_array(self.matrix * self._scale)
        height, width = self.matrix.shape
        if self.matrix.nnz:
            # Both diagonals are of one size, so that the factor is stable in any order.
            root = REGULARISATION**0.5
            blocks = [
                [root * sp.eye_array(height), self._unit],
                [self._unit.T, -root * sp.eye_array(width)],
            ]
            self._solve = factor(sp.block_array(blocks, format="csc"), height)

    def solve(self, rhs: Vector) -> Vector:
        """The x that brings ``matrix x`` nearest to ``rhs``."""
        return self._scale * self._refined(self._unit, rhs, transposed=False)

    def solve_transposed(self, rhs: Vector) -> Vector:
        return self._refined(self._unit.T, self._scale * rhs, transposed=True)

    def _refined(self, matrix: Any, rhs: Vector, transposed: bool) -> Vector:
        x, last = np.zeros(matrix.shape[1]), np.inf
        for _ in range(MOST_REFINEMENTS if matrix.nnz else 0):
            check_time()
            residual = rhs - matrix @ x
            if transposed:
                step = self._solve(np.concatenate([0 * x, residual]))[: len(x)]
            else:
                step = self._solve(np.concatenate([residual, 0 * x]))[len(rhs) :]
            size = abs(step).max()
            if not 0 < size < 0.9 * last:
                break
            x, last = x + step, size
            if size < 1e-15 * abs(x).max():
                break
        return x
