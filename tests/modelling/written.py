"""Small models in forms that public code uses. Each returns the model and its optimal value."""

import random

import pyomo.environ as pyo

from pyomo_lpcc import SubModel, dual_of
from tests.support import pair


def one_checkpoint_many_travellers():
    """One checkpoint on one of 20 roads, and 12 travellers. By enumeration of the placements."""
    draw, towns = random.Random(1), range(10)
    roads = [(i, (i + step) % 10) for i in towns for step in (1, 3)]
    clear = {road: draw.choice((0.6, 0.7, 0.8)) for road in roads}
    trips = draw.sample([(a, b) for a in towns for b in towns if a != b], 12)
    m = pyo.ConcreteModel()
    m.post = pyo.Var(roads, within=pyo.Binary)
    m.one = pyo.Constraint(expr=sum(m.post.values()) <= 1)
    through = []
    for k, (start, end) in enumerate(trips):
        f = SubModel()
        m.add_component(f"trip{k}", f)
        f.free, f.checked = pyo.Var(roads, bounds=(0, 1)), pyo.Var(roads, bounds=(0, 1))
        f.rows = pyo.ConstraintList()
        arrive = {
            n: sum(clear[r] * (f.free[r] + 0.4 * f.checked[r]) for r in roads if r[1] == n)
            for n in towns
        }
        for n in towns:
            leave = sum(f.free[r] + f.checked[r] for r in roads if r[0] == n)
            if n != end:
                f.rows.add(leave == (1 if n == start else arrive[n]))
        for r in roads:
            f.rows.add(f.free[r] <= 1 - m.post[r])
            f.rows.add(f.checked[r] <= m.post[r])
            if r[0] == end:
                f.rows.add(f.free[r] + f.checked[r] == 0)
        f.chance = pyo.Objective(expr=arrive[end], sense=pyo.maximize)
        through.append(arrive[end])
    m.total = pyo.Objective(expr=sum(through))
    return m, 4.79324


def plain_pair():
    """y = 7."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 7))
    m.pair = pair(m.x, m.y)
    m.gain = pyo.Objective(expr=5 * m.x + 3 * m.y, sense=pyo.maximize)
    return m, 21.0


def dual_price_times_quantity():
    """A strategic offer: 35 units at a price of 40 and a cost of 8."""
    m = pyo.ConcreteModel()
    m.offer = pyo.Var(bounds=(8, 60))
    m.market = k = SubModel()
    k.own, k.mid, k.peak = pyo.Var(bounds=(0, 50)), pyo.Var(bounds=(0, 35)), pyo.Var(bounds=(0, 90))
    k.cost = pyo.Objective(expr=m.offer * k.own + 21 * k.mid + 40 * k.peak)
    k.balance = pyo.Constraint(expr=k.own + k.mid + k.peak == 70)
    m.profit = pyo.Objective(expr=(dual_of(k.balance) - 8) * k.own, sense=pyo.maximize)
    return m, 1120.0


def leader_price_times_quantity():
    """A toll of 7 on 6 cars."""
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(bounds=(0, 20))
    m.cars = f = SubModel()
    f.bridge, f.ferry, f.detour = (
        pyo.Var(bounds=(0, 10)),
        pyo.Var(bounds=(0, 4)),
        pyo.Var(bounds=(0, 10)),
    )
    f.all = pyo.Constraint(expr=f.bridge + f.ferry + f.detour == 10)
    f.cost = pyo.Objective(expr=(2 + m.toll) * f.bridge + 5 * f.ferry + 9 * f.detour)
    m.income = pyo.Objective(expr=m.toll * f.bridge, sense=pyo.maximize)
    return m, 42.0


def convex_quadratic_objective():
    """a = 3 and b = 0."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(), pyo.Var()
    m.pair = pair(m.a, m.b)
    m.error = pyo.Objective(expr=(m.a - 3) ** 2 + 2 * (m.b - 2) ** 2)
    return m, 8.0


def nonconvex_quadratic_objective():
    """Concave benefit, less price times demand, plus duty times imports. By SCIP."""
    m = pyo.ConcreteModel()
    m.demand, m.duty = pyo.Var(bounds=(0, 12)), pyo.Var(bounds=(0, 3))
    m.home, m.imports, m.price, m.rent = (pyo.Var(bounds=(0, 30)) for _ in range(4))
    m.balance = pyo.Constraint(expr=m.home + m.imports == m.demand)
    m.p1, m.p2 = pair(m.home, 2 + m.rent - m.price), pair(4 - m.home, m.rent)
    m.p3 = pair(m.imports, 5 + m.duty - m.price)
    m.welfare = pyo.Objective(
        sense=pyo.maximize,
        expr=(17 * m.demand - 0.5 * m.demand**2 - m.price * m.demand + m.duty * m.imports),
    )
    return m, 72.0


def pairs_typed_as_products():
    """A merit order with a*b == 0, once multiplied out. The dearer unit sets the price."""
    m = pyo.ConcreteModel()
    m.q, m.low, m.high = (pyo.Var([0, 1], within=pyo.NonNegativeReals) for _ in range(3))
    m.price = pyo.Var(bounds=(0, 100))
    m.rows = pyo.ConstraintList()
    m.rows.add(m.q[0] + m.q[1] == 11)
    for i, (cost, size) in enumerate([(14, 7), (26, 9)]):
        m.rows.add(m.q[i] <= size)
        m.rows.add(cost - m.price - m.low[i] + m.high[i] == 0)
        m.rows.add(m.q[i] * m.low[i] == 0)
        m.rows.add(size * m.high[i] - m.q[i] * m.high[i] == 0)
    m.least = pyo.Objective(expr=m.price)
    return m, 26.0


def _plant(product):
    m = pyo.ConcreteModel()
    m.shut = pyo.Var(within=pyo.Binary)
    m.firm = f = SubModel()
    f.make = pyo.Var(bounds=(0, 9))
    f.limit = pyo.Constraint(expr=f.make + 2 * m.shut * (f.make if product else 3) <= 9)
    f.output = pyo.Objective(expr=f.make, sense=pyo.maximize)
    m.harm = pyo.Objective(expr=f.make + 4 * m.shut)
    return m


def binary_leader():
    """By enumeration."""
    return _plant(product=False), 7.0


def binary_times_follower_variable():
    """By enumeration."""
    return _plant(product=True), 7.0


def product_inside_a_pair():
    m = pyo.ConcreteModel()
    m.u, m.v = pyo.Var(bounds=(1, 3)), pyo.Var(bounds=(0, 20))
    m.pair = pair(m.v, m.u * m.v - 12)
    m.cost = pyo.Objective(expr=m.u + m.v)
    return m, 7.0


def abs_tolerance_row():
    """a = 9.5."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(), pyo.Var()
    m.pair = pair(m.a, m.b)
    m.near = pyo.Constraint(expr=abs(m.a + m.b - 10) <= 0.5)
    m.cost = pyo.Objective(expr=2 * m.a + 3 * m.b)
    return m, 19.0


def general_nonlinear():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.pair = pair(m.x, m.x**3 - 8)
    m.size = pyo.Objective(expr=m.x)
    return m, 2.0


def disjuncts_left_by_transformation():
    """The script still calls mpec.simple_disjunction."""
    m, best = plain_pair()
    pyo.TransformationFactory("mpec.simple_disjunction").apply_to(m)
    return m, best


def pair_typed_as_sos1():
    """z[1] = 7."""
    m = pyo.ConcreteModel()
    m.z = pyo.Var([0, 1], bounds=lambda m, i: (0, (4, 7)[i]))
    m.one = pyo.SOSConstraint(var=m.z, sos=1)
    m.gain = pyo.Objective(expr=5 * m.z[0] + 3 * m.z[1], sense=pyo.maximize)
    return m, 21.0


def integer_follower():
    m = pyo.ConcreteModel()
    m.allowance = pyo.Var(within=pyo.Integers, bounds=(0, 8))
    m.fleet = f = SubModel()
    f.vans = pyo.Var(within=pyo.Integers, bounds=(0, 5))
    f.fit = pyo.Constraint(expr=3.5 * f.vans <= m.allowance)
    f.most = pyo.Objective(expr=f.vans, sense=pyo.maximize)
    m.cost = pyo.Objective(expr=m.allowance - 4 * f.vans)
    return m, -1.0


def three_levels():
    m = pyo.ConcreteModel()
    m.a = pyo.Var(bounds=(0, 3))
    m.mid = mid = SubModel()
    mid.b = pyo.Var(bounds=(0, 9))
    mid.low = low = SubModel()
    low.c = pyo.Var(bounds=(0, 9))
    low.cap, low.most = pyo.Constraint(expr=low.c <= mid.b), pyo.Objective(expr=-low.c)
    mid.cap, mid.most = pyo.Constraint(expr=mid.b <= m.a), pyo.Objective(expr=-low.c)
    m.cost = pyo.Objective(expr=m.a - 2 * low.c)
    return m, -3.0
