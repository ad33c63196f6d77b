"""Chooses among the engines for a convex QP. Nothing here is checked."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.qp import DenseQP, Guess, solve_interior
from pyomo_lpcc.homotopy.interior import cold_start, interior_points
from pyomo_lpcc.linalg.faces import Faces
from pyomo_lpcc.linalg.newton import newton_system
from pyomo_lpcc.problem import LPCC, Vector
from pyomo_lpcc.ranges import Limits
from pyomo_lpcc.reductions.presolve import presolve

# PIQP cannot be stopped, so it gets only QPs whose factor takes fewer nanoseconds than this.
BRIEF = 3e7
# Up to this many entries in the dense matrices, the dense active-set engine is the faster,
# unless they are mostly zeros.
DENSE_ENTRIES = 300_000
WARM_ROUNDS, FINISHING_ROUNDS = 20, 6


class ConvexEngines:
    """Guesses at the minimiser of a convex QP, the cheapest first."""

    def __init__(self, hessian: Any, matrix: Any, clock: Clock) -> None:
        self.hessian, self.matrix, self.clock = hessian, matrix, clock
        filled = min(DENSE_ENTRIES, 50_000 + 10 * (matrix.nnz + hessian.nnz))
        small = matrix.shape[1] * sum(matrix.shape) <= filled
        self._dense = DenseQP(hessian, matrix) if small else None

    @cached_property
    def faces(self) -> Faces:
        return Faces(self.hessian, self.matrix)

    def guesses(self, cost: Vector, limits: Limits, near: Guess | None) -> Iterator[Guess | None]:
        """None comes where an engine has failed, most likely because there is no point."""
        self.clock.check()
        if self._dense:
            yield from self._finished(self._dense.solve(cost, *limits), cost, limits)
        elif near is not None:
            yield from self.faces.walk(cost, limits, *near, WARM_ROUNDS)
        self.clock.check()
        if self.faces.time <= BRIEF:
            found = solve_interior(self.hessian, self.matrix, cost, *limits)
        else:
            found = self._step_by_step(cost, limits)
        if found is not None:
            # An interior point is on no face, so it is only the last resort.
            yield from self.faces.walk(cost, limits, *found, FINISHING_ROUNDS)
        yield found

    def _finished(
        self, found: Guess | None, cost: Vector, limits: Limits
    ) -> Iterator[Guess | None]:
        yield found
        if found is not None:
            yield from self.faces.walk(cost, limits, *found, FINISHING_ROUNDS)

    def _step_by_step(self, cost: Vector, limits: Limits) -> Guess | None:
        n, (lower, upper) = len(cost), limits
        rows = {"rows": self.matrix, "row_lower": lower[n:], "row_upper": upper[n:]}
        reduced = presolve(
            LPCC(cost, lower=lower[:n], upper=upper[:n], hessian=self.hessian, **rows)
        )
        found = reduced.restore(reduced.problem.cost * 0), np.zeros(len(lower))
        if not reduced.problem.size:
            return found
        system, last = newton_system(reduced.problem, "auto", np.inf), None
        with np.errstate(all="ignore"):
            for point in interior_points(system, *cold_start(system, np.random.default_rng(0))):
                self.clock.check()
                last = point or last
        if last is None:
            return None if system.form.inequalities else found
        duals = reduced.restore_multipliers(last[1], z := reduced.restore(last[0]))
        return z, np.r_[duals.bound, duals.row]
