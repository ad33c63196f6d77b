"""Values and multipliers back on Pyomo's components, in Pyomo's signs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoReducedCostsError,
    NoSolutionError,
)
from pyomo.core import Constraint
from pyomo.core.staleflag import StaleFlagManager

from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.problem import Multipliers
from pyomo_lpcc.result import Solution

PAIR_SUFFIX = "pair_dual"


class LPCCSolutionLoader(SolutionLoader):
    """Solution 0 is the best, and any others are distinct local minima in order."""

    def __init__(self, model: Any, extraction: Extraction, solutions: Sequence[Solution]) -> None:
        self._pyomo_model, self.extraction, self._solutions = model, extraction, solutions
        self._selected: int | None = None
        self._hidden = {
            id(part) for c in extraction.followers for part in c.block.component_objects()
        }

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
            variable.set_value(number, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        values = ComponentMap(self._shown(self._values()))
        if vars_to_load is None:
            return values
        return ComponentMap((v, values.get(v, v.value)) for v in vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        rows = self.extraction.sign * self._multipliers(NoDualsError).row + 0.0
        owners = self._shown(zip(self.extraction.row_owners, rows.tolist(), strict=True))
        duals = {owner: dual for owner, dual in owners if owner.ctype is Constraint}
        duals.update(self._of_followers("duals"))
        return duals if cons_to_load is None else {c: duals[c] for c in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        bound = self.extraction.sign * self._multipliers(NoReducedCostsError).bound + 0.0
        costs = ComponentMap(
            self._shown(zip(self.extraction.variables, bound.tolist(), strict=False))
        )
        costs.update(self._of_followers("reduced_costs"))
        return costs if vars_to_load is None else ComponentMap((v, costs[v]) for v in vars_to_load)

    def get_pair_duals(self, pairs_to_load: Sequence[Any] | None = None) -> Any:
        """For each Complementarity, the multipliers of its first and of its second argument."""
        duals, sign = self._multipliers(NoDualsError), self.extraction.sign
        found = ComponentMap(
            (
                pair,
                tuple(
                    float(sign * sum(s * getattr(duals, part)[i] for s, part, i in recipe)) + 0.0
                    for recipe in both
                ),
            )
            for pair, both in self._shown(self.extraction.pair_recipes)
        )
        return (
            found if pairs_to_load is None else ComponentMap((p, found[p]) for p in pairs_to_load)
        )

    def load_import_suffixes(self) -> None:
        getters = {
            "dual": self.get_duals,
            "rc": self.get_reduced_costs,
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

    def _multipliers(self, error: type[Exception]) -> Multipliers:
        return self._solution(error).multipliers

    def _values(self) -> Any:
        return zip(
            self.extraction.variables, self._solution(NoSolutionError).z.tolist(), strict=False
        )

    def _shown(self, items: Any) -> Any:
        """Leave out the followers' KKT components, which are not part of the user's model."""
        if not self._hidden:
            return items
        return (item for item in items if id(item[0].parent_component()) not in self._hidden)

    def _of_followers(self, kind: str) -> list[tuple[Any, float]]:
        if not self.extraction.followers:
            return []
        values = {id(variable): number for variable, number in self._values()}
        return [
            (
                component,
                sum(sign * values.get(id(multiplier), 0.0) for sign, multiplier in terms) + 0.0,
            )
            for conditions in self.extraction.followers
            for component, terms in getattr(conditions, kind)
        ]
