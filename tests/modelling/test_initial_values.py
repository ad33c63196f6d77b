"""Models with no objective, and followers with no response."""

import pyomo.environ as pyo
import pytest

from pyomo_lpcc import LPCC, SubModel, solve
from tests.support import pair, solve_model


def many_equilibria(x, y):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4), initialize=x), pyo.Var(bounds=(0, 5), initialize=y)
    m.either = pair(m.x, m.y)
    return m


@pytest.mark.parametrize("values", [(2.5, 0), (0, 1.25)])
@pytest.mark.parametrize("has_dummy", [False, True])
def test_values_that_solve_the_model_are_its_answer(values, has_dummy):
    m = many_equilibria(*values)
    if has_dummy:
        m.dummy = pyo.Objective(expr=1)
    result = solve_model(m).lpcc
    assert (result.status, result.stage, m.x.value, m.y.value) == ("optimal", "warm start", *values)


def test_and_others_change_nothing():
    started, plain = (solve_model(many_equilibria(x, x)).lpcc for x in (1, None))
    assert (started.stage, started.z.tolist()) == (plain.stage, plain.z.tolist())


def test_from_arrays_too():
    problem = LPCC([0, 0], upper=4, left=[[1, 0]], right=[[0, 1]])
    assert solve(problem, start=[0, 2.5]).z.tolist() == [0, 2.5]


def buyer(price=None, most=None, least=0):
    m = pyo.ConcreteModel()
    m.price = pyo.Var(bounds=(0, 3), initialize=price)
    m.buyer = f = SubModel(fixed=[m.price])
    f.q = pyo.Var(bounds=(least, None), initialize=most)
    f.cost = pyo.Objective(expr=(m.price - 4) * f.q)
    if most:
        f.room = pyo.Constraint(expr=f.q <= most)
    return m


def test_a_followers_multipliers_need_no_values():
    m = buyer(price=1.75, most=6)
    assert (solve_model(m).lpcc.status, m.price.value, m.buyer.q.value) == ("optimal", 1.75, 6)


@pytest.mark.parametrize("least", [0, None])
def test_an_unbounded_follower_is_said_to_be(least):
    assert "no optimal response" in solve_model(buyer(least=least)).lpcc.message


def test_and_one_with_conflicting_limits_is_not():
    m = buyer(most=6, least=7)
    result = solve_model(m).lpcc
    assert (result.status, "unbounded" in result.message) == ("infeasible", False)
