"""One problem in the forms that the stages work on. It can be sent to another process."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_lpcc.judge import Gap
from pyomo_lpcc.options import Options
from pyomo_lpcc.pieces.followers import Followers
from pyomo_lpcc.problem import EARLIER_STEPS, ROUNDING, ModelError, Vector
from pyomo_lpcc.reductions.objective import rewritten
from pyomo_lpcc.reductions.scaling import scale
from pyomo_lpcc.reductions.solver_input import SolverInput
from pyomo_lpcc.reductions.weights import worth
from pyomo_lpcc.search.curves import Curves


class Prepared:
    """The end of ``chain`` is the scaled problem, on which the pieces are solved."""

    def __init__(self, given: SolverInput, options: Options) -> None:
        problem, self.levels = given.problem, given.levels
        self.original, self.options = problem, replace(options, executor=None)
        earlier = given.memory.linearised if given.guess is not None or given.hints else None
        self.chain, self.linearised = rewritten(problem, given.squares, earlier)
        given.memory.linearised = self.linearised
        self._multiplied_out = given.squares.rest if given.squares else problem
        self.value_at = (given.squares or problem).objective
        if options.homotopy == "watson" and self.chain.problem.hessian is not None:
            raise ModelError(
                f"{given.name('objective', 0)} is quadratic, and the paper's map is for linear "
                "objectives. Leave out homotopy='watson'."
            )
        self.constant = self.chain.problem.constant
        self.scaled = scale(self.chain.problem, given.guessed)
        self.chain = self.chain.then(self.scaled)
        factor = self.scaled.objective
        # The gap is absolute below one unit of the model's, or below its largest cost if less.
        unit = min(factor, abs(self.scaled.problem.cost).max(initial=1.0))
        self.gap = Gap(options.optimality_tolerance, float(unit), factor * self.constant)
        self.followers = None
        if self.levels and len(self.levels.pairs) and options.polish != "none":
            self.followers = Followers(self.scaled, self.levels)
        levels, values = self.levels, None
        if levels is not None and 0 < problem.pairs <= 2 * len(levels.pairs):
            values = worth(self.scaled, levels)
        self.curves = Curves(self.chain, self.scaled, self.options, values)

    def cost_error(self) -> Vector:
        """How far each entry of the scaled cost may be out, for having been worked out."""
        error = np.zeros(self.scaled.problem.size)
        if self.linearised is not None:
            error[: self.original.size] = self.linearised.cost_error
        return error * self.scaled.column * self.scaled.objective

    def rounding_at(self, z: Vector) -> float:
        """Of ``value_at(z)``."""
        problem = self._multiplied_out
        terms = abs(problem.constant) + abs(problem.cost) @ abs(z)
        if problem.hessian is not None:
            terms += abs(z) @ (abs(problem.hessian) @ abs(z))
        return EARLIER_STEPS * ROUNDING * float(terms)

    def falls_far(self, z: Vector, ray: Vector) -> bool:
        """On the objective as written. In a fit, curvature that rounding hid could stop it soon."""
        if (hessian := self._multiplied_out.hessian) is None:
            return True
        if self.linearised:
            terms = abs(self.original.cost) + abs(self.original.hessian) @ abs(z)
            return self.original.gradient(z) @ ray < -EARLIER_STEPS * ROUNDING * terms @ abs(ray)
        hidden = ray @ (hessian @ ray) + ROUNDING * abs(ray) @ (abs(hessian) @ abs(ray))
        return (self.original.gradient(z) @ ray) ** 2 >= 4 * hidden * abs(self.value_at(z))

    def objective(self, scaled_value: float) -> float:
        return scaled_value / self.scaled.objective + self.constant
