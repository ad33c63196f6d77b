"""Solves sparse least-squares problems to full accuracy, even where the matrix is singular.

With the columns of A scaled to length 1, and a small r, the quasi-definite system::

    [ r I    A   ] [ v ]   [ b ]
    [ A'   -r I  ] [ x ] = [ 0 ]

gives the x that minimises |A x - b|^2 + r^2 |x|^2. Solving again for the residual, a few times,
takes the bias of the second term away. With (0, b) on the right, v does the same for A'.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import check_time
from pyomo_lpcc.linalg.quasidefinite import factor_quasidefinite
from pyomo_lpcc.linalg.settings import LEAST_SQUARES
from pyomo_lpcc.problem import Vector


class LeastSquares:
    """Solves least-squares problems in a sparse matrix and in its transpose, from one factor.

    Unknowns that the equations leave free come out near zero.
    """

    def __init__(self, matrix: sp.sparray) -> None:
        """Scale the matrix's columns to length 1, and factor the regularised augmented system."""
        self.matrix = sp.csr_array(matrix)
        norms = np.sqrt((self.matrix**2).sum(axis=0))
        self._column_scale = 1 / np.where(norms > 0, norms, 1.0)
        self._scaled = sp.csr_array(self.matrix * self._column_scale)
        height, width = self.matrix.shape
        if self.matrix.nnz:
            # Both diagonals are of one size, so that the factor is stable in any order.
            diagonal = LEAST_SQUARES.regularisation**0.5
            blocks = [
                [diagonal * sp.eye_array(height), self._scaled],
                [self._scaled.T, -diagonal * sp.eye_array(width)],
            ]
            augmented = sp.block_array(blocks, format="csc")
            self._solve_augmented = factor_quasidefinite(augmented, height)

    def solve(self, rhs: Vector) -> Vector:
        """Return the x that brings ``matrix @ x`` nearest to ``rhs``."""
        return self._column_scale * self._solve_scaled(rhs, transposed=False)

    def solve_transposed(self, rhs: Vector) -> Vector:
        """Return the y that brings ``y @ matrix`` nearest to ``rhs``.

        Each entry's miss is measured relative to the length of its column.
        """
        return self._solve_scaled(self._column_scale * rhs, transposed=True)

    def _solve_scaled(self, rhs: Vector, transposed: bool) -> Vector:
        """Return the least-squares solution for the scaled matrix, or for its transpose.

        It adds regularised solutions for the residual, until they stop getting shorter.
        """
        matrix = self._scaled.T if transposed else self._scaled
        x = np.zeros(matrix.shape[1])
        if matrix.nnz == 0:
            return x
        zeros = np.zeros(len(x))
        last_size = np.inf
        for _ in range(LEAST_SQUARES.most_refinements):
            check_time()
            residual = rhs - matrix @ x
            if transposed:
                step = self._solve_augmented(np.concatenate([zeros, residual]))[: len(x)]
            else:
                step = self._solve_augmented(np.concatenate([residual, zeros]))[len(rhs) :]
            size = abs(step).max()
            if not 0 < size < LEAST_SQUARES.progress * last_size:
                break
            x = x + step
            last_size = size
            if size < LEAST_SQUARES.negligible_step * abs(x).max():
                break
        return x
