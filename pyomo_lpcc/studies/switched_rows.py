"""Lists the rows of a model whose limit depends on binaries, for ``check_big_m``.

Every inequality that holds binaries beside other variables can be written as

    body(z) - tight  <=  M1 l1 + M2 l2 + ...,     with every M above zero,

where each *literal* l is a binary y or its complement 1 - y. We call it a *switched row*, and the
left-hand expression its *side*. The row is *loose* while one of its literals is 1, and otherwise
it says that the side is at most zero.

Reading a model turns a fixed binary into a constant. Its coefficients are therefore taken from
the model's own expressions.

An M can also hide where it cannot be lifted: in a product, in a follower, in a side of a declared
pair, or as the coefficient of a *stand-in*. That is a variable which is no binary but may act as
one: a general integer, a relaxed binary that is fixed, or a continuous variable that rows tie to
discrete ones, as n = 1 - y does. Such constraints are listed by name, as *unreadable*.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from pyomo.common.collections import ComponentSet
from pyomo.core import Constraint, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import replace_expressions
from pyomo.mpec.complementarity import ComplementarityData
from pyomo.repn import generate_standard_repn
from scipy.sparse.csgraph import connected_components

from pyomo_lpcc.modelling.bilevel.submodel import enclosing_follower
from pyomo_lpcc.modelling.components import limits_and_body, variables_in
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.problem import LPCC, Indices, Mask, Vector, whole_bounds
from pyomo_lpcc.reductions.settings import BIG_M
from pyomo_lpcc.reductions.tightening import tightened
from pyomo_lpcc.studies.settings import BIG_M_REPORT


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
    unreadable : list of str
        The components that may hold an M which cannot be lifted.
    """

    def __init__(self, model: BlockData, extraction: Extraction) -> None:
        """Search ``model``, which has been read as ``extraction``.

        It looks for switched rows, side <= M * literal, where a literal is a binary y or 1 - y.
        """
        self.problem = problem = extraction.problem
        self.rows: list[SwitchedRow] = []
        # For each literal, the others that a row forbids to be true along with it.
        self.excludes: dict[Literal, list[Literal]] = defaultdict(list)
        # The value of each fixed binary, by a negative number that stands in for a column.
        self.fixed: dict[int, int] = {}
        # The names of the components that may hold an M which cannot be made infinite.
        self.unreadable: list[str] = []
        self._numbers: dict[int, int] = {}  # of the fixed binaries, by their ids
        self._exact_values: dict[int, float] = {}  # one copied from a solver may be 0.9999999
        self._fixed_in_row: dict[int, list[int]] = {}  # the fixed binaries' numbers, by row

        self._is_binary = _binary_columns(problem)
        self._is_costed = problem.cost != 0
        if problem.hessian is not None:
            self._is_costed[problem.hessian.indices] = True
        # A continuous variable that is in one row and in no pair may be a slack.
        self._is_in_one_row = np.bincount(problem.rows.indices, minlength=problem.size) == 1
        for columns in (problem.left.indices, problem.right.indices, problem.integer):
            self._is_in_one_row[columns] = False

        self._fixed_in_objective: set[int] = set()
        if extraction.objective is not None:
            binaries = _fixed_binaries(extraction.objective.expr)
            self._fixed_in_objective.update(map(self._number, binaries))

        variables_of = {
            constraint: variables_in([constraint.expr])
            for constraint in model.component_data_objects(Constraint, active=True)
        }
        discrete = _discrete_variables(variables_of, extraction)
        self._read_constraints(variables_of, discrete, extraction)
        self._name_pairs_with_switched_sides(discrete, extraction)
        self._name_rows_that_shares_loosen(extraction)

    def priced_binaries(self, paired: Iterable[SwitchedRow]) -> set[int]:
        """Return the binaries that have a cost, given the rows that are halves of pairs.

        A cost need not be in the objective. It may be in a row that defines or limits a *total*, as
        in profit <= sales - 2 y. A total is any variable outside the ``paired`` rows that has a
        cost, or shares a row with another total.
        """
        problem = self.problem
        may_be_total = np.ones(problem.size, bool)
        for row in paired:
            may_be_total[row.columns] = False
            may_be_total[[binary for binary, _ in row.literals if binary >= 0]] = False

        # The graph's nodes are the rows, and then the columns that may be totals.
        links = problem.rows[:, np.flatnonzero(may_be_total)]
        _, part = connected_components(sp.block_array([[None, links], [links.T, None]]))
        row_count = len(problem.row_lower)
        costed_parts = part[row_count:][self._is_costed[may_be_total]]
        has_total = np.isin(part[:row_count], costed_parts)

        has_cost = self._is_costed | (abs(problem.rows).T @ has_total > 0)
        priced = set(np.flatnonzero(self._is_binary & has_cost).tolist())
        priced.update(self._fixed_in_objective)
        for index, binaries in self._fixed_in_row.items():
            if has_total[index]:
                priced.update(binaries)
        return self._with_tied_binaries(priced)

    def _with_tied_binaries(self, binaries: set[int]) -> set[int]:
        """Return these binaries, and each that rows make equal or opposite to one of them."""
        found = set(binaries)
        waiting = list(binaries)
        while waiting:
            literal = Literal(waiting.pop(), 1)
            for other in self.excludes.get(literal, ()):
                is_tied = other.complement() in self.excludes.get(literal.complement(), ())
                if is_tied and other.binary not in found:
                    found.add(other.binary)
                    waiting.append(other.binary)
        return found

    def _read_constraints(
        self,
        variables_of: dict[ConstraintData, list[VarData]],
        discrete: ComponentSet,
        extraction: Extraction,
    ) -> None:
        """Read each constraint with a ``discrete`` variable, and name it if an M may hide in it.

        Big-M rows are added to ``rows``, and those names to ``unreadable``. ``variables_of`` gives
        each active constraint's variables.
        """
        rows_of = defaultdict(list)
        for index, owner in enumerate(extraction.assembly.row_owners):
            rows_of[id(owner)].append(index)
        pair_owners = set(map(id, extraction.assembly.pair_owners))
        binary_columns = np.flatnonzero(self._is_binary[: len(extraction.variables)])
        binaries = ComponentSet(extraction.variables[column] for column in binary_columns)
        for constraint, variables in variables_of.items():
            if not any(variable in discrete for variable in variables):
                continue
            if _is_zero_product(constraint, variables):
                continue
            others = [v for v in variables if not (v in binaries or _is_binary(v))]
            is_leaders = enclosing_follower(constraint) is None
            rows = rows_of[id(constraint)]
            if is_leaders and len(rows) == 1:
                is_readable = self._read_constraint(constraint, rows[0], others, discrete)
            elif is_leaders and rows:
                # A term such as abs(x) has brought rows of its own, and any of them may hold the M.
                is_readable = False
            elif is_leaders and id(constraint) in pair_owners:
                # It was read as pairs, whose sides are searched later.
                is_readable = not any(v.fixed and v in discrete for v in variables)
            else:
                is_readable = not others or all(variable.fixed for variable in variables)
            if not is_readable and len(variables) > 1:
                self.unreadable.append(constraint.name)

    def _read_constraint(
        self, constraint: ConstraintData, index: int, others: list[VarData], discrete: ComponentSet
    ) -> bool:
        """Read a constraint that is the row ``index``, and return whether no M can hide in it.

        ``others`` are those of its variables that are no binaries. ``discrete`` holds the variables
        that are discrete or tied to such ones. Any big-M rows found are added to ``rows``.
        """
        fixed_terms, in_products = self._split_body(constraint)
        if fixed_terms is None:
            return False
        has_fixed_side = any(variable.fixed for variable in others)
        if not self._read_row(index, fixed_terms, has_fixed_side):
            return False
        if any(variable in discrete for variable in in_products):
            return False
        has_stand_in = any(variable in discrete for variable in others)
        return not (has_stand_in and len(others) > 1)

    def _name_pairs_with_switched_sides(
        self, discrete: ComponentSet, extraction: Extraction
    ) -> None:
        """Name each of the model's pairs with a side that has a discrete variable and another.

        The names are added to ``unreadable``, since such a side may hide a big-M.
        """
        is_discrete = np.zeros(self.problem.size, bool)
        is_discrete[: len(extraction.variables)] = [v in discrete for v in extraction.variables]
        is_mixed = np.zeros(self.problem.pairs, bool)
        for sides in (abs(self.problem.left), abs(self.problem.right)):
            has_several = np.diff(sides.indptr) > 1
            is_mixed |= has_several & (sides @ is_discrete > 0) & (sides @ ~self._is_binary > 0)
        for pair, owner in enumerate(extraction.assembly.pair_owners):
            if isinstance(owner, ComplementarityData):
                # The problem's sides have lost their fixed variables, so look at the written ones.
                if any(_is_switched_side(side, discrete) for side in owner._args):
                    self.unreadable.append(owner.name)
            elif isinstance(owner, ConstraintData) and is_mixed[pair]:
                self.unreadable.append(owner.name)

    def _name_rows_that_shares_loosen(self, extraction: Extraction) -> None:
        """Name each inequality in which a *share* makes room for another variable, as in a <= 3 n.

        A share is a variable between 0 and 1 that a row such as n <= y switches off. The names are
        added to ``unreadable``, since the share's coefficient may be a big-M.
        """
        problem = self.problem
        is_share = np.zeros(problem.size, bool)
        for row in self.rows:
            if row.tight == 0:
                is_share[row.columns[np.isclose(row.coefficients, row.size, atol=0)]] = True
        is_share &= (problem.lower == 0) & (problem.upper == 1)
        loosens_upper = (problem.rows.minimum(0) @ is_share < 0) & (problem.row_upper < np.inf)
        loosens_lower = (problem.rows.maximum(0) @ is_share > 0) & (problem.row_lower > -np.inf)
        has_another = abs(problem.rows).sign() @ ~self._is_binary > 1
        is_inequality = problem.row_lower < problem.row_upper
        is_named = (loosens_upper | loosens_lower) & has_another & is_inequality
        named = np.flatnonzero(is_named).tolist()
        self.unreadable += [extraction.name("row", index) for index in named]

    def _number(self, variable: VarData) -> int:
        """Return the negative number that stands for a fixed binary, and note its value."""
        number = self._numbers.setdefault(id(variable), -1 - len(self._numbers))
        self.fixed[number] = round(variable.value)
        self._exact_values[number] = variable.value
        return number

    def _split_body(
        self, constraint: ConstraintData
    ) -> tuple[dict[int, float] | None, list[VarData]]:
        """Return a constraint's fixed binaries' coefficients, and its variables in nonlinear terms.

        The coefficients are listed by the binaries' numbers. They are None if a fixed binary is in
        a limit, or has both a coefficient and a place in a product.
        """
        lower, body, upper = constraint.to_bounded_expression()
        if _fixed_binaries(lower) or _fixed_binaries(upper):
            return None, []
        body, original_of = _with_free_copies(body, _fixed_binaries(body))
        parts = generate_standard_repn(body, quadratic=False)
        in_products = [original_of.get(id(v), v) for v in parts.nonlinear_vars]
        nonlinear = set(map(id, parts.nonlinear_vars))
        terms = {}
        for variable, coefficient in zip(parts.linear_vars, parts.linear_coefs, strict=True):
            if id(variable) not in original_of:
                continue
            if id(variable) in nonlinear:
                return None, in_products
            terms[self._number(original_of[id(variable)])] = float(coefficient)
        return terms, in_products

    def _read_row(self, index: int, fixed_terms: dict[int, float], has_fixed_side: bool) -> bool:
        """Record each finite limit of a row as a switched row, or as a link between binaries.

        ``has_fixed_side`` says that the constraint holds a fixed variable that is no binary. Return
        False if the row is a link that may hold an M. ``fixed_terms`` gives the coefficients of the
        fixed binaries, which reading the model had folded into the limits of the row ``index``.
        Switched (big-M) rows go to ``rows``, and links to ``excludes``.
        """
        problem = self.problem
        entries = slice(problem.rows.indptr[index], problem.rows.indptr[index + 1])
        columns = problem.rows.indices[entries]
        values = problem.rows.data[entries]
        is_binary = self._is_binary[columns]
        terms = dict(zip(columns[is_binary].tolist(), values[is_binary].tolist(), strict=True))
        terms.update(fixed_terms)
        if not terms:
            return True
        columns = columns[~is_binary]
        values = values[~is_binary]
        if fixed_terms:
            self._fixed_in_row[index] = list(fixed_terms)

        folded = sum(k * self._exact_values[binary] for binary, k in fixed_terms.items())
        halves = []
        is_readable = True
        for direction, limit in ((1.0, problem.row_upper[index]), (-1.0, problem.row_lower[index])):
            if not np.isfinite(limit):
                continue
            signed_terms = {binary: direction * k for binary, k in terms.items()}
            top = direction * (limit + folded)
            if len(columns) or has_fixed_side:
                body = direction * values
                half = self._switched(index, direction, columns, body, signed_terms, top)
                # A constant side that is not positive meets the row in every state.
                if len(columns) or half.tight < 0:
                    halves.append(half)
            else:
                self._note_exclusions(signed_terms, top)
                if _limits_a_count(list(signed_terms.values()), top):
                    is_readable = False
        with_slack = [half for half in halves if half.has_slack]
        self.rows += with_slack[:1] or halves
        return is_readable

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
        That is the form side <= sum of M * literal, where a literal is a binary y or 1 - y.
        ``index`` is the problem's row, and ``direction`` is 1 for its upper limit or -1 for its
        lower one, which the caller has already negated.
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
        """Record each two literals that ``sum(terms[y] * y) <= top`` forbids to be both true.

        A literal says that a binary y has a given value. They go to ``excludes``, both ways round.
        A very long row is skipped, as it has too many combinations.
        """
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


def _limits_a_count(coefficients: list[float], top: float) -> bool:
    """Return whether a row of binaries, ``coefficients'y <= top``, is like u + v + w <= 2 y.

    There one binary switches all the others off, and its M is too small to admit them all.
    """
    room = top - sum(k for k in coefficients if k < 0)
    sizes = np.abs(coefficients)
    largest = sizes.max()
    switches_all_off = np.isclose(largest, room, atol=0) and largest > sizes.min()
    return bool(switches_all_off and sizes.sum() - largest > room * (1 + BIG_M.rounding))


def _discrete_variables(
    variables_of: dict[ConstraintData, list[VarData]], extraction: Extraction
) -> ComponentSet:
    """Return the variables that are discrete, or that a chain of equalities ties to such ones.

    An equality ties a variable if its other variables are all discrete, tied or fixed.
    """
    fixed = [variable for variable, _ in extraction.assembly.fixed.values()]
    discrete = ComponentSet(filter(_may_be_discrete, [*extraction.variables, *fixed]))
    equalities_with = defaultdict(list)
    for constraint, variables in variables_of.items():
        discrete.update(filter(_may_be_discrete, variables))
        lower, _, upper = limits_and_body(constraint)
        if lower == upper and not _is_zero_product(constraint, variables):
            for variable in variables:
                equalities_with[id(variable)].append(variables)
    waiting = list(discrete)
    while waiting:
        for variables in equalities_with[id(waiting.pop())]:
            rest = [v for v in variables if not (v.fixed or v in discrete)]
            if len(rest) == 1:
                discrete.add(rest[0])
                waiting.append(rest[0])
    return discrete


def _is_zero_product(constraint: ConstraintData, variables: list[VarData]) -> bool:
    """Return whether a constraint on these variables is like y*x == 0, which has no M."""
    if len(variables) != 2:
        return False
    lower, body, upper = limits_and_body(constraint)
    parts = generate_standard_repn(_with_free_copies(body, variables)[0])
    if parts.linear_vars or parts.nonlinear_vars or len(parts.quadratic_vars) != 1:
        return False
    return all(limit == parts.constant for limit in (lower, upper) if np.isfinite(limit))


def _with_free_copies(
    body: NumericValue, variables: list[VarData]
) -> tuple[NumericValue, dict[int, VarData]]:
    """Return ``body`` with new, unfixed copies of these variables, and their originals by id.

    Pyomo can then collect the coefficients of fixed variables, and the model stays untouched.
    """
    if not variables:
        return body, {}
    copies = Var(range(len(variables)))
    copies.construct()
    copy_of = {id(variable): copies[i] for i, variable in enumerate(variables)}
    original_of = {id(copies[i]): variable for i, variable in enumerate(variables)}
    return replace_expressions(body, copy_of), original_of


def _may_be_discrete(variable: VarData) -> bool:
    """Return whether a variable is not continuous, or looks like a relaxed binary that is fixed."""
    if not variable.is_continuous():
        return True
    if not variable.fixed or variable.value is None or variable.bounds != (0, 1):
        return False
    return abs(variable.value - round(variable.value)) <= BIG_M_REPORT.nearly_whole


def _is_switched_side(side: object, discrete: ComponentSet) -> bool:
    """Return whether an argument of ``complements`` holds a discrete variable and another one.

    A side of binaries alone does not count.
    """
    # A side can be a tuple (lower, expression, upper).
    variables = variables_in(side if isinstance(side, tuple | list) else [side])
    if len(variables) < 2 or all(map(_is_binary, variables)):
        return False
    return any(variable in discrete for variable in variables)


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
    variables = variables_in([expression])
    return [variable for variable in variables if variable.fixed and _is_binary(variable)]
