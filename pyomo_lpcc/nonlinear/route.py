"""The route for a problem with nonlinear terms: homotopy, piece, descent, jumps, verdict."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.judge import is_feasible
from pyomo_lpcc.nonlinear.program import Point, Program
from pyomo_lpcc.nonlinear.steps import Tangents, Verdict
from pyomo_lpcc.nonlinear.terms import Terms
from pyomo_lpcc.options import Options
from pyomo_lpcc.pipeline.prepared import Given
from pyomo_lpcc.pipeline.verdict import STOPPED
from pyomo_lpcc.problem import Vector, has_objective
from pyomo_lpcc.ranges import Piece, piece_of
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Finish, Gain, Result, Solution, Stage, Stop

# The two homotopies: a rising charge on the products, and a falling limit on each.
PENALTIES = (0.1, 1.0, 10.0, 100.0, 1e3, 1e4, 1e6)
LIMITS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8)
# The pairs name a piece once no smaller side is above this.
PARTED = 1e-4
STARTS, MOST_TRIES, MOST_DESCENTS = 2, 8, 20
INSET = 1.0
FIRST = 0
RADII = (1.0,)
NOTHING = (
    "No feasible point was found. That proves nothing about a nonlinear model: try other initial "
    "values, bounds on the variables, or more effort."
)
UNDECIDED = (
    "The point is feasible and {}: no direction improves it to first order. The model is nonlinear "
    "and the second-order test was undecided, so it may be a saddle and not a minimum."
)


@dataclass
class _Found:
    point: Point
    piece: Piece
    value: float
    stage: Stage
    finish: Finish
    verdict: Verdict | None = None


def follow_nonlinear(
    given: Given, terms: Terms, options: Options, clock: Clock, log: Log
) -> Result:
    """``given.initial`` holds the model's values, with NaN where there is none."""
    search: _Search | None = None
    stop: Stop | None = None
    try:
        with np.errstate(all="ignore"):
            with clock.stage("derivatives"):
                search = _Search(given, terms, options, clock, log)
            search.run()
    except (TimeUp, KeyboardInterrupt) as halt:
        stop = "time limit" if isinstance(halt, TimeUp) else "interrupt"
    if search is None or not search.found:
        message = STOPPED.format(stop) if stop else NOTHING
        return Result("no_solution", message, stopped_by=stop, seconds=clock.seconds)
    return search.result(stop)


class _Search:
    def __init__(
        self, given: Given, terms: Terms, options: Options, clock: Clock, log: Log
    ) -> None:
        self.given, self.options, self.clock, self.log = given, options, clock, log
        self.program = Program(given.problem, terms, clock, dict(options.ipopt_options or {}))
        self.rng, self.relaxed = np.random.default_rng(options.seed), self.program.ranges.relaxed
        self.found: list[_Found] = []  # best first
        self.history: list[Gain] = []
        self.tried: set[bytes] = set()
        self.has_goal = has_objective(given.problem)
        n = self.program.size
        self.lower, self.upper = (limit[:n] for limit in self.program.limits(self.relaxed))

    def run(self) -> None:
        given, program, options = self.given, self.program, self.options
        unknown = np.full(given.problem.size, np.nan)
        values = (unknown if given.initial is None else given.initial)[program.variables]
        first = self._start(values)
        program.choose_units([first, self._near(first, 0.1)])
        if not self.has_goal and self._keep(
            Point(values), self._piece(values), "warm start", "endpoint"
        ):
            return
        for z in given.hints if given.guess is None else (given.guess,):
            x = (
                self._start(z[program.variables])
                if np.isnan(z[program.variables]).any()
                else z[program.variables]
            )
            self._finish(Point(x), "warm start")
        if (
            given.guess is not None
            and self.found
            and (options.starts or 1) == 1
            and options.effort <= 1
        ):
            return
        starts = options.starts or max(STARTS * options.effort, 1)
        for count in itertools.count():
            is_certified = bool(
                self.found and self.found[0].verdict and self.found[0].verdict.stationarity
            )
            if (self.found and not self.has_goal) or count >= (
                starts
                if is_certified
                else max(starts, MOST_TRIES if not self.found else starts + 1)
            ):
                break
            x = first if count < 2 else self._start(self._near(first, 0.3 * min(count - 1, 10)))
            self._track(x, count)
        if (
            options.starts != 1
            and options.search_nodes != 0
            and self.found
            and self.has_goal
            and len(self.relaxed)
        ):
            self._jump()

    def _start(self, values: Vector) -> Vector:
        """Those values, and elsewhere a point inside the bounds at which all terms are defined."""
        width = self.upper - self.lower
        inset = np.minimum(width / 2, INSET)
        for centre in (
            0.0,
            1.0,
            *(self.rng.normal(size=len(values)) * 2.0**k for k in range(-4, 12)),
        ):
            inside = np.clip(centre, self.lower + inset, self.upper - inset)
            x = np.where(np.isnan(values), inside, np.clip(values, self.lower, self.upper))
            edge = np.clip(x, self.lower + inset / 100, self.upper - inset / 100)
            if (
                (abs(self.program.z(edge)) < 1e30).all()
                and (abs(self.program.slopes(edge)[1].data) < 1e30).all()
                and (abs(self.program.slopes(edge)[0]) < 1e30).all()
            ):
                return x
            values = np.full(len(values), np.nan) if np.ndim(centre) or centre else values
        return x

    def _near(self, x: Vector, share: float) -> Vector:
        moved = x + share * (1 + abs(x)) * self.rng.uniform(-1, 1, len(x))
        inset = np.minimum((self.upper - self.lower) / 4, share / 10)
        return np.clip(moved, self.lower + inset, self.upper - inset)

    def _piece(self, x: Vector) -> Piece:
        return piece_of(*self.program.sides(x))

    def _track(self, x: Vector, count: int) -> None:
        stage: Stage = "more starts" if count else "first curve"
        for point in self._homotopy(x, by_penalty=count % 2 == FIRST):
            if self._finish(point, stage):
                break
        text = f", best {self.log.objective(self.found[0].value)}" if self.found else ", no point"
        self.log.line(f"start {count + 1}{text}")

    def _homotopy(self, x: Vector, by_penalty: bool) -> Iterator[Point]:
        """Yields the points at which the pairs have parted, and the last."""
        point, program = Point(x), self.program
        limits, levels = program.limits(self.relaxed), PENALTIES if by_penalty else LIMITS
        for level in levels:
            with self.clock.stage("tracking"):
                how = {"penalty": level} if by_penalty else {"most": level}
                new = program.solve("cold" if point.duals is None else "warm", point, limits, **how)
            self.clock.check()
            overlap = program.sides(new.x).min(axis=0).max(initial=0.0)
            self.log.line(
                f"{'penalty' if by_penalty else 'limit'} {level:g}: {new.iterations} iterations, complementarity {overlap:.1e}"
                + ", not converged" * (not new.has_converged)
            )
            # A slight penalty may leave the objective unbounded, and then the start is kept.
            point = new if new.has_converged or (not by_penalty and np.isfinite(overlap)) else point
            if (
                level == levels[-1]
                or (new.has_converged and overlap <= PARTED)
                or (not by_penalty and level <= 1e-4)
                or not len(self.relaxed)
            ):
                yield new
                if not len(self.relaxed):
                    return

    def _finish(self, point: Point, stage: Stage) -> bool:
        """On the nearest piece, or else on the one that the tangents name."""
        if not np.isfinite(self.program.activities(point.x)).all():
            return False
        found = self._solve_piece(point, self._piece(point.x), stage, "ipopt")
        if found is None and len(self.relaxed):
            with self.clock.stage("tangents"):
                piece = self._tangents(point.x).piece_within(0.1)
            found = None if piece is None else self._solve_piece(point, piece, stage, "repair")
        if found is not None:
            self._descend(found)
        return found is not None

    def _descend(self, found: _Found) -> None:
        for _ in range(MOST_DESCENTS if self.has_goal else 0):
            if found.verdict is not None or found.point.duals is None:
                return
            with self.clock.stage("certificate"):
                found.verdict = self._tangents(found.point.x).verdict(found.point, found.piece)
            self._sort()
            if (piece := found.verdict.downhill) is None:
                return
            lower = self._solve_piece(found.point, piece, found.stage, "descent")
            if lower is None or lower.value > found.value + self._noise(found.value):
                return
            found = lower

    def _jump(self) -> None:
        """To the pieces that the tangents favour further off, while that gains."""
        for radius in RADII * MOST_DESCENTS:
            best = self.found[0]
            with self.clock.stage("tangents"):
                piece = self._tangents(best.point.x).piece_within(radius)
            if piece is not None and piece.tobytes() not in self.tried:
                if found := self._solve_piece(best.point, piece, "search", "ipopt"):
                    self._descend(found)
            if self.found[0].value >= best.value - self._noise(best.value):
                return

    def _solve_piece(
        self, start: Point, piece: Piece, stage: Stage, finish: Finish
    ) -> _Found | None:
        self.tried.add(piece.tobytes())
        duals = (
            start.duals
            if start.duals is None
            else start.duals * (np.arange(len(start.duals)) < len(self.program.kept))
        )
        with self.clock.stage("pieces"):
            point = self.program.solve(
                "exact", replace(start, duals=duals), self.program.limits(piece)
            )
        found = (
            self._keep(point, piece, stage, finish)
            or self._keep(Point(start.x), piece, stage, "endpoint")
            and None
        )
        self.log.line(f"piece {point.iterations} {point.has_converged} {found and found.value}")
        self.clock.check()
        return found

    def _keep(self, point: Point, piece: Piece, stage: Stage, finish: Finish) -> _Found | None:
        problem, z = self.given.problem, self.program.z(point.x)
        if not is_feasible(problem, z, self.options.feasibility_tolerance):
            return None
        found = _Found(point, piece, problem.objective(z), stage, finish)
        if not self.found or found.value < self.found[0].value - self._noise(found.value):
            self.history.append(Gain(stage, self.clock.elapsed(), found.value, None))
            self.log.gain(self.history[-1])
        self.found.append(found)
        self._sort()
        return found

    def _sort(self) -> None:
        """A certified point leads one that is better only within the tolerances."""

        def rank(found: _Found) -> float:
            verdict = found.verdict
            credit = bool(verdict and verdict.stationarity) * 100 + bool(
                verdict and verdict.is_minimum
            )
            return found.value - credit * self._noise(found.value)

        self.found.sort(key=rank)

    def _noise(self, value: float) -> float:
        return 1e-7 * (abs(value) + 1e-2 / self.program.goal_weight)

    def _tangents(self, x: Vector) -> Tangents:
        return Tangents(self.program, x, self.options, self.clock)

    def result(self, stop: Stop | None) -> Result:
        best, program, problem = self.found[0], self.program, self.given.problem
        verdict = best.verdict or Verdict(np.zeros(len(program.kept)), np.inf)
        if not self.has_goal:
            verdict = Verdict(verdict.duals * 0, 0.0, "strong", True)
        duals, z = np.zeros(len(program.ranges.own_lower)), program.z(best.point.x)
        duals[program.kept] = verdict.duals * program.weights / program.goal_weight
        multipliers = program.ranges.multipliers(best.piece, None, duals)
        facts = problem.violation(z), multipliers, verdict.residual, verdict.stationarity
        solution = Solution(z, best.value, *facts, best.stage, best.finish)
        result = Result(
            "feasible",
            "The point is feasible; local optimality was not proved.",
            (solution,),
            stopped_by=stop,
            seconds=self.clock.seconds,
            history=tuple(self.history),
        )
        kind = "strongly stationary" if verdict.stationarity == "strong" else "B-stationary"
        if not self.has_goal:
            message = "The point is feasible, and there is no objective."
            return replace(
                result, status="optimal", message=message, bound=best.value, stopped_by=None
            )
        if verdict.is_minimum:
            message = (
                f"The point is {kind} and passes a second-order test, so it is locally optimal."
            )
            result = replace(result, status="locally_optimal", message=message)
        elif verdict.stationarity:
            result = replace(result, message=UNDECIDED.format(kind))
        return replace(result, message=result.message + f" Stopped by the {stop}." * bool(stop))
