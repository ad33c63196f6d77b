"""``check_followers``, which tests each follower's response without using its KKT conditions.

A linear or quadratic follower is solved here, as an LP or QP in the step d from its response y:

    minimise  gradient(y) @ d + d @ hessian @ d / 2   subject to its constraints at y + d.

The gain is then the objective itself, and not a small difference of large values. If any follower
is nonlinear, all of them go to ``alone.py``.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.block import BlockData

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.own_thread import on_own_thread
from pyomo_lpcc.modelling.assembly import Assembly
from pyomo_lpcc.modelling.bilevel.alone import (
    FollowerCheck,
    LoneFollower,
    active_followers,
    check_without_best_response,
    present_value,
    require_values,
)
from pyomo_lpcc.modelling.bilevel.follower_matrices import FollowerMatrices, read_alone
from pyomo_lpcc.modelling.bilevel.programs import Program
from pyomo_lpcc.modelling.bilevel.submodel import SubModelData
from pyomo_lpcc.modelling.bilevel.symbolic import read_followers
from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import LPCC, Vector
from pyomo_lpcc.reductions.solver_input import SolverInput
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.solve import run_solver


def check_followers(model: BlockData) -> list[FollowerCheck]:
    """Solve each follower alone at the model's current values, and report what it could gain.

    The KKT conditions are not used, so this is an independent test of a solution. A nonlinear
    follower that is not proved convex is solved from ten starts, which may miss its best
    response. The model's values stay as they are.

    Parameters
    ----------
    model : ConcreteModel or Block
        A model with ``SubModel`` components, whose variables have values.

    Returns
    -------
    list of FollowerCheck
        One for each active follower, with the fields ``name``, ``status``, ``objective``,
        ``best_objective``, ``gap`` and ``violation``. A response is optimal if ``gap``, the amount
        that the follower could gain, and ``violation`` are both near zero.

    Raises
    ------
    ModelError
        If a variable has no value, a follower cannot be evaluated at the current values, or a
        solve would refuse a follower.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_lpcc import SubModel, check_followers
    >>> m = pyo.ConcreteModel()
    >>> m.price = pyo.Var(initialize=6)
    >>> m.buyer = SubModel()
    >>> m.buyer.amount = pyo.Var(bounds=(0, 5), initialize=1)
    >>> m.buyer.cost = pyo.Objective(expr=(m.price - 8) * m.buyer.amount)
    >>> (check,) = check_followers(m)
    >>> print(check.name, check.objective, check.best_objective, check.gap)
    buyer -2.0 -10.0 8.0
    """
    clock = Clock()
    return on_own_thread(lambda: _check_all(active_followers(model), clock), clock)


def _check_all(blocks: list[SubModelData], clock: Clock) -> list[FollowerCheck]:
    """Return the report on each of these followers.

    Each is solved alone, with the leader's variables at their present values, to see how much it
    could gain. If any follower is nonlinear, all are solved as Pyomo models and not as matrices.
    """
    followers = read_alone(blocks, clock)
    if followers is None:
        return [
            LoneFollower(follower.block).check(is_convex=not follower.is_doubtful, clock=clock)
            for follower in read_followers(blocks)
        ]
    z = _current_point(followers.assembly)
    return [
        _check_quadratic(program, _problem_in_steps(followers, number, z), clock)
        for number, program in enumerate(followers.programs)
    ]


def _current_point(assembly: Assembly) -> Vector:
    """Return the value of every column: a variable's own, or what an added column stands for."""
    columns = list(assembly.columns.values())
    variables = [assembly.column_owners[column] for column in columns]
    require_values(variables)
    z = np.zeros(assembly.width)
    z[columns] = [variable.value for variable in variables]
    for column, definition in assembly.definitions.items():
        z[column] = definition(z)
    return z


def _problem_in_steps(followers: FollowerMatrices, number: int, z: Vector) -> LPCC:
    """Return the LP or QP of the follower with this number, in the step from the point ``z``.

    Its variables are the changes in the follower's own columns, and the others stay as in ``z``.
    """
    owned = followers.programs[number].owned
    rows = np.flatnonzero(followers.follower_of_row == number)
    matrix = followers.matrix[rows]
    activities = matrix @ z
    gradient_matrix = followers.slope[owned]
    matrix_in_steps = matrix + matrix @ _product_rates(followers, z)
    return LPCC(
        gradient_matrix @ z + followers.offset[owned],
        hessian=gradient_matrix[:, owned],
        lower=np.array([followers.assembly.lower[j] for j in owned]) - z[owned],
        upper=np.array([followers.assembly.upper[j] for j in owned]) - z[owned],
        rows=matrix_in_steps[:, owned],
        row_lower=followers.lower[rows] - activities,
        row_upper=followers.upper[rows] - activities,
    )


def _product_rates(followers: FollowerMatrices, z: Vector) -> sp.csr_array:
    """Return how the columns that stand for binary * variable move with their variables.

    The leader's binary is held at its value in ``z``, so entry (product, variable) is that value.
    """
    triples = [(product, *factors) for product, factors in followers.binary.factors.items()]
    products, binaries, variables = np.array(triples, int).reshape(-1, 3).T
    return sp.csr_array((z[binaries], (products, variables)), (len(z), len(z)))


def _check_quadratic(program: Program, steps: LPCC, clock: Clock) -> FollowerCheck:
    """Return the report on how much a linear or quadratic follower could gain.

    ``steps`` is its problem in the change from its present response, so zero is that response.
    """
    result = run_solver(SolverInput(steps), Options(), clock, Log())
    clock.check()
    name = program.block.name
    objective = present_value(program.objective, program.objective.expr)
    violation = steps.violation(np.zeros(steps.size))
    if result.status not in ("optimal", "locally_optimal") or result.objective is None:
        return check_without_best_response(name, result, objective, violation)
    best_objective = objective + int(program.objective.sense) * result.objective
    gap = 0.0 - result.objective  # a plain minus would give -0.0
    return FollowerCheck(name, "optimal", objective, best_objective, gap, violation)
