"""One piece solved by Ipopt."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.optional import require
from pyomo_lpcc.problem import LPCC, Vector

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
# Ipopt prints a complaint at a number of the wrong kind, so the likelier kind goes first.
WHOLE_ENDINGS = ("iter", "iters", "level", "steps", "count", "_soc", "history", "trigger", "order")
SOLVED = (0, 1)


class IpoptFailed(Exception):
    """The argument is the reason."""


class _Callbacks:
    def __init__(self, problem: LPCC, matrix: Any, clock: Clock) -> None:
        self.objective, self.gradient = problem.objective, problem.gradient
        self.matrix, self.clock = sp.coo_array(matrix), clock
        # cyipopt reads an empty structure as a missing one.
        zero = sp.coo_array(([0.0], ([0], [0])))
        self.half = zero if problem.hessian is None else sp.tril(problem.hessian, format="coo")

    def constraints(self, z: Vector) -> Vector:
        return np.atleast_1d(self.matrix @ z)

    def jacobianstructure(self) -> tuple[Any, Any]:
        return self.matrix.row, self.matrix.col

    def jacobian(self, z: Vector) -> Vector:
        return self.matrix.data

    def hessianstructure(self) -> tuple[Any, Any]:
        return self.half.row, self.half.col

    def hessian(self, z: Vector, multipliers: Vector, factor: float) -> Vector:
        return factor * self.half.data

    def intermediate(self, *progress: Any) -> bool:
        return self.clock.remaining() > 0


def check_settings(settings: Mapping[str, Any]) -> None:
    """Raise now what a solve with these settings would raise at its end."""
    limits = np.zeros(2), np.ones(2)
    _configured(LPCC([0.0]), sp.csr_array([[1.0]]), limits, settings, Clock())


def solve_with_ipopt(
    problem: LPCC,
    matrix: Any,
    limits: tuple[Vector, Vector],
    start: Vector,
    settings: Mapping[str, Any],
    clock: Clock,
) -> tuple[Vector, Vector]:
    """The objective's minimiser with ``(z, matrix z)`` within the limits, and HiGHS-like duals."""
    rows = np.flatnonzero(np.diff(matrix.indptr))
    kept = np.r_[np.arange(problem.size), problem.size + rows]
    nlp = _configured(problem, matrix[rows], (limits[0][kept], limits[1][kept]), settings, clock)
    z, info = nlp.solve(start)
    clock.check()
    if info["status"] not in SOLVED:
        raise IpoptFailed(info["status_msg"].decode().rstrip("."))
    row_duals = np.zeros(matrix.shape[0])
    row_duals[rows] = -info["mult_g"]
    # Ipopt reports no multiplier for a fixed variable, so all are taken from stationarity.
    return z, np.r_[problem.gradient(z) - row_duals @ matrix, row_duals]


def _configured(
    problem: LPCC,
    matrix: Any,
    limits: tuple[Vector, Vector],
    settings: Mapping[str, Any],
    clock: Clock,
) -> Any:
    n, (lower, upper) = problem.size, limits
    nlp = require("cyipopt").Problem(
        n=n,
        m=matrix.shape[0],
        problem_obj=_Callbacks(problem, matrix, clock),
        lb=lower[:n],
        ub=upper[:n],
        cl=lower[n:],
        cu=upper[n:],
    )
    for name, setting in {**SETTINGS, **settings}.items():
        if not any(_takes(nlp, name, form) for form in _forms(str(name), setting)):
            raise ValueError(f"ipopt_options: Ipopt does not accept {name}={setting!r}.")
    return nlp


def _forms(name: str, setting: Any) -> list[Any]:
    if isinstance(setting, bool) or not isinstance(setting, Real):
        return [setting]
    number = float(setting)
    if not (number.is_integer() and abs(number) < 2**31):
        return [number]
    return [int(number), number] if name.endswith(WHOLE_ENDINGS) else [number, int(number)]


def _takes(nlp: Any, name: str, setting: Any) -> bool:
    try:
        nlp.add_option(name, setting)
    except TypeError:
        return False
    return True
