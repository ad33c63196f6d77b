"""Factors one sparse quasi-definite matrix, without a long call that cannot be stopped.

QDLDL does the work unless it would be slow. Then the layers and dense core of ``layers.py`` do,
since they are quicker where the factor fills in and they check the time limit as they go.
"""

from __future__ import annotations

import numpy as np
import qdldl
import scipy.sparse as sp
from numpy.linalg import LinAlgError

from pyomo_lpcc.clock import check_time
from pyomo_lpcc.linalg.factors import Solve
from pyomo_lpcc.linalg.fill import Cost, sparse_cost
from pyomo_lpcc.linalg.layers import Elimination
from pyomo_lpcc.linalg.plan import Plan, plan_layers
from pyomo_lpcc.linalg.settings import FACTORS, PLANNING


def factor_quasidefinite(matrix: sp.sparray, primal_count: int, may_be_slow: bool = True) -> Solve:
    """Factor a symmetric quasi-definite matrix, and return a function that solves with it.

    The first ``primal_count`` rows make up its positive definite block. A caller who knows that
    QDLDL will be quick can pass ``may_be_slow=False``, to skip the estimate. Raise ``LinAlgError``
    if the factorisation fails.
    """
    if may_be_slow:
        plan = plan_if_slow(matrix, primal_count)
        if plan is not None:
            return factor_by_plan(matrix, plan, primal_count)
    try:
        return qdldl.Solver(sp.csc_array(matrix)).solve
    except (RuntimeError, ValueError) as error:
        raise LinAlgError(str(error)) from error


def sparse_time(matrix: sp.sparray) -> float:
    """Estimate the nanoseconds that QDLDL would take to factor this symmetric matrix."""
    return sparse_cost(_pattern(matrix)).time


def plan_if_slow(matrix: sp.sparray, primal_count: int) -> Plan | None:
    """Return a plan of layers and a core, if QDLDL would be slow and the plan is quicker.

    Otherwise return None. The first ``primal_count`` rows are the positive definite block. A layer
    is a set of unknowns, no two joined by an entry, that are eliminated together. The core is what
    the layers leave for LAPACK.
    """
    if matrix.shape[0] <= FACTORS.never_slow_size:
        return None
    cost = sparse_cost(_pattern(matrix))
    if cost.time <= FACTORS.slow_time:
        return None
    check_time()
    to_beat = Cost(cost.time, PLANNING.memory_over_sparse * cost.memory)
    return plan_layers(_pattern(matrix), primal_count, to_beat)


def factor_by_plan(matrix: sp.sparray, plan: Plan, primal_count: int) -> Solve:
    """Factor a symmetric matrix by the plan's layers and core, and return its solver.

    Raise ``LinAlgError`` unless just the first ``primal_count`` unknowns have positive pivots.
    """
    check_time()
    upper = sp.triu(matrix, format="coo")
    elimination = Elimination(plan.layers, plan.core, upper.row, upper.col)
    return elimination.factor(upper.data, primal_count)


def _pattern(matrix: sp.sparray) -> sp.csr_array:
    """Return a boolean matrix that is true at every stored entry, and on the whole diagonal."""
    matrix = sp.csr_array(matrix)
    stored = sp.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    return stored + sp.eye_array(matrix.shape[0], dtype=bool)
