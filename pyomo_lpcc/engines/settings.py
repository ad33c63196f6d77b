"""The tolerances and limits with which the outside solvers are run, in scaled units."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class HighsSettings:
    """How HiGHS solves LPs."""

    # The breach of a limit that HiGHS accepts as a rule.
    primal_tolerance: float = 1e-8
    # The breach that it accepts on a second try. This is the least that HiGHS allows.
    tight_primal_tolerance: float = 1e-10
    # The wrong sign in a reduced cost that HiGHS accepts.
    dual_tolerance: float = 1e-9
    # HiGHS drops smaller matrix entries than the first of these, and refuses any above the second.
    least_entry: float = 1e-12
    largest_entry: float = 1e30
    # HiGHS takes a limit or cost of this size for infinite.
    infinity: float = 1e100
    # From this many nonzeros on, a solve from scratch takes long enough to plan for.
    large_nonzeros: int = 20_000
    # A starting point within this distance of a limit is put on it.
    snap_distance: float = 1e-6
    # The pivots allowed for each variable and row. Only a simplex that is cycling needs so many.
    pivots_per_activity: int = 100
    # The iterations allowed to the interior method.
    interior_iterations: int = 500
    # On a large LP with no basis, the simplex gives way to the interior method once pivots times
    # nonzeros reach the first of these. It always gets the second, in pivots.
    cold_pivots_times_nonzeros: float = 3e7
    least_cold_pivots: int = 1000


@dataclass(frozen=True)
class DaqpSettings:
    """How DAQP solves small or dense QPs."""

    # The breach of a limit that DAQP accepts.
    primal_tolerance: float = 1e-9
    # On a singular QP, DAQP's proximal steps end when they are this short.
    proximal_tolerance: float = 1e-11
    # The iterations allowed are the first of these, plus the second for each variable.
    base_iterations: int = 1000
    iterations_per_variable: int = 2


@dataclass(frozen=True)
class PiqpSettings:
    """How PIQP solves sparse QPs."""

    # The absolute and the relative tolerance on the residuals.
    tolerance: float = 1e-10
    # The interior iterations allowed.
    iterations: int = 100


HIGHS = HighsSettings()
DAQP = DaqpSettings()
PIQP = PiqpSettings()
