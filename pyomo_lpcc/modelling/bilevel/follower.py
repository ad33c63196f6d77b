"""Reads a SubModel as a convex quadratic program in the variables that it owns."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from pyomo.core import Var, value
from pyomo.repn import generate_standard_repn

from pyomo_lpcc.modelling.bilevel.submodel import (
    DUALS,
    enclosing_follower,
    listed_variables,
)
from pyomo_lpcc.modelling.contents import contents
from pyomo_lpcc.modelling.linear import (
    EVALUATION_ERRORS,
    label,
    not_a_number,
    variables_in,
)
from pyomo_lpcc.problem import ModelError

logger = logging.getLogger("pyomo.lpcc")

CONVEXITY_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Follower:
    """Coefficients stay expressions, so they follow mutable parameters and the leader's choice.

    With y the ``owned`` variables, the objective's gradient is ``slope + hessian y``.
    """

    block: Any
    objective: Any
    owned: list[Any]
    declared: list[Any]
    mentioned: list[Any]
    slope: list[Any]
    hessian: list[tuple[int, int, Any]]
    rows: list[tuple[Any, list[tuple[int, Any]]]]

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
    followers = [_read(block) for block in blocks]
    active = set(map(id, blocks))
    owner: dict[int, Any] = {}
    for follower in followers:
        for variable in follower.owned:
            home = enclosing_follower(variable)
            rival = owner.setdefault(id(variable), follower.block)
            if rival is follower.block and id(home) in active:
                rival = home
            if rival is not follower.block:
                raise ModelError(
                    f"It is unclear who owns {label(variable)}: both SubModel '{rival.name}' and "
                    f"SubModel '{follower.block.name}' would. "
                    "List it in fixed= of all but its owner."
                )
    return followers


def _read(block: Any) -> Follower:
    parts = contents(block)
    if block._replaced_objective:
        parts.objectives = list(block._replaced_objective)
        parts.constraints = [c for c in parts.constraints if c.parent_block() is not block.lpcc_kkt]
        parts.pairs = []
    for inner in parts.followers:
        raise ModelError(
            f"SubModel '{inner.name}' is nested in SubModel '{block.name}'. Only two levels are "
            "supported, since a follower with a follower is not convex. Declare it on the leader."
        )
    for pair in parts.pairs:
        raise ModelError(
            f"{label(pair)} makes SubModel '{block.name}' nonconvex. Move it to the leader."
        )
    if len(parts.objectives) != 1:
        raise ModelError(
            f"SubModel '{block.name}' has {len(parts.objectives) or 'no'} active objectives, and a "
            "follower needs exactly one. For constraints alone, use a Block."
        )
    objective = parts.objectives[0]
    mentioned = variables_in([part.expr for part in (objective, *parts.constraints)])
    owned = _owned(block, mentioned, parts.variables)
    if not owned:
        logger.warning(
            "SubModel '%s' owns no free variable, so its objective has no effect. Declare its "
            "variables in its block, or list the leader's in fixed=.",
            block.name,
        )
    position = {id(variable): j for j, variable in enumerate(owned)}
    rows = [(constraint, _row(constraint, position)) for constraint in parts.constraints]
    follower = Follower(
        block, objective, owned, parts.variables, mentioned, *_gradient(objective, position), rows
    )
    if not _is_semidefinite(follower.hessian_matrix()):
        raise ModelError(
            f"{label(objective)} makes SubModel '{block.name}' nonconvex, so its KKT conditions "
            "would not imply optimality. A follower must minimise a convex or maximise a concave "
            "function of its own variables; list the leader's in fixed=."
        )
    return follower


def _owned(block: Any, mentioned: list[Any], declared: list[Any]) -> list[Any]:
    fixed = listed_variables(block, "fixed")
    if fixed is None:
        mine = set(map(id, declared + (listed_variables(block, "var") or [])))
    else:
        mine = set(map(id, mentioned)) - set(map(id, fixed))
    owned = []
    for variable in mentioned:
        component = variable.parent_component()
        if component.ctype is Var and component.local_name == DUALS:
            if variable.parent_block() is block:
                raise ModelError(
                    f"SubModel '{block.name}' uses its own dual '{variable.name}'. Only others may."
                )
        elif id(variable) in mine and not variable.fixed:
            if not variable.is_continuous():
                raise ModelError(
                    f"{label(variable)} is an integer variable of SubModel '{block.name}', "
                    "which then has no KKT conditions. Relax its domain, "
                    "or list it in fixed= if it is the leader's."
                )
            owned.append(variable)
    return owned


def _row(constraint: Any, position: dict[int, int]) -> list[tuple[int, Any]]:
    repn = generate_standard_repn(constraint.body, compute_values=False, quadratic=False)
    if repn.nonlinear_expr is not None:
        raise ModelError(
            f"{label(constraint)} is nonlinear. A follower's constraints must be linear in all "
            "variables, the leader's too; products are allowed only in its objective."
        )
    terms = zip(repn.linear_vars, repn.linear_coefs, strict=True)
    return [(position[id(variable)], a) for variable, a in terms if id(variable) in position]


def _gradient(
    objective: Any, position: dict[int, int]
) -> tuple[list[Any], list[tuple[int, int, Any]]]:
    repn = generate_standard_repn(objective.expr, compute_values=False, quadratic=True)
    if any(id(variable) in position for variable in repn.nonlinear_vars):
        raise ModelError(
            f"{label(objective)} is nonlinear. A follower's objective must be linear or quadratic."
        )
    slope: list[list[Any]] = [[] for _ in position]
    hessian = []
    for variable, a in zip(repn.linear_vars, repn.linear_coefs, strict=True):
        if id(variable) in position:
            slope[position[id(variable)]].append(a)
    for factors, a in zip(repn.quadratic_vars, repn.quadratic_coefs, strict=True):
        for mine, other in (factors, factors[::-1]):
            if id(mine) in position and id(other) in position:
                hessian.append((position[id(mine)], position[id(other)], a))
            elif id(mine) in position:
                slope[position[id(mine)]].append(a * other)
    return [sum(terms) for terms in slope], hessian


def _is_semidefinite(hessian: Any) -> bool:
    """Tested with a unit diagonal, so that units do not matter."""
    hessian.eliminate_zeros()
    diagonal = hessian.diagonal()
    if np.any((diagonal <= 0) & (np.diff(hessian.indptr) > 0)):
        return False
    if hessian.nnz == np.count_nonzero(diagonal):
        return True
    root = sp.diags_array(1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0)))
    shifted = root @ hessian @ root + CONVEXITY_TOLERANCE * sp.eye_array(len(diagonal))
    try:
        return bool(np.all(qdldl.Solver(sp.csc_array(shifted)).factors()[1] > 0))
    except (RuntimeError, ValueError):
        return False
