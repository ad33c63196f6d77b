"""Solves each follower alone at the current decision, without its KKT conditions."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core import value

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.guest import on_own_thread
from pyomo_lpcc.modelling.bilevel.alone import FollowerCheck, active_followers, check_alone
from pyomo_lpcc.modelling.bilevel.follower import read_followers
from pyomo_lpcc.modelling.bilevel.kkt import Conditions, read_alone
from pyomo_lpcc.modelling.bilevel.programs import Program
from pyomo_lpcc.modelling.components import label
from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import LPCC, ModelError, Vector
from pyomo_lpcc.reductions.solver_input import SolverInput
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.solve import run_solver


def check_followers(model: Any) -> list[FollowerCheck]:
    """One check for each active SubModel, at the current values, which stay as they are."""
    clock = Clock()
    return on_own_thread(lambda: _check_all(active_followers(model), clock), clock)


def _check_all(blocks: list[Any], clock: Clock) -> list[FollowerCheck]:
    if (followers := read_alone(blocks, clock)) is None:
        read_followers(blocks)
        return [check_alone(block) for block in blocks]
    assembly, programs = followers.assembly, followers.programs
    z = np.zeros(assembly.width)
    for index in assembly.columns.values():
        variable = assembly.column_owners[index]
        if variable.value is None:
            raise ModelError(
                f"{label(variable)} has no value. Solve the model before checking its followers."
            )
        z[index] = variable.value
    for index, definition in assembly.definitions.items():
        z[index] = definition(z)
    return [
        _check(program, _moves(followers, number, z), clock)
        for number, program in enumerate(programs)
    ]


def _moves(followers: Conditions, number: int, z: Vector) -> LPCC:
    """The unknown is the move from ``z``, so a small gap is not a difference of large values."""
    owned, rows = followers.programs[number].owned, np.flatnonzero(followers.of_row == number)
    matrix, slope = followers.matrix[rows], followers.slope[owned]
    # With its binary held, a product moves with its other variable.
    products = [(column, *factors) for column, factors in followers.binary.factors.items()]
    column, binary, other = np.array(products, int).reshape(-1, 3).T
    rates = sp.csr_array((z[binary], (column, other)), (len(z), len(z)))
    return LPCC(
        slope @ z + followers.offset[owned],
        hessian=slope[:, owned],
        lower=np.array([followers.assembly.lower[j] for j in owned]) - z[owned],
        upper=np.array([followers.assembly.upper[j] for j in owned]) - z[owned],
        rows=(matrix + matrix @ rates)[:, owned],
        row_lower=followers.low[rows] - matrix @ z,
        row_upper=followers.high[rows] - matrix @ z,
    )


def _check(program: Program, moves: LPCC, clock: Clock) -> FollowerCheck:
    result = run_solver(SolverInput(moves), Options(), clock, Log())
    clock.check()
    name, objective = program.block.name, float(value(program.objective.expr))
    violation = moves.violation(np.zeros(moves.size))
    if result.status not in ("optimal", "locally_optimal") or result.objective is None:
        status = result.status if result.status in ("infeasible", "unbounded") else "unknown"
        return FollowerCheck(name, status, objective, None, np.inf, violation)
    best = objective + int(program.objective.sense) * result.objective
    return FollowerCheck(name, "optimal", objective, best, -result.objective + 0.0, violation)
