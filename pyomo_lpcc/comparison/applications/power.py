"""Strategic bidding and outages on a DC network, as their users write them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

from pyomo_lpcc.modelling.bilevel.submodel import SubModel, dual_of

Data = dict[str, Any]
LOST_LOAD, RAMP = 1000, 0.15


class _Grid:
    """A DC network with a daily load shape. One unit in five belongs to the strategic firm."""

    def __init__(self, data: Data, hours: int, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.bus_of, self.size, self.cost = zip(*data["units"], strict=True)
        self.lines, self.T = data["lines"], range(hours)
        self.B, self.G, self.L = (
            range(len(data["load"])),
            range(len(self.size)),
            range(len(self.lines)),
        )
        self.own = sorted(rng.choice(len(self.G), max(1, len(self.G) // 5), replace=False).tolist())
        self.rivals = [g for g in self.G if g not in self.own]
        shape = (
            0.78 + 0.17 * np.sin(np.arange(hours) * np.pi / 12 + 1.2) + rng.normal(0, 0.015, hours)
        )
        self.load = np.outer(data["load"], shape).tolist()
        self.units_at: list[list[int]] = [[] for _ in self.B]
        self.lines_at: list[list[tuple[int, int]]] = [[] for _ in self.B]
        for g, bus in enumerate(self.bus_of):
            self.units_at[bus].append(g)
        for k, (tail, head, _, _) in enumerate(self.lines):
            self.lines_at[tail].append((k, -1))
            self.lines_at[head].append((k, 1))

    def flow(self, angle: Any, k: int, t: int) -> Any:
        tail, head, susceptance, _ = self.lines[k]
        return susceptance * (angle[tail, t] - angle[head, t])

    def add_dispatch(self, b: Any) -> None:
        b.output, b.shed = (
            pyo.Var(self.G, self.T, bounds=(0, None)),
            pyo.Var(self.B, self.T, bounds=(0, None)),
        )
        b.angle = pyo.Var(self.B, self.T)
        b.reference = pyo.Constraint(self.T, rule=lambda _, t: b.angle[0, t] == 0)

        @b.Constraint(self.B, self.T)
        def balance(_: Any, i: int, t: int) -> Any:
            inflow = sum(s * self.flow(b.angle, k, t) for k, s in self.lines_at[i])
            return (
                sum(b.output[g, t] for g in self.units_at[i]) + b.shed[i, t] + inflow
                == self.load[i][t]
            )

    def add_line_limits(self, b: Any) -> None:
        b.line = pyo.Constraint(
            self.L,
            (1, -1),
            self.T,
            rule=lambda _, k, s, t: s * self.flow(b.angle, k, t) <= self.lines[k][3],
        )


def bidding(
    grid: Data, hours: int, seed: int = 0, ramps: bool = True, by_duality: bool = False
) -> Any:
    """A firm offers, and is paid the nodal prices. Without `ramps` the hours are independent."""
    d = _Grid(grid, hours, seed)
    m = pyo.ConcreteModel()
    m.offer = pyo.Var(d.own, d.T, bounds=(0, 3 * max(d.cost)))
    m.market = b = SubModel(fixed=[m.offer])
    d.add_dispatch(b)
    d.add_line_limits(b)
    b.capacity = pyo.Constraint(d.G, d.T, rule=lambda _, g, t: b.output[g, t] <= d.size[g])
    b.ramp = pyo.Constraint(
        d.rivals,
        (1, -1),
        d.T[1:] if ramps else [],
        rule=lambda _, g, s, t: s * (b.output[g, t] - b.output[g, t - 1]) <= RAMP * d.size[g],
    )
    others = sum(d.cost[g] * b.output[g, t] for g in d.rivals for t in d.T) + LOST_LOAD * sum(
        b.shed.values()
    )
    b.bill = pyo.Objective(expr=others + sum(m.offer[i] * b.output[i] for i in m.offer))
    if by_duality:
        rows = [
            *b.balance.values(),
            *b.line.values(),
            *b.ramp.values(),
            *(b.capacity[g, t] for g in d.rivals for t in d.T),
        ]
        revenue = sum(row.ub * dual_of(row) for row in rows) - others
    else:
        revenue = sum(dual_of(b.balance[d.bus_of[g], t]) * b.output[g, t] for g, t in m.offer)
    m.goal = pyo.Objective(
        expr=revenue - sum(d.cost[g] * b.output[g, t] for g, t in m.offer), sense=pyo.maximize
    )
    return m


def bidding_by_hand(grid: Data, hours: int, seed: int = 0, as_products: bool = False) -> Any:
    """`bidding` without ramps, its KKT conditions typed out, perhaps each pair as a * b == 0."""
    d = _Grid(grid, hours, seed)
    m = pyo.ConcreteModel()
    m.offer = pyo.Var(d.own, d.T, bounds=(0, 3 * max(d.cost)))
    d.add_dispatch(m)
    m.price, m.anchor = pyo.Var(d.B, d.T), pyo.Var(d.T)
    m.rent, m.congestion = (
        pyo.Var(d.G, d.T, bounds=(0, None)),
        pyo.Var(d.L, (1, -1), d.T, bounds=(0, None)),
    )
    pairs = [(m.shed[i], LOST_LOAD - m.price[i]) for i in m.shed]
    pairs += [
        (m.congestion[k, s, t], d.lines[k][3] - s * d.flow(m.angle, k, t))
        for k, s, t in m.congestion
    ]
    for g, t in m.output:
        offer = m.offer[g, t] if g in d.own else d.cost[g]
        pairs += [
            (m.output[g, t], offer - m.price[d.bus_of[g], t] + m.rent[g, t]),
            (m.rent[g, t], d.size[g] - m.output[g, t]),
        ]

    def pull(k: int, t: int) -> Any:
        tail, head, susceptance, _ = d.lines[k]
        return susceptance * (
            m.price[tail, t] - m.price[head, t] + m.congestion[k, 1, t] - m.congestion[k, -1, t]
        )

    m.stationary = pyo.Constraint(
        d.B,
        d.T,
        rule=lambda _, i, t: (
            sum(s * pull(k, t) for k, s in d.lines_at[i]) == int(i == 0) * m.anchor[t]
        ),
    )
    every = range(len(pairs))
    if as_products:
        m.signs = pyo.Constraint(every, rule=lambda _, i: pairs[i][1] >= 0)
        m.slackness = pyo.Constraint(every, rule=lambda _, i: pairs[i][0] * pairs[i][1] == 0)
    else:
        m.slackness = Complementarity(
            every, rule=lambda _, i: complements(pairs[i][0] >= 0, pairs[i][1] >= 0)
        )
    profit = sum((m.price[d.bus_of[g], t] - d.cost[g]) * m.output[g, t] for g, t in m.offer)
    m.goal = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


def outages(grid: Data, count: int) -> Any:
    """Which `count` units, if lost, make the dispatch dearest? A leader with binary variables."""
    d = _Grid(grid, 1, 0)
    m = pyo.ConcreteModel()
    m.lost = pyo.Var(d.G, within=pyo.Binary)
    m.few = pyo.Constraint(expr=sum(m.lost.values()) <= count)
    m.operator = b = SubModel(fixed=[m.lost])
    d.add_dispatch(b)
    d.add_line_limits(b)
    b.capacity = pyo.Constraint(
        d.G, rule=lambda _, g: b.output[g, 0] + d.size[g] * m.lost[g] <= d.size[g]
    )
    b.bill = pyo.Objective(
        expr=sum(d.cost[g] * b.output[g, 0] for g in d.G) + LOST_LOAD * sum(b.shed.values())
    )
    m.goal = pyo.Objective(expr=b.bill.expr, sense=pyo.maximize)
    return m


def power_grid(buses: int, seed: int) -> Data:
    """A ring with chords. Units are (bus, MW, cost), and lines (ends, susceptance, MW)."""
    rng = np.random.default_rng(seed)
    load = rng.integers(20, 120, buses).astype(float)
    sizes = rng.uniform(0.5, 1.5, buses)
    sizes *= 1.3 * load.sum() / sizes.sum()
    units = [
        [int(rng.integers(buses)), round(size), round(rng.uniform(10, 60), 1)] for size in sizes
    ]
    ends = [
        (i, (i + step) % buses) for i in range(buses) for step in (1, 3) if step == 1 or i % 3 == 0
    ]
    lines = [
        [i, j, round(rng.uniform(500, 3000)), float(rng.integers(120, 260))]
        for i, j in ends
        if i != j
    ]
    return {"load": load.tolist(), "units": units, "lines": lines}
