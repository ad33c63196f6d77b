"""The tuning constants that are used while a model is read."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadingSettings:
    """Settings for walking through a model."""

    # The clock and the log are looked at once in this many components.
    components_between_checks: int = 256
    # How far a fixed variable may lie outside its bounds, in its own units, before that makes
    # the model infeasible.
    fixed_value_tolerance: float = 1e-6
    # A subexpression that is nested deeper than this is read first and on its own, so that
    # Python's stack does not overflow.
    deepest_recursion: int = 50


@dataclass(frozen=True)
class FormSettings:
    """Settings for recognising written forms."""

    # Two coefficients count as equal if they differ by at most this share of their size.
    coefficient_tolerance: float = 1e-12
    # In a product with a binary, a bound of greater magnitude than this would act as a big-M.
    # Pairs are used in its place.
    largest_product_bound: float = 1e5
    # abs(e) is capped by a chord only if the bounds keep |e| below this, in the units of e.
    largest_chord_end: float = 1e9
    # The chord's height at e = 0 is multiplied by this, so that the chord is never active.
    chord_lift: float = 1.0005
    # After this many rows that are no sum of products, only the cheap tests are tried on others.
    most_failed_product_rows: int = 20
    # A product whose slope along a side is smaller than this, in the row's units for each unit
    # of the side, cannot carry that side's multiplier.
    smallest_product_slope: float = 1e-9


@dataclass(frozen=True)
class GapSettings:
    """Settings for matching a duality gap. Work is counted in *looks* at a limit or a term."""

    # A matching gives up after this many looks in which it gets no further than before...
    base_stall_looks: int = 10_000
    # ...plus this many for each limit of the model.
    stall_looks_per_limit: int = 30
    # The clock is looked at once in this many matches.
    steps_between_checks: int = 200
    # Two weights are of the same size if they differ by at most this share.
    weight_tolerance: float = 1e-9
    # The search for a gap that is spread over several rows ends once it has looked at this many
    # limits and terms without finding one...
    base_looks: int = 40_000
    # ...plus this many for each limit of the model.
    looks_per_limit: int = 100
    # The first try to match one combination of rows may look at this many for each of its terms.
    looks_per_term: int = 30
    # Each further try may look at this many times as many.
    retry_growth: int = 4
    # Of a family of like substitutions, this many are also tried singly.
    most_single_substitutions: int = 4
    # Combinations are tried in the order of their summed penalties, which have no unit.
    # None is tried whose penalty is greater than this.
    most_penalty: float = 10.0
    # Each round of substitutions has this penalty.
    round_penalty: float = 0.25
    # Each further row that holds the substituted column adds 1, for up to this many rows.
    most_rows_penalised: int = 4
    # This is added if the substituted row holds other columns that the gap has already.
    overlap_penalty: float = 2.0
    # This is added if the substituted row brings a constant that does not cancel the gap's.
    constant_penalty: float = 1.0
    # This is added if one substitution is made without the rest of its family.
    single_penalty: float = 1.5
    # This is added if the substituted column has a bound, as a follower's variables mostly do.
    bounded_penalty: float = 0.25
    # This is added if another family of substitutions has a lower penalty.
    detour_penalty: float = 2.0
    # This is added for each further try to match the same combination.
    retry_penalty: float = 1.0


READING = ReadingSettings()
FORMS = FormSettings()
GAP = GapSettings()
