"""Solves the pieces of a nonlinear problem with Ipopt, behind the interface of LPs and QPs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_lpcc.judge import is_feasible
from pyomo_lpcc.nonlinear.ipopt import Iterate
from pyomo_lpcc.nonlinear.program import Program
from pyomo_lpcc.nonlinear.settings import SEARCH
from pyomo_lpcc.nonlinear.starts import Starts
from pyomo_lpcc.pieces.interface import PieceSolver
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.ranges import Box, Piece, piece_of


class NonlinearPieceSolver(PieceSolver):
    """Finds a feasible point of a piece that is stationary, as far as Ipopt can tell.

    The status is "optimal" for any feasible point, and else "unknown", since Ipopt proves nothing.
    Results have no bound and no duals: the certificate adds those. As in a scaled problem, their
    values leave out the objective's constant.

    ``point`` is Ipopt's own form of the last answer, with its multipliers. The next solve begins
    there, so it may also be set.
    """

    local = True

    def __init__(self, program: Program, starts: Starts, tolerance: float) -> None:
        """Set up the solver. ``tolerance`` is for feasibility; ``starts`` draws near points."""
        self.point = Iterate(np.zeros(program.size))
        self._program = program
        self._starts = starts
        self._tolerance = tolerance

    def start_near(self, piece: Piece, box: Box, z: Vector) -> None:
        """Let the next solve begin at ``z``, with no multipliers."""
        self.point = Iterate(z[self._program.variables])

    def at(self, z: Vector) -> SubproblemResult | None:
        """Return ``z``, with its terms worked out anew, on its nearest piece if it is feasible."""
        x = z[self._program.variables]
        return self._result(x, piece_of(*self._program.sides(x)))

    def solve(self, piece: Piece, box: Box = None, cutoff: float = np.inf) -> SubproblemResult:
        """Run Ipopt on the piece, and again for as long as its answer calls for other units.

        Ipopt's tolerances mean little if a row's unit is far out at the answer, or if the
        objective's weight is so small that they leave a visible share of it undone. So this may
        rescale the program. It starts at ``self.point`` and leaves its answer there. The status is
        "optimal" for any feasible answer, and else "unknown". ``box`` and ``cutoff`` are ignored.
        """
        program = self._program
        self.solves += 1
        point = self._without_product_multipliers(self.point)
        has_new_weight = False
        for _ in range(SEARCH.most_solves_of_piece):
            point = program.solve("exact", point, program.limits(piece))
            nearby = self._starts.near(point.x, SEARCH.slope_sample_share)
            if not point.has_converged:
                break
            # New units would undo a new weight, so none are chosen right after one.
            has_new_units = not has_new_weight and program.choose_units(
                [point.x, nearby], SEARCH.unit_error
            )
            if not has_new_units:
                has_new_weight = program.raise_objective_weight(point, piece)
                if not has_new_weight:
                    break
            point = Iterate(point.x)
        self.point = point
        result = self._result(point.x, piece)
        if result is None:
            return SubproblemResult("unknown", piece)
        return result

    def _without_product_multipliers(self, point: Iterate) -> Iterate:
        """Return the point with zero multipliers on the pairs' products, which a piece lacks."""
        if point.duals is None:
            return point
        duals = point.duals.copy()
        duals[len(self._program.index_in_ranges) :] = 0.0
        return replace(point, duals=duals)

    def _result(self, x: Vector, piece: Piece) -> SubproblemResult | None:
        """Return the variables' values ``x`` as a result on that piece, or None if infeasible."""
        problem = self._program.problem
        z = self._program.z(x)
        if not is_feasible(problem, z, self._tolerance):
            return None
        value = problem.objective(z) - problem.constant
        duals = np.zeros(len(self._program.ranges.own_lower))
        left, right = problem.sides(z)
        return SubproblemResult("optimal", piece, None, value, -np.inf, duals, z, left, right)
