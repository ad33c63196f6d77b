"""Price times quantity in a row, where the pairs and the equalities make it linear."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_lpcc.modelling.assembly import Assembly
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.tables import gradients
from pyomo_lpcc.problem import LPCC, Multipliers, Vector, derived, no_multipliers
from pyomo_lpcc.reductions.linearise import Linearised, linearise


@dataclass(frozen=True)
class LinearisedRow:
    row: int
    form: Linearised

    def pass_on(self, duals: Multipliers, z: Vector) -> None:
        """The two bodies' gradients differ by those of sides and equalities, which take that up."""
        problem, dual = self.form.problem, duals.row[self.row]
        extra = self.form.restore_multipliers(no_multipliers(problem), z[: problem.size])
        for kind, values in vars(extra).items():
            getattr(duals, kind)[: len(values)] -= dual * values


def linear_form(body: Polynomial, constraints: LPCC) -> Linearised | None:
    """One that equals ``body`` at every feasible point."""
    hessian, cost = gradients([body], constraints.size)
    constant = body.constant + sum(k * a.constant * b.constant for k, a, b in body.products)
    if not hessian.nnz:
        return None
    problem = derived(constraints, cost=cost, hessian=hessian, constant=constant)
    return linearise(problem, only_linear=True)


def add_linear_row(
    form: Linearised, assembly: Assembly, owner: Any, low: float, high: float
) -> LinearisedRow:
    cost = form.problem.cost
    body = Polynomial({int(j): float(cost[j]) for j in np.flatnonzero(cost)}, form.problem.constant)
    return LinearisedRow(assembly.add_row(body, owner, low, high), form)
