"""The solution that a model holds, and the solutions that tie with it on the pieces through it.

A *piece* is the convex set that is left when one side of every pair is held at zero. The pieces
through a point keep every side at zero whose partner is positive there. A follower's multipliers
may not be unique, and the model does not store them, so their values rule out no piece.

If several points of those pieces are optimal, a change of the parameter can favour any of them. So
the problem is solved once at a small step, and that answer is traced back to a solution at the
parameter's own value. This *probe* only proposes a point. The slope there comes from the tangent
problem, so neither the length of the step nor the noise of that solve is in it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.problem import LPCC, Vector
from pyomo_lpcc.studies.data_rates import Reading
from pyomo_lpcc.studies.problem_data import (
    ActiveSet,
    ProblemData,
    solve_accurately,
    with_distance_cost,
)
from pyomo_lpcc.studies.settings import SENSITIVITY
from pyomo_lpcc.studies.snapping import is_on_face, projected_onto, snapped
from pyomo_lpcc.studies.tangent import NotStationary, Slope, tangent_slope, with_positive_partner


@dataclass(frozen=True)
class LocalSolution:
    """Hold a model's point, with values for all columns, and the region in which it is optimal.

    That region is the pieces through ``z``, on which the ``zero_sides`` stay at zero, as far as
    ``radius`` from ``z`` in each variable. The radius is infinite unless those pieces lead to a
    better point. ``is_beaten`` says that even a point near ``z`` is better.
    """

    data: ProblemData
    z: Vector
    zero_sides: ActiveSet
    radius: Vector
    is_beaten: bool = False

    def in_region(self, data: ProblemData) -> LPCC:
        """Return the problem that has these ``data``, restricted to this solution's region."""
        return data.held_at(self.zero_sides).within(self.z, self.radius).as_problem()

    def is_at(self, other: Vector) -> bool:
        """Return whether ``other`` is this solution's own point, as found by another solve."""
        scales = np.minimum(self.data.scales(self.z), self.data.scales(other))
        tolerance = SENSITIVITY.same_point * scales + self.data.errors(self.z)
        return bool(np.all(abs(other - self.z) <= tolerance))

    def gain_at(self, other: Vector) -> float:
        """Return how much better the point ``other`` is, or 0 if the two tie to within rounding."""
        gain = self.data.objective(self.z) - self.data.objective(other)
        error = 0.0
        for point in (self.z, other):
            error += float(self.data.gradient_terms(point) @ self.data.errors(point))
        return gain if abs(gain) > error else 0.0

    def ties_with(self, other: Vector) -> bool:
        """Return whether the point ``other`` is as good as this solution, to within rounding.

        The terms of a heavy penalty, such as ``1e6 * (x - demand)**2``, are huge and cancel, so two
        objective values can hide a real loss. The loss is therefore also found from the gradient
        halfway between the points, which is exact for a quadratic and has far less rounding.
        """
        if self.gain_at(other) != 0:
            return False
        data = self.data
        change = other - self.z
        halfway = self.z + change / 2
        loss = (data.cost + data.hessian @ halfway) @ change
        error = SENSITIVITY.gradient_rounding * data.gradient_terms(halfway) @ abs(change)
        for point in (self.z, other):
            errors = data.errors(point)
            steepest = abs(data.cost + data.hessian @ point) + abs(data.hessian) @ errors
            error += steepest @ errors
        return bool(loss <= error)


def local_solution(reading: Reading) -> LocalSolution | None:
    """Return the local solution at the model's values, or None if they are not feasible.

    ``reading`` holds the problem and the values. Columns with no value, such as multipliers, are
    filled in. The solution's region is all the pieces through the point (a piece holds one side of
    each pair at zero), or a small box if those lead to a better point. If even the box holds a
    clearly better point, ``is_beaten`` is set. A slightly better one replaces the point.
    """
    data = reading.data
    z = _nearest_feasible_point(reading)
    if z is None:
        return None
    active = data.active_set(z, data.errors(z))
    holds_multiplier = abs(data.matrix) @ reading.is_multiplier > 0
    may_be_zero = replace(active, at_lower=active.at_lower | holds_multiplier)
    zero_sides = with_positive_partner(data, may_be_zero)
    whole_pieces = LocalSolution(data, z, zero_sides, radius=np.full(data.size, np.inf))
    best = _best_in_region(whole_pieces)
    if best is not None and whole_pieces.gain_at(best) <= 0:
        return whole_pieces

    near_radius = SENSITIVITY.near_radius * (1 + abs(z))
    near = replace(whole_pieces, radius=np.where(np.isnan(reading.values), np.inf, near_radius))
    best_near = _best_in_region(near)
    if best_near is None or near.gain_at(best_near) <= 0:
        return near
    objective = data.objective(z) + data.constant
    if near.gain_at(best_near) > SENSITIVITY.beaten_gap * max(1.0, abs(objective)):
        return replace(near, is_beaten=True)

    # The point is optimal only to within a solver's tolerance, so the exact one takes its place.
    polished = replace(whole_pieces, z=best_near)
    if best is not None and polished.gain_at(best) <= 0:
        return polished
    return replace(near, z=best_near)


def _nearest_feasible_point(reading: Reading) -> Vector | None:
    """Return a feasible point with the model's values, give or take a solver's tolerance.

    The columns that have no value, such as multipliers, are filled in. None means there is none.
    """
    data = reading.data
    has_value = ~np.isnan(reading.values)
    values = np.nan_to_num(reading.values)
    radius = np.where(has_value, SENSITIVITY.repair_radius * (1 + abs(values)), np.inf)
    constraints = data.with_linear_objective(np.zeros(data.size)).within(values, radius)
    weights = np.where(has_value, 1.0, 0.0)
    found = solve_accurately(with_distance_cost(constraints.as_problem(), values, weights)).z
    if found is None:
        return None
    return snapped(data, found[: data.size])


def _best_in_region(solution: LocalSolution) -> Vector | None:
    """Return the best point that is found in the solution's region, or None if it is unbounded.

    If the solve finds no point, the solution's own is returned.
    """
    result = solve_accurately(solution.in_region(solution.data), hint=solution.z)
    if result.status == "unbounded":
        return None
    if result.z is None:
        return solution.z
    return snapped(solution.data, result.z)


def best_slope(solution: LocalSolution, rates: ProblemData) -> Slope | None:
    """Return the least slope of the objective at the solution, or at a point that ties with it.

    ``rates`` are the changes of the data per unit that the parameter moves. None means that the
    objective jumps, or that the problem becomes infeasible or unbounded. Raises ``NotStationary``
    if the solution is not one. A tied point may gain more from the move. To find one, the problem
    is solved after a small step (the probe), and that answer is traced back to a step of zero.
    """
    data = solution.data
    own_slope = tangent_slope(data, rates, solution.z)
    full_step = _step_that_doubles_some_term(data, rates, solution.z)
    is_unbounded = False
    for share in SENSITIVITY.probe_shares:
        step = share * full_step
        moved = data.moved(rates, step)
        result = solve_accurately(solution.in_region(moved), hint=solution.z)
        is_unbounded = result.status == "unbounded"
        if result.z is None:
            if share <= SENSITIVITY.decisive_share:
                break
            continue
        probed = snapped(moved, result.z)
        probe = _Probe(step, probed, moved.active_set(probed, moved.errors(probed)))

        slopes: list[Slope | None] = []
        for z in _points_behind(solution, rates, probe, own_slope is not None):
            if own_slope is not None and solution.is_at(z):
                slopes.append(own_slope)
            else:
                slopes.append(_slope_if_tied(solution, rates, z))
        if any(slope is not None for slope in slopes):
            return _least([own_slope, *slopes])
        # The step has passed a kink, or the objective jumps. A shorter step tells which.
    return None if is_unbounded else own_slope


class _Probe(NamedTuple):
    """Hold the solution ``z`` after the parameter has moved by ``step``, and its active limits."""

    step: float
    z: Vector
    face: ActiveSet


def _points_behind(
    solution: LocalSolution, rates: ProblemData, probe: _Probe, can_follow: bool
) -> list[Vector]:
    """Return the points, at the parameter's own value, from which the probe may have come.

    ``can_follow`` says whether the solution's own point can follow the change of the data. The
    probe is the solution after a small step of the parameter, and ``rates`` are the data's changes
    per unit of that step.
    """
    data = solution.data
    own_face = data.active_set(solution.z, data.errors(solution.z))
    points: list[Vector | None] = []
    if can_follow and own_face.contains(probe.face):
        points.append(solution.z)
    else:
        points.append(_best_on_face(solution, rates, probe.face))
    # One best point of the face is enough, unless the slope is quadratic along that face.
    if rates.hessian.nnz or (rates.matrix.nnz and data.hessian.nnz):
        points.append(_traced_back(solution, rates, probe))
    return [z for z in points if z is not None]


def _least(slopes: list[Slope | None]) -> Slope | None:
    """Return the least of the slopes that exist. Of two that agree within errors, the first."""
    least = None
    for slope in slopes:
        if slope is None:
            continue
        if least is None or slope.value < least.value - slope.error:
            least = slope
    return least


def _step_that_doubles_some_term(data: ProblemData, rates: ProblemData, z: Vector) -> float:
    """Return the least move of the parameter that changes an activity or a cost by its own size.

    This gives the parameter a scale in any units, even where its value is 0. Activities and costs
    that are zero at ``z`` have no size. If no others change, the answer is 1. An activity is a
    variable, row or side, and ``rates`` are the changes of ``data`` per unit moved.
    """
    limits = np.nan_to_num(np.c_[data.lower, data.upper], posinf=0.0, neginf=0.0)
    significant = np.where(abs(z) > data.errors(z), abs(z), 0.0)
    activity_sizes = abs(data.matrix) @ significant + abs(limits).max(axis=1)
    activity_rates = abs(rates.matrix) @ significant + abs(rates.lower) + abs(rates.upper)
    sizes = np.r_[activity_sizes, data.gradient_terms(significant)]
    changes = np.r_[activity_rates, rates.gradient_terms(significant)]
    counts = (sizes > 0) & (changes > 0)
    if not counts.any():
        return 1.0
    return float((sizes[counts] / changes[counts]).min())


def _slope_if_tied(solution: LocalSolution, rates: ProblemData, z: Vector) -> Slope | None:
    """Return the slope at ``z``, if it ties with the solution and can follow the data.

    The slope is the objective's change as the data move at ``rates``. Otherwise return None.
    """
    if not solution.ties_with(z):
        return None
    try:
        return tangent_slope(solution.data, rates, z)
    except NotStationary:
        return None


def _best_on_face(solution: LocalSolution, rates: ProblemData, face: ActiveSet) -> Vector | None:
    """Return the best point of the solution's region that is on all limits in ``face``, if any.

    If the data's ``rates`` of change alter the matrix, the point must also be able to stay on those
    limits as the parameter moves.
    """
    data = solution.data
    problem = solution.in_region(data.held_at(face))
    if rates.matrix.nnz:
        problem = _able_to_stay_on_face(problem, data, rates, face)
    found = solve_accurately(problem).z
    if found is None:
        return None
    return snapped(data, found[: data.size])


def _traced_back(solution: LocalSolution, rates: ProblemData, probe: _Probe) -> Vector | None:
    """Return the point that the probe tends to as its step shrinks to 0, if it stays on its face.

    This matters where the objective is flat along the face but its slope is not. At break-even any
    sales are as good as any others, yet a rival's new quadratic cost favours one amount. None means
    that the probe does not lead back to a point that ties with the solution. The probe is the
    solution after the data have moved a step at ``rates``, and its face is the limits that it is
    on.
    """
    data = solution.data
    shares = [1.0, *SENSITIVITY.tracing_shares]
    points = [probe.z]
    for share in SENSITIVITY.tracing_shares:
        on_face = data.moved(rates, share * probe.step).held_at(probe.face)
        found = solve_accurately(solution.in_region(on_face), hint=probe.z).z
        if found is None:
            return None
        points.append(found)
    limit, error = _value_at_zero(shares, points)

    # The slope can change fast with the point, so the error must not be left in it where the exact
    # place is known: at the solution's own value of a variable, or on a limit.
    limit = np.where(abs(limit - solution.z) <= error, solution.z, limit)
    nearly_met = data.active_set(limit, error)
    for face in (probe.face.joined_with(nearly_met), probe.face):
        projected = projected_onto(data, face, limit)
        if is_on_face(data, face, projected) and solution.ties_with(projected):
            return projected
    return None


def _value_at_zero(steps: list[float], points: list[Vector]) -> tuple[Vector, Vector]:
    """Extrapolate points, found at falling ``steps``, to a step of 0. Return that and its error.

    The value is the constant term of the polynomial through the points. The error of each variable
    is estimated as the change in that term when the longest step is left out.
    """
    fit = np.polynomial.polynomial.polyfit
    value = fit(steps, points, deg=len(steps) - 1)[0]
    rougher_value = fit(steps[1:], points[1:], deg=len(steps) - 2)[0]
    return value, abs(value - rougher_value)


def _able_to_stay_on_face(
    problem: LPCC, data: ProblemData, rates: ProblemData, face: ActiveSet
) -> LPCC:
    """Restrict ``problem`` to the points z that can stay on ``face`` as the matrix changes.

    A direction d is added as further columns, with ``matrix d + rates.matrix z = the limit's rate``
    for each activity of the face. For example, two sellers at one price may share a demand in any
    way, but once both have a small quadratic cost, only one way of sharing is left. ``face`` marks
    the limits to stay on, and ``rates`` are the changes of ``data`` per unit of the parameter.
    """
    on_face = np.flatnonzero(face.at_lower | face.at_upper)
    limit_rates = np.where(face.at_lower, rates.lower, rates.upper)[on_face]
    free = np.full(data.size, np.inf)
    no_entries = sp.csr_array((problem.pairs, data.size))
    rows = [[problem.rows, None], [rates.matrix[on_face], data.matrix[on_face]]]
    return LPCC(
        np.r_[problem.cost, np.zeros(data.size)],
        hessian=sp.block_diag([data.hessian, sp.csr_array(data.hessian.shape)]),
        lower=np.r_[problem.lower, -free],
        upper=np.r_[problem.upper, free],
        rows=sp.block_array(rows),
        row_lower=np.r_[problem.row_lower, limit_rates],
        row_upper=np.r_[problem.row_upper, limit_rates],
        left=sp.hstack([problem.left, no_entries]),
        left_offset=problem.left_offset,
        right=sp.hstack([problem.right, no_entries]),
        right_offset=problem.right_offset,
    )
