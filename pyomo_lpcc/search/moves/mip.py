"""Hands a whole part to HiGHS's MIP solver, as a mixed-integer linear program.

That is possible if the objective is linear and both sides of every pair have proved bounds, which
serve as M's. A part with integers and no pairs needs none. The moves ``integers`` and ``tangents``
use the functions here too.
"""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.mip import solve_mip
from pyomo_lpcc.reductions.tightening import MixedInteger, as_mixed_integer
from pyomo_lpcc.search.external import (
    ExternalBound,
    ExternalUnits,
    take_external_bound,
    take_external_point,
)
from pyomo_lpcc.search.move import Move, Turn
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.settings import EXTERNAL


class MipProof(Move):
    """Lets HiGHS's MIP solver close the gap."""

    name = "mip"

    def is_ready(self, part: Part) -> bool:
        """Return whether the objective is linear and bounded on the relaxation."""
        return suits_mip_solver(part)

    def run(self, turn: Turn) -> None:
        """Solve the part as a MILP, if every side has a proved bound."""
        milp = exact_milp(turn.part)
        if milp is not None:
            solve_exact_milp(turn, milp, turn.clock)


class PlainMip(MipProof):
    """Solves a part that has integers and no pairs, before any curve is tracked."""

    def is_ready(self, part: Part) -> bool:
        """Return whether the part is a MILP as it stands, with a bounded relaxation."""
        return part.is_plain_mip and suits_mip_solver(part)


def suits_mip_solver(part: Part) -> bool:
    """Return whether the objective is linear and has a finite lower bound."""
    return part.problem.hessian is None and part.bound > -np.inf


def exact_milp(part: Part) -> MixedInteger | None:
    """Return the part as a MILP with a binary for each pair, or None if some side has no bound.

    If the tree has tightened the relaxation, the MILP has its bounds and cuts, and is exact only
    for the points below its cutoff.
    """
    ranges = part.ranges if part.tightened is None else part.tightened.ranges
    return as_mixed_integer(ranges, ranges.relaxed)


def solve_exact_milp(
    turn: Turn, milp: MixedInteger, clock: Clock, node_limit: int | None = None
) -> None:
    """Solve the MILP from ``exact_milp``, and give its point and its bound to the part.

    HiGHS's tolerance can let a large M leak, so that its optimum is not a point of the problem
    and a gap remains. It is then run again with a tighter tolerance.
    """
    part = turn.part
    cutoff = np.inf if part.tightened is None else part.tightened.cutoff
    for tolerance in EXTERNAL.mip_tolerances:
        found = run_mip_solver(turn, milp, clock, node_limit, cutoff, tolerance)
        take_external_bound(turn, found, clock)
        if part.is_settled or not found.has_finished:
            return


def run_mip_solver(
    turn: Turn,
    milp: MixedInteger,
    clock: Clock,
    node_limit: int | None,
    cutoff: float = np.inf,
    tolerance: float | None = None,
) -> ExternalBound:
    """Run HiGHS on a MILP that stands for the part, offer its point, and return its bound.

    HiGHS starts from the incumbent, and ignores all points whose scaled value is above ``cutoff``.
    ``tolerance`` is its feasibility tolerance. None means its default, and no limit on the nodes.
    """
    part = turn.part
    units = ExternalUnits.of(part)
    settings: dict[str, float] = {
        "mip_abs_gap": units.absolute_gap,
        "mip_rel_gap": units.relative_gap,
        "objective_bound": units.factor * cutoff,
    }
    if tolerance is not None:
        settings["mip_feasibility_tolerance"] = tolerance
    if node_limit is not None:
        settings["mip_max_nodes"] = node_limit
    start = None
    if part.pool:
        start = milp.extended(part.incumbent.z, part.incumbent.left, part.incumbent.right)
    outcome = solve_mip(
        milp.matrix,
        units.factor * milp.cost(part.problem.cost),
        (milp.lower, milp.upper),
        milp.integer,
        start,
        clock.sooner(EXTERNAL.cleaning_share),
        **settings,
    )
    turn.count_nodes(outcome.nodes)
    if outcome.z is not None:
        take_external_point(part, outcome.z[: part.problem.size], "mip", clock)
    bound = -np.inf
    if units.shows_all_costs:
        bound = min(outcome.bound / units.factor, cutoff)
    has_nodes_left = node_limit is None or outcome.nodes < node_limit
    has_finished = has_nodes_left and not outcome.stopped
    return ExternalBound("HiGHS's MIP solver", bound, has_finished, outcome.stopped, outcome.z)
