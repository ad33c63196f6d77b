"""Two engines for convex QPs. Nothing here is checked.

    minimise  cost'z + z' hessian z / 2  subject to  lower <= (z, matrix z) <= upper

DAQP is a dense active-set method, which starts from its last answer and suits small problems.
PIQP is a sparse interior method, for any size. Both give a ``Guess``, or None if they fail.
"""

from __future__ import annotations

from typing import Any

import daqp
import numpy as np
import piqp
import scipy.sparse as sp

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.engines.settings import DAQP, PIQP
from pyomo_lpcc.problem import Vector

# A point z, and a dual for each entry of (z, matrix z), which is positive on a lower limit.
Guess = tuple[Vector, Vector]

# Both libraries take a limit of this size for infinite.
_INFINITY = 1e30
# DAQP's own codes: for the state of a constraint, and for a problem with no point.
_INACTIVE = 0
_ACTIVE_AT_UPPER = 1
_ACTIVE_AT_LOWER = 3
_INFEASIBLE = -1


class DenseQP:
    """A convex QP held in DAQP, whose cost and limits change between solves.

    DAQP keeps pointers to the arrays that it is given, so they are all kept here as attributes.
    """

    def __init__(self, hessian: sp.csr_array, matrix: sp.csr_array) -> None:
        """Store dense copies of the matrices. DAQP is set up by the first solve."""
        self._hessian = hessian.toarray()
        self._matrix = matrix.toarray()
        self._model: Any = None
        self._duals = np.zeros(sum(matrix.shape))
        self._settings = {
            "primal_tol": DAQP.primal_tolerance,
            "eta_prox": DAQP.proximal_tolerance,
            # On a degenerate QP, DAQP would refactor at every step. Its answers are finished later.
            "refactor_tol": 0.0,
            # Its own elimination of equalities can take a hundred times as long on a singular QP.
            "eq_reduction": -1,
            # A call cannot be interrupted, and does not always heed DAQP's own time limit.
            "iter_limit": DAQP.base_iterations + DAQP.iterations_per_variable * matrix.shape[1],
        }

    def solve(self, cost: Vector, lower: Vector, upper: Vector) -> Guess | None:
        """Return the minimiser and its duals, or None if DAQP finds no point or fails.

        It starts from the last active set, and begins again from scratch if that goes wrong.
        """
        self._cost = cost.copy()
        self._lower = np.maximum(lower, -_INFINITY)
        self._upper = np.minimum(upper, _INFINITY)
        if self._model and self._start_warm(lower, upper):
            guess, flag = self._run()
            if guess is not None or flag == _INFEASIBLE:
                return guess
        guess = None
        if self._start_cold():
            guess, _ = self._run()
        if guess is None:
            self._model = None
        return guess

    def _start_warm(self, lower: Vector, upper: Vector) -> bool:
        """Give DAQP the new data and the last active set, and return whether it took them."""
        on_lower = self._duals > 0
        # Only a limit that is still there can stay active.
        stays_active = np.isfinite(np.where(on_lower, lower, upper)) & (self._duals != 0)
        active_at = np.where(on_lower, _ACTIVE_AT_LOWER, _ACTIVE_AT_UPPER)
        self._states = np.where(stays_active, active_at, _INACTIVE).astype(np.intc)
        flag = self._model.update(
            f=self._cost, bupper=self._upper, blower=self._lower, sense=self._states
        )
        return bool(flag >= 0)

    def _start_cold(self) -> bool:
        """Set up a new DAQP model with the current data, and return whether that succeeded."""
        self._model = daqp.Model()
        self._model.settings = self._model.settings | self._settings
        outcome = self._model.setup(
            self._hessian, self._cost, self._matrix, self._upper, self._lower
        )
        return bool(outcome[0] >= 0)

    def _run(self) -> tuple[Guess | None, int]:
        """Run DAQP, and return its point and duals (None if it has none) and its exit flag."""
        z, _, flag, info = self._model.solve()
        add_work(1e5 + (self._matrix.size + self._hessian.size) * (5 + info["iterations"]))
        if flag <= 0:
            return None, flag
        self._duals = -np.array(info["lam"])
        return (np.array(z), self._duals), flag


def solve_interior(
    hessian: sp.csr_array, matrix: sp.csr_array, cost: Vector, lower: Vector, upper: Vector
) -> Guess | None:
    """Minimise a convex QP with PIQP, and return the point and its duals, or None on failure.

    ``lower`` and ``upper`` limit ``(z, matrix z)``. Fixed variables are taken out first, since an
    interior method needs room between each variable's bounds.
    """
    size = len(cost)
    free = lower[:size] < upper[:size]
    z = np.where(free, 0.0, lower[:size])
    free_columns = matrix[:, free]
    from_fixed = matrix @ z
    row_lower = lower[size:] - from_fixed
    row_upper = upper[size:] - from_fixed
    # PIQP prints a warning for each row that it finds to have no limit.
    has_limit = (row_lower > -_INFINITY) | (row_upper < _INFINITY)
    matters = has_limit & (np.diff(free_columns.indptr) > 0)
    equalities = matters & (row_lower == row_upper)
    inequalities = matters & (row_lower != row_upper)

    y = np.zeros(len(row_lower))
    if free.any():
        add_work(2e6 + 500 * (len(lower) + matrix.nnz + hessian.nnz))
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = PIQP.tolerance
        solver.settings.eps_rel = PIQP.tolerance
        solver.settings.max_iter = PIQP.iterations
        solver.setup(
            sp.csc_matrix(hessian[free][:, free]),
            (cost + hessian @ z)[free],
            sp.csc_matrix(free_columns[equalities]),
            row_lower[equalities],
            sp.csc_matrix(free_columns[inequalities]),
            row_lower[inequalities],
            row_upper[inequalities],
            lower[:size][free],
            upper[:size][free],
        )
        if solver.solve() not in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED):
            return None
        z[free] = solver.result.x
        y[equalities] = -solver.result.y
        y[inequalities] = solver.result.z_l - solver.result.z_u
    reduced_costs = cost + hessian @ z - y @ matrix
    duals = np.concatenate([reduced_costs, y])
    return (z, duals) if np.isfinite(duals).all() else None
