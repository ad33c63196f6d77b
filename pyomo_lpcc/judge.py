"""The one place that judges points and claims, in the model's units and to the user's tolerances.

No engine is taken at its word. With the activities x = (z, A z) between the limits l and u (see
``ranges.py``), any row multipliers y give the duals d = (c - A'y, y), for which c'z = d'x. So

    c'z >= sum of d[i] l[i] over d[i] > 0  +  sum of d[i] u[i] over d[i] < 0.

That is the bound that y proves. With c = 0, a positive bound proves that there is no point, and
y is a Farkas ray. A direction that never meets a limit and lowers the objective proves the
problem unbounded.

A ``Judge`` is handed scaled evidence. Scaling is by powers of two, which is exact, and each
tolerance is carried into the same units, so its verdicts are those of the problem as written.
Every sum is tested against the size of its own *terms*, which is the sum of their magnitudes.
So a huge number elsewhere loosens nothing.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.linalg.definite import CURVATURE_ROUNDING, least_diagonal
from pyomo_lpcc.matrices import combine_rows, magnitudes
from pyomo_lpcc.problem import (
    EARLIER_STEPS,
    LPCC,
    ROUNDING,
    Mask,
    Multipliers,
    Vector,
    largest_violation,
    with_bound_multipliers,
)
from pyomo_lpcc.ranges import ZERO, Limits, Ranges
from pyomo_lpcc.scaled import Scaled
from pyomo_lpcc.tolerances import CURVATURES, GAPS, MULTIPLIERS, POINTS


def is_feasible(problem: LPCC, z: Vector, tolerance: float) -> bool:
    """Return whether no breach at ``z`` exceeds ``tolerance`` plus its own rounding error."""
    return largest_violation(problem, z, ROUNDING) <= tolerance


def dual_residual(problem: LPCC, z: Vector, duals: Multipliers) -> float:
    """Return the largest relative error in the optimality conditions of ``duals`` at ``z``.

    The conditions are that the multipliers add up to the objective's gradient, and that each
    times the slack of its constraint is zero.
    """
    implied = with_bound_multipliers(problem, duals.row, duals.left, duals.right, z)
    terms = abs(problem.cost)
    if problem.hessian is not None:
        terms = terms + abs(problem.hessian) @ abs(z)
    weights = (duals.row, duals.left, duals.right)
    for weight, matrix in zip(weights, problem._magnitudes, strict=True):
        terms = terms + combine_rows(abs(weight), matrix)
    gradient_errors = abs(implied.bound - duals.bound) / (1 + terms)
    slackness_errors = abs(_multipliers_times_slacks(problem, z, duals)) / (1 + terms @ abs(z))
    return float(np.concatenate([gradient_errors, slackness_errors]).max(initial=0.0))


def _multipliers_times_slacks(problem: LPCC, z: Vector, duals: Multipliers) -> Vector:
    """Return each multiplier times the distance of ``z`` from the limit that its sign names.

    Integers count as fixed. The distance is capped at 1 + |value|, so that a multiplier with the
    wrong sign, whose limit is infinite, gives a large product but a finite one.
    """
    lower = np.concatenate([problem.lower, problem.row_lower])
    upper = np.concatenate([problem.upper, problem.row_upper])
    lower[problem.integer] = z[problem.integer]
    upper[problem.integer] = z[problem.integer]
    values = np.concatenate([z, problem.rows @ z])
    on_limits = np.concatenate([duals.bound, duals.row])
    named_limit = np.where(on_limits > 0, lower, upper)
    distances = np.minimum(abs(values - named_limit), 1 + abs(values))
    slacks = np.concatenate([distances, *problem.sides(z)])
    return np.concatenate([on_limits, duals.left, duals.right]) * slacks


@dataclass(frozen=True)
class Gap:
    """Says how near a bound must be to a value, for one of a problem's independent parts.

    Values are in the scaled problem's units. The gap allowed is relative to the whole objective,
    and is shared equally among the parts.

    Attributes
    ----------
    tolerance : float
        The relative optimality tolerance.
    unit : float
        An objective smaller than this is held to the absolute gap ``tolerance * unit``.
    constant : float
        The objective's constant, which the values leave out.
    others : float
        The sum of the other parts' values.
    parts : int
        The number of parts.
    """

    tolerance: float = 1e-6
    unit: float = 1.0
    constant: float = 0.0
    others: float = 0.0
    parts: int = 1

    def below(self, value: float) -> float:
        """Return the level that a lower bound must reach to prove ``value`` optimal."""
        return self._lowered(value, self.tolerance)

    def just_below(self, value: float) -> float:
        """Return the level below which a value improves on ``value`` by more than rounding."""
        tolerance = min(GAPS.least_improvement, self.tolerance / GAPS.improvements_in_gap)
        return self._lowered(value, tolerance)

    def size(self, value: float) -> float:
        """Return the magnitude of the whole objective when this part has ``value``.

        It is taken with or without the constant, whichever is smaller, so that a large constant
        does not loosen the gap.
        """
        whole = value + self.others
        return min(abs(whole), abs(whole + self.constant))

    def _lowered(self, value: float, tolerance: float) -> float:
        """Return ``value`` less this part's share of a relative tolerance on the objective.

        The problem's independent parts share it equally, and an objective below ``unit`` counts as
        that large.
        """
        if abs(value) == np.inf:
            return value
        share_of_gap = tolerance * max(self.size(value), self.unit) / self.parts
        rounding = GAPS.least_roundings * ROUNDING * abs(value)
        return value - max(share_of_gap, rounding)


@dataclass(frozen=True)
class Proof:
    """A lower bound, with the multipliers that prove it.

    ``duals`` has an entry for each activity. Times the limits that their signs name, they sum to
    ``bound``, and that sum may be out by ``rounding``.
    """

    bound: float
    rounding: float
    duals: Vector


class Judge:
    """Checks points, bounds and rays of one scaled problem.

    Attributes
    ----------
    units : Vector
        For each activity, what one scaled unit of it is in the model's units.
    leeway : Vector
        For each activity, the user's feasibility tolerance in scaled units.
    residue : Vector
        A much smaller allowance for each activity, which covers only rounding in the data.
    noise : float
        The relative error that is forgiven in a reduced cost.
    cost_terms : Vector
        For each variable, the size against which an error in its cost is measured.
    """

    def __init__(
        self,
        scaled: Scaled,
        tolerance: float,
        gap: Gap,
        cost_terms: Vector | None = None,
        cost_error: Vector | float = 0.0,
    ) -> None:
        """Carry the feasibility ``tolerance``, given in the model's units, into scaled ones.

        If the cost was itself computed, it may have lost digits. Then give the size of the terms
        that it was summed from as ``cost_terms``, or a bound on its error as ``cost_error``.

        For each activity (variable or row), ``units`` is one scaled unit in the model's units,
        ``leeway`` the tolerance in scaled units, and ``residue`` a far smaller allowance for
        rounding in the data. ``noise`` is the relative error forgiven in a reduced cost.
        """
        self.scaled = scaled
        self.tolerance = tolerance
        self.gap = gap
        self.problem = scaled.problem
        self.size = scaled.problem.size
        self.ranges = Ranges(scaled.problem)
        ranges = self.ranges

        side_factors = np.concatenate([scaled.left, scaled.right])
        self.units = np.concatenate(
            [scaled.column, 1 / scaled.row, 1 / side_factors[~ranges.single]]
        )
        self.leeway = tolerance / self.units
        # An activity must also keep each side that is made of it within the tolerance.
        np.minimum.at(self.leeway, ranges.activity, tolerance * side_factors / abs(ranges.slope))
        self.residue = np.minimum(
            POINTS.residue_share * self.leeway, POINTS.residue_in_zeros * ZERO
        )

        if sp.issparse(ranges.operator):
            self._entry_sizes = magnitudes(ranges.operator)
        else:
            self._entry_sizes = abs(ranges.operator)
        self._entry_sizes_transposed = self._entry_sizes.T
        self._rounding_of_rows = ROUNDING * (EARLIER_STEPS + np.diff(ranges.matrix.indptr))
        roundings = MULTIPLIERS.least_roundings + len(self.units) ** 1.5
        self.noise = min(ROUNDING * roundings, MULTIPLIERS.most_noise)

        if cost_terms is None:
            cost_terms = abs(self.problem.cost)
        self.cost_terms = cost_terms + cost_error / self.noise
        self._most_forgiven = _most_forgiven(self.problem.cost)
        self._least_cost = _least_cost(self.problem, gap)

        hessian = self.problem.hessian
        if hessian is not None:
            self._hessian_sizes = abs(hessian)
            # An error e in the gradient, along a direction of curvature h, costs only e^2 / 2h.
            allowance = CURVATURES.gradient_error_cost * min(gap.unit, 1.0) / gap.parts / self.size
            self._harmless_gradient_error = np.sqrt(2 * allowance * least_diagonal(hessian))

    def inherit_noise(self, whole: Judge) -> None:
        """Forgive as much error as ``whole`` does, whose multipliers gave this problem its cost."""
        self.noise = whole.noise

    def beside(self, others: float) -> None:
        """Record the other parts' total value, on which the gap allowed in this part depends."""
        self.gap = replace(self.gap, others=others if np.isfinite(others) else 0.0)

    def gradient(self, z: Vector) -> tuple[Vector, Vector]:
        """Return the objective's gradient at ``z``, and the size of each entry's terms.

        ``noise`` times that size is the error forgiven in the entry. Where the objective surely
        curves up, an error costs only its square, so the size is raised to forgive more. Along
        a flat direction an error costs its whole length, so only rounding is forgiven there.
        """
        if self.problem.hessian is None:
            return self.problem.cost, self.cost_terms
        hessian_terms = self._hessian_sizes @ (abs(z) + CURVATURES.least_size)
        all_terms = self.cost_terms + hessian_terms + CURVATURES.least_size
        harmless = np.minimum(self._harmless_gradient_error, MULTIPLIERS.most_noise * all_terms)
        forgiven = CURVATURE_ROUNDING * hessian_terms + harmless
        return self.problem.gradient(z), self.cost_terms + forgiven / self.noise

    def widened(self, limits: Limits, by: Vector) -> Limits:
        """Return the activities' limits, each moved outwards by its entry of ``by``.

        A continuous variable still keeps within its own bounds, unless those cross each other.
        The limits of an integer variable stay whole.
        """
        size = self.size
        integer = self.ranges.integer
        lower = limits[0] - by
        upper = limits[1] + by
        own_lower = self.ranges.own_lower[:size]
        own_upper = self.ranges.own_upper[:size]
        keeps_bounds = own_lower <= own_upper
        keeps_bounds[integer] = False
        np.maximum(lower[:size], own_lower, out=lower[:size], where=keeps_bounds)
        np.minimum(upper[:size], own_upper, out=upper[:size], where=keeps_bounds)
        lower[integer] = np.ceil(lower[integer])
        upper[integer] = np.floor(upper[integer])
        return lower, upper

    def error(self, z: Vector) -> Vector:
        """Return a bound on the rounding error in each activity's value at the point ``z``."""
        sizes = abs(z)
        in_variables = EARLIER_STEPS * ROUNDING * sizes
        in_rows = self._rounding_of_rows * (self._entry_sizes @ sizes)
        return np.concatenate([in_variables, in_rows])

    def accepts(self, activities: Vector, limits: Limits) -> bool:
        """Return whether the activities meet their limits, within tolerance and rounding error.

        All is in scaled units, and ``leeway`` is the feasibility tolerance of each variable and
        row.
        """
        lower, upper = limits
        excess = np.maximum(lower - activities, activities - upper) - self.leeway
        if (excess <= 0).all():
            return True
        return bool((excess <= self.error(activities[: self.size])).all())

    def sides(self, activities: Vector) -> tuple[Vector, Vector]:
        """Return the pairs' left and right sides, as zero where negative or only rounding error."""
        ranges = self.ranges
        sides = np.array(ranges.sides(activities))
        rounding = abs(ranges.slope) * self.error(activities[: self.size])[ranges.activity]
        sides[sides <= rounding.reshape(2, -1)] = 0.0
        return sides[0], sides[1]

    def active(self, activities: Vector, limits: Limits) -> tuple[Mask, Mask]:
        """Mark the activities that are on their lower limit, and those on their upper limit.

        All is in scaled units, and ``leeway`` is the feasibility tolerance of each variable and
        row.
        """
        lower, upper = limits
        near = np.minimum(ZERO, self.leeway) + self.error(activities[: self.size])
        return activities - lower <= near, upper - activities <= near

    def bound(
        self, y: Vector, limits: Limits, enough: float, cost: Vector, terms: Vector | None = None
    ) -> Proof:
        """Return the lower bound on ``cost @ z`` within the limits that row multipliers prove.

        ``y`` is an engine's guess at those multipliers. Its tiniest entries are dropped if that
        helps, until the bound reaches ``enough``. ``terms`` is the size of the terms of each
        entry of ``cost``, by default ``cost_terms``.
        """
        if terms is None:
            terms = self.cost_terms
        forgiven = self.noise * (terms + self._least_cost)
        return self._best_proof(y, limits, enough, cost, forgiven)

    def refutation(self, y: Vector, limits: Limits) -> Proof:
        """Return the Farkas ray made from the row weights ``y``, with its margin as ``bound``.

        A positive margin shows that no point meets the limits exactly. ``limits`` are the lower and
        upper limits of the variables and rows.
        """
        forgiven = MULTIPLIERS.farkas_terms * self.noise * abs(y).max(initial=0.0)
        no_cost = np.zeros(self.size)
        return self._best_proof(y, limits, ROUNDING, no_cost, np.full(self.size, forgiven))

    def refutes(self, proof: Proof, limits: Limits, by: Vector) -> bool:
        """Return whether a Farkas ray rules out every point, with the limits widened ``by``.

        ``proof`` comes from ``refutation``, and ``by`` has a distance for each variable and row.
        """
        margin = proof.bound - proof.rounding
        if not margin > 0:
            return False
        most_lost_by_widening = abs(proof.duals) @ by
        if margin > most_lost_by_widening:
            return True
        return _proof_from(proof.duals, *self.widened(limits, by)).bound > proof.rounding

    def in_cone(self, ray: Vector, cone: Limits) -> bool:
        """Return whether a direction moves each activity only as the limits in ``cone`` allow.

        Those limits are zero or infinite. A row may miss them by noise, but a variable may not.
        """
        changes = self.ranges.activities(ray)
        allowed = self.noise * np.concatenate([np.zeros(len(ray)), self._entry_sizes @ abs(ray)])
        return bool((np.maximum(cone[0] - changes, changes - cone[1]) <= allowed).all())

    def is_ray(self, ray: Vector, cone: Limits, cost: Vector, terms: Vector) -> bool:
        """Return whether ``ray`` lies in the cone and lowers ``cost`` by more than noise.

        ``terms`` is the size of the terms of each entry of ``cost``. That size is the sum of the
        magnitudes from which the entry was computed. The cone limits each variable and row by zero
        or not at all.
        """
        if not self.in_cone(ray, cone):
            return False
        return bool(cost @ ray < -self.noise * (terms @ abs(ray)))

    def falls_without_limit(self, z: Vector, ray: Vector, cone: Limits) -> bool:
        """Return whether ``ray`` lies in the cone and takes the objective from ``z`` to -inf.

        It does if the objective curves down along it, or starts down and never curves up.
        """
        if self.problem.hessian is not None:
            if self.curves_down(ray):
                return self.in_cone(ray, cone)
            if not self.never_curves_up(ray):
                return False
        gradient, terms = self.gradient(z)
        return self.is_ray(ray, cone, gradient, terms)

    def curvature(self, ray: Vector) -> float:
        """Return ``ray' hessian ray`` divided by the size of its terms, so between -1 and 1."""
        terms = abs(ray) @ (self._hessian_sizes @ abs(ray))
        if not terms:
            return 0.0
        return float(ray @ (self.problem.hessian @ ray) / terms)

    def curves_down(self, ray: Vector) -> bool:
        """Return whether the objective's curvature along ``ray`` is negative beyond doubt."""
        return self.curvature(ray) < -CURVATURES.concavity_in_noises * CURVATURE_ROUNDING

    def never_curves_up(self, ray: Vector) -> bool:
        """Return whether the objective's curvature along ``ray`` is at most rounding error."""
        return self.curvature(ray) <= EARLIER_STEPS * ROUNDING

    def _best_proof(
        self, y: Vector, limits: Limits, enough: float, cost: Vector, forgiven: Vector
    ) -> Proof:
        """Return the best bound on ``cost @ z`` from ``y`` and from cleaner versions of it.

        The search stops at the first bound that reaches ``enough``. A reduced cost counts as zero
        if it is within ``forgiven`` plus the noise in the multipliers' part of it. ``y`` has a
        multiplier for each row, and ``limits`` are on the variables and then the rows.
        """
        lower, upper = limits
        # A multiplier that is not finite, or whose sign names an infinite limit, proves nothing.
        named_limit = np.where(y > 0, lower[self.size :], upper[self.size :])
        y = np.where(np.isfinite(named_limit + y), y, 0.0)
        most_noise = self._most_forgiven if cost is self.problem.cost else _most_forgiven(cost)
        best = None
        for multipliers in _without_tiny_entries(y, cost):
            reduced_costs = cost - self.ranges.transposed @ multipliers
            noise = self.noise * (self._entry_sizes_transposed @ abs(multipliers))
            reduced_costs[abs(reduced_costs) <= forgiven + np.minimum(noise, most_noise)] = 0.0
            proof = _proof_from(np.concatenate([reduced_costs, multipliers]), lower, upper)
            if best is None or proof.bound > best.bound:
                best = proof
            if best.bound + best.rounding >= enough:
                break
        assert best is not None
        return best


def _most_forgiven(cost: Vector) -> float:
    """Return the cap on the noise that is forgiven in a reduced cost of ``cost``.

    Without it, huge multipliers that cancel each other would buy a huge allowance.
    """
    return MULTIPLIERS.most_forgiven * float(abs(cost).max(initial=1.0))


def _least_cost(problem: LPCC, gap: Gap) -> float:
    """Return the size of the smallest nonzero cost, or 1 if that is smaller.

    It is added to every cost's terms, so that a variable with no cost is forgiven something too.
    For a quadratic objective with no linear cost, it is the gap's ``unit``, up to 1.
    """
    costs = abs(problem.cost)
    # A fit has no cost, and its residuals may be tiny beside the data that set the scale.
    if problem.hessian is not None and not costs.any():
        return float(min(gap.unit, 1.0))
    return float(costs[costs > 0].min(initial=1.0))


def _without_tiny_entries(y: Vector, cost: Vector) -> Iterator[Vector]:
    """Yield the multipliers ``y``, and then copies with more and more tiny entries set to zero.

    Any multipliers give a valid bound, so none of this needs justifying. An entry is tiny relative
    to the largest entry of ``y`` or of ``cost``.
    """
    yield y
    sizes = abs(y)
    largest = max(sizes.max(initial=0.0), abs(cost).max(initial=0.0))
    nonzeros = np.count_nonzero(y)
    for share in MULTIPLIERS.negligible:
        cleaned = np.where(sizes > share * largest, y, 0.0)
        if np.count_nonzero(cleaned) < nonzeros:
            nonzeros = np.count_nonzero(cleaned)
            yield cleaned


def _proof_from(duals: Vector, lower: Vector, upper: Vector) -> Proof:
    """Sum each positive dual times its lower limit and each negative one times its upper limit.

    Return that lower bound with an estimate of its rounding error. It is -inf if a limit that it
    needs is infinite.
    """
    used = duals.nonzero()[0]
    weights = duals[used]
    terms = weights * np.where(weights > 0, lower[used], upper[used])
    bound = float(terms.sum())
    if not bound > -np.inf:
        return Proof(bound=-np.inf, rounding=0.0, duals=duals)
    return Proof(bound, 2 * ROUNDING * float(abs(terms).sum()), duals)
