"""What each weight adds to the Newton matrix."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_lpcc.linalg.factors import Solve
from pyomo_lpcc.linalg.form import BarrierForm
from pyomo_lpcc.matrices import lengths
from pyomo_lpcc.problem import Indices, Vector

# Takes D, C, primal, dual and a relative increase of the diagonal.
Factorise = Callable[[Vector, Vector, float, float, float], Solve]


def terms(form: BarrierForm, rows: Indices, pairs: Indices) -> tuple[Any, Any, Any, Any]:
    """Row, column, index into (D, C) and coefficient of each term in the upper triangle."""
    i, j, k, square = _outer_products(form.matrix, rows, rows)
    upper = i <= j
    a, b, pair, cross = _outer_products(form.matrix, pairs, form.pairs + pairs)
    return (
        np.r_[i[upper], np.minimum(a, b)],
        np.r_[j[upper], np.maximum(a, b)],
        np.r_[rows[k[upper]], form.inequalities + pairs[pair]],
        np.r_[square[upper], cross * (1 + (a == b))],
    )


def _outer_products(matrix: Any, first: Indices, second: Indices) -> tuple[Any, Any, Any, Any]:
    """The entries (i, j, k, value) of the outer product of rows ``first[k]`` and ``second[k]``."""
    length = lengths(matrix)
    count = length[first].astype(np.int64) * length[second]
    small = np.int32 if count.sum() < 2**31 else np.int64
    k = np.repeat(np.arange(len(first), dtype=small), count)
    within = np.arange(count.sum(), dtype=small) - (np.cumsum(count) - count).astype(small)[k]
    down, across = np.divmod(within, length[second][k])
    p, q = matrix.indptr[first][k] + down, matrix.indptr[second][k] + across
    columns = matrix.indices
    return columns[p], columns[q], k, matrix.data[p] * matrix.data[q]
