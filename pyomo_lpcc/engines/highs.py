"""One LP held in HiGHS, whose limits and cost change between solves. Nothing here is checked.

    minimise  cost'z  subject to  lower <= (z, matrix z) <= upper

Each entry of (z, matrix z) is an *activity*. The calls of ``add_work`` estimate from the sizes how
many nanoseconds a step takes, which unlike the measured time repeats exactly.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import highspy
import numpy as np
import scipy.sparse as sp
from highspy import HighsBasis, HighsModelStatus, HighsStatus
from numpy.typing import ArrayLike

from pyomo_lpcc.clock import Clock, TimeUp, add_work
from pyomo_lpcc.engines.own_thread import is_own_thread
from pyomo_lpcc.engines.settings import HIGHS
from pyomo_lpcc.problem import Indices, Vector

LPStatus = Literal["optimal", "infeasible", "unbounded", "cut off", "unknown"]
Method = Literal["warm", "tight", "primal", "interior"]


# HiGHS's own codes.
_CHOOSE_SIMPLEX = 0
_PRIMAL_SIMPLEX = 4
_DEVEX_PRICING = 1
_ROWWISE = 2
_MINIMISE = 1
_LARGEST_INT = 2**31 - 1

_STATUS: dict[HighsModelStatus, LPStatus] = {
    HighsModelStatus.kOptimal: "optimal",
    HighsModelStatus.kModelEmpty: "optimal",
    HighsModelStatus.kInfeasible: "infeasible",
    HighsModelStatus.kUnbounded: "unbounded",
    HighsModelStatus.kObjectiveBound: "cut off",
}
STOPPED_BY_CLOCK = (HighsModelStatus.kTimeLimit, HighsModelStatus.kInterrupt)
_INTERRUPTS = ("kCallbackSimplexInterrupt", "kCallbackIpmInterrupt", "kCallbackMipInterrupt")


class Highs:
    """An instance of HiGHS that prints nothing, obeys a clock and counts its work."""

    def __init__(self, clock: Clock) -> None:
        """Start HiGHS with no model."""
        self.clock = clock
        self.highs: Any = highspy.Highs()
        # The loaded model's size (activities are variables and rows), for counting work.
        self._nonzeros = 0
        self._activities = 0
        self._work_per_pivot = 1.0
        # HiGHS ties its number of threads to the calling thread. On the application's thread,
        # 0 accepts whatever number that already has.
        self.set(output_flag=False, threads=1 if is_own_thread() else 0)

    def set(self, **settings: float | str) -> None:
        """Set HiGHS's options, by their names in HiGHS."""
        for name, setting in settings.items():
            self.highs.setOptionValue(name, setting)

    def load(
        self, matrix: sp.csr_array, cost: Vector, lower: Vector, upper: Vector, kinds: ArrayLike
    ) -> None:
        """Give HiGHS the model: minimise ``cost'z`` with ``lower <= (z, matrix z) <= upper``.

        ``kinds`` is 1 for each integer variable, and 0 for each continuous one.
        """
        columns = len(cost)
        rows = matrix.shape[0]
        self._nonzeros = matrix.nnz
        self._activities = len(lower)
        density = matrix.nnz / max(columns * rows, 1)
        self._work_per_pivot = 22_000 + 1.5 * matrix.nnz * (1 + density)
        add_work(3e5 + 22 * (matrix.nnz + len(lower)))
        self.set(
            small_matrix_value=HIGHS.least_entry,
            large_matrix_value=HIGHS.largest_entry,
            infinite_bound=HIGHS.infinity,
            infinite_cost=HIGHS.infinity,
        )
        constant = 0.0
        self.highs.passModel(
            columns,
            rows,
            matrix.nnz,
            _ROWWISE,
            _MINIMISE,
            constant,
            cost,
            lower[:columns],
            upper[:columns],
            lower[columns:],
            upper[columns:],
            matrix.indptr,
            matrix.indices,
            matrix.data,
            np.asarray(kinds, np.int32),
        )

    def listen_for_interrupts(self) -> None:
        """Have HiGHS ask the clock at every iteration whether to stop, so that Ctrl-C reaches it.

        That costs a call into Python each time, so only long runs ask for it.
        """
        clock = self.clock

        def stop_if_due(kind: int, message: str, progress: object, reply: Any, data: None) -> None:
            """Tell HiGHS to stop if the time is up or the user has interrupted."""
            if clock.remaining() <= 0:
                reply.user_interrupt = True

        self.highs.setCallback(stop_if_due, None)
        for kind in _INTERRUPTS:
            self.highs.startCallback(getattr(highspy.cb.HighsCallbackType, kind))

    def pass_on_time_limit(self) -> None:
        """Give HiGHS the time that is left, or raise if the clock has already stopped."""
        self.clock.check()
        if self.clock.deadline < np.inf:
            # HiGHS counts its limit over all the runs of an instance.
            self.set(time_limit=self.highs.getRunTime() + self.clock.remaining())

    def count_work(self) -> None:
        """Add an estimate of the last run's work, from its iterations, to this thread's count."""
        info = self.highs.getInfo()
        pivots = max(info.simplex_iteration_count, 0)
        interior_steps = max(info.ipm_iteration_count, 0)
        add_work(self._work_per_pivot * pivots + self._nonzeros * (40 + 300 * interior_steps))
        # Before it gives up, HiGHS factors its basis again and again.
        gave_up = self.highs.getModelStatus() == HighsModelStatus.kUnknown
        work_per_activity = 30_000 if gave_up else 200
        add_work(work_per_activity * self._activities)

    def run(self) -> LPStatus:
        """Solve the model as it stands and return the status. Raise if the clock stops the run."""
        self.pass_on_time_limit()
        self.highs.run()
        self.count_work()
        status = self.highs.getModelStatus()
        if status in STOPPED_BY_CLOCK:
            self.clock.check()  # raises KeyboardInterrupt if that was the cause
            raise TimeUp
        return _STATUS.get(status, "unknown")


class HighsLP(Highs):
    """The LP ``min cost'z`` subject to ``lower <= (z, matrix z) <= upper``, with its last basis.

    ``large`` says whether solving it from scratch is slow enough to avoid.
    """

    def __init__(
        self, matrix: sp.csr_array, cost: Vector, lower: Vector, upper: Vector, clock: Clock
    ) -> None:
        """Load the LP. The arrays are kept and not copied, so the caller must not change them.

        The LP is min cost'z subject to lower <= (z, matrix z) <= upper.
        """
        super().__init__(clock)
        self.matrix = matrix
        self.cost = cost
        self.lower = lower
        self.upper = upper
        self.size = len(cost)
        # Whether solving it from scratch is slow enough to avoid.
        self.large = matrix.nnz >= HIGHS.large_nonzeros
        self._most_pivots = min(HIGHS.pivots_per_activity * (10 + len(lower)), _LARGEST_INT)
        self._has_basis = False
        self._is_limited_by_work = False
        self._cutoff = np.inf
        self.set(
            presolve="off",
            simplex_strategy=_CHOOSE_SIMPLEX,
            simplex_iteration_limit=self._most_pivots,
            ipm_iteration_limit=HIGHS.interior_iterations,
            primal_feasibility_tolerance=HIGHS.primal_tolerance,
            dual_feasibility_tolerance=HIGHS.dual_tolerance,
        )
        if self.large:
            self.set(simplex_dual_edge_weight_strategy=_DEVEX_PRICING)
            self.listen_for_interrupts()
        self.load(matrix, cost, lower, upper, np.zeros(self.size))

    def set_limits(self, lower: Vector, upper: Vector) -> None:
        """Change the limits of the variables and rows, passing HiGHS only those that differ."""
        changed = ((lower != self.lower) | (upper != self.upper)).nonzero()[0]
        first_row = changed.searchsorted(self.size)
        columns = changed[:first_row]
        rows = changed[first_row:]
        if len(columns):
            self.highs.changeColsBounds(len(columns), columns, lower[columns], upper[columns])
        if len(rows):
            self.highs.changeRowsBounds(len(rows), rows - self.size, lower[rows], upper[rows])
        self.lower = lower
        self.upper = upper

    def set_cost(self, cost: Vector) -> None:
        """Change the cost, unless it is the very array that HiGHS already has."""
        if cost is not self.cost:
            self.highs.changeColsCost(self.size, np.arange(self.size), cost)
            self.cost = cost

    def basis(self) -> HighsBasis | None:
        """Return the basis at which the last solve ended, or None if there is none."""
        basis = self.highs.getBasis()
        return basis if basis.valid else None

    def set_basis(self, basis: HighsBasis) -> None:
        """Make the next solve begin at a basis that ``basis()`` returned earlier."""
        add_work(self._work_per_pivot * 3)
        self._has_basis = self.highs.setBasis(basis) == HighsStatus.kOk

    def start_near(self, activities: Vector) -> None:
        """Find a starting basis by crossover, from the activities of a nearly optimal point."""
        if not self.matrix.nnz:
            return
        add_work(1e5 + 1500 * len(activities) + 100 * self.matrix.nnz)
        above_lower = activities - self.lower
        below_upper = self.upper - activities
        nearer_limit = np.where(above_lower < below_upper, self.lower, self.upper)
        is_near = np.minimum(above_lower, below_upper) < HIGHS.snap_distance
        snapped = np.where(is_near, nearer_limit, activities).tolist()
        point = highspy.HighsSolution()
        point.col_value = snapped[: self.size]
        point.row_value = snapped[self.size :]
        point.value_valid = True
        # Running an empty model starts this thread's scheduler, which crossover relies on.
        Highs(self.clock).run()
        self.pass_on_time_limit()
        self._has_basis = self.highs.crossover(point) != HighsStatus.kError
        if not self._has_basis:
            self.highs.clearSolver()

    def solve(self, cutoff: float = np.inf, method: Method = "warm") -> LPStatus:
        """Solve the LP and return its status, which is "cut off" if the minimum exceeds ``cutoff``.

        The method "warm" goes on from the last basis. "tight" does so on fresh factors and with
        the least tolerance that HiGHS allows. "primal" and "interior" begin again, with the
        primal simplex and with the interior method.
        """
        if cutoff != self._cutoff:
            self._cutoff = cutoff
            self.set(objective_bound=cutoff)
        self._limit_pivots_to_work_left()
        if method == "warm":
            if self.large and not self._has_basis:
                self._find_first_basis()
            self._has_basis = True
            return self.run()
        if method == "tight":
            self.highs.setBasis(self.highs.getBasis())  # this discards the old factors
            self.set(primal_feasibility_tolerance=HIGHS.tight_primal_tolerance)
        else:
            self.highs.clearSolver()
            self.set(simplex_strategy=_PRIMAL_SIMPLEX)
            self.set(solver="ipm" if method == "interior" else "choose")
        status = self.run()
        self.set(
            primal_feasibility_tolerance=HIGHS.primal_tolerance,
            simplex_strategy=_CHOOSE_SIMPLEX,
            solver="choose",
        )
        return status

    def _limit_pivots_to_work_left(self) -> None:
        """Allow only the pivots that the clock's limit on work can pay for, or lift an old cap."""
        work_left = self.clock.work_left()
        if work_left < np.inf or self._is_limited_by_work:
            affordable = max(work_left, 0) / self._work_per_pivot + 1
            self.set(simplex_iteration_limit=int(min(self._most_pivots, affordable)))
            self._is_limited_by_work = work_left < np.inf

    def _find_first_basis(self) -> None:
        """Find a basis with presolve and a brief simplex run, or else by the interior method.

        The status is ignored. The caller has the simplex confirm it without presolve.
        """
        pivots = int(HIGHS.cold_pivots_times_nonzeros / self.matrix.nnz)
        self.set(presolve="on", simplex_iteration_limit=max(HIGHS.least_cold_pivots, pivots))
        status = self.run()
        self.set(simplex_iteration_limit=self._most_pivots)
        if status == "unknown":
            self.highs.clearSolver()
            self.set(solver="ipm")
            self.run()
        self.set(presolve="off", solver="choose")

    def solution(self) -> tuple[Vector, Vector]:
        """Return the last solve's point, and its multipliers for the rows."""
        if not self.size:
            return np.zeros(0), np.zeros(len(self.lower))
        found = self.highs.getSolution()
        return np.array(found.col_value, float), np.array(found.row_dual, float)

    def refined(self, y: Vector, cost: Vector) -> Vector:
        """Return the row multipliers ``y`` after one step of iterative refinement on the basis.

        The step brings the reduced costs of the basic variables and rows nearer to zero.
        """
        basic = self._basic_activities()
        if basic is None:
            return y
        residual = np.concatenate([cost - y @ self.matrix, -y])[basic]
        return y + _correction(self.highs.getBasisTransposeSolve, residual)

    def refined_point(self, z: Vector) -> Vector:
        """Return the point ``z`` after one step of iterative refinement on the basis.

        The step brings the rows nearer to the values that HiGHS believes them to have.
        """
        basic = self._basic_activities()
        if basic is None:
            return z
        residual = np.array(self.highs.getSolution().row_value) - self.matrix @ z
        change = np.zeros(len(self.lower))
        change[basic] = _correction(self.highs.getBasisSolve, residual)
        return z + change[: self.size]

    def _basic_activities(self) -> Indices | None:
        """Return the indices into (z, matrix z) that are basic, in order, or None with no basis."""
        if not self.matrix.nnz or not self.highs.getBasis().valid:
            return None
        status, basic = self.highs.getBasicVariables()
        if status != HighsStatus.kOk:
            return None
        # HiGHS numbers row i as -1 - i.
        return np.where(basic >= 0, basic, self.size - 1 - basic)

    def farkas_ray(self) -> Vector | None:
        """Return weights on the rows that show the LP infeasible, or None if HiGHS has none.

        They come from one row of the simplex tableau, and the largest has magnitude one.
        """
        if not self.matrix.nnz:
            return None
        _, has_ray = self.highs.getDualRayExist()
        if not has_ray:
            return None
        _, _, ray = self.highs.getDualRay()
        return ray / abs(ray).max() if ray.any() else None


def _correction(
    solve_with_basis: Callable[[Vector], tuple[HighsStatus, Vector]], residual: Vector
) -> Vector:
    """Solve a system with the basis for a tiny right-hand side, or return zeros if that fails.

    HiGHS drops entries below 1e-14, so it gets the residual scaled to a size of one.
    """
    size = abs(residual).max(initial=0.0)
    if 0 < size < np.inf:
        status, change = solve_with_basis(residual / size)
        if status == HighsStatus.kOk:
            return size * change
    return np.zeros(len(residual))
