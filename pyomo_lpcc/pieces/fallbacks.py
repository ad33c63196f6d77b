"""Other statements of a piece's LP, for when HiGHS's first answer does not check."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.highs import HighsLP
from pyomo_lpcc.pieces.sifting import HUGE, SiftedLP
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.ranges import Limits, Ranges


class Restated:
    """The LP with each activity multiplied by its entry of ``units``, and the cost by ``boost``."""

    def __init__(self, ranges: Ranges, units: Vector | None, clock: Clock) -> None:
        self.units, self.size, self.boost = units, ranges.problem.size, 1.0
        matrix, n = ranges.matrix, self.size
        if units is not None:
            matrix = sp.csr_array(units[n:, None] * matrix / units[:n])
        self._loaded = ranges.problem.cost, np.nan
        engine = SiftedLP if matrix.nnz >= HUGE else HighsLP
        self.lp: HighsLP | SiftedLP = engine(
            matrix, ranges.problem.cost, *ranges.limits(ranges.relaxed), clock
        )

    def load(self, limits: Limits, cost: Vector) -> None:
        units = self.units
        self.lp.set_limits(*(limits if units is None else (limits[0] * units, limits[1] * units)))
        if cost is not self._loaded[0] or self.boost != self._loaded[1]:
            self._loaded = cost, self.boost
            self.lp.set_cost(self.boost * (cost if units is None else cost / units[: self.size]))

    def solution(
        self, refine_point: bool = False, refine_duals: bool = False
    ) -> tuple[Vector, Vector]:
        z, y = self.lp.solution()
        z = self.lp.refined_point(z) if refine_point else z
        y = (self.lp.refined(y, self.lp.cost) if refine_duals else y) / self.boost
        units = self.units
        return (z, y) if units is None else (z / units[: self.size], y * units[self.size :])

    def farkas_ray(self) -> Vector | None:
        ray = self.lp.farkas_ray()
        return ray if ray is None or self.units is None else ray * self.units[self.size :]


class Elastic:
    """Minimises the rows' breaches. That LP always has an optimum, and its duals are a ray."""

    def __init__(self, ranges: Ranges, clock: Clock) -> None:
        self.size, self.rows = ranges.matrix.shape[::-1]
        eye = sp.eye_array(self.rows)
        self.lp = HighsLP(
            sp.hstack([ranges.matrix, eye, -eye], format="csr"),
            np.r_[np.zeros(self.size), np.ones(2 * self.rows)],
            *self._padded(ranges.limits(ranges.relaxed)),
            clock,
        )

    def _padded(self, limits: Limits) -> Limits:
        places = np.full(2 * self.rows, self.size)
        return np.insert(limits[0], places, 0.0), np.insert(limits[1], places, np.inf)

    def farkas_ray(self, limits: Limits) -> Vector | None:
        self.lp.set_limits(*self._padded(limits))
        if self.lp.solve() != "optimal" and self.lp.solve(method="interior") != "optimal":
            return None
        return self.lp.refined(self.lp.solution()[1], self.lp.cost)
