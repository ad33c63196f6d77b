"""The columns, rows and pairs that a model's components add up to."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_lpcc.modelling.components import label, not_a_number, variable_bounds
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.refusals import Blockers
from pyomo_lpcc.modelling.tables import Table
from pyomo_lpcc.problem import LPCC, ModelError, Vector, whole_bounds

# How far a fixed variable may lie outside its bounds before that makes the model infeasible.
FIXED_TOLERANCE = 1e-6
# A multiplier, as a sum of (weight, "row" or "left" or "right" or "bound", index).
Recipe = list[tuple[float, str, int]]


class Derived(NamedTuple):
    """Owns a row, pair or column that the model does not spell out."""

    source: Any
    role: str = "{}"

    @property
    def name(self) -> str:
        return self.role.format(self.source.name)


class Heir(NamedTuple):
    """Passes an added limit's multiplier on to the model's own limits that imply it.

    With a ``condition``, they imply it only where that is 1.
    """

    kind: str
    place: int
    recipe: Recipe
    condition: Polynomial | None = None


class Assembly:
    """Columns are numbered as they are met."""

    def __init__(self, blockers: Blockers) -> None:
        self.blockers = blockers
        self.column_owners: list[Any] = []
        self.lower: list[float] = []
        self.upper: list[float] = []
        self.integer: set[int] = set()
        self.columns: dict[int, int] = {}  # by the variable's id
        self.rows, self.left, self.right = Table(), Table(), Table()
        self.row_lower: list[float] = []
        self.row_upper: list[float] = []
        self.row_owners: list[Any] = []
        self.pair_owners: list[Any] = []
        # How to work out an added column from the earlier ones, for a warm start.
        self.definitions: dict[int, Callable[[Vector], float]] = {}
        self.heirs: list[Heir] = []
        self.fixed: dict[int, tuple[Any, float]] = {}  # each with its value, by its id

    @property
    def width(self) -> int:
        return len(self.lower)

    def place(self, variable: Any) -> int | None:
        """The variable's column, or None if it is fixed."""
        key = id(variable)
        if key in self.columns or key in self.fixed:
            return None if variable.fixed else self.columns[key]
        if variable.fixed:
            self.fixed[key] = variable, variable.value
            if variable.value is None:
                return None
        try:
            low, high = variable_bounds(variable)
        except ModelError as error:
            self.blockers.note(error)
            low, high = -math.inf, math.inf
        if variable.fixed:
            # Outside its bounds it makes the model infeasible, and a column says so.
            if low > high + FIXED_TOLERANCE:
                self.columns[key] = self.add_column(variable, low, high)
            return None
        self.columns[key] = index = self.add_column(variable, low, high)
        if not variable.is_continuous():
            self.integer.add(index)
            self.lower[index], self.upper[index] = map(float, whole_bounds(low, high))
            if not variable.is_integer():
                self.blockers.refuse(
                    "Discrete domains",
                    f"{label(variable)} has the domain {variable.domain.name}, which is neither "
                    "an interval nor a range of integers. Choose its value with binary variables.",
                )
        return index

    def add_column(
        self,
        owner: Any,
        low: float = -math.inf,
        high: float = math.inf,
        definition: Callable[[Vector], float] | None = None,
    ) -> int:
        self.column_owners.append(owner)
        self.lower.append(low)
        self.upper.append(high)
        if definition is not None:
            self.definitions[self.width - 1] = definition
        return self.width - 1

    def add_row(self, body: Polynomial, owner: Any, low: float = 0.0, high: float = 0.0) -> int:
        if math.isinf(body.constant):
            raise not_a_number(owner)
        self.row_lower.append(body.less(low))
        self.row_upper.append(body.less(high))
        self.row_owners.append(owner)
        return self.rows.append(body)

    def add_pair(self, a: Polynomial, b: Polynomial, owner: Any) -> int:
        self.pair_owners.append(owner)
        self.left.append(a)
        return self.right.append(b)

    def is_binary(self, index: int) -> bool:
        return index in self.integer and self.lower[index] >= 0 and self.upper[index] <= 1

    def interval(self, affine: Polynomial) -> tuple[float, float]:
        """The least and the greatest value that the bounds allow."""
        ends = [
            sorted((k * self.lower[j], k * self.upper[j])) for j, k in affine.terms.items() if k
        ]
        least, most = Polynomial(None, affine.constant), Polynomial(None, affine.constant)
        for low, high in ends:
            least.add_constant(low)
            most.add_constant(high)
        return least.cleaned().constant, most.cleaned().constant

    def constraints(self) -> LPCC:
        """The problem so far, with no objective."""
        return LPCC(
            np.zeros(self.width),
            lower=self.lower,
            upper=self.upper,
            rows=self.rows.matrix(self.width),
            row_lower=self.row_lower,
            row_upper=self.row_upper,
            left=self.left.matrix(self.width),
            left_offset=self.left.constants,
            right=self.right.matrix(self.width),
            right_offset=self.right.constants,
            integer=sorted(self.integer),
        )
