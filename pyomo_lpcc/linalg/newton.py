"""Chooses how to assemble and factor the Newton system of the tailored map.

The problem has the Hessian Q, inequalities S z >= f and equalities E z = e (see ``form.py``). The
first rows of S are G and H, the pairs' left and right sides. Each step of a curve, or of the
interior method, solves a system with the matrix::

    [ Q + S'D S + G'C H + H'C G + primal I      E'    ]
    [ E                                       -dual I ]

D is diagonal, with the barrier's curvature for each inequality. C is diagonal, with the penalty's
coupling of the two sides of each pair. ``primal`` and ``dual`` are small positive numbers. The
caller keeps the upper left block positive definite, so the matrix is quasi-definite.

A ``System`` is set up once for a problem. ``system.factoriser()`` returns a function that takes D,
C and the regularisation, factors the matrix, and returns a function that solves with it.
"""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.linalg.dense_system import DenseSystem, is_long_row
from pyomo_lpcc.linalg.fill import Cost, dense_cost, require_memory
from pyomo_lpcc.linalg.form import BarrierForm
from pyomo_lpcc.linalg.settings import ASSEMBLY, COSTS
from pyomo_lpcc.linalg.sparse_system import SparseSystem
from pyomo_lpcc.matrices import row_lengths
from pyomo_lpcc.problem import LPCC, count_nonzeros

System = DenseSystem | SparseSystem


def newton_system(problem: LPCC, method: str, memory: float) -> System:
    """Set up the problem's Newton system, for dense or for sparse factorisation.

    ``method`` is 'dense', 'sparse', or 'auto' for the one that is predicted to be quickest among
    those that fit. Raise ``MemoryError`` if the factor would take more than ``memory`` bytes.
    """
    is_equality = problem.row_lower == problem.row_upper
    unknowns = problem.size + int(is_equality.sum())
    dense = dense_cost(unknowns, _count_long_inequalities(problem))
    if method == "dense":
        require_memory(dense.memory, memory)
        return DenseSystem(BarrierForm(problem))
    dense_fits = dense.memory <= memory
    if method == "auto" and dense_fits and _is_plainly_dense(problem, unknowns, dense):
        return DenseSystem(BarrierForm(problem))

    sparse = SparseSystem(BarrierForm(problem, ASSEMBLY.longest_sparse_row))
    if method == "auto":
        times = [cost.time for cost in (sparse.cost, dense) if cost.memory <= memory]
        sparse.use_layers_if_quicker(min(times, default=np.inf), memory)
        if dense_fits and (dense.time < sparse.cost.time or sparse.cost.memory > memory):
            return DenseSystem(BarrierForm(problem))
    require_memory(sparse.cost.memory, memory)
    return sparse


def _count_long_inequalities(problem: LPCC) -> int:
    """Count the sides and inequality rows that dense assembly would multiply out in full."""
    is_inequality = problem.row_lower != problem.row_upper
    lengths = [
        row_lengths(problem.rows)[is_inequality],
        row_lengths(problem.left),
        row_lengths(problem.right),
    ]
    return int(is_long_row(np.concatenate(lengths), problem.size).sum())


def _is_plainly_dense(problem: LPCC, unknowns: int, dense: Cost) -> bool:
    """Return whether a dense Newton system, of that size and cost, is sure to be the quicker."""
    if unknowns <= ASSEMBLY.always_dense_size:
        return True
    if count_nonzeros(problem) > ASSEMBLY.dense_data_share * unknowns**2:
        return True
    # No sparse step could be quicker than its passes over the entries, with its share of planning.
    return dense.time <= ASSEMBLY.sparse_step_passes * COSTS.entry_time * count_nonzeros(problem)
