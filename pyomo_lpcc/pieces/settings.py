"""The tuning constants of the solvers of pieces and of the local steps, in scaled units."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class LpSettings:
    """How a linear piece is solved."""

    # Below this many nonzeros, the simplex from scratch is faster than a crossover from a point.
    crossover_nonzeros: int = 3000
    # The share of the feasibility tolerance that a point may use where there is no exact one.
    usable_tolerance: float = 0.9
    # The cost is multiplied by these in turn, until HiGHS sees the reduced costs that are at fault.
    cost_factors: tuple[float, ...] = (2.0**10, 2.0**20, 2.0**30)
    # A heavier penalty than this only upsets HiGHS, so the whole cost is scaled down instead.
    heaviest_penalty: float = 1e3
    # A vertex that misses its rows by more is refined, or the certificate would not see them bind.
    largest_miss: float = 1e-9


@dataclass(frozen=True)
class RaySettings:
    """How rays of descent are found and followed."""

    # "Far along a ray" is this many times the size of the point at which it starts.
    far: float = 1e3
    # Entries below this share of the largest, in a ray from an LP, may be noise.
    lp_noise: float = 1e-11
    # The same for a ray from a QP.
    qp_noise: float = 1e-9
    # An activity has stayed behind if it is this near a limit, as a share of the point's size.
    left_behind: float = 1e-2
    # The most that a ray is multiplied by to make its integer entries exactly whole.
    largest_denominator: int = 10**6
    # Failing that, its largest integer entry is given these lengths, and the others are rounded.
    rough_lengths: tuple[int, ...] = (1, 10, 1000)


@dataclass(frozen=True)
class SiftingSettings:
    """How a huge LP is solved in independent stretches."""

    # From this many nonzeros on, an LP is huge, and sifting is worth a try.
    huge_nonzeros: int = 300_000
    # Stretches are gathered into LPs of about this many rows.
    batch_rows: int = 1500
    # The most rounds of solving stretches and releasing variables.
    rounds: int = 200
    # Sifting gives up if one stretch has more than this share of all rows.
    largest_stretch: float = 0.1
    # The breach that is allowed in a row whose variables are all held.
    allowed_breach: float = 1e-9
    # A start is put on the bounds within these multiples of HiGHS's snap distance, in turn.
    snap_factors: tuple[int, ...] = (1, 30, 1000)


@dataclass(frozen=True)
class ConvexSettings:
    """How a convex QP is solved."""

    # PIQP cannot be stopped, so it gets only QPs whose factor takes fewer nanoseconds than this.
    longest_piqp_factor: float = 3e7
    # The dense engine is the faster while its matrices have at most this many entries.
    most_dense_entries: int = 300_000
    # They must also not be mostly zeros: the entries allowed are the first of these, plus the
    # second for each nonzero.
    free_dense_entries: int = 50_000
    dense_entries_per_nonzero: int = 10
    # The rounds of the active-set method from the last answer, and from an engine's answer.
    warm_rounds: int = 20
    finishing_rounds: int = 6
    # A starting point within this distance of a limit is taken to be on it.
    snap_distance: float = 1e-5
    # A point with an entry of this size is an engine's failure.
    absurd_size: float = 1e60


@dataclass(frozen=True)
class NonconvexSettings:
    """How a nonconvex QP is solved to a stationary point."""

    # The most convex models that are minimised for one piece.
    steps: int = 60
    # The rounds of the active-set method, on the true objective, after each of them.
    face_rounds: int = 3
    # This curvature is added to the convex model in every direction, so that it has one minimum.
    added_curvature: float = 1e-4
    # A point has run off once it is this many times the size of the first step's point.
    run_off_growth: float = 1e6
    # The convex steps that turn a point's direction towards a ray for the integers.
    turning_steps: int = 7
    # A point that is this many times the largest limit or cost gets a longer search for a ray.
    suspect_growth: float = 100.0
    # No point is accepted that is this many times the largest limit or cost. At such a size,
    # rounding would hide any breach of a limit or of stationarity.
    absurd_growth: float = 1e12
    # In a line search, an activity that moves less than this share of the fastest is still.
    still_share: float = 1e-9
    # Beyond this many variables, testing each piece for convexity costs more than it proves.
    most_variables_for_bounds: int = 150


@dataclass(frozen=True)
class SecondOrderSettings:
    """How a stationary point is tested for a direction of negative curvature."""

    # Up to this many variables, all are tested in one dense matrix.
    most_variables_for_dense: int = 200
    # Beyond that each coupled group is tested alone, and may have this many variables.
    most_coupled: int = 2500
    # The arithmetic allowed for testing faces. Each costs the overhead plus the variables cubed.
    operations: float = 4e9
    operations_overhead: float = 1e6
    # This many faces are allowed on top of those, however large the problem.
    least_faces: int = 3
    # Along a direction of length one, a change or a relative slope up to this is none.
    no_change: float = 1e-9
    # An entry of such a direction below this is noise.
    direction_noise: float = 1e-12
    # A multiplier below this share of the gradient's terms may be zero, and so holds nothing.
    weak_multiplier: float = 1e-7


@dataclass(frozen=True)
class DescentSettings:
    """How descent goes from piece to piece."""

    # After this many switches of sides in a row that gain nothing, descent dives instead.
    stall_limit: int = 3
    # The most relaxations that one dive solves.
    dive_depth: int = 30
    # Wrong signs in the multipliers may allow a gain of this share of the objective's unit.
    negligible_gain: float = 1e-10


@dataclass(frozen=True)
class RepairSettings:
    """How a feasible piece is sought near an infeasible one."""

    # First comes a penalty walk, from this multiple of the pairs' weights, with this many LPs.
    walk_penalty: float = 100.0
    walk_solves: int = 12
    # Then the pinned sides are penalised, for at most this many LPs.
    rounds: int = 60
    # That ends after this many rounds that leave no fewer pairs overlapping.
    stall_limit: int = 15
    # A side's first weight, its growth in each round that its pair overlaps, and its cap.
    first_weight: float = 30.0
    weight_growth: float = 4.0
    heaviest_weight: float = 1e6
    # In a huge LP, up to this many conflicts are resolved by switching single pairs before that.
    conflicts: int = 30


@dataclass(frozen=True)
class PenaltyWalkSettings:
    """How LPs walk to a feasible piece under a rising penalty."""

    # The most LPs in one walk, and at one level of the penalty.
    solves: int = 100
    solves_per_level: int = 4
    # The penalty rises by this factor, up to this many times at once while nothing moves.
    growth: float = 2.0
    most_rises_at_once: int = 3
    # A walk that has not moved through this many levels of the penalty is stuck.
    stall_limit: int = 12
    # For each of the four kinds of walk from the incumbent, the most that the logarithms of the
    # weights are spread at random, as a standard deviation.
    spreads: tuple[float, ...] = (0.3, 0.5, 1.0, 0.3)
    # The spread gains its first size again over this many attempts, at most this many times.
    attempts_to_widen: int = 24
    most_widening: int = 2
    # A walk from the incumbent alone starts with this range of shares of a penalty that holds it.
    holding_shares: tuple[float, float] = (0.3, 1.0)
    # A walk towards another point starts within these powers of ten of the break-even penalty.
    break_even_exponents: tuple[float, float] = (-1, 1.5)
    # The chance that the other point is the relaxation's, before one is drawn from them all.
    chance_of_relaxation: float = 0.6
    # A multiplier up to this does not press on its side.
    no_pressure: float = 1e-9


@dataclass(frozen=True)
class FollowerSettings:
    """How the followers' own problem is solved."""

    # Its feasibility tolerance. A curve's decision is only nearly feasible, and only the piece
    # of the response is wanted.
    feasibility_tolerance: float = 1e-5
    # A constraint binds if its multiplier exceeds this share of the largest.
    binding_share: float = 1e-12


LP = LpSettings()
RAYS = RaySettings()
SIFTING = SiftingSettings()
CONVEX = ConvexSettings()
NONCONVEX = NonconvexSettings()
SECOND_ORDER = SecondOrderSettings()
DESCENT = DescentSettings()
REPAIR = RepairSettings()
PENALTY_WALK = PenaltyWalkSettings()
FOLLOWERS = FollowerSettings()
