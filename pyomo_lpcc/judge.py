"""The one place that judges points and claims, in the model's units and to the user's tolerances.

A ``Judge`` is handed scaled evidence. Scaling is by powers of two, which is exact, and each
tolerance is carried into the same units, so its verdicts are those of the problem as written.
Every sum is tested against the size of its own terms: a huge number elsewhere loosens nothing.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.linalg.definite import NOISE, least_diagonal
from pyomo_lpcc.matrices import combination, magnitudes
from pyomo_lpcc.problem import (
    EARLIER_STEPS,
    LPCC,
    ROUNDING,
    Mask,
    Multipliers,
    Vector,
    breach,
    with_bound_multipliers,
)
from pyomo_lpcc.ranges import ZERO, Limits, Ranges
from pyomo_lpcc.scaled import Scaled

# The most that reported multipliers may be out by, as ``dual_residual`` measures it.
DUAL_TOLERANCE = 1e-6
# The relative error forgiven in a reduced cost grows with the basis, up to this.
MOST_NOISE = 1e-9
# A multiplier this small beside the largest may be noise. Any may be dropped: it is only a guess.
NEGLIGIBLE = (1e-14, 1e-12, 1e-10)
# With a Hessian, a scaled variable and its gradient's terms count as at least this large.
LEAST_SIZE = 1e-3
# An error in a curved direction costs its square. Together they may cost this share of a unit.
CURVED_ERROR = 1e-12
# No reduced cost is forgiven more than this share of the largest cost.
MOST_FORGIVEN = 1e-7
# This share of the feasibility tolerance is no more than rounding in the user's data.
RESIDUE = 1e-3


def is_feasible(problem: LPCC, z: Vector, tolerance: float) -> bool:
    """Whether no breach exceeds ``tolerance`` plus the rounding error of evaluating it."""
    return breach(problem, z, ROUNDING) <= tolerance


def dual_residual(problem: LPCC, z: Vector, duals: Multipliers) -> float:
    """The largest relative error in stationarity, or in a multiplier's sign or complementarity."""
    parts = (duals.row, duals.left, duals.right)
    error = with_bound_multipliers(problem, *parts, z).bound - duals.bound
    terms = abs(problem.cost)
    if problem.hessian is not None:
        terms = terms + abs(problem.hessian) @ abs(z)
    for y, matrix in zip(parts, problem._magnitudes, strict=True):
        terms = terms + combination(abs(y), matrix)
    lower, upper = problem.lower.copy(), problem.upper.copy()
    lower[problem.integer] = upper[problem.integer] = z[problem.integer]
    y, x = np.concatenate([duals.bound, duals.row]), np.concatenate([z, problem.rows @ z])
    limit = np.where(y > 0, np.r_[lower, problem.row_lower], np.r_[upper, problem.row_upper])
    slack = np.concatenate([np.minimum(abs(x - limit), 1 + abs(x)), *problem.sides(z)])
    products = np.concatenate([y, duals.left, duals.right]) * slack
    errors = abs(error) / (1 + terms), abs(products) / (1 + terms @ abs(z))
    return float(np.concatenate(errors).max(initial=0.0))


@dataclass(frozen=True)
class Gap:
    """What counts as closed, for scaled values of one of ``parts`` independent parts."""

    tolerance: float = 1e-6
    unit: float = 1.0  # a value below this is held to an absolute gap
    constant: float = 0.0
    others: float = 0.0  # the other parts' values
    parts: int = 1

    def below(self, value: float) -> float:
        """What a bound must reach to prove ``value`` optimal."""
        return self._less(value, self.tolerance)

    def just_below(self, value: float) -> float:
        """The greatest value that is an improvement and not rounding error."""
        return self._less(value, min(1e-9, self.tolerance / 10))

    def size(self, value: float) -> float:
        """Of the whole objective, with its constant or without."""
        whole = value + self.others
        return min(abs(whole), abs(whole + self.constant))

    def _less(self, value: float, tolerance: float) -> float:
        if abs(value) == np.inf:
            return value
        return value - max(
            tolerance * max(self.size(value), self.unit) / self.parts, 8 * ROUNDING * abs(value)
        )


@dataclass(frozen=True)
class Proof:
    """``duals`` weigh the activities. Times their limits they sum to ``bound``, give or take."""

    bound: float
    rounding: float
    duals: Vector


class Judge:
    """Where the cost was worked out, give the sizes of its terms or a bound on its error."""

    def __init__(
        self,
        scaled: Scaled,
        tolerance: float,
        gap: Gap,
        cost_terms: Vector | None = None,
        cost_error: Vector | float = 0.0,
    ) -> None:
        self.scaled, self.tolerance, self.gap = scaled, tolerance, gap
        self.problem, self.ranges = scaled.problem, Ranges(scaled.problem)
        ranges, self.size = self.ranges, scaled.problem.size
        sides = np.concatenate([scaled.left, scaled.right])
        # One scaled unit of each activity, in the model's units.
        self.units = np.concatenate([scaled.column, 1 / scaled.row, 1 / sides[~ranges.single]])
        self.leeway = tolerance / self.units
        np.minimum.at(self.leeway, ranges.activity, tolerance * sides / abs(ranges.slope))
        self.residue = np.minimum(RESIDUE * self.leeway, 10 * ZERO)
        self._sizes = (magnitudes if sp.issparse(ranges.operator) else abs)(ranges.operator)
        self._sizes_transposed = self._sizes.T
        self._rounding = ROUNDING * (EARLIER_STEPS + np.diff(ranges.matrix.indptr))
        self.noise = min(ROUNDING * (32 + len(self.units) ** 1.5), MOST_NOISE)
        if (hessian := self.problem.hessian) is not None:
            self._curvatures = abs(hessian)
            allowance = CURVED_ERROR * min(gap.unit, 1.0) / gap.parts / self.size
            self._curved_error = np.sqrt(2 * allowance * least_diagonal(hessian))
        self.cost_terms = abs(self.problem.cost) if cost_terms is None else cost_terms
        self.cost_terms = self.cost_terms + cost_error / self.noise
        costs = abs(self.problem.cost)
        self._most_forgiven = _most_forgiven(costs)
        # A fit has no cost, and its residuals may be tiny beside the data that set the scale.
        is_fit = hessian is not None and not costs.any()
        self._least_cost = float(costs[costs > 0].min(initial=min(gap.unit, 1.0) if is_fit else 1))

    def inherit_noise(self, whole: Judge) -> None:
        """For a problem whose cost was worked out from the multipliers of ``whole``."""
        self.noise = whole.noise

    def beside(self, others: float) -> None:
        """Note the other parts' total value, on which the gap allowed here depends."""
        self.gap = replace(self.gap, others=others if np.isfinite(others) else 0.0)

    def gradient(self, z: Vector) -> tuple[Vector, Vector]:
        """The objective's gradient, and terms of which each entry is forgiven ``noise``.

        Along a flat direction an error costs its whole length, so it may be only rounding.
        """
        if self.problem.hessian is None:
            return self.problem.cost, self.cost_terms
        terms = self._curvatures @ (abs(z) + LEAST_SIZE)
        curved = np.minimum(self._curved_error, MOST_NOISE * (self.cost_terms + terms + LEAST_SIZE))
        return self.problem.gradient(z), self.cost_terms + (NOISE * terms + curved) / self.noise

    def widened(self, limits: Limits, by: Vector) -> Limits:
        """Rows and sides give way. A variable's own bounds do so only where they cross."""
        n, ranges = self.size, self.ranges
        lower, upper = limits[0] - by, limits[1] + by
        low, high = ranges.own_lower[:n], ranges.own_upper[:n]
        holds = low <= high
        holds[ranges.integer] = False
        lower[:n][holds] = np.maximum(lower[:n], low)[holds]
        upper[:n][holds] = np.minimum(upper[:n], high)[holds]
        whole = ranges.integer
        lower[whole], upper[whole] = np.ceil(lower[whole]), np.floor(upper[whole])
        return lower, upper

    def error(self, z: Vector) -> Vector:
        """The rounding error of evaluating each activity."""
        size = abs(z)
        return np.concatenate(
            [EARLIER_STEPS * ROUNDING * size, self._rounding * (self._sizes @ size)]
        )

    def accepts(self, x: Vector, limits: Limits) -> bool:
        """Whether the activities ``x`` meet the limits to the feasibility tolerance."""
        excess = np.maximum(limits[0] - x, x - limits[1]) - self.leeway
        return bool((excess <= 0).all() or (excess <= self.error(x[: self.size])).all())

    def sides(self, x: Vector) -> tuple[Vector, Vector]:
        """The pairs' sides at the activities ``x``. One that is only rounding error is zero."""
        ranges = self.ranges
        sides = np.array(ranges.sides(x))
        noise = abs(ranges.slope) * self.error(x[: self.size])[ranges.activity]
        sides[sides <= noise.reshape(2, -1)] = 0.0
        return sides[0], sides[1]

    def active(self, x: Vector, limits: Limits) -> tuple[Mask, Mask]:
        """Where ``x`` is on its lower limit, and where on its upper one."""
        near = np.minimum(ZERO, self.leeway) + self.error(x[: self.size])
        return x - limits[0] <= near, limits[1] - x <= near

    def bound(
        self, y: Vector, limits: Limits, enough: float, cost: Vector, terms: Vector | None = None
    ) -> Proof:
        """The least ``cost'z`` within the limits that row multipliers near ``y`` prove."""
        terms = (self.cost_terms if terms is None else terms) + self._least_cost
        return self._best(y, limits, enough, cost, self.noise * terms)

    def refutation(self, y: Vector, limits: Limits) -> Proof:
        """A Farkas ray near ``y``. A positive ``bound`` is its margin."""
        nothing = np.zeros(self.size)
        floor = nothing + 1e-3 * self.noise * abs(y).max(initial=0.0)
        return self._best(y, limits, ROUNDING, nothing, floor)

    def refutes(self, proof: Proof, limits: Limits, by: Vector) -> bool:
        """Whether the ray's margin outlasts widening the limits."""
        if not proof.bound - proof.rounding > 0:
            return False
        if proof.bound - proof.rounding > abs(proof.duals) @ by:
            return True
        return _weigh(proof.duals, *self.widened(limits, by)).bound > proof.rounding

    def in_cone(self, ray: Vector, cone: Limits) -> bool:
        size, moves = abs(ray), self.ranges.activities(ray)
        allowed = self.noise * np.concatenate([0 * size, self._sizes @ size])
        return bool((np.maximum(cone[0] - moves, moves - cone[1]) <= allowed).all())

    def is_ray(self, ray: Vector, cone: Limits, cost: Vector, terms: Vector) -> bool:
        """Whether ``ray`` lies in the cone and lowers the cost."""
        return self.in_cone(ray, cone) and bool(cost @ ray < -self.noise * (terms @ abs(ray)))

    def falls_without_limit(self, z: Vector, ray: Vector, cone: Limits) -> bool:
        """Return whether ``ray`` lies in the cone and the objective falls along it from ``z``."""
        if self.problem.hessian is not None:
            if self.curves_down(ray):
                return self.in_cone(ray, cone)
            if not self.never_curves_up(ray):
                return False
        return self.is_ray(ray, cone, *self.gradient(z))

    def curvature(self, ray: Vector) -> float:
        """The objective's along ``ray``, as a share of its terms."""
        size = abs(ray) @ (self._curvatures @ abs(ray))
        return float(ray @ (self.problem.hessian @ ray) / size) if size else 0.0

    def curves_down(self, ray: Vector) -> bool:
        return self.curvature(ray) < -1e3 * NOISE

    def never_curves_up(self, ray: Vector) -> bool:
        return self.curvature(ray) <= EARLIER_STEPS * ROUNDING

    def _best(self, y: Vector, limits: Limits, enough: float, cost: Vector, floor: Vector) -> Proof:
        n, (lower, upper) = self.size, limits
        y = np.where(np.isfinite(np.where(y > 0, lower[n:], upper[n:]) + y), y, 0.0)
        most = self._most_forgiven if cost is self.problem.cost else _most_forgiven(cost)
        best = None
        for guess in _cleanings(y, cost):
            reduced = cost - self.ranges.transposed @ guess
            noise = self.noise * (self._sizes_transposed @ abs(guess))
            reduced[abs(reduced) <= floor + np.minimum(noise, most)] = 0.0
            proof = _weigh(np.concatenate([reduced, guess]), lower, upper)
            if best is None or proof.bound > best.bound:
                best = proof
            if best.bound + best.rounding >= enough:
                break
        assert best is not None
        return best


def _most_forgiven(cost: Vector) -> float:
    """Huge multipliers that cancel each other must not buy a huge allowance."""
    return MOST_FORGIVEN * float(abs(cost).max(initial=1.0))


def _cleanings(y: Vector, cost: Vector) -> Iterator[Vector]:
    yield y
    size, kept = abs(y), np.count_nonzero(y)
    largest = max(size.max(initial=0.0), abs(cost).max(initial=0.0))
    for share in NEGLIGIBLE:
        clean = np.where(size > share * largest, y, 0.0)
        if np.count_nonzero(clean) < kept:
            kept = np.count_nonzero(clean)
            yield clean


def _weigh(duals: Vector, lower: Vector, upper: Vector) -> Proof:
    used = duals.nonzero()[0]
    weights = duals[used]
    terms = weights * np.where(weights > 0, lower[used], upper[used])
    bound = float(terms.sum())
    if not bound > -np.inf:
        return Proof(-np.inf, 0.0, duals)
    return Proof(bound, 2 * ROUNDING * float(abs(terms).sum()), duals)
