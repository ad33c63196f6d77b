"""Solves one piece with Ipopt, through cyipopt. This serves ``polish='ipopt'``.

A piece is the problem with one side of each pair held at zero, which leaves an LP or a QP:

    minimise f(z)   subject to   lower <= (z, matrix @ z) <= upper.

Models with nonlinear terms do not come here. They use the Ipopt that CasADi carries.
"""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.optional import require
from pyomo_lpcc.problem import LPCC, Indices, Vector

if TYPE_CHECKING:
    import cyipopt

# Ipopt's options, unless the user's ``ipopt_options`` say otherwise.
DEFAULT_OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",  # no banner
    # Otherwise Ipopt reads any ipopt.opt that lies in the working directory.
    "option_file_name": "",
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
# Ipopt's return codes for "solved" and for "solved to an acceptable level".
SOLVED_STATUSES = (0, 1)


class IpoptFailed(Exception):
    """Says that Ipopt gave no usable answer. The argument is the reason."""


class _Callbacks:
    """Gives Ipopt the values and derivatives of a piece, under the names that cyipopt calls."""

    def __init__(self, problem: LPCC, matrix: sp.csr_array, clock: Clock) -> None:
        """Store the problem's objective and the constant matrices of the derivatives."""
        self.objective = problem.objective
        self.gradient = problem.gradient
        self._matrix = sp.coo_array(matrix)
        self._clock = clock
        if problem.hessian is None:
            # cyipopt reads an empty structure as a missing one, so one zero is stored.
            self._hessian_triangle = sp.coo_array(([0.0], ([0], [0])))
        else:
            self._hessian_triangle = sp.tril(problem.hessian, format="coo")

    def constraints(self, z: Vector) -> Vector:
        """Return the values of the rows at z."""
        return np.atleast_1d(self._matrix @ z)

    def jacobianstructure(self) -> tuple[Indices, Indices]:
        """Return the row and the column of each stored entry of the matrix."""
        return self._matrix.row, self._matrix.col

    def jacobian(self, z: Vector) -> Vector:
        """Return the entries of the matrix, which are the rows' derivatives at every z."""
        return self._matrix.data

    def hessianstructure(self) -> tuple[Indices, Indices]:
        """Return the row and the column of each entry in the Hessian's lower triangle."""
        return self._hessian_triangle.row, self._hessian_triangle.col

    def hessian(self, z: Vector, multipliers: Vector, objective_factor: float) -> Vector:
        """Return the lower triangle of the Lagrangian's Hessian. Linear rows add nothing to it."""
        return objective_factor * self._hessian_triangle.data

    def intermediate(self, *progress: float) -> bool:
        """Return whether Ipopt may go on. It asks after every iteration."""
        return self._clock.remaining() > 0


def check_settings(settings: Mapping[str, Any]) -> None:
    """Raise a ValueError if Ipopt does not know one of these options, or refuses its value.

    Ipopt only runs at the end of a solve, and the user should not wait that long to hear it.
    """
    require("cyipopt")
    _accepted_options(settings)


def solve_with_ipopt(
    problem: LPCC,
    matrix: sp.csr_array,
    limits: tuple[Vector, Vector],
    start: Vector,
    settings: Mapping[str, Any],
    clock: Clock,
) -> tuple[Vector, Vector]:
    """Minimise the problem's objective with ``(z, matrix @ z)`` within the limits.

    ``limits`` are the lower and the upper ones, each for the variables and then for the rows.
    ``settings`` are the user's options for Ipopt. Return the minimiser and its duals, which are in
    the order of the limits and have HiGHS's signs: positive at a lower limit. Raise
    ``IpoptFailed`` if Ipopt does not converge.
    """
    rows = np.flatnonzero(np.diff(matrix.indptr))  # those that are not empty
    kept = np.concatenate([np.arange(problem.size), problem.size + rows])
    lower, upper = limits
    nlp = _ipopt_problem(problem, matrix[rows], lower[kept], upper[kept], clock)
    for name, value in _accepted_options(settings).items():
        nlp.add_option(name, value)
    z, outcome = nlp.solve(start)
    clock.check()
    if outcome["status"] not in SOLVED_STATUSES:
        raise IpoptFailed(outcome["status_msg"].decode().rstrip("."))
    row_duals = np.zeros(matrix.shape[0])
    row_duals[rows] = -outcome["mult_g"]
    # Ipopt reports no multiplier for a fixed variable, so all are taken from stationarity.
    bound_duals = problem.gradient(z) - row_duals @ matrix
    return z, np.concatenate([bound_duals, row_duals])


def _ipopt_problem(
    problem: LPCC, matrix: sp.csr_array, lower: Vector, upper: Vector, clock: Clock
) -> cyipopt.Problem:
    """Return cyipopt's form of a piece, with no options set. The limits are for z, then rows."""
    size = problem.size
    return require("cyipopt").Problem(
        n=size,
        m=matrix.shape[0],
        problem_obj=_Callbacks(problem, matrix, clock),
        lb=lower[:size],
        ub=upper[:size],
        cl=lower[size:],
        cu=upper[size:],
    )


def _accepted_options(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the default options and the user's, each value in the type that Ipopt wants.

    Raise a ValueError that names the first of the user's options which Ipopt refuses.
    """
    options = dict(DEFAULT_OPTIONS)
    if not settings:
        return options
    trial = _silent_trial_problem()
    for name, value in settings.items():
        accepted = [form for form in _possible_forms(value) if _accepts(trial, name, form)]
        if not accepted:
            raise ValueError(f"ipopt_options: Ipopt does not accept {name}={value!r}.")
        options[name] = accepted[0]
    return options


def _silent_trial_problem() -> cyipopt.Problem:
    """Return a tiny problem on which options can be tried without Ipopt printing complaints."""
    trial = _ipopt_problem(LPCC([0.0]), sp.csr_array([[1.0]]), np.zeros(2), np.ones(2), Clock())
    for name, value in DEFAULT_OPTIONS.items():
        trial.add_option(name, value)
    # print_level only takes effect when a solve begins.
    trial.solve(np.array([0.5]))
    return trial


def _possible_forms(value: object) -> list[object]:
    """Return the ways to pass an option's value: a whole number may be a float or an int."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return [value]
    number = float(value)
    if number.is_integer() and abs(number) < 2**31:
        return [number, int(number)]
    return [number]


def _accepts(nlp: cyipopt.Problem, name: str, value: object) -> bool:
    """Set an option of this problem, and return whether Ipopt took it."""
    try:
        nlp.add_option(name, value)
    except TypeError:
        return False
    return True
