"""One problem in the forms that the stages work on. It can be sent to another process."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.homotopy.standard_form import StandardForm
from pyomo_lpcc.homotopy.watson_start import checked
from pyomo_lpcc.linalg.fill import SPARSE_BYTES, require_memory
from pyomo_lpcc.linalg.newton import DenseSystem, SparseSystem, newton_system
from pyomo_lpcc.options import Options
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.ranges import Ranges
from pyomo_lpcc.pipeline.budgets import budgets
from pyomo_lpcc.problem import LPCC, Multipliers, Vector, is_feasible
from pyomo_lpcc.reductions.presolve import presolve
from pyomo_lpcc.reductions.scaling import scale
from pyomo_lpcc.reductions.weights import symmetrising_weights

# Products whose units spread more than this, in natural logarithms, are no duality gap.
ARBITRARY_UNITS = 1.5


class Prepared:
    """The scaled problem, on which the LP steps work."""

    def __init__(self, problem: LPCC, options: Options) -> None:
        self.original, self.options = problem, replace(options, executor=None)
        self.budgets = budgets(problem, options)
        self.scaled = scale(problem)
        self.ranges = Ranges(self.scaled.problem)

    def lp(self, clock: Clock) -> PieceLP:
        return PieceLP(self.ranges, self.accepts, clock)

    def point(self, scaled_z: Vector) -> Vector:
        """The original's point, with rounding errors across its bounds removed."""
        return (
            np.clip(self.scaled.restore(scaled_z), self.original.lower, self.original.upper) + 0.0
        )

    def accepts(self, scaled_z: Vector) -> bool:
        return is_feasible(self.original, self.point(scaled_z), self.options.feasibility_tolerance)

    def objective(self, scaled_value: float) -> float:
        return scaled_value / self.scaled.objective + self.original.constant

    def below(self, scaled_value: float) -> float:
        """What a bound must reach to prove ``scaled_value`` optimal, whatever the cost's units."""
        if not np.isfinite(scaled_value):
            return scaled_value
        factor = self.scaled.objective
        size = min(abs(scaled_value), abs(self.objective(scaled_value)) * factor)
        gap = self.options.optimality_tolerance * max(size, min(1.0, factor))
        return scaled_value - max(gap, 1e-11 * (1 + abs(scaled_value)))


class Trackable:
    """The problem that the curves run on: presolved, unless the user gave the paper's start."""

    def __init__(self, prepared: Prepared) -> None:
        self.scaled, options = prepared.scaled, prepared.options
        self.presolved = None if options.watson_start else presolve(self.scaled.problem)
        self.problem = prepared.original if self.presolved is None else self.presolved.problem
        self.pairs = (
            np.arange(self.problem.pairs) if self.presolved is None else self.presolved.kept_pairs
        )
        self.system: DenseSystem | SparseSystem | None = None
        if self.problem.size:
            self.system = newton_system(
                self.problem, options.factorisation, 1e9 * options.memory_limit
            )
        if options.homotopy == "watson":
            self.standard = StandardForm(self.problem)
            # Its Jacobian holds the outer product of each row of [N M] with itself.
            entries = min(np.sum(np.diff(self.standard.NM.indptr) ** 2.0), self.problem.size**2)
            require_memory(SPARSE_BYTES * entries, 1e9 * options.memory_limit)
            if options.watson_start:
                checked(options.watson_start, self.standard)

    def product_weights(self, model_units: bool) -> Vector:
        """Weights that put the products in the model's units, or in ones the data suggest.

        In the model's units their sum is often a duality gap, which makes the best penalty.
        """
        written = 1 / (self.scaled.left * self.scaled.right)[self.pairs]
        fitted = self.scaled.product_rounding[self.pairs]
        if model_units and len(written) and np.log(written / fitted).std() <= ARBITRARY_UNITS:
            return written
        return self._structural_weights

    @cached_property
    def _structural_weights(self) -> Vector:
        return symmetrising_weights(self.problem, self.scaled.product_rounding[self.pairs])

    def reduce(self, z: Vector) -> Vector:
        return (
            z if self.presolved is None else (z / self.scaled.column)[self.presolved.kept_columns]
        )

    def restore(self, z: Vector) -> Vector:
        return z if self.presolved is None else self.scaled.restore(self.presolved.restore(z))

    def restore_multipliers(self, duals: Multipliers) -> Multipliers:
        if self.presolved is None:
            return duals
        return self.scaled.restore_multipliers(self.presolved.restore_multipliers(duals))
