"""Gathers polynomials into sparse matrices: affine ones as rows, and quadratic ones' gradients."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.modelling.polynomial import RESIDUE, Polynomial, Product
from pyomo_lpcc.problem import Indices, Vector


class Table:
    """A growing list of affine functions, stored as the rows of a matrix of growing width.

    Row i is ``matrix[i] @ z + constants[i]``. The matrix is kept as the three lists of the
    compressed sparse row format, which take far less memory than a ``Polynomial`` for each row.
    """

    def __init__(self, rows: Iterable[Polynomial] = ()) -> None:
        """Start with these rows."""
        self.constants: list[float] = []
        self._columns: list[int] = []
        self._values: list[float] = []
        # Row i has the entries from _starts[i] up to _starts[i + 1].
        self._starts = [0]
        for row in rows:
            self.append(row)

    def __len__(self) -> int:
        """Return the number of rows."""
        return len(self.constants)

    def append(self, row: Polynomial) -> int:
        """Add a polynomial's constant and linear terms as a row, and return the row's number."""
        self._columns += row.terms
        self._values += row.terms.values()
        self._starts.append(len(self._columns))
        self.constants.append(row.constant)
        return len(self.constants) - 1

    def extend(self, matrix: sp.sparray, constants: Vector) -> None:
        """Add the rows of ``matrix @ z + constants``."""
        rows = sp.csr_array(matrix)
        self._starts += (len(self._columns) + rows.indptr[1:].astype(np.int64)).tolist()
        self._columns += rows.indices.tolist()
        self._values += rows.data.tolist()
        self.constants += constants.tolist()

    def truncate(self, length: int) -> None:
        """Keep only the first ``length`` rows."""
        del self._columns[self._starts[length] :]
        del self._values[self._starts[length] :]
        del self._starts[length + 1 :]
        del self.constants[length:]

    def row(self, index: int) -> Polynomial:
        """Return one row as a new polynomial, without its zero coefficients."""
        span = slice(self._starts[index], self._starts[index + 1])
        terms = zip(self._columns[span], self._values[span], strict=True)
        return Polynomial({column: k for column, k in terms if k != 0}, self.constants[index])

    def matrix(self, width: int) -> sp.csr_array:
        """Return the rows' coefficients as a matrix with ``width`` columns and no stored zeros."""
        values = np.array(self._values, float)
        columns = np.array(self._columns, np.int32)
        starts = np.array(self._starts, np.int32)
        matrix = sp.csr_array((values, columns, starts), shape=(len(self), width))
        matrix.eliminate_zeros()
        return matrix


def gradient_of(polynomial: Polynomial, width: int) -> tuple[sp.csr_array, Vector]:
    """Return (hessian, offset) such that the polynomial's gradient is ``hessian @ z + offset``.

    ``width`` is the number of columns in z.
    """
    if polynomial.products:
        return own_derivatives([polynomial], np.zeros(width, int))
    offset = np.zeros(width)
    offset[list(polynomial.terms)] = list(polynomial.terms.values())
    return sp.csr_array((width, width)), offset


def own_derivatives(
    objectives: list[Polynomial], objective_of_column: Indices
) -> tuple[sp.csr_array, Vector]:
    """Differentiate with respect to each column the one objective that belongs to that column.

    Return (matrix, offset) such that entry j of ``matrix @ z + offset`` is the derivative of
    ``objectives[objective_of_column[j]]`` with respect to z[j]. It is zero where that number is -1.

    By the product rule, the gradient of k * a * b is k * a' * b + k * b' * a. So the result is a
    sum, over all factors, of k times the factor's coefficients times its partner in the product.
    """
    width = len(objective_of_column)
    one = Polynomial(constant=1.0)
    products: list[Product] = []
    for objective in objectives:
        # The linear part is one more product, with the constant 1.
        products.append((1.0, objective, one))
        products += objective.products
    counts = [1 + len(objective.products) for objective in objectives]
    objective_of_product = np.repeat(np.arange(len(objectives)), counts)

    # The table has a row for every first factor, and below those one for every second factor.
    factors = Table(first for _, first, _ in products)
    for _, _, second in products:
        factors.append(second)
    k_of_factor = np.tile([k for k, _, _ in products], 2)
    objective_of_factor = np.tile(objective_of_product, 2)
    partner_of_factor = np.roll(np.arange(len(factors)), len(products))

    slopes = factors.matrix(width)
    constants = sp.csr_array(np.array(factors.constants)[:, None])
    # The partners' constants are in one more column, which becomes the offset.
    partners = sp.hstack([slopes, constants], "csr")[partner_of_factor]
    factor_of_entry = np.repeat(np.arange(len(factors)), np.diff(slopes.indptr))
    is_wanted = objective_of_factor[factor_of_entry] == objective_of_column[slopes.indices]
    slopes.data *= np.where(is_wanted, k_of_factor[factor_of_entry], 0.0)

    derivatives = slopes.T @ partners
    size_of_terms = abs(slopes.T) @ abs(partners)
    # Drop the entries that are only the residue of terms that cancel.
    derivatives = sp.csr_array(derivatives * (abs(derivatives) > RESIDUE * size_of_terms))
    return derivatives[:, :width], derivatives[:, [width]].toarray().ravel()
