"""Strategic bidding and worst-case outages on a power network, with DC power flow.

In each model the follower is the market operator, who dispatches the units at least cost. A grid is
a dictionary with these keys:

    load    the peak load at each bus, in MW
    units   a list of [bus, capacity in MW, cost of a MWh]
    lines   a list of [tail bus, head bus, susceptance, limit in MW]
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.mpec import Complementarity, complements

from pyomo_lpcc.modelling.bilevel.submodel import SubModel, dual_of

Grid = dict[str, Any]
# The cost of a MWh of load that is not served.
LOST_LOAD_COST = 1000
# The share of its capacity by which a rival's unit may change its output in an hour.
RAMP_SHARE = 0.15
# A limit that holds in both directions gets one constraint for each of these signs.
SIGNS = (1, -1)


class _Line(NamedTuple):
    """Describe a power line. A positive flow goes from its tail bus to its head bus."""

    tail: int
    head: int
    susceptance: float
    limit: float


class _Network:
    """Hold a grid with hourly loads. One unit in five belongs to the strategic firm.

    Units are indexed by g, buses by i, lines by k, and hours by t.
    """

    def __init__(self, grid: Grid, hours: int, seed: int) -> None:
        """Draw the firm's units and a daily shape for the load from the seed.

        ``grid`` lists the peak "load" of each bus, the "units" and the "lines". One unit in five
        goes to the strategic firm.
        """
        rng = np.random.default_rng(seed)
        # For each unit: its bus, its capacity in MW, and its cost for a MWh.
        self.bus_of, self.capacity, self.cost = zip(*grid["units"], strict=True)
        self.line = [_Line(*line) for line in grid["lines"]]
        self.hours = range(hours)
        self.buses = range(len(grid["load"]))
        self.units = range(len(self.capacity))
        self.lines = range(len(self.line))

        own_count = max(1, len(self.units) // 5)
        self.own_units = sorted(rng.choice(len(self.units), own_count, replace=False).tolist())
        self.rival_units = [g for g in self.units if g not in self.own_units]
        daily_wave = 0.78 + 0.17 * np.sin(np.arange(hours) * np.pi / 12 + 1.2)
        share_of_peak = daily_wave + rng.normal(0, 0.015, hours)
        # In MW, by bus and then by hour.
        self.load = np.outer(grid["load"], share_of_peak).tolist()

        self.units_at: list[list[int]] = [[] for _ in self.buses]
        for g, bus in enumerate(self.bus_of):
            self.units_at[bus].append(g)
        # For each bus its lines, with the sign 1 for those that enter it and -1 for the others.
        self.lines_at: list[list[tuple[int, int]]] = [[] for _ in self.buses]
        for k, line in enumerate(self.line):
            self.lines_at[line.tail].append((k, -1))
            self.lines_at[line.head].append((k, 1))

    def flow(self, angle: pyo.Var, k: int, t: int) -> NumericValue:
        """Return the flow on line k in hour t, given the buses' voltage angles."""
        line = self.line[k]
        return line.susceptance * (angle[line.tail, t] - angle[line.head, t])

    def add_dispatch(self, block: BlockData) -> None:
        """Add to the block the outputs, shed loads and angles, and each bus's power balance."""
        block.output = pyo.Var(self.units, self.hours, bounds=(0, None))
        block.shed = pyo.Var(self.buses, self.hours, bounds=(0, None))
        block.angle = pyo.Var(self.buses, self.hours)
        block.reference = pyo.Constraint(self.hours, rule=lambda _, t: block.angle[0, t] == 0)

        @block.Constraint(self.buses, self.hours)
        def balance(_: BlockData, i: int, t: int) -> NumericValue:
            """Say that generation, shedding and inflow meet the load of bus i in hour t."""
            generation = sum(block.output[g, t] for g in self.units_at[i])
            inflow = sum(sign * self.flow(block.angle, k, t) for k, sign in self.lines_at[i])
            return generation + block.shed[i, t] + inflow == self.load[i][t]

    def add_line_limits(self, block: BlockData) -> None:
        """Add to the block the limit on each line's flow, in both directions and in every hour."""
        block.line = pyo.Constraint(
            self.lines,
            SIGNS,
            self.hours,
            rule=lambda _, k, sign, t: sign * self.flow(block.angle, k, t) <= self.line[k].limit,
        )


def bidding(
    grid: Grid, hours: int, seed: int = 0, ramps: bool = True, by_duality: bool = False
) -> pyo.ConcreteModel:
    """Return the model of a firm that chooses its offer prices, and is paid the nodal prices.

    Without ``ramps`` the hours are independent. The firm's revenue is price times output. With
    ``by_duality`` it is written in the linear form that strong duality gives instead. ``grid``
    lists the loads, units and lines, and ``seed`` draws the firm's units and the hourly loads. The
    follower is the market, which dispatches at least cost.
    """
    net = _Network(grid, hours, seed)
    m = pyo.ConcreteModel()
    m.offer = pyo.Var(net.own_units, net.hours, bounds=(0, 3 * max(net.cost)))
    m.market = SubModel(fixed=[m.offer])
    market = m.market
    net.add_dispatch(market)
    net.add_line_limits(market)
    output = market.output
    market.capacity = pyo.Constraint(
        net.units, net.hours, rule=lambda _, g, t: output[g, t] <= net.capacity[g]
    )
    ramp_hours = net.hours[1:] if ramps else []

    @market.Constraint(net.rival_units, SIGNS, ramp_hours)
    def ramp(_: BlockData, g: int, sign: int, t: int) -> NumericValue:
        """Limit the rise (sign 1) or the fall (sign -1) of unit g's output into hour t."""
        return sign * (output[g, t] - output[g, t - 1]) <= RAMP_SHARE * net.capacity[g]

    rivals_cost = sum(net.cost[g] * output[g, t] for g in net.rival_units for t in net.hours)
    other_costs = rivals_cost + LOST_LOAD_COST * sum(market.shed.values())
    offered_cost = sum(m.offer[g, t] * output[g, t] for g, t in m.offer)
    market.bill = pyo.Objective(expr=other_costs + offered_cost)

    if by_duality:
        # The market's dual objective, without the firm's own capacities, less the others' costs.
        rows = [*market.balance.values(), *market.line.values(), *market.ramp.values()]
        rows += [market.capacity[g, t] for g in net.rival_units for t in net.hours]
        revenue = sum(row.ub * dual_of(row) for row in rows) - other_costs
    else:
        revenue = sum(dual_of(market.balance[net.bus_of[g], t]) * output[g, t] for g, t in m.offer)
    own_cost = sum(net.cost[g] * output[g, t] for g, t in m.offer)
    m.goal = pyo.Objective(expr=revenue - own_cost, sense=pyo.maximize)
    return m


def bidding_by_hand(
    grid: Grid, hours: int, seed: int = 0, as_products: bool = False
) -> pyo.ConcreteModel:
    """Return the model of ``bidding`` without ramps, with the market's KKT conditions typed out.

    With ``as_products`` each complementarity is written as the constraint a * b == 0. The model is
    a firm that chooses its offer prices for profit, in a market that dispatches the ``grid`` at
    least cost. ``seed`` draws the firm's units and the hourly loads.
    """
    net = _Network(grid, hours, seed)
    m = pyo.ConcreteModel()
    m.offer = pyo.Var(net.own_units, net.hours, bounds=(0, 3 * max(net.cost)))
    net.add_dispatch(m)
    # The multipliers of the balances, the reference angle, the capacities and the line limits.
    m.price = pyo.Var(net.buses, net.hours)
    m.anchor = pyo.Var(net.hours)
    m.rent = pyo.Var(net.units, net.hours, bounds=(0, None))
    m.congestion = pyo.Var(net.lines, SIGNS, net.hours, bounds=(0, None))

    def line_term(k: int, t: int) -> NumericValue:
        """Return the Lagrangian's derivative, through line k, by the angle at that line's tail."""
        line = net.line[k]
        price_difference = m.price[line.tail, t] - m.price[line.head, t]
        return line.susceptance * (
            price_difference + m.congestion[k, 1, t] - m.congestion[k, -1, t]
        )

    @m.Constraint(net.buses, net.hours)
    def stationary(_: BlockData, i: int, t: int) -> NumericValue:
        """Say that the Lagrangian is stationary in the angle of bus i. Bus 0 is the reference."""
        through_lines = sum(sign * line_term(k, t) for k, sign in net.lines_at[i])
        anchor_coefficient = 1 if i == 0 else 0
        return through_lines == anchor_coefficient * m.anchor[t]

    pairs = _market_pairs(m, net)
    indices = range(len(pairs))
    if as_products:
        m.signs = pyo.Constraint(indices, rule=lambda _, i: pairs[i][1] >= 0)
        m.slackness = pyo.Constraint(indices, rule=lambda _, i: pairs[i][0] * pairs[i][1] == 0)
    else:
        m.slackness = Complementarity(
            indices, rule=lambda _, i: complements(pairs[i][0] >= 0, pairs[i][1] >= 0)
        )
    profit = sum((m.price[net.bus_of[g], t] - net.cost[g]) * m.output[g, t] for g, t in m.offer)
    m.goal = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


def _market_pairs(m: BlockData, net: _Network) -> list[tuple[NumericValue, NumericValue]]:
    """Return the market's complementary pairs, each as a nonnegative variable and an expression.

    A shed load or an output goes with its reduced cost, and a multiplier with its limit's slack.
    ``m`` holds the market's variables and multipliers, and ``net`` the grid's data.
    """
    pairs = []
    for i, t in m.shed:
        pairs.append((m.shed[i, t], LOST_LOAD_COST - m.price[i, t]))
    for k, sign, t in m.congestion:
        spare_flow = net.line[k].limit - sign * net.flow(m.angle, k, t)
        pairs.append((m.congestion[k, sign, t], spare_flow))
    for g, t in m.output:
        offer = m.offer[g, t] if g in net.own_units else net.cost[g]
        pairs.append((m.output[g, t], offer - m.price[net.bus_of[g], t] + m.rent[g, t]))
        pairs.append((m.rent[g, t], net.capacity[g] - m.output[g, t]))
    return pairs


def outages(grid: Grid, count: int) -> pyo.ConcreteModel:
    """Return the model that finds the ``count`` units whose loss makes one hour's dispatch dearest.

    The leader's variables are binary.
    """
    net = _Network(grid, hours=1, seed=0)
    m = pyo.ConcreteModel()
    m.lost = pyo.Var(net.units, within=pyo.Binary)
    m.few = pyo.Constraint(expr=sum(m.lost.values()) <= count)
    m.operator = SubModel(fixed=[m.lost])
    operator = m.operator
    net.add_dispatch(operator)
    net.add_line_limits(operator)
    operator.capacity = pyo.Constraint(
        net.units,
        rule=lambda _, g: operator.output[g, 0] + net.capacity[g] * m.lost[g] <= net.capacity[g],
    )
    generation_cost = sum(net.cost[g] * operator.output[g, 0] for g in net.units)
    shedding_cost = LOST_LOAD_COST * sum(operator.shed.values())
    operator.bill = pyo.Objective(expr=generation_cost + shedding_cost)
    m.goal = pyo.Objective(expr=operator.bill.expr, sense=pyo.maximize)
    return m


def power_grid(buses: int, seed: int) -> Grid:
    """Return a random grid: a ring of buses, with a chord from every third bus to the third next.

    There are as many units as buses, and their capacity is 1.3 times the total peak load.
    """
    rng = np.random.default_rng(seed)
    load = rng.integers(20, 120, buses).astype(float)
    capacities = rng.uniform(0.5, 1.5, buses)
    capacities *= 1.3 * load.sum() / capacities.sum()
    units = []
    for capacity in capacities:
        bus = int(rng.integers(buses))
        cost = round(rng.uniform(10, 60), 1)
        units.append([bus, round(capacity), cost])

    lines = []
    for tail in range(buses):
        steps = (1, 3) if tail % 3 == 0 else (1,)
        for step in steps:
            head = (tail + step) % buses
            if head != tail:
                susceptance = round(rng.uniform(500, 3000))
                limit = float(rng.integers(120, 260))
                lines.append([tail, head, susceptance, limit])
    return {"load": load.tolist(), "units": units, "lines": lines}
