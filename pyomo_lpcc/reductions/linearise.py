"""Rewrites a nonconvex objective as a linear or convex one that equals it at every feasible point.

Each pair's product is zero there, so any multiple of it may be taken off the objective.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.linalg.definite import is_semidefinite
from pyomo_lpcc.problem import LPCC, Multipliers, Vector, derived
from pyomo_lpcc.reductions.duality import Equalities, WeightSearch, product_hessian
from pyomo_lpcc.reductions.scaling import scale
from pyomo_lpcc.scaled import Scaled

# The new cost is a sum whose terms are known to about this accuracy.
ACCURACY = 1e-12


@dataclass(frozen=True)
class Linearised:
    """``cost_error`` bounds the error in each entry of the new cost."""

    problem: LPCC
    scaled: Scaled  # the original, in the units in which the weights were found
    weights: Vector
    cost_error: Vector
    remainder: Any  # the convex Hessian that is left in those units, or None
    equalities: Equalities

    @property
    def description(self) -> str:
        kind = "linear" if self.problem.hessian is None else "convex"
        if not self.weights.any():
            return f"The objective is {kind} wherever the equalities hold, and was solved as such."
        return (
            f"The objective was rewritten exactly as a {kind} one, by taking off multiples of "
            "the pairs' products (strong duality)."
        )

    def reduce(self, z: Vector) -> Vector:
        return z

    def restore(self, z: Vector) -> Vector:
        return z

    def restore_multipliers(self, duals: Multipliers, z: Vector) -> Multipliers:
        """The two gradients differ by the products', and by a combination of the equalities."""
        scaled, problem = self.scaled, self.problem
        a, b = problem.sides(z)
        # An open side is left out, since rounding would give it a multiplier.
        left, right = self.weights * b * (a <= b), self.weights * a * (b < a)
        written = scaled.problem.gradient(z / scaled.column) / scaled.objective
        products = (self.weights * b) @ problem.left + (self.weights * a) @ problem.right
        rest = written - scaled.column * (problem.gradient(z) + products)
        equalities = self.equalities
        y = equalities.transposed.solve(rest)
        row, bound, rows = duals.row.copy(), duals.bound.copy(), len(equalities.rows)
        row[equalities.rows] += y[:rows] * scaled.row[equalities.rows]
        bound[equalities.columns] += y[rows:] / scaled.column[equalities.columns]
        return Multipliers(row, duals.left + left, duals.right + right, bound)


def linearise(
    problem: LPCC, only_linear: bool = False, earlier: Linearised | None = None
) -> Linearised | None:
    """None if the objective is linear or convex already, or cannot be made so.

    The weights and the factors of ``earlier`` serve again if only costs and limits have changed.
    """
    if problem.hessian is None or (not only_linear and is_semidefinite(problem.hessian)):
        return None
    candidates: Iterable[tuple[Vector, Any]]
    if (
        earlier
        and (scaled := earlier.scaled.for_other_data(problem))
        and earlier.equalities.fit(problem)
    ):
        units = scaled.left * scaled.right / scaled.objective
        equalities = earlier.equalities.with_limits_of(scaled.problem)
        candidates = [(earlier.weights / units, earlier.remainder)]
    else:
        scaled = scale(problem)
        units = scaled.left * scaled.right / scaled.objective
        search = WeightSearch(scaled.problem, units, problem.hessian.data)
        equalities, candidates = search.equalities, search.candidates(only_linear)
    anchor = equalities.transposed.solve_transposed(equalities.limit)
    error = abs(equalities.matrix @ anchor - equalities.limit)
    if np.any(error > ACCURACY * (abs(equalities.matrix) @ (1 + abs(anchor)))):
        return None
    anchor[abs(anchor) < 1e-15 * abs(anchor).max(initial=0.0)] = 0.0
    for weights, remainder in candidates:
        if remainder is None or is_semidefinite(remainder):
            return _rewritten(problem, scaled, weights, remainder, equalities, anchor)
    return None


def _rewritten(
    original: LPCC,
    scaled: Scaled,
    weights: Vector,
    remainder: Any,
    equalities: Equalities,
    anchor: Vector,
) -> Linearised:
    """The new objective has the old one's value and slope, less the products', at ``anchor``."""
    problem = scaled.problem
    convex = sp.csr_array(problem.hessian.shape) if remainder is None else remainder
    products = product_hessian(problem, weights)
    on_left, on_right = weights * problem.right_offset, weights * problem.left_offset
    flat = problem.hessian - products - convex
    cost = problem.cost - on_left @ problem.left - on_right @ problem.right + flat @ anchor
    terms = (
        abs(problem.cost) + abs(on_left) @ abs(problem.left) + abs(on_right) @ abs(problem.right)
    )
    terms += (abs(problem.hessian) + abs(products) + abs(convex)) @ abs(anchor)
    cost[abs(cost) <= ACCURACY * terms] = 0.0
    constant = -on_left @ problem.left_offset - anchor @ (flat @ anchor) / 2
    back = 1 / scaled.column
    hessian = sp.csr_array(back[:, None] * convex * back / scaled.objective)
    hessian.eliminate_zeros()
    rewritten = derived(
        original,
        cost=cost * back / scaled.objective,
        hessian=hessian if hessian.nnz else None,
        constant=original.constant + float(constant) / scaled.objective,
    )
    units = scaled.left * scaled.right / scaled.objective
    error = ACCURACY * terms * back / scaled.objective
    return Linearised(rewritten, scaled, weights * units, error, remainder, equalities)
