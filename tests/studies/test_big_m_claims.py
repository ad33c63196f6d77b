"""What ``check_big_m`` and ``worst_case`` may call proved, against values worked out by hand."""

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

from pyomo_lpcc import SubModel, check_big_m, dual_of, worst_case
from tests.support import printed, solve_model


def two_pairs():
    """The gain is 6 with ``cap_a``, and 11 without its M. The pair of p and q has ample M's."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 4))
    m.p, m.q = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 2))
    m.y, m.w = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.Binary)
    m.cap_a = pyo.Constraint(expr=m.a <= 3 * m.y)
    m.cap_b = pyo.Constraint(expr=m.b <= 5 * (1 - m.y))
    m.cap_p = pyo.Constraint(expr=m.p <= 100 * m.w)
    m.cap_q = pyo.Constraint(expr=m.q <= 100 * (1 - m.w))
    m.rows = pyo.ConstraintList()
    m.gain = pyo.Objective(expr=m.a + m.b + m.p + m.q, sense=pyo.maximize)
    return m


def assert_only_named(check, name):
    assert (check.valid, check.proved, check.too_small) == (True, False, ())
    assert name in check.unchecked
    assert check.objective_without == check.objective


@pytest.mark.parametrize("fixes_binary", [False, True])
def test_a_fixed_side_above_its_m_is_found(fixes_binary):
    m = two_pairs()
    m.a.fix(7)
    if fixes_binary:
        m.y.fix(1)
    check = check_big_m(m)
    assert (check.objective, check.objective_without) == (None, 9)
    assert (check.valid, check.proved) == (False, True)
    assert [(row.name, row.size, row.needed) for row in check.too_small] == [("cap_a", 3, 7)]


def test_a_fixed_side_within_its_m_is_valid():
    m = two_pairs()
    m.a.fix(2)
    check = check_big_m(m)
    assert (check.objective, check.objective_without) == (4, 4)
    assert (check.valid, check.proved) == (True, True)


@pytest.mark.parametrize("state", ["free", "fixed"])
@pytest.mark.parametrize("spelling", ["profit", "at most", "fee", "at least", "chain", "start"])
def test_a_cost_in_a_row_makes_a_capacity_unchecked(spelling, state):
    m = two_pairs()
    m.total, m.fee = pyo.Var(), pyo.Var(bounds=(0, 50))
    sales = m.gain.expr
    m.gain.set_value(sales - m.fee)
    if spelling == "profit":
        m.rows.add(m.total == sales - 2 * m.y)
    elif spelling == "at most":
        m.rows.add(m.total <= sales - 2 * m.y)
    elif spelling == "fee":
        m.rows.add(m.fee == 2 * m.y + 0.1 * m.a)
    elif spelling == "at least":
        m.rows.add(m.fee >= 2 * m.y)
    elif spelling == "chain":
        m.costs = pyo.Var()
        m.rows.add(m.fee == 2 * m.y)
        m.rows.add(m.costs >= m.fee + 0.1 * m.a)
        m.rows.add(m.total == sales - m.costs)
    else:
        m.start = pyo.Var(domain=pyo.Binary)
        m.rows.add(m.start >= m.y)
        m.rows.add(m.fee == 2 * m.start)
    if spelling in ("profit", "at most", "chain"):
        m.gain.set_value(m.total)
    if state == "fixed":
        m.y.fix(1)
    assert_only_named(check_big_m(m), "cap_a")


def test_a_named_profit_without_the_binary_hides_no_small_m():
    m = two_pairs()
    m.total = pyo.Var()
    m.rows.add(m.total == m.gain.expr)
    m.gain.set_value(m.total)
    check = check_big_m(m)
    assert (check.objective, check.objective_without, check.proved) == (6, 11, True)


@pytest.mark.parametrize(
    "kind", ["equal", "chain", "at most", "integer", "fixed integer", "relaxed and fixed"]
)
def test_an_m_on_a_stand_in_for_a_binary_is_named(kind):
    m = two_pairs()
    m.n = pyo.Var(bounds=(0, 1))
    m.cap_a.set_value(m.a <= 3 * m.n)
    if kind == "equal":
        m.rows.add(m.n == m.y)
    elif kind == "chain":
        m.off = pyo.Var()
        m.rows.add(m.n + m.off == 1)
        m.rows.add(m.off == 1 - m.y)
    elif kind == "at most":
        m.rows.add(m.n <= m.y)
    elif kind == "relaxed and fixed":
        m.n.fix(1)
    else:
        m.n.domain, m.n.bounds = pyo.NonNegativeIntegers, (0, None)
        m.off = pyo.Var(domain=pyo.NonNegativeIntegers)
        m.rows.add(m.n + m.off == 1)
        m.cap_b.set_value(m.b <= 5 * m.off)
        if kind == "fixed integer":
            m.n.fix(1)
    assert_only_named(check_big_m(m), "cap_a")


@pytest.mark.parametrize("fixes_binaries", [False, True])
@pytest.mark.parametrize("place", ["product", "equality", "abs", "pair", "follower", "count"])
def test_an_m_that_cannot_be_lifted_is_named(place, fixes_binaries):
    m = two_pairs()
    m.u = pyo.Var(range(3), domain=pyo.Binary)
    name = "cap_a"
    if place == "product":
        m.cap_a.set_value(m.a <= 3 * m.y * m.u[0])
    elif place == "equality":
        m.cap_a.set_value(m.a == 3 * m.y * m.u[0])
    elif place == "abs":
        m.cap_a.set_value(m.a <= abs(3 * m.y - m.p))
    elif place == "count":
        m.cap_a.set_value(sum(m.u.values()) <= 2 * m.y)
    elif place == "pair":
        m.cap_a.deactivate()
        m.either = Complementarity(expr=complements(3 * m.y - m.a >= 0, m.p >= 0))
        name = "either"
    else:
        m.cap_a.deactivate()
        m.buyer = buyer = SubModel(fixed=[m.y])
        buyer.x = pyo.Var(range(2), bounds=(0, 50))
        buyer.cap = pyo.Constraint(expr=buyer.x[0] + buyer.x[1] == 2 * m.y)
        buyer.joy = pyo.Objective(expr=buyer.x[0], sense=pyo.maximize)
        name = "buyer.cap"
    if fixes_binaries:
        m.y.fix(1)
        m.u[0].fix(1)
    assert_only_named(check_big_m(m), name)


@pytest.mark.parametrize(("most_b", "named"), [(4, ()), (2, ("cap_a",))])
def test_a_bound_that_equals_the_m_is_reported(most_b, named):
    m = two_pairs()
    m.a.setub(3)
    m.b.setub(most_b)
    check = check_big_m(m)
    assert (check.valid, check.proved, check.at_bounds) == (True, True, named)
    assert "own bounds were kept" in str(check)
    assert ("check again:\n  cap_a" in str(check)) == bool(named)


@pytest.mark.parametrize("constant", [0, 1])
@pytest.mark.parametrize("unit", [1e-4, 1e-7, 1e-9])
def test_a_tiny_objective_hides_no_small_m(unit, constant):
    m = two_pairs()
    m.gain.set_value(unit * m.gain.expr + constant)
    check = check_big_m(m)
    assert (check.objective_without - constant) / unit == pytest.approx(11, rel=1e-6)
    assert not check.valid
    m.cap_a.set_value(m.a <= 20 * m.y)
    check = check_big_m(m)
    assert (check.valid, check.proved) == (True, True)


def test_the_verdict_leaves_out_the_rows_that_it_names():
    m = two_pairs()
    m.cap_a.set_value(m.a <= 20 * m.y)
    assert "The M's cut off nothing better. That is proved." in str(check_big_m(m))
    m.c = pyo.Var(bounds=(-5, 9))
    m.cap_c = pyo.Constraint(expr=m.c - 1 <= 2 * m.y)
    m.gain.set_value(m.gain.expr + m.c)
    check = check_big_m(m)
    assert check.other_rows == ("cap_c",)
    assert "The M's of the rows not named below cut off nothing better." in str(check)


def tied_offer():
    """Our offer ties with a rival's at 7, so we sell 5 at a margin of 5, or nothing."""
    m = pyo.ConcreteModel()
    m.offer = pyo.Var(bounds=(0, 9))
    m.offer.fix(7)
    m.market = market = SubModel(fixed=[m.offer])
    market.ours, market.rival = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 9))
    market.need = pyo.Constraint(expr=market.ours + market.rival == 5)
    market.bill = pyo.Objective(expr=m.offer * market.ours + 7 * market.rival)
    m.profit = pyo.Var()
    m.gain = pyo.Objective(expr=m.profit, sense=pyo.maximize)
    m.rows = pyo.ConstraintList()
    return m


def test_a_profit_named_through_a_chain_follows_the_followers():
    m = tied_offer()
    m.sales, m.rent = pyo.Var(bounds=(7, None)), pyo.Var()
    m.rows.add(2 * m.profit == 2 * (m.sales - 2 * m.market.ours - m.rent))
    m.rows.add(m.offer * m.market.ours == m.sales)
    m.rows.add(m.rent == m.offer - 6)
    m.enough = pyo.Constraint(expr=m.profit >= 10)
    solve_model(m)
    before = printed(m)
    worst = worst_case(m)
    assert (worst.optimistic, worst.objective) == pytest.approx((24, -1))
    broken = {breach.name: breach.violation for breach in worst.broken}
    assert broken == pytest.approx({"enough": 11, "bounds of sales": 7})
    assert worst.proved
    assert printed(m) == before


def test_a_named_price_follows_its_dual():
    m = tied_offer()
    m.offer.fix(3)  # We sell everything, at any price from our offer to the rival's.
    m.rows.add(m.profit == 5 * (dual_of(m.market.need) - 2))
    solve_model(m)
    worst = worst_case(m)
    assert (worst.optimistic, worst.objective, worst.proved) == pytest.approx((25, 5, True))


def test_a_variable_that_a_follower_sees_is_held():
    m = tied_offer()
    m.offer.unfix()
    m.rows.add(m.offer == 2 + m.market.ours)
    m.gain.set_value(m.offer)
    solve_model(m)
    worst = worst_case(m)
    assert (worst.objective, worst.proved) == pytest.approx((7, True))
    assert [(row.name, row.violation) for row in worst.broken] == [("rows[1]", pytest.approx(5))]


@pytest.mark.parametrize("spelling", ["at most", "two unknowns"])
def test_a_profit_that_no_equality_defines_is_not_called_proved(spelling):
    m = tied_offer()
    if spelling == "at most":
        m.rows.add(m.profit <= 5 * m.market.ours)
    else:
        m.spent = pyo.Var(bounds=(1, 2))
        m.rows.add(m.profit == 5 * m.market.ours - m.spent)
    solve_model(m)
    worst = worst_case(m)
    assert not worst.proved
    assert "profit" in worst.undecided
    assert "proved" not in str(worst)
