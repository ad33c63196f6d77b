"""Followers replaced by primal rows, dual rows and one gap row, against the same as pairs.

A long run:  python -m tests.long_runs duality_rows
"""

import itertools

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy.optimize import linprog

from pyomo_lpcc import ModelError
from tests.long_runs.combinations import Typist
from tests.support import solve_model, with_suffixes


class Gap:
    """The leader moves some of the follower's costs and limits. Data tie often, as users' do."""

    def __init__(self, seed, columns=3, rows=3, density=0.7):
        self.rng = rng = np.random.default_rng(seed)
        self.model = m = with_suffixes(pyo.ConcreteModel())
        unit = float(rng.choice([1, 1, 0.1, 1 / 3]))
        matrix = (
            unit * rng.integers(-2, 4, (rows, columns)) * (rng.random((rows, columns)) < density)
        )
        for k in range(max(rows, columns)):
            matrix[k % rows, k % columns] = matrix[k % rows, k % columns] or unit
        m.x = pyo.Var(range(2), bounds=(0, 4))
        m.y, m.u, m.s, m.rows = pyo.VarList(), pyo.VarList(), pyo.VarList(), pyo.ConstraintList()
        y, u = [m.y.add() for _ in range(columns)], [m.u.add() for _ in range(rows)]
        cost = [int(rng.integers(0, 4)) + (m.x[0] if j % 3 == 0 else 0) for j in range(columns)]
        need = [int(rng.integers(-3, 4)) + (m.x[1] if rng.random() < 0.3 else 0) for _ in u]
        self.pairs, lines = [], matrix.tolist()
        bodies = [sum(k * v for k, v in zip(line, y, strict=True) if k) for line in lines]
        slacks = [body - limit for body, limit in zip(bodies, need, strict=True)]
        slacks += [
            cost[j] - sum(line[j] * v for line, v in zip(lines, u, strict=True) if line[j])
            for j in range(columns)
        ]
        for place in rng.permutation(len(slacks)):
            self.add((*u, *y)[place], slacks[place])
        self.gap = sum(c * v for c, v in zip(cost, y, strict=True))
        self.gap -= sum(b * v for b, v in zip(need, u, strict=True))
        self.variables = [*m.x.values(), *y, *u, *m.s.values()]
        m.rows.add(sum(y) + sum(u) <= 40)
        m.rows.add(sum(y) + sum(u) >= -40)
        m.goal = pyo.Objective(expr=sum(rng.normal() * v for v in (*m.x.values(), *y)))

    def add(self, partner, slack):
        m, kind = self.model, self.rng.choice(["row", "row", "equality", "slack", "sign as row"])
        factor = float(self.rng.choice([1, 1, -1, 0.3, -20]))
        if kind == "equality":
            partner.bounds = -50, 50
            return m.rows.add(factor * slack == 0)
        self.pairs.append((partner, slack))
        m.rows.add(partner >= 0) if kind == "sign as row" else partner.setlb(0)
        if kind == "slack":
            (spare := m.s.add()).setlb(0)
            return m.rows.add(factor * (slack - spare) == 0)
        return m.rows.add(factor * slack >= 0 if factor > 0 else factor * slack <= 0)

    def least(self):
        place = {id(v): j for j, v in enumerate(self.variables)}

        def vector(expression):
            repn, row = generate_standard_repn(expression), np.zeros(len(place) + 1)
            row[[place[id(v)] for v in repn.linear_vars]] = repn.linear_coefs
            return row + np.r_[0 * row[1:], repn.constant]

        rows = [
            way * vector(row.body - limit)
            for row in self.model.rows.values()
            for way, limit in ((-1, row.lb), (1, row.ub))
            if limit is not None
        ]
        goal, best = vector(self.model.goal.expr)[:-1], np.inf
        for pinned in itertools.product(*([*map(vector, pair)] for pair in self.pairs)):
            table = np.array([*rows, *pinned])
            bounds = [v.bounds for v in self.variables]
            found = linprog(goal, table[:, :-1], -table[:, -1], bounds=bounds)
            best = min(best, found.fun if found.status == 0 else np.inf)
        return best


def check_gap(seed):
    case = Gap(seed)
    m, rng = case.model, case.rng
    gap, miss = float(rng.choice([1, -1, 7.5])) * case.gap, rng.random() < 0.2
    m.gap = pyo.Constraint(expr=gap == 0 if rng.random() < 0.5 else case.gap <= 0)
    if miss:
        m.gap.set_value(case.gap <= (1e-3 if rng.random() < 0.5 else 1e-3 * m.y[2] * m.x[1]))
    try:
        result = solve_model(m).lpcc
    except ModelError:
        assert miss, "refused"
        return "near miss refused"
    if result.status != "infeasible":
        assert min(m.gap.lslack(), m.gap.uslack()) >= -1e-5, "gap"
    if miss:
        return "near miss that is linear"
    best = case.least()
    assert result.status == ("infeasible" if best == np.inf else "optimal"), result.status
    assert best == np.inf or abs(m.goal() - best) <= 1e-5 * max(1, abs(best)), "objective"
    return result.status


def stores(seed, hours, sites, as_pairs):
    """An investor sizes stores, which a market runs at least cost and pays at its prices.

    The market's conditions are pairs, or a duality row whose values may be named. The other rows
    are scaled and shuffled, and the sizes may have upper bounds.
    """
    data = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    typist = Typist(m, np.random.default_rng(seed))
    plants = list(zip(data.integers(10, 160, 3).tolist(), [60, 80, 140], strict=True))
    needs = data.integers(40, 250, hours).tolist()
    prices = [typist.variable() for _ in needs]
    supply = [0] * hours
    pairs = []
    cost = 0
    value = sum(need * price for need, price in zip(needs, prices, strict=True))
    profit = 0

    def activity(limit, margin):
        """Add a variable between 0 and ``limit``, whose reduced cost is ``margin`` plus a rent."""
        nonlocal value
        level = typist.variable(0)
        rent = typist.variable(0)
        pairs.extend([(level, margin + rent), (rent, limit - level)])
        value = value - limit * rent
        return level

    for hour, price in enumerate(prices):
        for unit_cost, size in plants:
            made = activity(size, unit_cost - price)
            supply[hour] += made
            cost += unit_cost * made
    for site in range(sites):
        pump = typist.variable(0, 300 if seed % 2 else None)
        basin = typist.variable(0, 2400 if seed % 2 else None)
        typist.nonnegative(basin - 2 * pump)
        typist.nonnegative(8 * pump - basin)
        profit -= 2 * pump + 10 * basin
        kept = 0.94 - 0.01 * site
        worth = [typist.variable() for _ in needs]
        levels = [activity(basin, worth[h] - worth[(h + 1) % hours]) for h in range(hours)]
        for h, price in enumerate(prices):
            up = activity(pump, 3 + price - kept * worth[h])
            down = activity(pump, 3 - price + worth[h] / kept)
            typist.zero(levels[h - 1] + kept * up - down / kept - levels[h])
            supply[h] += down - up
            cost += 3 * (up + down)
            profit += price * (down - up) - 3 * (up + down)
    for supplied, need in zip(supply, needs, strict=True):
        typist.zero(supplied - need)
    for variable, slack in pairs:
        typist.nonnegative(slack)
        if as_pairs:
            typist.pair(variable, slack, "declared")
    if not as_pairs:
        typist.gap([cost], [value])
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    typist.finish()
    return m
