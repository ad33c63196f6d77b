"""The tolerances and limits of comparisons and benchmarks.

A *violation* is the largest amount by which a point misses a bound, a row, a pair or integrality,
in the model's own units. A *gap* is the excess of an objective value over the best one, divided by
the size of the best one or by 1, whichever is larger.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class GradingSettings:
    """Say how the point that a method returns is graded."""

    # The largest violation of a "feasible" point.
    feasible_violation: float = 1e-6
    # The largest violation of a "nearly feasible" point. A method that bounds a pair's product by
    # 1e-7 may leave both sides at 3e-4.
    nearly_feasible_violation: float = 1e-3
    # The largest gap of a point that counts as reaching the best value.
    optimal_gap: float = 1e-4
    # The largest gap of a point that counts as "within 1%".
    near_gap: float = 1e-2
    # The largest gap and violation of a point that the survey counts as "within 5%".
    rough_gap: float = 0.05
    rough_violation: float = 1e-2


@dataclass(frozen=True)
class ProductSettings:
    """Give the bounds that the methods built on Ipopt put on the product of each pair's sides."""

    # The method 'ipopt' solves once, with this bound.
    single_bound: float = 1e-7
    # The method 'scholtes' solves with each of these bounds in turn, from 1 down to 1e-8.
    scholtes_bounds: tuple[float, ...] = tuple(10.0**-k for k in range(9))


@dataclass(frozen=True)
class PadmSettings:
    """Control the penalty alternating direction method."""

    # The first and the largest weight of the followers' duality gap in the objective.
    first_penalty: float = 1.0
    largest_penalty: float = 1e12
    # The most alternations of the two LPs at one penalty.
    most_alternations: int = 50
    # The alternation has settled when no variable moves by more than this share of the largest.
    settled_share: float = 1e-6
    # The method has converged when the smaller side of every pair is at most this.
    zero_side: float = 1e-7
    # A cost vector with a larger entry is scaled down to this, for the sake of HiGHS.
    largest_cost: float = 1e4


@dataclass(frozen=True)
class MeasurementSettings:
    """Control the runs of the benchmark."""

    # A run is killed after this many times its time limit, plus this many seconds.
    overrun_factor: float = 2.0
    grace_seconds: float = 60.0
    # The time limit, in seconds, of the untimed run that loads a method's libraries.
    warm_up_seconds: float = 5.0
    # The share by which the 'cold' and 'warm' re-solves change every row limit and side offset.
    resolve_change: float = 0.01
    # The time limit, in seconds, for each run on a MacMPEC problem.
    macmpec_seconds: float = 20.0
    # The time limit, in seconds, where the surveys ask for a proof or run SCIP.
    proof_seconds: float = 10.0


@dataclass(frozen=True)
class InstanceFileSettings:
    """Limit what a JSON instance file may hold."""

    # The most levels of objects and lists within each other.
    deepest_nesting: int = 100
    # The most rows, and the most columns, of a matrix.
    largest_dimension: int = 50_000_000
    # An unknown key is taken for a misspelling if it is this similar (0 to 1) to an absent one.
    misspelling_similarity: float = 0.8


GRADING = GradingSettings()
PRODUCTS = ProductSettings()
PADM = PadmSettings()
MEASUREMENT = MeasurementSettings()
INSTANCE_FILES = InstanceFileSettings()
