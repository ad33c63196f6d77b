"""Other ways to solve an LPCC, behind one signature."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.comparison.products import (
    IPOPT_SETTINGS,
    SCHOLTES_BOUNDS,
    ProductProgram,
    solve_products,
)
from pyomo_lpcc.engines.scip import solve_with_scip
from pyomo_lpcc.optional import require
from pyomo_lpcc.problem import LPCC, ModelError, Vector

# The point, if there is one, and what the method says of it.
Answer = tuple[Vector | None, str]


def _scip(problem: LPCC, clock: Clock, big_m: float) -> Answer:
    outcome = solve_with_scip(problem, clock)
    return outcome.z, outcome.status


def _big_m(problem: LPCC, clock: Clock, big_m: float) -> Answer:
    """One binary for each pair: left <= M y and right <= M (1 - y)."""
    if problem.hessian is not None:
        raise ModelError("HiGHS's MIP solver takes no quadratic objective.")
    m, switch = problem.pairs, big_m * sp.eye_array(problem.pairs)
    offsets, unlimited = np.r_[problem.left_offset, problem.right_offset], np.full(2 * m, np.inf)
    sides = sp.vstack([problem.left, problem.right])
    rows = LinearConstraint(
        sp.block_array(
            [[problem.rows, None], [sides, None], [sides, sp.vstack([-switch, switch])]]
        ),
        np.r_[problem.row_lower, -offsets, -unlimited],
        np.r_[problem.row_upper, unlimited, np.repeat([0, big_m], m) - offsets],
    )
    integrality = np.r_[np.zeros(problem.size), np.ones(m)]
    integrality[problem.integer] = 1
    found = milp(
        np.r_[problem.cost, np.zeros(m)],
        constraints=rows,
        integrality=integrality,
        bounds=Bounds(np.r_[problem.lower, np.zeros(m)], np.r_[problem.upper, np.ones(m)]),
        options={"time_limit": clock.remaining()},
    )
    claim = {0: "optimal", 1: "time limit", 2: "infeasible", 3: "unbounded"}.get(
        found.status, found.message
    )
    return None if found.x is None else found.x[: problem.size], f"{claim} with M = {big_m:g}"


def _pympcc(problem: LPCC, clock: Clock, big_m: float) -> Answer:
    """Its default strategy, on the same lifted problem that Ipopt gets."""
    pympcc = require("pympcc")
    require("cyipopt")
    nlp = ProductProgram(problem, clock)
    low, high, m = nlp.linear_lower, nlp.linear_upper, problem.pairs
    equal = low == high
    below, above = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
    inequalities = sp.vstack([-nlp.linear[below], nlp.linear[above]])
    identity = sp.eye_array(len(nlp.cost), format="csr")
    parts = {
        **_linear_part(
            "ineq_constraints", "ineq_jacobian", inequalities, np.r_[-low[below], high[above]]
        ),
        **_linear_part("eq_constraints", "eq_jacobian", nlp.linear[equal], low[equal]),
        **_linear_part("comp_G", "comp_G_jacobian", identity[nlp.a], np.zeros(m)),
        **_linear_part("comp_H", "comp_H_jacobian", identity[nlp.b], np.zeros(m)),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mpcc = pympcc.MPCCProblem(
            n=len(nlp.cost),
            n_comp=m,
            n_ineq=inequalities.shape[0],
            n_eq=int(equal.sum()),
            x0=nlp.start,
            xl=nlp.lower,
            xu=nlp.upper,
            objective=nlp.objective,
            gradient=nlp.gradient,
            lagrangian_hessian=nlp.hessian,
            lagrangian_hessian_sparsity=nlp.hessianstructure(),
            **parts,
        )
        limit = min(clock.remaining(), 1e9)
        found = pympcc.solve(
            mpcc,
            time_limit=limit,
            ipopt_options=IPOPT_SETTINGS | {"max_cpu_time": max(limit, 1e-3)},
        )
    claim = (
        "time limit"
        if clock.remaining() <= 0
        else "converged"
        if found.success
        else "did not converge"
    )
    return found.x[: problem.size], claim


def _linear_part(function: str, jacobian: str, matrix: Any, limit: Vector) -> dict[str, Any]:
    entries = sp.coo_array(matrix)
    if not len(limit):
        return {}
    return {
        function: lambda x: matrix @ x - limit,
        jacobian: lambda x: entries.data,
        f"{jacobian}_sparsity": (entries.row, entries.col),
    }


PEERS: dict[str, Callable[[LPCC, Clock, float], Answer]] = {
    "ipopt": lambda problem, clock, _: solve_products(problem, [1e-7], clock),
    "scholtes": lambda problem, clock, _: solve_products(problem, SCHOLTES_BOUNDS, clock),
    "scip": _scip,
    "big_m": _big_m,
    "pympcc": _pympcc,
}
