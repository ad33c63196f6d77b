"""The other methods for a linear or quadratic problem with pairs, all behind one signature.

Each entry of ``PEERS`` takes the problem, a clock and the big-M constant, and returns an
``Answer``. Only the method 'big_m' uses the constant.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.comparison.answer import Answer, local_claim
from pyomo_lpcc.comparison.products import IPOPT_OPTIONS, ProductProgram, solve_products
from pyomo_lpcc.comparison.settings import PRODUCTS
from pyomo_lpcc.engines.scip import solve_with_scip
from pyomo_lpcc.optional import require
from pyomo_lpcc.problem import LPCC, ModelError, Vector

# The meanings of the status codes of scipy.optimize.milp.
MILP_STATUSES = {0: "optimal", 1: "time limit", 2: "infeasible", 3: "unbounded"}


def _ipopt(problem: LPCC, clock: Clock, big_m: float) -> Answer:
    """Solve once with Ipopt, with a tiny bound on the product of each pair's sides."""
    return solve_products(problem, [PRODUCTS.single_bound], clock)


def _scholtes(problem: LPCC, clock: Clock, big_m: float) -> Answer:
    """Solve repeatedly with Ipopt, with a falling bound on the product of each pair's sides."""
    return solve_products(problem, PRODUCTS.scholtes_bounds, clock)


def _scip(problem: LPCC, clock: Clock, big_m: float) -> Answer:
    """Solve with SCIP's branch and bound, and take SCIP's status as the claim."""
    outcome = solve_with_scip(problem, clock)
    return Answer(outcome.z, outcome.status)


def _big_m(problem: LPCC, clock: Clock, big_m: float) -> Answer:
    """Solve with HiGHS's MIP solver, with a binary y for each pair: a <= M y and b <= M (1 - y).

    Here a and b are the pair's left and right sides. An M that is too small cuts points off.
    """
    if problem.hessian is not None:
        raise ModelError("HiGHS's MIP solver takes no quadratic objective.")
    pairs = problem.pairs
    sides = sp.vstack([problem.left, problem.right])
    offsets = np.r_[problem.left_offset, problem.right_offset]
    m_times_y = big_m * sp.eye_array(pairs)
    unlimited = np.full(2 * pairs, np.inf)

    # The rows are the problem's own, then a, b >= 0, and then a - M y <= 0 and b + M y <= M.
    matrix = sp.block_array(
        [[problem.rows, None], [sides, None], [sides, sp.vstack([-m_times_y, m_times_y])]]
    )
    row_lower = np.r_[problem.row_lower, -offsets, -unlimited]
    row_upper = np.r_[problem.row_upper, unlimited, np.repeat([0, big_m], pairs) - offsets]
    integrality = np.r_[np.zeros(problem.size), np.ones(pairs)]
    integrality[problem.integer] = 1
    result = milp(
        np.r_[problem.cost, np.zeros(pairs)],
        constraints=LinearConstraint(matrix, row_lower, row_upper),
        integrality=integrality,
        bounds=Bounds(np.r_[problem.lower, np.zeros(pairs)], np.r_[problem.upper, np.ones(pairs)]),
        options={"time_limit": clock.remaining()},
    )
    status = MILP_STATUSES.get(result.status, result.message)
    z = None if result.x is None else result.x[: problem.size]
    return Answer(z, f"{status} with M = {big_m:g}")


def _pympcc(problem: LPCC, clock: Clock, big_m: float) -> Answer:
    """Solve with pympcc, on the same variables and derivatives that Ipopt gets.

    ``big_m`` is unused: all the methods share one signature.
    """
    nlp = ProductProgram(problem, clock)
    lower = nlp.linear_lower
    upper = nlp.linear_upper
    is_equality = lower == upper
    has_lower = np.isfinite(lower) & ~is_equality
    has_upper = np.isfinite(upper) & ~is_equality
    # pympcc wants each inequality in the form g(x) <= 0.
    inequalities = sp.vstack([-nlp.linear[has_lower], nlp.linear[has_upper]])
    inequality_limits = np.r_[-lower[has_lower], upper[has_upper]]
    equalities = nlp.linear[is_equality]
    identity = sp.eye_array(len(nlp.cost), format="csr")
    zeros = np.zeros(problem.pairs)
    x, has_converged = run_pympcc(
        clock,
        n=len(nlp.cost),
        n_comp=problem.pairs,
        n_ineq=inequalities.shape[0],
        n_eq=equalities.shape[0],
        x0=nlp.start,
        xl=nlp.lower,
        xu=nlp.upper,
        objective=nlp.objective,
        gradient=nlp.gradient,
        lagrangian_hessian=nlp.hessian,
        lagrangian_hessian_sparsity=nlp.hessianstructure(),
        **_linear_callbacks("ineq_constraints", "ineq_jacobian", inequalities, inequality_limits),
        **_linear_callbacks("eq_constraints", "eq_jacobian", equalities, lower[is_equality]),
        **_linear_callbacks("comp_G", "comp_G_jacobian", identity[nlp.left_columns], zeros),
        **_linear_callbacks("comp_H", "comp_H_jacobian", identity[nlp.right_columns], zeros),
    )
    return Answer(x[: problem.size], local_claim(has_converged, clock))


def _linear_callbacks(
    function_keyword: str, jacobian_keyword: str, matrix: sp.csr_array, limits: Vector
) -> dict[str, Any]:
    """Return pympcc's keywords for the function ``matrix @ x - limits`` and its sparse Jacobian.

    If the matrix has no rows, there are no keywords.
    """
    if not len(limits):
        return {}
    entries = sp.coo_array(matrix)
    return {
        function_keyword: lambda x: matrix @ x - limits,
        jacobian_keyword: lambda x: entries.data,
        f"{jacobian_keyword}_sparsity": (entries.row, entries.col),
    }


def run_pympcc(clock: Clock, **description: Any) -> tuple[Vector, bool]:
    """Run pympcc's default strategy quietly, and return its point and whether it converged.

    ``description`` holds the keywords of ``pympcc.MPCCProblem``.
    """
    pympcc = require("pympcc")
    require("cyipopt")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = pympcc.MPCCProblem(**description)
        # Ipopt takes only a time limit that is finite and positive.
        seconds = min(clock.remaining(), 1e9)
        ipopt_options = IPOPT_OPTIONS | {"max_cpu_time": max(seconds, 1e-3)}
        result = pympcc.solve(problem, time_limit=seconds, ipopt_options=ipopt_options)
    return result.x, bool(result.success)


PEERS: dict[str, Callable[[LPCC, Clock, float], Answer]] = {
    "ipopt": _ipopt,
    "scholtes": _scholtes,
    "scip": _scip,
    "big_m": _big_m,
    "pympcc": _pympcc,
}
