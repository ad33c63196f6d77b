"""A problem with nonlinear terms as one nonlinear program, which can be evaluated and solved.

The program's constraints are limits on the activities and on the products of the pairs' sides, as
``symbolic.py`` states them. So a piece or a relaxation is only a choice of limits. The objective
and each activity are multiplied by a weight that gives them a slope near 1. Values that include
these weights are said to be in the program's *units*.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.linalg.definite import is_semidefinite
from pyomo_lpcc.matrices import row_lengths, stacked, with_entries
from pyomo_lpcc.nonlinear.ipopt import (
    Ipopt,
    Iterate,
    Mode,
    as_vector,
    pushed_off_bounds,
    usual_push,
)
from pyomo_lpcc.nonlinear.settings import IPOPT, UNITS
from pyomo_lpcc.nonlinear.symbolic import build_functions, lay_out
from pyomo_lpcc.problem import LPCC, Vector
from pyomo_lpcc.ranges import Limits, Piece, Ranges
from pyomo_lpcc.terms import Terms


class Program:
    """Evaluates a nonlinear problem and its derivatives in scaled units, and runs Ipopt on it.

    Its points x hold the ordinary variables only. The problem's points z hold the terms too. The
    *activities* are the variables, then the terms that are sides of pairs, then the rows.

    Attributes
    ----------
    size : int
        The number of variables.
    variables : Indices
        For each variable, its column in z.
    index_in_ranges : Indices
        For each activity, its number in ``ranges``, where every term is an activity as well.
    activity_of_side : Indices
        For each side of a pair, the number of its activity. All left sides come first.
    objective_weight, weights
        The factors that take the objective, and each activity, to the program's units.
    is_curved : Mask
        For each variable, whether the objective or an activity depends on it nonlinearly.
    has_term : Mask
        For each activity, whether it holds a nonlinear term.
    has_convex_objective : bool
        Whether the objective is linear or a convex quadratic in the variables.
    """

    def __init__(
        self, problem: LPCC, terms: Terms, clock: Clock, ipopt_options: Mapping[str, Any]
    ) -> None:
        """Build the functions and their derivatives. All weights begin at 1."""
        self.problem = problem
        self.ranges = Ranges(problem)
        layout = lay_out(self.ranges, terms)
        self.variables = layout.variables
        self.index_in_ranges = layout.index_in_ranges
        self.activity_of_side = layout.activity_of_side
        self.size = len(layout.variables)
        self.objective_weight = 1.0
        self.weights = np.ones(len(layout.index_in_ranges))

        functions = build_functions(self.ranges, terms, layout, clock)
        self.is_curved = functions.is_curved
        self.has_term = functions.has_term
        self.has_convex_objective = _has_convex_objective(problem, terms)
        self._columns = functions.columns
        self._divisors = terms.divisors()
        self._ipopt = Ipopt(functions.nlp, clock, ipopt_options)

    def limits(self, piece: Piece) -> Limits:
        """Return the activities' lower and upper limits on a piece, in the program's units."""
        lower, upper = self.ranges.limits(piece)
        chosen = self.index_in_ranges
        return self.weights * lower[chosen], self.weights * upper[chosen]

    def variable_bounds(self) -> Limits:
        """Return the variables' lower and upper bounds when no side of a pair is pinned to zero."""
        lower, upper = self.limits(self.ranges.relaxed)
        return lower[: self.size], upper[: self.size]

    def z(self, x: Vector) -> Vector:
        """Return all the problem's columns: the variables ``x``, and the terms' values there."""
        return as_vector(self._columns(x))

    def activities(self, x: Vector) -> Vector:
        """Return the activities' values at ``x``, in the program's units."""
        return self.weights * self.ranges.activities(self.z(x))[self.index_in_ranges]

    def sides(self, x: Vector) -> Vector:
        """Return the pairs' sides at ``x`` in the program's units, the left ones in row 0."""
        roots = self.weights[self.activity_of_side] * self.ranges.root
        beyond_roots = self.activities(x)[self.activity_of_side] - roots
        return (beyond_roots * np.sign(self.ranges.slope)).reshape(2, -1)

    def slopes(self, x: Vector) -> tuple[Vector, sp.csr_array]:
        """Return the objective's gradient and the activities' Jacobian, in the program's units."""
        _, gradient = self._ipopt.gradient(x, self._parameters())
        _, constraint_jacobian = self._ipopt.jacobian(x, self._parameters())
        entries = np.r_[1.0, constraint_jacobian.nonzeros()]
        pattern = self._jacobian_pattern
        return as_vector(gradient), with_entries(pattern, entries[pattern.data]).copy()

    def hessian(
        self,
        x: Vector,
        duals: Vector,
        product_factors: Vector | float = 0.0,
        objective_factor: float = 1.0,
    ) -> sp.coo_matrix:
        """Return the upper triangle of the Lagrangian's Hessian, whose pattern never changes.

        The Lagrangian is ``objective_factor * objective - duals @ activities``, plus each pair's
        product times its entry of ``product_factors``.
        """
        factors = np.r_[-duals[self.size :], product_factors * np.ones(self.problem.pairs)]
        hessian = self._ipopt.hessian(x, self._parameters(), objective_factor, factors)
        return hessian.sparse().tocoo()

    def choose_units(self, points: list[Vector], allowed_error: float = 1.0) -> bool:
        """Set the weights so that each function's steepest slope at these points is 1.

        Nothing is changed if every weight is within a factor of ``allowed_error`` of its new
        value. Return whether the weights were changed.
        """
        slopes = np.array([self._steepest_slopes(x) for x in points])
        # The comparison also drops NaN.
        steepest = np.where(slopes < UNITS.largest_slope, slopes, 0.0).max(axis=0)
        factors = 1 / np.where(steepest > UNITS.smallest_slope, steepest, 1.0)
        if abs(np.log(factors)).max() <= np.log(allowed_error):
            return False
        self.objective_weight = self.objective_weight * factors[0]
        self.weights = self.weights * factors[1:]
        return True

    def raise_objective_weight(self, answer: Iterate, piece: Piece) -> bool:
        """Weigh the objective more if Ipopt's tolerances have left a visible share of it ungained.

        ``answer`` is Ipopt's on that piece. What is left to gain is estimated from the errors in
        complementary slackness and in stationarity. Return whether the weight was raised. Ipopt's
        tolerances are absolute, so a heavier objective makes the next solve more accurate.
        """
        assert answer.duals is not None
        lower, upper = self.limits(piece)
        values = self.activities(answer.x)
        duals = -answer.duals[: len(values)]
        gradient, jacobian = self.slopes(answer.x)
        slack = np.where(duals > 0, values - lower, upper - values)
        slackness_error = abs(duals) @ np.minimum(abs(slack), 1.0)
        stationarity_error = abs(gradient - duals @ jacobian) @ abs(answer.x)
        left_to_gain = slackness_error + stationarity_error

        objective = self.problem.objective(self.z(answer.x))
        allowed = UNITS.ungained_share * (self.objective_weight * max(abs(objective), 1.0))
        if left_to_gain > allowed:
            factor = UNITS.weight_margin * left_to_gain / allowed
            self.objective_weight *= min(factor, UNITS.largest_weight_growth)
            return True
        return False

    def solve(
        self,
        mode: Mode,
        start: Iterate,
        limits: Limits,
        product_limit: float = np.inf,
        penalty: float = 0.0,
    ) -> Iterate:
        """Run Ipopt with these limits on the activities, and return the point at which it stops.

        Each pair's product is at most ``product_limit``, and the objective is charged ``penalty``
        times the sum of the products. ``mode`` chooses Ipopt's options: see ``ipopt.py``. If the
        limits contradict each other, ``start`` is returned.
        """
        lower, upper = limits
        if (lower > upper).any():
            return start
        lower, upper = self._with_surplus_equations_widened(lower, upper)
        safe_x = self._start_if_push_leaves_domain(
            start.x, lower[: self.size], upper[: self.size], mode
        )
        if safe_x is not None:
            start = replace(start, x=safe_x)
        pairs = self.problem.pairs
        with_products = (
            np.r_[lower, np.full(pairs, -np.inf)],
            np.r_[upper, np.full(pairs, product_limit)],
        )
        parameters = self._parameters(penalty)
        return self._ipopt.run(mode, start, with_products, parameters, may_push=safe_x is None)

    def just_inside(self, x: Vector, lower: Vector, upper: Vector) -> Vector | None:
        """Return x moved off its bounds by as much as keeps it in the terms' domain, or None."""
        for share in IPOPT.smaller_pushes:
            moved = pushed_off_bounds(x, lower, upper, share)
            if self._shares_domain(x, moved):
                return moved
        return None

    def _start_if_push_leaves_domain(
        self, x: Vector, lower: Vector, upper: Vector, mode: Mode
    ) -> Vector | None:
        """Return a start near x, if Ipopt's own move off the bounds would leave the terms' domain.

        Return None if that move is harmless, or if no smaller move does any better. ``lower`` and
        ``upper`` are the variables' bounds, and ``mode`` decides how far Ipopt would move.
        """
        usual = pushed_off_bounds(x, lower, upper, usual_push(mode))
        if np.array_equal(usual, x) or self._shares_domain(x, usual):
            return None
        return self.just_inside(x, lower, upper)

    def _shares_domain(self, x: Vector, moved: Vector) -> bool:
        """Return whether all terms have values at ``moved``, and no divisor has changed sign."""
        z = self.z(moved)
        if not np.isfinite(z).all():
            return False
        matrix, offsets = self._divisors
        before = matrix @ self.z(x) + offsets
        after = matrix @ z + offsets
        return not (before * after < 0).any()

    def _with_surplus_equations_widened(self, lower: Vector, upper: Vector) -> Limits:
        """Return the limits with the equations made narrow ranges, if they outnumber the variables.

        Ipopt refuses more equations than variables, even if they agree. Fixed variables stay so.
        """
        is_equation = lower == upper
        if is_equation.sum() <= self.size:
            return lower, upper
        margin = np.where(is_equation, IPOPT.equation_margin, 0.0)
        margin[: self.size] = 0.0
        return lower - margin, upper + margin

    def _parameters(self, penalty: float = 0.0) -> Vector:
        """Return the CasADi functions' parameters: the present weights, and this penalty."""
        return np.r_[self.objective_weight, penalty, self.weights]

    def _steepest_slopes(self, x: Vector) -> Vector:
        """Return the largest absolute derivative at x of the objective, then of each activity."""
        gradient, jacobian = self.slopes(x)
        of_activities = np.zeros(len(self.weights))
        row_of_entry = np.arange(len(self.weights)).repeat(row_lengths(jacobian))
        np.maximum.at(of_activities, row_of_entry, abs(jacobian.data))
        return np.r_[abs(gradient).max(initial=0.0), of_activities]

    @cached_property
    def _jacobian_pattern(self) -> sp.csr_array:
        """Return the activities' Jacobian with, for each entry, the place of its value.

        The places are in ``[1.0, *nonzeros]``, where the nonzeros are those of CasADi's Jacobian
        of the constraints. The variables' own rows form an identity, and so have place 0.
        """
        sparsity = self._ipopt.jacobian.sparsity_out(1)
        # Until the end the places count from 1, so that the identity's ones mean the first place.
        places = np.arange(2, sparsity.nnz() + 2)
        of_constraints = sp.csc_array((places, sparsity.row(), sparsity.colind()), sparsity.shape)
        without_products = of_constraints.tocsr()[: len(self.weights) - self.size]
        matrix = stacked(without_products, identity_at=0)
        return with_entries(matrix, matrix.data.astype(int) - 1)


def _has_convex_objective(problem: LPCC, terms: Terms) -> bool:
    """Return whether the objective holds no nonlinear term, and is linear or a convex quadratic."""
    if problem.cost[terms.columns].any():
        return False
    if problem.hessian is None:
        return True
    if np.isin(problem.hessian.indices, terms.columns).any():
        return False
    return is_semidefinite(problem.hessian)
