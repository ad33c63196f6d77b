"""Tests whether Ipopt's answer on a piece is stationary for the whole problem, and a minimum.

1. The answer must meet the KKT conditions of its own piece, ``gradient = duals @ jacobian``.
2. At a biactive pair both sides are zero, so either may rise. If no multiplier holds down a side
   that may rise, the point is strongly stationary.
3. Otherwise an LPCC searches the linearised feasible directions of all pieces through the point.
   It finds a direction of descent, or its own certificate shows that there is none.
4. A stationary point is a local minimum if the problem is convex near it, or if it meets the
   second-order sufficient condition.

All values are in the program's units. A dual is positive if it holds an activity at its lower
limit, and negative at its upper one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_lpcc.linalg.definite import is_semidefinite
from pyomo_lpcc.matrices import with_small_indices
from pyomo_lpcc.nonlinear.ipopt import Iterate
from pyomo_lpcc.nonlinear.program import Program
from pyomo_lpcc.nonlinear.settings import CERTIFICATE
from pyomo_lpcc.nonlinear.tangents import Tangents
from pyomo_lpcc.problem import LPCC, Mask, Multipliers, Vector
from pyomo_lpcc.ranges import FREE, Limits, Piece, piece_of, pinned_sides
from pyomo_lpcc.result import Stationarity


@dataclass(frozen=True)
class NonlinearCertificate:
    """Says what has been proved of a point of a nonlinear problem."""

    # The multiplier of each activity.
    duals: Vector
    # The largest error in the KKT conditions of the point's piece.
    residual: float
    # The kind of stationarity that is proved, if any.
    stationarity: Stationarity | None = None
    # Whether the point is proved to be a local minimum.
    is_minimum: bool = False
    # A neighbouring piece into which a direction of descent leads, if one was found.
    downhill: Piece | None = None


def certify(tangents: Tangents, answer: Iterate, piece: Piece) -> NonlinearCertificate:
    """Return what can be proved of Ipopt's answer on a piece, given the tangents at that answer.

    ``piece`` chooses the zero side of each pair, and ``tangents`` is the problem linearised at the
    answer. The result has the multipliers and their KKT error, and either the kind of stationarity
    and whether it is a local minimum, or a neighbouring piece that leads down, or neither. If a
    pair has both sides zero and a multiplier of the wrong sign, an LPCC over the feasible
    directions decides.
    """
    program = tangents.program
    lower, upper = program.limits(piece)
    if answer.duals is None:
        return NonlinearCertificate(np.zeros(len(lower)), np.inf)
    duals = -answer.duals[: len(lower)]
    slack = np.where(duals > 0, tangents.activities - lower, upper - tangents.activities)
    residual = _kkt_residual(tangents, duals, slack)
    if np.isnan(residual) or residual > CERTIFICATE.zero_slope:
        return NonlinearCertificate(duals, residual)
    # An interior-point method leaves small multipliers on limits that are not active.
    is_active = (slack <= CERTIFICATE.active_distance) | (abs(duals) > slack)
    duals = np.where(is_active, duals, 0.0)

    is_zero_side = tangents.sides <= CERTIFICATE.active_distance
    is_zero_side |= pinned_sides(piece).reshape(2, -1)
    biactive_freed = np.where(is_zero_side.all(axis=0), FREE, piece).astype(np.int8)
    freed_lower, freed_upper = program.limits(biactive_freed)
    is_equation = freed_lower == freed_upper
    leans_on_freed_lower = (duals > CERTIFICATE.zero_slope) & (freed_lower < lower)
    leans_on_freed_upper = (duals < -CERTIFICATE.zero_slope) & (freed_upper > upper)
    if not (leans_on_freed_lower | leans_on_freed_upper).any():
        is_minimum = _is_strong_point_a_minimum(tangents, duals, is_equation)
        return NonlinearCertificate(duals, residual, "strong", is_minimum)

    directions = _direction_problem(
        tangents, duals, (lower, upper), (freed_lower, freed_upper), is_zero_side
    )
    best = tangents.solve(directions, guess=np.zeros(program.size))
    if best.z is not None and directions.objective(best.z) < -CERTIFICATE.zero_slope:
        downhill = _piece_entered(directions, best.z, piece)
        return NonlinearCertificate(duals, residual, downhill=downhill)
    if best.stationarity == "strong" and best.multipliers is not None:
        # The multipliers are not unique, and the LPCC has found some with the right signs.
        duals = _activity_duals(program, best.multipliers)
        is_minimum = _is_strong_point_a_minimum(tangents, duals, is_equation)
        return NonlinearCertificate(duals, residual, "strong", is_minimum)
    if best.stationarity is None:
        return NonlinearCertificate(duals, residual)
    is_minimum = _is_minimum_on_every_piece(tangents, duals, is_equation)
    return NonlinearCertificate(duals, residual, best.stationarity, is_minimum)


def _kkt_residual(tangents: Tangents, duals: Vector, slack: Vector) -> float:
    """Return the largest error in stationarity or in complementary slackness.

    ``slack`` is each activity's distance from the limit that the sign of its dual points to. A
    variable's error in stationarity is taken relative to the terms that it is the sum of.
    """
    size_of_terms = abs(duals) @ abs(tangents.jacobian) + abs(tangents.gradient)
    size_of_variables = np.maximum(abs(tangents.x), 1.0)
    imbalance = abs(tangents.gradient - duals @ tangents.jacobian)
    stationarity_errors = imbalance * size_of_variables / (1 + size_of_terms * size_of_variables)
    slackness_errors = abs(duals) * np.minimum(slack, 1)
    return float(np.concatenate([stationarity_errors, slackness_errors]).max(initial=0.0))


def _direction_problem(
    tangents: Tangents, duals: Vector, piece_limits: Limits, freed: Limits, is_zero_side: Mask
) -> LPCC:
    """Return the LPCC that seeks the steepest feasible direction d from the point, with |d| <= 1.

    ``piece_limits`` are the activities' limits on the point's piece, and ``freed`` are those with
    the biactive pairs left free. Only the freed limits that are active restrict a direction.
    ``is_zero_side`` has shape (2, pairs). Activities are the variables and constraint functions,
    and ``duals`` has a multiplier for each, positive at a lower limit. A pair is biactive if both
    its sides are zero.
    """
    lower, upper = piece_limits
    freed_lower, freed_upper = freed
    is_at_lower = tangents.activities - freed_lower <= CERTIFICATE.active_distance
    is_at_lower |= (duals > 0) & (freed_lower == lower)
    is_at_upper = freed_upper - tangents.activities <= CERTIFICATE.active_distance
    is_at_upper |= (duals < 0) & (freed_upper == upper)
    limits = np.where(is_at_lower, 0.0, -np.inf), np.where(is_at_upper, 0.0, np.inf)
    sides = np.where(is_zero_side, 0.0, CERTIFICATE.positive_side)
    # This is the gradient less its residual, so that the piece itself holds no descent.
    cost = duals @ tangents.jacobian
    return tangents.problem_in_step(cost, limits, sides, radius=np.ones(len(tangents.x)))


def _piece_entered(directions: LPCC, direction: Vector, piece: Piece) -> Piece:
    """Return the piece that a direction leads into. Pairs that stay biactive keep their choice."""
    left, right = directions.sides(direction)
    has_positive_side = np.maximum(left, right) > CERTIFICATE.active_distance
    return np.where(has_positive_side, piece_of(left, right), piece).astype(np.int8)


def _activity_duals(program: Program, multipliers: Multipliers) -> Vector:
    """Return a linearised problem's multipliers, with each side's added to that of its activity.

    The result has one dual for each variable and then each constraint function, which are the
    activities. A side that falls as its activity rises has its sign reversed.
    """
    duals = np.r_[multipliers.bound, multipliers.row]
    of_sides = np.r_[multipliers.left, multipliers.right] * np.sign(program.ranges.slope)
    np.add.at(duals, program.activity_of_side, of_sides)
    return duals


def _is_strong_point_a_minimum(tangents: Tangents, duals: Vector, is_equation: Mask) -> bool:
    """Return whether a strongly stationary point is proved to be a local minimum.

    It is if the objective is convex and all activities with a multiplier are linear. It also is if
    the Lagrangian curves up on the steps that keep the equations and the activities with a clear
    multiplier as they are. ``duals`` and ``is_equation`` have an entry for each activity, that is,
    each variable and constraint function.
    """
    program = tangents.program
    has_multiplier = abs(duals) > CERTIFICATE.zero_slope
    if program.has_convex_objective and not (program.has_term & has_multiplier).any():
        return True
    is_held = is_equation | (abs(duals) > CERTIFICATE.clear_multiplier)
    return _meets_second_order_condition(tangents, duals, is_held)


def _is_minimum_on_every_piece(tangents: Tangents, duals: Vector, is_equation: Mask) -> bool:
    """Return whether a point that is stationary, but not strongly, is proved a local minimum.

    The other pieces through the point have other multipliers, which are not known. So every
    activity near a limit must be linear, and only the equations can be taken to stay as they are.
    ``duals`` and ``is_equation`` have an entry for each activity, that is, each variable and
    constraint function.
    """
    program = tangents.program
    lower, upper = program.limits(program.ranges.relaxed)
    distance = np.minimum(tangents.activities - lower, upper - tangents.activities)
    if (program.has_term & (distance <= CERTIFICATE.near_distance)).any():
        return False
    if program.has_convex_objective:
        return True
    return _meets_second_order_condition(tangents, duals, is_equation)


def _meets_second_order_condition(tangents: Tangents, duals: Vector, is_held: Mask) -> bool:
    """Return whether the Lagrangian curves up on the steps that keep the held activities fixed.

    A large multiple of ``held.T @ held`` is added to the Hessian, where ``held`` is the Jacobian of
    those activities, so that all other steps curve up too. Variables that enter only linearly need
    no curvature. ``duals`` and the mask ``is_held`` have an entry for each activity, that is, each
    variable and constraint function.
    """
    program = tangents.program
    hessian = _lagrangian_hessian(program, tangents.x, duals)
    scale = max(abs(hessian.data).max(initial=0.0), CERTIFICATE.least_hessian_scale)
    held = tangents.jacobian[np.flatnonzero(is_held)]
    holding = CERTIFICATE.holding_weight * (held.T @ held)
    required = sp.diags_array(
        np.where(program.is_curved, CERTIFICATE.least_curvature, -CERTIFICATE.flat_tolerance)
    )

    def curves_up(matrix: sp.csr_array) -> bool:
        """Return whether this Hessian has the required curvature, with the activities held."""
        if not np.isfinite(matrix.data).all():
            return False
        surplus = sp.csr_array(matrix / scale + holding - required)
        return is_semidefinite(with_small_indices(surplus))

    if not curves_up(hessian):
        return False
    # Ipopt stops just short of an inflection, where the curvature is still positive. So Newton's
    # next step must gain nothing, and the curvature must still be positive well beyond it.
    slope = tangents.gradient - duals @ tangents.jacobian
    newton_matrix = sp.csc_array(hessian / scale + holding + abs(required))
    try:
        step = splu(newton_matrix).solve(-slope / scale) * program.is_curved
    except RuntimeError:
        return False
    objective_size = max(abs(program.problem.objective(program.z(tangents.x))), 1.0)
    allowed_gain = program.objective_weight * CERTIFICATE.newton_gain_share * objective_size
    gain = -slope @ step
    if not gain <= allowed_gain:  # written so that NaN fails
        return False
    return curves_up(_lagrangian_hessian(program, _point_beyond(tangents, step), duals))


def _point_beyond(tangents: Tangents, step: Vector) -> Vector:
    """Return the point several such steps on from x, but at most halfway to any bound."""
    x = tangents.x
    lower, upper = tangents.program.variable_bounds()
    return np.clip(x + CERTIFICATE.steps_ahead * step, (x + lower) / 2, (x + upper) / 2)


def _lagrangian_hessian(program: Program, x: Vector, duals: Vector) -> sp.csr_array:
    """Return the whole symmetric Hessian of ``objective - duals @ activities`` at x."""
    upper_triangle = program.hessian(x, duals)
    return sp.csr_array(upper_triangle + sp.triu(upper_triangle, 1).T)
