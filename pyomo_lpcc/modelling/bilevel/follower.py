"""Reads a SubModel symbolically, for ``lpcc.bilevel_kkt``: as a convex quadratic program."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core import value
from pyomo.repn import generate_standard_repn

from pyomo_lpcc.linalg.definite import is_semidefinite
from pyomo_lpcc.modelling.bilevel.ownership import Owners, follower_contents, nonconvex
from pyomo_lpcc.modelling.components import EVALUATION_ERRORS, label, not_a_number, variables_in
from pyomo_lpcc.modelling.refusals import Blockers
from pyomo_lpcc.problem import ModelError

DIRECTLY = "The solver itself also takes abs, and products with a leader's binary variable."


@dataclass(frozen=True)
class Follower:
    """Coefficients stay expressions, so they follow mutable parameters and the leader's choice.

    With y the ``owned`` variables, the objective's gradient is ``slope + hessian y``.
    """

    block: Any
    objective: Any
    owned: list[Any]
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
    position = {id(variable): j for j, variable in enumerate(owned)}
    rows = [(constraint, _row(constraint, position)) for constraint in parts.constraints]
    follower = Follower(block, objective, owned, *_gradient(objective, position), rows)
    if not is_semidefinite(follower.hessian_matrix()):
        raise nonconvex(objective, block)
    return follower


def _row(constraint: Any, position: dict[int, int]) -> list[tuple[int, Any]]:
    repn = generate_standard_repn(constraint.body, compute_values=False, quadratic=False)
    if repn.nonlinear_expr is not None:
        raise ModelError(
            f"{label(constraint)} is nonlinear. A follower's constraints must be linear in all "
            f"variables, the leader's too, to be transformed. {DIRECTLY}"
        )
    terms = zip(repn.linear_vars, repn.linear_coefs, strict=True)
    return [(position[id(variable)], a) for variable, a in terms if id(variable) in position]


def _gradient(
    objective: Any, position: dict[int, int]
) -> tuple[list[Any], list[tuple[int, int, Any]]]:
    repn = generate_standard_repn(objective.expr, compute_values=False, quadratic=True)
    if any(id(variable) in position for variable in repn.nonlinear_vars):
        raise ModelError(
            f"{label(objective)} is nonlinear. A follower's objective must be linear or quadratic "
            f"to be transformed. {DIRECTLY}"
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
