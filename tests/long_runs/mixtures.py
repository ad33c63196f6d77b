"""Small Pyomo models that mix integers and every written form, against enumeration.

A long run:  python -m tests.long_runs mixtures
"""

import itertools
from collections import Counter
from contextlib import suppress

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements
from scipy.optimize import linprog

from tests.support import solve_model

SIZE = 4


class Mixture:
    """Each function is ``a'x + c + k |e'x + d| + b (f'x + g) + h n``: b binary, n integer."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.lower = np.r_[0, 0, rng.choice([0, -2, -np.inf], SIZE - 2)]
        self.upper = rng.choice([3, 5, 5, np.inf], SIZE)
        self.inner = self.affine()
        self.goal = self.function()
        self.rows = [
            (self.function(), rng.choice(["<=", "<=", "=="])) for _ in range(rng.integers(1, 3))
        ]
        self.sides = np.eye(SIZE + 1)[0], self.affine() + 2 * np.eye(SIZE + 1)[-1]
        self.pair = rng.choice(["none", "complements", "product", "expanded", "sum", "transformed"])
        self.sos = rng.choice([0, 0, 1, 2])

    def affine(self):
        return self.rng.integers(-3, 4, SIZE + 1) * (self.rng.random(SIZE + 1) < 0.6)

    def function(self):
        k, h = self.rng.integers(-2, 3, 2) * (self.rng.random(2) < 0.5)
        return self.affine(), k, self.affine() * (self.rng.random() < 0.4), h

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(SIZE), bounds=lambda _, j: (float(self.lower[j]), float(self.upper[j])))
        m.b, m.n = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.Integers, bounds=(-1, 1))

        def linear(affine):
            return (
                sum(float(k) * x for k, x in zip(affine, [*m.x.values(), 1], strict=True))
                + 0 * m.x[0]
            )

        def written(a, k, f, h):
            return linear(a) + float(k) * abs(linear(self.inner)) + m.b * linear(f) + float(h) * m.n

        m.goal, m.rows = pyo.Objective(expr=written(*self.goal)), pyo.ConstraintList()
        for function, kind in self.rows:
            m.rows.add((None if kind == "<=" else 1, written(*function), 1))
        a, b = map(linear, self.sides)
        if self.pair in ("complements", "transformed"):
            m.pair = Complementarity(expr=complements(m.x[0] >= 0, b >= 0))
        elif self.pair != "none":
            m.rows.add(2 * b >= 0)
            terms = zip(self.sides[1].tolist(), [*m.x.values(), 1], strict=True)
            expanded = sum(k * m.x[0] * x for k, x in terms) + 0 * a
            forms = {
                "product": a * b == 0,
                "expanded": expanded <= 0,
                "sum": a * b + m.x[1] * b <= 0,
            }
            m.rows.add(forms[self.pair])
        if self.pair == "transformed":
            name = self.rng.choice(["mpec.simple_nonlinear", "mpec.simple_disjunction"])
            with suppress(TypeError):  # Pyomo cannot transform some pairs with a constant side
                m = pyo.TransformationFactory(name).create_using(m)
        if self.sos:
            m.sos = pyo.SOSConstraint(var=m.x, sos=int(self.sos))
        return m

    def cases(self):
        """For each set of choices: b and n, the cost, and affine functions that are <= 0."""
        unit, (a, other) = np.eye(SIZE + 1), self.sides
        shut = [a, unit[1]] if self.pair == "sum" else [a]
        pins = [[]] if self.pair == "none" else [[-other, *shut], [-other, other]]
        spans = (
            [range(j, j + self.sos) for j in range(SIZE - self.sos + 1)]
            if self.sos
            else [range(SIZE)]
        )
        for b, n, sign, pin, span in itertools.product((0, 1), (-1, 0, 1), (1, -1), pins, spans):

            def flat(a, k, f, h, b=b, n=n, sign=sign):
                return a + k * sign * self.inner + b * f + h * n * unit[-1]

            limits = [-sign * self.inner, *pin]
            limits += [way * unit[j] for j in range(SIZE) if j not in span for way in (1, -1)]
            for function, kind in self.rows:
                limits += [
                    way * (flat(*function) - unit[-1]) for way in (1, -1)[: 1 + (kind == "==")]
                ]
            yield (b, n), flat(*self.goal), np.array(limits)

    def least(self, cost, limits):
        """In two boxes, so that no verdict rests on an LP solver's telling an unbounded LP."""
        values = []
        for far in (1e4, 1e5):
            bounds = np.clip(np.c_[self.lower, self.upper], -far, far)
            found = linprog(cost[:-1], limits[:, :-1], -limits[:, -1], bounds=bounds)
            if found.status == 2 or abs(found.x).max() < 1e3:
                return np.inf if found.status == 2 else found.fun + cost[-1]
            values.append(found.fun + cost[-1])
        return -np.inf if values[1] < values[0] - 1e-3 else values[0]


def check_mixture(seed, **options):
    mixture = Mixture(seed)
    m = mixture.model()
    result = solve_model(m, **options).lpcc
    cases = [
        (whole, limits, mixture.least(cost, limits)) for whole, cost, limits in mixture.cases()
    ]
    best = min(value for _, _, value in cases)
    assert result.status != "infeasible" or best == np.inf, "infeasible"
    assert result.status != "unbounded" or best == -np.inf, "unbounded"
    assert result.bound is None or result.bound <= best + 1e-5, "bound"
    if result.solutions:
        point = np.array([*(x.value for x in m.x.values()), 1.0])
        whole = m.b.value, m.n.value
        here = [
            value for at, limits, value in cases if at == whole and (limits @ point).max() <= 1e-7
        ]
        assert here, "point"
        assert abs(m.goal() - result.objective) <= 1e-6, "objective"
        assert result.status != "optimal" or result.objective <= best + 1e-5, "optimal"
        assert not result.stationarity or result.objective <= min(here) + 1e-5, "local minimum"
    return result.status


def mixed_differential(seeds, **options):
    counts = Counter()
    for seed in seeds:
        try:
            counts[check_mixture(seed, **options)] += 1
        except Exception as error:
            raise AssertionError(f"seed {seed} with {options}: {error!r}") from error
    return counts
