"""Nonlinear followers: slopes against differences, and the check of a response against its cost.

A long run:  python -m tests.long_runs followers
"""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_lpcc import SubModel
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.modelling.bilevel.alone import LoneFollower
from pyomo_lpcc.modelling.bilevel.derivatives import gradient
from pyomo_lpcc.modelling.bilevel.intervals import interval_of
from pyomo_lpcc.options import Options

NAMES = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
UNARY = [getattr(pyo, name) for name in NAMES.split()]
UNARY += [lambda a: -a, *(lambda a, k=k: a**k for k in (2, 3, -1, -2, 0.5, 1.5, -0.5))]
BINARY = [lambda a, b: a + b, lambda a, b: a * b, lambda a, b: a / b, lambda a, b: a**b]


def random_term(rng, leaves, depth):
    if depth == 0:
        return leaves[rng.integers(len(leaves))] * float(rng.choice([1.0, -0.7, 2.0]))
    if rng.random() < 0.5:
        return UNARY[rng.integers(len(UNARY))](random_term(rng, leaves, depth - 1))
    return BINARY[rng.integers(4)](*(random_term(rng, leaves, depth - 1) for _ in range(2)))


def number(term):
    try:
        return float(term(exception=False)) if callable(term) else term
    except (ValueError, ArithmeticError, TypeError):
        return math.nan


def check_random_term(seed):
    """Returns how many slopes were compared with differences."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.v = pyo.Var([0, 1], bounds=lambda m, i: sorted(rng.uniform(-1, 3, 2).tolist()))
    term, compared = random_term(rng, list(m.v.values()), rng.integers(1, 4)), 0
    low, high = interval_of(term)
    slopes = gradient(term, {id(m.v[0])})
    for _ in range(5):
        for v in m.v.values():
            v.set_value(float(rng.uniform(*v.bounds)))
        here, at = number(term), m.v[0].value
        if not abs(here) < 1e6:
            continue
        assert low - 1e-9 * (1 + abs(here)) <= here <= high + 1e-9 * (1 + abs(here))
        slope, ends = number(slopes.get(id(m.v[0]), 0)), []
        for step in (1e-7, -1e-7):
            m.v[0].set_value(at + step, skip_validation=True)
            ends.append(number(term))
        if abs(slope) < 1e3 and np.isfinite(ends).all():
            difference = (ends[0] - ends[1]) / 2e-7
            assert slope == pytest.approx(difference, rel=1e-3, abs=1e-5 * (1 + abs(here)))
            compared += 1
    return compared


HIDING_PLACES = ["number", "leader", "bounds", "limit", "equality", "total"]


def buyer(place, size, price):
    """It needs 100 units, of a at the price or of b at 300 sqrt(b + 1), and has a constant cost."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(price, price))
    m.f = f = SubModel(fixed=[m.x])
    f.a, f.b, f.short = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 100)), pyo.Var()
    f.need = pyo.Constraint(expr=f.a + f.b == 100)
    constant = {"number": size, "leader": size * m.x / price, "total": size * (f.a + f.b) / 100}
    if place == "bounds":
        f.short.bounds = (1000, 1000)
    elif place not in constant:
        f.unmet = pyo.Constraint(expr=f.short >= 1000 if place == "limit" else f.short == 1000)
    cost = m.x * f.a + 1e-7 * f.a**4 + 300 * pyo.sqrt(f.b + 1)
    f.cost = pyo.Objective(expr=cost + constant.get(place, size * f.short / 1000))
    m.sales = pyo.Objective(expr=f.a, sense=pyo.maximize)
    return m


def check_buyer(place, size, price):
    """Both ends meet the KKT conditions. Only the cheaper may be confirmed."""
    m, saving = buyer(place, size, price), 100 * price + 10 + 300 - 300 * 101**0.5
    for a, is_best in ((100, saving < 0), (0, saving > 0)):
        m.x.value, m.f.a.value, m.f.b.value, m.f.short.value = price, a, 100 - a, 1000
        assert LoneFollower(m.f).confirms_response(Options(), Clock()) == is_best, a


def check_follower(seed):
    """Check twenty random terms, and one buyer at a price near that at which it switches."""
    with np.errstate(all="ignore"):
        for offset in range(20):
            check_random_term(1000 + 20 * seed + offset)
    rng = np.random.default_rng(seed)
    price = 27.05 + rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 1)
    check_buyer(HIDING_PLACES[seed % 6], 10 ** rng.uniform(0, 11), float(price))
    return "right"
