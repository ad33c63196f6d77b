"""Soft constraints and least squares, as written and multiplied out."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_lpcc import LPCC, SubModel, dual_of, solve
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.reductions.squares import recover_squares
from tests.long_runs.squares import squares_differential
from tests.support import pair, solve_model, with_suffixes

SPELLINGS = {
    "power": lambda weight, miss: weight * miss**2,
    "product": lambda weight, miss: weight * miss * miss,
    "inside": lambda weight, miss: (weight**0.5 * miss) ** 2,
}


def test_against_exact_arithmetic():
    counts = squares_differential([*range(40), 517, 550, 3259])
    decided = sum(counts["convex", status] for status in ("optimal", "infeasible", "unbounded"))
    assert decided >= 0.99 * sum(n for (kind, _), n in counts.items() if kind == "convex")
    assert min(counts["concave", "locally_optimal"], counts["convex", "unbounded"]) >= 1


def dispatch(units, weight, spelling="power"):
    """The model, its least cost by the merit order, and the marginal cost."""
    rng = np.random.default_rng(units)
    cost, most = np.sort(rng.uniform(25, 30, units).round(2)), rng.integers(2, 17, units) * 1000.0
    demand = 0.6 * most.sum() + 0.5
    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(units), bounds=lambda _, i: (0, most[i]))
    soft = SPELLINGS[spelling](weight, sum(m.p.values()) - demand)
    m.cost = pyo.Objective(expr=sum(cost[i] * m.p[i] for i in m.p) + soft)
    made = np.clip(demand - np.cumsum(most) + most, 0, most)
    price = cost[np.flatnonzero(made)[-1]]
    return m, cost @ made - price**2 / (4 * weight), cost - price


@pytest.mark.parametrize(
    ("units", "weight", "spelling"),
    [
        *itertools.product([3, 40], [1e2, 1e5, 1e8], SPELLINGS),
        (700, 1e2, "inside"),
        (700, 1e5, "product"),
        (700, 1e8, "power"),
    ],
)
def test_a_soft_balance_gives_the_merit_order(units, weight, spelling):
    m, least, margins = dispatch(units, weight, spelling)
    result = solve_model(with_suffixes(m)).lpcc
    assert (result.status, result.objective) == ("optimal", pytest.approx(least, rel=1e-8))
    assert result.objective == pytest.approx(m.cost(), rel=1e-12)
    assert [m.rc[p] for p in m.p.values()] == pytest.approx(margins, abs=1e-6)


@pytest.mark.parametrize("units", [3, 40])
def test_and_so_does_one_that_is_multiplied_out(units):
    m, least, _ = dispatch(units, 1e6)
    result = solve(extract(m).problem)
    for variable, value in zip(m.p.values(), result.z, strict=True):
        variable.value = value
    assert (result.status, m.cost()) == ("optimal", pytest.approx(least, rel=1e-7))


def plane(objective, most=None):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, most)), pyo.Var(bounds=(0, most))
    m.cost = pyo.Objective(expr=objective(m.x, m.y))
    return m


def both_ways(model):
    return solve_model(model).lpcc, solve(extract(model).problem)


def test_a_ray_along_a_heavy_square():
    for result in both_ways(plane(lambda x, y: 100 * (2 * x - y - 86) ** 2 - 6 * x + 2 * y)):
        assert result.status == "unbounded"
        assert result.ray[1] / result.ray[1][0] == pytest.approx([1, 2])


@pytest.mark.parametrize("weight", [1e4, 1e6, 1e8])
def test_a_heavy_square_hides_no_concavity(weight):
    m = plane(lambda x, y: weight * (x - y) ** 2 + 0.4 * x - 1e-3 * x**2, 1000)
    for result in both_ways(m):
        assert result.objective < -599.9 or (result.status != "optimal" and result.bound is None)


def test_a_square_may_make_the_rest_convex():
    result = solve_model(plane(lambda x, y: (x - y - 2000) ** 2 + 2 * x * y)).lpcc
    assert (result.status, result.z) == ("optimal", pytest.approx([2000, 0], abs=1e-6))


@pytest.mark.parametrize("first", [1900, 2000])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_trend_over_years(first, degree):
    years = np.arange(first, 2021.0)
    u = (years - years.mean()) / years.std()
    seen = np.round(50 + 10 * u + 4 * u**3 + np.random.default_rng(0).normal(size=len(u)), 1)
    m = pyo.ConcreteModel()
    m.a = pyo.Var(range(degree + 1))
    misses = (y - sum(m.a[k] * t**k for k in m.a) for t, y in zip(years, seen, strict=True))
    m.loss = pyo.Objective(expr=sum(miss**2 for miss in misses))
    result, least = solve_model(m).lpcc, np.polyfit(u, seen, degree, full=True)[1][0]
    assert (result.status, result.objective) == ("optimal", pytest.approx(least, rel=1e-6))
    assert result.objective == pytest.approx(m.loss(), rel=1e-6)
    assert solve(extract(m).problem).status != "unbounded"


def market(extra):
    m = pyo.ConcreteModel()
    m.offer = pyo.Var(bounds=(20, 60))
    m.market = f = SubModel(fixed=[m.offer])
    f.ours, f.coal, f.gas = (pyo.Var(bounds=(0, top)) for top in (80, 60, 100))
    f.cost = pyo.Objective(expr=m.offer * f.ours + 30 * f.coal + 45 * f.gas)
    f.demand = pyo.Constraint(expr=f.ours + f.coal + f.gas == 100)
    m.gain = pyo.Objective(expr=(dual_of(f.demand) - 20) * f.ours - extra(f), sense=pyo.maximize)
    return m


@pytest.mark.parametrize(
    ("extra", "best"),
    [(lambda f: 0.2 * f.ours**2, 680), (lambda f: 1e8 * (f.ours + f.gas - 70) ** 2, 700)],
)
def test_price_times_quantity_beside_a_square(extra, best):
    result = solve_model(market(extra)).lpcc
    assert (result.status, result.objective) == ("optimal", pytest.approx(best))
    assert "strong duality" in result.reformulation


def test_a_soft_constraint_decides_a_pair():
    m = plane(lambda x, y: 1e8 * (x + y - 5000) ** 2 + 3.01 * x + 3 * y)
    m.either = pair(m.x, m.y)
    assert solve_model(m).lpcc.z == pytest.approx([0, 5000])


def test_a_hessian_that_is_singular_but_for_rounding_is_convex():
    root = np.random.default_rng(0).normal(size=(5, 30))
    problem = LPCC(np.ones(30), hessian=root.T @ root, lower=-1, upper=1)
    assert solve(problem).status == "optimal"


@pytest.mark.parametrize("seed", range(8))
def test_completing_squares_keeps_the_objective_in_any_units(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(60, 70)) * (rng.random((60, 70)) < 0.3)
    root *= (units := 10 ** rng.uniform(-3, 3, 70))
    problem = LPCC(rng.normal(size=70), hessian=root.T @ root, lower=-1e4, upper=1e4)
    squares, z = recover_squares(problem, None), rng.normal(size=70) / units
    assert (squares or problem).objective(z) == pytest.approx(problem.objective(z), rel=1e-8)


@pytest.mark.parametrize("budget", [1, 1e4])
def test_a_covariance_from_fewer_days_than_assets_is_convex(budget):
    rng = np.random.default_rng(3)
    risk = np.cov((0.1 * rng.normal(size=(30, 60)) + rng.normal(size=(30, 1))).T)
    spent = {"rows": np.ones((1, 60)), "row_lower": budget, "row_upper": budget}
    problem = LPCC(-rng.normal(size=60), hessian=risk, lower=0, **spent)
    result = solve(problem)
    slope = problem.gradient(result.z)
    assert (result.status, slope @ result.z) == ("optimal", pytest.approx(budget * slope.min()))


def test_a_fit_in_which_a_variable_has_a_single_observation():
    assert squares_differential([1007])
