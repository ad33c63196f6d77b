"""The tuning constants of the studies, each with its meaning and its unit."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SweepSettings:
    """Say how ``sweep`` shares its work among the values."""

    # The number of neighbouring values that are solved in order, each from the one before.
    run_length: int = 8
    # The share of the usual effort for a value that has no neighbour's point to start from.
    cold_effort: float = 0.25
    # The share of the usual effort for a value that has one.
    warm_effort: float = 0.04
    # A sweep with no more than this number of values gives a cold start the whole effort.
    few_values: int = 2
    # A neighbour's answer replaces a value's own if it is better by this share of the objective.
    least_gain: float = 1e-9


@dataclass(frozen=True)
class DataRateSettings:
    """Say at which values the model is read, to find how its data depend on a parameter."""

    # The longest step between readings, as a share of the parameter's size or of 1 if that is more.
    longest_step: float = 0.125
    # The shortest step, as a share of the parameter's size, or of 1 if the parameter is 0.
    shortest_step: float = 4e-6
    # If the model is refused at the shortest step, shorter ones are tried down to this share.
    last_resort_step: float = 1e-13
    # Such a step counts only if it changes some number of the problem by more than this share.
    visible_change: float = 1e-7
    # Each step is this many times shorter than the last. A power of two adds no rounding.
    step_ratio: float = 16.0
    # A rate has settled if a quadratic and a cubic fit agree on it to this share.
    agreement: float = 1e-7
    # The rounding error of a fit, as a share of the numbers that it is fitted to.
    rounding: float = 1e-14
    # Two fitted limits are one number if they differ by no more than this share.
    equal_limits: float = 1e-12


@dataclass(frozen=True)
class SensitivitySettings:
    """Say what ``sensitivity`` counts as zero, as near and as equal."""

    # The error that every variable is taken to have, in the model's units.
    absolute_error: float = 1e-11
    # The further error of a variable, as a share of its value.
    relative_error: float = 1e-11
    # The error that a binding row passes on to its variables, as a share of the row's terms.
    row_error: float = 1e-14
    # The rounding error of the objective's gradient, as a share of its terms.
    gradient_rounding: float = 1e-14
    # A row passes its error on if its slack is less than this share of its terms.
    binding_slack: float = 1e-6
    # A rate of change is zero if it is less than this share of the terms that add up to it.
    cancellation: float = 1e-9
    # How far the model's values may be moved to make them feasible, as a share of 1 + |value|.
    repair_radius: float = 2e-6
    # A point is near the model's if no variable differs by more than this share of 1 + |value|.
    near_radius: float = 1e-2
    # A near point beats the model's if it is better by this share of max(1, |objective|).
    beaten_gap: float = 1e-6
    # The steps at which tied solutions are looked for, as the greatest share by which they change
    # a limit, a row or a cost. They are tried in order.
    probe_shares: tuple[float, ...] = (1e-3, 1e-5, 1e-7, 1e-9)
    # If a probe of this share or less finds no optimum, no shorter one is tried. It would only be
    # feasible within the solver's tolerance.
    decisive_share: float = 1e-5
    # A probe is traced back with the help of further ones, at these shares of its step.
    tracing_shares: tuple[float, ...] = (0.1, 0.02)
    # A tied point is the model's own if no variable differs by more than this share of its scale.
    # The objective is flat at a smooth optimum, so a solver finds its place only roughly.
    same_point: float = 1e-4
    # The errors that the objective's gradient may have, as shares of its terms. They are tried in
    # order, and a point that needs more than the last is not a solution.
    gradient_errors: tuple[float, ...] = (1e-10, 1e-8, 1e-6)
    # Two slopes make a kink if they differ by this share of the greater one, beyond their errors.
    kink_share: float = 1e-6
    # The solver's options for the small problems that are solved on the way.
    effort: float = 0.125
    optimality_tolerance: float = 1e-11
    feasibility_tolerance: float = 1e-8


@dataclass(frozen=True)
class SnappingSettings:
    """Say how a solver's point is put exactly on the limits that it nearly meets."""

    # The noise that a variable may have, as shares of its scale. They are tried in order.
    noise_shares: tuple[float, ...] = (1e-7, 1e-9, 1e-11, 1e-13)
    # What is added to every variable's scale, in the model's units, since a zero has noise too.
    least_scale: float = 0.1
    # What makes dependent rows solvable, beside equilibrated entries of about 1.
    regularisation: float = 1e-12
    # The number of steps of iterative refinement, and of passes that equilibrate the matrix.
    refinements: int = 4
    scaling_passes: int = 8


@dataclass(frozen=True)
class WorstCaseSettings:
    """Say what ``worst_case`` counts as positive, and how much of its answer is printed."""

    # A multiplier or a slack is positive if it is more than this, in the model's units.
    positive_side: float = 1e-6
    # The number of broken constraints that are printed.
    most_listed: int = 10


@dataclass(frozen=True)
class BigMReportSettings:
    """Say what the check of a model's big-M values counts as a gain, and how much is printed."""

    # A smaller gain is rounding error: as a share of the objective's unit, which is at most 1, and
    # as a share of its size.
    least_gain: float = 1e-6
    least_relative_gain: float = 1e-9
    # A side grows along a ray if its slope is above this share of the ray's largest entry.
    least_slope: float = 1e-9
    # A fixed value this close to 0 or 1 may be that of a binary, copied from a solver.
    nearly_whole: float = 1e-5
    # The printed report names this many rows of each kind.
    most_listed: int = 10


SWEEP = SweepSettings()
DATA_RATES = DataRateSettings()
SENSITIVITY = SensitivitySettings()
SNAPPING = SnappingSettings()
WORST_CASE = WorstCaseSettings()
BIG_M_REPORT = BigMReportSettings()
