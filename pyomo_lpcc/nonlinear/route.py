"""The route for a problem with nonlinear terms: homotopy, piece, descent, jumps, verdict."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.nonlinear.points import Feasible, Points
from pyomo_lpcc.nonlinear.program import Point, Program
from pyomo_lpcc.nonlinear.starts import Starts
from pyomo_lpcc.nonlinear.steps import Tangents
from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import Vector, has_objective
from pyomo_lpcc.ranges import Piece, piece_of
from pyomo_lpcc.reductions.solver_input import SolverInput
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Finish, Result, Stage
from pyomo_lpcc.terms import Terms
from pyomo_lpcc.verdict import nothing_found

# The two homotopies: a rising charge on the products, and a falling limit on each.
PENALTIES = (0.1, 1.0, 10.0, 100.0, 1e3, 1e4, 1e6)
LIMITS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8)
# The pairs name a piece once no smaller side is above this.
PARTED = 1e-4
# An endpoint within this many times the noise of the best value may be the best point again.
SAME = 1e3
STARTS, MOST_TRIES, MOST_STEPS = 2, 8, 20
# The tolerances mean little in a unit that is out by this factor, so the piece is solved again.
OUT_OF_SCALE = 300.0


def follow_nonlinear(
    given: SolverInput, terms: Terms, options: Options, clock: Clock, log: Log
) -> Result:
    """``given.initial`` holds the model's values, with NaN where there is none."""
    search = None
    with np.errstate(all="ignore"):
        try:
            with clock.stage("derivatives"):
                program = Program(given.problem, terms, clock, dict(options.ipopt_options or {}))
            (search := _Search(program, options, clock, log)).run(given)
        except (TimeUp, KeyboardInterrupt) as halt:
            stopped = nothing_found(halt, clock)
            return stopped if search is None else search.points.result(stopped.stopped_by)
        return search.points.result(None)


class _Search:
    def __init__(self, program: Program, options: Options, clock: Clock, log: Log) -> None:
        self.program, self.options, self.clock, self.log = program, options, clock, log
        self.starts, self.points = Starts(program, options.seed), Points(program, clock, log)
        self.has_goal, self.has_pairs = has_objective(program.problem), program.problem.pairs > 0
        self.tried: set[bytes] = set()

    def run(self, given: SolverInput) -> None:
        program, options, starts = self.program, self.options, self.starts
        values = (
            np.full(program.size, np.nan)
            if given.initial is None
            else given.initial[program.variables]
        )
        first = starts.completed(values)
        program.choose_units([first, starts.near(first, 0.1)])
        if not self.has_goal and self._keep(Point(values), "warm start", "endpoint"):
            return
        for z in given.hints if given.guess is None else (given.guess,):
            self._finish(Point(starts.completed(z[program.variables])), "warm start")
        is_brief = (options.starts or 1) == 1 and options.effort <= 1
        if given.guess is not None and is_brief and self._is_certified():
            return
        count = 0
        while self._wants_start(count):
            share = 0.3 * min(count - 1, 10)
            self._track(first if count < 2 else starts.completed(starts.near(first, share)), count)
            count += 1
        if self.points.best is None:
            # A feasible start is an answer, even if Ipopt could make nothing of it.
            self._keep(Point(first), "warm start", "endpoint")
        if self.has_goal and self.has_pairs and options.starts != 1 and options.search_nodes != 0:
            self._jump()

    def _is_certified(self) -> bool:
        best = self.points.best
        return best is not None and bool(
            not self.has_goal or (best.verdict and best.verdict.stationarity)
        )

    def _wants_start(self, count: int) -> bool:
        """One more follows a point that may be a saddle, and several while there is none."""
        options, best = self.options, self.points.best
        usual = options.starts or max(STARTS * options.effort, 1)
        if best is None:
            return count < max(usual, MOST_TRIES * options.effort)
        is_minimum = best.verdict is not None and best.verdict.is_minimum
        is_sure = self._is_certified() and (is_minimum or options.starts is not None)
        return self.has_goal and count < usual + (not is_sure)

    def _track(self, x: Vector, count: int) -> None:
        for point in self._homotopy(x, by_penalty=not count % 2):
            if self._finish(point, "more starts" if count else "first curve"):
                break
        best = self.points.best
        self.log.line(
            f"start {count + 1}: {f'best {self.log.objective(best.value)}' if best else 'no point'}"
        )

    def _homotopy(self, x: Vector, by_penalty: bool) -> Iterator[Point]:
        """Yields the points at which the pairs have parted, and the last."""
        point, program, levels = Point(x), self.program, PENALTIES if by_penalty else LIMITS
        # With no objective or no pairs, there is nothing for the level to weigh.
        is_one = not self.has_pairs or (by_penalty and not self.has_goal)
        for level in (1.0,) if is_one else levels:
            stage = "whole" if is_one else "cold" if point.duals is None else "warm"
            most, penalty = (np.inf, level) if by_penalty else (level, 0.0)
            with self.clock.stage("tracking"):
                new = program.solve(
                    stage, point, program.limits(program.ranges.relaxed), most, penalty
                )
            overlap = program.sides(new.x).min(axis=0).max(initial=0.0)
            self.log.line(
                f"{'penalty' if by_penalty else 'limit'} {level:g}: {new.iterations} iterations, "
                f"complementarity {overlap:.1e}{'' if new.has_converged else ', not converged'}"
            )
            if self.clock.remaining() <= 0:
                self._keep(Point(new.x), "first curve", "endpoint")
            self.clock.check()
            # A slight penalty may leave the objective unbounded, and then the start is kept.
            point = new if new.has_converged or (not by_penalty and np.isfinite(overlap)) else point
            has_parted = (new.has_converged and overlap <= PARTED) or most <= PARTED
            if has_parted or is_one or level == levels[-1]:
                yield new

    def _finish(self, point: Point, stage: Stage) -> bool:
        """On the nearest piece, or else on the one that the tangents name."""
        if not np.isfinite(self.program.activities(point.x)).all():
            return False
        if not self.has_goal and self._keep(point, stage, "endpoint", share=1e-2):
            return True
        best, value = self.points.best, self.program.problem.objective(self.program.z(point.x))
        # Most starts come back to the best point, and it need not be finished again.
        if (
            best
            and self._is_certified()
            and abs(value - best.value) <= SAME * best.noise
            and np.allclose(point.x, best.point.x, 1e-3, 1e-3)
        ):
            return True
        found = self._descend(point, piece_of(*self.program.sides(point.x)), stage, "ipopt")
        if not found and self.has_pairs and (piece := self._piece_within(point, 0.1)) is not None:
            found = self._descend(point, piece, stage, "repair")
        if not found:
            self._keep(Point(point.x), stage, "endpoint")
        return found

    def _descend(self, start: Point, piece: Piece, stage: Stage, finish: Finish) -> bool:
        """Solve the piece, and those to which the tangents lead down. False if it has no point."""
        program, last = self.program, None
        for _ in range(MOST_STEPS):
            found = self._solve_piece(start, piece, stage, "descent" if last else finish)
            if (
                found is None
                or not self.has_goal
                or (last and found.value > last.value + last.noise)
            ):
                return bool(found or last)
            with self.clock.stage("certificate"):
                verdict = Tangents(program, found.point.x, self.options, self.clock).verdict(
                    found.point, piece
                )
            found.verdict = replace(
                verdict, duals=verdict.duals * program.weights / program.goal_weight
            )
            if verdict.downhill is None:
                break
            start, piece, last = found.point, verdict.downhill, found
        return True

    def _jump(self) -> None:
        """To the pieces that the tangents favour further off, while that gains."""
        last = np.inf
        while (best := self.points.best) and best.value < last - best.noise:
            piece, last = self._piece_within(best.point, 1.0), best.value
            if piece is not None and piece.tobytes() not in self.tried:
                self._descend(best.point, piece, "search", "ipopt")

    def _piece_within(self, point: Point, radius: float) -> Piece | None:
        with self.clock.stage("tangents"):
            return Tangents(self.program, point.x, self.options, self.clock).piece_within(radius)

    def _solve_piece(
        self, point: Point, piece: Piece, stage: Stage, finish: Finish
    ) -> Feasible | None:
        program = self.program
        self.tried.add(piece.tobytes())
        if point.duals is not None:
            point = replace(
                point, duals=point.duals * (np.arange(len(point.duals)) < len(program.kept))
            )
        with self.clock.stage("pieces"):
            is_sharpened = False
            for _ in range(MOST_STEPS):
                point = program.solve("exact", point, program.limits(piece))
                around = [point.x, self.starts.near(point.x, 0.1)]
                if not point.has_converged:
                    break
                is_moved = not is_sharpened and program.choose_units(around, OUT_OF_SCALE)
                if not (is_moved or (is_sharpened := program.sharpen(point, piece))):
                    break
                point = Point(point.x)
        found = self.points.keep(point, piece, stage, finish, self.options.feasibility_tolerance)
        self.clock.check()
        return found

    def _keep(
        self, point: Point, stage: Stage, finish: Finish, share: float = 1.0
    ) -> Feasible | None:
        piece = piece_of(*self.program.sides(point.x))
        return self.points.keep(
            point, piece, stage, finish, share * self.options.feasibility_tolerance
        )
