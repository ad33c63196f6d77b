"""Lists the rows of a model whose limit depends on binaries, for ``check_big_m``.

Every inequality that holds binaries beside other variables can be written as

    body(z) - tight  <=  M1 l1 + M2 l2 + ...,     with every M above zero,

where each *literal* l is a binary y or its complement 1 - y. We call it a *switched row*, and the
left-hand expression its *side*. The row is *loose* while one of its literals is 1, and otherwise
it says that the side is at most zero.

Reading a model turns a fixed binary into a constant. Its coefficients are therefore taken from
the model's own expressions.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from pyomo.core import Constraint, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables, replace_expressions
from pyomo.mpec.complementarity import ComplementarityData
from pyomo.repn import generate_standard_repn

from pyomo_lpcc.modelling.bilevel.submodel import enclosing_follower
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.problem import LPCC, Indices, Mask, Vector, whole_bounds
from pyomo_lpcc.reductions.settings import BIG_M
from pyomo_lpcc.reductions.tightening import tightened


class Literal(NamedTuple):
    """The statement that a binary has a value. A fixed Pyomo variable has a negative number."""

    binary: int
    value: int

    def complement(self) -> Literal:
        """Return the statement that the binary has its other value."""
        return Literal(self.binary, 1 - self.value)


@dataclass(frozen=True, eq=False)
class SwitchedRow:
    """The inequality ``coefficients'z[columns] - tight <= sum of M times literal``."""

    index: int  # of the problem's row
    direction: float  # 1 for that row's upper limit, and -1 for its lower one
    columns: Indices
    coefficients: Vector
    tight: float
    literals: tuple[Literal, ...]
    size: float  # the sum of the M's
    error: float  # the rounding error in ``tight``
    is_equality: bool  # whether it is one half of an equality that has no slack variable
    has_slack: bool  # whether it stands for a whole equality, less that equality's slack variable

    def side(self, z: Vector) -> float:
        """Return the value at ``z`` of the expression that the M's limit."""
        return float(self.coefficients @ z[self.columns]) - self.tight


class SwitchedRows:
    """A model's switched rows, and what is known about their binaries.

    Attributes
    ----------
    rows : list of SwitchedRow
    excludes : dict
        For each literal, those of other binaries that some row forbids to be true along with it.
    fixed : dict
        The value of each fixed Pyomo binary, by its negative number.
    priced : set
        The binaries that have a cost.
    unreadable : list of str
        The components that may hold an M, and are no plain rows of the problem.
    """

    def __init__(self, model: BlockData, extraction: Extraction) -> None:
        """Search ``model``, which has been read as ``extraction``."""
        self.problem = problem = extraction.problem
        self.rows: list[SwitchedRow] = []
        self.excludes: dict[Literal, list[Literal]] = defaultdict(list)
        self.fixed: dict[int, int] = {}
        self.unreadable: list[str] = []
        self._numbers: dict[int, int] = {}  # of the fixed binaries, by their ids
        self._exact_values: dict[int, float] = {}  # one copied from a solver may be 0.9999999

        self._is_binary = _binary_columns(problem)
        self._is_costed = problem.cost != 0
        if problem.hessian is not None:
            self._is_costed[problem.hessian.indices] = True
        # A continuous variable that is in one row and in no pair may be a slack or a total cost.
        self._is_in_one_row = np.bincount(problem.rows.indices, minlength=problem.size) == 1
        for columns in (problem.left.indices, problem.right.indices, problem.integer):
            self._is_in_one_row[columns] = False

        self.priced = set(np.flatnonzero(self._is_binary & self._is_costed).tolist())
        if extraction.objective is not None:
            self.priced.update(map(self._number, _fixed_binaries(extraction.objective.expr)))
        self._read_constraints(model, extraction)
        self._name_pairs_with_switched_sides(extraction)
        self._spread_prices()

    def _spread_prices(self) -> None:
        """Count as priced each binary that rows make equal or opposite to a priced one."""
        waiting = list(self.priced)
        while waiting:
            literal = Literal(waiting.pop(), 1)
            for other in self.excludes.get(literal, ()):
                is_tied = other.complement() in self.excludes.get(literal.complement(), ())
                if is_tied and other.binary not in self.priced:
                    self.priced.add(other.binary)
                    waiting.append(other.binary)

    def _read_constraints(self, model: BlockData, extraction: Extraction) -> None:
        """Read each constraint that holds a binary, or name it if it is no row of the leader's."""
        row_of = {id(owner): i for i, owner in enumerate(extraction.assembly.row_owners)}
        for constraint in model.component_data_objects(Constraint, active=True):
            variables = list(identify_variables(constraint.expr, include_fixed=True))
            if not any(variable.is_integer() for variable in variables):
                continue
            fixed_terms = None
            if id(constraint) in row_of and enclosing_follower(constraint) is None:
                fixed_terms = self._fixed_terms(constraint)
            binary_count = sum(map(_is_binary, variables))
            if fixed_terms is not None:
                self._read_row(row_of[id(constraint)], fixed_terms)
            elif not constraint.equality and 0 < binary_count < len(variables):
                self.unreadable.append(constraint.name)

    def _name_pairs_with_switched_sides(self, extraction: Extraction) -> None:
        """Name as unreadable each declared pair with a side that mixes binaries and others."""
        is_mixed = np.zeros(self.problem.pairs, bool)
        for sides in (abs(self.problem.left), abs(self.problem.right)):
            is_mixed |= (sides @ self._is_binary > 0) & (sides @ ~self._is_binary > 0)
        for pair in np.flatnonzero(is_mixed).tolist():
            owner = extraction.assembly.pair_owners[pair]
            if isinstance(owner, ComplementarityData):
                self.unreadable.append(owner.name)

    def _number(self, variable: VarData) -> int:
        """Return the negative number that stands for a fixed binary, and note its value."""
        number = self._numbers.setdefault(id(variable), -1 - len(self._numbers))
        self.fixed[number] = round(variable.value)
        self._exact_values[number] = variable.value
        return number

    def _fixed_terms(self, constraint: ConstraintData) -> dict[int, float] | None:
        """Return the coefficient of each fixed binary in a constraint's body, by its number.

        Return None if one is in a limit, or has both a coefficient and a place in a product.
        """
        binaries = _fixed_binaries(constraint.expr)
        if not binaries:
            return {}
        lower, body, upper = constraint.to_bounded_expression()
        if _fixed_binaries(lower) or _fixed_binaries(upper):
            return None
        # Free stand-ins let Pyomo collect the coefficients, and leave the model untouched.
        stand_ins = Var(range(len(binaries)))
        stand_ins.construct()
        substitutes = {id(binary): stand_ins[i] for i, binary in enumerate(binaries)}
        parts = generate_standard_repn(replace_expressions(body, substitutes), quadratic=False)
        linear = dict(zip(map(id, parts.linear_vars), parts.linear_coefs, strict=True))
        nonlinear = set(map(id, parts.nonlinear_vars))
        terms = {}
        for binary in binaries:
            key = id(substitutes[id(binary)])
            if key in linear and key in nonlinear:
                return None
            if key in linear:
                terms[self._number(binary)] = float(linear[key])
        return terms

    def _read_row(self, index: int, fixed_terms: dict[int, float]) -> None:
        """Record each finite limit of a row as a switched row, or as a link between binaries."""
        problem = self.problem
        entries = slice(problem.rows.indptr[index], problem.rows.indptr[index + 1])
        columns = problem.rows.indices[entries]
        values = problem.rows.data[entries]
        is_binary = self._is_binary[columns]
        terms = dict(zip(columns[is_binary].tolist(), values[is_binary].tolist(), strict=True))
        terms.update(fixed_terms)
        if not terms:
            return
        columns = columns[~is_binary]
        values = values[~is_binary]
        if len(columns) == 1 and self._is_defined_cost(columns[0], index):
            self.priced.update(terms)

        folded = sum(k * self._exact_values[binary] for binary, k in fixed_terms.items())
        halves = []
        for direction, limit in ((1.0, problem.row_upper[index]), (-1.0, problem.row_lower[index])):
            if not np.isfinite(limit):
                continue
            signed_terms = {binary: direction * k for binary, k in terms.items()}
            top = direction * (limit + folded)
            if len(columns):
                body = direction * values
                halves.append(self._switched(index, direction, columns, body, signed_terms, top))
            else:
                self._note_exclusions(signed_terms, top)
        with_slack = [half for half in halves if half.has_slack]
        self.rows += with_slack[:1] or halves

    def _is_defined_cost(self, column: int, index: int) -> bool:
        """Return whether a variable has a cost, and the equality ``index`` is its only row."""
        is_equality = self.problem.row_lower[index] == self.problem.row_upper[index]
        return bool(is_equality and self._is_in_one_row[column] and self._is_costed[column])

    def _switched(
        self,
        index: int,
        direction: float,
        columns: Indices,
        body: Vector,
        terms: dict[int, float],
        top: float,
    ) -> SwitchedRow:
        """Return ``body'z[columns] + sum(terms[y] * y) <= top`` as a switched row.

        An equality with a nonnegative slack variable becomes the inequality without that variable.
        """
        problem = self.problem
        is_equality = bool(problem.row_lower[index] == problem.row_upper[index])
        is_slack = self._is_in_one_row[columns] & ~self._is_costed[columns] & (body > 0)
        is_slack &= (problem.lower[columns] == 0) & (problem.upper[columns] == np.inf)
        has_slack = is_equality and len(columns) > 1 and np.count_nonzero(is_slack) == 1
        if has_slack:
            columns = columns[~is_slack]
            body = body[~is_slack]

        size = sum(map(abs, terms.values()))
        error = BIG_M.rounding * max(abs(top), size)
        tight = top - sum(k for k in terms.values() if k > 0)
        if abs(tight) <= error:
            tight = 0.0
        # A binary with a negative coefficient loosens the row at 1, and any other does so at 0.
        literals = tuple(Literal(binary, int(k < 0)) for binary, k in terms.items())
        return SwitchedRow(
            index,
            direction,
            columns,
            body,
            float(tight),
            literals,
            size,
            error,
            is_equality=is_equality and not has_slack,
            has_slack=has_slack,
        )

    def _note_exclusions(self, terms: dict[int, float], top: float) -> None:
        """Record each two literals that ``sum(terms[y] * y) <= top`` forbids to be both true."""
        if len(terms) > BIG_M.longest_link:
            return
        room = top - sum(k for k in terms.values() if k < 0)
        # A smaller excess could pass within the solver's tolerance.
        margin = BIG_M.proof_tolerance * max(map(abs, terms.values()))
        for (one, k), (other, other_k) in combinations(terms.items(), 2):
            if abs(k) + abs(other_k) > room + margin:
                first = Literal(one, int(k > 0))
                second = Literal(other, int(other_k > 0))
                self.excludes[first].append(second)
                self.excludes[second].append(first)


def _binary_columns(problem: LPCC) -> Mask:
    """Return a mask of the integers that bounds, or rows of one term, keep within 0 and 1."""
    single = np.flatnonzero(np.diff(problem.rows.indptr) == 1)
    limits = (
        np.r_[problem.lower, problem.row_lower[single]],
        np.r_[problem.upper, problem.row_upper[single]],
    )
    lower, upper = tightened(problem.rows[single], limits, 1)
    integer = problem.integer
    least, greatest = whole_bounds(lower[integer], upper[integer])
    is_binary = np.zeros(problem.size, bool)
    is_binary[integer] = (least >= 0) & (greatest <= 1)
    return is_binary


def _is_binary(variable: VarData) -> bool:
    """Return whether a Pyomo variable is an integer whose bounds lie within 0 and 1."""
    if not variable.is_integer():
        return False
    lower, upper = variable.bounds
    return lower is not None and upper is not None and lower >= 0 and upper <= 1


def _fixed_binaries(expression: object) -> list[VarData]:
    """Return the fixed binary variables in a Pyomo expression, which may be a number or None."""
    if not hasattr(expression, "is_expression_type"):
        return []
    variables = identify_variables(expression, include_fixed=True)
    return [variable for variable in variables if variable.fixed and _is_binary(variable)]
