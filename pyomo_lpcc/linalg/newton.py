"""The tailored map's Newton system, assembled into a fixed pattern::

    [ Q + S' D S + G' C H + H' C G + primal I     E'      ]
    [ E                                         -dual I   ]

D and C are diagonal, and the caller keeps the upper left block positive definite.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.linalg import blas

from pyomo_lpcc.linalg.factors import Solve, SparseFactor, factor_dense
from pyomo_lpcc.linalg.fill import (
    ENTRY_TIME,
    LAYER_TIME,
    SPARSE_BYTES,
    Cost,
    dense_cost,
    plan_layers,
    require_memory,
    sparse_cost,
)
from pyomo_lpcc.linalg.form import BarrierForm
from pyomo_lpcc.linalg.layers import Elimination
from pyomo_lpcc.matrices import compact, lengths, rows_of
from pyomo_lpcc.problem import LPCC, Indices, Vector, nonzeros

# Takes D, C, primal, dual and a relative increase of the diagonal.
Factorise = Callable[[Vector, Vector, float, float, float], Solve]

ALWAYS_DENSE, DENSE_DATA, PASSES = 80, 0.25, 5
LONG_ROW, NARROW = 40, 30
# In dense assembly a row goes to BLAS once it fills this share of the columns.
BLAS_ROW = 0.08


def newton_system(problem: LPCC, method: str, memory: float) -> DenseSystem | SparseSystem:
    """The system for ``method``: 'dense', 'sparse', or 'auto' to choose by fill."""
    size = problem.size + int((problem.row_lower == problem.row_upper).sum())
    inequalities = lengths(problem.rows)[problem.row_lower != problem.row_upper]
    counts = np.concatenate([inequalities, lengths(problem.left), lengths(problem.right)])
    dense = dense_cost(size, (counts > max(3, BLAS_ROW * problem.size)).sum())
    # No sparse step could be quicker than its passes over the entries, with its share of planning.
    obvious = size <= ALWAYS_DENSE or dense.time <= PASSES * ENTRY_TIME * nonzeros(problem)
    obvious |= nonzeros(problem) > DENSE_DATA * size**2
    if method == "dense" or (method == "auto" and obvious and dense.memory <= memory):
        require_memory(dense.memory, memory)
        return DenseSystem(BarrierForm(problem))
    system = SparseSystem(BarrierForm(problem, LONG_ROW))
    if method == "auto":
        times = [cost.time for cost in (system.cost, dense) if cost.memory <= memory]
        system.consider_layers(min(times, default=np.inf), memory)
        if dense.memory <= memory and (
            dense.time < system.cost.time or system.cost.memory > memory
        ):
            return DenseSystem(BarrierForm(problem))
    require_memory(system.cost.memory, memory)
    return system


class DenseSystem:
    kind, is_narrow = "dense", False

    def __init__(self, form: BarrierForm) -> None:
        self.form = form
        n, m, matrix = form.size, form.pairs, form.matrix
        length = lengths(matrix)[: form.inequalities]
        is_long = length > max(3, BLAS_ROW * n)
        long_sides = is_long[: 2 * m].reshape(2, m)
        self._long, self._long_pairs = np.flatnonzero(is_long), np.flatnonzero(long_sides.all(0))
        self._long_rows = rows_of(matrix, self._long).toarray() if len(self._long) else None
        if len(self._long_pairs):
            self._long_sides = [matrix[self._long_pairs + side].toarray() for side in (0, m)]
        # A pair with one long side joins its short side to that one, to complete the square.
        self._mixed = mixed = np.flatnonzero(long_sides[0] != long_sides[1])
        self._wide, self._narrow = mixed + m * long_sides[::-1, mixed]
        self._joined = rows_of(matrix, self._narrow).tocoo() if len(mixed) else None
        row, column, weight, value = _terms(
            form, np.flatnonzero(~is_long), np.flatnonzero(~long_sides.any(0))
        )
        self._places, self._sources, self._terms = row.astype(np.intp) * n + column, weight, value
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
        flat = np.bincount(self._places, self._terms * weights[self._sources], n * n)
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


class SparseSystem:
    def __init__(self, form: BarrierForm) -> None:
        self.form, self.matrix, self.transposed = form, form.matrix, form.matrix.T
        size = form.size + form.equalities
        row, column, weight, value = _terms(
            form, np.arange(form.inequalities), np.arange(form.pairs)
        )
        border, half = form.matrix[form.inequalities :].tocoo(), sp.tril(form.convex, format="coo")
        every, terms = np.arange(size, dtype=np.int32), len(row)
        row = np.concatenate([row, border.col, half.col, every])
        column = np.concatenate([column, form.size + border.row, half.row, every])
        self._upper = compact(sp.csc_array((np.ones(len(row), bool), (row, column)), (size, size)))
        # Each entry holds its own position plus one, so any rearrangement can be refilled.
        self._upper.data = np.arange(1, self._upper.nnz + 1, dtype=self._upper.indptr.dtype)
        slot = self._upper[row, column] - 1
        self._gather = compact(
            sp.csr_array(
                (value, (slot[:terms], weight)), (self._upper.nnz, form.inequalities + form.pairs)
            )
        )
        self._constant = np.zeros(self._upper.nnz)
        self._constant[slot[terms:-size]] = np.r_[border.data, half.data]
        self._diagonal = slot[-size:].copy()
        del row, column, weight, value, slot
        self._elimination: Elimination | None = None
        self.kind, self.cost = "sparse", sparse_cost(self._full())

    @property
    def is_narrow(self) -> bool:
        """Whether the factor has little fill, as along a horizon, so that events stay local."""
        return self.cost.memory <= NARROW * SPARSE_BYTES * self._upper.shape[0]

    def _full(self) -> Any:
        return sp.csr_array(self._upper.maximum(self._upper.T))

    def consider_layers(self, to_beat: float, memory: float) -> None:
        # Planning takes as long as several steps, and only a clear gain would repay it.
        if to_beat > 1.5 * (4 * LAYER_TIME + ENTRY_TIME * self._upper.nnz):
            plan = plan_layers(self._full().astype(bool), self.form.size, Cost(to_beat, memory))
            if plan is not None:
                entries = self._upper.tocoo()
                self._elimination = Elimination(plan.layers, plan.core, entries.row, entries.col)
                self.kind = "sparse" if plan.core.width else "sparse with a dense core"
                self.cost = plan.cost

    def factoriser(self) -> Factorise:
        """A function with its own workspace, so that starts can run in threads."""
        n = self.form.size
        sparse_factor = SparseFactor()
        upper = sp.csc_array((np.empty(self._upper.nnz), self._upper.indices, self._upper.indptr))
        lower = upper.T

        def factorise(
            d: Vector, coupling: Vector, primal: float, dual: float, bump: float
        ) -> Solve:
            data = self._gather @ np.concatenate([d, coupling])
            data += self._constant
            data[self._diagonal[:n]] = data[self._diagonal[:n]] * (1 + bump) + primal
            data[self._diagonal[n:]] = -dual
            upper.data = lower.data = data
            diagonal = data[self._diagonal]
            solve = self._elimination.factor(data) if self._elimination else sparse_factor(upper)
            return lambda rhs: _refined(
                lambda x: upper @ x + lower @ x - diagonal * x, solve, rhs, sparse_factor.check
            )

        return factorise


def _refined(times: Solve, solve: Solve, rhs: Vector, check: Callable[[], None]) -> Vector:
    """Neither sparse factorisation pivots, so each solution is checked and refined."""
    x, size = solve(rhs), abs(rhs).max()
    for _ in range(2):
        residual = rhs - times(x)
        if abs(residual).max() <= 1e-7 * size:
            return x
        x = x + solve(residual)
    error = abs(rhs - times(x)).max()
    if not error <= 1e-2 * size:
        raise LinAlgError("the factor is too inexact")
    if error > 1e-7 * size:
        check()
    return x


def _terms(form: BarrierForm, rows: Indices, pairs: Indices) -> tuple[Any, Any, Any, Any]:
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
