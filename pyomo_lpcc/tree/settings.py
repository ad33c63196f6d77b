"""The tuning constants of branch and bound, bound tightening and the certificate.

Sides, variables and objective values are in the units of the scaled problem. The *gap* of a node
is the cutoff minus the node's bound. *Work* is the solver's repeatable estimate of nanoseconds.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class BranchingSettings:
    """Control how a node picks the pair or integer to branch on."""

    # With a nonconvex objective, a tree over at most this many pairs is searched in full.
    most_pairs_to_enumerate: int = 8
    # Strong branching stops after this many candidates in a row that are no better.
    lookahead: int = 4
    # Each visited node earns strong branching this many LP solves.
    probes_per_node: float = 0.1
    # This share of the gap is added to both children's rises before they are multiplied, so that
    # a rise of zero in one child does not hide the rise in the other.
    least_rise_share: float = 1e-3
    # The weight, in observations, of the mean pseudo-cost in the estimate for each choice.
    prior_weight: float = 0.3
    # The mean pseudo-cost before any observation, in objective units for a unit of distance.
    initial_pseudo_cost: float = 1e-6
    # A pseudo-cost is trusted after this many observations in each direction.
    reliable_observations: int = 2


@dataclass(frozen=True)
class ReducedCostSettings:
    """Control reduced-cost fixing."""

    # An integer's reduced cost is ignored if it is below this share of the gap.
    least_share_of_gap: float = 1e-6


@dataclass(frozen=True)
class NogoodSettings:
    """Limit the memory that the nogoods of one tree take."""

    # The largest size of the table of nogoods, in bytes.
    most_bytes: int = 8_000_000
    # The table holds at least and at most this many nogoods, whatever their size in bytes.
    least_kept: int = 16
    most_kept: int = 20_000
    # The most sides in one nogood. Counts are kept in bytes, so this must stay below 256.
    longest: int = 200


@dataclass(frozen=True)
class PropagationSettings:
    """Control the propagation of rows at each node."""

    # A row takes part only if the bounds of all its variables are smaller than this in size.
    largest_bound: float = 1e4
    # A limit must be passed by this much before anything is concluded from it.
    margin: float = 1e-5
    # The allowance for rounding in a row's range, as a share of the size of its terms.
    rounding_share: float = 1e-12
    # Propagation runs at every node while one call in this many succeeds, and otherwise at one
    # node in this many.
    calls_per_success: int = 20
    # It is credited with this many successes at the start.
    initial_successes: int = 3


@dataclass(frozen=True)
class PenaltySettings:
    """Control the branching penalties of a convex quadratic objective."""

    # The most entries of a dense matrix. Its factorisation cannot be interrupted.
    most_dense_entries: int = 2_000_000
    # Curvature below this share of the greatest counts as none, which only lowers a penalty.
    flat_share: float = 1e-8
    # An activity whose two limits are at most this far apart is fixed.
    fixed_width: float = 1e-11
    # A singular value below this is zero.
    least_singular_value: float = 1e-11
    # A choice has no penalty if its compliance (see ``Penalties``) is below this.
    least_compliance: float = 1e-12
    # Each compliance is raised by this share, which keeps the Cholesky factorisation stable.
    regularisation: float = 1e-7
    # Each penalty is lowered by this share, to allow for rounding.
    safety_share: float = 1e-4
    # The rounds of row propagation that find the activities which a choice fixes.
    propagation_rounds: int = 2
    # The ratio of a true rise to its penalty: the first guess, and the most that is believed.
    initial_ratio: float = 2.0
    largest_ratio: float = 10.0
    # The weight of the newest observation in the running mean of that ratio.
    learning_rate: float = 0.2
    # A child's QP is skipped unless its expected rise is more than this many times its penalty.
    ratio_worth_a_solve: float = 1.02


@dataclass(frozen=True)
class BoundTighteningSettings:
    """Control the rounds of bound tightening and of cuts at the root."""

    # A round pays if it closes this share of the gap, or decides this share of the open pairs.
    paying_share: float = 0.05
    # Tightening starts again when a better incumbent has closed this share of the gap.
    restart_share: float = 0.1
    # No LP is spent on a side that some solution has already brought to this share of its bound.
    reached_share: float = 0.9
    # The most times that cuts are added in one round.
    most_cutting_passes: int = 8
    # Another pass of cuts is tried only if the last one closed this share of the gap.
    cutting_share: float = 0.01
    # A bound on a side is loosened by this much, both absolutely and relatively, so that the LPs
    # keep some room. A smaller violation of a cut or a limit is ignored.
    margin: float = 1e-6


@dataclass(frozen=True)
class CutSettings:
    """Control the cuts."""

    # A smaller bound on a side is rounded up to this, since it would only make a steep row.
    smallest_side_bound: float = 1e-3
    # Duality cuts are skipped if the pairs' products have more than this many terms for each
    # nonzero of the problem.
    most_terms_per_nonzero: int = 10


@dataclass(frozen=True)
class DominanceSettings:
    """Control the search for multipliers that no point needs."""

    # The most work for all candidates together.
    most_work: float = 1e8
    # The rounds of row propagation for each candidate.
    propagation_rounds: int = 2
    # A side whose upper bound is at most this is zero.
    zero_side: float = 1e-8


@dataclass(frozen=True)
class CertificateSettings:
    """Control the search for a direction of descent around a point."""

    # An LP costs about as much as if it had this many more nonzeros.
    overhead_in_nonzeros: int = 1000
    # The first cones reach this many rows away from a multiplier with the wrong sign.
    first_hops: int = 3
    # The feasibility tolerance for a direction within the unit box.
    feasibility_tolerance: float = 1e-7
    # The relative gap for the slope along a direction, and the slope below which it is absolute.
    gap_tolerance: float = 1e-8
    gap_unit: float = 1e-5


@dataclass(frozen=True)
class ProjectionSettings:
    """Say when a cone's nodes are solved by projection instead of the simplex method."""

    # The cone's matrix must have at least this many nonzeros, and this share of nonzeros.
    least_nonzeros: int = 3000
    least_density: float = 0.1
    # It may have at most this many rows, and at most this many columns.
    largest_dimension: int = 1000
    # A projection of a vector of length one counts as zero if it is shorter than this.
    negligible_length: float = 1e-9


BRANCHING = BranchingSettings()
REDUCED_COSTS = ReducedCostSettings()
NOGOODS = NogoodSettings()
PROPAGATION = PropagationSettings()
PENALTIES = PenaltySettings()
BOUND_TIGHTENING = BoundTighteningSettings()
CUTS = CutSettings()
DOMINANCE = DominanceSettings()
CERTIFICATE = CertificateSettings()
PROJECTION = ProjectionSettings()
