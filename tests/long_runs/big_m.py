"""Small models whose pairs are typed with binaries, and near misses, against enumeration.

A long run:  python -m tests.long_runs big_m
"""

import itertools
from collections import Counter

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy.optimize import linprog

from pyomo_lpcc import check_big_m
from tests.support import solve_model

SIZE = 4
SPELLINGS = ["plain", "slack", "two binaries", "at most one", "both states", "root", "abs"]
NEAR_MISSES = ["unsigned", "priced", "shared", "same way", "offset", "at least one"]


def random_affine(rng, variables, unit, least_offset):
    """Return a random affine expression that has at least one of the indexed ``variables``."""
    size = len(variables)
    terms = rng.integers(-30, 31, size) / 10 * (rng.random(size) < 0.7)
    terms[rng.integers(size)] = rng.choice([-1, 0.3, 2])
    offset = float(rng.integers(least_offset, 12) * unit)
    return sum(float(k) * x for k, x in zip(terms, variables.values(), strict=True)) + offset


class Typed:
    """``limits`` gives, for each choice of sides, what holds of a, b and the two M's."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.model = m = pyo.ConcreteModel()
        self.unit = float(rng.choice([1, 1, 0.01, 300]))
        m.x = pyo.Var(range(SIZE), bounds=(0, 9 * self.unit))
        m.y, m.s = pyo.VarList(domain=pyo.Binary), pyo.VarList(domain=pyo.NonNegativeReals)
        m.rows, m.curved = pyo.ConstraintList(), pyo.ConstraintList()
        self.goal, self.m_rows, self.pairs = self.affine(), [], []
        self.kinds = [
            rng.choice(NEAR_MISSES if rng.random() < 0.2 else SPELLINGS)
            for _ in range(rng.integers(1, 4))
        ]
        for place, kind in enumerate(self.kinds):
            self.add(kind, m.x[place] if rng.random() < 0.7 else self.affine(), self.affine())
        m.goal = pyo.Objective(expr=self.goal + 0.01 * sum(m.x.values()))

    def affine(self):
        return random_affine(self.rng, self.model.x, self.unit, least_offset=-3)

    def at_most(self, small, large):
        factor = float(self.rng.choice([1, 1, -1, 0.1, -7.3]))
        body = factor * (small - large)
        return self.model.rows.add(body <= 0 if factor > 0 else body >= 0)

    def add(self, kind, a, b):
        m, rng = self.model, self.rng
        if kind in ("root", "abs"):
            root = pyo.sqrt(a**2 + b * b) if kind == "root" else abs(a - b)
            m.curved.add(2 * (a + b - root) == 0 if rng.random() < 0.5 else root - b == a)
            return self.pairs.append((a, b))
        first, second = (float(rng.choice([2.5, 6, 1e3]) * self.unit) for _ in range(2))
        on = m.y.add() if rng.random() < 0.5 else 1 - m.y.add()
        off = on if kind == "same way" else 1 - on
        if kind in ("two binaries", "at most one", "at least one"):
            on, off = m.y.add(), m.y.add()
            low, high = (None if kind == "at most one" else 1), (None if "least" in kind else 1)
            m.rows.add((low, on + off, high))
        if kind == "slack":
            m.rows.add((slack := m.s.add()) == b)
            b = slack if rng.random() < 0.5 else b
        for side in (a, b)[: 1 if kind in ("slack", "unsigned") else 2]:
            for state in (on, off) if kind == "both states" else (0,):
                self.at_most(-50 * self.unit * state, side)
        shift = self.unit * (kind == "offset")
        self.m_rows += [self.at_most(a, first * on + shift), self.at_most(b, second * off)]
        self.goal += float(self.unit * (kind == "priced")) * on
        if kind == "shared":
            self.at_most(m.x[SIZE - 1], self.unit * (1 + 4 * on))

    def least(self, free=False):
        """With ``free``, a big-M row counts only in the state in which it is tight."""
        m = self.model
        continuous, binaries = [*m.x.values(), *m.s.values()], [*m.y.values()]
        place = {id(v): j for j, v in enumerate(continuous + binaries)}

        def vector(expression):
            repn, row = generate_standard_repn(expression), np.zeros(len(place) + 1)
            row[[place[id(v)] for v in repn.linear_vars]] = repn.linear_coefs
            row[-1] = repn.constant
            return row

        rows, is_m = [], []
        for row in m.rows.values():
            for way, limit in ((-1, row.lb), (1, row.ub)):
                rows += [] if limit is None else [way * vector(row.body - limit)]
                is_m += [] if limit is None else [any(row is other for other in self.m_rows)]
        sides, n = [(vector(a), vector(b)) for a, b in self.pairs], len(continuous)
        rows, best = np.reshape(rows, (-1, len(place) + 1)), np.inf
        used = [(0, 1) if rows[:, n + j].any() else (0,) for j in range(len(binaries))]
        for values in itertools.product(*used):
            is_loose = rows[:, n:-1] @ values < np.maximum(rows[:, n:-1], 0).sum(axis=1)
            kept = rows[~(is_loose & np.array(is_m, bool) & free)]
            for pinned in itertools.product(*sides):
                table = np.array([*kept, *pinned, *(-side for both in sides for side in both)])
                goal, tail = vector(m.goal.expr), np.r_[values, 1]
                found = linprog(
                    goal[:n],
                    table[:, :n],
                    -table[:, n:] @ tail,
                    bounds=[v.bounds for v in continuous],
                )
                best = min(best, found.fun + goal[n:] @ tail if found.status == 0 else np.inf)
        return best


def check_typed(seed):
    typed = Typed(seed)
    m, best = typed.model, typed.least()
    result = solve_model(m).lpcc
    slack = 1e-5 * max(1, typed.unit, abs(best) if best < np.inf else 0)
    assert result.status == ("infeasible" if best == np.inf else "optimal"), result.status
    if best < np.inf:
        assert abs(m.goal() - best) <= slack, "objective"
        assert result.dual_residual <= 1e-6, "duals"
        for row in (*m.rows.values(), *m.curved.values()):
            assert min(row.lslack(), row.uslack()) >= -1e-5, "point"
    count = sum(kind in SPELLINGS[:5] for kind in typed.kinds)
    if not count or set(typed.kinds) & set(NEAR_MISSES):
        return result.status
    check, freed = check_big_m(m), typed.least(free=True)
    assert check.pairs == count, "pairs"
    assert check.proved, "proof"
    assert check.valid == (freed + slack >= best), "verdict"
    assert check.valid or all(row.needed > row.size for row in check.too_small), "sizes"
    assert check.valid or (check.too_small and abs(check.objective_without - freed) <= slack)
    return "valid M" if check.valid else "small M"


def typed_differential(seeds):
    counts = Counter()
    for seed in seeds:
        try:
            counts[check_typed(seed)] += 1
        except Exception as error:
            raise AssertionError(f"seed {seed}: {error!r}") from error
    return counts
