"""The statements of a piece's LP that HiGHS is given: rescaled, or with elastic rows.

``PieceLP`` goes from one to the next when an answer does not check. The *activities* are the
variables and then the rows, and every limit is a limit on one of them.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.highs import HighsLP
from pyomo_lpcc.pieces.settings import SIFTING
from pyomo_lpcc.pieces.sifting import SiftedLP
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.ranges import Limits, Ranges


class RescaledLP:
    """The LP in other units. Its methods take and return the scaled problem's units.

    The engine ``lp`` sees each activity multiplied by its entry of ``units``, unless that is
    None, and the cost multiplied by ``cost_factor``.
    """

    def __init__(self, ranges: Ranges, units: Vector | None, clock: Clock) -> None:
        """Load the relaxation into HiGHS, or into the sifting solver if it is huge.

        The engine sees each variable and row multiplied by its entry of ``units``, or as scaled if
        that is None.
        """
        self.units = units
        self.size = ranges.problem.size
        self.cost_factor = 1.0
        self._loaded_cost = ranges.problem.cost
        self._loaded_factor = np.nan  # equal to nothing, so that the first load sets the cost
        matrix = ranges.matrix
        if units is not None:
            matrix = sp.csr_array(units[self.size :, None] * matrix / units[: self.size])
        engine = SiftedLP if matrix.nnz >= SIFTING.huge_nonzeros else HighsLP
        lower, upper = ranges.limits(ranges.relaxed)
        self.lp: HighsLP | SiftedLP = engine(matrix, ranges.problem.cost, lower, upper, clock)

    def load(self, limits: Limits, cost: Vector) -> None:
        """Give the engine these limits and this cost, converted to its units."""
        lower, upper = limits
        if self.units is not None:
            lower = lower * self.units
            upper = upper * self.units
        self.lp.set_limits(lower, upper)
        if cost is self._loaded_cost and self.cost_factor == self._loaded_factor:
            return
        self._loaded_cost = cost
        self._loaded_factor = self.cost_factor
        if self.units is not None:
            cost = cost / self.units[: self.size]
        self.lp.set_cost(self.cost_factor * cost)

    def solution(
        self, refine_point: bool = False, refine_duals: bool = False
    ) -> tuple[Vector, Vector]:
        """Return the last point and its row multipliers, after iterative refinement if asked."""
        z, y = self.lp.solution()
        if refine_point:
            z = self.lp.refined_point(z)
        if refine_duals:
            y = self.lp.refined(y, self.lp.cost)
        y = y / self.cost_factor
        if self.units is None:
            return z, y
        return z / self.units[: self.size], y * self.units[self.size :]

    def farkas_ray(self) -> Vector | None:
        """Return the engine's weights on the rows that show the LP infeasible, or None."""
        ray = self.lp.farkas_ray()
        if ray is None or self.units is None:
            return ray
        return ray * self.units[self.size :]


class ElasticLP:
    """The LP that minimises the sum of the rows' breaches.

        minimise  sum(p + q)  subject to  lower <= (z, matrix z + p - q) <= upper,  p, q >= 0

    It always has an optimum. If that is positive, its row multipliers are a Farkas ray.
    """

    def __init__(self, ranges: Ranges, clock: Clock) -> None:
        """Load the elastic form of the relaxation into HiGHS."""
        self.rows, self.size = ranges.matrix.shape
        identity = sp.eye_array(self.rows)
        matrix = sp.hstack([ranges.matrix, identity, -identity], format="csr")
        cost = np.concatenate([np.zeros(self.size), np.ones(2 * self.rows)])
        lower, upper = self._with_breaches(ranges.limits(ranges.relaxed))
        self.lp = HighsLP(matrix, cost, lower, upper, clock)

    def _with_breaches(self, limits: Limits) -> Limits:
        """Return the limits with those of the 2 * rows nonnegative breaches after the variables."""
        places = np.full(2 * self.rows, self.size)
        return np.insert(limits[0], places, 0.0), np.insert(limits[1], places, np.inf)

    def farkas_ray(self, limits: Limits) -> Vector | None:
        """Return row weights that may show the limits infeasible, or None if HiGHS fails."""
        self.lp.set_limits(*self._with_breaches(limits))
        status = self.lp.solve()
        if status != "optimal":
            status = self.lp.solve(method="interior")
        if status != "optimal":
            return None
        _, y = self.lp.solution()
        return self.lp.refined(y, self.lp.cost)
