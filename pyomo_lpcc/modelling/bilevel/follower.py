"""Reads a SubModel symbolically, for ``lpcc.bilevel_kkt``: with its derivatives as expressions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core import Any as AnySet
from pyomo.core import Block, Constraint, Var, value
from pyomo.core.expr import AbsExpression, Expr_ifExpression, ExpressionReplacementVisitor
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from pyomo.repn import generate_standard_repn

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.linalg.definite import is_semidefinite
from pyomo_lpcc.modelling.bilevel.convexity import is_proved_convex
from pyomo_lpcc.modelling.bilevel.kkt import read_alone
from pyomo_lpcc.modelling.bilevel.ownership import Owners, follower_contents, nonconvex
from pyomo_lpcc.modelling.components import EVALUATION_ERRORS, label, not_a_number, variables_in
from pyomo_lpcc.modelling.refusals import Blockers
from pyomo_lpcc.problem import ModelError


@dataclass(frozen=True)
class Follower:
    """Coefficients stay expressions, so they follow mutable parameters and the leader's choice.

    With y the ``owned`` variables, the objective's gradient is ``slope + hessian y``. Each row
    is a constraint, its form without ``abs``, and its coefficients. ``kkt`` is a block that belongs
    to no model, and holds what stands for each ``abs``.
    """

    block: Any
    objective: Any
    owned: list[Any]
    slope: list[tuple[int, Any]]
    hessian: list[tuple[int, int, Any]]
    rows: list[tuple[Any, Any, list[tuple[int, Any]]]]
    kkt: Any

    @property
    def sense(self) -> int:
        return int(self.objective.sense)

    def hessian_matrix(self) -> Any:
        """The current Hessian of the objective as one to minimise."""
        i, j = (np.array([entry[k] for entry in self.hessian], int) for k in (0, 1))
        try:
            data = np.array([self.sense * value(entry[2]) for entry in self.hessian], float)
        except EVALUATION_ERRORS as error:
            raise not_a_number(self.objective) from error
        if not np.isfinite(data).all():
            raise not_a_number(self.objective)
        return sp.csr_array((data, (i, j)), shape=(len(self.owned),) * 2)


def read_followers(blocks: list[Any]) -> list[Follower]:
    blockers, followers = Blockers(), []
    owners = Owners(blocks, blockers)
    for block in blocks:
        try:
            followers.append(_read(block, owners, blockers))
        except ModelError as error:
            blockers.note(error)
    blockers.raise_any()
    return followers


def _read(block: Any, owners: Owners, blockers: Blockers) -> Follower:
    parts = follower_contents(block, blockers)
    objective = parts.objectives[0]
    mentioned = variables_in([part.expr for part in (objective, *parts.constraints)])
    owned = owners.owned(block, parts, [variable for variable in mentioned if not variable.fixed])
    kkt = Block(concrete=True, name=f"{block.name}.lpcc_kkt")
    lifting = _Lifting(kkt, owned)
    goal = lifting.expression(objective.expr, objective)
    stated = [(constraint, lifting.constraint(constraint)) for constraint in parts.constraints]
    position = {id(variable): j for j, variable in enumerate(owned)}
    stated += [(row, row) for row in lifting.rows]
    repn, *bodies = (
        generate_standard_repn(expression, compute_values=False)
        for expression in (goal, *(form.body for _, form in stated))
    )
    is_plain = all(body.is_linear() for body in bodies) and not lifting.rows
    # A plain follower may be transformed before its parameters have values.
    is_plain = is_plain and position.keys().isdisjoint(map(id, repn.nonlinear_vars))
    if not is_plain and read_alone([block], Clock()) is None:
        is_proved_convex(block, parts, owned)
    rows = [
        (row, form, _rates(*_gradient(body, position, row), owned))
        for (row, form), body in zip(stated, bodies, strict=True)
    ]
    follower = Follower(block, objective, owned, *_gradient(repn, position, objective), rows, kkt)
    if is_plain and not is_semidefinite(follower.hessian_matrix()):
        raise nonconvex(objective, block)
    return follower


class _Lifting(ExpressionReplacementVisitor):
    """Puts a new variable, which joins ``owned``, for each ``abs`` of the follower's own."""

    def __init__(self, kkt: Any, owned: list[Any]) -> None:
        super().__init__(remove_named_expressions=False)
        self.kkt, self.owned, self.mine = kkt, owned, set(map(id, owned))
        self.variables: dict[int, Any] = {}
        self.rows: list[Any] = []

    def expression(self, expression: Any, owner: Any) -> Any:
        self.owner = owner
        return self.walk_expression(expression)

    def constraint(self, constraint: Any) -> Any:
        low, body, high = constraint.to_bounded_expression()
        if (lifted := self.expression(body, constraint)) is body:
            return constraint
        return self._add(
            constraint.name, (lifted, low) if constraint.equality else (low, lifted, high)
        )

    def beforeChild(self, node: Any, child: Any, place: int) -> tuple[bool, Any]:
        """A condition on data is read now, and only the branch that applies is kept."""
        if type(child) is Expr_ifExpression and all(v.fixed for v in variables_in(child.args[:1])):
            return False, self.walk_expression(child.arg(1 if value(child.arg(0)) else 2))
        return super().beforeChild(node, child, place)

    def exitNode(self, node: Any, data: Any) -> Any:
        if node.is_named_expression_type():
            return data[1][0] if data[0] else node
        new = super().exitNode(node, data)
        if type(new) is not AbsExpression or self.mine.isdisjoint(map(id, variables_in([new]))):
            return new
        if id(node) not in self.variables:
            if not self.variables:
                self.kkt.absolute = Var(AnySet, dense=False)
            key = self.owner.name, len(self.variables)
            size = self.variables[id(node)] = self.kkt.absolute[key]
            self.owned.append(size)
            self.mine.add(id(size))
            self.rows += [self._add((*key, k), size + k * new.arg(0) >= 0) for k in (-1, 1)]
        return self.variables[id(node)]

    def _add(self, key: Any, relation: Any) -> Any:
        if not hasattr(self.kkt, "lifted"):
            self.kkt.lifted = Constraint(AnySet)
        self.kkt.lifted[key] = relation
        return self.kkt.lifted[key]


def _rates(slope: list[Any], hessian: list[Any], owned: list[Any]) -> list[tuple[int, Any]]:
    return slope + [(i, coefficient * owned[j]) for i, j, coefficient in hessian]


def _gradient(
    repn: Any, position: dict[int, int], owner: Any
) -> tuple[list[tuple[int, Any]], list[tuple[int, int, Any]]]:
    terms = zip(repn.linear_vars, repn.linear_coefs, strict=True)
    slope = [(position[id(variable)], a) for variable, a in terms if id(variable) in position]
    hessian = []
    for factors, a in zip(repn.quadratic_vars, repn.quadratic_coefs, strict=True):
        for one, other in (factors, factors[::-1]):
            if id(one) in position and id(other) in position:
                hessian.append((position[id(one)], position[id(other)], a))
            elif id(one) in position:
                slope.append((position[id(one)], a * other))
    if mine := [variable for variable in repn.nonlinear_vars if id(variable) in position]:
        try:
            rates = differentiate(repn.nonlinear_expr, wrt_list=mine, mode="reverse_symbolic")
        except DifferentiationException as error:
            raise ModelError(
                f"{label(owner)} has a term that Pyomo cannot differentiate, such as floor "
                "or tanh. Fix its variables, or write it with exp."
            ) from error
        slope += zip((position[id(variable)] for variable in mine), rates, strict=True)
    return slope, hessian
