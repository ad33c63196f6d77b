"""Chooses how to assemble and factor the tailored map's Newton system::

    [ Q + S' D S + G' C H + H' C G + primal I     E'      ]
    [ E                                         -dual I   ]

D and C are diagonal, and the caller keeps the upper left block positive definite.
"""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.linalg.dense_system import BLAS_ROW, DenseSystem
from pyomo_lpcc.linalg.fill import ENTRY_TIME, dense_cost, require_memory
from pyomo_lpcc.linalg.form import BarrierForm
from pyomo_lpcc.linalg.sparse_system import SparseSystem
from pyomo_lpcc.matrices import lengths
from pyomo_lpcc.problem import LPCC, nonzeros

System = DenseSystem | SparseSystem

ALWAYS_DENSE, DENSE_DATA, PASSES = 80, 0.25, 5
LONG_ROW = 40


def newton_system(problem: LPCC, method: str, memory: float) -> System:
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
