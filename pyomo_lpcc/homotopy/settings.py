"""The tuning constants of the homotopy maps and their trackers.

Here t = 1 - lambda, and L is the typical size of a slack at the start of a tailored curve. The
constants that differ from one curve to the next are in ``tailored.Schedule``.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class TailoredSettings:
    """Holds the constants of the tailored map, and of the test for its end."""

    # A limit this far away, in scaled units, stands for "no limit" when the start is chosen.
    far_limit: float = 1e3
    # The proximal weight on the equalities' multipliers is this times L, over the objective scale.
    dual_proximal: float = 1e-5
    # The least standard deviation of the logarithms of the barrier's random weights.
    least_barrier_noise: float = 0.1
    # The barrier has faded once t is below this share of the schedule's accuracy.
    faded_share: float = 1e-3
    # At the end, the slacks' overrun must be this many times smaller than the overlap allowed.
    overrun_margin: int = 10
    # Tracking gives up on separating the pairs at this t.
    smallest_t: float = 1e-13


@dataclass(frozen=True)
class JumpSettings:
    """Holds the limits of the jumping tracker's main loop."""

    # The steps at one t, after which t moves on even if the iterate is not near the curve.
    steps_per_t: int = 12
    # The same, once every pair has chosen its side.
    late_steps_per_t: int = 4
    # A problem with more inequalities than this, and a narrow factor, is vast.
    vast_inequalities: int = 100_000
    # A curve has diverged once a variable, or a multiplier's square root, is this many times L.
    diverged_size: float = 1e12
    # An endpoint that breaches a constraint by more than this times L has not arrived.
    largest_breach: float = 1e-3


@dataclass(frozen=True)
class StepSettings:
    """Holds the constants of one step of the jumping tracker."""

    # The iterate is near the curve once a step goes at least this share of the Newton step ...
    nearly_whole_step: float = 0.9
    # ... and that changes no slack by more than this many times its size.
    modest_change: float = 1.5
    # With no penalty it is also near once less than this share of the way is left.
    convex_remainder: float = 0.3
    # In judging its change, a slack's size is raised by this share of the largest overlap ...
    padding_overlap_share: float = 0.1
    # ... but by at least this times L, and at most the next times L.
    least_padding: float = 1e-5
    most_padding: float = 0.01

    # A step may overrun a slack by this times L, times t to the next power.
    overrun: float = 0.03
    overrun_exponent: float = 0.25
    # A step leaves a slack at least this share of its value, and a multiplier the next.
    kept_slack: float = 0.02
    kept_multiplier: float = 0.1
    # A slack times its multiplier is kept above this share of its value on the curve.
    least_centrality: float = 0.4
    # This share of the slacks are outliers, which may overrun further and change by more.
    outlier_share: float = 1e-3
    # The same share, before the penalty comes in.
    early_outlier_share: float = 3e-3
    # An outlier may overrun this many times as far as the rest, or the next on a vast problem.
    outlier_overrun: float = 30.0
    vast_outlier_overrun: float = 1e5

    # A step below this share of the Newton step multiplies the Levenberg-Marquardt damping ...
    short_step: float = 0.1
    # ... by this factor. Any other step divides it by the next.
    damping_rise: float = 10.0
    damping_decay: float = 1.3
    # This share of the penalty's weight is added to the Newton matrix's diagonal.
    penalty_damping: float = 3e-4
    # If the endpoint is to be the answer, that shrinks by this factor at each of the last t's.
    penalty_damping_decay: float = 0.1

    # Below this t, each step of a dense system adds this share of the last step's extra curvature.
    trim_below_t: float = 1e-6
    curvature_trim: float = 0.5
    # A failed factorisation multiplies the share that is added by this, and to at least the next.
    curvature_recovery: int = 4
    least_recovered_curvature: float = 1e-3

    # The least that is added to the Newton matrix's diagonal, absolutely and as a share of it.
    least_regularisation: float = 1e-10
    relative_regularisation: float = 1e-14
    # A failed factorisation multiplies both by this, and each step divides them by the next.
    regularisation_rise: int = 100
    regularisation_decay: int = 3
    # The curve stalls once they have been multiplied by this much.
    most_regularisation_factor: float = 1e9


@dataclass(frozen=True)
class PaceSettings:
    """Holds the constants that set how fast the barrier fades and the penalty rises."""

    # The usual ratio of one t to the last.
    fade: float = 0.2
    # The least such ratio for a curve with a guide, which makes its choices as the barrier fades.
    guided_fade: float = 0.6
    # The first fading aims at this share of the barrier gap at which the penalty comes in.
    onset_undershoot: float = 0.9
    # The penalty comes in at this t at the latest.
    latest_onset_t: float = 1e-7
    # The objective's size is taken to be at least this share of the sum of its terms' sizes.
    cancellation: float = 0.02

    # The least and the greatest factor by which the penalty rises at a time.
    slowest_rise: float = 1.25
    fastest_rise: float = 3.0
    # Between those, the factor is chosen to move the objective by this share of its size.
    objective_change: float = 0.03
    # A change below this share of the objective's size counts as that much.
    least_change: float = 1e-9
    # The factor once every pair has chosen its side, unless a single step sufficed.
    late_rise: float = 1.5
    # The factor on the weights of stuck pairs.
    stuck_rise: float = 1.5

    # The objective holds a pair open if the pair's penalty is this many times its barrier weight.
    held_ratio: float = 3.0
    # A pair whose smaller side is at most this times L has chosen its side.
    decided_overlap: float = 1e-2
    # Held pairs still matter if their penalty exceeds this share of the barrier gap ...
    pressing_gap_share: float = 0.25
    # ... and this share of the objective's size.
    pressing_objective_share: float = 1e-5
    # Held pairs are not stuck while their penalty is below this share of the barrier gap.
    stuck_gap_share: float = 0.05
    # The barrier gap is kept above this share of the held pairs' penalty, to leave room to move.
    room_share: float = 0.8
    # For that, t may rise by up to this factor at a time, but not beyond the next value.
    fastest_t_rise: float = 3.0
    highest_raised_t: float = 1e-2
    # The curve gives up once the penalty is this many times the size of the objective's terms.
    hopeless_ratio: float = 1e5


@dataclass(frozen=True)
class InteriorSettings:
    """Holds the constants of the interior-point method for the relaxation."""

    # The most factorisations.
    most_steps: int = 60
    # A step goes at most this share of the way to the boundary.
    to_boundary: float = 0.9995
    # What is added to the Newton matrix's diagonal, absolutely and as a share of it.
    regularisation: float = 1e-10
    relative_regularisation: float = 1e-15
    # A failed factorisation multiplies both by this, and the method ends beyond the next factor.
    regularisation_rise: int = 100
    most_regularisation_factor: float = 1e6
    # Mehrotra's target counts on the predictor leaving at least this share of the gap.
    least_gap_share: float = 0.03
    # Gondzio's corrector is tried if a step length is below this.
    long_enough: float = 0.9
    # It aims at this many times the step length, plus the next.
    length_stretch: float = 1.5
    length_increase: float = 0.1
    # It brings each product of a slack and its multiplier within this factor of the target.
    centrality: float = 10.0
    # Points are offered once the relative gap is this small, and the method ends at the next.
    offered_gap: float = 3e-9
    final_gap: float = 1e-13


@dataclass(frozen=True)
class ArcLengthSettings:
    """Holds the step control of the tracker that follows folds. Lengths are in the map's metric."""

    # The length of the first step, and the least and the greatest of any.
    first_step: float = 0.05
    shortest_step: float = 1e-11
    longest_step: float = 1.0
    # After a success, the step grows or shrinks by at most this factor.
    most_step_change: float = 2.0
    # The cubic predictor is dropped once the step is this many times shorter than the last.
    cubic_range: int = 8
    # The most Newton steps of one correction.
    newton_steps: int = 6
    # Each must be at most this share of the one before.
    contraction: float = 0.7
    # The correction ends once a Newton step is this short, and below the next share of the step.
    converged: float = 1e-6
    converged_share: float = 1e-2
    # After a step of the right length, the prediction is off by this share of the step ...
    ideal_miss: float = 0.1
    # ... or the tangent has turned by this many radians.
    ideal_turn: float = 0.3
    # A step is rejected at this many times the ideal miss, or the next times the ideal turn.
    rejected_miss: int = 5
    rejected_turn: int = 3
    # A curve has diverged once an unknown is this large.
    diverged_size: float = 1e30


@dataclass(frozen=True)
class WatsonSettings:
    """Holds the constants of the random start and the endgame of the map of Watson et al."""

    # The standard deviation of the logarithms of a random start's positive numbers.
    start_noise: float = 0.3
    # The endgame begins at this t, and ends at the next.
    endgame_t: float = 1e-6
    last_t: float = 1e-12
    # Each of its stages divides t by this.
    endgame_ratio: int = 100
    # Multipliers that grow faster than t to minus this power diverge. At a biactive limit the
    # power is 4/5 or more, and elsewhere it tends to 0.
    diverging_rate: float = 0.2
    # The most Gauss-Newton steps at lambda = 1, and the residual at which they succeed.
    landing_steps: int = 8
    landing_residual: float = 1e-9
    # They must change every variable by less than this.
    landing_distance: float = 1e-2
    # LSMR's tolerance, the condition number at which it stops, and its most iterations.
    lsmr_tolerance: float = 1e-14
    lsmr_condition: float = 1e14
    lsmr_iterations: int = 2000


@dataclass(frozen=True)
class PathSettings:
    """Holds the limits on the points that are kept of a curve."""

    # The most points.
    most_points: int = 2000
    # The most numbers in all points together, unless that leaves room for fewer points than next.
    most_values: int = 4_000_000
    least_capacity: int = 8
    # Folds are thinned too if the record would otherwise stay fuller than this share.
    crowded_share: float = 0.9


@dataclass(frozen=True)
class DiagnosisSettings:
    """Holds the limits and tolerances of the checks on the assumptions of Watson et al."""

    # All 2^m principal minors are computed for up to this many pairs.
    most_pairs_for_minors: int = 14
    # Ranks and eigenvalues are computed for a matrix with up to this many entries, zeros included.
    most_dense_entries: int = 10_000_000
    # With the diagonal scaled to 1, an eigenvalue of M + M' counts as positive above this ...
    least_eigenvalue: float = 1e-10
    # ... and a principal minor of M above this.
    least_minor: float = 1e-12


TAILORED = TailoredSettings()
JUMP = JumpSettings()
STEP = StepSettings()
PACE = PaceSettings()
INTERIOR = InteriorSettings()
ARC_LENGTH = ArcLengthSettings()
WATSON = WatsonSettings()
PATH = PathSettings()
DIAGNOSIS = DiagnosisSettings()
