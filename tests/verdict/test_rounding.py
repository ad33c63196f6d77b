"""Points and proofs outlast the rounding between the rewritten objective and the written one."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_lpcc import LPCC, SubModel, dual_of, solve
from pyomo_lpcc.pieces.subproblem import Unbounded
from pyomo_lpcc.search.move import Move
from tests.support import solve_model, solve_with


def offer_against_square_costs(unit, square):
    """The rivals alone clear the market below our cost of 50, so the best profit is 0."""
    m = pyo.ConcreteModel()
    m.offer = pyo.Var(bounds=(0, 90))
    m.market = f = SubModel(fixed=[m.offer])
    f.ours, f.gas, f.coal = (pyo.Var(bounds=(0, size * unit)) for size in (4, 3, 4))
    f.shed = pyo.Var(bounds=(0, None))
    rivals = 20 * f.gas + square / unit * f.gas**2 + 10 * f.coal
    f.cost = pyo.Objective(expr=m.offer * f.ours + rivals + 1e5 * f.shed)
    f.balance = pyo.Constraint(expr=f.ours + f.gas + f.coal + f.shed == 5.37 * unit)
    m.profit = pyo.Objective(expr=(dual_of(f.balance) - 50) * f.ours, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("unit", [1, 1e2, 1e4, 3e4, 1e5])
@pytest.mark.parametrize("square", [1, 10])
def test_a_profit_of_zero_among_large_terms_is_proved(unit, square):
    result = solve_model(offer_against_square_costs(unit, square), prove_global=True).lpcc
    assert (result.status, result.objective) == ("optimal", pytest.approx(0, abs=1e-8 * unit))


@pytest.mark.parametrize("sign", [1, -1])
def test_two_products_that_cancel_leave_no_noise_to_run_along(sign):
    """Minimise u (y1 + y2) + x, which is x wherever u complements both y1 + 0.3 x and y2 - 0.3 x.

    The two coefficients differ by rounding, and u has no bound. With x = 1 the optimum is 1.
    """
    problem = LPCC(
        [0, 1, 0, 0],
        hessian=[[0, 0, 1, 1], [0, 0, 0, 0], [1, 0, 0, 0], [1, 0, 0, 0]],
        rows=[[0, 1, 0, 0]],
        row_lower=1,
        row_upper=1,
        left=[[1, 0, 0, 0], [1, 0, 0, 0]],
        right=[[0, sign * (0.1 + 0.2), 1, 0], [0, sign * -0.3, 0, 1]],
    )
    result = solve(problem)
    assert (result.status, result.objective) == ("optimal", pytest.approx(1))


def test_a_ray_that_the_written_objective_does_not_have_leaves_the_point():
    class FalseRay(Move):
        name = "false ray"
        visits_settled_parts = True

        def run(self, turn):
            raise Unbounded(turn.part.incumbent.z, np.array([1.0, 0.0]))

    problem = LPCC([-2, -6], hessian=2 * np.eye(2), left=[[1, 0]], right=[[0, 1]], constant=20)
    result = solve_with({"closing": [FalseRay]}, problem)
    assert (result.status, result.bound) == ("feasible", None)
    assert result.objective == pytest.approx(11)


@pytest.mark.parametrize("penalty", [1e2, 1e3, 1e4])
def test_a_heavy_penalty_does_not_keep_scip_from_a_proof(penalty):
    """A unit of slack gains at most 20, so none is used, and the optimum is -32 at x = z = 4."""
    problem = LPCC(
        [0, 0, 0, penalty],
        hessian=[[0, -1, -2, 0], [-1, 0, 0, 0], [-2, 0, 0, 0], [0, 0, 0, 0]],
        lower=0,
        upper=[10, 10, 10, np.inf],
        rows=[[1, 1, 1, -1]],
        row_upper=8,
        left=[[0, 1, 0, 0]],
        right=[[0, 0, 1, 0]],
    )
    result = solve(problem, prove_global=True, effort=0.125)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-32))
