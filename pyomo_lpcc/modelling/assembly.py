"""The columns, rows and pairs that a model's components add up to, while it is being read.

Each of them has an *owner*: the Pyomo component that it stands for, or a ``Derived`` that names
the component for which it was added. Owners give the names in messages, and receive the duals.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_lpcc.modelling.components import label, not_a_number, variable_bounds
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.postsolve import PostsolveRecord
from pyomo_lpcc.modelling.refusals import Blockers
from pyomo_lpcc.modelling.settings import READING
from pyomo_lpcc.modelling.tables import Table
from pyomo_lpcc.problem import LPCC, ModelError, Vector, whole_bounds

# A Pyomo component of any kind, or a ``Derived``. Pyomo's classes have no type annotations.
Owner = Any
# Works out the value of an added column from the values of the earlier columns.
Definition = Callable[[Vector], float]


class Derived(NamedTuple):
    """The owner of a row, pair or column that was added for the component ``source``.

    ``role`` is a template for its name, such as ``"bounds of {}"``.
    """

    source: Owner
    role: str = "{}"

    @property
    def name(self) -> str:
        """Return the name to show in messages, which is made from the source's name."""
        return self.role.format(self.source.name)


class Checkpoint(NamedTuple):
    """How much an ``Assembly`` held at one moment, and the refusals that it had by then."""

    columns: int
    rows: int
    pairs: int
    fixed_variables: int
    records: int
    blockers: Blockers


class Assembly:
    """A problem under construction, whose columns are numbered in the order they are met.

    ``blockers`` gathers the reasons to refuse the model, so that one error can list them all.
    """

    def __init__(self, blockers: Blockers) -> None:
        """Start with no columns, rows or pairs.

        ``blockers`` collects the reasons to refuse the model. The owner of a column, row or pair is
        the model's component that it stands for.
        """
        self.blockers = blockers

        self.column_owners: list[Owner] = []
        self.lower: list[float] = []
        self.upper: list[float] = []
        self.integer: set[int] = set()
        # The column of each of the model's variables, by the variable's id.
        self.columns: dict[int, int] = {}
        # Each fixed variable with its value, by the variable's id.
        self.fixed: dict[int, tuple[VarData, float]] = {}
        # How to work out each added column, for a warm start.
        self.definitions: dict[int, Definition] = {}

        self.rows = Table()
        self.row_lower: list[float] = []
        self.row_upper: list[float] = []
        self.row_owners: list[Owner] = []

        self.left = Table()
        self.right = Table()
        self.pair_owners: list[Owner] = []

        # How to get the duals of the model as written. The newest record is applied first.
        self.postsolve: list[PostsolveRecord] = []

    @property
    def width(self) -> int:
        """Return the number of columns so far."""
        return len(self.lower)

    def place(self, variable: VarData) -> int | None:
        """Return a variable's column, adding one if it is new, or None if the variable is fixed."""
        key = id(variable)
        if variable.fixed:
            if key not in self.fixed:
                self._note_fixed(variable)
            return None
        if key in self.columns:
            return self.columns[key]
        low, high = self._bounds_of(variable)
        index = self.add_column(variable, low, high)
        self.columns[key] = index
        if not variable.is_continuous():
            self._make_integer(index, variable)
        return index

    def _note_fixed(self, variable: VarData) -> None:
        """Record a fixed variable's value, and make the problem infeasible if it breaks a bound.

        A value that breaks a bound gives the variable a column whose bounds cross.
        """
        self.fixed[id(variable)] = (variable, variable.value)
        if variable.value is None:
            return
        low, high = self._bounds_of(variable)
        if low > high + READING.fixed_value_tolerance:
            # A column whose bounds cross lets the solver name this variable as the conflict.
            self.columns[id(variable)] = self.add_column(variable, low, high)

    def _bounds_of(self, variable: VarData) -> tuple[float, float]:
        """Return a variable's bounds. If they are not numbers, note that and return no bounds."""
        try:
            return variable_bounds(variable)
        except ModelError as error:
            self.blockers.note(error)
            return -math.inf, math.inf

    def _make_integer(self, index: int, variable: VarData) -> None:
        """Mark a discrete variable's column as an integer, and round its bounds inwards."""
        self.integer.add(index)
        low, high = whole_bounds(self.lower[index], self.upper[index])
        self.lower[index] = float(low)
        self.upper[index] = float(high)
        if not variable.is_integer():
            self.blockers.refuse(
                "Discrete domains",
                f"{label(variable)} has the domain {variable.domain.name}, which is neither "
                "an interval nor a range of integers. Choose its value with binary variables.",
            )

    def add_column(
        self,
        owner: Owner,
        low: float = -math.inf,
        high: float = math.inf,
        definition: Definition | None = None,
    ) -> int:
        """Add a continuous column with these bounds, and return its index.

        ``definition`` works out its value from the earlier columns, for a warm start. ``owner`` is
        the model's component that it stands for, which names it in messages.
        """
        index = len(self.lower)
        self.column_owners.append(owner)
        self.lower.append(low)
        self.upper.append(high)
        if definition is not None:
            self.definitions[index] = definition
        return index

    def add_row(self, body: Polynomial, owner: Owner, low: float = 0.0, high: float = 0.0) -> int:
        """Add the row ``low <= body <= high`` for an affine ``body``, and return its index.

        If the owner is a constraint of the model, the row's multiplier becomes its dual.
        """
        if math.isinf(body.constant):
            raise not_a_number(owner)
        self.row_lower.append(body.limit_on_terms(low))
        self.row_upper.append(body.limit_on_terms(high))
        self.row_owners.append(owner)
        return self.rows.append(body)

    def add_pair(self, a: Polynomial, b: Polynomial, owner: Owner) -> int:
        """Add the pair ``0 <= a ⊥ b >= 0`` for affine sides, and return its index.

        ``owner`` is the model's component that it stands for, which names it in messages.
        """
        self.pair_owners.append(owner)
        self.left.append(a)
        return self.right.append(b)

    def is_binary(self, index: int) -> bool:
        """Return whether a column is an integer whose bounds allow only 0 and 1."""
        return index in self.integer and self.lower[index] >= 0 and self.upper[index] <= 1

    def interval(self, affine: Polynomial) -> tuple[float, float]:
        """Return the least and the greatest value of ``affine`` within the columns' bounds."""
        # Summing in polynomials turns what is left of terms that cancel into an exact zero.
        least = Polynomial(constant=affine.constant)
        most = Polynomial(constant=affine.constant)
        for index, coefficient in affine.terms.items():
            if coefficient > 0:
                least.add_constant(coefficient * self.lower[index])
                most.add_constant(coefficient * self.upper[index])
            elif coefficient < 0:
                least.add_constant(coefficient * self.upper[index])
                most.add_constant(coefficient * self.lower[index])
        return least.cleaned().constant, most.cleaned().constant

    def constraints(self) -> LPCC:
        """Return the bounds, rows and pairs so far, as a problem with no objective."""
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

    def checkpoint(self) -> Checkpoint:
        """Return a mark to which ``roll_back`` can return.

        The mark holds the present numbers of columns, rows, pairs, fixed variables and postsolve
        records, and a copy of the refusals so far.
        """
        return Checkpoint(
            columns=self.width,
            rows=len(self.rows),
            pairs=len(self.left),
            fixed_variables=len(self.fixed),
            records=len(self.postsolve),
            blockers=copy.deepcopy(self.blockers),
        )

    def roll_back(self, mark: Checkpoint) -> None:
        """Forget every column, row, pair, record and refusal that was added since ``mark``."""
        for index in range(mark.columns, self.width):
            self.columns.pop(id(self.column_owners[index]), None)
            self.definitions.pop(index, None)
            self.integer.discard(index)
        del self.column_owners[mark.columns :]
        del self.lower[mark.columns :]
        del self.upper[mark.columns :]
        while len(self.fixed) > mark.fixed_variables:
            self.fixed.popitem()

        self.rows.truncate(mark.rows)
        del self.row_lower[mark.rows :]
        del self.row_upper[mark.rows :]
        del self.row_owners[mark.rows :]

        self.left.truncate(mark.pairs)
        self.right.truncate(mark.pairs)
        del self.pair_owners[mark.pairs :]

        del self.postsolve[mark.records :]
        self.blockers = mark.blockers
