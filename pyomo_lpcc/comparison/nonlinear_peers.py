"""The methods 'ipopt', 'scholtes' and 'pympcc' for a problem with nonlinear terms.

All of them get the same exact derivatives that this package's own solver gets from CasADi. An
*activity* is a variable, a constraint's body or a pair's side, with the variables numbered first.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.comparison.answer import Answer, local_claim
from pyomo_lpcc.comparison.peers import run_pympcc
from pyomo_lpcc.comparison.settings import PRODUCTS
from pyomo_lpcc.nonlinear.ipopt import Iterate
from pyomo_lpcc.nonlinear.program import Program
from pyomo_lpcc.problem import LPCC, Indices, ModelError, Vector
from pyomo_lpcc.terms import Terms

# Ipopt's own defaults, for the options that this package's solver changes.
IPOPT_DEFAULTS = {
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
    """Solve a problem with nonlinear terms by 'ipopt', 'scholtes' or 'pympcc'.

    The start is ``values``, with zero in place of NaN, moved within the bounds. Raise a
    ``ModelError`` for any other method, or if the problem has integer variables.
    """
    if method not in ("ipopt", "scholtes", "pympcc") or len(problem.integer):
        raise ModelError(f"'{method}' takes no such nonlinear model here.")
    program = Program(problem, terms, clock, IPOPT_DEFAULTS)
    lower, upper = program.variable_bounds()
    given = np.nan_to_num(values[program.variables])
    start = np.clip(given, lower, upper)
    with np.errstate(all="ignore"):
        if method == "pympcc":
            x, has_converged = _solve_with_pympcc(program, start, clock)
        else:
            bounds = [PRODUCTS.single_bound] if method == "ipopt" else PRODUCTS.scholtes_bounds
            x, has_converged = _solve_with_product_bounds(program, start, bounds, clock)
    return Answer(program.z(x), local_claim(has_converged, clock))


def _solve_with_product_bounds(
    program: Program, start: Vector, bounds: Sequence[float], clock: Clock
) -> tuple[Vector, bool]:
    """Solve with every pair's product at most each of ``bounds`` in turn, from the last point.

    Return the final point, and whether the last solve converged.
    """
    limits = program.limits(program.ranges.relaxed)
    point = Iterate(start)
    for bound in bounds:
        if clock.remaining() > 0:
            point = program.solve("cold", Iterate(point.x), limits, bound)
    return point.x, point.has_converged


class _Functions(NamedTuple):
    """Describe one of pympcc's groups of functions: ``signs * (activities[indices] - limits)``."""

    function_keyword: str
    jacobian_keyword: str
    indices: Indices
    signs: Vector
    limits: Vector


class _Evaluation(NamedTuple):
    """Hold the activities, the objective's gradient and the activities' Jacobian at one point."""

    activities: Vector
    gradient: Vector
    jacobian: sp.csr_array


class _Evaluator:
    """Evaluate a program, and keep the last result, since pympcc asks for it group by group."""

    def __init__(self, program: Program) -> None:
        """Start with no stored point."""
        self._program = program
        self._last_point = b""
        self._last: _Evaluation | None = None

    def at(self, x: Vector) -> _Evaluation:
        """Return the values and first derivatives at x, computing them only if x is new."""
        point = x.tobytes()
        if self._last is None or point != self._last_point:
            activities = self._program.activities(x)
            gradient, jacobian = self._program.slopes(x)
            self._last = _Evaluation(activities, gradient, jacobian)
            self._last_point = point
        return self._last

    def callbacks(self, group: _Functions, x: Vector) -> dict[str, Any]:
        """Return pympcc's keywords for a group's values and Jacobian, with the pattern at x."""
        pattern = self.at(x).jacobian[group.indices].tocoo()
        entry_signs = group.signs[pattern.row]

        def values(x: Vector) -> Vector:
            """Return the group's functions at x."""
            return group.signs * (self.at(x).activities[group.indices] - group.limits)

        def jacobian(x: Vector) -> Vector:
            """Return the entries of the group's Jacobian at x, in the order of the pattern."""
            return entry_signs * self.at(x).jacobian[group.indices].data

        return {
            group.function_keyword: values,
            group.jacobian_keyword: jacobian,
            f"{group.jacobian_keyword}_sparsity": (pattern.row, pattern.col),
        }


def _function_groups(program: Program, lower: Vector, upper: Vector) -> list[_Functions]:
    """Return the inequalities (g <= 0), the equalities, the left sides and the right sides.

    ``lower`` and ``upper`` are the limits that the model itself puts on the activities. The
    activities are the variables, and then the constraints' bodies and the pairs' sides.
    """
    is_row = np.arange(len(lower)) >= program.size
    is_inequality = is_row & (lower != upper)
    with_lower = np.flatnonzero(is_inequality & np.isfinite(lower))
    with_upper = np.flatnonzero(is_inequality & np.isfinite(upper))
    inequalities = _Functions(
        "ineq_constraints",
        "ineq_jacobian",
        indices=np.r_[with_lower, with_upper],
        signs=np.repeat([-1.0, 1.0], [len(with_lower), len(with_upper)]),
        limits=np.r_[lower[with_lower], upper[with_upper]],
    )
    equal = np.flatnonzero(is_row & (lower == upper))
    equalities = _Functions(
        "eq_constraints", "eq_jacobian", equal, np.ones(len(equal)), lower[equal]
    )
    # Row 0 of each of these is for the left sides, and row 1 for the right sides.
    indices = program.activity_of_side.reshape(2, -1)
    signs = np.sign(program.ranges.slope).reshape(2, -1)
    roots = program.ranges.root.reshape(2, -1)
    left = _Functions("comp_G", "comp_G_jacobian", indices[0], signs[0], roots[0])
    right = _Functions("comp_H", "comp_H_jacobian", indices[1], signs[1], roots[1])
    return [inequalities, equalities, left, right]


def _solve_with_pympcc(program: Program, start: Vector, clock: Clock) -> tuple[Vector, bool]:
    """Solve with pympcc, and return its point and whether it converged."""
    lower = program.ranges.own_lower[program.index_in_ranges]
    upper = program.ranges.own_upper[program.index_in_ranges]
    groups = _function_groups(program, lower, upper)
    evaluator = _Evaluator(program)
    callbacks: dict[str, Any] = {}
    for group in groups:
        if len(group.indices):
            callbacks.update(evaluator.callbacks(group, start))
    indices = np.concatenate([group.indices for group in groups])
    signs = np.concatenate([group.signs for group in groups])

    def hessian(x: Vector, multipliers: Vector, objective_factor: float) -> Vector:
        """Return the Lagrangian's Hessian. The multipliers are the groups', then the products'."""
        of_groups = multipliers[: len(indices)]
        of_products = multipliers[len(indices) :]
        activity_duals = np.bincount(indices, -signs * of_groups, len(lower)).astype(float)
        return program.hessian(x, activity_duals, of_products, objective_factor).data

    hessian_pattern = program.hessian(start, np.zeros(len(lower)))
    inequalities, equalities, _, _ = groups
    return run_pympcc(
        clock,
        n=program.size,
        n_comp=program.problem.pairs,
        n_ineq=len(inequalities.indices),
        n_eq=len(equalities.indices),
        x0=start,
        xl=lower[: program.size],
        xu=upper[: program.size],
        objective=lambda x: program.problem.objective(program.z(x)),
        gradient=lambda x: evaluator.at(x).gradient,
        lagrangian_hessian=hessian,
        # The program gives the upper triangle, and pympcc wants the lower.
        lagrangian_hessian_sparsity=(hessian_pattern.col, hessian_pattern.row),
        **callbacks,
    )
