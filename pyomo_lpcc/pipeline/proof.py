"""``prove_global=True``: SCIP takes our point as its incumbent and closes the gap."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.engines.scip import FAILED, ScipOutcome, solve_with_scip
from pyomo_lpcc.options import Options
from pyomo_lpcc.pieces.lp import Unbounded
from pyomo_lpcc.pieces.ranges import piece_of
from pyomo_lpcc.pipeline.continuous import solve_continuous, solve_piece_at, stop_reason
from pyomo_lpcc.pipeline.prepared import Prepared
from pyomo_lpcc.pipeline.verdict import UNBOUNDED, Namer, describe
from pyomo_lpcc.problem import LPCC, Vector, changed, recession, with_integers_fixed
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result, Stop

# After presolve, SCIP's SOS1 cuts remove the optimum of about one small LPCC in 800.
SETTINGS = {"presolving/maxrounds": 0}
# SCIP's bound is exact only to its tolerance, so a tight one goes first, though it may fail.
TOLERANCES = (1e-7, 1e-6)
# SCIP stops this early, as a share of the time left, so that its point can be cleaned.
CLEANING_SHARE = 0.05
LEAST_CLEANING_SECONDS = 1.0
NO_BOUND = "SCIP gave no usable bound."
_STOPS: dict[str, Stop] = {"timelimit": "time limit", "userinterrupt": "interrupt"}


def solve_globally(
    problem: LPCC, options: Options, guess: Vector | None, clock: Clock, log: Log, name: Namer
) -> Result:
    local = _local_result(problem, options, guess, clock, log, name)
    if local.status in ("optimal", "infeasible", "unbounded") or local.stopped_by:
        return local
    try:
        return _Proof(problem, options, clock, log, name).complete(local)
    except (TimeUp, KeyboardInterrupt) as halt:
        return _restated(local, False, stop_reason(halt))


def _local_result(
    problem: LPCC, options: Options, guess: Vector | None, clock: Clock, log: Log, name: Namer
) -> Result:
    """With integers: solve without them for a bound, then round and fix them for a point."""
    loose = solve_continuous(changed(problem, integer=()), options, guess, clock, log, name)
    if not len(problem.integer) or loose.status == "infeasible":
        return loose
    nothing = replace(loose, solutions=(), ray=None)
    if loose.z is None:
        return _restated(nothing, False, loose.stopped_by)
    fixed = with_integers_fixed(problem, loose.z)
    if np.any((fixed.lower < problem.lower) | (fixed.upper > problem.upper)):
        return _restated(nothing, False, loose.stopped_by)
    rounded = solve_piece_at(fixed, options, loose.z, loose.solutions[0].stage, clock, name)
    if rounded.status == "unbounded":
        return rounded
    return _restated(
        replace(nothing, solutions=rounded.solutions[:1]),
        False,
        loose.stopped_by or rounded.stopped_by,
    )


def _restated(result: Result, is_global: bool, stop: Stop | None) -> Result:
    if result.solutions:
        status, message = describe(result.solutions[0], is_global, stop)
        return replace(result, status=status, message=message, stopped_by=stop)
    reason = f"Stopped by the {stop}" if stop else "SCIP ended"
    message = f"{reason} before a feasible point was verified."
    return replace(result, status="no_solution", message=message, stopped_by=stop)


class _Proof:
    def __init__(
        self, problem: LPCC, options: Options, clock: Clock, log: Log, name: Namer
    ) -> None:
        self.problem, self.options, self.clock, self.log, self.name = (
            problem,
            options,
            clock,
            log,
            name,
        )
        self.prepared = Prepared(problem, options)
        self.scaled = changed(self.prepared.scaled.problem, integer=problem.integer)

    def complete(self, local: Result) -> Result:
        if local.relaxation is None and (decided := self._decide_unbounded(local)):
            return decided
        incumbent = None if local.z is None else local.z / self.prepared.scaled.column
        outcome = self._scip(self.scaled, incumbent)
        stop, result = _STOPS.get(outcome.status), replace(local, nodes=local.nodes + outcome.nodes)
        # Unboundedness is ruled out by now, so SCIP's "infeasible or unbounded" is infeasible.
        if outcome.status in ("infeasible", "inforunbd") and local.z is None:
            return replace(
                result, status="infeasible", message="SCIP's search was exhausted.", bound=None
            )
        if outcome.z is not None and (incumbent is None or self._improves(outcome.z, incumbent)):
            cleaned = self._clean(outcome.z)
            if cleaned.status == "unbounded":
                return replace(cleaned, curves=local.curves)
            if cleaned.solutions and cleaned.solutions[0].objective < _objective(local):
                earlier = (other for other in local.solutions if other.stationarity)
                result = replace(result, solutions=(cleaned.solutions[0], *earlier))
        value = (
            np.inf
            if result.z is None
            else float(self.scaled.cost @ (result.z / self.prepared.scaled.column))
        )
        # A bound above a verified point is SCIP's mistake, and proves nothing.
        if not np.isfinite(outcome.bound) or self.prepared.below(outcome.bound) > value:
            unproved = _restated(result, False, stop)
            return unproved if stop else replace(unproved, message=f"{unproved.message} {NO_BOUND}")
        bound = min(self.prepared.objective(outcome.bound), _objective(result))
        result = replace(result, bound=bound if local.bound is None else max(bound, local.bound))
        is_global = outcome.bound >= self.prepared.below(value)
        return _restated(result, is_global, None if is_global else stop)

    def _improves(self, z: Vector, incumbent: Vector) -> bool:
        return bool(self.scaled.cost @ (z - incumbent) < -1e-10)

    def _decide_unbounded(self, local: Result) -> Result | None:
        """SCIP's verdicts are unreliable if the problem is unbounded, so first ask it for a ray."""
        outcome = self._scip(_ray_problem(self.scaled), None)
        if outcome.status in ("infeasible", "inforunbd"):
            return None
        proof = None if outcome.z is None else self._checked_ray(*np.split(outcome.z, 2))
        if proof is None:
            return _restated(local, False, _STOPS.get(outcome.status))
        return replace(local, status="unbounded", message=UNBOUNDED, solutions=(), ray=proof)

    def _checked_ray(self, point: Vector, ray: Vector) -> tuple[Vector, Vector] | None:
        """A point of the piece with whole integers, and a ray along which they may move."""
        piece = piece_of(*self.scaled.sides(point + ray))
        fixed = with_integers_fixed(self.problem, point)
        flat = Prepared(changed(fixed, cost=np.zeros(fixed.size)), self.options)
        start = flat.lp(self.clock).solve(piece)
        loose = Prepared(changed(self.problem, integer=()), self.options)
        try:
            loose.lp(self.clock).solve(piece)
        except Unbounded as found:
            if start.status == "optimal":
                return flat.point(start.z), loose.scaled.restore(found.args[1])
        return None

    def _scip(self, problem: LPCC, incumbent: Vector | None) -> ScipOutcome:
        clock = Clock((1 - CLEANING_SHARE) * self.clock.remaining())
        gap = {"limits/gap": 0.1 * self.options.optimality_tolerance * (not self.problem.constant)}
        with self.clock.stage("scip"):
            for tolerance in TOLERANCES:
                settings = SETTINGS | gap | {"numerics/feastol": tolerance}
                outcome = solve_with_scip(problem, clock, incumbent, settings, self.log)
                self.log.line(f"scip: {outcome.status} after {outcome.nodes} nodes")
                if outcome.status != FAILED:
                    break
        return outcome

    def _clean(self, scaled_z: Vector) -> Result:
        z = self.prepared.scaled.restore(scaled_z)
        fixed = with_integers_fixed(self.problem, z)
        clock = Clock(max(self.clock.remaining(), LEAST_CLEANING_SECONDS))
        clock.seconds = self.clock.seconds
        return solve_piece_at(fixed, self.options, z, "scip", clock, self.name)


def _objective(result: Result) -> float:
    return np.inf if result.objective is None else result.objective


def _ray_problem(problem: LPCC) -> LPCC:
    """Feasible in (z, d) just when a piece holds the point z and the ray d of descent.

    The sides at z and their rates along d are all nonnegative, so complementary sums
    put both on one piece.
    """
    sides = sp.vstack([problem.left, problem.right])
    offsets = np.r_[problem.left_offset, problem.right_offset]
    rows = sp.vstack([problem.rows, sides])
    low, high = (
        np.r_[problem.row_lower, -offsets],
        np.r_[problem.row_upper, np.full(len(offsets), np.inf)],
    )
    return LPCC(
        np.zeros(2 * problem.size),
        lower=np.r_[problem.lower, recession(problem.lower)],
        upper=np.r_[problem.upper, recession(problem.upper)],
        rows=sp.block_array([[rows, None], [None, rows], [None, sp.csr_array(problem.cost[None])]]),
        row_lower=np.r_[low, recession(low), -np.inf],
        row_upper=np.r_[high, recession(high), -1.0],
        left=sp.hstack([problem.left] * 2),
        left_offset=problem.left_offset,
        right=sp.hstack([problem.right] * 2),
        right_offset=problem.right_offset,
        integer=problem.integer,
    )
