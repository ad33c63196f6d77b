"""A huge LP solved as many small ones, from a point near its optimum.

The variables that sit on a bound are held there. Along a horizon that cuts the LP into
independent stretches, and only those that have changed are solved again. A held variable whose
reduced cost has the wrong sign is released, until none has. Time and memory then grow only in
proportion to the horizon. Where the LP does not fall apart, HiGHS gets all of it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.highs import HighsLP, LPStatus, Method
from pyomo_lpcc.engines.settings import HIGHS
from pyomo_lpcc.problem import Indices, Mask, Vector
from pyomo_lpcc.reductions.split import components, grouped

# From this many nonzeros on, sifting is worth a try.
HUGE = 300_000
BATCH_ROWS, MOST_ROUNDS = 1500, 200
LARGEST_SHARE = 0.1
BREACH = 1e-9
NEAR, DUAL_TOLERANCE = HIGHS.snap_distance, HIGHS.dual_tolerance


class SiftedLP:
    """Takes the calls of a ``HighsLP``."""

    large = True

    def __init__(
        self, matrix: Any, cost: Vector, lower: Vector, upper: Vector, clock: Clock
    ) -> None:
        self.matrix, self.cost, self.lower, self.upper = matrix, cost, lower, upper
        self.clock, self.size = clock, len(cost)
        self._whole: HighsLP | None = None
        self._z: Vector | None = None
        self._y, self._ray = np.zeros(matrix.shape[0]), np.zeros(0)
        self._released = np.zeros(self.size, bool)
        self._stretch = np.zeros(matrix.shape[0], np.intp)  # each row's, named by one of its rows
        self._stale = np.ones(len(lower), bool)  # the activities whose stretch must be solved again

    def set_limits(self, lower: Vector, upper: Vector) -> None:
        self._stale |= (lower != self.lower) | (upper != self.upper)
        self.lower, self.upper = lower, upper

    def set_cost(self, cost: Vector) -> None:
        self._stale[: self.size] |= cost != self.cost
        self.cost = cost

    def start_near(self, x: Vector) -> None:
        if self._whole is not None:
            self._as_a_whole().start_near(x)
            return
        z, low, high = x[: self.size], self.lower[: self.size], self.upper[: self.size]
        self._released[:], self._stale[:] = False, True

        def snapped(near: float) -> Vector:
            return np.where(z - low < near, low, np.where(high - z < near, high, z))

        # A rough point needs a longer reach before the LP falls apart.
        points = map(snapped, (NEAR, 30 * NEAR, 1000 * NEAR))
        apart = (p for p in points if self._stale_batches((low < p) & (p < high)) is not None)
        self._z = next(apart, snapped(NEAR))

    def solve(self, cutoff: float = np.inf, method: Method = "warm") -> LPStatus:
        if self._whole is None and self._z is not None and method == "warm":
            status = self._sift(self._z)
            if status in ("optimal", "infeasible"):
                return status
        return self._as_a_whole().solve(cutoff, method)

    def solution(self) -> tuple[Vector, Vector]:
        if self._whole is not None:
            return self._whole.solution()
        assert self._z is not None
        return self._z.copy(), self._y.copy()

    def refined(self, y: Vector, cost: Vector) -> Vector:
        return y if self._whole is None else self._whole.refined(y, cost)

    def refined_point(self, z: Vector) -> Vector:
        return z if self._whole is None else self._whole.refined_point(z)

    def farkas_ray(self) -> Vector | None:
        return self._ray if self._whole is None else self._whole.farkas_ray()

    def _as_a_whole(self) -> HighsLP:
        if self._whole is None:
            self._whole = HighsLP(self.matrix, self.cost, self.lower, self.upper, self.clock)
            if self._z is not None:
                self._whole.start_near(np.r_[self._z, self.matrix @ self._z])
        self._whole.set_limits(self.lower, self.upper)
        self._whole.set_cost(self.cost)
        return self._whole

    def _sift(self, z: Vector) -> LPStatus:
        n, low, high = self.size, self.lower[: self.size], self.upper[: self.size]
        np.clip(z, low, high, out=z)
        for _ in range(MOST_ROUNDS):
            free = (low < high) & (self._released | ((low < z) & (z < high)))
            # A held variable that has moved, or been shut in, changes the rows that it is in.
            self._stale[n:] |= _touching(self.matrix, self._stale[:n] & ~free)
            batches = self._stale_batches(free)
            if batches is None:
                return "unknown"
            self._stale[:] = False
            for place, batch in enumerate(batches):
                if (status := self._solve_batch(z, *batch)) != "optimal":
                    for columns, rows in batches[place:]:
                        self._stale[columns] = self._stale[n + rows] = True
                    return status
            reduced = self.cost - self._y @ self.matrix
            wrong = ~free & (
                ((reduced < -DUAL_TOLERANCE) & (z < high))
                | ((reduced > DUAL_TOLERANCE) & (z > low))
            )
            self._release(wrong)
            if not self._stale.any():
                return "optimal"
        return "unknown"

    def _release(self, columns: Mask | Indices) -> None:
        self._released[columns] = self._stale[: self.size][columns] = True

    def _stale_batches(self, free: Mask) -> list[tuple[Indices, Indices]] | None:
        """Whole stretches, gathered into LPs of a good size. None if one is too long.

        Only a stale column can have joined stretches, so only those that it touches are cut anew.
        """
        n = self.size
        is_touched = np.zeros(len(self._stretch), bool)
        is_touched[self._stretch[self._stale[n:] | _touching(self.matrix, self._stale[:n])]] = True
        rows = np.flatnonzero(is_touched[self._stretch])
        own, is_inside = self.matrix[rows], self._stale[:n].copy()
        is_inside[own.indices] = True
        columns = np.flatnonzero(is_inside & free)
        count, label = components(_only(own, columns))
        of_column, of_row = label[: len(columns)], label[len(columns) :]
        is_stale = np.zeros(count, bool)
        is_stale[label[self._stale[np.r_[columns, n + rows]]]] = True
        lengths = np.bincount(of_row, minlength=count) * is_stale
        if lengths.max(initial=0) > LARGEST_SHARE * len(self._y):
            return None
        some_row = np.empty(count, np.intp)
        some_row[of_row] = rows
        self._stretch[rows] = some_row[of_row]
        batch = np.where(is_stale, 1 + np.cumsum(lengths) // BATCH_ROWS, 0)
        total = int(batch.max(initial=0)) + 1
        both = zip(grouped(batch[of_column], total), grouped(batch[of_row], total), strict=True)
        return [(columns[c], rows[r]) for c, r in list(both)[1:] if len(c) or len(r)]

    def _solve_batch(self, z: Vector, columns: Indices, rows: Indices) -> LPStatus:
        """A stretch that is infeasible only for its held variables has them released."""
        n, own = self.size, self.matrix[rows]
        matrix = _only(own, columns)
        shift = own @ z - matrix @ z[columns]
        low, high = self.lower[n + rows] - shift, self.upper[n + rows] - shift
        empty = np.diff(matrix.indptr) == 0
        ray = 1.0 * (empty & (low > BREACH)) - (empty & (high < -BREACH))
        if not ray.any():
            low[empty], high[empty] = -np.inf, np.inf
            limits = np.r_[self.lower[columns], low], np.r_[self.upper[columns], high]
            lp = HighsLP(matrix, self.cost[columns], *limits, self.clock)
            status = lp.solve()
            if status == "optimal":
                z[columns], self._y[rows] = lp.solution()
            if status != "infeasible" or (found := lp.farkas_ray()) is None:
                return "unknown" if status == "infeasible" else status
            ray = found
        near = np.setdiff1d(own[ray != 0].indices, columns)
        near = near[self.lower[near] < self.upper[near]]
        if not len(near):
            self._ray = np.zeros(len(self._y))
            self._ray[rows] = ray if not ray[empty].any() else ray * (np.cumsum(ray != 0) == 1)
            return "infeasible"
        self._release(near)
        self._stale[columns] = self._stale[n + rows] = True
        return "optimal"


def _touching(matrix: Any, columns: Mask) -> Mask:
    """The rows that hold any of those columns."""
    counts = np.r_[0, np.cumsum(columns[matrix.indices], dtype=np.int32)]
    return counts[matrix.indptr[1:]] > counts[matrix.indptr[:-1]]


def _only(matrix: Any, columns: Indices) -> Any:
    """``matrix[:, columns]`` for sorted columns, at a cost that does not depend on its width."""
    place = np.minimum(columns.searchsorted(matrix.indices), max(len(columns) - 1, 0))
    kept = columns[place] == matrix.indices if len(columns) else np.zeros(matrix.nnz, bool)
    ends = np.r_[0, np.cumsum(kept)][matrix.indptr]
    return type(matrix)((matrix.data[kept], place[kept], ends), (matrix.shape[0], len(columns)))
