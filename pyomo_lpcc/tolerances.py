"""The tolerances by which ``judge.py`` and ``ranges.py`` tell evidence from rounding error.

The user's own feasibility and optimality tolerances are options, and are not here.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class GapTolerances:
    """When two values of the objective count as equal."""

    # A relative change below this is rounding error, and no improvement.
    least_improvement: float = 1e-9
    # An improvement need never be more than the optimality tolerance divided by this.
    improvements_in_gap: float = 10
    # No gap is asked to be narrower than this many roundings of the value.
    least_roundings: int = 8


@dataclass(frozen=True)
class PointTolerances:
    """When a point counts as meeting a limit, or as lying on it."""

    # This share of the feasibility tolerance is no more than rounding in the user's data.
    residue_share: float = 1e-3
    # That allowance is at most this many times the size at which a side counts as zero.
    residue_in_zeros: float = 10
    # Two limits within this relative distance are the same limit.
    same_limit: float = 1e-10


@dataclass(frozen=True)
class MultiplierTolerances:
    """How much error is forgiven in multipliers and reduced costs."""

    # The most that reported multipliers may be out by, as ``dual_residual`` measures it.
    residual: float = 1e-6
    # The relative error forgiven in a reduced cost is this many roundings on a tiny problem.
    least_roundings: int = 32
    # It grows with the size of the basis, up to this relative error.
    most_noise: float = 1e-9
    # No reduced cost is forgiven more than this share of the largest cost.
    most_forgiven: float = 1e-7
    # A Farkas ray has no cost. This share of its largest weight stands in for the cost's terms.
    farkas_terms: float = 1e-3
    # Multipliers below these shares of the largest are dropped in turn, since they may be noise.
    negligible: tuple[float, ...] = (1e-14, 1e-12, 1e-10)


@dataclass(frozen=True)
class CurvatureTolerances:
    """How much error is forgiven with a quadratic objective."""

    # A scaled variable, and the terms of its gradient, count as at least this large.
    least_size: float = 1e-3
    # Errors in the gradient along curved directions may together cost this share of a unit.
    gradient_error_cost: float = 1e-12
    # A ray curves down only if it does so by this many times the noise in the Hessian's entries.
    concavity_in_noises: float = 1e3


GAPS = GapTolerances()
POINTS = PointTolerances()
MULTIPLIERS = MultiplierTolerances()
CURVATURES = CurvatureTolerances()
