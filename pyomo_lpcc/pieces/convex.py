"""Chooses among the engines for a convex QP. Nothing here is checked.

    minimise  cost'z + z' hessian z / 2  subject to  lower <= (z, matrix z) <= upper

A small QP goes to DAQP. A larger one goes to an active-set method from the last answer, and then
to an interior method. An engine's answer is only near a face of the feasible set, so solving the
equations of that face makes it exact.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.qp import DenseQP, Guess, solve_interior
from pyomo_lpcc.homotopy.interior import cold_start, interior_points
from pyomo_lpcc.linalg.faces import Faces
from pyomo_lpcc.linalg.newton import newton_system
from pyomo_lpcc.pieces.settings import CONVEX, ConvexSettings
from pyomo_lpcc.problem import LPCC, Vector
from pyomo_lpcc.ranges import Limits
from pyomo_lpcc.reductions.presolve import presolve


class ConvexEngines:
    """The engines for QPs that share a semidefinite Hessian and a matrix."""

    def __init__(
        self,
        hessian: sp.csr_array,
        matrix: sp.csr_array,
        clock: Clock,
        settings: ConvexSettings = CONVEX,
    ) -> None:
        """Keep the matrices, and set up the dense engine if they are small and full enough."""
        self.hessian = hessian
        self.matrix = matrix
        self.clock = clock
        self.settings = settings
        rows, columns = matrix.shape
        nonzeros = matrix.nnz + hessian.nnz
        affordable = settings.free_dense_entries + settings.dense_entries_per_nonzero * nonzeros
        is_small = columns * (rows + columns) <= min(settings.most_dense_entries, affordable)
        self._dense = DenseQP(hessian, matrix) if is_small else None

    @cached_property
    def faces(self) -> Faces:
        """Build the active-set methods, which solve the equations of one face at a time."""
        return Faces(self.hessian, self.matrix)

    def guesses(self, cost: Vector, limits: Limits, start: Guess | None) -> Iterator[Guess | None]:
        """Yield guesses at the minimiser and its duals, the cheapest first.

        ``start`` is the answer to a similar QP. None is yielded where an engine has failed, most
        likely because there is no feasible point.
        """
        rounds = self.settings.finishing_rounds
        self.clock.check()
        if self._dense is not None:
            dense_guess = self._dense.solve(cost, *limits)
            yield dense_guess
            if dense_guess is not None:
                yield from self.faces.walk(cost, limits, *dense_guess, rounds)
        elif start is not None:
            yield from self.faces.walk(cost, limits, *start, self.settings.warm_rounds)

        self.clock.check()
        if self.faces.time <= self.settings.longest_piqp_factor:
            interior_guess = solve_interior(self.hessian, self.matrix, cost, *limits)
        else:
            interior_guess = self._solve_interruptibly(cost, limits)
        if interior_guess is not None:
            yield from self.faces.walk(cost, limits, *interior_guess, rounds)
        # An interior point is on no face, so it is only the last resort.
        yield interior_guess

    def first_guess(self, cost: Vector, limits: Limits, start: Guess | None) -> Guess | None:
        """Return the cheapest guess at the minimiser and its duals, or None if all engines fail."""
        for guess in self.guesses(cost, limits, start):
            if guess is not None:
                return guess
        return None

    def _solve_interruptibly(self, cost: Vector, limits: Limits) -> Guess | None:
        """Solve the QP by the homotopy's own interior method, checking the clock at each step.

        Return the last point that it reaches and its duals, or None if it reaches none.
        """
        size = len(cost)
        lower, upper = limits
        problem = LPCC(
            cost,
            hessian=self.hessian,
            lower=lower[:size],
            upper=upper[:size],
            rows=self.matrix,
            row_lower=lower[size:],
            row_upper=upper[size:],
        )
        reduced = presolve(problem)
        del problem
        trivial_guess = reduced.restore(np.zeros(reduced.problem.size)), np.zeros(len(lower))
        if not reduced.problem.size:
            return trivial_guess

        system = newton_system(reduced.problem, method="auto", memory=np.inf)
        last = None
        with np.errstate(all="ignore"):
            for point in interior_points(system, *cold_start(system, np.random.default_rng(0))):
                self.clock.check()
                if point is not None:
                    last = point
        if last is None:
            # With no inequality there is no step to take, and any start serves the active set.
            return None if system.form.inequalities else trivial_guess
        reduced_z, reduced_duals = last
        z = reduced.restore(reduced_z)
        duals = reduced.restore_multipliers(reduced_duals, z)
        return z, np.concatenate([duals.bound, duals.row])
