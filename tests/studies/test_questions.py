"""Sensitivities and worst cases."""

import math
from collections import Counter

import pyomo.environ as pyo
import pytest

from pyomo_lpcc import ModelError, SubModel, dual_of, sensitivity, worst_case
from tests.long_runs.markets import build, check_market
from tests.long_runs.questions import check_questions
from tests.support import example, pair, printed, solve_model, two_minima


def assert_slopes(record, slopes):
    for found, slope in zip((record.down, record.up), slopes, strict=True):
        assert found == (None if slope is None else pytest.approx(slope, rel=1e-7, abs=1e-7))


def test_against_enumeration():
    counts = sum(map(check_questions, [0, 1, 18, 23, 24]), Counter())
    assert min(counts[kind] for kind in ("worse", "smooth", "There is a k", "The point do")) >= 1


def test_a_curved_objective_a_coefficient_and_a_fixed_variable():
    """max 3 s y - w y^2 has y = 3 s / 2 w, and the value 9 s^2 / 4 w."""
    m = two_minima()
    m.w, m.s = pyo.Param(mutable=True, initialize=0.5), pyo.Var(initialize=1.5)
    m.s.fix()
    m.gain.set_value(2 * m.x + 3 * m.s * m.y - m.w * m.y**2)
    solve_model(m)
    w, s = sensitivity(m, [m.w, "s"])
    assert (w.down, w.up, s.down, s.up) == pytest.approx((-20.25, -20.25, 13.5, 13.5), rel=1e-5)
    assert (w.name, w.value, w.message) == ("w", 0.5, "")


def test_a_degenerate_pair_makes_a_kink():
    m = pyo.ConcreteModel()
    m.p, m.x = pyo.Param(mutable=True, initialize=2), pyo.Var()
    m.most = pair(m.x - 2, m.x - m.p)
    m.cost = pyo.Objective(expr=3 * m.x)
    solve_model(m)
    (record,) = sensitivity(m, m.p)
    assert (record.down, record.up) == pytest.approx((0, 3), abs=1e-6)
    assert record.message == "There is a kink."


def one_pair(start, cost, limit):
    m = pyo.ConcreteModel()
    m.p, m.x, m.y = pyo.Param(mutable=True, initialize=start), pyo.Var(bounds=(0, None)), pyo.Var()
    m.either, m.limit = pair(m.y, m.y + 1), pyo.Constraint(expr=limit(m))
    m.cost = pyo.Objective(expr=cost(m) + m.y)
    solve_model(m)
    return m


@pytest.mark.parametrize(
    ("start", "cost", "limit", "slopes", "message"),
    [
        (1, lambda m: 1000 + m.x, lambda m: m.x >= m.p - 1.00005, (0, 0), ""),
        (1, lambda m: 1000 + m.x, lambda m: m.x >= m.p - 1.00015, (0, 0), ""),
        (1, lambda m: 1e8 + m.x, lambda m: m.x >= m.p - 1, (0, 1), "There is a k"),
        (0, lambda m: 1e6 * (m.x + m.p) ** 2, lambda m: m.x == 0, (0, 0), ""),
        (1e-5, lambda m: m.x, lambda m: m.p * m.x >= 1, (-1e10, -1e10), ""),
        (0, lambda m: m.p * m.x, lambda m: m.x >= 0, (None, 0), "The point do"),
    ],
)
def test_slopes_at_awkward_scales(start, cost, limit, slopes, message):
    m = one_pair(start, cost, limit)
    (record,) = sensitivity(m, m.p)
    assert_slopes(record, slopes)
    assert (record.message[:12], type(record.up)) == (message, float)


def test_a_point_that_is_no_longer_a_solution():
    m = one_pair(1, lambda m: (m.x - m.p) ** 2, lambda m: m.x <= 5)
    m.p = 0.3
    assert "A point near this one is better" in sensitivity(m, m.p)[0].message


def test_what_sensitivity_refuses():
    m = two_minima()
    m.p, m.fixed = pyo.Param(mutable=True, initialize=5), pyo.Param(initialize=1)
    m.cap.set_value(m.y <= m.p)
    with pytest.raises(ModelError, match="Solve the model first"):
        sensitivity(m, m.p)
    solve_model(m)
    with pytest.raises(ModelError, match="mutable=True"):
        sensitivity(m, m.fixed)
    m.p = 4
    with pytest.raises(ModelError, match="not feasible"):
        sensitivity(m, m.p)


def market():
    """Our 5 units at an offer of 7 tie with a rival's 5, and 5 are wanted."""
    m = pyo.ConcreteModel()
    m.offer, m.market = pyo.Var(bounds=(0, 9)), SubModel()
    m.market.sold = sold = pyo.Var(range(2), bounds=(0, 5))
    m.market.need = pyo.Constraint(expr=sold[0] + sold[1] == 5)
    m.market.bill = pyo.Objective(expr=m.offer * sold[0] + 7 * sold[1])
    m.profit = pyo.Objective(expr=(dual_of(m.market.need) - 2) * sold[0], sense=pyo.maximize)
    m.running = pyo.Constraint(expr=sold[0] >= 1)
    return m


def test_a_tie_in_a_market():
    m = market()
    m.cap = pyo.Constraint(expr=dual_of(m.market.need) <= 7)
    m.offer.fix(7)
    solve_model(m)
    worst = worst_case(m)
    assert (worst.optimistic, worst.objective) == pytest.approx((25, 0))
    assert (worst.values[m.market.sold[1]], m.market.sold[1].value) == pytest.approx((5, 0))
    assert [(row.name, row.violation) for row in worst.broken] == [("running", pytest.approx(1))]
    assert "running, by 1\nThat is proved." in str(worst)


def test_what_worst_case_refuses():
    with pytest.raises(ModelError, match="no active SubModel"):
        worst_case(two_minima())
    m = market()
    with pytest.raises(ModelError, match="Solve the model first"):
        worst_case(m)
    m.either = pair(m.market.sold[1], m.offer)
    solve_model(m)
    with pytest.raises(ModelError, match="'either' is the leader's"):
        worst_case(m)


def test_the_example(tmp_path):
    slopes, worst, caps = example("market_questions").main(tmp_path / "caps.png")
    assert [record.up for record in slopes] == pytest.approx([0, 40], abs=1e-6)
    assert (worst.optimistic, worst.objective) == pytest.approx((1600, 0))
    profits = [max(600, 40 * (min(row.value, 50) - 10)) for row in caps.rows]
    assert [row.objective for row in caps.rows] == pytest.approx(profits)
    assert (tmp_path / "caps.png").stat().st_size > 0


def test_random_markets_against_exact_arithmetic():
    # The last four have optima that are flat, or that just touch a limit.
    counts = sum(map(check_market, [8, 9, 410, 393, 693, 705]), Counter())
    assert counts["markets"] == 6
    assert min(counts[kind] for kind in ("zero", "smooth", "one-sided")) >= 1


def solved_market(withholds=False, **changes):
    """We have 60 units at a cost of 20, and a rival with 200 at 70 sets the price for 80."""
    data = dict(cost=20, wear=0, size=60, line=100, demand=80, cap=50, lost_load=1000)
    data |= dict(efficiency=1, square=0, cost0=70, square0=0, size0=200)
    data |= dict(cost1=90, square1=0, size1=0, cost2=95, square2=0, size2=0)
    m = build(data | changes, withholds)
    solve_model(m)
    return m


# With a rival's price of 70 + 2 q (80 - sold) and q = 1/2, the profit is (150 - cost)**2 / 4.
SMOOTH = dict(withholds=True, cost=75, square0=0.5, cost1=500, cost2=500)
BREAK_EVEN = dict(cost=70, cap=70, demand=3e4, size=2e4, line=1e5, size0=4e4, lost_load=1e6)
TWINS = dict(cost1=70, size1=200)


@pytest.mark.parametrize(
    ("changes", "name", "slopes", "message"),
    [
        (SMOOTH, "line", (0, 0), ""),
        (SMOOTH, "cost", (-37.5, -37.5), ""),
        (SMOOTH | dict(line=37.5001), "line", (0, 0), ""),
        # If our cost falls we sell all we have, whichever of the tied amounts the model holds.
        (BREAK_EVEN, "cost", (-2e4, 0), "There is a kink."),
        (BREAK_EVEN | dict(efficiency=0.9), "size0", (0, 0), ""),
        # The price is 70 + 2 q 20, or 70 + 2 q 10 if two rivals share the rest, for our 60 units.
        ({}, "square0", (None, 2400), "a fall: the model is refused there."),
        (TWINS, "square", (None, 1200), "nonconvex"),
        # At break-even we may sell any s, and the profit becomes 2 q (80 - s) s, at most 3200 q.
        (dict(withholds=True, cost=70), "square0", (None, 3200), "nonconvex"),
        (dict(square=1e-9), "square0", (2400, 2400), ""),
        # A rival with no capacity, who would sell if it had any, and so would lower the price.
        (dict(square0=0.5, cost1=10), "size1", (None, -60), "a fall: no solution near it is left."),
        # Two limits bind at once, so their multipliers are not unique.
        (dict(line=60), "line", (50, 0), "There is a kink."),
    ],
)
def test_slopes_of_a_market(changes, name, slopes, message):
    m = solved_market(**changes)
    (record,) = sensitivity(m, m.p[name])
    assert_slopes(record, slopes)
    assert message in record.message and bool(message) == bool(record.message)


@pytest.mark.parametrize(
    ("start", "limit", "slopes"),
    [
        (2, lambda p: pyo.exp(p), (math.exp(2), math.exp(2))),
        (1e-4, lambda p: 1 / p, (-1e8, -1e8)),
        (0.04, lambda p: p**0.5 + pyo.sqrt(p), (5, 5)),
        (1e-3, lambda p: 1e6 + p, (1, 1)),
        (0, lambda p: 1 + p**3, (0, 0)),
        (0, lambda p: 1 + abs(p), (-1, 1)),
        (1, lambda p: 1 + abs(p - 1.01), (-1, -1)),
        (0, lambda p: 1 + pyo.sqrt(p), (None, None)),
    ],
)
def test_data_that_are_not_affine_in_the_parameter(start, limit, slopes, caplog):
    m = one_pair(start, lambda m: m.x, lambda m: m.x >= limit(m.p))
    (record,) = sensitivity(m, m.p)
    assert_slopes(record, slopes)
    assert not caplog.records


def test_big_m_binaries_may_switch_but_other_integers_are_held():
    """x = max(2, p) is written with big-M rows, and n = 3 is the least integer above p + 1."""
    m = pyo.ConcreteModel()
    m.p = pyo.Param(mutable=True, initialize=2)
    m.x, m.a, m.b = pyo.Var(), pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.on, m.n = pyo.Var(within=pyo.Binary), pyo.Var(within=pyo.Integers, bounds=(0, 9))
    m.rows = pyo.ConstraintList()
    for row in (m.a == m.x - 2, m.b == m.x - m.p, m.a <= 50 * m.on, m.b <= 50 * (1 - m.on)):
        m.rows.add(row)
    m.cost = pyo.Objective(expr=3 * m.x + m.n)
    solve_model(m)
    (record,) = sensitivity(m, m.p)
    assert (record.down, record.up) == pytest.approx((0, 3))
    m.rows.add(m.n >= m.p + 1)
    solve_model(m)
    (record,) = sensitivity(m, m.p)
    assert (record.down, record.up) == (0, None)


def test_a_point_that_is_only_within_a_solvers_tolerance():
    m = solved_market(**SMOOTH)
    for variable, error in ((m.choice, 4e-7), (m.market.sold, -3e-7), (m.market.shed, 5e-7)):
        variable.value += error
    (record,) = sensitivity(m, m.p["cost"])
    assert (record.down, record.up, record.message) == (*[pytest.approx(-37.5)] * 2, "")


@pytest.mark.parametrize(
    ("restrict", "broken"),
    [
        (lambda price: price.setub(20), {"bounds": 10}),
        (lambda price: price.setlb(12), {"bounds": 2}),
        (lambda price: price.setub(30), {}),
        (lambda price: price.fix(15), {"fixed value": 15}),
        (lambda price: setattr(price, "domain", pyo.RangeSet(5, 25, 0)), {"bounds": 5}),
        (lambda price: setattr(price, "domain", pyo.Integers), {"domain": 0.5}),
    ],
)
def test_what_the_leader_asks_of_a_dual_does_not_hold_the_followers(restrict, broken):
    """At a demand of 4 the price is anywhere from 10 to 30, so the worst is 400 - 30."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Var(bounds=(1, 4))
    m.market = market = SubModel(fixed=[m.demand])
    market.cheap, market.dear = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 10))
    market.bill = pyo.Objective(expr=10 * market.cheap + 30 * market.dear)
    market.need = pyo.Constraint(expr=market.cheap + market.dear - m.demand == 0)
    price = dual_of(market.need)
    restrict(price)
    m.gain = pyo.Objective(expr=100 * m.demand - price, sense=pyo.maximize)
    solve_model(m)
    before = printed(m)
    worst = worst_case(m)
    assert (worst.objective, worst.values[price]) == pytest.approx((370, 30))
    expected = {f"{kind} of {price.name}": violation for kind, violation in broken.items()}
    assert {row.name: row.violation for row in worst.broken} == pytest.approx(expected)
    assert worst.proved
    assert printed(m) == before
