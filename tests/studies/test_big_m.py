"""``check_big_m`` on binaries that do more than choose a side."""

from collections import Counter

import pyomo.environ as pyo
import pytest

from pyomo_lpcc import SubModel, check_big_m
from tests.long_runs.big_m_verdicts import check_verdict


def one_pair(size=3, spare=0):
    """The best gain is 4 at y = 0, and the smaller of ``size`` and 9 at y = 1."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(-spare, 9)), pyo.Var(bounds=(0, 4))
    m.y = pyo.Var(domain=pyo.Binary)
    m.cap_a = pyo.Constraint(expr=m.a <= size * m.y)
    m.cap_b = pyo.Constraint(expr=m.b <= 5 * (1 - m.y))
    m.gain = pyo.Objective(expr=m.a + m.b, sense=pyo.maximize)
    return m


def summary(check):
    return check.objective, check.objective_without, check.valid, check.proved, check.unchecked


def test_shared_priced_and_fixed_binaries_against_enumeration():
    counts = Counter(map(check_verdict, [*range(40), 128, 959]))
    assert counts["unpriced", "too small", "proved"] >= 5
    assert counts["unpriced", "valid", "proved"] >= 15
    assert counts["unpriced", "valid", "unproved"] <= 3


def test_a_redundant_row_of_binaries_hides_no_small_m():
    m, units, size = pyo.ConcreteModel(), range(3), [80, 60, 100]
    m.offer, m.price = pyo.Var(bounds=(20, 300)), pyo.Var()
    cost = [m.offer, 30, 250]
    m.g = pyo.Var(units, bounds=lambda m, i: (0, size[i]))
    m.low, m.high = pyo.Var(units, bounds=(0, None)), pyo.Var(units, bounds=(0, None))
    m.a, m.b = pyo.Var(units, within=pyo.Binary), pyo.Var(units, within=pyo.Binary)
    m.c = pyo.ConstraintList()
    m.c.add(sum(m.g.values()) == 100)
    for i in units:
        m.c.add(cost[i] - m.price - m.low[i] + m.high[i] == 0)
        m.c.add(m.g[i] <= size[i] * m.a[i])
        m.c.add(m.low[i] <= 1000 * (1 - m.a[i]))
        m.c.add(size[i] - m.g[i] <= size[i] * m.b[i])
    m.rent = pyo.Constraint(units, rule=lambda m, i: m.high[i] <= 100 * (1 - m.b[i]))
    m.c.add(m.a[1] + m.b[1] >= 1)
    m.profit = pyo.Objective(expr=(m.price - 20) * m.g[0], sense=pyo.maximize)
    check = check_big_m(m)
    assert summary(check) == (pytest.approx(4400), pytest.approx(9200), False, True, ())
    assert [(row.name, row.needed) for row in check.too_small] == [("rent[1]", pytest.approx(220))]
    assert check.pairs == 6


@pytest.mark.parametrize(("value", "expected"), [(1, (3, 9, False)), (0, (4, 4, True))])
def test_a_fixed_binary_stays_fixed_and_its_m_is_lifted(value, expected):
    m = one_pair()
    m.y.fix(value)
    assert summary(check_big_m(m)) == (*expected, True, ())
    assert (m.y.fixed, m.y.value) == (True, value)


@pytest.mark.parametrize("spelling", ["direct", "defined", "linked"])
def test_a_priced_binarys_row_is_named_if_it_matters(spelling):
    m = one_pair()
    fee = 0.5 * m.y
    if spelling == "linked":
        m.off = pyo.Var(domain=pyo.Binary)
        m.link = pyo.Constraint(expr=m.y + m.off == 1)
        fee = 0.5 * (1 - m.off)
    if spelling == "defined":
        m.fee = pyo.Var()
        m.defined = pyo.Constraint(expr=m.fee == fee)
        fee = m.fee
    m.gain.set_value(m.gain.expr - fee)
    check = check_big_m(m)
    assert summary(check)[:4] == (4, 4, True, False)
    assert "cap_a" in check.unchecked
    assert "nothing is proved about them:\n  cap_a" in str(check)


def test_a_priced_binarys_row_is_cleared_if_lifting_it_gains_nothing():
    m = one_pair()
    m.gain.set_value(m.gain.expr - 6 * m.y)
    assert summary(check_big_m(m)) == (4, 4, True, True, ())


def test_a_side_of_unknown_sign_is_named():
    assert summary(check_big_m(one_pair(spare=1))) == (4, 4, True, False, ("cap_a",))


def test_an_m_that_is_the_variables_bound_is_valid():
    m = one_pair(size=9)
    m.gain.set_value(m.gain.expr - m.y)
    assert summary(check_big_m(m)) == (8, 8, True, True, ())


def test_a_row_with_two_binaries_is_named():
    m = one_pair(size=3)
    m.other = pyo.Var(domain=pyo.Binary)
    m.cap_a.set_value(m.a <= 3 * (m.y + m.other))
    m.few = pyo.Constraint(expr=m.y + m.other <= 1)
    assert summary(check_big_m(m)) == (7, 7, True, False, ("cap_a",))


def test_a_further_constraint_on_a_pairs_binary_stays_and_is_named():
    m = one_pair(size=100)
    m.c = pyo.Var(bounds=(0, 50))
    m.room = pyo.Constraint(expr=m.c <= 1 + 4 * m.y)
    m.gain.set_value(m.gain.expr + m.c)
    check = check_big_m(m)
    assert (*summary(check), check.other_rows) == (14, 14, True, True, (), ("room",))
    assert "not about them:\n  room" in str(check)


def test_an_m_in_a_followers_constraint_is_named():
    m = one_pair(size=100)
    m.buyer = buyer = SubModel(fixed=[m.y])
    buyer.x = pyo.Var(bounds=(0, 50))
    buyer.cap = pyo.Constraint(expr=buyer.x <= 2 * m.y)
    buyer.joy = pyo.Objective(expr=buyer.x, sense=pyo.maximize)
    assert summary(check_big_m(m)) == (9, 9, True, False, ("buyer.cap",))


def test_an_m_that_stops_a_ray_needs_to_be_infinite():
    m = one_pair()
    m.a.setub(None)
    m.on = pyo.Constraint(expr=m.y >= 1)
    check = check_big_m(m)
    assert summary(check) == (3, float("inf"), False, True, ())
    assert check.too_small[0].needed == float("inf")


def test_an_integer_that_a_row_keeps_binary_is_one():
    m = one_pair()
    m.y.domain = pyo.Integers
    m.binary = pyo.Constraint(expr=(0, m.y, 1))
    assert summary(check_big_m(m)) == (4, 9, False, True, ())


def test_a_binary_fixed_at_a_solvers_inexact_value_is_lifted():
    m = one_pair()
    m.y.fix(1 - 1e-8, skip_validation=True)
    assert summary(check_big_m(m)) == (pytest.approx(3), pytest.approx(9), False, True, ())


def test_three_states_are_lifted_without_a_warning(caplog):
    m = one_pair()
    m.second, m.third = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.Binary)
    m.one = pyo.Constraint(expr=m.y + m.second + m.third == 1)
    m.cap_b.set_value(m.b <= 5 * m.second)
    assert (summary(check_big_m(m)), caplog.text) == ((4, 9, False, True, ()), "")
