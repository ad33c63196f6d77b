"""A problem that is ready for the search, with the way back to the one that was given."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.chain import Chain
from pyomo_lpcc.judge import Gap
from pyomo_lpcc.problem import LPCC, Vector
from pyomo_lpcc.reductions.big_m import BigM
from pyomo_lpcc.reductions.linearise import Linearised
from pyomo_lpcc.reductions.solver_input import SolverInput
from pyomo_lpcc.scaled import Scaled


class ReducedProblem:
    """Holds a chain of reductions that ends in a scaled problem.

    Attributes
    ----------
    given : SolverInput
        The input as it was before any reduction. Answers are reported and checked in its terms.
    solver_input : SolverInput
        The input after the last reduction. Its names include the pairs that were added.
    scaled : Scaled
        The last reduction. The search works on its problem, whose objective has no constant.
    big_m, linearised : Reduction or None
        Those two reductions, if they were applied.
    gap : Gap
        Says when a bound on the scaled problem is close enough to a value.
    """

    def __init__(
        self, given: SolverInput, solver_input: SolverInput, chain: Chain, tolerance: float
    ) -> None:
        """Keep the input before and after ``chain``. ``tolerance`` is the optimality gap.

        ``chain`` holds the reductions, of which the last is the scaling. ``given`` is the user's
        problem, and ``solver_input`` the scaled one that is searched.
        """
        *earlier, scaled = chain.steps
        assert isinstance(scaled, Scaled)
        self.given = given
        self.solver_input = solver_input
        self.chain = chain
        self.scaled = scaled
        self.big_m = next((step for step in earlier if isinstance(step, BigM)), None)
        self.linearised = next((step for step in earlier if isinstance(step, Linearised)), None)
        self._constant = Chain(given.problem, tuple(earlier)).problem.constant
        # The gap is absolute below one unit of the model's, or below its largest cost if less.
        unit = min(scaled.objective, abs(scaled.problem.cost).max(initial=1.0))
        if given.terms is not None:
            unit = 0.0  # A nonlinear objective is not scaled, so only relative differences count.
        self.gap = Gap(tolerance, float(unit), scaled.objective * self._constant)

    @property
    def paired(self) -> LPCC:
        """Return the given problem, with any pairs that were found in its big-M rows."""
        return self.given.problem if self.big_m is None else self.big_m.problem

    @property
    def descriptions(self) -> list[str]:
        """Return the sentences in which the reductions describe themselves, in order."""
        return [step.description for step in self.chain.steps if step.description]

    def objective_from_scaled(self, scaled_value: float) -> float:
        """Return the value of the given objective that a value of the scaled one stands for."""
        return scaled_value / self.scaled.objective + self._constant

    def scaled_cost_error(self) -> Vector:
        """Return a bound on the rounding error that rewriting has left in each scaled cost."""
        error = np.zeros(self.scaled.problem.size)
        if self.linearised is not None:
            error[: self.linearised.problem.size] = self.linearised.cost_error
        return error * self.scaled.column * self.scaled.objective
