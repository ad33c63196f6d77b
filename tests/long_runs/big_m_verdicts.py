"""``check_big_m`` on small models with shared, priced and fixed binaries, against enumeration.

A long run:  python -m tests.long_runs big_m_verdicts
"""

import itertools

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy.optimize import linprog

from pyomo_lpcc import check_big_m
from tests.long_runs.big_m import random_affine

SIZE = 4
SWITCHES = ["one", "one", "one", "reused", "sum is 1", "sum at most 1"]
USES = [
    "none",
    "logic",
    "logic",
    "capacity",
    "budget",
    "fixed",
    "fixed",
    "bounds",
    "pair",
    "priced",
]


class Shared:
    """A random model. ``m_rows`` are the rows that its author meant as big-M rows."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.unit = float(rng.choice([1, 1, 0.01, 300, 2e4]))
        self.model = m = pyo.ConcreteModel()
        m.x = pyo.Var(range(SIZE), bounds=(0, 9 * self.unit))
        m.y = pyo.VarList(domain=pyo.Binary)
        m.s = pyo.VarList(domain=pyo.NonNegativeReals)
        m.rows = pyo.ConstraintList()
        m.products = pyo.ConstraintList()
        self.m_rows = {}  # by name: the side, and the expression that is 1 while the row is loose
        self.pairs = []
        self.fixings = []
        self.is_priced = False
        self.goal = self.affine() + 0.01 * sum(m.x.values())
        for place in range(rng.integers(1, 4)):
            self.add_pair(m.x[place] if rng.random() < 0.7 else self.affine(), self.affine())
        for binary in list(m.y.values()):
            self.use(binary, rng.choice(USES))
        self.sign = int(rng.choice([1, -1]))
        self.price = float(rng.choice([1, 1, 40, 0.05]))
        m.goal = pyo.Objective(expr=self.sign * self.price * self.goal, sense=self.sign)

    def affine(self):
        return random_affine(self.rng, self.model.x, self.unit, least_offset=-1)

    def at_most(self, small, large):
        factor = float(self.rng.choice([1, 1, -1, 0.1, -7.3]))
        if factor == 1:
            return self.model.rows.add(small <= large)
        body = factor * (small - large)
        return self.model.rows.add(body <= 0 if factor > 0 else body >= 0)

    def literal(self, binary):
        return binary if self.rng.random() < 0.5 else 1 - binary

    def add_pair(self, a, b):
        m, rng = self.model, self.rng
        kind = rng.choice(SWITCHES)
        on = self.literal(m.y[1] if kind == "reused" and len(m.y) else m.y.add())
        off = 1 - on
        if kind.startswith("sum"):
            off = m.y.add()
            m.rows.add(on + off == 1 if kind == "sum is 1" else on + off <= 1)
        for side, loose in ((a, on), (b, off)):
            spelling = rng.choice(["row"] * 12 + ["slack", "slack", "both states", "unsigned"])
            if spelling == "slack":
                slack = m.s.add()
                m.rows.add(slack == side)
                side = slack
            elif spelling == "both states":
                self.at_most(-50 * self.unit * on, side)
                self.at_most(-50 * self.unit * off, side)
            elif spelling == "row":
                self.at_most(0, side)
            big = float(rng.choice([2.5, 6, 9, 1e3, 1e5]) * self.unit)
            if rng.random() < 0.1:
                row = m.rows.add(side + m.s.add() == big * loose)
            else:
                row = self.at_most(side, big * loose)
            self.m_rows[row.name] = side, loose

    def use(self, binary, kind):
        m, rng = self.model, self.rng
        others = [y for y in m.y.values() if y is not binary]
        if kind == "logic":
            other = others[rng.integers(len(others))] if others else m.y.add()
            m.rows.add(self.literal(binary) + self.literal(other) >= 1)
        elif kind == "capacity":
            self.at_most(m.x[SIZE - 1], self.unit * (1 + 4 * self.literal(binary)))
        elif kind == "budget":
            self.at_most(m.x[SIZE - 1] + 2 * self.unit * sum(m.y.values()), 8.5 * self.unit)
        elif kind == "fixed":
            self.fixings.append((binary, int(rng.integers(2))))
        elif kind == "bounds":
            binary.bounds = (int(rng.integers(2)),) * 2
        elif kind == "pair":
            m.products.add(binary * m.x[SIZE - 1] == 0)
            self.pairs.append((binary, m.x[SIZE - 1]))
        elif kind == "priced":
            self.goal += float(rng.choice([-2, 1, 3]) * self.unit) * binary
            self.is_priced = True

    def least(self, lifted):
        """The minimum over every value of the binaries, with the named rows' M's infinite."""
        m = self.model
        continuous, binaries = [*m.x.values(), *m.s.values()], [*m.y.values()]
        place = {id(v): j for j, v in enumerate(continuous + binaries)}
        n = len(continuous)

        def vector(expression):
            repn, row = generate_standard_repn(expression), np.zeros(len(place) + 1)
            row[[place[id(v)] for v in repn.linear_vars]] = repn.linear_coefs
            row[-1] = repn.constant
            return row

        always = []
        for row in m.rows.values():
            for way, limit in ((-1, row.lb), (1, row.ub)):
                if limit is not None and row.name not in lifted:
                    always.append(way * vector(row.body - limit))
        unless = [tuple(map(vector, self.m_rows[name])) for name in lifted]
        unless += [(vector(x), vector(1 - binary)) for binary, x in self.pairs]
        fixed = {id(binary): [value] for binary, value in self.fixings}
        choices = [fixed.get(id(y), range(y.lb, y.ub + 1)) for y in binaries]
        goal, best = vector(self.goal), np.inf
        for values in itertools.product(*choices):
            tail = np.r_[values, 1]
            tight = [side for side, loose in unless if loose[n:] @ tail == 0]
            table = np.reshape(always + tight, (-1, len(goal)))
            is_logic = ~table[:, :n].any(axis=1)
            if np.any(table[is_logic, n:] @ tail > 0):
                continue
            bounds = [(0, 9)] * SIZE + [(0, None)] * len(m.s)
            found = linprog(goal[:n], table[:, :n], -table[:, n:] @ tail / self.unit, bounds=bounds)
            if found.status == 0:
                best = min(best, found.fun * self.unit + goal[n:] @ tail)
        return self.price * best


def check_verdict(seed):
    """Assert that the report is true, and return whether it is priced, valid and proved."""
    case = Shared(seed)
    written, freed = case.least([]), case.least(case.m_rows)
    for binary, value in case.fixings:
        binary.fix(value)
    check = check_big_m(case.model)
    slack = 1e-5 * max(1, case.unit * case.price, abs(freed) if freed < np.inf else 0)

    def minimised(value):
        return np.inf if value is None else case.sign * value

    without = minimised(check.objective_without)
    assert np.isclose(minimised(check.objective), written, rtol=0, atol=slack), "objective"
    assert without >= freed - slack, "a real constraint was lifted"
    assert not (check.valid and check.proved and check.unchecked), "a proof of unchecked rows"
    if check.proved or not check.unchecked:
        assert check.valid == (freed + slack >= written), "verdict"
    if not check.unchecked:
        assert np.isclose(without, freed, rtol=0, atol=slack), "objective without"
    assert check.valid != bool(check.too_small), "rows"
    assert all(row.name in case.m_rows and row.needed > row.size for row in check.too_small)
    assert all(binary.fixed and binary.value == value for binary, value in case.fixings)
    return (
        "priced" if case.is_priced else "unpriced",
        "valid" if check.valid else "too small",
        "proved" if check.proved else "unproved",
    )
