"""Polynomials gathered into sparse matrices."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.modelling.polynomial import RESIDUE, Polynomial
from pyomo_lpcc.problem import Vector

Product = tuple[float, Polynomial, Polynomial]


class Table:
    """Affine functions, one for each row of a matrix that may yet gain columns."""

    def __init__(self, rows: Iterable[Polynomial] = ()) -> None:
        self.constants: list[float] = []
        self._columns: list[int] = []
        self._values: list[float] = []
        self._ends = [0]
        for row in rows:
            self.append(row)

    def __len__(self) -> int:
        return len(self.constants)

    def append(self, row: Polynomial) -> int:
        self._columns += row.terms
        self._values += row.terms.values()
        self._ends.append(len(self._columns))
        self.constants.append(row.constant)
        return len(self.constants) - 1

    def extend(self, matrix: Any, constants: Vector) -> None:
        matrix = sp.csr_array(matrix)
        self._ends += (len(self._columns) + matrix.indptr[1:].astype(np.int64)).tolist()
        self._columns += matrix.indices.tolist()
        self._values += matrix.data.tolist()
        self.constants += constants.tolist()

    def truncate(self, length: int) -> None:
        """Keep only the first ``length`` rows."""
        del self._columns[self._ends[length] :]
        del self._values[self._ends[length] :]
        del self._ends[length + 1 :]
        del self.constants[length:]

    def row(self, index: int) -> Polynomial:
        span = slice(*self._ends[index : index + 2])
        terms = zip(self._columns[span], self._values[span], strict=True)
        return Polynomial({column: k for column, k in terms if k}, self.constants[index])

    def matrix(self, width: int) -> Any:
        places = np.array(self._columns, np.int32), np.array(self._ends, np.int32)
        matrix = sp.csr_array((np.array(self._values, float), *places), shape=(len(self), width))
        matrix.eliminate_zeros()
        return matrix


def gradients(
    objectives: list[Polynomial], width: int, of_column: Any = None
) -> tuple[Any, Vector]:
    """The matrix and the offset of each column's derivative.

    ``of_column`` says which objective that is a derivative of, or -1. By default it is the first.
    """
    if of_column is None and not objectives[0].products:
        offset = np.zeros(width)
        offset[list(objectives[0].terms)] = list(objectives[0].terms.values())
        return sp.csr_array((width, width)), offset
    of_column = np.zeros(width, int) if of_column is None else of_column
    one = Polynomial(None, 1.0)
    # A linear part is one more product, with the constant 1.
    products = [[(1.0, objective, one), *objective.products] for objective in objectives]
    source = np.repeat(np.arange(len(products)), [len(group) for group in products])
    k = np.array([product[0] for group in products for product in group] * 2)
    factors = Table(a for group in products for _, a, _ in group)
    for group in products:
        for _, _, b in group:
            factors.append(b)
    matrix, swap = factors.matrix(width), np.roll(np.arange(len(k)), len(source))
    partner = sp.hstack([matrix, sp.csr_array(np.array(factors.constants)[:, None])], "csr")[swap]
    row = np.repeat(np.arange(len(k)), np.diff(matrix.indptr))
    matrix.data *= k[row] * (np.tile(source, 2)[row] == of_column[matrix.indices])
    total, size = matrix.T @ partner, abs(matrix.T) @ abs(partner)
    total = sp.csr_array(total * (abs(total) > RESIDUE * size))
    return total[:, :width], total[:, [width]].toarray().ravel()
