"""One piece LP solved by Ipopt."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.optional import require
from pyomo_lpcc.pieces.ranges import Piece, Ranges
from pyomo_lpcc.problem import Vector

SETTINGS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-10,
    "max_iter": 500,
    "mu_strategy": "adaptive",
    "hessian_constant": "yes",
    "jac_c_constant": "yes",
    "jac_d_constant": "yes",
    # A piece often has no interior. Projecting back would breach rows instead of bounds.
    "bound_relax_factor": 1e-10,
    "honor_original_bounds": "no",
}
# Ipopt refuses more equalities than variables, as pieces can have, but not narrow ranges.
NARROW = 1e-10
SOLVED = (0, 1)


class IpoptFailed(Exception):
    """The argument is the reason."""


class _Callbacks:
    def __init__(self, cost: Vector, matrix: Any, clock: Clock) -> None:
        self.cost, self.matrix, self.clock = cost, sp.coo_array(matrix), clock

    def objective(self, z: Vector) -> float:
        return float(self.cost @ z)

    def gradient(self, z: Vector) -> Vector:
        return self.cost

    def constraints(self, z: Vector) -> Vector:
        return np.atleast_1d(self.matrix @ z)

    def jacobianstructure(self) -> tuple[Any, Any]:
        return self.matrix.row, self.matrix.col

    def jacobian(self, z: Vector) -> Vector:
        return self.matrix.data

    def hessianstructure(self) -> tuple[Any, Any]:
        # The Hessian is zero, but cyipopt reads an empty structure as a missing one.
        return np.zeros(1, int), np.zeros(1, int)

    def hessian(self, *unused: Any) -> Vector:
        return np.zeros(1)

    def intermediate(self, *progress: Any) -> bool:
        return self.clock.remaining() > 0


def solve_with_ipopt(
    ranges: Ranges,
    piece: Piece,
    start: Vector,
    narrow: bool,
    settings: Mapping[str, Any],
    clock: Clock,
) -> tuple[Vector, Vector]:
    """The minimiser, and the activities' duals with HiGHS's signs."""
    cost, n = ranges.problem.cost, ranges.problem.size
    lower, upper = ranges.limits(piece)
    widen = NARROW * (narrow & (lower == upper))
    lower, upper = lower - widen, upper + widen
    rows = np.flatnonzero(np.diff(ranges.matrix.indptr))
    nlp = require("cyipopt").Problem(
        n=n,
        m=len(rows),
        problem_obj=_Callbacks(cost, ranges.matrix[rows], clock),
        lb=lower[:n],
        ub=upper[:n],
        cl=lower[n + rows],
        cu=upper[n + rows],
    )
    for name, setting in {**SETTINGS, **settings}.items():
        try:
            nlp.add_option(name, setting)
        except TypeError:
            raise ValueError(f"Ipopt does not accept the option {name}={setting!r}.") from None
    z, info = nlp.solve(start)
    clock.check()
    if info["status"] not in SOLVED:
        raise IpoptFailed(info["status_msg"].decode().rstrip("."))
    row_duals = np.zeros(ranges.matrix.shape[0])
    row_duals[rows] = -info["mult_g"]
    # Ipopt reports no multiplier for a fixed variable, so all are taken from stationarity.
    return z, np.r_[cost - ranges.transposed @ row_duals, row_duals]
