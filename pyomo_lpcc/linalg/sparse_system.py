"""The Newton system in a fixed sparse pattern."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError

from pyomo_lpcc.linalg.factors import Solve, SparseFactor
from pyomo_lpcc.linalg.fill import (
    ENTRY_TIME,
    LAYER_TIME,
    SPARSE_BYTES,
    Cost,
    plan_layers,
    sparse_cost,
)
from pyomo_lpcc.linalg.form import BarrierForm
from pyomo_lpcc.linalg.layers import Elimination
from pyomo_lpcc.linalg.terms import Factorise, terms
from pyomo_lpcc.matrices import compact
from pyomo_lpcc.problem import Vector

# A factor with no more entries than this for each unknown is narrow.
NARROW = 30


class SparseSystem:
    def __init__(self, form: BarrierForm) -> None:
        self.form, self.matrix, self.transposed = form, form.matrix, form.matrix.T
        size = form.size + form.equalities
        row, column, weight, value = terms(
            form, np.arange(form.inequalities), np.arange(form.pairs)
        )
        border, half = form.matrix[form.inequalities :].tocoo(), sp.tril(form.convex, format="coo")
        every, varying = np.arange(size, dtype=np.int32), len(row)
        row = np.concatenate([row, border.col, half.col, every])
        column = np.concatenate([column, form.size + border.row, half.row, every])
        self._upper = compact(sp.csc_array((np.ones(len(row), bool), (row, column)), (size, size)))
        # For a moment each entry holds its own position plus one, so that it can be looked up.
        self._upper.data = np.arange(1, self._upper.nnz + 1, dtype=self._upper.indptr.dtype)
        slot = self._upper[row, column] - 1
        self._gather = compact(
            sp.csr_array(
                (value, (slot[:varying], weight)), (self._upper.nnz, form.inequalities + form.pairs)
            )
        )
        self._constant = slot[varying:-size].copy(), np.r_[border.data, half.data]
        self._diagonal = slot[-size:].copy()
        self._upper.data = np.ones(self._upper.nnz, bool)
        del row, column, weight, value, slot, border, half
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
            plan = plan_layers(self._full(), self.form.size, Cost(to_beat, memory))
            if plan is not None:
                entries = self._upper.tocoo()
                self._elimination = Elimination(plan.layers, plan.core, entries.row, entries.col)
                self.kind = "sparse" if plan.core.width else "sparse with a dense core"
                self.cost = plan.cost

    def factoriser(self) -> Factorise:
        """A function with its own workspace, so that starts can run in threads."""
        n = self.form.size
        sparse_factor = SparseFactor()
        upper, lower = copy.copy(self._upper), self._upper.T

        def factorise(
            d: Vector, coupling: Vector, primal: float, dual: float, bump: float
        ) -> Solve:
            upper.data = lower.data = self._upper.data  # so that the last matrix can be freed
            data = self._gather @ np.concatenate([d, coupling])
            np.add.at(data, *self._constant)
            data[self._diagonal[:n]] = data[self._diagonal[:n]] * (1 + bump) + primal
            data[self._diagonal[n:]] = -dual
            upper.data = lower.data = data
            diagonal = data[self._diagonal]
            solve = self._elimination.factor(data) if self._elimination else sparse_factor(upper)

            def times(x: Vector) -> Vector:
                image = upper @ x
                image += lower @ x
                image -= diagonal * x
                return image

            return lambda rhs: _refined(times, solve, rhs, sparse_factor.check)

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
