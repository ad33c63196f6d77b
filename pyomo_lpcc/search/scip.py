"""SCIP takes our point as its incumbent, and gives its word on the gap."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.scip import FAILED, ScipOutcome, solve_with_scip
from pyomo_lpcc.problem import derived
from pyomo_lpcc.reductions.switches import Switches
from pyomo_lpcc.report.progress import Progress
from pyomo_lpcc.search.outside import CLEANING_SHARE, CostUnit, Word, take_point, take_word
from pyomo_lpcc.search.part import Part

# After presolve, SCIP's SOS1 cuts remove the optimum of about one small LPCC in 800.
SETTINGS: dict[str, Any] = {"presolving/maxrounds": 0}
# SCIP's bound is exact only to its tolerance, so a tight one goes first, though it may fail.
TOLERANCES = (1e-7, 1e-6)
FLOORS = 8


def ask_scip(part: Part, clock: Clock, progress: Progress) -> None:
    word = _Scip(part, clock, progress).word()
    if word is None:
        part.remark = "SCIP gave no usable bound."
    else:
        take_word(part, word, clock)


class _Scip:
    def __init__(self, part: Part, clock: Clock, progress: Progress) -> None:
        self.part, self.clock, self.progress, self.unit = part, clock, progress, CostUnit(part)
        problem, factor = part.problem, self.unit.factor
        hessian = None if problem.hessian is None else factor * problem.hessian
        self.stated = Switches(derived(problem, cost=factor * problem.cost, hessian=hessian))

    def word(self) -> Word | None:
        """SCIP's bound, after any better point of its own has been taken."""
        part = self.part
        for _ in range(FLOORS):
            # SCIP misjudges an unbounded LP, so the objective stops at a floor. A point that
            # reaches the floor is a better one, or names a piece with a ray.
            floor = -np.inf
            if part.bound == -np.inf:
                floor = part.value - 10 * (1 + abs(part.value)) if part.candidates else 0.0
            before, outcome = part.value, self._run(floor, SETTINGS)
            if outcome.status == FAILED:
                return None
            bound = outcome.bound
            if part.problem.hessian is not None and not outcome.stopped:
                # On quadratic objectives it is without presolve that SCIP has been seen to err.
                second = self._run(floor, {"limits/totalnodes": 1000 + 2 * outcome.nodes})
                bound = (
                    min(bound, second.bound) if second.status in ("optimal", "gaplimit") else bound
                )
            bound /= self.unit.factor
            clear = floor == -np.inf or bound > floor + 1e-4 * (1 + abs(floor))
            if clear or outcome.stopped or part.value >= before:
                usable = clear and self.unit.sees_all
                return Word("SCIP", bound if usable else -np.inf, True, outcome.stopped)
        return None

    def _run(self, floor: float, settings: dict[str, Any]) -> ScipOutcome:
        part, unit = self.part, self.unit
        incumbent = self.stated.reduce(part.best.z) if part.candidates else None
        gaps = {"limits/absgap": unit.least_gap / 5, "limits/gap": unit.relative_gap / 5}
        for tolerance in TOLERANCES:
            outcome = solve_with_scip(
                self.stated.problem,
                self.clock.sooner(CLEANING_SHARE),
                incumbent,
                settings | gaps | {"numerics/feastol": tolerance},
                lambda nodes: self.progress.working(f"scip: {nodes} nodes"),
                unit.factor * floor,
            )
            part.nodes += outcome.nodes
            self.progress.working(f"scip: {outcome.status} after {outcome.nodes} nodes")
            if outcome.status != FAILED:
                break
        if outcome.z is not None:
            take_point(part, self.stated.restore(outcome.z), "scip", self.clock)
        return outcome
