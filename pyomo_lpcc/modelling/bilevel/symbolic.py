"""Reads followers with their derivatives as Pyomo expressions.

The derivatives stay expressions, so they follow mutable parameters and the leader's variables.
``conditions.py`` writes the KKT conditions from them. This serves nonlinear followers, and
``lpcc.bilevel_kkt``.

An ``abs(e)`` of the follower's own variables has no derivative. It is replaced by a new variable t
of the follower, with the constraints t >= e and t >= -e.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from pyomo.core import Any as AnySet
from pyomo.core import Block, Constraint, Var, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr import (
    AbsExpression,
    Expr_ifExpression,
    ExpressionReplacementVisitor,
    NumericValue,
)
from pyomo.repn import generate_standard_repn

from pyomo_lpcc.clock import check_time, watched_clock
from pyomo_lpcc.linalg.definite import is_semidefinite
from pyomo_lpcc.modelling.bilevel.convexity import is_proved_convex
from pyomo_lpcc.modelling.bilevel.derivatives import NotDifferentiable, gradient
from pyomo_lpcc.modelling.bilevel.follower_matrices import read_alone
from pyomo_lpcc.modelling.bilevel.ownership import (
    Owners,
    evaluating,
    follower_contents,
    mentioned_variables,
    nonconvex,
)
from pyomo_lpcc.modelling.bilevel.submodel import SubModelData
from pyomo_lpcc.modelling.bilevel.walk import Term, arguments, passes_argument_on
from pyomo_lpcc.modelling.components import label, not_a_number, variables_in
from pyomo_lpcc.modelling.contents import Contents
from pyomo_lpcc.modelling.refusals import Blockers, shortened
from pyomo_lpcc.problem import ModelError


@dataclass(frozen=True)
class Derivatives:
    """Holds the gradient of one expression with respect to the follower's variables y.

    Its entry i is the sum of the ``slopes`` (i, a), plus the sum of b * y[j] over the ``hessian``
    entries (i, j, b). Those come from the products of two of the follower's variables.
    """

    slopes: list[tuple[int, Term]]
    hessian: list[tuple[int, int, Term]]
    is_linear: bool  # in all variables, the leader's too
    is_quadratic: bool  # whether the follower's variables are only in terms of degree 1 or 2

    def terms(self, owned: list[VarData]) -> list[tuple[int, Term]]:
        """Return (i, term) for each term of the gradient's entry i, in the variables ``owned``."""
        return self.slopes + [(i, factor * owned[j]) for i, j, factor in self.hessian]


class Row(NamedTuple):
    """Holds one constraint of a follower, with its gradient."""

    constraint: ConstraintData
    smooth_form: ConstraintData  # itself, or a copy with each abs and decided Expr_if replaced
    derivatives: Derivatives


@dataclass(frozen=True)
class SymbolicFollower:
    """Holds all that is needed to write one follower's KKT conditions."""

    block: SubModelData
    objective: ObjectiveData
    owned: list[VarData]  # its own variables, and then those that stand for an abs
    smooth_objective: Term  # its expression, with each abs and decided Expr_if replaced
    objective_derivatives: Derivatives
    rows: list[Row]
    # A block that belongs to no model. It holds what stands for each abs, and gets the conditions.
    kkt: BlockData
    is_doubtful: bool  # whether it is nonlinear and could not be proved convex


def read_followers(blocks: list[SubModelData]) -> list[SymbolicFollower]:
    """Return each follower with its derivatives, or raise one ModelError for all their faults."""
    blockers = Blockers()
    owners = Owners(blocks, blockers)
    followers = []
    for block in blocks:
        check_time()
        try:
            followers.append(_read_follower(block, owners, blockers))
        except ModelError as error:
            blockers.note(error)
    blockers.raise_any()
    return followers


def is_doubtful(block: SubModelData, parts: Contents, owned: list[VarData]) -> bool:
    """Return whether a follower is nonlinear and cannot be proved convex in ``owned``.

    ``parts`` holds its objective and constraints. Raise a ModelError if it is shown nonconvex.
    """
    clock = watched_clock()
    is_linear_or_quadratic = read_alone([block], clock) is not None
    return not is_linear_or_quadratic and not is_proved_convex(block, parts, owned)


def _read_follower(block: SubModelData, owners: Owners, blockers: Blockers) -> SymbolicFollower:
    """Return one follower with its derivatives, and refuse it if it is shown to be nonconvex.

    ``owners`` decides which variables are the follower's, and ``blockers`` collects refusals that
    do not stop the reading. The result's ``kkt`` is a new block outside the model, with a variable
    and two constraints for each ``abs`` of the follower's variables.
    """
    parts = follower_contents(block, blockers)
    (objective,) = parts.objectives
    free = [variable for variable in mentioned_variables(parts) if not variable.fixed]
    declared = owners.owned(block, parts, free)

    kkt = Block(concrete=True, name=f"{block.name}.lpcc_kkt")
    smoother = _Smoother(kkt, declared)
    smooth_objective = smoother.smooth_expression(objective.expr, objective)
    forms = [(row, smoother.smooth_constraint(row)) for row in parts.constraints]
    forms += [(row, row) for row in smoother.abs_rows]

    owned = declared + smoother.abs_variables
    position = {id(variable): j for j, variable in enumerate(owned)}
    objective_derivatives = _derivatives(smooth_objective, position, objective)
    rows = [Row(row, form, _derivatives(form.body, position, row)) for row, form in forms]

    has_linear_rows = all(row.derivatives.is_linear for row in rows)
    if has_linear_rows and objective_derivatives.is_quadratic and not smoother.abs_rows:
        # Only the Hessian is evaluated, so the other parameters need no values yet.
        if not is_semidefinite(_hessian(objective, objective_derivatives, len(owned))):
            raise nonconvex(objective, block)
        doubtful = False
    else:
        doubtful = is_doubtful(block, parts, declared)
    return SymbolicFollower(
        block, objective, owned, smooth_objective, objective_derivatives, rows, kkt, doubtful
    )


def _derivatives(expression: Term, position: dict[int, int], owner: ComponentData) -> Derivatives:
    """Return the gradient of an expression that belongs to the objective or constraint ``owner``.

    ``position`` numbers the follower's variables by their ids. The result lists (i, term) for the
    terms of the derivative by variable i. Products of two of the follower's variables are listed
    apart, as Hessian entries (i, j, coefficient).
    """
    check_time()
    with evaluating(owner):
        split = generate_standard_repn(expression, compute_values=False)
        try:
            nonlinear_slopes = gradient(split.nonlinear_expr, position)
        except NotDifferentiable as error:
            raise ModelError(
                f"{label(owner)} has a term that has no derivative: {shortened(error.args[0])}. "
                "Fix its variables, or write a kink with abs."
            ) from error
    slopes = []
    hessian = []
    for variable, coefficient in zip(split.linear_vars, split.linear_coefs, strict=True):
        if id(variable) in position:
            slopes.append((position[id(variable)], coefficient))
    for (u, v), coefficient in zip(split.quadratic_vars, split.quadratic_coefs, strict=True):
        check_time()
        for variable, partner in ((u, v), (v, u)):
            if id(variable) not in position:
                continue
            if id(partner) in position:
                hessian.append((position[id(variable)], position[id(partner)], coefficient))
            else:
                slopes.append((position[id(variable)], coefficient * partner))
    slopes += [(position[key], slope) for key, slope in nonlinear_slopes.items()]
    return Derivatives(slopes, hessian, split.is_linear(), is_quadratic=not nonlinear_slopes)


def _hessian(objective: ObjectiveData, derivatives: Derivatives, size: int) -> sp.csr_array:
    """Return the Hessian of a quadratic objective at the parameters' values, as one to minimise."""
    rows = np.array([i for i, _, _ in derivatives.hessian], int)
    columns = np.array([j for _, j, _ in derivatives.hessian], int)
    with evaluating(objective):
        entries = np.array([value(entry) for _, _, entry in derivatives.hessian], float)
    if not np.isfinite(entries).all():
        raise not_a_number(objective)
    return sp.csr_array((int(objective.sense) * entries, (rows, columns)), shape=(size, size))


class _Smoother(ExpressionReplacementVisitor):
    """Rewrites a follower's expressions so that they have derivatives.

    An ``Expr_if`` on constants becomes the branch that applies. An ``abs`` of the follower's own
    variables becomes a new variable, in ``abs_variables``, with two constraints in ``abs_rows``.
    """

    def __init__(self, kkt: BlockData, owned: list[VarData]) -> None:
        """Prepare to add the new variables and constraints to the block ``kkt``.

        They stand for each ``abs(e)`` in which e holds one of ``owned``, the follower's variables:
        a variable t in ``abs_variables``, with t >= e and t >= -e in ``abs_rows``.
        """
        super().__init__(remove_named_expressions=False)
        self.abs_variables: list[VarData] = []
        self.abs_rows: list[ConstraintData] = []
        self._kkt = kkt
        self._owned_ids = set(map(id, owned))
        self._variable_for_node: dict[int, VarData] = {}
        self._owner: ComponentData = None

    def smooth_expression(self, expression: Term, owner: ComponentData) -> Term:
        """Return a follower's expression in a form that has derivatives, or itself if unchanged.

        Each ``Expr_if`` on constants becomes the branch that applies. Each ``abs(e)`` of the
        follower's variables becomes a new variable t, which is added to the KKT block with the
        constraints t >= e and t >= -e. ``owner`` is the objective or constraint that holds the
        expression. It names t, and any error.
        """
        self._owner = owner
        with evaluating(owner):
            return self.walk_expression(expression)

    def smooth_constraint(self, constraint: ConstraintData) -> ConstraintData:
        """Return a follower's constraint in a form that has derivatives, or itself if unchanged.

        Each ``Expr_if`` on constants becomes its branch, and each ``abs(e)`` of the follower's
        variables a new variable t >= |e|. The changed copy, t and its constraints are added to the
        KKT block. The user's constraint stays as it is.
        """
        low, body, high = constraint.to_bounded_expression()
        smooth_body = self.smooth_expression(body, constraint)
        if smooth_body is body:
            return constraint
        if constraint.equality:
            return self._add_constraint(constraint.name, (smooth_body, low))
        return self._add_constraint(constraint.name, (low, smooth_body, high))

    def beforeChild(self, node: NumericValue, child: Term, place: int) -> tuple[bool, Any]:
        """Replace an ``Expr_if`` on constants by its branch. Pyomo calls this on the way down.

        Return whether Pyomo should descend into ``child``, and otherwise what replaces it.
        ``child`` is the argument of ``node`` at the position ``place``.
        """
        if isinstance(child, Expr_ifExpression) and passes_argument_on(child):
            (branch,) = arguments(child)
            return False, self.walk_expression(branch)
        return super().beforeChild(node, child, place)

    def exitNode(self, node: NumericValue, data: list[Any]) -> Term:
        """Return what replaces a node. Pyomo calls this on the way up.

        ``data`` begins with whether any argument was replaced, and the arguments as they now are.
        An ``abs(e)`` of the follower's variables is replaced by a new variable t >= |e|, the same
        one each time that the node is met. Any other node is rebuilt on its new arguments.
        """
        check_time()
        has_changed, new_arguments = data[:2]
        if node.is_named_expression_type():
            # The user's named expression must stay as it is.
            return new_arguments[0] if has_changed else node
        rebuilt = super().exitNode(node, data)
        if type(rebuilt) is not AbsExpression:
            return rebuilt
        if self._owned_ids.isdisjoint(map(id, variables_in([rebuilt]))):
            return rebuilt
        if id(node) not in self._variable_for_node:
            self._variable_for_node[id(node)] = self._add_abs_variable(rebuilt.arg(0))
        return self._variable_for_node[id(node)]

    def _add_abs_variable(self, inner: Term) -> VarData:
        """Return a new variable of the follower that is at least ``abs(inner)``.

        It is added to the KKT block, with the constraints t >= inner and t >= -inner, and is named
        after the objective or constraint that is being read.
        """
        if not self.abs_variables:
            self._kkt.absolute = Var(AnySet, dense=False)
        key = (self._owner.name, len(self.abs_variables))
        variable = self._kkt.absolute[key]
        self.abs_variables.append(variable)
        self._owned_ids.add(id(variable))
        for sign in (-1, 1):
            self.abs_rows.append(self._add_constraint((*key, sign), variable + sign * inner >= 0))
        return variable

    def _add_constraint(self, key: Hashable, relation: object) -> ConstraintData:
        """Add the relation to the block's constraint ``lifted``, and return the new member.

        ``key`` is its index there. ``relation`` is a Pyomo inequality, or a tuple (body, value) or
        (lower, body, upper). The block is the one that gets the follower's KKT conditions.
        """
        if not hasattr(self._kkt, "lifted"):
            self._kkt.lifted = Constraint(AnySet)
        self._kkt.lifted[key] = relation
        return self._kkt.lifted[key]
