"""Gives a solve's values and multipliers by Pyomo component, with Pyomo's signs.

The solver always minimises. Pyomo's dual of a constraint is the rate at which the model's own
objective changes with that constraint's limit, so for a maximisation each multiplier is negated.
Throughout, adding 0.0 turns a -0.0 into 0.0.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoReducedCostsError,
    NoSolutionError,
)
from pyomo.core import Constraint, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import replace_expressions
from pyomo.core.staleflag import StaleFlagManager
from pyomo.mpec.complementarity import ComplementarityData

from pyomo_lpcc.modelling.assembly import Derived
from pyomo_lpcc.modelling.components import limits_and_body
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.problem import Multipliers
from pyomo_lpcc.result import Solution

# The name of the import suffix that receives the multipliers of each Complementarity.
PAIR_SUFFIX = "pair_dual"


class _FollowerMultipliers(NamedTuple):
    """The multipliers that the followers' components have in the followers' own problems."""

    duals: list[tuple[ConstraintData, float]]
    reduced_costs: list[tuple[VarData, float]]


class LPCCSolutionLoader(SolutionLoader):
    """The ``results.solution_loader`` of a solve.

    Solution 0 is the best, and any others are distinct local minima in order. Each method
    describes the selected solution, which is the best unless Pyomo's ``solution(id)`` picks
    another. Given a list of components, a method handles only those.
    """

    def __init__(
        self, model: BlockData, extraction: Extraction, solutions: Sequence[Solution]
    ) -> None:
        """Keep the solutions, and the ``extraction`` that maps their arrays to the model."""
        self._pyomo_model = model
        self.extraction = extraction
        self._solutions = solutions
        self._selected: int | None = None

    def get_number_of_solutions(self) -> int:
        """Return how many solutions there are."""
        return len(self._solutions)

    def get_solution_ids(self) -> list[int]:
        """Return the ids of the solutions: 0, 1, 2 and so on, with the best first."""
        return list(range(len(self._solutions)))

    def _set_solution_id(self, solution_id: int | None) -> int | None:
        """Select a solution, or the best for None, and return the id selected before."""
        if solution_id is not None and solution_id not in self.get_solution_ids():
            raise ValueError(
                f"There is no solution {solution_id!r}; the ids are {self.get_solution_ids()}."
            )
        previous = self._selected
        self._selected = solution_id
        return previous

    def load_vars(self, vars_to_load: Sequence[VarData] | None = None) -> None:
        """Set the model's variables to their values in the solution."""
        values = self._solved_values()
        if vars_to_load is not None:
            values = self.get_vars(vars_to_load).items()
        for variable, number in values:
            # One that was fixed for the solve may since have been fixed at another value.
            is_still_fixed = variable.fixed and id(variable) in self.extraction.assembly.fixed
            if not is_still_fixed:
                variable.set_value(number, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def get_vars(self, vars_to_load: Sequence[VarData] | None = None) -> ComponentMap:
        """Return each variable's value in the solution. One that is unused keeps its own value."""
        values = ComponentMap([*self._solved_values(), *self.extraction.assembly.fixed.values()])
        if vars_to_load is None:
            return values
        return ComponentMap(
            (variable, values.get(variable, variable.value)) for variable in vars_to_load
        )

    def get_duals(
        self, cons_to_load: Sequence[ConstraintData] | None = None
    ) -> dict[ConstraintData, float]:
        """Return each constraint's dual. A follower's constraint has that of its own problem."""
        extraction = self.extraction
        multipliers, product_row_duals = self._multipliers(NoDualsError)
        owners = extraction.assembly.row_owners + [
            row.constraint for row in extraction.replaced_constraints
        ]
        numbers = extraction.sign * np.r_[multipliers.row, product_row_duals] + 0.0
        # Rows that the solver added, or wrote in blocks of its own, are not the user's.
        own_block_ids = {id(block) for block in extraction.written}
        duals = {
            owner: number
            for owner, number in zip(owners, numbers.tolist(), strict=True)
            if not isinstance(owner, Derived)
            and owner.ctype is Constraint
            and id(owner.parent_block()) not in own_block_ids
        }
        duals.update(self._follower_multipliers().duals)
        if cons_to_load is None:
            return duals
        return {constraint: duals[constraint] for constraint in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[VarData] | None = None) -> ComponentMap:
        """Return each variable's reduced cost, which is 0 for a fixed or unused variable."""
        multipliers, _ = self._multipliers(NoReducedCostsError)
        numbers = self.extraction.sign * multipliers.bound + 0.0
        costs = ComponentMap(zip(self.extraction.variables, numbers.tolist(), strict=False))
        costs.update(self._follower_multipliers().reduced_costs)
        wanted = self.get_vars() if vars_to_load is None else vars_to_load
        return ComponentMap((variable, costs.get(variable, 0.0)) for variable in wanted)

    def get_slacks(self) -> dict[ConstraintData, float]:
        """Return each constraint's slack: its nearer limit minus the value of its body."""
        value_by_id = {id(variable): number for variable, number in self.get_vars().items()}
        slacks = {}
        for constraint in self.get_duals():
            low, body, high = limits_and_body(constraint)
            body_value = value(replace_expressions(body, value_by_id))
            slacks[constraint] = min(high - body_value, low - body_value, key=abs) + 0.0
        return slacks

    def get_pair_duals(
        self, pairs_to_load: Sequence[ComplementarityData] | None = None
    ) -> ComponentMap:
        """Return for each Complementarity the multipliers of its first and second argument."""
        multipliers, _ = self._multipliers(NoDualsError)
        duals = ComponentMap()
        for pair, (first, second) in self.extraction.pair_multipliers:
            duals[pair] = (self._combine(first, multipliers), self._combine(second, multipliers))
        if pairs_to_load is None:
            return duals
        return ComponentMap((pair, duals[pair]) for pair in pairs_to_load)

    def _combine(self, terms: Sequence[tuple[float, str, int]], multipliers: Multipliers) -> float:
        """Return a weighted sum of multipliers, with Pyomo's sign.

        Each term is (weight, the field of ``Multipliers`` such as "left", the index in it).
        """
        total = sum(weight * getattr(multipliers, kind)[index] for weight, kind, index in terms)
        return float(self.extraction.sign * total) + 0.0

    def load_import_suffixes(self) -> None:
        """Empty the model's import suffixes, and fill dual, rc, slack and pair_dual among them."""
        getters = {
            "dual": self.get_duals,
            "rc": self.get_reduced_costs,
            "slack": self.get_slacks,
            PAIR_SUFFIX: self.get_pair_duals,
        }
        if not self._solutions:
            raise NoDualsError()
        for name, suffix in self._collect_and_clear_import_suffixes().items():
            if name in getters:
                suffix.update(getters[name]())

    def _solution(self, error: type[Exception]) -> Solution:
        """Return the selected solution, or raise ``error`` if the solve found none."""
        if not self._solutions:
            raise error()
        return self._solutions[0 if self._selected is None else self._selected]

    def _multipliers(self, error: type[Exception]) -> tuple[Multipliers, list[float]]:
        """Return the multipliers of the model's own limits, or raise ``error`` if there are none.

        The second result holds the duals of the constraints that were read as something other
        than a row, such as a product that was read as pairs.
        """
        solution = self._solution(error)
        return self.extraction.on_components(solution.z, solution.multipliers)

    def _solved_values(self) -> Iterator[tuple[VarData, float]]:
        """Return (variable, value) for each of the model's variables that was solved for."""
        z = self._solution(NoSolutionError).z
        # z goes on with columns that the solver added.
        return zip(self.extraction.variables, z.tolist(), strict=False)

    def _follower_multipliers(self) -> _FollowerMultipliers:
        """Return the followers' duals and reduced costs, which are linear in the solution.

        The duals come as (constraint, value), and the reduced costs as (variable, value).
        """
        linear_map = self.extraction.follower_duals
        if linear_map is None:
            return _FollowerMultipliers(duals=[], reduced_costs=[])
        columns = self.extraction.place[: linear_map.matrix.shape[1]]
        z = self._solution(NoSolutionError).z[columns]
        numbers = (linear_map.matrix @ z + linear_map.offset + 0.0).tolist()
        count = len(linear_map.constraints)
        return _FollowerMultipliers(
            duals=list(zip(linear_map.constraints, numbers[:count], strict=True)),
            reduced_costs=list(zip(linear_map.variables, numbers[count:], strict=True)),
        )
