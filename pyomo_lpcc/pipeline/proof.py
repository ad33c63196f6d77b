"""``prove_global=True``: SCIP takes our point as its incumbent and closes the gap."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.engines.scip import FAILED, ScipOutcome, solve_with_scip
from pyomo_lpcc.options import Options
from pyomo_lpcc.pieces.finish import finish_from
from pyomo_lpcc.pipeline.findings import Progress
from pyomo_lpcc.pipeline.part import Part
from pyomo_lpcc.pipeline.search import Search
from pyomo_lpcc.problem import derived
from pyomo_lpcc.reductions.switches import Switches

# After presolve, SCIP's SOS1 cuts remove the optimum of about one small LPCC in 800.
SETTINGS: dict[str, Any] = {"presolving/maxrounds": 0}
# SCIP's bound is exact only to its tolerance, so a tight one goes first, though it may fail.
TOLERANCES = (1e-7, 1e-6)
# SCIP overlooks a cost much below the first, and fails on one much above the second.
LEAST_COST, MOST_COST = 1e-3, 1e9
# SCIP stops this early, as a share of the time left, so that its point can be cleaned.
CLEANING_SHARE = 0.05
FLOORS = 8
NO_BOUND = "SCIP gave no usable bound."


def prove(part: Part, clock: Clock, progress: Progress, options: Options) -> None:
    """SCIP shows no evidence for its bound, so our own search tries to confirm or refute it."""
    bound = _Scip(part, clock, progress, options).bound()
    if bound is None:
        part.remark = NO_BOUND
        return
    search = Search(part, clock, progress)
    try:
        closed = bound >= part.judge.gap.below(part.value)
        # If SCIP has finished and a gap is left, its tolerances are the cause.
        search.whole(part.budgets.audit if closed else part.budgets.rescue)
    finally:
        # A bound above a verified point is SCIP's mistake, and proves nothing.
        if not part.settled and part.judge.gap.below(bound) > part.value:
            part.remark = NO_BOUND
        elif not part.settled and bound > part.bound:
            part.bound, part.bound_from = bound, "SCIP"


class _Scip:
    def __init__(self, part: Part, clock: Clock, progress: Progress, options: Options) -> None:
        self.part, self.clock, self.progress = part, clock, progress
        problem = part.problem
        costs = abs(problem.cost[problem.cost != 0])
        self.factor = max(1.0, LEAST_COST / costs.min(initial=1.0))
        self.sees_costs = self.factor * costs.max(initial=0.0) <= MOST_COST
        self.factor = min(self.factor, MOST_COST / costs.max(initial=1.0))
        hessian = None if problem.hessian is None else self.factor * problem.hessian
        self.stated = Switches(derived(problem, cost=self.factor * problem.cost, hessian=hessian))

    def bound(self) -> float | None:
        """SCIP's bound, after any better point of its own has been taken."""
        part = self.part
        for _ in range(FLOORS):
            # SCIP misjudges an unbounded LP, so the objective stops at a floor. A point that
            # reaches the floor is a better one, or names a piece with a ray.
            floor = -np.inf
            if part.bound == -np.inf:
                floor = part.value - 10 * (1 + abs(part.value)) if part.candidates else 0.0
            before, outcome = part.value, self._run(floor)
            bound = outcome.bound / self.factor
            usable = self.sees_costs and (
                floor == -np.inf or bound > floor + 1e-4 * (1 + abs(floor))
            )
            if outcome.stopped:
                if usable and part.bound < bound <= part.value:
                    part.bound, part.bound_from = bound, "SCIP"
                self.clock.check()
                raise TimeUp
            if outcome.status == FAILED:
                return None
            if usable or part.value >= before:
                return bound if usable else -np.inf
        return -np.inf

    def _run(self, floor: float) -> ScipOutcome:
        part = self.part
        incumbent = self.stated.reduce(part.best.z) if part.candidates else None
        gap = 0.1 * (part.value - part.judge.gap.below(part.value)) if part.candidates else 0.0
        # The gap allowed shrinks with the objective, which SCIP may yet lower.
        gap = min(gap, 0.1 * part.judge.gap.tolerance * part.judge.gap.unit)
        for tolerance in TOLERANCES:
            settings = SETTINGS | {
                "numerics/feastol": tolerance,
                "limits/absgap": self.factor * gap,
            }
            outcome = solve_with_scip(
                self.stated.problem,
                self.clock.sooner(CLEANING_SHARE),
                incumbent,
                settings,
                lambda nodes: self.progress.working(f"scip: {nodes} nodes"),
                self.factor * floor,
            )
            part.nodes += outcome.nodes
            self.progress.working(f"scip: {outcome.status} after {outcome.nodes} nodes")
            if outcome.status != FAILED:
                break
        if outcome.z is not None:
            z = self.stated.restore(outcome.z)
            if part.problem.objective(z) < part.judge.gap.just_below(part.value):
                for vertex, finish in finish_from(part.lp(self.clock), z):
                    part.offer(vertex, "scip", finish)
                self.progress.found("scip", part.value)
        return outcome
