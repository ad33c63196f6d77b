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


SEARCH = SearchSettings()
