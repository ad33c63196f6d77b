"""One problem in the forms that the stages work on. It can be sent to another process."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_lpcc.homotopy.standard_form import StandardForm
from pyomo_lpcc.homotopy.watson_start import checked
from pyomo_lpcc.judge import Gap
from pyomo_lpcc.levels import Levels
from pyomo_lpcc.linalg.fill import SPARSE_BYTES, require_memory
from pyomo_lpcc.linalg.newton import System, newton_system
from pyomo_lpcc.options import Options
from pyomo_lpcc.pieces.followers import Followers
from pyomo_lpcc.pipeline.budgets import budgets
from pyomo_lpcc.problem import EARLIER_STEPS, LPCC, ROUNDING, ModelError, Vector
from pyomo_lpcc.reductions.binaries import BinariesAsPairs
from pyomo_lpcc.reductions.chain import Chain
from pyomo_lpcc.reductions.objective import rewritten
from pyomo_lpcc.reductions.presolve import presolve
from pyomo_lpcc.reductions.scaling import scale
from pyomo_lpcc.reductions.squares import Squares
from pyomo_lpcc.reductions.weights import symmetrising_weights, worth

# Products whose units spread more than this, in natural logarithms, are no duality gap.
ARBITRARY_UNITS = 1.5


def _by_number(kind: str, index: int) -> str:
    return "The objective" if kind == "objective" else f"{kind} {index}"


@dataclass(frozen=True)
class Given:
    """``name`` names a part of the problem, given its kind and index.

    The kinds are "bound", "row", "pair" and "objective".
    """

    problem: LPCC
    guess: Vector | None = None
    levels: Levels | None = None
    name: Callable[[str, int], str] = _by_number
    squares: Squares | None = None  # the same objective, as it was written
    initial: Vector | None = None  # the answer, if it is feasible and there is no objective


class Prepared:
    """The end of ``chain`` is the scaled problem, on which the pieces are solved."""

    def __init__(self, given: Given, options: Options) -> None:
        problem, self.levels = given.problem, given.levels
        self.original, self.options = problem, replace(options, executor=None)
        self.budgets = budgets(problem, options)
        self.chain, self.linearised = rewritten(problem, given.squares)
        self._multiplied_out = given.squares.rest if given.squares else problem
        self.value_at = (given.squares or problem).objective
        if options.homotopy == "watson" and self.chain.problem.hessian is not None:
            raise ModelError(
                f"{given.name('objective', 0)} is quadratic, and the paper's map is for linear "
                "objectives. Leave out homotopy='watson'."
            )
        self.constant = self.chain.problem.constant
        self.scaled = scale(self.chain.problem)
        self.chain = self.chain.then(self.scaled)
        factor = self.scaled.objective
        # The gap is absolute below one unit of the model's, or below its largest cost if less.
        unit = min(factor, abs(self.scaled.problem.cost).max(initial=1.0))
        self.gap = Gap(options.optimality_tolerance, float(unit), factor * self.constant)
        self.followers = None
        if self.levels and len(self.levels.pairs) and options.polish != "none":
            self.followers = Followers(self.scaled, self.levels)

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
        """Whether curvature that rounding has hidden could not stop the fall soon, as in a fit."""
        if (hessian := self._multiplied_out.hessian) is None:
            return True
        hidden = ray @ (hessian @ ray) + ROUNDING * abs(ray) @ (abs(hessian) @ abs(ray))
        return (self.original.gradient(z) @ ray) ** 2 >= 4 * hidden * abs(self.value_at(z))

    def objective(self, scaled_value: float) -> float:
        return scaled_value / self.scaled.objective + self.constant


class Trackable:
    """The problem that the curves run on: presolved, unless the user gave the paper's start."""

    def __init__(self, prepared: Prepared) -> None:
        self.scaled, options = prepared.scaled, prepared.options
        if options.watson_start:
            self.chain = replace(prepared.chain, steps=prepared.chain.steps[:-1])
            self.pairs = np.arange(self.chain.problem.pairs)
        else:
            self.chain = prepared.chain
            if len(self.scaled.problem.integer):
                self.chain = self.chain.then(BinariesAsPairs(self.scaled.problem))
            presolved = presolve(self.chain.problem)
            self.chain, self.pairs = self.chain.then(presolved), presolved.kept_pairs
        self.beyond_scaling = Chain(
            self.scaled.problem, self.chain.steps[len(prepared.chain.steps) :]
        )
        # The pairs that stand for binary variables come last.
        self.pairs = self.pairs[self.pairs < prepared.original.pairs]
        levels = prepared.levels
        is_bilevel = levels is not None and 0 < prepared.original.pairs <= 2 * len(levels.pairs)
        self._worth = worth(self.scaled, levels) if levels and is_bilevel else None
        self.problem, self._options = self.chain.problem, options
        # A factor too large for memory is refused here, before any LP is tried.
        if options.homotopy == "watson":
            self.standard = StandardForm(self.problem)
            # Its Jacobian holds the outer product of each row of [N M] with itself.
            entries = min(np.sum(np.diff(self.standard.NM.indptr) ** 2.0), self.problem.size**2)
            require_memory(SPARSE_BYTES * entries, 1e9 * options.memory_limit)
            if options.watson_start:
                checked(options.watson_start, self.standard)
        else:
            _ = self.system

    @cached_property
    def system(self) -> System | None:
        if not self.problem.size:
            return None
        method, memory = self._options.factorisation, 1e9 * self._options.memory_limit
        return newton_system(self.problem, method, memory)

    def product_weights(self, model_units: bool) -> Vector:
        """Weights that put the products in the model's units, or in ones the data suggest.

        In the model's units their sum is often a duality gap, which makes the best penalty.
        """
        written = 1 / (self.scaled.left * self.scaled.right)[self.pairs]
        fitted = self.scaled.product_rounding[self.pairs]
        if model_units and self._worth is not None:
            weights = written * self._worth[self.pairs]
        elif model_units and len(written) and np.log(written / fitted).std() <= ARBITRARY_UNITS:
            weights = written
        else:
            weights = self._structural_weights[: len(self.pairs)]
        logs = np.log(weights)
        return self.padded(np.exp(logs - logs.sum() / max(len(logs), 1)), 1.0)

    def padded(self, by_pair: Vector, for_binaries: float) -> Vector:
        return np.r_[by_pair, np.full(self.problem.pairs - len(by_pair), for_binaries)]

    def all_weights(self) -> Vector:
        """The first curve's weights, by pair of the scaled problem."""
        weights = np.ones(self.scaled.problem.pairs)
        weights[self.pairs] = self.product_weights(True)[: len(self.pairs)]
        return weights

    @cached_property
    def _structural_weights(self) -> Vector:
        prior = self.padded(self.scaled.product_rounding[self.pairs], 1.0)
        return symmetrising_weights(self.problem, prior)
