"""Assembles the Newton system of ``newton.py`` in dense blocks, and factors it with LAPACK.

Its upper left block is Q + S'D S + G'C H + H'C G. S holds the inequalities, whose first rows are
the pairs' left sides G and then their right sides H. The diagonals D and C change at each step. The
products of *short* rows are added entry by entry, and BLAS multiplies out the *long* rows.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas

from pyomo_lpcc.linalg.factors import DenseMatrix, Solve, factor_dense
from pyomo_lpcc.linalg.fill import dense_cost
from pyomo_lpcc.linalg.form import BarrierForm
from pyomo_lpcc.linalg.settings import ASSEMBLY
from pyomo_lpcc.linalg.terms import Factorise, Regularisation, newton_terms
from pyomo_lpcc.matrices import row_lengths, rows_of
from pyomo_lpcc.problem import Indices, Mask, Vector


def is_long_row(entries: Indices, width: int) -> Mask:
    """Return, for rows with these numbers of entries, whether BLAS should multiply each out."""
    return entries > max(ASSEMBLY.short_row_entries, ASSEMBLY.blas_row_share * width)


class DenseSystem:
    """Assembles and factors one problem's Newton matrices densely.

    ``matrix`` is the form's constraint matrix in whichever storage multiplies faster, and
    ``transposed`` is its transpose. ``cost`` is the predicted cost of one factorisation.
    """

    kind = "dense"
    is_narrow = False  # see ``SparseSystem.is_narrow``

    def __init__(self, form: BarrierForm) -> None:
        """Sort the rows into long and short, and store all that is the same at every step.

        The outer product of a long row is left to BLAS, and that of a short one is added entry by
        entry. The form's first rows are the left sides, and the next the right.
        """
        self.form = form
        size = form.size
        matrix = form.matrix
        is_long = is_long_row(row_lengths(matrix)[: form.inequalities], size)
        left_is_long = is_long[: form.pairs]
        right_is_long = is_long[form.pairs : 2 * form.pairs]

        self._long = np.flatnonzero(is_long)
        self._long_rows = rows_of(matrix, self._long).toarray() if len(self._long) else None
        # The predicted cost of one factorisation.
        self.cost = dense_cost(size + form.equalities, len(self._long))

        # Pairs with two long sides.
        self._long_pairs = np.flatnonzero(left_is_long & right_is_long)
        if len(self._long_pairs):
            self._long_left = matrix[self._long_pairs].toarray()
            self._long_right = matrix[form.pairs + self._long_pairs].toarray()

        # Pairs with one long side and one short, and the row of S that each side is.
        mixed = np.flatnonzero(left_is_long != right_is_long)
        self._mixed_pairs = mixed
        self._long_side = np.where(left_is_long[mixed], mixed, form.pairs + mixed)
        self._short_side = np.where(left_is_long[mixed], form.pairs + mixed, mixed)
        if len(mixed):
            self._short_side_entries = rows_of(matrix, self._short_side).tocoo()

        # Short rows, and pairs with two short sides.
        short_pairs = np.flatnonzero(~left_is_long & ~right_is_long)
        terms = newton_terms(form, np.flatnonzero(~is_long), short_pairs)
        self._term_places = terms.row.astype(np.intp) * size + terms.column
        self._term_weight_indices = terms.weight_index
        self._term_coefficients = terms.coefficient

        self._flat_hessian = None
        if form.convex_hessian.nnz:
            self._flat_hessian = form.convex_hessian.toarray().ravel()
        self._equality_rows = np.zeros((0, size))
        if form.equalities:
            self._equality_rows = matrix[form.inequalities :].toarray(order="F")

        height = matrix.shape[0]
        is_filled = matrix.nnz > ASSEMBLY.dense_constraint_share * size * height
        is_small = size * height < ASSEMBLY.small_constraint_entries
        self.matrix = matrix.toarray() if is_filled or is_small else matrix
        self.transposed = self.matrix.T

    def factoriser(self) -> Factorise:
        """Return the function that factors the Newton matrix. Threads may share it."""
        return self._factorise

    def _factorise(
        self, row_weights: Vector, coupling: Vector, regularisation: Regularisation
    ) -> Solve:
        """Assemble and factor the Newton matrix, and return a function that solves with it.

        ``row_weights`` is the diagonal D, with one entry for each inequality, and ``coupling`` is
        the diagonal C, with one for each pair. Only the lower triangle is assembled. Its variables'
        block is Q + S'D S + G'C H + H'C G, for the Hessian Q, the inequalities S, and the pairs'
        sides G and H.
        """
        size = self.form.size
        weights = np.concatenate([row_weights, coupling])
        long_rows = None
        if self._long_rows is not None:
            long_rows = self._long_rows * np.sqrt(row_weights[self._long])[:, None]
            if len(self._mixed_pairs):
                self._complete_squares(long_rows, weights, coupling)

        term_values = self._term_coefficients * weights[self._term_weight_indices]
        sums = np.bincount(self._term_places, term_values, size * size)
        flat = sums.astype(float, copy=False)  # with no terms the sums come as integers
        if self._flat_hessian is not None:
            flat += self._flat_hessian
        block = flat.reshape(size, size).T  # a view in Fortran's order, which BLAS adds to
        if long_rows is not None:
            blas.dsyrk(1.0, long_rows.T, beta=1.0, c=block, lower=1, overwrite_c=1)
        if len(self._long_pairs):
            left = self._long_left * coupling[self._long_pairs, None]
            blas.dsyr2k(1.0, left.T, self._long_right.T, beta=1.0, c=block, lower=1, overwrite_c=1)

        diagonal = slice(None, None, size + 1)
        flat[diagonal] = flat[diagonal] * (1 + regularisation.relative) + regularisation.primal
        dual_block = regularisation.dual * np.eye(self.form.equalities, order="F")
        return factor_dense(block, self._equality_rows.copy(order="F"), dual_block)

    def _complete_squares(self, long_rows: DenseMatrix, weights: Vector, coupling: Vector) -> None:
        """Fold the cross terms of pairs with one long side into that side's square, in place.

        Take a pair with long side a of weight d, short side b, and coupling c. With
        r = sqrt(d) a + (c / sqrt(d)) b, its terms d a a' + c (a b' + b a') equal
        r r' - (c^2 / d) b b'. So its row in ``long_rows``, which is sqrt(d) a, becomes r, and
        c^2 / d comes off the short side's entry in ``weights``.
        """
        multiple = coupling[self._mixed_pairs] / np.sqrt(weights[self._long_side])
        weights[self._short_side] -= multiple**2
        entries = self._short_side_entries
        long_row = self._long.searchsorted(self._long_side)
        long_rows[long_row[entries.row], entries.col] += multiple[entries.row] * entries.data
