"""The Newton system in dense blocks."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas

from pyomo_lpcc.linalg.factors import Solve, factor_dense
from pyomo_lpcc.linalg.fill import dense_cost
from pyomo_lpcc.linalg.form import BarrierForm
from pyomo_lpcc.linalg.terms import Factorise, terms
from pyomo_lpcc.matrices import lengths, rows_of
from pyomo_lpcc.problem import Vector

# In dense assembly a row goes to BLAS once it fills this share of the columns.
BLAS_ROW = 0.08


class DenseSystem:
    kind, is_narrow = "dense", False

    def __init__(self, form: BarrierForm) -> None:
        self.form = form
        n, m, matrix = form.size, form.pairs, form.matrix
        length = lengths(matrix)[: form.inequalities]
        is_long = length > max(3, BLAS_ROW * n)
        long_sides = is_long[: 2 * m].reshape(2, m)
        self._long, self._long_pairs = np.flatnonzero(is_long), np.flatnonzero(long_sides.all(0))
        self.cost = dense_cost(n + form.equalities, len(self._long))
        self._long_rows = rows_of(matrix, self._long).toarray() if len(self._long) else None
        if len(self._long_pairs):
            self._long_sides = [matrix[self._long_pairs + side].toarray() for side in (0, m)]
        # A pair with one long side joins its short side to that one, to complete the square.
        self._mixed = mixed = np.flatnonzero(long_sides[0] != long_sides[1])
        self._wide, self._narrow = mixed + m * long_sides[::-1, mixed]
        self._joined = rows_of(matrix, self._narrow).tocoo() if len(mixed) else None
        row, column, weight, value = terms(
            form, np.flatnonzero(~is_long), np.flatnonzero(~long_sides.any(0))
        )
        self._places, self._sources, self._values = row.astype(np.intp) * n + column, weight, value
        self._curvature = form.convex.toarray().ravel() if form.convex.nnz else None
        self._border = np.zeros((0, n))
        if form.equalities:
            self._border = matrix[form.inequalities :].toarray(order="F")
        filled = matrix.nnz > 0.1 * n * matrix.shape[0] or n * matrix.shape[0] < 2e4
        self.matrix = matrix.toarray() if filled else matrix
        self.transposed = self.matrix.T

    def factoriser(self) -> Factorise:
        return self._factorise

    def _factorise(
        self, d: Vector, coupling: Vector, primal: float, dual: float, bump: float
    ) -> Solve:
        n = self.form.size
        weights, rows = np.concatenate([d, coupling]), None
        if self._long_rows is not None:
            rows = self._long_rows * np.sqrt(d[self._long])[:, None]
        if rows is not None and (joined := self._joined) is not None:
            share = coupling[self._mixed] / np.sqrt(d[self._wide])
            weights[self._narrow] -= share**2
            place = self._long.searchsorted(self._wide)
            rows[place[joined.row], joined.col] += share[joined.row] * joined.data
        flat = np.bincount(self._places, self._values * weights[self._sources], n * n)
        flat = flat.astype(float, copy=False)  # with no terms it comes as integers
        if self._curvature is not None:
            flat += self._curvature
        block = flat.reshape(n, n).T
        if rows is not None:
            blas.dsyrk(1.0, rows.T, beta=1.0, c=block, lower=1, overwrite_c=1)
        if len(self._long_pairs):
            left, right = self._long_sides
            left = left * coupling[self._long_pairs, None]
            blas.dsyr2k(1.0, left.T, right.T, beta=1.0, c=block, lower=1, overwrite_c=1)
        flat[:: n + 1] = flat[:: n + 1] * (1 + bump) + primal
        corner = dual * np.eye(self.form.equalities, order="F")
        return factor_dense(block, self._border.copy(order="F"), corner)
