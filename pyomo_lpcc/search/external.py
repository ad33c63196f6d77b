"""Takes points and bounds from SCIP and from HiGHS's MIP solver.

Their points are solved again on their pieces, and so are checked like any other. Their bounds come
with no multipliers to check. So such a bound is dropped if a verified point contradicts it, our own
tree first gets a chance to confirm or refute it, and the result says whose it is.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.pieces.finish import finish_from
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.result import Stage
from pyomo_lpcc.search.move import Turn
from pyomo_lpcc.search.moves.tree import BranchAndBound
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.settings import EXTERNAL


@dataclass(frozen=True)
class ExternalBound:
    """An outside solver's bound on a part's scaled objective, and how its run has ended."""

    solver: str
    bound: float
    # Whether it ran to its end, and whether it was the clock that stopped it.
    has_finished: bool
    was_stopped: bool = False
    # Its best point, if it has one.
    z: Vector | None = None


@dataclass(frozen=True)
class ExternalUnits:
    """How to state a part's objective and its allowed gap for an outside solver."""

    # The objective is multiplied by this, so that the solver overlooks none of its costs.
    factor: float
    # False if the costs span too many orders for that. The solver's bound is then not taken.
    shows_all_costs: bool
    # The gaps at which the solver may stop. The absolute one is in the multiplied objective.
    absolute_gap: float
    relative_gap: float

    @classmethod
    def of(cls, part: Part, least_factor: float = 1.0) -> ExternalUnits:
        """Return the factor on a part's objective, and the gaps, to give to an outside solver.

        The factor lifts the smallest cost above that solver's tolerances, and is at least
        ``least_factor``, unless the largest cost would then be too large.
        """
        costs = abs(part.problem.cost[part.problem.cost != 0])
        needed = max(1.0, EXTERNAL.least_cost / costs.min(initial=1.0))
        shows_all_costs = bool(needed * costs.max(initial=0.0) <= EXTERNAL.most_cost)
        factor = min(max(needed, least_factor), EXTERNAL.most_cost / costs.max(initial=1.0))
        gap = part.gap
        absolute_gap = EXTERNAL.gap_share * factor * gap.tolerance * gap.unit / gap.parts
        relative_gap = EXTERNAL.gap_share * gap.tolerance
        if gap.constant or gap.parts > 1:
            # The whole objective could be smaller than the share of it that the solver sees.
            relative_gap = 0.0
        return cls(factor, shows_all_costs, absolute_gap, relative_gap)


def take_external_point(part: Part, z: Vector, stage: Stage, clock: Clock) -> None:
    """Solve the piece nearest to an outside solver's point, if that promises a better value.

    If there is no time left for that, the point itself is taken, provided that it is feasible.
    ``z`` is in the part's scaled variables. The points go to the part's pool, labelled with
    ``stage``.
    """
    if part.problem.objective(z) >= part.gap.just_below(part.value):
        return
    clock = clock.without_limit_on_work()  # The outside solver may have used it all.
    followers_piece = partial(part.followers_piece, z, clock)
    try:
        for point, finish in finish_from(
            part.piece_solver(clock), z, part.weights, followers_piece
        ):
            part.offer(point, stage, finish)
    except (TimeUp, KeyboardInterrupt):
        unfinished = part.piece_solver(clock).at(z)
        if unfinished is not None:
            part.offer(unfinished, stage, "endpoint")
        raise


def take_external_bound(turn: Turn, found: ExternalBound, clock: Clock, audit: bool = True) -> None:
    """Give the part an outside solver's bound, and raise TimeUp if the clock has stopped it.

    With ``audit``, our own tree first tries to confirm or refute the bound of a finished run.
    """
    part = turn.part
    try:
        if found.was_stopped:
            clock.check()
            raise TimeUp
        if found.has_finished and audit:
            _audit(turn, found.bound, clock)
    finally:
        if not part.is_settled:
            if part.gap.below(found.bound) > part.value:
                # A bound above a verified point is the solver's mistake, and proves nothing.
                part.note_remark(f"{found.solver} gave no usable bound.")
            else:
                part.raise_bound_from(found.solver, found.bound)


def _audit(turn: Turn, bound: float, clock: Clock) -> None:
    """Search a small tree of our own, which may prove the bound or find a point below it."""
    part = turn.part
    nodes = part.node_limits.audit
    if bound < part.gap.below(part.value):
        # The solver has finished and left a gap, because of its tolerances. Ours are tighter.
        nodes *= EXTERNAL.open_gap_audit_factor
    audit_turn = Turn(part, clock, turn.log, np.inf, nodes)
    BranchAndBound().run(audit_turn)
    turn.count_nodes(audit_turn.solver.solves)
