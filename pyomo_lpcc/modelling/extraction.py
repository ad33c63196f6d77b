"""A Pyomo model as an ``LPCC``, together with the way back to the model's components.

Columns have two numberings. The assembly numbers them as they were met. The problem has the
model's variables first, in the order of their declaration, and then the columns that were added.
Rows and pairs have the same numbers in both.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.mpec.complementarity import ComplementarityData

from pyomo_lpcc.levels import Levels
from pyomo_lpcc.modelling.assembly import Assembly
from pyomo_lpcc.modelling.bilevel.kkt import FollowerDuals
from pyomo_lpcc.modelling.postsolve import DualState, MultiplierSum, ReplacedConstraint
from pyomo_lpcc.problem import LPCC, Indices, Multipliers, Vector
from pyomo_lpcc.reductions.solver_input import SolverInput
from pyomo_lpcc.reductions.squares import Squares
from pyomo_lpcc.terms import Terms


@dataclass(frozen=True)
class Extraction:
    """What reading a model gives: the problem to solve, and what each part of it stands for."""

    # It minimises ``sign`` times the model's objective.
    problem: LPCC
    # The model's active objective, if it has one.
    objective: ObjectiveData | None
    # The model's variables that are the problem's first columns.
    variables: list[VarData]
    assembly: Assembly
    # The problem's column for each of the assembly's columns.
    place: Indices
    # Each Complementarity, with the multipliers that make up the duals of its two arguments.
    pair_multipliers: list[tuple[ComplementarityData, tuple[MultiplierSum, MultiplierSum]]]
    # How to work out the duals of the followers' constraints, if there are followers.
    follower_duals: FollowerDuals | None
    # Which parts of the problem are the optimality conditions of linear or quadratic followers.
    levels: Levels | None
    # The objective's squares as they were written, if it has any.
    squares: Squares | None = None
    # The smooth nonlinear terms, if there are any.
    terms: Terms | None = None
    # Nonlinear terms as (the assembly's column, the Pyomo expression that it stands for).
    nodes: tuple[tuple[int, NumericValue], ...] = ()
    # Blocks outside the model that hold nonlinear followers' conditions. Pyomo's components refer
    # to their blocks only weakly, so the blocks are kept alive here.
    written: tuple[BlockData, ...] = ()
    # Sentences on how the model was read, for the log and for ``reformulation``.
    notes: tuple[str, ...] = ()

    @property
    def sign(self) -> int:
        """Return -1 if the model maximises, and otherwise 1."""
        if self.objective is None:
            return 1
        return int(self.objective.sense)

    @cached_property
    def replaced_constraints(self) -> list[ReplacedConstraint]:
        """Return the postsolve records of the constraints that have no row of their own."""
        records = self.assembly.postsolve
        return [record for record in records if isinstance(record, ReplacedConstraint)]

    def name(self, kind: str, index: int) -> str:
        """Return the model's name for a part of the problem.

        ``kind`` is "objective", "row", "pair" or "bound", and ``index`` is the part's number.
        """
        if kind == "objective":
            assert self.objective is not None
            return f"Objective '{self.objective.name}'"
        if kind == "row":
            return str(self.assembly.row_owners[index].name)
        if kind == "pair":
            return str(self.assembly.pair_owners[index].name)
        if index < len(self.variables):
            return f"bounds of {self.variables[index].name}"
        assembly_column = int(np.argmax(self.place == index))
        return str(self.assembly.column_owners[assembly_column].name)

    def given(self, **others: Any) -> SolverInput:
        """Return the solver's input for this model. ``others`` set further fields of it."""
        solver_input = SolverInput(
            self.problem,
            levels=self.levels,
            name=self.name,
            squares=self.squares,
            terms=self.terms,
            notes=self.notes,
        )
        return replace(solver_input, **others)

    def current_values(self) -> Vector | None:
        """Return the variables' values as a point of the problem, or None if none has a value.

        A missing value becomes the number nearest to zero within the bounds. The columns that
        were added are worked out from the others, where they have a definition.
        """
        values = self._variable_values()
        if not np.isfinite(values).any():
            return None
        z = np.r_[values, np.zeros(self.problem.size - len(values))]
        nearest_to_zero = np.clip(0.0, self.problem.lower, self.problem.upper)
        z = np.where(np.isfinite(z), z, nearest_to_zero)
        in_assembly_order = z[self.place]
        for index, definition in self.assembly.definitions.items():
            in_assembly_order[index] = definition(in_assembly_order)
        z[self.place] = in_assembly_order
        return z

    def initial_values(self) -> Vector | None:
        """Return the point from which a solve may start, or None if there is none.

        For a model with no nonlinear terms this is ``current_values``. In a nonlinear model, zero
        may be outside a function's domain, so what is unknown stays NaN for the solver to choose.
        """
        if self.terms is None:
            return self.current_values()
        values = self._variable_values()
        z = np.full(self.problem.size, np.nan)
        z[: len(values)] = values
        if np.isnan(values).any():
            return z
        complete = self.current_values()
        if complete is not None:
            defined = self.place[list(self.assembly.definitions)]
            z[defined] = complete[defined]
        return z

    def _variable_values(self) -> Vector:
        """Return the value of each of the model's variables, with NaN where it has none."""
        return np.array([variable.value for variable in self.variables], dtype=float)

    def on_components(self, z: Vector, found: Multipliers) -> tuple[Multipliers, list[float]]:
        """Turn the multipliers ``found`` at the point ``z`` into those of the model as written.

        Return new multipliers for the problem's rows, sides and bounds, and the dual of each of
        ``replaced_constraints``. Their signs are those of a minimisation.
        """
        multipliers = Multipliers(
            found.row.copy(), found.left.copy(), found.right.copy(), found.bound[self.place]
        )
        left, right = self.problem.sides(z)
        state = DualState(multipliers, z[self.place], left, right)
        for record in reversed(self.assembly.postsolve):
            record.restore(state)
        # The records work in the assembly's order of columns, and the caller in the problem's.
        multipliers.bound[self.place] = multipliers.bound.copy()
        duals = [state.replaced_duals[record.constraint] for record in self.replaced_constraints]
        return multipliers, duals
