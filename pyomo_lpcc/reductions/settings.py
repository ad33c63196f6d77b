"""The tuning constants of the reductions, each with its meaning and its unit."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_lpcc.problem import ROUNDING


@dataclass(frozen=True)
class BigMSettings:
    """How big-M rows are recognised, checked and restated."""

    # The rounding error of taking M off a row's limit, as a share of the larger of the two.
    rounding: float = 8 * ROUNDING
    # The most rows that a switch may be in. A disjunction of two inequalities leaves this many.
    most_rows: int = 6
    # After this many LPs that fail to prove a side nonnegative, a solve tries no more.
    most_failed_proofs: int = 10
    # A side no larger than this, in the model's units, is zero when its binary is given a value.
    zero_side: float = 1e-9
    # The feasibility tolerance of the LPs that prove a side nonnegative, in the model's units.
    proof_tolerance: float = 1e-6
    # A binary whose coefficient is this many times another's in its row can do harm at 1e-7.
    leaking_ratio: float = 1e3
    # The most binaries that a row may hold and still be searched for two that exclude each other.
    longest_link: int = 8


@dataclass(frozen=True)
class PresolveSettings:
    """How long presolve goes on, and which limits it takes to be equal."""

    # The most passes over the rows, the pairs and the fixed variables.
    rounds: int = 5
    # Two limits are equal if they differ by this share of one plus their size.
    equal_limits: float = 1e-11
    # A side is never zero if its least value is above zero by this much, measured in the same way.
    positive_side: float = 1e-7


@dataclass(frozen=True)
class ScalingSettings:
    """Which data decide the scale factors, and how the factors are fitted."""

    # The weight of a pull towards no scaling, beside 1 for each datum. It stops factors from
    # compounding along a chain of rows.
    ridge: float = 1e-4
    # A datum that a fit misses by more than this, in natural logarithms, loses weight in the next.
    outlier: float = 2.0
    # The most least-squares fits, the first included.
    fits: int = 3
    # Up to this many unknowns a fit is solved by dense elimination, and beyond by iteration.
    most_dense_unknowns: int = 150
    # The relative residual at which those conjugate-gradient iterations stop, and their limit.
    iteration_tolerance: float = 1e-4
    most_iterations: int = 200
    # Limits beyond these, in the model's units, most likely stand for "no limit" and for zero.
    far_limit: float = 1e8
    near_limit: float = 1e-9
    # In a row with more entries than this, the weight of the limit grows with the row's length.
    long_row: int = 10
    # A cost this many times the median is a penalty, and does not set the objective's unit.
    penalty_ratio: float = 1e3
    # A term of the objective only breaks ties if it is this share of the terms' upper quartile.
    tie_break_share: float = 1e-6
    # No factor is above 2 to this power, or below its reciprocal.
    largest_exponent: int = 40


@dataclass(frozen=True)
class LineariseSettings:
    """How the multiples of the pairs' products are fitted that make an objective convex."""

    # The error of the rewritten cost, as a share of the terms that were summed to get it.
    cost_accuracy: float = 1e-12
    # An entry of the point on the equalities is noise if it is this share of the largest.
    anchor_noise: float = 1e-15
    # Up to this many variables, the null space of the equalities is worked out in full.
    most_dense_variables: int = 250
    # A fit with a larger relative error than this is rejected, or repeated with more directions.
    rough_error: float = 1e-7
    # The relative error at which a fit is exact is this share of the ratio of the Hessian's least
    # entry to its greatest, kept between the next two values.
    exact_share: float = 1e-5
    loosest_exact_error: float = 1e-11
    tightest_exact_error: float = 1e-13
    # Errors are measured against terms of at least this share of the Hessian's greatest entry.
    least_terms: float = 1e-3
    # How many random directions are fitted for a linear result, and for a convex diagonal one.
    linear_probes: int = 2
    diagonal_probes: int = 3
    # A rough fit is repeated with this many times as many directions.
    more_probes: int = 3
    # Entries below these, in scaled units, are noise: in a direction, and in the fit's matrix.
    direction_noise: float = 1e-13
    matrix_noise: float = 1e-12
    # An entry of a Hessian's square root is noise below this share of the root of its size.
    root_noise: float = 1e-14
    # The most fits that are made while negative entries of the diagonal are barred.
    most_refits: int = 4
    # A weight is zero if it is this share of the largest.
    zero_weight: float = 1e-9
    # A weight is replaced by a round number that is within this relative distance.
    snap_distance: float = 1e-9
    # The most steps towards the typical weight, and the share of it below which a step is the last.
    most_pulls: int = 40
    slight_pull: float = 0.02
    # One multiple for all products is sought up to this many times the ratio of the objective's
    # curvature to theirs, and to an accuracy of the second value's share of that range.
    multiple_range: float = 30.0
    multiple_accuracy: float = 1e-9


@dataclass(frozen=True)
class SquareSettings:
    """Which squares of an objective get a variable of their own."""

    # Terms above this, in the objective's units, would leave rounding error in an absolute gap.
    large_terms: float = 1e6
    # The most variables in a block of the Hessian that is treated as a dense matrix.
    largest_block: int = 400
    # What completing the squares leaves is rounding error if it is this share of the diagonal.
    leftover_noise: float = 1e-10
    # A pivot may be mere rounding error if it is this share of its first value.
    slight_pivot: float = 1e-12
    # Squares up to this many times the rest's curvature hide none of it when multiplied out.
    mild_ratio: float = 1e6


@dataclass(frozen=True)
class TighteningSettings:
    """How bounds are derived from rows, and when they may serve as big-M's."""

    # The most passes over the rows.
    rounds: int = 6
    # The passes end once no limit moves by this share of its size.
    slight_change: float = 1e-3
    # Each derived bound gives way by this share of its terms, so that rounding cannot falsify it.
    safety: float = 1e-9
    # A side that may be larger than this, in scaled units, would leak through a binary's tolerance.
    largest_side: float = 1e4


@dataclass(frozen=True)
class ProductWeightSettings:
    """How far the penalty weights of the pairs' products may differ."""

    # A follower's weight is within this factor of the median follower's.
    widest_ratio: float = 100.0
    # Making the pairs' matrix symmetric changes a weight's natural logarithm by at most this.
    largest_log_change: float = 9.0


BIG_M = BigMSettings()
PRESOLVE = PresolveSettings()
SCALING = ScalingSettings()
LINEARISE = LineariseSettings()
SQUARES = SquareSettings()
TIGHTENING = TighteningSettings()
PRODUCT_WEIGHTS = ProductWeightSettings()
