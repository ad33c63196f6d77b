"""The tuning constants for nonlinear problems.

Sides and slopes are in the program's units, in which every activity has a slope near 1.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchSettings:
    """How the curves are tracked and their points are finished."""

    # The levels of the two kinds of curve: a penalty on the products, and a limit on each.
    penalties: tuple[float, ...] = (0.1, 1.0, 10.0, 100.0, 1e3, 1e4, 1e6)
    product_limits: tuple[float, ...] = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8)
    # The pairs have parted, and name a piece, once no smaller side is above this.
    parted_overlap: float = 1e-4
    # Each later start moves the variables by this much more of 1 plus their size, up to that many.
    start_spread: float = 0.3
    most_spreads: int = 10

    # With no objective, an endpoint within this share of the feasibility tolerance is not finished.
    exact_share: float = 1e-2
    # The tangents choose a piece within these shares of each variable: to repair, and to jump.
    repair_radius: float = 0.1
    jump_radius: float = 1.0
    # The most pieces in one descent, and the most times that one piece is solved in new units.
    most_descent_steps: int = 20
    most_solves_of_piece: int = 20
    # Units come from the slopes at a point, and at one that is moved by this share of its size.
    slope_sample_share: float = 0.1
    # A piece is solved again if a unit is out by this factor at its answer.
    unit_error: float = 300.0

    # The noise in a value is the first number times its size, plus the second in scaled units.
    value_noise: float = 1e-7
    least_value: float = 1e-2
    # A stationary point, and a proved minimum, beat points that are so many noises better.
    stationary_credit: int = 100
    minimum_credit: int = 101
    # An endpoint is the incumbent again within so many noises and this relative distance.
    same_value_noises: float = 1e3
    same_point_distance: float = 1e-3


@dataclass(frozen=True)
class IpoptSettings:
    """How Ipopt is run. A *push* moves a start off a bound, by that share of the bound's size."""

    # Ipopt's tol along a curve, and where a point is finished.
    rough_tolerance: float = 1e-5
    accurate_tolerance: float = 1e-10
    # Its acceptable_tol where a point is finished.
    acceptable_tolerance: float = 1e-8
    # The most iterations in one solve, and in one that finishes a point on its piece.
    most_iterations: int = 300
    most_iterations_on_piece: int = 150
    # The push of a warm start.
    warm_push: float = 1e-6
    # Where the usual push would leave the terms' domain, these are tried in turn...
    smaller_pushes: tuple[float, ...] = (1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
    # ...and Ipopt then adds only this one.
    negligible_push: float = 1e-15
    # If equations outnumber the variables, each may be missed by this much either way.
    equation_margin: float = 1e-10


@dataclass(frozen=True)
class UnitSettings:
    """How the weights of the objective and of the activities are chosen."""

    # A slope outside this range says nothing about a function's unit, and is ignored.
    smallest_slope: float = 1e-40
    largest_slope: float = 1e40
    # The share of the objective that Ipopt's tolerances may leave ungained.
    ungained_share: float = 1e-6
    # If more is left, the objective's weight grows by this many times the factor of the excess...
    weight_margin: float = 100.0
    # ...but by at most this factor at a time.
    largest_weight_growth: float = 1e6


@dataclass(frozen=True)
class StartSettings:
    """How a starting point is found at which every term is defined."""

    # A value that is made up lies this far inside its bounds, if they leave room for that.
    inset: float = 1.0
    # The most random points that are tried.
    random_points: int = 16
    # The standard deviation of the first. It doubles with every second point.
    first_spread: float = 0.5
    # A term or a derivative of this magnitude counts as undefined.
    largest_number: float = 1e30


@dataclass(frozen=True)
class CertificateSettings:
    """The tolerances of the tests for stationarity and for a local minimum."""

    # A slope is cut off at this magnitude, since that of a root is infinite at zero.
    steepest_slope: float = 1e9
    # A limit is active within the first distance, and might become so within the second.
    active_distance: float = 1e-6
    near_distance: float = 1e-3
    # A slope, a multiplier or a KKT residual of at most this magnitude counts as zero.
    zero_slope: float = 1e-6
    # A multiplier of greater magnitude than this is trusted to keep its activity at its limit.
    clear_multiplier: float = 1e-5
    # Among directions of length 1, a positive side is given this value so that it stays positive.
    positive_side: float = 1e3

    # Curvatures are shares of the Hessian's largest entry, or of this if that is smaller.
    least_hessian_scale: float = 1e-3
    # The curvature that a variable needs if it enters nonlinearly.
    least_curvature: float = 1e-7
    # The negative curvature that is overlooked in the other variables.
    flat_tolerance: float = 1e-9
    # The curvature that is added across an activity, to stand for holding it fixed.
    holding_weight: float = 1e7
    # At a minimum, Newton's step gains at most this share of the objective...
    newton_gain_share: float = 1e-4
    # ...and the curvature is still positive this many such steps ahead.
    steps_ahead: float = 10.0


SEARCH = SearchSettings()
IPOPT = IpoptSettings()
UNITS = UnitSettings()
STARTS = StartSettings()
CERTIFICATE = CertificateSettings()
