"""An exact reference for quadratic objectives as users write them, in rational arithmetic.

The objectives hold squares weighted by 1e2 to 1e8 beside linear costs, flat directions, rays,
slight concavity, and least squares on uncentred data. The truth is that of the decimals as written.
Each problem is solved through Pyomo, and every third also multiplied out, from arrays.

A long run:  python -m tests.long_runs squares
"""

import itertools
import math
import random
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import ComplementarityList, complements

from pyomo_lpcc import solve
from pyomo_lpcc.modelling.reading import extract
from tests.support import solve_model

TOLERANCE = 1e-6
# No vertex of these problems lies so far off, so a minimum beyond the second is on a ray.
FAR, BOTTOMLESS = 10**60, -(10**45)


def exact(values):
    return np.array([Fraction(x) for x in values], object)


def restricted(affine):
    """A function that eliminates one coordinate from rows, given that ``affine`` is zero."""
    j = np.flatnonzero(affine)[0]
    ratio, others = -np.delete(affine, j) / affine[j], np.delete(np.arange(len(affine)), j)
    return lambda matrix: matrix[:, others] + np.outer(matrix[:, j], ratio)


def lowest(form):
    """The least value of ``x'form x`` with x's last entry 1, and that x, if there is only one."""
    rest, steps = form, []
    while len(rest) > 1:
        if rest[0, 0] <= 0:
            return None
        steps.append(-rest[0, 1:] / rest[0, 0])
        rest = rest[1:, 1:] + np.outer(rest[1:, 0], steps[-1])
    x = exact([1])
    for step in reversed(steps):
        x = np.r_[exact([step @ x]), x]
    return rest[0, 0], x


def least(form, limits, pairs):
    """Over the bounded set ``limits x >= 0``, whose first rows are the sides of the pairs."""
    best, seen = math.inf, set()

    def visit(form, limits, face):
        nonlocal best
        fixed = [not row[:-1].any() for row in limits]
        if any(row[-1] < 0 for row in limits[fixed]):
            return
        onward = range(len(limits))
        if (found := lowest(form)) is not None:
            if found[0] >= best:
                return
            slacks = limits @ found[1]
            onward = np.flatnonzero(slacks < 0).tolist()
            for i in range(0, 2 * pairs, 2):
                onward += [i, i + 1] * bool(slacks[i] > 0 < slacks[i + 1])
            if not onward:
                best = found[0]
        for i in onward:
            if not fixed[i] and face | {i} not in seen:
                seen.add(face | {i})
                on = restricted(limits[i])
                visit(on(on(form).T), on(limits), face | {i})

    visit(form, limits, frozenset())
    return best if best > BOTTOMLESS else -math.inf


@dataclass
class Written:
    """An affine function is its coefficients and then its constant."""

    linear: np.ndarray
    squares: list  # (weight, affine)
    bounds: list
    rows: list  # affine functions that are at least zero
    sides: list  # two for each pair

    @property
    def is_convex(self):
        return all(weight > 0 for weight, _ in self.squares)

    def form(self):
        last = exact([0] * len(self.bounds) + [1])
        half = np.outer(last, self.linear) / 2
        return sum((weight * np.outer(a, a) for weight, a in self.squares), half + half.T)

    def minimum(self, pinned=(), centre=None, radius=0):
        n, limits = len(self.bounds), [*self.sides, *self.rows, *(-self.sides[i] for i in pinned)]
        for j, (low, high) in enumerate(self.bounds):
            low, high = -FAR - j if low is None else low, FAR + j if high is None else high
            if radius:
                low, high = max(low, centre[j] - radius), min(high, centre[j] + radius)
            unit = [int(i == j) for i in range(n)]
            limits += [exact([*unit, -low]), -exact([*unit, -high])]
        return least(self.form(), np.array(limits), len(self.sides) // 2)

    def model(self):
        def rounded(number):
            return None if number is None else float(number)

        def body(affine):
            terms = (float(k) * x for k, x in zip(affine, m.z.values(), strict=False))
            return sum(terms) + float(affine[-1])

        m = pyo.ConcreteModel()
        m.z = pyo.Var(range(len(self.bounds)), bounds=lambda _, j: (*map(rounded, self.bounds[j]),))
        squares = sum(float(weight) * body(a) ** 2 for weight, a in self.squares)
        m.cost = pyo.Objective(expr=body(self.linear) + squares)
        m.rows, m.pairs = pyo.ConstraintList(), ComplementarityList()
        for row in self.rows:
            m.rows.add(body(row) >= 0)
        for a, b in zip(self.sides[::2], self.sides[1::2], strict=True):
            m.pairs.add(complements(body(a) >= 0, body(b) >= 0))
        return m


def written_problem(seed):
    """A blend with soft constraints, the same with a slight concavity, or a fit."""
    rng = random.Random(seed)
    n, size = rng.randint(2, 4), rng.choice([1, 1, 100, 10**4])
    step, kind = rng.choice([1, 10, 100]), rng.choice("sssssccff")

    def number(least=-3, most=3):
        return Fraction(rng.randint(least * step, most * step), step)

    z = [size * number(0) * (rng.random() < 0.8) for _ in range(n)]

    def affine(value, single=False):
        a = [number() * (rng.random() < 0.8) for _ in z] if rng.random() < 0.7 else [1] * n
        if single or not any(a):
            a = [int(j == 0) for j in rng.sample(range(n), n)]
        return exact([*a, value - exact(a) @ exact(z)])

    boxed = rng.choice([0.2, 0.6, 1.0])
    bounds = [
        (rng.choice([0, 0, 0, -size] + [None] * (boxed < 1)), x + size * rng.randint(1, 4))
        for x in z
    ]
    bounds = [(low, high if rng.random() < boxed else None) for low, high in bounds]
    base = rng.choice([0, 0, 30])
    linear = exact([*(base + number(-9, 9) for _ in z), 0])
    squares = [
        (
            10 ** rng.randint(2, 8),
            affine(size * number() * (rng.random() < 0.3), rng.random() < 0.1),
        )
        for _ in range(rng.choice([1, 1, 1, 2, 2, 3]))
    ]
    squares += [(number(1), affine(number(), rng.random() < 0.6))] * (rng.random() < 0.25)
    if kind == "c":
        squares.append((-Fraction(1, 10 ** rng.randint(1, 4)), affine(0, rng.random() < 0.7)))
    if kind == "f":
        first, level = rng.choice([0, 20, 300, 2000]), rng.choice([0, 50, 10**4, 10**6])
        powers, count = rng.random() < 0.5, rng.randint(n - 1, 21)
        squares, linear = [], linear * (rng.random() < 0.2)
        for t in range(count):
            a = [(first + t) ** k if powers or not k else first + number() for k in range(n)]
            squares.append((1, exact([*a, -level - number(0) * t - number()])))
        bounds = [bound if rng.random() < 0.3 else (None, None) for bound in bounds]
    rows = [affine(size * number(0, 2)) for _ in range(rng.choice([0, 0, 1, 2]))]
    rows += [-row for row in rows[:1] if rng.random() < 0.3]
    sides = [
        affine(value, rng.random() < 0.6)
        for _ in range(rng.choice([0, 1, 1, 2]))
        for value in rng.sample([0, size * number(0)], 2)
    ]
    return Written(linear, squares, bounds, rows, sides)


def check_written(written, best, result, z, model):
    """Assert every claim. With no model, the arrays hold the objective only to their rounding."""
    assert result.status != "infeasible" or best == math.inf, "infeasible"
    assert result.status != "unbounded" or best == -math.inf, "unbounded"
    if z is None:
        assert result.bound is None or result.bound <= best + TOLERANCE * abs(result.bound), "bound"
        return
    x = exact([*z, 1])
    value = x @ written.form() @ x
    slack = TOLERANCE * max(1, abs(value))
    if model is None:
        slack += 1e-14 * sum(abs(w) * (abs(a) @ abs(x)) ** 2 for w, a in written.squares)
    assert abs(result.objective - (value if model is None else model.cost())) <= slack, "objective"
    assert result.status != "optimal" or value <= best + slack, "optimal"
    assert result.bound is None or result.bound <= best + slack, "bound"
    for limit in written.rows + written.sides:
        assert limit @ x >= -TOLERANCE - 1e-14 * (abs(limit) @ abs(x)), "point"
    sides = np.array([float(side @ x) for side in written.sides]).reshape(-1, 2)
    assert (sides.min(axis=1) <= TOLERANCE + 1e-13 * abs(z).max()).all(), "pair"
    if result.status == "locally_optimal":
        zero = sides <= np.maximum(sides.min(axis=1, keepdims=True), 1e-9)
        radius = 0 if written.is_convex else Fraction(max(1, abs(z).max()) / 10**5)
        for pinned in itertools.product(*(2 * i + np.flatnonzero(p) for i, p in enumerate(zero))):
            assert written.minimum(pinned, x, radius) >= value - slack, "local minimum"


def outcomes(seed, **options):
    written = written_problem(seed)
    best, model = written.minimum(), written.model()
    kind = "convex" if written.is_convex else "concave"
    result = solve_model(model, **options).lpcc
    # A variable that is in no term keeps no value.
    used = [variable.index() for variable in extract(model).variables]

    def point(result):
        if result.z is None:
            return None
        z = np.array([float(low or 0) for low, _ in written.bounds])
        z[used] = result.z[: len(used)]
        return z

    check_written(written, best, result, point(result), model)
    yield kind, result.status
    if seed % 3 == 0:
        result = solve(extract(model).problem, **options)
        check_written(written, best, result, point(result), None)
        yield f"{kind}, multiplied out", result.status


def squares_differential(seeds, **options):
    counts = Counter()
    for seed in seeds:
        try:
            counts.update(outcomes(seed, **options))
        except Exception as error:
            raise AssertionError(f"seed {seed} with {options}: {error!r}") from error
    return counts
