"""Slopes of profits and costs in small markets, against values that are derived by hand."""

import pyomo.environ as pyo
import pytest

from pyomo_lpcc import SubModel, dual_of, sensitivity
from tests.support import solve_model


def market_with_one_rival(cost, wear, size, rival_cost, rival_size, demand, lost_load):
    """Return a market in which a firm may withhold capacity. The rival's ``square`` cost is 0."""
    m = pyo.ConcreteModel()
    m.square = pyo.Param(mutable=True, initialize=0.0)
    m.size = pyo.Param(mutable=True, initialize=size)
    m.demand = pyo.Param(mutable=True, initialize=demand)
    m.offer = pyo.Var(bounds=(0, m.size))
    m.market = market = SubModel(fixed=[m.offer])
    market.sold = pyo.Var(bounds=(0, None))
    market.rival = pyo.Var(bounds=(0, rival_size))
    market.shed = pyo.Var(bounds=(0, None))
    market.offered = pyo.Constraint(expr=market.sold <= m.offer)
    market.balance = pyo.Constraint(expr=market.sold + market.rival + market.shed == m.demand)
    rival_bill = rival_cost * market.rival + m.square * market.rival**2
    market.bill = pyo.Objective(expr=cost * market.sold + rival_bill + lost_load * market.shed)
    profit = (dual_of(market.balance) - cost) * market.sold - wear * market.sold**2
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


@pytest.mark.parametrize(("price", "quantity", "wear"), [(1, 1, 0.02), (1e3, 1e4, 0.1)])
def test_a_profit_that_grows_with_the_square_of_a_change_has_no_slope(price, quantity, wear):
    # With a square cost t the profit is 2 t (demand - sold) sold - wear sold^2. Its greatest value
    # is (t demand)^2 / (wear + 2 t), and the best sales are not a polynomial in t.
    demand = 40 * quantity
    m = market_with_one_rival(
        cost=30 * price,
        wear=wear * price / quantity,
        size=20 * quantity,
        rival_cost=30 * price,
        rival_size=demand,
        demand=demand,
        lost_load=1000 * price,
    )
    solve_model(m)
    m.offer.value = 0  # Any offer is optimal, but a greater one would be taken up in full.
    (record,) = sensitivity(m, m.square)
    assert record.down is None
    assert record.up == pytest.approx(0, abs=1e-10 * demand**2)


def test_at_break_even_a_new_square_cost_favours_sales_of_half_the_demand():
    # With no wear the profit is 2 t (demand - sold) sold, and so at best t demand^2 / 2.
    m = market_with_one_rival(
        cost=30, wear=0, size=35, rival_cost=30, rival_size=50, demand=40, lost_load=1000
    )
    solve_model(m)
    (record,) = sensitivity(m, m.square)
    assert record.up == pytest.approx(800, rel=1e-7)


def test_sales_that_miss_the_offer_by_a_solvers_tolerance_have_the_exact_slopes():
    # Demand goes unmet, so the profit is (lost_load - cost) size.
    m = market_with_one_rival(
        cost=9.71, wear=0, size=4.936, rival_cost=8.48, rival_size=6, demand=19, lost_load=1e6
    )
    solve_model(m)
    m.market.sold.value -= 4e-7
    size, demand = sensitivity(m, [m.size, m.demand])
    assert (size.down, size.up) == pytest.approx((1e6 - 9.71, 1e6 - 9.71), rel=1e-9)
    assert (demand.down, demand.up) == pytest.approx((0, 0), abs=1e-6)
    assert size.message == demand.message == ""


def least_cost_of_meeting(demand, cost):
    """Return a solved model that buys at least ``m.demand``, for ``cost(m)``."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=demand)
    m.rent = pyo.Param(mutable=True, initialize=1e12)
    m.bought = pyo.Var(bounds=(m.demand, None))
    m.cost = pyo.Objective(expr=cost(m))
    solve_model(m)
    return m


@pytest.mark.parametrize(("demand", "slopes"), [(101, (1, 1)), (100, (1, None))])
def test_a_cost_that_rises_in_steps_is_flat_between_them(demand, slopes):
    m = least_cost_of_meeting(demand, lambda m: m.bought + 500 * pyo.ceil(m.demand / 4))
    (record,) = sensitivity(m, m.demand)
    assert (record.down, record.up) == pytest.approx(slopes)


def named_and_scaled_cost(m):
    m.bill = pyo.Expression(expr=m.rent + 12 * m.bought + 0.4 * m.demand)
    return 0.5 * m.bill / 2


@pytest.mark.parametrize(
    "cost",
    [
        lambda m: 1e12 + 3 * m.bought + 0.1 * m.demand,
        lambda m: -(-1e9 - 0.4 * pyo.sqrt(m.demand) - 3 * m.bought),
        named_and_scaled_cost,
    ],
)
def test_a_large_fixed_cost_hides_no_part_of_a_slope(cost):
    m = least_cost_of_meeting(4.0, cost)
    written, value = m.cost.expr, m.cost()
    (record,) = sensitivity(m, m.demand)
    assert (record.down, record.up) == pytest.approx((3.1, 3.1), rel=1e-8)
    assert record.message == ""
    assert m.cost.expr is written and m.cost() == value


def test_a_fixed_cost_has_a_slope_of_its_own():
    m = least_cost_of_meeting(4.0, named_and_scaled_cost)
    (record,) = sensitivity(m, m.rent)
    assert (record.down, record.up) == pytest.approx((0.25, 0.25))


@pytest.mark.parametrize(("weight", "demand", "price"), [(1e6, 3e4, 20.1), (1e9, 1e4, 30)])
def test_a_heavy_penalty_does_not_make_a_dearer_purchase_a_tie(weight, demand, price):
    # The cheap source is used in full, and the dear one meets the other half of the demand.
    m = pyo.ConcreteModel()
    m.price = pyo.Param(mutable=True, initialize=price)
    m.dear = pyo.Var(bounds=(0, None))
    m.cheap = pyo.Var(bounds=(0, demand / 2))
    penalty = weight * (m.dear + m.cheap - demand) ** 2
    m.cost = pyo.Objective(expr=penalty + m.price * m.dear + 20 * m.cheap)
    solve_model(m)
    (record,) = sensitivity(m, m.price)
    assert (record.down, record.up) == pytest.approx((demand / 2, demand / 2))
    assert record.message == ""
