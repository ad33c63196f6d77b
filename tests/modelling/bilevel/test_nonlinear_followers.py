"""Nonlinear followers: their derivatives, their constants, and the check of doubtful ones."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import NPV_MaxExpression
from scipy.optimize import minimize_scalar

from pyomo_lpcc import ModelError, SubModel, check_followers
from pyomo_lpcc.clock import Clock, TimeUp, watching
from pyomo_lpcc.modelling import verification
from pyomo_lpcc.modelling.bilevel.alone import LoneFollower
from pyomo_lpcc.modelling.bilevel.written import WrittenConditions
from pyomo_lpcc.modelling.reading import extract
from tests.long_runs.followers import HIDING_PLACES, buyer, check_buyer, check_random_term
from tests.support import printed, solve_model


def test_slopes_match_differences_and_intervals_hold_the_values():
    with np.errstate(all="ignore"):
        assert sum(map(check_random_term, range(400))) > 1000


def game(cost, most=2):
    m = pyo.ConcreteModel()
    m.p, m.g = pyo.Param(mutable=True, initialize=1.5), pyo.Var(initialize=1.5)
    m.g.fix()
    m.x = pyo.Var(bounds=(0.5, most), initialize=1)
    m.f = SubModel(fixed=[m.x])
    m.f.y = pyo.Var(bounds=(-3, 3))
    m.f.cost = pyo.Objective(expr=cost(m, m.x, m.f.y))
    m.cost = pyo.Objective(expr=(m.x - 1.5) ** 2 + (m.f.y - 1) ** 2)
    return m


CONSTANTS = [
    pyo.cosh,
    pyo.tanh,
    pyo.asinh,
    pyo.ceil,
    pyo.floor,
    lambda a: abs(a - 4) ** a,
    lambda a: pyo.Expr_if(a >= 1, 2 * a, -a),
    lambda a: NPV_MaxExpression((a, 2)) if not a.is_variable_type() else 2 / pyo.sin(a),
]


@pytest.mark.parametrize("constant", CONSTANTS)
@pytest.mark.parametrize(("name", "is_transformed"), [("p", False), ("g", False), ("g", True)])
def test_a_function_of_data_is_a_number(constant, name, is_transformed):
    """The follower minimises k exp(y) - 3 x y, so y = log(3 x / k)."""
    m = game(lambda m, x, y: constant(m.component(name)) * pyo.exp(y) - 3 * x * y)
    m.f.room = pyo.Constraint(expr=m.f.y ** (2 * pyo.ceil(m.component(name))) <= 100)
    k = pyo.value(constant(m.component(name)))
    best = minimize_scalar(
        lambda x: (x - 1.5) ** 2 + (np.log(3 * x / k) - 1) ** 2, bounds=(0.5, 2), method="bounded"
    )
    if is_transformed:
        pyo.TransformationFactory("lpcc.bilevel_kkt").apply_to(m)
    result = solve_model(m).lpcc
    assert result.status == "locally_optimal"
    assert result.objective == pytest.approx(best.fun, abs=1e-4)
    (report,) = check_followers(m)
    assert (report.status, report.gap) == ("optimal", pytest.approx(0, abs=1e-6))


@pytest.mark.parametrize(
    ("cost", "response", "status"),
    [
        (lambda m, x, y: pyo.cosh(y) - x * y, np.arcsinh, "locally_optimal"),
        (lambda m, x, y: pyo.tanh(x) * y**2 - y, lambda x: 0.5 / np.tanh(x), "locally_optimal"),
        (lambda m, x, y: pyo.log(pyo.cosh(y)) - y / 2, lambda x: np.arctanh(0.5), "feasible"),
        (
            lambda m, x, y: 1.05**x * pyo.exp(y) - 9 * y,
            lambda x: np.log(9 / 1.05**x),
            "locally_optimal",
        ),
    ],
)
def test_hyperbolic_functions_and_factors_that_overflow_at_a_bound(cost, response, status):
    m = game(cost, most=1e6)
    assert solve_model(m).lpcc.status == status
    assert m.f.y.value == pytest.approx(response(m.x.value), abs=1e-5)


@pytest.mark.parametrize(
    "cost",
    [
        lambda m, x, y: pyo.floor(y) + y**4,
        lambda m, x, y: pyo.exp(1000 * m.p) * y**4,
        lambda m, x, y: pyo.exp(y * pyo.cosh(1000 * m.g)) * pyo.sin(y),
        lambda m, x, y: pyo.Expr_if(x >= 1, y**4, y**2),
    ],
)
def test_what_has_no_value_or_no_slope_is_refused_by_name(cost):
    m = game(cost)
    m.f.y.value = 1
    before = printed(m)
    for use in solve_model, check_followers, pyo.TransformationFactory("lpcc.bilevel_kkt").apply_to:
        with pytest.raises(ModelError, match="f.cost"):
            use(m)
    assert printed(m) == before


def test_a_branch_that_does_not_apply_needs_no_value():
    m = game(lambda m, x, y: pyo.Expr_if(m.p >= 1, pyo.exp(y), y * pyo.log(-m.p)) - x * y)
    assert solve_model(m).lpcc.status == "locally_optimal"
    assert m.f.y.value == pytest.approx(np.log(m.x.value), abs=1e-6)


def test_a_rising_square_of_an_absolute_value_is_convex():
    m = game(lambda m, x, y: (1 + abs(y - x)) ** 2)
    assert solve_model(m).lpcc.objective == pytest.approx(0.125)
    with pytest.raises(ModelError, match="nonconvex"):
        solve_model(game(lambda m, x, y: (abs(y - x) - 1) ** 2))


def test_a_parameter_that_was_built_again_is_still_a_number():
    m = pyo.ConcreteModel()
    m.centre, m.spot = pyo.Param([0], mutable=True, initialize=0), pyo.Var(initialize=0.5)
    m.disc = pyo.Constraint(expr=(m.spot - m.centre[0]) * m.spot <= 9)
    m.miss = pyo.Objective(expr=(m.spot - 5) ** 2)
    m.centre.clear()
    m.centre._constructed = False
    m.centre.construct({0: 0})
    assert solve_model(m).lpcc.objective == pytest.approx(4)


def test_values_that_overflow_are_refused_by_the_check():
    m = game(lambda m, x, y: 1.05**x * pyo.exp(y) - 9 * y, most=1e6)
    m.x.value, m.f.y.value = 1e6, 1
    with pytest.raises(ModelError, match="f.cost' cannot be evaluated"):
        check_followers(m)


def test_a_response_outside_the_objectives_domain_is_no_answer():
    """The KKT condition 2 y = 1 / y also holds at a negative y, which the leader would like."""
    m = game(lambda m, x, y: y**2 - pyo.log(y))
    m.f.y.value = -0.7
    m.cost.set_value(m.f.y)
    result = solve_model(m).lpcc
    assert result.status == "no_solution" or m.f.y.value == pytest.approx(0.5**0.5)


@pytest.mark.parametrize("place", HIDING_PLACES)
def test_a_constant_cost_hides_no_better_response(place):
    check_buyer(place, 1e9, 27.2)
    check_buyer(place, 1e5, 26.9)


def test_a_solve_rejects_a_response_that_a_constant_cost_would_hide():
    m = buyer("limit", 1e9, 50)
    result = solve_model(m).lpcc
    assert result.status == "no_solution" or m.f.a.value < 1
    assert solve_model(buyer("limit", 1e9, 20)).lpcc.objective == pytest.approx(100)


def consumers(count):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 5))
    m.f = SubModel(range(count), fixed=[m.x])
    for i, f in m.f.items():
        f.a, f.b = pyo.Var(bounds=(0.01, None)), pyo.Var(bounds=(0.01, None))
        f.gain = pyo.Objective(expr=f.a**0.3 * f.b**0.6, sense=pyo.maximize)
        f.budget = pyo.Constraint(expr=m.x * f.a + 2 * f.b <= 100 + i)
    m.profit = pyo.Objective(expr=sum((m.x - 1) * f.a for f in m.f.values()) - 9 * m.x, sense=-1)
    return m


@pytest.mark.parametrize("stop", ["time limit", "interrupt"])
def test_followers_that_were_not_checked_are_not_claimed(stop, monkeypatch):
    confirms = LoneFollower.confirms_response

    def stops_at_the_second(follower, options, clock):
        if follower.block.index() == 1:
            clock.interrupt() if stop == "interrupt" else setattr(clock, "deadline", 0.0)
        return confirms(follower, options, clock)

    monkeypatch.setattr(LoneFollower, "confirms_response", stops_at_the_second)
    result = solve_model(m := consumers(3)).lpcc
    assert (result.status, result.stopped_by) == ("approximate", stop)
    assert "2 of the followers, from SubModel 'f[1]' on" in result.message
    assert m.x.value * m.f[0].a.value == pytest.approx(100 / 3)


def test_time_is_kept_for_doubtful_followers_only():
    clock, convex = Clock(1000), game(lambda m, x, y: pyo.exp(y) - x * y)
    for m, seconds in ((consumers(1), 667), (convex, 1000)):
        for_search = verification.clock_for_search(m, extract(m, nonlinear=True), clock)
        assert for_search.deadline - clock.began == pytest.approx(seconds, abs=30)


def test_writing_the_conditions_looks_at_the_clock():
    with watching(Clock(0)), pytest.raises(TimeUp):
        WrittenConditions([consumers(1).f[0]])


def test_a_variable_that_only_a_constant_cost_mentions_needs_no_value():
    m = pyo.ConcreteModel()
    m.x, m.fee, m.f = pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(2, 3)), SubModel()
    m.f.y = y = pyo.Var(bounds=(0, 9))
    m.f.cost = pyo.Objective(expr=m.x * y - 8 * y / (1 + y) + pyo.log(m.fee))
    m.sales = pyo.Objective(expr=y, sense=pyo.maximize)
    assert solve_model(m).lpcc.status == "feasible"
