"""The tuning constants of the search.

*Work* is counted in estimated nanoseconds: see ``clock.py``. A *node* is one solve of a piece or of
a relaxation. Values of the objective, and distances, are in the units of the scaled problem.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from pyomo_lpcc.clock import SECOND_OF_WORK
from pyomo_lpcc.homotopy.tailored import Schedule


@dataclass(frozen=True)
class SchedulingSettings:
    """How the search divides its work among the moves, and when it gives up."""

    # The stall limit, in work, for a problem whose first curve takes a second.
    stall_limit: float = 2.3 * SECOND_OF_WORK
    # It follows the first curve's work to this power, so that a small problem gets many tries.
    stall_exponent: float = 0.2
    # On a large problem it is still at least the work of this many curves.
    stall_curves: int = 3
    # A first curve counts as at least this much work.
    least_curve_work: float = 0.005 * SECOND_OF_WORK
    # While there is no point, stalled work counts this many times less.
    no_point_divisor: int = 40
    # A gain of this share of the objective forgives all stalled work, and a smaller one a part.
    full_gain: float = 5e-3
    # Stalled work counts in full at a gap of this share of the objective. It counts more at a
    # narrower gap and less at a wider one, by the square root of the ratio.
    usual_gap: float = 0.05
    # The least value of that ratio. A wide gap at most doubles the stall limit.
    least_gap_ratio: float = 0.25
    # Stalled work counts this much more for each restart that has found the incumbent again.
    repeat_rate: float = 0.5
    # Above this many choices, the pieces are too many for their number to shorten the search.
    most_choices_counted: int = 60
    # Gains are measured against at least this share of the objective's unit.
    least_objective_share: float = 1e-3
    # The search begins with this effort. The incumbent is certified once it has stalled that long.
    least_effort: float = 1 / 8

    # A bound is worth waiting for if it would meet the incumbent within this many stall limits.
    horizon: int = 4
    # The share of its lead over that pace which a bound keeps from one turn to the next.
    pace_memory: float = 0.85
    # A move also earns this much work, times the square of the share of the gap that it has closed.
    earned_work: float = 10 * SECOND_OF_WORK
    # The first finite bound counts as closing this share of the gap.
    first_bound_share: float = 0.2
    # A turn that closes this share of the gap, or its own share of the stall limit, is repeated.
    large_closing: float = 0.5

    # A move's priority is drawn towards the first after a turn that pays, the second after one that
    # only adds a good point to the pool, and else the third.
    paying_priority: float = 32.0
    promising_priority: float = 3.0
    failing_priority: float = 0.5
    # A point is a good one if it is among this many best.
    good_points: int = 4
    # It goes this share of the way there each time, on a logarithmic scale.
    learning_rate: float = 0.4

    # The work of the shortest turn, and the work that setting up any turn counts as.
    least_turn: float = 0.02 * SECOND_OF_WORK
    setup_work: float = 1e6
    # A turn is at least the search's work so far divided by this, so that setting up counts less.
    turn_divisor: int = 50
    # The moves' first turns are due this many to a turn apart, in the order of the repertoire.
    first_turn_divisor: int = 3
    # This many turns are planned at once, so that workers can play them side by side.
    turns_in_round: int = 8
    # A turn is cut short at this many times its work, or sooner if its move keeps its state.
    overrun: float = 8.0
    stateful_overrun: float = 2.0
    # The share of the time limit that is kept for the finishing phase.
    finishing_share: float = 0.05


@dataclass(frozen=True)
class ProofSettings:
    """How the tree divides its work, and how the provers share the time of a proof."""

    # Bound tightening gets this many times the work of branching, before and after it has paid.
    untried_tightening_share: float = 0.125
    paying_tightening_share: float = 3.0
    # It waits until this share of a turn is due to it, and takes at most that many turns' work.
    least_tightening_turn: float = 0.25
    most_tightening_turn: float = 1.5
    # A brief search gives the tree turns only if it has this many nodes for each choice.
    nodes_per_choice: int = 3

    # With prove_global, the tree gets this much work during the search, times the search's effort
    # so far to that power.
    early_work: float = 12 * SECOND_OF_WORK
    early_exponent: float = 1.5
    # The limits on the work of one turn of the tree in a proof.
    shortest_turn: float = 0.01 * SECOND_OF_WORK
    longest_turn: float = 0.25 * SECOND_OF_WORK
    # The seconds of the tree's first stretch. Each later one is so many times as long.
    first_stretch: float = 1.0
    stretch_growth: float = 3.0
    # If a stretch leaves this share of the gap, each outside solver gets that share of its time.
    stalled_gap: float = 0.8
    trial_share: float = 0.25
    # A trial succeeds if it raises the bound by this share of the gap, or of the bound if less.
    noticeable: float = 0.05
    # Workers take about a second to start, so they get open nodes only after this much branching.
    work_before_sharing: float = SECOND_OF_WORK
    # Each then branches for this many turns' work.
    shared_turn_factor: float = 4.0


@dataclass(frozen=True)
class LimitSettings:
    """The numbers from which ``budget.py`` works out the limits on curves, nodes and points."""

    # The usual number of curves where no search chooses it: jumping folds, and following them.
    jumping_curves: int = 4
    following_curves: int = 2
    # The most curves in that case, while none has led to a point.
    curves_without_point: int = 5
    # The same two numbers for a nonlinear problem, for each unit of effort.
    nonlinear_curves: int = 2
    nonlinear_curves_without_point: int = 8
    # The most independent parts. Each has its overhead, so a brief solve has fewer.
    most_parts: int = 512
    most_parts_when_brief: int = 32

    # A part's basic allowance of nodes is the first number over its entries plus the second.
    entries_for_nodes: int = 1_000_000
    node_overhead: int = 1000
    # It stays between these.
    fewest_nodes: int = 10
    most_nodes: int = 600
    # A brief search gets the allowance over this divisor, if the allowance is at least that many.
    brief_divisor: int = 10
    nodes_for_brief_search: int = 100
    # A certificate gets this many times the allowance, and between those numbers of nodes.
    certificate_factor: int = 20
    fewest_certificate_nodes: int = 300
    most_certificate_nodes: int = 6000
    # The certificate of a point that is not the best gets at most this many nodes.
    most_runner_up_nodes: int = 100
    # Those are certified only below this share of the nonzeros at which crossover is used.
    runner_up_size_share: float = 0.5

    # The points that are kept for each part, and the curves of its search kept for the result.
    pool_size: int = 10
    curves_kept: int = 100


@dataclass(frozen=True)
class CurveSettings:
    """How curves are set up, and how the random ones are drawn."""

    # The most steps on a curve, unless the option max_steps is given.
    jumping_steps: int = 1000
    following_steps: int = 5000
    # A curve that follows its folds has a penalty of the first number times its schedule's onset,
    # which grows as 1 - lambda to the power of minus the second.
    following_penalty: float = 0.02
    following_growth: float = 0.5
    # A guide bounds the objective, so the penalty's onset and the proximal term shrink by this.
    guided_factor: float = 0.01
    # The overlap of the pairs at which a curve ends, if a crossover follows, and if nothing does.
    crossover_accuracy: float = 1e-5
    unpolished_accuracy: float = 1e-8
    # Products whose units have a larger standard deviation, in natural logarithms, share no unit.
    arbitrary_spread: float = 1.5
    # Repair may take this many times a curve's work. After that another curve is the better hope.
    repair_factor: int = 3

    # A random schedule draws these uniformly, as powers of ten. The onset multiplies the usual one.
    onset_exponents: tuple[float, float] = (-1.7, 0.8)
    objective_scale_exponents: tuple[float, float] = (0, 2.5)
    weight_noise_exponents: tuple[float, float] = (-1.5, 0)
    stuck_share_exponents: tuple[float, float] = (-1.7, 0)
    # The chance that it weighs the products in the model's units.
    model_units_chance: float = 0.75
    # While there is no point, it is cautious and uses these instead.
    cautious_weight_noise_exponents: tuple[float, float] = (-1.5, -0.5)
    cautious_rise_exponents: tuple[float, float] = (0.15, 1)
    cautious_stuck_share: float = 0.05
    # The chance that each of its values is drawn anew, and not taken from the best schedule so far.
    redraw_chance: float = 0.5

    # A curve with this schedule is far from convex at the outset, and so ends near its origin.
    wandering_schedule: Schedule = field(
        default_factory=lambda: Schedule(
            initial_penalty=30.0,
            initial_barrier=0.1,
            proximal_weight=10.0,
            weight_noise=0.5,
            origin_noise=3.0,
        )
    )
    # Such curves are used on problems with up to this many pairs.
    most_pairs_for_wandering: int = 20


@dataclass(frozen=True)
class MoveSettings:
    """The constants of single moves. Each name begins with that of its move."""

    # A guess is an earlier solution if its violation is below this share of its largest entry.
    warm_start_distance: float = 0.05

    # After a warm start, it is solved only below this share of the nonzeros that count as large.
    relaxation_warm_size_share: float = 0.25
    # With a nonconvex objective and more choices than this, it is asked only for feasibility.
    relaxation_nonconvex_choices: int = 20
    # An interior point is its optimum if the violation and the relative gap are below these.
    relaxation_violation: float = 1e-6
    relaxation_gap: float = 1e-8
    # A ray opens no pair on both sides if each smaller side is below this share of the largest.
    relaxation_overlap_share: float = 0.01

    # The most pairs that change sides, one after another, on the way to a feasible neighbour.
    flip_changes: int = 10
    # After this many worse neighbours, the walk goes to the best of them.
    flip_tries: int = 4
    # A side's appeal is divided by its distance to a random power, of up to this.
    flip_distance_exponent: float = 5

    # The nodes of HiGHS with the pairs dropped, and their growth with each turn.
    integers_nodes: int = 200
    integers_growth: int = 4
    # They are multiplied by this if dropping the pairs seems to lose nothing.
    integers_exact_factor: int = 500
    # With proved M's it gets this many times the part's basic allowance of nodes instead.
    integers_allowance_factor: int = 10

    # The random charges are the typical multiplier times ten to a power between these.
    kick_exponents: tuple[float, float] = (-2, 0.3)
    # The chance of heavy charges on a few open sides, and their size in typical multipliers.
    kick_heavy_chance: float = 2 / 3
    kick_heavy_charge: float = 30.0
    # Their number is that of the open sides to a random power, of up to this.
    kick_count_exponent: float = 0.5

    # The number of pairs that differ from the incumbent is geometric, with this chance of ending.
    leap_end_chance: float = 0.7
    # The first penalty is the break-even one times ten to a power between these.
    leap_exponents: tuple[float, float] = (-1, 0.7)

    # Two points agree in a variable if it differs by less than this, relative to 1 plus its size.
    recombine_same: float = 1e-9
    # The nodes of the tree over the choices in which they differ.
    recombine_nodes: int = 60

    # The penalty on the products, which is heavy enough that the pairs come before the objective.
    swaps_penalty: float = 1e3
    # The most penalised LPs for one set of integer values, and the most neighbours that are listed.
    swaps_lps: int = 4
    swaps_neighbours: int = 3000
    # The chance that a turn begins at the incumbent.
    swaps_incumbent_chance: float = 0.5
    # A new beginning is so many random steps away, with the upper limit left out. Up to that many
    # times as many are tried, to reach values that are new.
    swaps_steps: tuple[int, int] = (2, 5)
    swaps_step_tries: int = 5
    # The counted work of one step of that search, and of checking one neighbour against the rows.
    swaps_step_work: float = 1e5
    swaps_neighbour_work: float = 2e4

    # HiGHS cannot be stopped by counted work at its root. So the move waits until the part's basic
    # allowance of nodes, times the stall limits that have passed, is at least this.
    tangents_allowance: int = 100
    # The share of the remaining time limit that it may take, and the growth of its nodes per turn.
    tangents_time_share: float = 0.3
    tangents_growth: int = 16
    # The points of contact are rounded to this many bits, so that close tangents merge.
    tangents_bits: int = 10

    # The number of kinds of walk, which differ in their starts and in how much they vary weights.
    walk_kinds: int = 24

    # The variables in a window, and the nodes of its tree.
    windows_columns: int = 90
    windows_nodes: int = 14
    # A problem needs this many windows' worth of variables.
    windows_least_count: int = 5
    # Pairs that are reached within this share of a window's variables are well inside it.
    windows_core_share: float = 0.7
    # A window is searched only if this share of its variables have all their neighbours inside.
    windows_interior_share: float = 0.6
    # A sweep ends once that has failed this many times more often than it has held.
    windows_failures: int = 3
    # A window's tree counts a point as better by this, relative to 1 plus the value.
    windows_gain: float = 1e-7


@dataclass(frozen=True)
class ExternalSettings:
    """How HiGHS's MIP solver, SCIP and Ipopt are run, and how their answers are checked."""

    # The first two overlook a cost much below the first number, and fail on one above the second.
    least_cost: float = 1e-3
    most_cost: float = 1e9
    # They are asked for this share of the allowed gap. SCIP's is divided further.
    gap_share: float = 0.5
    scip_gap_divisor: int = 5
    # They leave this share of the remaining time, so that their point can be solved again.
    cleaning_share: float = 0.03
    # Our audit gets this many times its usual nodes if one has finished and left a gap.
    open_gap_audit_factor: int = 10
    # The feasibility tolerances that each tries, in order.
    mip_tolerances: tuple[float, ...] = (1e-6, 1e-8, 1e-10)
    scip_tolerances: tuple[float, ...] = (1e-7, 1e-6)
    # A quadratic objective is multiplied until the allowed gap is this many of SCIP's tolerances.
    scip_gap_in_tolerances: float = 100.0

    # SCIP's floor lies this many times 1 plus the incumbent's size below the incumbent.
    floor_depth: int = 10
    # A bound is above the floor if it clears it by this, relative to 1 plus the floor's size.
    floor_margin: float = 1e-4
    # The most floors that are tried.
    most_floors: int = 8
    # SCIP's run with presolve gets this many nodes, and twice those of the run without.
    second_run_nodes: int = 1000

    # Ipopt's objective must agree with the piece's optimum to this relative error.
    ipopt_agreement: float = 1e-7
    # A multiplier below minus this has the wrong sign.
    ipopt_wrong_sign: float = 1e-7
    # On a second try each equality is widened by this much each way.
    ipopt_equality_width: float = 1e-10


@dataclass(frozen=True)
class WorkerSettings:
    """How long to wait for other processes, in seconds."""

    # How often the clock is looked at while jobs run.
    poll_seconds: float = 0.2
    # Our pool is kept for the next solve, unless an abandoned job takes longer than this to end.
    grace_seconds: float = 1.0
    # A worker exits after this long with no job.
    idle_seconds: float = 10


SCHEDULING = SchedulingSettings()
PROOF = ProofSettings()
LIMITS = LimitSettings()
CURVES = CurveSettings()
MOVES = MoveSettings()
EXTERNAL = ExternalSettings()
WORKERS = WorkerSettings()
