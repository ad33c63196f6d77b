"""Factors one symmetric quasi-definite matrix, without a long call that cannot be stopped."""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from numpy.linalg import LinAlgError

from pyomo_lpcc.clock import check_time
from pyomo_lpcc.linalg.factors import Solve
from pyomo_lpcc.linalg.fill import Cost, Plan, plan_layers, sparse_cost
from pyomo_lpcc.linalg.layers import Elimination

# Nanoseconds of QDLDL that are too long to wait for, and a size that cannot take so long.
SLOW, SMALL = 3e8, 1300


def sparse_time(matrix: Any) -> float:
    """About the nanoseconds that QDLDL would take."""
    return sparse_cost(_pattern(matrix)).time


def plan_if_slow(matrix: Any, positive: int) -> Plan | None:
    """Layers and a dense core, if QDLDL would be slow and they are quicker."""
    if matrix.shape[0] <= SMALL or (cost := sparse_cost(_pattern(matrix))).time <= SLOW:
        return None
    check_time()
    return plan_layers(_pattern(matrix), positive, Cost(cost.time, 8 * cost.memory))


def factor_by_plan(matrix: Any, plan: Plan, positive: int) -> Solve:
    """Raises ``LinAlgError`` unless the first ``positive`` pivots are, and no others."""
    check_time()
    half = sp.triu(matrix, format="coo")
    return Elimination(plan.layers, plan.core, half.row, half.col).factor(half.data, positive)


def factor(matrix: Any, positive: int, may_be_slow: bool = True) -> Solve:
    if may_be_slow and (plan := plan_if_slow(matrix, positive)):
        return factor_by_plan(matrix, plan, positive)
    try:
        return qdldl.Solver(sp.csc_array(matrix)).solve
    except (RuntimeError, ValueError) as error:
        raise LinAlgError(str(error)) from error


def _pattern(matrix: Any) -> Any:
    matrix = sp.csr_array(matrix)
    entries = np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr
    return sp.csr_array(entries, matrix.shape) + sp.eye_array(matrix.shape[0], dtype=bool)
