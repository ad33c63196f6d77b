"""The feasible points of a nonlinear problem, and the result that the best of them makes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.judge import is_feasible
from pyomo_lpcc.nonlinear.program import Point, Program
from pyomo_lpcc.nonlinear.steps import Verdict
from pyomo_lpcc.problem import has_objective
from pyomo_lpcc.ranges import Piece
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Finish, Gain, Result, Solution, Stage, Status, Stop
from pyomo_lpcc.verdict import STOPPED

NOTHING = (
    "No feasible point was found. That proves nothing about a nonlinear model: try other initial "
    "values, bounds on the variables, or more effort."
)
UNDECIDED = (
    "The point is feasible and {}: no direction improves it to first order. The model is nonlinear "
    "and the second-order test was undecided, so it may be a saddle and not a minimum."
)
MOST_KEPT = 5


@dataclass(eq=False)
class Feasible:
    point: Point
    piece: Piece
    value: float
    noise: float  # a difference in value that the tolerances could explain
    stage: Stage
    finish: Finish
    verdict: Verdict | None = None  # with its duals in the model's units

    def rank(self) -> float:
        """A certified point leads one that is better only by leaning on the tolerances."""
        if self.verdict is None or not self.verdict.stationarity:
            return self.value
        return self.value - (100 + self.verdict.is_minimum) * self.noise


class Points:
    def __init__(self, program: Program, clock: Clock, log: Log) -> None:
        self._program, self._clock, self._log = program, clock, log
        self._kept: list[Feasible] = []
        self._history: list[Gain] = []

    @property
    def best(self) -> Feasible | None:
        return min(self._kept, key=Feasible.rank, default=None)

    def keep(
        self, point: Point, piece: Piece, stage: Stage, finish: Finish, tolerance: float
    ) -> Feasible | None:
        problem, z, best = self._program.problem, self._program.z(point.x), self.best
        if not is_feasible(problem, z, tolerance):
            return None
        value = problem.objective(z)
        noise = 1e-7 * (abs(value) + 1e-2 / self._program.goal_weight)
        if best is None or value < best.value - noise:
            self._history.append(Gain(stage, self._clock.elapsed(), value, None))
            self._log.gain(self._history[-1])
        new = Feasible(point, piece, value, noise, stage, finish)
        self._kept = [*sorted(self._kept, key=Feasible.rank)[:MOST_KEPT], new]
        return new

    def result(self, stop: Stop | None) -> Result:
        program, problem, best = self._program, self._program.problem, self.best
        message = STOPPED.format(stop) if stop else NOTHING
        result = Result("no_solution", message, stopped_by=stop, seconds=self._clock.seconds)
        if best is None:
            return result
        verdict = best.verdict or Verdict(np.zeros(len(program.kept)), np.inf)
        if not has_objective(problem):
            verdict, stop = Verdict(0 * verdict.duals, 0.0, "strong", True), None
        duals, z = np.zeros(len(program.ranges.own_lower)), program.z(best.point.x)
        duals[program.kept] = verdict.duals
        multipliers = program.ranges.multipliers(best.piece, None, duals)
        facts = problem.violation(z), multipliers, verdict.residual, verdict.stationarity
        status, message = _described(verdict, has_objective(problem))
        return replace(
            result,
            status=status,
            message=message + f" Stopped by the {stop}." * bool(stop),
            solutions=(Solution(z, best.value, *facts, best.stage, best.finish),),
            bound=best.value if status == "optimal" else None,
            stopped_by=stop,
            history=tuple(self._history),
        )


def _described(verdict: Verdict, has_goal: bool) -> tuple[Status, str]:
    if not has_goal:
        return "optimal", "The point is feasible, and there is no objective."
    if not verdict.stationarity:
        return "feasible", "The point is feasible; local optimality was not proved."
    kind = "strongly stationary" if verdict.stationarity == "strong" else "B-stationary"
    if not verdict.is_minimum:
        return "feasible", UNDECIDED.format(kind)
    return (
        "locally_optimal",
        f"The point is {kind} and passes a second-order test, so it is locally optimal.",
    )
