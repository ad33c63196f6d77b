"""Markets typed with written forms in random combinations, against the same with declared pairs.

The reference has only ``Complementarity`` and a profit that was made linear by hand, so it passes
through no other form. A long run:  python -m tests.long_runs combinations
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.mpec import ComplementarityList, complements

from pyomo_lpcc.modelling.reading import extract
from tests.support import solve_model, with_suffixes

LARGEST_MULTIPLIER = 400
SMOOTH_SPELLINGS = {"product", "product at most zero", "expanded", "big-M", "gap"}
ROW_SPELLINGS = {
    "product": lambda a, b: a * b == 0,
    "product at most zero": lambda a, b: 2 * b * a <= 0,
    "expanded": lambda a, b: (a + 1) * b - b == 0,
    "abs": lambda a, b: abs(a - b) == a + b,
    "min": lambda a, b: (a + b - abs(a - b)) / 2 == 0,
    "min at most zero": lambda a, b: (a + b - abs(b - a)) / 2 <= 0,
    "max": lambda a, b: a == (a - b + abs(a - b)) / 2,
    "root": lambda a, b: pyo.sqrt(a**2 + b**2) - a - b == 0,
}
SPELLINGS = [*ROW_SPELLINGS, "declared", "big-M", "sos"]


class Typist:
    """Collects a model's rows, and adds them scaled and shuffled."""

    def __init__(self, model, rng):
        self.model = model
        self.rng = rng
        self.rows = []
        self.spellings = set()
        model.extra = pyo.VarList()
        model.rows = pyo.ConstraintList()
        model.pairs = ComplementarityList()

    def variable(self, lower=None, upper=None, domain=pyo.Reals):
        variable = self.model.extra.add()
        variable.domain = domain
        variable.bounds = lower, upper
        return variable

    def factor(self):
        return float(self.rng.choice([1, 1, -1, 0.3, -20]))

    def zero(self, body):
        self.rows.append(self.factor() * body == 0)

    def nonnegative(self, body):
        factor = self.factor()
        self.rows.append(factor * body >= 0 if factor > 0 else factor * body <= 0)

    def named(self, value, direction, lower=None):
        """Return a variable that is ``value``, or may only exceed it in that direction."""
        name = self.variable(lower)
        if self.rng.random() < 0.6:
            self.zero(name - value)
        else:
            self.nonnegative(direction * (name - value))
        if self.rng.random() < 0.3:
            self.zero(self.variable() - 2 * name - 1)  # a report uses it too
        return name

    def maybe_named(self, value, direction, lower=None):
        for _ in range(self.rng.choice([0, 1, 1, 2])):
            value = self.named(value, direction, lower)
        return value

    def gap(self, costs, values):
        """Say that the costs are no more than the values. Any of them may be named first."""
        self.spellings.add("gap")
        lower = 0 if self.rng.random() < 0.3 else None
        cost = sum(self.maybe_named(cost, 1, lower) for cost in costs)
        value = sum(self.maybe_named(value, -1) for value in values)
        kind = self.rng.choice(["equal", "at most", "bounded variable"])
        if kind == "equal":
            self.zero(cost - value)
        elif kind == "at most":
            self.nonnegative(value - cost)
        else:
            self.zero(self.variable(upper=0) - cost + value)

    def pair(self, a, b, spelling):
        self.spellings.add(spelling)
        if spelling == "declared":
            self.model.pairs.add(complements(a >= 0, b >= 0))
        elif spelling == "big-M":
            switch = self.variable(domain=pyo.Binary)
            self.nonnegative(1000 * switch - a)
            self.nonnegative(1000 * (1 - switch) - b)
        elif spelling == "sos":
            block = pyo.Block()
            self.model.add_component(f"set{len(self.rows)}", block)
            block.members = pyo.Var([0, 1])
            for member, side in zip(block.members.values(), (a, b), strict=True):
                self.zero(member - side)
                if self.rng.random() < 0.7:
                    member.setlb(0)
                else:
                    self.nonnegative(member)
            block.one = pyo.SOSConstraint(var=block.members, sos=1)
        else:
            self.rows.append(ROW_SPELLINGS[spelling](a, b))

    def finish(self):
        for place in self.rng.permutation(len(self.rows)):
            self.model.rows.add(self.rows[place])


class Zone:
    """We choose our plant's ask or its size. Buyers then take the cheapest of all offers."""

    def __init__(self, typist, data, rivals, chooses_ask):
        unit = float(data.choice([1, 1, 0.1]))
        self.own_cost = int(data.integers(1, 6))
        self.demand = unit * int(data.integers(4, 12))
        asks = [*data.integers(3, 20, rivals).tolist(), 30]
        sizes = [*(unit * data.integers(1, 7, rivals)).tolist(), 20]
        if chooses_ask:
            self.choice = typist.variable(self.own_cost, 25)
            asks.insert(0, self.choice)
            sizes.insert(0, unit * 6)
        else:
            self.choice = typist.variable(0, unit * 6)
            asks.insert(0, self.own_cost)
            sizes.insert(0, self.choice)
        price = typist.variable()
        sold = [typist.variable(0) for _ in asks]
        rents = [typist.variable(0, LARGEST_MULTIPLIER) for _ in asks]
        plants = list(zip(asks, sizes, sold, rents, strict=True))
        typist.zero(sum(sold) - self.demand)
        self.pairs = []
        for ask, size, quantity, rent in plants:
            loss = ask + rent - price
            typist.nonnegative(loss)
            typist.nonnegative(size - quantity)
            self.pairs += [(quantity, loss), (rent, size - quantity)]
        self.sold = sold[0]
        self.cost = sum(ask * quantity for ask, _, quantity, _ in plants)
        self.value = self.demand * price - sum(size * rent for _, size, _, rent in plants)
        self.profit = (price - self.own_cost) * sold[0]
        to_rivals = sum(ask * quantity + size * rent for ask, size, quantity, rent in plants[1:])
        self.linear_profit = self.demand * price - to_rivals - self.own_cost * sold[0]


def market(seed, is_reference, zones=None, rivals=2):
    """Return the model and its spellings. The data depend on the seed alone."""
    data = np.random.default_rng([seed, 0])
    rng = np.random.default_rng([seed, 1])
    m = with_suffixes(pyo.ConcreteModel())
    typist = Typist(m, rng)
    count = zones or int(data.integers(1, 3))
    zones = [Zone(typist, data, rivals, data.random() < 0.5) for _ in range(count)]
    if data.random() < 0.5:
        typist.nonnegative(12 * count - sum(zone.choice for zone in zones))

    by_gap = [zone for zone in zones if not is_reference and rng.random() < 0.45]
    for zone in zones:
        if zone not in by_gap:
            for a, b in zone.pairs:
                typist.pair(a, b, "declared" if is_reference else str(rng.choice(SPELLINGS)))
    if by_gap and rng.random() < 0.5:
        typist.gap([zone.cost for zone in by_gap], [zone.value for zone in by_gap])
    else:
        for zone in by_gap:
            typist.gap([zone.cost], [zone.value])

    total = 0
    for zone in zones:
        profit = zone.linear_profit if is_reference else zone.profit
        if data.random() < 0.3:
            # A subsidy on each unit sold, at a fixed fee.
            is_taken = typist.variable(domain=pyo.Binary)
            subsidised = is_taken * zone.sold
            if is_reference:
                subsidised = typist.variable()
                typist.nonnegative(zone.sold - subsidised)
                typist.nonnegative(20 * is_taken - subsidised)
            profit = typist.named(profit + 2 * subsidised - 5 * is_taken, -1)
        profit = typist.maybe_named(profit, -1)
        if data.random() < 0.3:
            typist.nonnegative(profit - 1)
        total += profit + float(data.choice([0, 0, -6, 3])) * zone.sold
    m.gain = pyo.Objective(expr=total, sense=pyo.maximize)
    typist.finish()
    return m, typist.spellings


def assert_duals_fit(m):
    """The duals give the objective's gradient, and only active limits have one, of their sign."""
    variables = list(m.component_data_objects(pyo.Var))
    rest = np.array(differentiate(m.gain.expr, wrt_list=variables), float)
    for row in m.rows.values():
        dual = m.dual[row]
        rest -= dual * np.array(differentiate(row.body, wrt_list=variables))
        assert dual <= 1e-6 or row.uslack() <= 1e-6, f"sign of the dual of {row.name}"
        assert dual >= -1e-6 or row.lslack() <= 1e-6, f"sign of the dual of {row.name}"
    for variable, cost in zip(variables, rest, strict=True):
        if not variable.is_continuous():
            continue
        assert abs(cost - m.rc[variable]) <= 1e-5, f"reduced cost of {variable.name}"
        if abs(cost) > 1e-5:
            bound = variable.ub if cost > 0 else variable.lb
            assert bound is not None and abs(variable.value - bound) <= 1e-6, "sign of a bound's"


def check_combination(seed):
    m, spellings = market(seed, is_reference=False)
    assert not extract(m, nonlinear=True).notes, "nonlinear route"
    found = solve_model(m).lpcc
    truth = solve_model(market(seed, is_reference=True)[0]).lpcc
    assert truth.status in ("optimal", "infeasible"), "reference"
    assert found.status == truth.status, f"{found.status} with {spellings}"
    if truth.status == "optimal":
        assert abs(found.objective - truth.objective) <= 1e-5 * max(1, abs(truth.objective)), (
            "value"
        )
        assert min(min(row.lslack(), row.uslack()) for row in m.rows.values()) >= -1e-5, "point"
        if spellings <= SMOOTH_SPELLINGS:
            assert_duals_fit(m)
            return "optimal, with duals checked"
    return truth.status
