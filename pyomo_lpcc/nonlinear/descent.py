"""Takes a point of a nonlinear problem to a certified one, piece by piece.

Ipopt solves the nearest piece. The tangents at its answer then either certify it, or name a
neighbouring piece that leads further down. All the nonlinear moves finish their points this way.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_lpcc.judge import is_feasible
from pyomo_lpcc.nonlinear.certificate import certify
from pyomo_lpcc.nonlinear.ipopt import Iterate
from pyomo_lpcc.nonlinear.pieces import NonlinearPieceSolver
from pyomo_lpcc.nonlinear.program import Program
from pyomo_lpcc.nonlinear.settings import SEARCH
from pyomo_lpcc.nonlinear.starts import Starts
from pyomo_lpcc.nonlinear.tangents import Tangents
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Vector, has_objective
from pyomo_lpcc.ranges import Piece, piece_of
from pyomo_lpcc.result import Finish, Stage
from pyomo_lpcc.search.pool import Candidate, Certificate
from pyomo_lpcc.search.state import SearchState


class Descent:
    """Takes points to local minima, and adds them to the pool of the problem's only part.

    Attributes
    ----------
    model_values : array
        The value of each variable in the model, or NaN where it has none.
    first_start : array
        Those values, filled in so that every term is defined.
    tried_pieces : set of bytes
        The pieces that have been solved.
    """

    def __init__(self, program: Program, search: SearchState) -> None:
        """Make the piece solver and the first start, and rescale ``program`` by its slopes."""
        self.program = program
        self.has_objective = has_objective(program.problem)
        self.starts = Starts(program, search.budget.seed)
        self.tried_pieces: set[bytes] = set()
        self._search = search
        self._part = search.parts[0]
        self._tolerance = search.options.feasibility_tolerance
        self._solver = NonlinearPieceSolver(program, self.starts, self._tolerance)

        initial = search.reduced.solver_input.initial
        self.model_values = np.full(program.size, np.nan)
        if initial is not None:
            self.model_values = initial[program.variables]
        self.first_start = self.starts.where_defined(self.model_values)
        nearby = self.starts.near(self.first_start, SEARCH.slope_sample_share)
        program.choose_units([self.first_start, nearby])

    @property
    def is_best_certified(self) -> bool:
        """Return whether there is a point, and the best one is proved stationary."""
        pool = self._part.pool
        return bool(pool) and pool.candidates[0].certificate.stationarity is not None

    def noise(self, value: float) -> float:
        """Return the difference from a value of the objective that the tolerances could explain."""
        size = abs(value + self.program.problem.constant)
        return SEARCH.value_noise * (size + SEARCH.least_value / self.program.objective_weight)

    def descend_from(self, point: Iterate, stage: Stage) -> bool:
        """Descend from a point, and return whether a piece near it had a feasible point.

        The nearest piece is tried first, and then the one that the tangents favour close by. The
        tangents are the problem linearised at the point. Feasible points go to the pool, labelled
        with ``stage``. The result is also True for a point next to the certified incumbent, which
        is not solved again. If both pieces fail, the point itself is kept if it is feasible.
        """
        program = self.program
        if not np.isfinite(program.activities(point.x)).all():
            return False
        if not self.has_objective:
            z = program.z(point.x)
            if is_feasible(program.problem, z, SEARCH.exact_share * self._tolerance):
                return self.offer_as_it_is(point.x, stage)
        if self._is_best_point_again(point.x):
            return True
        if self.descend(point, piece_of(*program.sides(point.x)), stage, "ipopt"):
            return True
        if program.problem.pairs:
            piece = self.piece_within(point.x, SEARCH.repair_radius)
            if piece is not None and self.descend(point, piece, stage, "repair"):
                return True
        self.offer_as_it_is(point.x, stage)
        return False

    def descend(self, start: Iterate, piece: Piece, stage: Stage, finish: Finish) -> bool:
        """Solve a piece from ``start``, then neighbouring ones while they lead down, and pool each.

        A piece chooses the zero side of each pair. Return whether the first had a feasible point.
        ``stage`` and ``finish`` are the labels by which the result says how that point was found.
        """
        self._solver.point = start
        last_value = np.inf
        for step in range(SEARCH.most_descent_steps):
            self.tried_pieces.add(piece.tobytes())
            with self._search.clock.stage("pieces"):
                found = self._solver.solve(piece)
            is_uphill = step > 0 and found.value > last_value + self.noise(last_value)
            if found.status != "optimal" or is_uphill:
                self._search.clock.check()
                return step > 0
            downhill = self._certify_and_offer(found, stage, finish if step == 0 else "descent")
            if downhill is None:
                break
            piece = downhill
            last_value = found.value
        return True

    def piece_within(self, x: Vector, radius: float) -> Piece | None:
        """Return the best piece of the problem linearised at ``x``, or None if none is found.

        Each variable may move by ``radius`` times its size, or times 1 if that is more.
        """
        with self._search.clock.stage("tangents"):
            return self._tangents(x).piece_within(radius)

    def offer_as_it_is(self, x: Vector, stage: Stage) -> bool:
        """Add the point ``x`` to the pool if it is feasible, and return whether it is."""
        point = self._solver.at(self.program.z(x))
        if point is not None:
            self._keep(Candidate(point, stage, "endpoint", Certificate(dual_residual=np.inf)))
        return point is not None

    def _certify_and_offer(
        self, found: SubproblemResult, stage: Stage, finish: Finish
    ) -> Piece | None:
        """Add the solver's last answer to the pool with its certificate, even if the time runs out.

        Return a piece that leads further down, if the certificate has found one. ``found`` is that
        answer, and ``stage`` and ``finish`` label how it was found. Its duals are taken back to the
        problem's units. A stationary point gets a small credit in the pool's ranking, so that it
        beats one that is lower only by using the tolerances.
        """
        candidate = Candidate(found, stage, finish, Certificate(dual_residual=np.inf))
        try:
            self._search.clock.check()
            if not self.has_objective:
                return None
            point = self._solver.point
            with self._search.clock.stage("certificate"):
                proved = certify(self._tangents(point.x), point, found.piece)
            duals = np.zeros_like(found.duals)
            program = self.program
            unscaled = proved.duals * program.weights / program.objective_weight
            duals[program.index_in_ranges] = unscaled
            candidate.point = replace(found, duals=duals)
            candidate.certificate = Certificate(
                proved.stationarity,
                proved.is_minimum,
                was_sought=True,
                dual_residual=proved.residual,
            )
            if proved.stationarity is not None:
                noises = SEARCH.minimum_credit if proved.is_minimum else SEARCH.stationary_credit
                candidate.credit = noises * self.noise(found.value)
            return proved.downhill
        finally:
            self._keep(candidate)

    def _keep(self, candidate: Candidate) -> None:
        """Add a candidate to the pool. With no objective it is optimal, with zero multipliers."""
        if not self.has_objective:
            candidate.certificate = Certificate(
                "strong", is_minimum=True, was_sought=True, dual_residual=0.0
            )
            self._part.raise_bound(0.0)
        self._part.keep(candidate)

    def _is_best_point_again(self, x: Vector) -> bool:
        """Return whether ``x`` is next to the certified incumbent, as most endpoints are."""
        if not self.is_best_certified:
            return False
        problem = self.program.problem
        best = self._part.incumbent
        value = problem.objective(self.program.z(x)) - problem.constant
        if not abs(value - best.value) <= SEARCH.same_value_noises * self.noise(best.value):
            return False
        near = SEARCH.same_point_distance
        return bool(np.allclose(x, best.z[self.program.variables], rtol=near, atol=near))

    def _tangents(self, x: Vector) -> Tangents:
        """Return the problem linearised at ``x``."""
        return Tangents(self.program, x, self._search.options, self._search.clock)
