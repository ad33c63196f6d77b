"""An exact reference: every piece solved by the simplex method in rational arithmetic.

The data are ordinary ones: decimals, fixed variables, costs spread over 1e12, bounds of 1e9,
duplicated rows and large constants. The truth is that of the decimals as written.

A long run:  python -m tests.long_runs rational
"""

import itertools
import math
import random
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pyomo_lpcc import LPCC, solve

TOLERANCE = 1e-6


def minimum(cost, rows):
    """The least ``cost'x`` with ``a'x + b >= 0`` for each (a, b), by Bland's rule."""
    n = len(cost)
    # A dictionary: each basic variable as the nonbasic ones' coefficients and then a constant.
    table = {n + i: [*a, b] for i, (a, b) in enumerate(rows)}
    table["cost"], nonbasic = [*cost, Fraction(0)], list(range(n))

    def pivot(leaving, column):
        row = table.pop(leaving)
        new = [-x / row[column] for x in row]
        new[column] = 1 / row[column]
        for other in table.values():
            if k := other[column]:
                other[column] = 0
                other[:] = [x + k * y if y else x for x, y in zip(other, new, strict=True)]
        if nonbasic[column] >= n:
            table[nonbasic[column]] = new
        nonbasic[column] = leaving

    def slacks():
        return sorted(key for key in table if key != "cost")

    def in_order():
        return sorted(range(n), key=nonbasic.__getitem__)

    for j in range(n):
        if (key := next((key for key in slacks() if table[key][j]), None)) is not None:
            pivot(key, j)
    while (short := next((key for key in slacks() if table[key][n] < 0), None)) is not None:
        column = next((j for j in in_order() if table[short][j] > 0), None)
        if column is None:
            return math.inf
        pivot(short, column)
    if any(table["cost"][j] for j in range(n) if nonbasic[j] < n):
        return -math.inf
    while (column := next((j for j in in_order() if table["cost"][j] < 0), None)) is not None:
        ratios = [(-table[k][n] / table[k][column], k) for k in slacks() if table[k][column] < 0]
        if not ratios:
            return -math.inf
        pivot(min(ratios)[1], column)
    return table["cost"][n]


def dot(a, z):
    return sum((x * y for x, y in zip(a, z, strict=True)), Fraction(0))


def negated(affine):
    return [-x for x in affine[0]], -affine[1]


@dataclass
class Exact:
    cost: list
    constant: Fraction
    bounds: list
    rows: list  # (low, coefficients, high)
    pairs: list  # two of (coefficients, offset)

    def piece_value(self, pins):
        n, limits = len(self.cost), []
        units = [[Fraction(i == j) for i in range(n)] for j in range(n)]
        boxes = [(low, unit, high) for unit, (low, high) in zip(units, self.bounds, strict=True)]
        for low, a, high in boxes + self.rows:
            limits += [] if low is None else [(a, -low)]
            limits += [] if high is None else [negated((a, -high))]
        for pair, pin in zip(self.pairs, pins, strict=True):
            limits += [*pair] if pin is None else [*pair, negated(pair[pin])]
        return minimum(self.cost, limits) + self.constant

    def rounded(self):
        def limits(values, absent):
            return [absent if x is None else float(x) for x in values]

        def matrix(rows):
            return np.array(rows, float).reshape(-1, len(self.cost))

        return LPCC(
            np.array(self.cost, float),
            constant=float(self.constant),
            lower=limits([low for low, _ in self.bounds], -np.inf),
            upper=limits([high for _, high in self.bounds], np.inf),
            rows=matrix([a for _, a, _ in self.rows]),
            row_lower=limits([low for low, _, _ in self.rows], -np.inf),
            row_upper=limits([high for _, _, high in self.rows], np.inf),
            left=matrix([a for (a, _), _ in self.pairs]),
            left_offset=[float(offset) for (_, offset), _ in self.pairs],
            right=matrix([a for _, (a, _) in self.pairs]),
            right_offset=[float(offset) for _, (_, offset) in self.pairs],
        )


def ordinary_problem(seed):
    rng = random.Random(seed)
    n, m, k = rng.randint(2, 6), rng.randint(1, 4), rng.randint(0, 3)
    density, step = rng.choice([0.4, 0.6, 0.9]), rng.choice([1, 10, 10, 100])
    spread, far, fixed, doubled, shifted = (rng.random() < 0.4 for _ in range(5))

    def number(least=-3, most=3):
        return Fraction(rng.randint(least * step, most * step), step) * (rng.random() < density)

    def vector():
        return [number() for _ in range(n)]

    z = [number(0) + shifted * rng.choice([0, 0, 10**3, 10**6]) for _ in range(n)]
    planted = rng.random() < 0.8

    def affine(value):
        a = vector()
        if rng.random() < 0.4:
            a = [Fraction(j == 0) for j in rng.sample(range(n), n)]
        return a, (value if planted else number()) - dot(a, z)

    def bounds(x):
        if fixed and rng.random() < 0.35:
            return x, x
        none = Fraction(10**9) if far else None
        low = rng.choice([none and -none, 0, 0, x - number(0)])
        return low, rng.choice([none, none, x + number(0), x + 4])

    pairs = [rng.sample([affine(0), affine(number(0))], 2) for _ in range(m)]
    rows = []
    for a, offset in (affine(number(0, 1)) for _ in range(k)):
        high = rng.choice([None, None, dot(a, z), dot(a, z) + 2])
        rows.append((dot(a, z) if high == dot(a, z) and rng.random() < 0.7 else -offset, a, high))
    for low, a, high in rows[:2] if doubled else ():
        times = Fraction(rng.choice([10, 3, 7, 1000]), 10)
        rows.append((times * low, [times * x for x in a], None if high is None else times * high))
    scales = [Fraction(10) ** (spread * rng.choice([-6, -6, -3, 0, 3, 6, 6])) for _ in range(n)]
    cost = [scale * (number() + number()) for scale in scales]
    constant = rng.choice([0, 0, 10**9, -dot(cost, z) * shifted])
    return Exact(cost, Fraction(constant), [bounds(x) for x in z], rows, pairs)


def check_exactly(exact, result):
    """Assert every claim. A point may be better than exact ones by what its tolerance allows."""
    problem = exact.rounded()
    values = {
        pins: exact.piece_value(pins) for pins in itertools.product((0, 1), repeat=problem.pairs)
    }
    best = min(values.values())

    def slack(value, z):
        """The tolerance, and the error of evaluating the objective in floating point."""
        terms = abs(problem.constant) + (0 if z is None else abs(problem.cost) @ abs(z))
        size = min(abs(value), abs(value - problem.constant))
        return TOLERANCE * max(1, size) + 1e-14 * terms

    assert result.status != "infeasible" or best == math.inf, "infeasible"
    assert result.status != "unbounded" or best == -math.inf, "unbounded"
    if result.status == "optimal":
        assert result.objective <= best + slack(result.objective, result.z), "optimal"
    if result.bound is not None:
        assert result.bound <= best + slack(result.bound, result.z), "bound"
    for solution in result.solutions:
        size = abs(solution.z)
        terms = (abs(problem.rows) @ size).max(initial=10 * size.max())
        assert problem.violation(solution.z) <= TOLERANCE + 1e-14 * terms, "point"
        zero = np.array(problem.sides(solution.z))
        zero = zero <= np.maximum(zero.min(axis=0), 1e-9)
        # Rounding moves a vertex by a few ulps of its largest entry, and a huge cost shows it.
        tidy = solution.z.round(6)
        ulps = abs(tidy - solution.z) / np.spacing(max(1, abs(tidy).max()))
        tidy = np.where(ulps <= 4, tidy, solution.z)
        value = min(solution.objective, problem.objective(tidy))
        floor = value - slack(value, solution.z)
        if solution.stationarity:
            through = itertools.product(*(np.flatnonzero(sides).tolist() for sides in zero.T))
            assert min(values[pins] for pins in through) >= floor, "local minimum"
        if solution.stationarity == "strong":
            pins = [None if sides.all() else int(sides[1]) for sides in zero.T]
            assert exact.piece_value(pins) >= floor, "strong"


def exact_differential(seeds, solve=solve, **options):
    counts = Counter()
    for seed in seeds:
        exact = ordinary_problem(seed)
        try:
            result = solve(exact.rounded(), **options)
            check_exactly(exact, result)
        except Exception as error:
            raise AssertionError(f"seed {seed} with {options}: {error!r}") from error
        counts[result.status] += 1
    return counts
