"""Rewrites a nonconvex objective as a linear or convex one that equals it at every feasible point.

Each pair's product a[i] b[i] is zero at a feasible point, so f(z) may be replaced by

    f(z) - sum of w[i] a[i] b[i],    for any weights w.

``duality`` finds weights that leave no curvature, or only a convex remainder, along the equalities.
What curvature is left across the equalities can be dropped too, since no feasible point leaves
them. This module works out the linear cost and the constant that go with that.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.chain import Reduction
from pyomo_lpcc.linalg.definite import is_semidefinite
from pyomo_lpcc.problem import LPCC, Multipliers, Vector, unchecked_copy_with
from pyomo_lpcc.reductions.duality import WeightFit, WeightSearch, product_hessian
from pyomo_lpcc.reductions.equalities import Equalities
from pyomo_lpcc.reductions.scaling import scale
from pyomo_lpcc.reductions.settings import LINEARISE
from pyomo_lpcc.scaled import Scaled


@dataclass(frozen=True)
class Linearised(Reduction):
    """A problem whose objective has been rewritten as a linear or a convex one.

    Attributes
    ----------
    problem : LPCC
        The original constraints with the new objective, in the original units.
    scaled : Scaled
        The original problem, in the scaled units in which the weights were found.
    weights : Vector
        The multiple of each pair's product that was taken off, in the original units.
    cost_error : Vector
        A bound on the error in each entry of the new cost.
    remainder : csr_array or None
        The convex Hessian that is left, in the scaled units.
    equalities : Equalities
        Those of the scaled problem.
    """

    problem: LPCC
    scaled: Scaled
    weights: Vector
    cost_error: Vector
    remainder: sp.csr_array | None
    equalities: Equalities

    @property
    def description(self) -> str:
        """Return a sentence for the log that says what was done to the objective."""
        kind = "linear" if self.problem.hessian is None else "convex"
        if not self.weights.any():
            return f"The objective is {kind} wherever the equalities hold, and was solved as such."
        return (
            f"The objective was rewritten exactly as a {kind} one, by taking off multiples of "
            "the pairs' products (strong duality)."
        )

    def reduce(self, z: Vector) -> Vector:
        """Return ``z``, since both problems have the same variables."""
        return z

    def restore(self, z: Vector) -> Vector:
        """Return ``z``, since both problems have the same variables."""
        return z

    def restore_multipliers(self, duals: Multipliers, z: Vector) -> Multipliers:
        """Return the multipliers for the written objective at ``z``, given those for the new one.

        The two gradients differ by that of the weighted products, which is added to the sides'
        multipliers, and by a combination of the equalities, which is added to theirs.
        ``self.problem`` has the new objective, and ``self.scaled.problem`` is the written problem,
        scaled. ``z``, ``duals`` and the result are unscaled.
        """
        rewritten = self.problem
        scaled = self.scaled
        written_scaled = scaled.problem
        a, b = rewritten.sides(z)
        on_left = self.weights * b
        on_right = self.weights * a
        # Only the side that is zero takes a share. The other's would be mere rounding error.
        left = duals.left + np.where(a <= b, on_left, 0.0)
        right = duals.right + np.where(b < a, on_right, 0.0)

        # These gradients are with respect to the scaled variables, as the equalities are.
        written_gradient = written_scaled.gradient(z / scaled.column) / scaled.objective
        product_gradient = on_left @ rewritten.left + on_right @ rewritten.right
        difference = written_gradient - scaled.column * (rewritten.gradient(z) + product_gradient)
        on_equalities = self.equalities.transposed.solve(difference)
        rows = self.equalities.rows
        columns = self.equalities.columns
        row = duals.row.copy()
        row[rows] += on_equalities[: len(rows)] * scaled.row[rows]
        bound = duals.bound.copy()
        bound[columns] += on_equalities[len(rows) :] / scaled.column[columns]
        return Multipliers(row, left, right, bound)


def linearise(
    problem: LPCC, only_linear: bool = False, earlier: Linearised | None = None
) -> Linearised | None:
    """Return the reduction that makes the objective linear or convex, and equal where feasible.

    Return None if the objective is so already, or cannot be made so. With ``only_linear``, a convex
    objective is not good enough. The weights and the factorisation of ``earlier`` serve again if
    only linear costs and limits have changed since.
    """
    if problem.hessian is None:
        return None
    if not only_linear and is_semidefinite(problem.hessian):
        return None

    fits: Iterable[WeightFit]
    scaled = None if earlier is None else earlier.scaled.for_other_data(problem)
    if earlier is not None and scaled is not None and earlier.equalities.are_those_of(problem):
        equalities = earlier.equalities.with_limits_of(scaled.problem)
        fits = [WeightFit(earlier.weights / _weight_units(scaled), earlier.remainder)]
    else:
        scaled = scale(problem)
        search = WeightSearch(scaled.problem, _weight_units(scaled), problem.hessian.data)
        equalities = search.equalities
        fits = search.candidates(only_linear)

    base_point = _point_on(equalities)
    if base_point is None:
        return None
    for fit in fits:
        if fit.remainder is None or is_semidefinite(fit.remainder):
            return _with_new_objective(problem, scaled, fit, equalities, base_point)
    return None


def _weight_units(scaled: Scaled) -> Vector:
    """Return, for each pair, the factor that turns its product's scaled weight into the model's."""
    return scaled.left * scaled.right / scaled.objective


def _point_on(equalities: Equalities) -> Vector | None:
    """Return a point near zero that meets the equalities to rounding error, or None."""
    point = equalities.transposed.solve_transposed(equalities.limit)
    error = abs(equalities.matrix @ point - equalities.limit)
    terms = abs(equalities.matrix) @ (1 + abs(point))
    if np.any(error > LINEARISE.cost_accuracy * terms):
        return None
    point[abs(point) < LINEARISE.anchor_noise * abs(point).max(initial=0.0)] = 0.0
    return point


def _with_new_objective(
    original: LPCC, scaled: Scaled, fit: WeightFit, equalities: Equalities, base_point: Vector
) -> Linearised:
    """Return the reduction that takes the pairs' weighted products off ``original``'s objective.

    The new Hessian is the fit's remainder. The rest of the curvature is zero along the equalities,
    so it is replaced by its tangent at ``base_point``, a scaled point that meets them. ``scaled``
    is ``original`` in the units of ``fit`` and ``equalities``. The new problem is unscaled.
    """
    problem = scaled.problem
    remainder = sp.csr_array(problem.hessian.shape) if fit.remainder is None else fit.remainder
    products = product_hessian(problem, fit.weights)
    dropped = problem.hessian - products - remainder
    # In w (G z + g)(H z + h), the linear terms are w h G z and w g H z.
    on_left = fit.weights * problem.right_offset
    on_right = fit.weights * problem.left_offset
    cost = problem.cost - on_left @ problem.left - on_right @ problem.right + dropped @ base_point
    constant = -on_left @ problem.left_offset - base_point @ (dropped @ base_point) / 2

    # A cost that is tiny beside the terms which cancelled in it is zero.
    # Two products can cancel each other in their Hessian, so each is counted by itself.
    left_size = abs(problem.left) @ abs(base_point) + abs(problem.left_offset)
    right_size = abs(problem.right) @ abs(base_point) + abs(problem.right_offset)
    terms = abs(problem.cost) + (abs(problem.hessian) + abs(remainder)) @ abs(base_point)
    terms += (abs(fit.weights) * right_size) @ abs(problem.left)
    terms += (abs(fit.weights) * left_size) @ abs(problem.right)
    cost_error = LINEARISE.cost_accuracy * terms
    cost[abs(cost) <= cost_error] = 0.0

    unscale = 1 / scaled.column
    hessian = sp.csr_array(unscale[:, None] * remainder * unscale / scaled.objective)
    hessian.eliminate_zeros()
    rewritten = unchecked_copy_with(
        original,
        cost=cost * unscale / scaled.objective,
        hessian=hessian if hessian.nnz else None,
        constant=original.constant + float(constant) / scaled.objective,
    )
    return Linearised(
        rewritten,
        scaled,
        weights=fit.weights * _weight_units(scaled),
        cost_error=cost_error * unscale / scaled.objective,
        remainder=fit.remainder,
        equalities=equalities,
    )
