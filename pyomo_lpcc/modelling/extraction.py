"""A Pyomo model as an ``LPCC``, and the way back to its components."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_lpcc.levels import Levels
from pyomo_lpcc.modelling.assembly import Assembly, Recipe
from pyomo_lpcc.modelling.bilevel.kkt import FollowerDuals
from pyomo_lpcc.modelling.forms.linearised import LinearisedRow
from pyomo_lpcc.modelling.forms.products import ProductRow
from pyomo_lpcc.modelling.forms.roots import RootRow
from pyomo_lpcc.problem import LPCC, Indices, Multipliers, Vector
from pyomo_lpcc.reductions.solver_input import SolverInput
from pyomo_lpcc.reductions.squares import Squares
from pyomo_lpcc.terms import Terms


@dataclass(frozen=True)
class Extraction:
    """``problem`` minimises ``sign`` times the objective. Its first columns are ``variables``.

    ``place`` gives the problem's column for each of the assembly's.
    """

    problem: LPCC
    objective: Any
    variables: list[Any]
    assembly: Assembly
    place: Indices
    pair_recipes: list[tuple[Any, tuple[Recipe, Recipe]]]
    product_rows: list[ProductRow | RootRow]
    follower_duals: FollowerDuals | None
    levels: Levels | None
    squares: Squares | None = None
    linear_rows: tuple[LinearisedRow, ...] = ()
    terms: Terms | None = None
    nodes: tuple[tuple[int, Any], ...] = ()  # Pyomo's form of the terms, by the assembly's columns
    written: tuple[Any, ...] = ()  # blocks outside the model, which must outlive their components

    @property
    def sign(self) -> int:
        return 1 if self.objective is None else int(self.objective.sense)

    def name(self, kind: str, index: int) -> str:
        assembly = self.assembly
        if kind == "objective":
            return f"Objective '{self.objective.name}'"
        if kind == "row":
            return str(assembly.row_owners[index].name)
        if kind == "pair":
            return str(assembly.pair_owners[index].name)
        if index < len(self.variables):
            return f"bounds of {self.variables[index].name}"
        return str(assembly.column_owners[int(np.argmax(self.place == index))].name)

    def given(self, **others: Any) -> SolverInput:
        return replace(
            SolverInput(self.problem, None, self.levels, self.name, self.squares, terms=self.terms),
            **others,
        )

    def initial_values(self) -> Vector | None:
        """As ``current_values``, but in a nonlinear model what has no value is NaN."""
        if self.terms is None:
            return self.current_values()
        z = np.full(self.problem.size, np.nan)
        z[: len(self.variables)] = np.array([v.value for v in self.variables], dtype=float)
        if (
            not np.isnan(z[: len(self.variables)]).any()
            and (known := self.current_values()) is not None
        ):
            z[self.place[list(self.assembly.definitions)]] = known[
                self.place[list(self.assembly.definitions)]
            ]
        return z

    def current_values(self) -> Vector | None:
        """The variables' values as a point, or None if none has one."""
        values = np.array([variable.value for variable in self.variables], dtype=float)
        if not np.isfinite(values).any():
            return None
        z = np.r_[values, np.zeros(self.problem.size - len(values))]
        z = np.where(np.isfinite(z), z, np.clip(0.0, self.problem.lower, self.problem.upper))
        as_met = z[self.place]
        for index, definition in self.assembly.definitions.items():
            as_met[index] = definition(as_met)
        z[self.place] = as_met
        return z

    def on_components(self, z: Vector, found: Multipliers) -> tuple[Multipliers, list[float]]:
        """The multipliers with those of added limits passed on, and the product rows' duals."""
        as_met = z[self.place]
        duals = Multipliers(
            found.row.copy(), found.left.copy(), found.right.copy(), found.bound[self.place]
        )
        for row in self.linear_rows:
            row.pass_on(duals, as_met)
        a, b = self.problem.sides(z)
        products = [row.take_dual(duals, as_met, a, b) for row in self.product_rows]
        for heir in reversed(self.assembly.heirs):
            share = getattr(duals, heir.kind)[heir.place]
            share *= 1.0 if heir.condition is None else heir.condition.at(as_met)
            for weight, kind, index in heir.recipe if share else ():
                getattr(duals, kind)[index] += weight * share
        duals.bound[self.place] = duals.bound.copy()
        return duals, products
