"""Sensitivities and worst cases."""

from collections import Counter

import pyomo.environ as pyo
import pytest

from pyomo_lpcc import ModelError, SubModel, dual_of, sensitivity, worst_case
from tests.questions import check_questions
from tests.support import example, pair, solve_model, two_minima


def test_against_enumeration():
    counts = sum(map(check_questions, range(30)), Counter())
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
    for found, slope in zip((record.down, record.up), slopes, strict=True):
        assert found == (slope if slope is None else pytest.approx(slope, rel=1e-3, abs=1e-6))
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
