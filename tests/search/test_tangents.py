"""Integers with a sum of squares, against every commitment dispatched in closed form."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

from pyomo_lpcc.search.moves.tangents import Tangents
from tests.support import solve_model, solve_with

UNITS = 8


def commitment(seed):
    """The model, in random units of flow and money, and its optimum."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    flow, money = 10.0 ** rng.uniform(-2, 4), 10.0 ** rng.uniform(-1, 5)
    size, fee = flow * rng.uniform(3, 9, UNITS), money * rng.uniform(0, 9, UNITS)
    linear = money / flow * rng.uniform(-1, 3, UNITS)
    square = money / flow**2 * 10.0 ** rng.uniform(-3, 1, UNITS)
    need, has_pair = size.sum() * rng.uniform(0.2, 0.6), seed % 2
    m.x, m.on = pyo.Var(range(UNITS), bounds=(0, None)), pyo.Var(range(UNITS), within=pyo.Binary)
    m.limit = pyo.Constraint(range(UNITS), rule=lambda m, i: m.x[i] <= size[i] * m.on[i])
    m.need = pyo.Constraint(expr=sum(m.x.values()) == need)
    if has_pair:
        m.either = Complementarity(expr=complements(m.x[0] >= 0, m.x[1] >= 0))
    m.cost = pyo.Objective(
        expr=sum(fee[i] * m.on[i] + linear[i] * m.x[i] + square[i] * m.x[i] ** 2 for i in m.x)
    )
    on = np.array(list(itertools.product((0, 1), repeat=UNITS)))
    on = on[(on @ size >= need) & (on[:, 0] * on[:, 1] * has_pair == 0)]
    low, high = np.full((2, len(on), 1), 1e3 * money / flow) * [[[-1]], [[1]]]
    for _ in range(100):
        price = (low + high) / 2
        x = np.clip((price - linear) / (2 * square), 0, on * size)
        is_short = x.sum(axis=1, keepdims=True) < need
        low, high = np.where(is_short, price, low), np.where(is_short, high, price)
    return m, (on @ fee + x @ linear + x**2 @ square).min()


def test_tangents_alone_reach_most_optima():
    reached = 0
    for seed in range(30):
        model, optimum = commitment(seed)
        result, slack = solve_with({"improving": [Tangents]}, model), 1e-6 * abs(optimum)
        assert result.bound - slack <= optimum <= result.objective + slack
        reached += result.stage == "mip" and result.objective <= optimum + slack
    assert reached >= 10


@pytest.mark.parametrize("seed", [4, 134, 436])
def test_steep_tangents_give_no_false_bound(seed):
    """A knapsack to be filled exactly, against dynamic programming."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    sizes = rng.integers(20, 200, rng.integers(20, 45))
    costs, target = sizes * rng.uniform(0.9, 1.1, len(sizes)), int(sizes.sum()) // 2
    m.x, m.held = pyo.Var(range(len(sizes)), within=pyo.Binary), pyo.Var(within=pyo.Integers)
    m.total = pyo.Constraint(expr=m.held == sum(int(sizes[i]) * m.x[i] for i in m.x))
    m.cost = pyo.Objective(expr=sum(costs[i] * m.x[i] for i in m.x) + 1e6 * (m.held - target) ** 2)
    least = np.r_[0.0, np.full(target, np.inf)]
    for size, cost in zip(sizes, costs, strict=True):
        least[size:] = np.minimum(least[size:], least[:-size] + cost)
    assert solve_model(m, effort=0.5).lpcc.bound <= least[-1] * (1 + 1e-6)


def test_pumps_with_ramps_reach_the_optimum_that_scip_proves():
    """Its optimum differs from the local minima near it in many binaries at once."""
    rng, m = np.random.default_rng(1), pyo.ConcreteModel()
    size, linear = rng.integers(30, 80, 6), rng.uniform(1, 3.3, 6)
    square, places = rng.uniform(0.01, 0.06, 6), list(itertools.product(range(6), range(24)))
    m.x, m.on = pyo.Var(places, bounds=(0, None)), pyo.Var(places, within=pyo.Binary)
    m.rows = pyo.ConstraintList()
    for hour in range(24):
        m.rows.add(sum(m.x[:, hour]) == 0.3 * size.sum() * (1 + 0.1 * np.sin(hour / 4)))
    for i, hour in places:
        m.rows.add(m.x[i, hour] <= size[i] * m.on[i, hour])
        if hour:
            m.rows.add((-size[i] / 10, m.x[i, hour] - m.x[i, hour - 1], size[i] / 10))
    running = (linear[i] * x + square[i] * x**2 for (i, _), x in m.x.items())
    m.cost = pyo.Objective(expr=2 * sum(m.on.values()) + sum(running))
    assert abs(solve_model(m).lpcc.objective - 6794.8697) < 0.01
