"""One LP held in HiGHS, whose limits and cost change between solves. Nothing here is checked."""

from __future__ import annotations

from typing import Any, Literal

import highspy
import numpy as np
from highspy import HighsModelStatus

from pyomo_lpcc.clock import Clock, TimeUp, add_work
from pyomo_lpcc.engines.guest import is_own_thread
from pyomo_lpcc.problem import Indices, Vector

LPStatus = Literal["optimal", "infeasible", "unbounded", "cut off", "unknown"]
Method = Literal["warm", "tight", "primal", "interior"]

PRIMAL_TOLERANCE, TIGHT_TOLERANCE, DUAL_TOLERANCE = 1e-8, 1e-10, 1e-9
# From this many nonzeros on, a solve from scratch takes long enough to plan for.
LARGE = 20_000
# A start this close to a limit is on it.
NEAR = 1e-6
CHOOSE_SIMPLEX, PRIMAL_SIMPLEX, DEVEX = 0, 4, 1
# For each row and column. Only a simplex that is cycling needs this many.
MOST_PIVOTS = 100

STATUS: dict[Any, LPStatus] = {
    HighsModelStatus.kOptimal: "optimal",
    HighsModelStatus.kModelEmpty: "optimal",
    HighsModelStatus.kInfeasible: "infeasible",
    HighsModelStatus.kUnbounded: "unbounded",
    HighsModelStatus.kObjectiveBound: "cut off",
}
_INTERRUPTS = ("kCallbackSimplexInterrupt", "kCallbackIpmInterrupt", "kCallbackMipInterrupt")


class Highs:
    """A silent HiGHS that obeys ``clock``."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.highs: Any = highspy.Highs()
        self._entries = self._activities = 0
        self._pivot_work = 1.0
        self.set(output_flag=False, threads=int(is_own_thread()))

    def set(self, **settings: Any) -> None:
        for name, setting in settings.items():
            self.highs.setOptionValue(name, setting)

    def load(self, matrix: Any, cost: Vector, lower: Vector, upper: Vector, kinds: Any) -> None:
        """``min cost'z`` subject to ``lower <= (z, matrix z) <= upper``; kind 1 is an integer."""
        n, rowwise, minimise = len(cost), 2, 1
        self._entries, self._activities = matrix.nnz, len(lower)
        density = matrix.nnz / max(n * matrix.shape[0], 1)
        self._pivot_work = 22_000 + 1.5 * matrix.nnz * (1 + density)
        add_work(3e5 + 22 * (matrix.nnz + len(lower)))
        self.set(small_matrix_value=1e-12, large_matrix_value=1e30)
        self.set(infinite_bound=1e100, infinite_cost=1e100)
        self.highs.passModel(
            *(n, matrix.shape[0], matrix.nnz, rowwise, minimise, 0.0),
            *(cost, lower[:n], upper[:n], lower[n:], upper[n:]),
            *(matrix.indptr, matrix.indices, matrix.data, np.asarray(kinds, np.int32)),
        )

    def listen_for_interrupts(self) -> None:
        """This costs a call on every iteration, so only long runs ask for it."""
        clock = self.clock

        def poll(kind: Any, message: Any, progress: Any, reply: Any, data: Any) -> None:
            if clock.remaining() <= 0:
                reply.user_interrupt = True

        self.highs.setCallback(poll, None)
        for kind in _INTERRUPTS:
            self.highs.startCallback(getattr(highspy.cb.HighsCallbackType, kind))

    def arm(self) -> None:
        self.clock.check()
        if self.clock.deadline < np.inf:
            self.set(time_limit=self.highs.getRunTime() + self.clock.remaining())

    def count_work(self) -> None:
        """Of the last run."""
        info, entries = self.highs.getInfo(), self._entries
        counts = info.simplex_iteration_count, info.ipm_iteration_count
        pivots, steps = (max(count, 0) for count in counts)
        add_work(self._pivot_work * pivots + entries * (40 + 300 * steps))
        # Before it gives up, HiGHS factors its basis again and again.
        gave_up = self.highs.getModelStatus() == HighsModelStatus.kUnknown
        add_work((30_000 if gave_up else 200) * self._activities)

    def run(self) -> LPStatus:
        self.arm()
        self.highs.run()
        self.count_work()
        status = self.highs.getModelStatus()
        if status in (HighsModelStatus.kTimeLimit, HighsModelStatus.kInterrupt):
            self.clock.check()
            raise TimeUp
        return STATUS.get(status, "unknown")


class HighsLP(Highs):
    """``min cost'z`` subject to ``lower <= (z, matrix z) <= upper``."""

    def __init__(
        self, matrix: Any, cost: Vector, lower: Vector, upper: Vector, clock: Clock
    ) -> None:
        super().__init__(clock)
        self.matrix, self.cost, self.lower, self.upper = matrix, cost, lower, upper
        self.size, self.large = len(cost), matrix.nnz >= LARGE
        self._pivots = min(MOST_PIVOTS * (10 + len(lower)), 2**31 - 1)
        self.set(presolve="off", simplex_strategy=CHOOSE_SIMPLEX)
        self.set(simplex_iteration_limit=self._pivots, ipm_iteration_limit=500)
        self.set(
            primal_feasibility_tolerance=PRIMAL_TOLERANCE, dual_feasibility_tolerance=DUAL_TOLERANCE
        )
        if self.large:
            self.set(simplex_dual_edge_weight_strategy=DEVEX)
            self.listen_for_interrupts()
        self.load(matrix, cost, lower, upper, np.zeros(self.size))
        self._has_basis, self._limited, self._cutoff = False, False, np.inf

    def set_limits(self, lower: Vector, upper: Vector) -> None:
        moved = ((lower != self.lower) | (upper != self.upper)).nonzero()[0]
        first_row = moved.searchsorted(self.size)
        columns, rows = moved[:first_row], moved[first_row:]
        if len(columns):
            self.highs.changeColsBounds(len(columns), columns, lower[columns], upper[columns])
        if len(rows):
            self.highs.changeRowsBounds(len(rows), rows - self.size, lower[rows], upper[rows])
        self.lower, self.upper = lower, upper

    def set_cost(self, cost: Vector) -> None:
        if cost is not self.cost:
            self.highs.changeColsCost(self.size, np.arange(self.size), cost)
            self.cost = cost

    def basis(self) -> Any:
        basis = self.highs.getBasis()
        return basis if basis.valid else None

    def set_basis(self, basis: Any) -> None:
        add_work(self._pivot_work * 3)
        self._has_basis = self.highs.setBasis(basis) == highspy.HighsStatus.kOk

    def start_near(self, x: Vector) -> None:
        """Cross over to a basis from the activities ``x`` of a nearly optimal point."""
        if not self.matrix.nnz:
            return
        add_work(1e5 + 1500 * len(x) + 100 * self.matrix.nnz)
        below, above = x - self.lower, self.upper - x
        nearer = np.where(below < above, self.lower, self.upper)
        snapped = np.where(np.minimum(below, above) < NEAR, nearer, x).tolist()
        point = highspy.HighsSolution()
        point.col_value, point.row_value, point.value_valid = (
            snapped[: self.size],
            snapped[self.size :],
            True,
        )
        # Running an empty model starts this thread's scheduler, which crossover relies on.
        Highs(self.clock).run()
        self.arm()
        self._has_basis = self.highs.crossover(point) != highspy.HighsStatus.kError
        if not self._has_basis:
            self.highs.clearSolver()

    def solve(self, cutoff: float = np.inf, method: Method = "warm") -> LPStatus:
        """ "cut off" means that the minimum is above ``cutoff``.

        'warm' goes on from the last basis, and 'tight' does so on fresh factors with the
        least tolerance that HiGHS takes. The other two begin again.
        """
        if cutoff != self._cutoff:
            self._cutoff = cutoff
            self.set(objective_bound=cutoff)
        if (left := self.clock.work_left()) < np.inf or self._limited:
            affordable = max(left, 0) / (self._pivot_work) + 1
            self.set(simplex_iteration_limit=int(min(self._pivots, affordable)))
            self._limited = left < np.inf
        if method == "warm":
            if self.large and not self._has_basis:
                self._solve_from_scratch()
            self._has_basis = True
            return self.run()
        if method == "tight":
            self.highs.setBasis(self.highs.getBasis())
            self.set(primal_feasibility_tolerance=TIGHT_TOLERANCE)
        else:
            self.highs.clearSolver()
            self.set(simplex_strategy=PRIMAL_SIMPLEX)
            self.set(solver="ipm" if method == "interior" else "choose")
        status = self.run()
        self.set(primal_feasibility_tolerance=PRIMAL_TOLERANCE)
        self.set(simplex_strategy=CHOOSE_SIMPLEX, solver="choose")
        return status

    def _solve_from_scratch(self) -> None:
        """Find a basis with presolve's help. Its verdicts are left for the simplex to confirm."""
        self.set(presolve="on", simplex_iteration_limit=max(1000, int(3e7 / self.matrix.nnz)))
        status = self.run()
        self.set(simplex_iteration_limit=self._pivots)
        if status == "unknown":
            self.highs.clearSolver()
            self.set(solver="ipm")
            self.run()
        self.set(presolve="off", solver="choose")

    def solution(self) -> tuple[Vector, Vector]:
        """The point, and the rows' duals."""
        if not self.size:
            return np.zeros(0), np.zeros(len(self.lower))
        found = self.highs.getSolution()
        return np.array(found.col_value, float), np.array(found.row_dual, float)

    def refined(self, y: Vector, cost: Vector) -> Vector:
        """``y`` corrected so that the basic columns' reduced costs are as near zero as can be."""
        if (basic := self._basic()) is None:
            return y
        residual = np.concatenate([cost - y @ self.matrix, -y])[basic]
        return y + _correction(self.highs.getBasisTransposeSolve, residual)

    def refined_point(self, z: Vector) -> Vector:
        """``z`` corrected so that the rows that HiGHS has on their limits are so."""
        if (basic := self._basic()) is None:
            return z
        residual = np.array(self.highs.getSolution().row_value) - self.matrix @ z
        change = np.zeros(len(self.lower))
        change[basic] = _correction(self.highs.getBasisSolve, residual)
        return z + change[: self.size]

    def _basic(self) -> Indices | None:
        """The basic activities, in the basis's order."""
        if not self.matrix.nnz or not self.highs.getBasis().valid:
            return None
        status, basic = self.highs.getBasicVariables()
        if status != highspy.HighsStatus.kOk:
            return None
        return np.where(basic >= 0, basic, self.size - 1 - basic)

    def farkas_ray(self) -> Vector | None:
        """After "infeasible": weights on the rows, from one row of the simplex tableau."""
        if not self.matrix.nnz or not self.highs.getDualRayExist()[1]:
            return None
        ray = self.highs.getDualRay()[2]
        return ray / abs(ray).max() if ray.any() else None


def _correction(solve: Any, residual: Vector) -> Vector:
    """HiGHS drops entries below 1e-14, so it gets the residual at a size of one."""
    size = abs(residual).max(initial=0.0)
    if 0 < size < np.inf:
        status, change = solve(residual / size)
        if status == highspy.HighsStatus.kOk:
            return size * change
    return np.zeros(len(residual))
