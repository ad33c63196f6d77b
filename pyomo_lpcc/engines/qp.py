"""Convex QPs: DAQP for small ones, warm from the last, and PIQP for any. Nothing here is checked.

Both minimise ``cost'z + z' hessian z / 2`` with ``(z, matrix z)`` within the limits. They return
the point and the activities' duals, which are positive on a lower limit, or None.
"""

from __future__ import annotations

from typing import Any

import daqp
import numpy as np
import piqp
import scipy.sparse as sp

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.problem import Vector

Guess = tuple[Vector, Vector]
DAQP_INFINITY = 1e30
# On a degenerate QP, DAQP would refactor at every step. Its answers are finished elsewhere.
DAQP_SETTINGS = {"primal_tol": 1e-9, "eta_prox": 1e-11, "refactor_tol": 0.0}
# Its own elimination of equalities can take a hundred times as long on a singular QP.
DAQP_SETTINGS["eq_reduction"] = -1
# PIQP prints a warning for each row with both limits beyond this.
PIQP_INFINITY = 1e30
PIQP_SETTINGS = {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 100}


class DenseQP:
    def __init__(self, hessian: Any, matrix: Any) -> None:
        self._hessian, self._matrix = hessian.toarray(), matrix.toarray()
        self._model: Any = None
        # A call cannot be interrupted, and does not always heed DAQP's own time limit.
        self._settings = DAQP_SETTINGS | {"iter_limit": 1000 + 2 * matrix.shape[1]}
        self._duals = np.zeros(sum(matrix.shape))

    def solve(self, cost: Vector, lower: Vector, upper: Vector) -> Guess | None:
        # DAQP keeps pointers to these.
        self._cost = cost.copy()
        self._limits = np.minimum(upper, DAQP_INFINITY), np.maximum(lower, -DAQP_INFINITY)
        for warm in (True, False) if self._model else (False,):
            if warm:
                # Only a limit that is still there can stay active.
                held = np.isfinite(np.where(self._duals > 0, lower, upper)) & (self._duals != 0)
                self._sense = (held * (1 + 2 * (self._duals > 0))).astype(np.intc)
                above, below = self._limits
                flag = self._model.update(
                    f=self._cost, bupper=above, blower=below, sense=self._sense
                )
            else:
                self._model = daqp.Model()
                self._model.settings = self._model.settings | self._settings
                flag = self._model.setup(self._hessian, self._cost, self._matrix, *self._limits)[0]
            if flag >= 0:
                z, _, flag, info = self._model.solve()
                add_work(1e5 + (self._matrix.size + self._hessian.size) * (5 + info["iterations"]))
                if flag > 0:
                    self._duals = -np.array(info["lam"])
                    return np.array(z), self._duals
                if flag == -1 and warm:
                    return None
        self._model = None
        return None


def solve_interior(
    hessian: Any, matrix: Any, cost: Vector, lower: Vector, upper: Vector
) -> Guess | None:
    """Fixed variables are taken out first, as an interior method needs."""
    n = len(cost)
    free = lower[:n] < upper[:n]
    z = np.where(free, 0.0, lower[:n])
    shift, part = matrix @ z, matrix[:, free]
    low, high = lower[n:] - shift, upper[n:] - shift
    used = (np.diff(part.indptr) > 0) & ((low > -PIQP_INFINITY) | (high < PIQP_INFINITY))
    equal, ranged = used & (low == high), used & (low != high)
    y = np.zeros(len(low))
    if free.any():
        add_work(2e6 + 500 * (len(lower) + matrix.nnz + hessian.nnz))
        solver = piqp.SparseSolver()
        for name, setting in PIQP_SETTINGS.items():
            setattr(solver.settings, name, setting)
        solver.setup(
            *(sp.csc_matrix(hessian[free][:, free]), (cost + hessian @ z)[free]),
            *(sp.csc_matrix(part[equal]), low[equal]),
            *(sp.csc_matrix(part[ranged]), low[ranged], high[ranged]),
            *(lower[:n][free], upper[:n][free]),
        )
        if solver.solve() not in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED):
            return None
        found = solver.result
        z[free], y[equal], y[ranged] = found.x, -found.y, found.z_l - found.z_u
    duals = np.r_[cost + hessian @ z - y @ matrix, y]
    return (z, duals) if np.isfinite(duals).all() else None
