"""Turns the user's options into limits on how much the search may do.

The options that choose a method, such as ``homotopy`` and ``polish``, are read where that method
is used. The limits count curves, nodes and work, and never seconds, so that results repeat exactly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import LPCC, count_nonzeros
from pyomo_lpcc.reductions.solver_input import SolverInput
from pyomo_lpcc.search.settings import LIMITS, SCHEDULING


@dataclass(frozen=True)
class NodeLimits:
    """How many pieces, or nodes of a tree, may be solved for one part of the problem."""

    # In the whole search for a better point. It is infinite unless the options limit it.
    search: float
    # In the short search that follows ``starts=1``, or 0 for other options.
    brief: int
    # In the proof that one point is a local minimum.
    certificate: int
    # In the check of a bound from another solver. It falls as the part grows.
    audit: int


@dataclass(frozen=True)
class Budget:
    """What one solve may spend, and what it is asked to achieve."""

    seed: int
    # The curves that are tracked before the search, counting the first.
    opening_curves: float
    # The most curves before the search, if none of the earlier ones has led to a point.
    curves_without_point: float
    # The curves that there should have been in all, once the search has ended.
    closing_curves: float
    # Whether the user has chosen the number of curves.
    curves_are_fixed: bool
    # Whether the search may track curves of its own. Curves that follow folds are too slow.
    search_tracks_curves: bool
    # The ``effort`` option: the search ends after this many stall limits with no gain.
    effort: float
    # The effort of the search that comes before any proof.
    effort_before_proof: float
    # The ``search_nodes`` option, which takes the place of the stall limit, or None.
    search_nodes: int | None
    # Whether the user has asked for speed, with ``starts=1``.
    is_brief: bool
    # Whether a good warm start may take the place of the curves.
    warm_start_may_suffice: bool
    # Whether the search runs even so.
    searches_after_warm_start: bool
    # Whether the tree and SCIP go on until the gap is closed.
    proves_globally: bool
    # Whether HiGHS's MIP solver does so. A model that was written as a MILP is owed that much.
    owes_proof: bool
    # The most parts that the problem is split into. Further ones are bundled.
    most_parts: int

    def node_limits(self, problem: LPCC) -> NodeLimits:
        """Return the limits for a part with this problem. A larger one gets fewer nodes.

        They are the numbers of subproblems allowed for the whole search, for the short one after
        ``starts=1``, for a proof of local optimality, and for checking an outside solver's bound.
        """
        size = count_nonzeros(problem) + problem.size + len(problem.row_lower) + problem.pairs
        affordable = LIMITS.entries_for_nodes // (size + LIMITS.node_overhead)
        nodes = max(LIMITS.fewest_nodes, min(LIMITS.most_nodes, affordable))
        brief = 0
        if self.is_brief and nodes >= LIMITS.nodes_for_brief_search:
            brief = nodes // LIMITS.brief_divisor
        search = math.inf
        if self.search_nodes is not None:
            search = self.search_nodes
        elif self.is_brief and self.effort <= 1:
            search = brief
        certificate = max(LIMITS.fewest_certificate_nodes, LIMITS.certificate_factor * nodes)
        certificate = min(certificate, LIMITS.most_certificate_nodes)
        return NodeLimits(search, brief, certificate, nodes)


def budget_for(options: Options, solver_input: SolverInput) -> Budget:
    """Return the budget that the options give to a solve of this input."""
    owes_proof = options.prove_global or solver_input.was_mip
    most_parts = LIMITS.most_parts
    if options.starts == 1 and not options.prove_global:
        most_parts = LIMITS.most_parts_when_brief
    budget = Budget(
        seed=options.seed,
        opening_curves=options.starts or 1,
        curves_without_point=0,
        closing_curves=0,
        curves_are_fixed=options.starts is not None,
        search_tracks_curves=options.jumping,
        effort=options.effort,
        effort_before_proof=_effort_before_proof(options, solver_input, owes_proof),
        search_nodes=options.search_nodes,
        is_brief=options.starts == 1,
        warm_start_may_suffice=options.starts in (None, 1),
        searches_after_warm_start=bool(options.search_nodes) or options.effort > 1,
        proves_globally=options.prove_global,
        owes_proof=owes_proof,
        most_parts=most_parts,
    )
    if solver_input.terms is not None:
        return _for_nonlinear_problem(budget, options)
    return _with_curves_for(budget, options)


def _effort_before_proof(options: Options, solver_input: SolverInput, owes_proof: bool) -> float:
    """Return the effort for the search that comes before any proof.

    Effort is the work allowed with no gain, where 1 is the default. ``owes_proof`` says whether a
    proof of global optimality is to follow.
    """
    if owes_proof and options.effort == math.inf and options.search_nodes is None:
        # An endless search would never reach the proof, so it pauses where the default ends.
        return 1.0
    if solver_input.hints:
        # A sweep has a neighbour's answer to start from, and may ask for very little.
        return options.effort
    return max(options.effort, SCHEDULING.least_effort)


def _with_curves_for(budget: Budget, options: Options) -> Budget:
    """Return the budget with more curves outside the search, if the search will track too few.

    The search tracks none if curves follow their folds or ``polish='none'``, and few if its nodes
    are limited. Opening curves come before it, and ``closing_curves`` is the total to reach after
    it.
    """
    if options.jumping:
        usual = LIMITS.jumping_curves
    elif options.watson_start is not None:
        usual = 1
    else:
        usual = LIMITS.following_curves
    if options.polish == "none" or not options.jumping:
        return replace(
            budget,
            opening_curves=options.starts or usual,
            curves_without_point=LIMITS.curves_without_point,
        )
    if options.search_nodes == 0:
        budget = replace(budget, curves_without_point=LIMITS.curves_without_point)
    if options.search_nodes is not None and options.starts is None:
        # A limit on the search's nodes is not meant as a limit on the curves.
        budget = replace(budget, closing_curves=usual)
    return budget


def _for_nonlinear_problem(budget: Budget, options: Options) -> Budget:
    """Return the budget for a nonlinear problem: one part, no proof, more curves with effort."""
    usual = options.starts or max(LIMITS.nonlinear_curves * options.effort, 1)
    without_point = max(usual, LIMITS.nonlinear_curves_without_point * options.effort)
    return replace(
        budget,
        opening_curves=usual,
        curves_without_point=without_point,
        warm_start_may_suffice=budget.warm_start_may_suffice and options.effort <= 1,
        owes_proof=False,
        most_parts=1,
    )
