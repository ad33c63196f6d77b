"""Solves a huge LP as many small ones, from a point near its optimum.

    minimise  cost'z  subject to  lower <= (z, matrix z) <= upper

The variables that sit on a bound are *held* there. Along a horizon that cuts the LP into
independent *stretches*: sets of rows, with the free variables that link them. Only the stretches
that are *stale*, because something in them has changed, are solved again. A held variable whose
reduced cost has the wrong sign is *released*, until none has. Time and memory then grow only in
proportion to the horizon. Where the LP does not fall apart, HiGHS gets all of it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.highs import HighsLP, LPStatus, Method
from pyomo_lpcc.engines.settings import HIGHS
from pyomo_lpcc.pieces.settings import SIFTING, SiftingSettings
from pyomo_lpcc.problem import Indices, Mask, Vector
from pyomo_lpcc.reductions.split import components, grouped


class Batch(NamedTuple):
    """The free variables and the rows of some whole stretches, to be solved as one LP."""

    columns: Indices
    rows: Indices


class SiftedLP:
    """A huge LP that takes the calls of a ``HighsLP``, and is solved in stretches while it can be.

    Once sifting has failed, the whole LP goes to HiGHS, which answers every later call.
    """

    large = True

    def __init__(
        self,
        matrix: sp.csr_array,
        cost: Vector,
        lower: Vector,
        upper: Vector,
        clock: Clock,
        settings: SiftingSettings = SIFTING,
    ) -> None:
        """Keep the LP's data. Sifting can begin only once ``start_near`` has given a point.

        The LP is min cost'z with lower <= (z, matrix z) <= upper. Sifting holds most variables at
        their values, and solves for the released ones in independent groups of rows, called
        stretches.
        """
        self.matrix = matrix
        self.cost = cost
        self.lower = lower
        self.upper = upper
        self.clock = clock
        self.settings = settings
        self.size = len(cost)
        # The whole LP in HiGHS, which is built only if sifting fails.
        self._whole: HighsLP | None = None
        self._z: Vector | None = None
        self._row_duals = np.zeros(matrix.shape[0])
        self._farkas_ray = np.zeros(0)
        self._released = np.zeros(self.size, bool)
        # A stretch is named by one of its rows.
        self._stretch_of_row = np.zeros(matrix.shape[0], np.intp)
        # For the variables and then the rows: whether their stretch must be solved again.
        self._stale = np.ones(len(lower), bool)

    def set_limits(self, lower: Vector, upper: Vector) -> None:
        """Change the limits, and mark the variables and rows whose limits differ as stale.

        The parts of the LP that hold anything stale are solved again next time.
        """
        self._stale |= (lower != self.lower) | (upper != self.upper)
        self.lower = lower
        self.upper = upper

    def set_cost(self, cost: Vector) -> None:
        """Change the cost, and mark the variables whose cost differs as stale.

        The parts of the LP that hold anything stale are solved again next time.
        """
        self._stale[: self.size] |= cost != self.cost
        self.cost = cost

    def start_near(self, activities: Vector) -> None:
        """Begin again from a nearly optimal point, given as ``(z, matrix z)``.

        Variables near a bound are put on it. A rough point needs a wider idea of "near" before
        the LP falls apart, so several are tried.
        """
        if self._whole is not None:
            self._as_a_whole().start_near(activities)
            return
        z = activities[: self.size]
        self._released[:] = False
        self._stale[:] = True
        for factor in self.settings.snap_factors:
            snapped = self._snapped(z, factor * HIGHS.snap_distance)
            if self._stale_batches(self._is_between_bounds(snapped)) is not None:
                self._z = snapped
                return
        self._z = self._snapped(z, HIGHS.snap_distance)

    def _snapped(self, z: Vector, distance: float) -> Vector:
        """Return ``z`` with each variable that is within ``distance`` of a bound put on it."""
        lower = self.lower[: self.size]
        upper = self.upper[: self.size]
        snapped = np.where(upper - z < distance, upper, z)
        return np.where(z - lower < distance, lower, snapped)

    def _is_between_bounds(self, z: Vector) -> Mask:
        """Mark the variables that are strictly between their bounds at ``z``."""
        return (self.lower[: self.size] < z) & (z < self.upper[: self.size])

    def solve(self, cutoff: float = np.inf, method: Method = "warm") -> LPStatus:
        """Solve the LP and return its status: by sifting for a warm solve, or else as a whole.

        Sifting holds variables on their bounds, and solves the independent parts that this leaves.
        It ignores ``cutoff``.
        """
        if self._whole is None and self._z is not None and method == "warm":
            status = self._sift(self._z)
            if status in ("optimal", "infeasible"):
                return status
        return self._as_a_whole().solve(cutoff, method)

    def solution(self) -> tuple[Vector, Vector]:
        """Return the last solve's point, and its multipliers for the rows."""
        if self._whole is not None:
            return self._whole.solution()
        assert self._z is not None
        return self._z.copy(), self._row_duals.copy()

    def refined(self, y: Vector, cost: Vector) -> Vector:
        """Refine row multipliers on HiGHS's basis. While sifting there is none, so return ``y``."""
        return y if self._whole is None else self._whole.refined(y, cost)

    def refined_point(self, z: Vector) -> Vector:
        """Refine a point on HiGHS's basis. While sifting there is none, so return ``z``."""
        return z if self._whole is None else self._whole.refined_point(z)

    def farkas_ray(self) -> Vector | None:
        """Return weights on the rows that show the LP infeasible, after a solve that found so."""
        return self._farkas_ray if self._whole is None else self._whole.farkas_ray()

    def _as_a_whole(self) -> HighsLP:
        """Return the whole LP in HiGHS with the current data, built from the last point if new.

        It is kept in ``_whole``, and answers every later call.
        """
        if self._whole is None:
            self._whole = HighsLP(self.matrix, self.cost, self.lower, self.upper, self.clock)
            if self._z is not None:
                self._whole.start_near(np.concatenate([self._z, self.matrix @ self._z]))
        self._whole.set_limits(self.lower, self.upper)
        self._whole.set_cost(self.cost)
        return self._whole

    def _sift(self, z: Vector) -> LPStatus:
        """Solve the stale stretches and release held variables in turn, until ``z`` is optimal.

        ``z`` is changed in place. Return "unknown" if the LP does not fall apart or the rounds run
        out, and the status of a stretch that has no optimum. A stretch is a set of rows that the
        free variables link. It is stale if it must be solved again. A held variable stays on its
        bound until its reduced cost has the wrong sign.
        """
        size = self.size
        lower = self.lower[:size]
        upper = self.upper[:size]
        np.clip(z, lower, upper, out=z)
        for _ in range(self.settings.rounds):
            free = (lower < upper) & (self._released | self._is_between_bounds(z))
            # A held variable that has moved, or been fixed, changes the rows that it is in.
            self._stale[size:] |= _rows_with_any(self.matrix, self._stale[:size] & ~free)
            batches = self._stale_batches(free)
            if batches is None:
                return "unknown"
            self._stale[:] = False
            for place, batch in enumerate(batches):
                status = self._solve_batch(z, batch)
                if status != "optimal":
                    for unsolved in batches[place:]:
                        self._mark_stale(unsolved)
                    return status
            reduced_costs = self.cost - self._row_duals @ self.matrix
            wants_to_rise = (reduced_costs < -HIGHS.dual_tolerance) & (z < upper)
            wants_to_fall = (reduced_costs > HIGHS.dual_tolerance) & (z > lower)
            self._release(~free & (wants_to_rise | wants_to_fall))
            if not self._stale.any():
                return "optimal"
        return "unknown"

    def _release(self, columns: Mask | Indices) -> None:
        """Let these held variables move from now on, and have their stretches solved again.

        A stretch is a set of rows that the free variables link. It is stale if it must be solved
        again.
        """
        self._released[columns] = True
        stale_columns = self._stale[: self.size]
        stale_columns[columns] = True

    def _mark_stale(self, batch: Batch) -> None:
        """Have the stretches of a batch solved again.

        A stretch is a set of rows that the free variables link. It is stale if it must be solved
        again.
        """
        self._stale[batch.columns] = True
        self._stale[self.size + batch.rows] = True

    def _stale_batches(self, free: Mask) -> list[Batch] | None:
        """Find the stale stretches that the ``free`` variables make, and gather them into batches.

        Return None if one stretch is too long for sifting to pay. Each row's stretch is recorded. A
        stretch is a set of rows that the free variables link. It is stale if it must be solved
        again.
        """
        columns, rows = self._region_to_recut(free)
        count, labels = components(_columns_of(self.matrix[rows], columns))
        label_of_column = labels[: len(columns)]
        label_of_row = labels[len(columns) :]
        is_stale = np.zeros(count, bool)
        is_stale[label_of_column[self._stale[columns]]] = True
        is_stale[label_of_row[self._stale[self.size + rows]]] = True
        stale_lengths = np.where(is_stale, np.bincount(label_of_row, minlength=count), 0)
        if stale_lengths.max(initial=0) > self.settings.largest_stretch * self.matrix.shape[0]:
            return None

        naming_row = np.empty(count, np.intp)
        naming_row[label_of_row] = rows
        self._stretch_of_row[rows] = naming_row[label_of_row]

        # Batch 0 collects the stretches that are not stale, and is left out.
        filling_order = 1 + np.cumsum(stale_lengths) // self.settings.batch_rows
        batch_of_label = np.where(is_stale, filling_order, 0)
        batch_count = int(batch_of_label.max(initial=0)) + 1
        columns_by_batch = grouped(batch_of_label[label_of_column], batch_count)
        rows_by_batch = grouped(batch_of_label[label_of_row], batch_count)
        batches = []
        for own_columns, own_rows in zip(columns_by_batch[1:], rows_by_batch[1:], strict=True):
            if len(own_columns) or len(own_rows):
                batches.append(Batch(columns[own_columns], rows[own_rows]))
        return batches

    def _region_to_recut(self, free: Mask) -> Batch:
        """Return the free variables and the rows of the old stretches that anything stale touches.

        Only there can stretches have been joined or split since they were last worked out. A
        stretch is a set of rows that the free variables link. It is stale if it must be solved
        again.
        """
        stale_columns = self._stale[: self.size]
        touched_rows = self._stale[self.size :] | _rows_with_any(self.matrix, stale_columns)
        is_touched_stretch = np.zeros(len(self._stretch_of_row), bool)
        is_touched_stretch[self._stretch_of_row[touched_rows]] = True
        rows = np.flatnonzero(is_touched_stretch[self._stretch_of_row])
        is_in_region = stale_columns.copy()
        is_in_region[self.matrix[rows].indices] = True
        return Batch(np.flatnonzero(is_in_region & free), rows)

    def _solve_batch(self, z: Vector, batch: Batch) -> LPStatus:
        """Solve one batch with all other variables held, and write its answer into ``z``.

        "optimal" means that sifting may go on. It is also returned for a batch that may be
        infeasible only for its held variables, which are then released for the next round.
        """
        columns, rows = batch
        whole_rows = self.matrix[rows]
        matrix = _columns_of(whole_rows, columns)
        from_held = whole_rows @ z - matrix @ z[columns]
        row_lower = self.lower[self.size + rows] - from_held
        row_upper = self.upper[self.size + rows] - from_held

        # A row with no free variable is either met or breached already.
        is_constant = np.diff(matrix.indptr) == 0
        breaches = np.zeros(len(rows))
        breaches[is_constant & (row_lower > self.settings.allowed_breach)] += 1.0
        breaches[is_constant & (row_upper < -self.settings.allowed_breach)] -= 1.0
        if breaches.any():
            return self._release_or_refute(batch, breaches, is_constant)
        row_lower[is_constant] = -np.inf
        row_upper[is_constant] = np.inf

        lower = np.concatenate([self.lower[columns], row_lower])
        upper = np.concatenate([self.upper[columns], row_upper])
        lp = HighsLP(matrix, self.cost[columns], lower, upper, self.clock)
        status = lp.solve()
        if status == "optimal":
            z[columns], self._row_duals[rows] = lp.solution()
        if status != "infeasible":
            return status
        ray = lp.farkas_ray()
        if ray is None:
            return "unknown"
        return self._release_or_refute(batch, ray, is_constant)

    def _release_or_refute(self, batch: Batch, ray: Vector, is_constant: Mask) -> LPStatus:
        """Release the held variables in the rows that a batch's Farkas ray weighs, if any can move.

        Return "optimal" if some were released, so that sifting goes on. Otherwise the ray holds for
        the whole LP, and the status is "infeasible". ``is_constant`` marks the batch's rows that
        have no free variable. A batch is a part of the LP, solved with all variables outside it
        held where they are.
        """
        weighed_rows = self.matrix[batch.rows[ray != 0]]
        held = np.setdiff1d(weighed_rows.indices, batch.columns)
        movable = held[self.lower[held] < self.upper[held]]
        if len(movable):
            self._release(movable)
            self._mark_stale(batch)
            return "optimal"
        if ray[is_constant].any():
            # One breached row of constants is a proof by itself, so keep only the first.
            ray = np.where(np.cumsum(ray != 0) == 1, ray, 0.0)
        self._farkas_ray = np.zeros(self.matrix.shape[0])
        self._farkas_ray[batch.rows] = ray
        return "infeasible"


def _rows_with_any(matrix: sp.csr_array, columns: Mask) -> Mask:
    """Mark the rows that have an entry in any of the marked columns."""
    marked_so_far = np.r_[0, np.cumsum(columns[matrix.indices], dtype=np.int32)]
    return marked_so_far[matrix.indptr[1:]] > marked_so_far[matrix.indptr[:-1]]


def _columns_of(matrix: sp.csr_array, columns: Indices) -> sp.csr_array:
    """Return ``matrix[:, columns]`` for sorted columns, at a cost independent of its width."""
    if not len(columns):
        return sp.csr_array((matrix.shape[0], 0))
    new_column = np.minimum(columns.searchsorted(matrix.indices), len(columns) - 1)
    is_kept = columns[new_column] == matrix.indices
    row_starts = np.r_[0, np.cumsum(is_kept)][matrix.indptr]
    shape = matrix.shape[0], len(columns)
    return sp.csr_array((matrix.data[is_kept], new_column[is_kept], row_starts), shape)
