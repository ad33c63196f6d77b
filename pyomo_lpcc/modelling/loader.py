"""Values and multipliers back on Pyomo's components, in Pyomo's signs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoReducedCostsError,
    NoSolutionError,
)
from pyomo.core import Constraint, value
from pyomo.core.expr import replace_expressions
from pyomo.core.staleflag import StaleFlagManager

from pyomo_lpcc.modelling.assembly import Derived
from pyomo_lpcc.modelling.components import limits_and_body
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.problem import Multipliers
from pyomo_lpcc.result import Solution

PAIR_SUFFIX = "pair_dual"


class LPCCSolutionLoader(SolutionLoader):
    """Solution 0 is the best, and any others are distinct local minima in order."""

    def __init__(self, model: Any, extraction: Extraction, solutions: Sequence[Solution]) -> None:
        self._pyomo_model, self.extraction, self._solutions = model, extraction, solutions
        self._selected: int | None = None

    def get_number_of_solutions(self) -> int:
        return len(self._solutions)

    def get_solution_ids(self) -> list[int]:
        return list(range(len(self._solutions)))

    def _set_solution_id(self, solution_id: int | None) -> int | None:
        if solution_id is not None and solution_id not in self.get_solution_ids():
            raise ValueError(
                f"There is no solution {solution_id!r}; the ids are {self.get_solution_ids()}."
            )
        previous, self._selected = self._selected, solution_id
        return previous

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        values = self._values() if vars_to_load is None else self.get_vars(vars_to_load).items()
        for variable, number in values:
            # One that was fixed for the solve may since have been fixed at another value.
            if not (variable.fixed and id(variable) in self.extraction.assembly.fixed):
                variable.set_value(number, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        values = ComponentMap([*self._values(), *self.extraction.assembly.fixed.values()])
        if vars_to_load is None:
            return values
        return ComponentMap((v, values.get(v, v.value)) for v in vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        extraction, (found, of_products) = self.extraction, self._multipliers(NoDualsError)
        owners = extraction.assembly.row_owners + [r.constraint for r in extraction.product_rows]
        rows = extraction.sign * np.r_[found.row, of_products] + 0.0
        hidden = set(map(id, extraction.written))
        duals = {
            owner: dual
            for owner, dual in zip(owners, rows.tolist(), strict=True)
            if not isinstance(owner, Derived)
            and owner.ctype is Constraint
            and id(owner.parent_block()) not in hidden
        }
        duals.update(self._of_followers()[0])
        return duals if cons_to_load is None else {c: duals[c] for c in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        bound = self.extraction.sign * self._multipliers(NoReducedCostsError)[0].bound + 0.0
        costs = ComponentMap(zip(self.extraction.variables, bound.tolist(), strict=False))
        costs.update(self._of_followers()[1])
        # A fixed variable is data, as in Pyomo's highs, and an unused one changes nothing.
        wanted = self.get_vars() if vars_to_load is None else vars_to_load
        return ComponentMap((v, costs.get(v, 0.0)) for v in wanted)

    def get_slacks(self) -> dict[Any, float]:
        """For each constraint, the nearer limit less the body."""
        known = self.get_vars()
        swap = {id(variable): number for variable, number in known.items()}
        slacks = {}
        for constraint in self.get_duals():
            low, body, high = limits_and_body(constraint)
            level = value(replace_expressions(body, swap))
            slacks[constraint] = min(high - level, low - level, key=abs) + 0.0
        return slacks

    def get_pair_duals(self, pairs_to_load: Sequence[Any] | None = None) -> Any:
        """For each Complementarity, the multipliers of its first and of its second argument."""
        duals, sign = self._multipliers(NoDualsError)[0], self.extraction.sign
        found = ComponentMap(
            (
                pair,
                tuple(
                    float(sign * sum(s * getattr(duals, part)[i] for s, part, i in recipe)) + 0.0
                    for recipe in both
                ),
            )
            for pair, both in self.extraction.pair_recipes
        )
        return (
            found if pairs_to_load is None else ComponentMap((p, found[p]) for p in pairs_to_load)
        )

    def load_import_suffixes(self) -> None:
        getters = {
            "dual": self.get_duals,
            "rc": self.get_reduced_costs,
            "slack": self.get_slacks,
            PAIR_SUFFIX: self.get_pair_duals,
        }
        self._solution(NoDualsError)
        for name, suffix in self._collect_and_clear_import_suffixes().items():
            if name in getters:
                suffix.update(getters[name]())

    def _solution(self, error: type[Exception]) -> Solution:
        if not self._solutions:
            raise error()
        return self._solutions[self._selected or 0]

    def _multipliers(self, error: type[Exception]) -> tuple[Multipliers, list[float]]:
        solution = self._solution(error)
        return self.extraction.on_components(solution.z, solution.multipliers)

    def _values(self) -> Any:
        return zip(
            self.extraction.variables, self._solution(NoSolutionError).z.tolist(), strict=False
        )

    def _of_followers(self) -> tuple[Any, Any]:
        """Their constraints with their duals, and their variables with their reduced costs."""
        duals = self.extraction.follower_duals
        if duals is None:
            return (), ()
        z = self._solution(NoSolutionError).z[self.extraction.place[: duals.matrix.shape[1]]]
        values = (duals.matrix @ z + duals.offset + 0.0).tolist()
        both = list(zip(duals.constraints + duals.variables, values, strict=True))
        return both[: len(duals.constraints)], both[len(duals.constraints) :]
