"""The KKT conditions of all followers at once, formed on their matrices.

Each pair has a multiplier on its left and a slack on its right. A variable's first bound needs
no multiplier of its own: the reduced cost is that multiplier.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.levels import Levels
from pyomo_lpcc.linalg.definite import is_semidefinite
from pyomo_lpcc.modelling.assembly import Assembly, Derived
from pyomo_lpcc.modelling.bilevel.ownership import nonconvex
from pyomo_lpcc.modelling.bilevel.programs import (
    NONLINEAR,
    Program,
    ProgramReader,
    concave_absolute,
)
from pyomo_lpcc.modelling.bilevel.submodel import requested_duals
from pyomo_lpcc.modelling.forms.absolute import Absolutes, gains_from_rising
from pyomo_lpcc.modelling.forms.binary import BinaryProducts
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.refusals import Blockers
from pyomo_lpcc.modelling.tables import Table, gradients
from pyomo_lpcc.problem import Indices, Vector

Side = tuple[Any, Vector]


@dataclass(frozen=True)
class FollowerDuals:
    """``matrix z + offset`` holds the constraints' duals, then the variables' reduced costs.

    They have the signs of each follower solved alone.
    """

    constraints: list[Any]
    variables: list[Any]
    matrix: Any
    offset: Vector


class Conditions:
    def __init__(self, programs: list[Program], assembly: Assembly, binary: BinaryProducts) -> None:
        self.programs, self.assembly, self.binary = programs, assembly, binary
        rows = [row for program in programs for row in program.rows]
        self.row_owners = [row[0] for row in rows]
        self.low = np.array([body.less(low) for _, low, body, _ in rows])
        self.high = np.array([body.less(high) for _, _, body, high in rows])
        self.matrix = Table(row[2] for row in rows).matrix(assembly.width)
        every = np.arange(len(programs))
        self.of_row = np.repeat(every, [len(program.rows) for program in programs])
        self.owned = np.array([j for program in programs for j in program.owned], np.intp)
        self.of_column = np.full(assembly.width, -1)
        self.of_column[self.owned] = np.repeat(every, [len(p.owned) for p in programs])
        self.slope, self.offset = gradients(
            [p.goal for p in programs], assembly.width, self.of_column
        )
        self._pairs: list[Any] = []
        self._equalities: list[Any] = []
        self._check_convexity()

    def _check_convexity(self) -> None:
        entries = self.slope.tocoo()
        own = self.of_column[entries.row] == self.of_column[entries.col]
        hessian = sp.csr_array(
            (entries.data[own], (entries.row[own], entries.col[own])), entries.shape
        )
        for program in () if is_semidefinite(hessian) else self.programs:
            if not is_semidefinite(hessian[program.owned][:, program.owned]):
                self.assembly.blockers.note(nonconvex(program.objective, program.block))
        written = np.array([not isinstance(owner, Derived) for owner in self.row_owners], bool)
        gains = gains_from_rising(self.matrix[written], self.low[written], self.high[written])
        for product, (_, other) in self.binary.factors.items():
            gains[other] |= gains[product]
        for program in self.programs:
            abs_columns = {absolute.index for absolute in program.absolutes}
            for absolute in reversed(program.absolutes):
                gains[list(absolute.inner.terms)] = True
                row = self.slope[[absolute.index]]
                terms = dict(zip(row.indices.tolist(), row.data.tolist(), strict=True))
                # An absolute value is never negative, so with a positive factor it only adds.
                terms = {j: k for j, k in terms.items() if j not in abs_columns or k < 0}
                least = self.assembly.interval(Polynomial(terms, self.offset[absolute.index]))[0]
                if gains[absolute.index] or least < 0:
                    self.assembly.blockers.note(concave_absolute(absolute, program.block))

    def add(self) -> tuple[FollowerDuals, Levels]:
        assembly = self.assembly
        switched = [
            (w, b, y) for w, (b, y) in self.binary.factors.items() if self.of_column[y] >= 0
        ]
        first_column, first_row = assembly.width, len(assembly.rows)
        weights = self._add_row_multipliers()
        rows = np.arange(first_row, len(assembly.rows))
        cost = self._reduced_costs(weights)
        self._add_stationarity(cost)
        stationarity = np.arange(first_row + len(rows), len(assembly.rows))
        duals = self._duals(weights, cost)
        hidden = np.r_[first_column : assembly.width, self._tie_requested_duals(duals)]
        pairs, followers = np.concatenate(self._pairs, axis=1)
        slope = self._padded(self.slope[self.owned])
        return duals, Levels(
            self.owned,
            hidden.astype(np.intp),
            rows,
            stationarity,
            pairs,
            followers,
            np.array(switched, np.intp).reshape(-1, 3).T,
            slope,
            self.offset[self.owned],
            np.hstack(self._equalities),
        )

    def _add_stationarity(self, cost: Any) -> None:
        assembly, owned = self.assembly, self.owned
        lower, upper = np.array(assembly.lower)[owned], np.array(assembly.upper)[owned]
        boxed = np.flatnonzero(np.isfinite(lower) & np.isfinite(upper) & (lower != upper))
        names, ones = self._names(owned[boxed], "bounds of {}"), np.ones(len(boxed))
        extra = self._new_multipliers(names, 0.0)
        left, right = self._picked(extra, ones), self._picked(owned[boxed], -ones)
        self._add_pairs(
            (left, 0 * ones), (right, upper[boxed]), names, self.of_column[owned[boxed]]
        )
        shape, offset = (len(owned), assembly.width), self.offset[owned]
        rest = self._padded(cost) + sp.csr_array((ones, (boxed, extra)), shape)

        limit = np.where(np.isfinite(lower), lower, upper)
        held = np.flatnonzero(np.isfinite(limit) & (lower != upper))
        way = np.where(np.isfinite(lower[held]), 1.0, -1.0)
        self._add_pairs(
            (way[:, None] * rest[held], way * offset[held]),
            (self._picked(owned[held], way), -way * limit[held]),
            self._names(owned[held], "bounds of {}"),
            self.of_column[owned[held]],
        )
        free = np.flatnonzero(np.isinf(limit))
        self._equalities.append([owned[free], len(assembly.rows) + np.arange(len(free))])
        self._add_rows(rest[free], -offset[free], -offset[free])
        assembly.row_owners += self._names(owned[free], "stationarity of {}")

    def _add_row_multipliers(self) -> Any:
        """Returns each row's dual, as a row over the columns."""
        matrix, low, high = self.matrix, self.low, self.high
        entries = matrix.tocoo()
        mine = self._variable_in(entries.col) == self.of_row[entries.row]
        varies = np.bincount(entries.row[mine], minlength=len(low)) > 0
        plain = np.flatnonzero(~varies | (low == high))
        first_row = len(self.assembly.rows)
        self._add_rows(matrix[plain], low[plain], high[plain])
        self.assembly.row_owners += [self.row_owners[i] for i in plain]
        equal = np.flatnonzero(varies & (low == high))
        below, above = (
            np.flatnonzero(varies & (low != high) & np.isfinite(x)) for x in (low, high)
        )
        source, way = np.r_[below, above], np.repeat([1.0, -1.0], [len(below), len(above)])
        owners = [Derived(self.row_owners[i]) for i in np.r_[equal, source]]
        free = self._new_multipliers(owners[: len(equal)], -np.inf)
        self._equalities.append([free, first_row + plain.searchsorted(equal)])
        signed = self._new_multipliers(owners[len(equal) :], 0.0)
        self._add_pairs(
            (self._picked(signed, abs(way)), np.zeros(len(way))),
            (way[:, None] * matrix[source], np.r_[-low[below], high[above]]),
            owners[len(equal) :],
            self.of_row[source],
        )
        places = np.r_[equal, source], np.r_[free, signed]
        shape = len(low), self.assembly.width
        return sp.csr_array((np.r_[np.ones(len(equal)), way], places), shape)

    def _variable_in(self, columns: Indices) -> Indices:
        """The follower that owns each column, or the variable that it multiplies by a binary."""
        of_column = self.of_column.copy()
        for product, (_, other) in self.binary.factors.items():
            if product < len(of_column):
                of_column[product] = self.of_column[other]
        return of_column[columns]

    def _reduced_costs(self, weights: Any) -> Any:
        """For each owned variable, the gradient less the rows' pull, without the offset."""
        entries = self.matrix.tocoo()
        row, column, k = entries.row, entries.col, entries.data
        direct = self.of_column[column] == self.of_row[row]
        own = sp.csr_array((k[direct], (column[direct], row[direct])), self.matrix.shape[::-1])
        switched = []
        for e in np.flatnonzero(~direct & (self._variable_in(column) == self.of_row[row])):
            binary, variable = self.binary.factors[column[e]]
            dual = weights[[row[e]]]
            for j, way in zip(dual.indices.tolist(), dual.data, strict=True):
                product = self.binary.product(binary, j, self.row_owners[row[e]])
                switched.append((way * k[e], variable, product))
        values, *places = np.array(switched).reshape(-1, 3).T
        shape = len(self.of_column), self.assembly.width
        pull = sp.csr_array((values, np.array(places, int)), shape) + self._padded(own @ weights)
        return (self._padded(self.slope) - pull)[self.owned]

    def _duals(self, weights: Any, cost: Any) -> FollowerDuals:
        owners = self.row_owners + [self.assembly.column_owners[j] for j in self.owned]
        shown = np.flatnonzero([not isinstance(owner, Derived) for owner in owners])
        senses = np.array([float(program.objective.sense) for program in self.programs])
        sense = senses[np.r_[self.of_row, self.of_column[self.owned]]][shown]
        matrix = sp.vstack([self._padded(weights), self._padded(cost)], format="csr")[shown]
        offset = np.r_[np.zeros(len(self.low)), self.offset[self.owned]][shown]
        rows = int(shown.searchsorted(len(self.low)))
        names = [owners[i] for i in shown]
        matrix = sp.csr_array(sense[:, None] * matrix)
        return FollowerDuals(names[:rows], names[rows:], matrix, sense * offset)

    def _tie_requested_duals(self, duals: FollowerDuals) -> list[int]:
        """Returns the columns of the variables that ``dual_of`` made."""
        place = {id(constraint): i for i, constraint in enumerate(duals.constraints)}
        ends, columns, values = (x.tolist() for x in _parts(duals.matrix[: len(place)]))
        tied = []
        for program in self.programs:
            for constraint, variable in requested_duals(program.block):
                # A constraint that is switched off or deleted costs the follower nothing.
                i = place.get(id(constraint))
                span = slice(0, 0) if i is None else slice(*ends[i : i + 2])
                row = Polynomial(dict(zip(columns[span], values[span], strict=True)))
                if (index := self.assembly.place(variable)) is None:
                    row.add_constant(-variable.value)
                else:
                    row.add_term(index, -1.0)
                    tied.append(index)
                self.assembly.add_row(row, Derived(variable))
        return tied

    def _names(self, columns: Indices, role: str) -> list[Derived]:
        return [Derived(self.assembly.column_owners[j], role) for j in columns.tolist()]

    def _new_multipliers(self, owners: list[Derived], low: float) -> Indices:
        assembly = self.assembly
        assembly.column_owners += owners
        assembly.lower += [low] * len(owners)
        assembly.upper += [np.inf] * len(owners)
        return np.arange(assembly.width - len(owners), assembly.width)

    def _picked(self, columns: Indices, values: Vector) -> Any:
        shape = len(columns), self.assembly.width
        return sp.csr_array((values, columns, np.arange(len(columns) + 1)), shape)

    def _padded(self, matrix: Any) -> Any:
        ends, columns, values = _parts(sp.csr_array(matrix))
        return sp.csr_array((values, columns, ends), (matrix.shape[0], self.assembly.width))

    def _add_rows(self, matrix: Any, low: Vector, high: Vector) -> None:
        self.assembly.rows.extend(matrix, np.zeros(len(low)))
        self.assembly.row_lower += low.tolist()
        self.assembly.row_upper += high.tolist()

    def _add_pairs(
        self, left: Side, right: Side, owners: list[Derived], followers: Indices
    ) -> None:
        self._pairs.append(
            np.array([len(self.assembly.left) + np.arange(len(owners)), followers], np.intp)
        )
        self.assembly.left.extend(*left)
        self.assembly.right.extend(*right)
        self.assembly.pair_owners += owners


def read_alone(blocks: list[Any], clock: Clock) -> Conditions | None:
    """The followers without their leader, or None if one is nonlinear. Other faults are refused."""
    assembly = Assembly(Blockers())
    binary = BinaryProducts(assembly)
    programs = ProgramReader(assembly, Absolutes(assembly), binary, clock).read_all(blocks)
    if assembly.blockers.has(NONLINEAR):
        return None
    followers = Conditions(programs, assembly, binary)
    assembly.blockers.raise_any()
    return followers


def _parts(matrix: Any) -> tuple[Any, Any, Any]:
    return matrix.indptr, matrix.indices, matrix.data
