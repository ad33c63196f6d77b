"""Lets SCIP close the gap, with an SOS1 constraint for each pair and our incumbent as its start."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pyomo_lpcc.engines.scip import FAILED, ScipOutcome, solve_with_scip
from pyomo_lpcc.problem import unchecked_copy_with
from pyomo_lpcc.reductions.switches import LeakproofRows
from pyomo_lpcc.search.external import (
    ExternalBound,
    ExternalUnits,
    take_external_bound,
    take_external_point,
)
from pyomo_lpcc.search.move import Move, Turn
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.settings import EXTERNAL

# After presolve, SCIP's SOS1 cuts remove the optimum of about one small LPCC in 800.
WITHOUT_PRESOLVE: dict[str, float] = {"presolving/maxrounds": 0}


class ScipProof(Move):
    """Runs SCIP on a whole part. It is the only prover for a nonconvex objective."""

    name = "scip"

    def is_ready(self, part: Part) -> bool:
        """Return whether the user has asked for a global proof, and so has SCIP installed."""
        return part.budget.proves_globally

    def run(self, turn: Turn) -> None:
        """Give SCIP's better points and its bound to the part."""
        found = _ScipRuns(turn).bound()
        if found is None:
            turn.part.note_remark("SCIP gave no usable bound.")
        else:
            take_external_bound(turn, found, turn.clock)


def _least_factor(part: Part) -> float:
    """Return a factor on the objective at which SCIP's tolerance is well within the allowed gap.

    SCIP holds a quadratic objective in a constraint, which it meets to an absolute tolerance. A
    large penalty cost makes the scaled value tiny, and that tolerance would then swamp the gap.
    """
    if part.problem.hessian is None or not part.pool:
        return 1.0
    allowed_gap = part.value - part.gap.below(part.value)
    return EXTERNAL.scip_gap_in_tolerances * EXTERNAL.scip_tolerances[0] / allowed_gap


class _ScipRuns:
    """States a part for SCIP, and runs it as often as it takes to get a bound that can be used."""

    def __init__(self, turn: Turn) -> None:
        """State the turn's part for SCIP, with its objective multiplied to suit SCIP's tolerances.

        Rows in which a binary switches a large limit are restated, so that they cannot leak.
        """
        self._turn = turn
        self._part = turn.part
        self._units = ExternalUnits.of(turn.part, _least_factor(turn.part))
        problem = turn.part.problem
        factor = self._units.factor
        hessian = None if problem.hessian is None else factor * problem.hessian
        self._stated = LeakproofRows(
            unchecked_copy_with(problem, cost=factor * problem.cost, hessian=hessian)
        )

    def bound(self) -> ExternalBound | None:
        """Return SCIP's bound on the part's scaled objective, or None if SCIP has failed.

        SCIP misjudges unbounded LPs. So while the part has no bound, the objective is cut off at a
        floor. A point that reaches the floor is a better one, and the run is repeated with a lower
        floor. A bound at the floor says nothing about the true objective.
        """
        part = self._part
        for _ in range(EXTERNAL.most_floors):
            floor = self._floor()
            value_before = part.value
            outcome = self._run(floor, WITHOUT_PRESOLVE)
            if outcome.status == FAILED:
                return None
            bound = self._confirmed_bound(outcome, floor) / self._units.factor
            margin = EXTERNAL.floor_margin * (1 + abs(floor))
            is_above_floor = floor == -np.inf or bound > floor + margin
            if is_above_floor or outcome.stopped or part.value >= value_before:
                if not (is_above_floor and self._units.shows_all_costs):
                    bound = -np.inf
                return ExternalBound("SCIP", bound, has_finished=True, was_stopped=outcome.stopped)
        return None

    def _floor(self) -> float:
        """Return a value well below the incumbent's, or -inf if the part has a bound already."""
        part = self._part
        if part.bound > -np.inf:
            return -np.inf
        if not part.pool:
            return 0.0
        return part.value - EXTERNAL.floor_depth * (1 + abs(part.value))

    def _confirmed_bound(self, outcome: ScipOutcome, floor: float) -> float:
        """Return the bound of a run without presolve, or a second run's if that is weaker.

        On quadratic objectives it is without presolve that SCIP has been seen to err. So there it
        also runs with presolve, for about as many nodes.
        """
        if self._part.problem.hessian is None or outcome.stopped:
            return outcome.bound
        nodes = EXTERNAL.second_run_nodes + 2 * outcome.nodes
        second = self._run(floor, {"limits/totalnodes": nodes})
        if second.status in ("optimal", "gaplimit"):
            return min(outcome.bound, second.bound)
        return outcome.bound

    def _run(self, floor: float, settings: Mapping[str, float]) -> ScipOutcome:
        """Run SCIP with those settings, and add its point to the pool if it is a better one.

        The scaled objective is cut off below ``floor``. The outcome's bound is in SCIP's multiplied
        units, and is exact only to its tolerance. So a tight one goes first, though it may fail.
        """
        turn = self._turn
        part = self._part
        units = self._units
        start = self._stated.reduce(part.incumbent.z) if part.pool else None
        gaps = {
            "limits/absgap": units.absolute_gap / EXTERNAL.scip_gap_divisor,
            "limits/gap": units.relative_gap / EXTERNAL.scip_gap_divisor,
        }
        for tolerance in EXTERNAL.scip_tolerances:
            outcome = solve_with_scip(
                self._stated.problem,
                turn.clock.sooner(EXTERNAL.cleaning_share),
                start,
                {**settings, **gaps, "numerics/feastol": tolerance},
                lambda nodes: turn.log.still_working(f"scip: {nodes} nodes"),
                units.factor * floor,
            )
            turn.count_nodes(outcome.nodes)
            turn.log.still_working(f"scip: {outcome.status} after {outcome.nodes} nodes")
            if outcome.status != FAILED:
                break
        if outcome.z is not None:
            take_external_point(part, self._stated.restore(outcome.z), "scip", turn.clock)
        return outcome
