"""Nonlinear models, against values derived by hand."""

import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from scipy.optimize import minimize_scalar

from pyomo_lpcc import ModelError, SubModel, check_followers, compare, dual_of, sensitivity, sweep
from tests.long_runs.published import check_nonlinear_macmpec
from tests.modelling.forms.test_typed_pairs import assert_stationary
from tests.support import example, pair, printed, solve_model, with_suffixes


def disc():
    m = with_suffixes(pyo.ConcreteModel())
    m.x, m.y, m.radius = pyo.Var(), pyo.Var(), pyo.Param(mutable=True, initialize=2)
    m.reach = pyo.Constraint(expr=m.x**2 + m.y**2 <= m.radius**2)
    m.one_way = pair(m.x, m.y)
    m.gain = pyo.Objective(expr=2 * m.x + 3 * m.y, sense=pyo.maximize)
    return m


def test_values_and_duals():
    m = disc()
    result = solve_model(m).lpcc
    assert (result.status, result.stationarity, result.bound) == ("locally_optimal", "strong", None)
    assert (m.gain(), m.dual[m.reach]) == pytest.approx((6, 0.75))
    assert m.pair_dual[m.one_way] == pytest.approx((2, 0), abs=1e-7)
    assert solve_model(m, warmstart=True).lpcc.stage == "warm start"


@pytest.mark.parametrize(
    "term",
    [
        lambda x, y: pyo.exp(x) / y + 2**x,
        lambda x, y: -pyo.log(x) - pyo.log10(y) - pyo.sqrt(x * y),
        lambda x, y: pyo.sin(x) * pyo.cos(y) + x**y + pyo.atan(x * y * y),
        lambda x, y: (x * y) ** 3 + (x + y) ** -1.5,
    ],
)
def test_every_kind_of_term_has_its_slope(term):
    m = with_suffixes(pyo.ConcreteModel())
    m.x, m.y = pyo.Var(bounds=(0.5, 1.5)), pyo.Var(bounds=(0.5, 3))
    m.row = pyo.Constraint(expr=m.x * m.y + pyo.exp(m.x) == 4)
    m.cost = pyo.Objective(expr=term(m.x, m.y))
    assert solve_model(m).lpcc.objective == pytest.approx(m.cost())
    assert_stationary(m, m.cost)


def markets(count, seed):
    """Supply c + q^2 meets demand a / (1 + q), with a cap. The answer is drawn first."""
    rng, m, every = np.random.default_rng(seed), pyo.ConcreteModel(), range(count)
    cost, cap = rng.uniform(1, 9, count), rng.uniform(1, 4, count)
    free = rng.uniform(-0.5, 4, count)
    scale = (cost + np.maximum(free, 0) ** 2) * (1 + free)
    m.q = pyo.Var(every, bounds=(0, None))
    m.clears = Complementarity(
        every,
        rule=lambda m, i: complements(
            pyo.inequality(0, m.q[i], cap[i]), cost[i] + m.q[i] ** 2 - scale[i] / (1 + m.q[i])
        ),
    )
    return m, np.clip(free, 0, cap)


def cournot(count, seed):
    """Firms with constant costs, and the price 100 / Q. That is k costs' sum over k - 1."""
    cost, m = np.sort(np.random.default_rng(seed).uniform(1, 3, count)), pyo.ConcreteModel()
    price = (cost.cumsum()[1:] / np.arange(1, count)).min()
    m.q, m.total = pyo.Var(range(count), bounds=(0, None)), pyo.Var(bounds=(1e-3, None))
    m.sum = pyo.Constraint(expr=m.total == sum(m.q.values()))
    m.best = Complementarity(
        range(count),
        rule=lambda m, i: complements(
            m.q[i] >= 0, cost[i] >= 100 * (m.total - m.q[i]) / m.total**2
        ),
    )
    return m, np.maximum(1 - cost / price, 0) * 100 / price


@pytest.mark.parametrize(("build", "count"), [(markets, 200), (cournot, 10), (cournot, 400)])
def test_equilibria_with_closed_forms(build, count):
    m, amounts = build(count, 0)
    assert solve_model(m).lpcc.status == "optimal"
    assert [q.value for q in m.q.values()] == pytest.approx(amounts, abs=1e-4)


@pytest.mark.parametrize("start", [None, 0, -1])
def test_the_edge_of_a_domain(start):
    m = pyo.ConcreteModel()
    m.x, m.y, m.free = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None)), pyo.Var()
    for variable in (m.x, m.y, m.free):
        variable.set_value(start, skip_validation=True)
    m.shut = pair(m.x, 2 + m.x ** (1 / 3))
    m.cost = pyo.Objective(expr=m.y * pyo.log(m.y) + m.free - pyo.log(m.free))
    assert solve_model(m).lpcc.objective == pytest.approx(1 - 1 / np.e)


def alone(cost, **settings):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(**settings)
    m.cost = pyo.Objective(expr=cost(m.x))
    return m


def test_claims_stay_true():
    steep = alone(lambda x: pyo.exp(x) - x, initialize=40)
    assert solve_model(steep).lpcc.objective == pytest.approx(1)
    inflection = solve_model(alone(lambda x: x**3, initialize=0), starts=1).lpcc
    assert inflection.status == "feasible"
    assert solve_model(
        alone(lambda x: x**4 - 2 * x**2, initialize=0)
    ).lpcc.objective == pytest.approx(-1)
    m = disc()
    m.far = pyo.Constraint(expr=pyo.exp(m.x) >= 100)
    assert (solve_model(m).lpcc.status, m.x.value) == ("no_solution", None)
    assert solve_model(disc(), time_limit=0).lpcc.stopped_by == "time limit"


def test_other_forms_beside_a_nonlinear_term():
    m = disc()
    m.one_way.deactivate()
    m.x.setlb(0), m.y.setlb(0)
    m.on = pyo.Var(domain=pyo.Binary)
    m.big = pyo.ConstraintList(rule=[m.x <= 9 * m.on, m.y <= 9 * (1 - m.on)])
    m.gain.expr -= abs(m.y**2 - 1) * 4
    assert (solve_model(m).lpcc.objective, m.on.value) == (pytest.approx(3), 0)
    m.gain.expr -= pyo.exp(m.on)
    with pytest.raises(ModelError, match="'on' is an integer variable"):
        solve_model(m)


def test_refusals(monkeypatch):
    with pytest.raises(ModelError, match=r"'cost' is nonlinear and not smooth.*floor"):
        solve_model(alone(lambda x: pyo.exp(pyo.floor(x))))
    with pytest.raises(ModelError, match="prove_global=True is for models with no nonlinear"):
        solve_model(m := disc(), prove_global=True)
    with pytest.raises(ModelError, match="Only solve, sweep and compare"):
        sensitivity(m, m.radius)
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(ModelError, match=r"'reach' is nonlinear.*pip install casadi"):
        solve_model(m)


def shopper(utility=lambda y: 8 * pyo.log(1 + y)):
    """At the price p the shopper buys 8 / p - 1, so the profit over a cost of 2 peaks at p = 4."""
    m = with_suffixes(pyo.ConcreteModel())
    m.price, m.f = pyo.Var(bounds=(2, 9)), SubModel()
    m.f.y = pyo.Var(bounds=(0, None))
    m.f.room = pyo.Constraint(expr=m.f.y**2 <= 25)
    m.f.gain = pyo.Objective(expr=utility(m.f.y) - m.price * m.f.y, sense=pyo.maximize)
    m.profit = pyo.Objective(expr=(m.price - 2) * m.f.y, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("is_transformed", [False, True])
def test_a_follower_that_is_proved_convex(is_transformed):
    m = shopper()
    if is_transformed:
        pyo.TransformationFactory("lpcc.bilevel_kkt").apply_to(m)
    assert (solve_model(m).lpcc.status, m.profit()) == ("locally_optimal", pytest.approx(2))
    (check,) = check_followers(m)
    assert (check.status, check.gap) == ("optimal", pytest.approx(0, abs=1e-7))
    m.f.y.value = 0
    assert check_followers(m)[0].gap == pytest.approx(8 * np.log(2) - 4, abs=1e-5)


def test_a_curved_followers_duals():
    m = shopper()
    m.f.room.set_value(m.f.y**2 <= 0.25)
    m.price.fix(4)
    rent, names = dual_of(m.f.room), [part.name for part in m.component_objects()]
    solve_model(m)
    assert (m.dual[m.f.room], rent.value) == pytest.approx((4 / 3, 4 / 3))
    assert (list(m.dual), [part.name for part in m.component_objects()]) == ([m.f.room], names)


def test_followers_that_are_not_proved_convex():
    result = solve_model(m := shopper(lambda y: 8 * y / (1 + y))).lpcc
    best = -minimize_scalar(lambda p: (2 - p) * ((8 / p) ** 0.5 - 1), bounds=(2, 8)).fun
    assert (result.status, m.profit()) == ("feasible", pytest.approx(best))
    assert "rests on solving it alone" in result.message
    with pytest.raises(ModelError, match="nonconvex"):
        solve_model(shopper(pyo.exp))
    m = shopper(lambda y: 4 * y + pyo.cos(y))
    m.price.fix(4)
    m.profit.set_value(-((m.f.y - 3) ** 2))
    assert "does not confirm" in solve_model(m).lpcc.message


def test_sweep_and_compare():
    m = disc()
    before = printed(m)
    rows = sweep(m, m.radius, [1, 2, 3], record=m.y).rows
    assert [row["y"] for row in rows] == pytest.approx([1, 2, 3])
    ours, scholtes, scip = compare(m, ["homotopy", "scholtes", "scip"]).rows
    assert (ours.status, ours.objective, scholtes.objective) == (
        "feasible",
        pytest.approx(6),
        pytest.approx(6),
    )
    assert (scip.status, printed(m)) == ("failed", before)


def test_the_best_toll_is_the_difference_in_what_a_driver_costs_the_others():
    script = example("congestion_toll")
    m = script.main()
    short, long = (4 * (m.delay[road]() - minutes) for road, minutes in script.MINUTES.items())
    assert m.toll.value == pytest.approx(short - long)


@pytest.mark.parametrize("term", [lambda x: x**3, lambda x: x + pyo.sin(x), lambda x: x**5])
def test_an_inflection_is_no_minimum(term):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-5, 5), initialize=3)
    m.cost = pyo.Objective(expr=term(m.x))
    status = solve_model(m, starts=1).lpcc.status
    assert status == "feasible" or m.x.value == pytest.approx(-5)


def test_a_variable_in_a_tiny_unit():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    m.cost = pyo.Objective(expr=(1e7 * m.x - 3) ** 4 + (1e7 * m.x - 3) ** 2)
    assert solve_model(m).lpcc.objective < 1e-3


def test_a_pair_may_hold_a_logarithm_at_its_edge():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, None))
    m.one_way = pair(m.x, m.y)
    m.cost = pyo.Objective(expr=m.x * pyo.log(m.x) + (m.y - 2) ** 2)
    solve_model(m)
    assert (m.y.value, m.cost()) == pytest.approx((2, 0), abs=1e-6)


def test_a_follower_whose_domain_has_a_hole_is_not_proved_convex():
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=(0.5, 2)), SubModel()
    m.f.y = pyo.Var(bounds=(-5, 5))
    m.f.cost = pyo.Objective(expr=(m.f.y**2 - 1) ** 1.5 + m.x * m.f.y)
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2 - m.f.y)
    assert solve_model(m).lpcc.status in ("feasible", "no_solution")


def test_small_problems_of_macmpec_against_their_best_known_values():
    check_nonlinear_macmpec(every=5)


@pytest.mark.parametrize(("weight", "target"), [(1, 300000.1), (1e6, 345.6)])
def test_a_square_with_a_large_offset_keeps_its_certificate(weight, target):
    m = pyo.ConcreteModel()
    m.x, m.w = pyo.Var(initialize=target), pyo.Var(initialize=1)
    m.a, m.b = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 5))
    m.pair = Complementarity(expr=complements(m.a >= 0, m.b >= 0))
    m.cap = pyo.Constraint(expr=pyo.exp(m.w) <= np.e + m.a + m.b)
    m.cost = pyo.Objective(expr=weight * (m.x - target) ** 2 + (m.w - 3) ** 2)
    result = solve_model(m).lpcc
    assert result.status == "locally_optimal"
    assert m.w.value == pytest.approx(np.log(np.e + 5), rel=1e-3)


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_a_better_point_replaces_the_incumbent_in_any_unit(unit):
    """The start is the worse of two minima. At the other, y = log 3 and x = 0."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4), initialize=0.3), pyo.Var(bounds=(0, 4), initialize=0)
    m.pair = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    m.cost = pyo.Objective(expr=unit * (pyo.exp(m.y) - 3 * m.y + (m.x - 0.3) ** 2))
    solve_model(m, warmstart=True, starts=4)
    assert m.y.value == pytest.approx(np.log(3), rel=1e-4)
