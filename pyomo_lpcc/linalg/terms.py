"""Lists what each inequality and each pair adds to the Newton matrix of ``newton.py``.

An inequality with row s and weight d adds d s s'. A pair with sides g and h and coupling c adds
c (g h' + h g'). The dense and the sparse system both start from these terms.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.linalg.factors import Solve
from pyomo_lpcc.linalg.form import BarrierForm
from pyomo_lpcc.matrices import row_lengths
from pyomo_lpcc.problem import Indices, Vector


class Regularisation(NamedTuple):
    """Holds the changes to the Newton matrix's diagonal that keep it safely quasi-definite."""

    primal: float  # added to the diagonal entry of each variable
    dual: float  # taken off the diagonal entry of each equality
    relative: float  # each variable's diagonal entry first grows by this share of itself


# Takes each inequality's weight, each pair's coupling and the regularisation. It factors the Newton
# matrix, or raises LinAlgError, and returns a function that solves with it.
Factorise = Callable[[Vector, Vector, Regularisation], Solve]


class Terms(NamedTuple):
    """Lists terms that each add ``coefficient * weights[weight_index]`` at (row, column)."""

    row: Indices
    column: Indices
    weight_index: Indices
    coefficient: Vector


def newton_terms(form: BarrierForm, rows: Indices, pairs: Indices) -> Terms:
    """Return the terms that these inequalities and pairs add to the Newton matrix's upper triangle.

    The weights that they index are those of all the inequalities, and then the pairs' couplings. An
    inequality with row s adds its weight times s s'. A pair with sides g and h adds its coupling
    times g h' + h g'.
    """
    squares = _outer_products(form.matrix, rows, rows)
    is_upper = squares.row <= squares.column
    # An entry of g h' below the diagonal stands for its mirror image in h g'. One on the diagonal
    # occurs in both.
    cross = _outer_products(form.matrix, pairs, form.pairs + pairs)
    cross.coefficient[cross.row == cross.column] *= 2
    return Terms(
        row=np.r_[squares.row[is_upper], np.minimum(cross.row, cross.column)],
        column=np.r_[squares.column[is_upper], np.maximum(cross.row, cross.column)],
        weight_index=np.r_[
            rows[squares.weight_index[is_upper]], form.inequalities + pairs[cross.weight_index]
        ],
        coefficient=np.r_[squares.coefficient[is_upper], cross.coefficient],
    )


def _outer_products(matrix: sp.csr_array, first: Indices, second: Indices) -> Terms:
    """Return every entry of the outer product of rows ``first[k]`` and ``second[k]``, for each k.

    An entry's ``weight_index`` is its k.
    """
    lengths = row_lengths(matrix)
    counts = lengths[first].astype(np.int64) * lengths[second]
    index_type: type = np.int32 if counts.sum() < 2**31 else np.int64
    k: Indices = np.repeat(np.arange(len(first), dtype=index_type), counts)
    starts: Indices = (np.cumsum(counts) - counts).astype(index_type)
    within_product = np.arange(counts.sum(), dtype=index_type) - starts[k]
    within_first, within_second = np.divmod(within_product, lengths[second][k])
    first_entry = matrix.indptr[first][k] + within_first
    second_entry = matrix.indptr[second][k] + within_second
    return Terms(
        row=matrix.indices[first_entry],
        column=matrix.indices[second_entry],
        weight_index=k,
        coefficient=matrix.data[first_entry] * matrix.data[second_entry],
    )
