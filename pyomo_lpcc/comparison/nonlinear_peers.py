"""Other ways to solve a problem with nonlinear terms. All get the same exact derivatives."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.comparison.peers import Answer
from pyomo_lpcc.comparison.products import IPOPT_SETTINGS, SCHOLTES_BOUNDS
from pyomo_lpcc.nonlinear.program import Point, Program
from pyomo_lpcc.optional import require
from pyomo_lpcc.problem import LPCC, ModelError, Vector
from pyomo_lpcc.terms import Terms

IPOPTS_OWN = {
    "tol": 1e-8,
    "bound_relax_factor": 1e-8,
    "max_iter": 3000,
    "nlp_scaling_method": "gradient-based",
    "mumps_permuting_scaling": 7,
    "min_refinement_steps": 1,
}


def solve_nonlinear(
    method: str, problem: LPCC, terms: Terms, values: Vector, clock: Clock
) -> Answer:
    """From ``values``, or from zero where they are NaN."""
    if method not in ("ipopt", "scholtes", "pympcc") or len(problem.integer):
        raise ModelError(f"'{method}' takes no such nonlinear model here.")
    program = Program(problem, terms, clock, IPOPTS_OWN)
    limits, n = program.limits(program.ranges.relaxed), program.size
    point = Point(np.clip(np.nan_to_num(values[program.variables]), limits[0][:n], limits[1][:n]))
    with np.errstate(all="ignore"):
        if method == "pympcc":
            point = _pympcc(program, point.x, clock)
        for most in {"ipopt": [1e-7], "scholtes": SCHOLTES_BOUNDS}.get(method, ()):
            if clock.remaining() > 0:
                point = program.solve("cold", Point(point.x), limits, most)
    claim = "converged" if point.has_converged else "did not converge"
    return program.z(point.x), claim if clock.remaining() > 0 else "time limit"


def _pympcc(program: Program, x: Vector, clock: Clock) -> Point:
    """Its constraints are the inequalities, the equalities, both sides, and the products."""
    pympcc, ranges, n = require("pympcc"), program.ranges, program.size
    require("cyipopt")
    lower, upper = ranges.own_lower[program.kept], ranges.own_upper[program.kept]
    is_row, is_equal = np.arange(len(lower)) >= n, lower == upper
    below, above = (np.flatnonzero(is_row & ~is_equal & np.isfinite(y)) for y in (lower, upper))
    equal, sides = (
        np.flatnonzero(is_row & is_equal),
        np.split(np.array([program.activity, np.sign(ranges.slope), ranges.root]), 2, axis=1),
    )
    groups = {
        ("ineq_constraints", "ineq_jacobian"): (
            np.r_[below, above],
            np.repeat([-1.0, 1.0], [len(below), len(above)]),
            np.r_[lower[below], upper[above]],
        ),
        ("eq_constraints", "eq_jacobian"): (equal, np.ones(len(equal)), lower[equal]),
        ("comp_G", "comp_G_jacobian"): (sides[0][0].astype(int), *sides[0][1:]),
        ("comp_H", "comp_H_jacobian"): (sides[1][0].astype(int), *sides[1][1:]),
    }
    last: dict[bytes, Any] = {}

    def at(x: Vector) -> Any:
        if (key := x.tobytes()) not in last:
            last.clear()
            last[key] = program.activities(x), *program.slopes(x)
        return last[key]

    parts: dict[str, Any] = {}
    for (function, jacobian), (rows, way, limit) in groups.items():
        if len(rows):
            pattern = at(x)[2][rows].tocoo()
            parts[function] = lambda x, r=rows, w=way, c=limit: w * (at(x)[0][r] - c)
            parts[jacobian] = lambda x, r=rows, w=way[pattern.row]: w * at(x)[2][r].data
            parts[f"{jacobian}_sparsity"] = pattern.row, pattern.col
    rows, ways = (np.concatenate([group[k] for group in groups.values()]) for k in (0, 1))

    def hessian(x: Vector, multipliers: Vector, goal: float) -> Vector:
        duals = np.bincount(rows, -ways * multipliers[: len(rows)], len(lower)).astype(float)
        return program.hessian(x, duals, multipliers[len(rows) :], goal).data

    triangle, limit = program.hessian(x, np.zeros(len(lower))), min(clock.remaining(), 1e9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mpcc = pympcc.MPCCProblem(
            n=n,
            n_comp=program.problem.pairs,
            n_ineq=len(below) + len(above),
            n_eq=len(equal),
            x0=x,
            xl=lower[:n],
            xu=upper[:n],
            objective=lambda x: program.problem.objective(program.z(x)),
            gradient=lambda x: at(x)[1],
            lagrangian_hessian=hessian,
            lagrangian_hessian_sparsity=(triangle.col, triangle.row),
            **parts,
        )
        settings = IPOPT_SETTINGS | {"max_cpu_time": max(limit, 1e-3)}
        found = pympcc.solve(mpcc, time_limit=limit, ipopt_options=settings)
    return Point(found.x, None, bool(found.success))
