"""Truth by enumerating every piece, and the differential test built on it.

A long run:  python -m tests.long_runs enumeration
"""

import functools
import itertools
from collections import Counter

import numpy as np
from scipy.optimize import linprog

from pyomo_lpcc import LPCC, solve

TOLERANCE = 1e-6


def piece_value(problem, pins, is_bounded=False):
    """The least objective with the left (0) or right (1) sides pinned, or neither (None).

    ``is_bounded`` says that the objective is already known to have a lower bound.
    """
    sides = [problem.left.toarray(), problem.right.toarray()]
    offsets = [problem.left_offset, problem.right_offset]
    rows = problem.rows.toarray()
    A = [rows, -rows, -sides[0], -sides[1]]
    b = [problem.row_upper, -problem.row_lower, *offsets]
    for pair, side in enumerate(pins):
        if side is not None:
            A.append(sides[side][[pair]])
            b.append(-offsets[side][[pair]])
    A, b = np.vstack(A), np.concatenate(b)
    A, b = A[np.isfinite(b)], b[np.isfinite(b)]
    bounds = np.column_stack([problem.lower, problem.upper])
    integer = np.isin(np.arange(problem.size), problem.integer)

    if is_bounded:
        return _least(problem.cost, A, b, bounds, integer) + problem.constant
    # Three LPs that cannot be unbounded, so that no verdict rests on telling that case apart.
    if _least(0 * problem.cost, A, b, bounds, integer) == np.inf:
        return np.inf
    cone = np.where(np.isfinite(bounds), 0, np.sign(bounds))
    if linprog(problem.cost, A, 0 * b, bounds=cone).fun < -1e-9:
        return -np.inf
    return _least(problem.cost, A, b, bounds, integer) + problem.constant


def _least(cost, A, b, bounds, integer):
    """Where SciPy's MILP solver fails, the problem is split at a fraction of its relaxation."""
    found = linprog(cost, A, b, bounds=bounds, integrality=integer)
    if has_failed := found.status == 4:
        found = linprog(cost, A, b, bounds=bounds)
    if found.status == 2:
        return np.inf
    fractions = abs(found.x - np.round(found.x)) * integer
    if not has_failed or fractions.max() < 1e-9:
        return found.fun
    column, down, up = fractions.argmax(), bounds.copy(), bounds.copy()
    down[column, 1], up[column, 0] = np.floor(found.x[column]), np.ceil(found.x[column])
    return min(_least(cost, A, b, box, integer) for box in (down, up))


def all_piece_values(problem):
    pieces = itertools.product((0, 1), repeat=problem.pairs)
    relaxed = piece_value(problem, [None] * problem.pairs)
    if relaxed == np.inf:
        return dict.fromkeys(pieces, np.inf)
    return {pins: piece_value(problem, pins, relaxed > -np.inf) for pins in pieces}


def small_problem(seed, integers=False):
    """Small whole numbers and many zeros: degeneracy, ties and empty rows are common."""
    rng = np.random.default_rng(seed)
    n, m, k = rng.integers(1, 7), rng.integers(1, 6), rng.integers(0, 4)
    density = rng.choice([0.3, 0.5, 0.8])

    def draw(*shape, size=2):
        return rng.integers(-size, size + 1, shape) * (rng.random(shape) < density)

    left, right, rows = draw(m, n), draw(m, n), draw(k, n)
    plain = rng.random(m) < 0.6
    left[plain] = np.eye(n, dtype=int)[rng.integers(0, n, plain.sum())]
    left_offset, right_offset, limit = draw(m) * ~plain, draw(m, size=3), draw(k, size=3)
    lower = rng.choice([-np.inf, 0, 0, -2], n)
    if rng.random() < 0.65:  # plant a point that is feasible, or nearly so
        z, side = np.maximum(draw(n), 0), rng.random(m) < 0.5
        left_offset = side * rng.integers(0, 3, m) - left @ z
        right_offset = ~side * rng.integers(0, 3, m) - right @ z
        limit = rows @ z - rng.integers(0, 2, k)
    return LPCC(
        draw(n, size=3) + draw(n),
        lower=lower,
        upper=rng.choice([np.inf, np.inf, 2, 4], n),
        rows=rows,
        row_lower=limit,
        row_upper=limit + rng.choice([np.inf, np.inf, 0, 2], k),
        left=left,
        left_offset=left_offset,
        right=right,
        right_offset=right_offset,
        integer=np.flatnonzero((rng.random(n) < 0.5) & integers),
    )


def check_claims(problem, result, values):
    """Assert every claim in ``result`` against the values of all pieces of ``problem``."""
    best = min(values.values())
    if result.status == "infeasible":
        assert best == np.inf
    if result.status == "unbounded":
        assert best == -np.inf
    if result.status == "optimal":
        assert abs(result.objective - best) <= TOLERANCE * max(1, abs(best))
    if result.bound is not None:
        assert result.bound <= best + TOLERANCE * max(1, abs(result.bound))
    if result.status == "locally_optimal":
        assert result.stationarity
    assert bool(result.solutions) == (result.status in ("optimal", "locally_optimal", "feasible"))
    for solution in result.solutions:
        assert problem.violation(solution.z) <= TOLERANCE
        floor = solution.objective - TOLERANCE * max(1, abs(solution.objective))
        zero = np.array(problem.sides(solution.z)) <= 1e-8
        if solution.stationarity and not len(problem.integer):
            through = itertools.product(*(np.flatnonzero(sides).tolist() for sides in zero.T))
            assert min(values[pins] for pins in through) >= floor
            if solution.stationarity == "strong":
                pins = [None if sides.all() else int(sides[1]) for sides in zero.T]
                assert piece_value(problem, pins) >= floor


@functools.lru_cache(maxsize=100)
def _values_for_seed(seed, integers):
    """Enumerate a seed's problem once, though several tests solve it with other options."""
    return all_piece_values(small_problem(seed, integers))


def differential(seeds, integers=False, solve=solve, **options):
    """Check each seed's problem, and count the outcomes."""
    counts = Counter()
    for seed in seeds:
        problem = small_problem(seed, integers)
        try:
            result = solve(problem, **options)
            check_claims(problem, result, _values_for_seed(seed, integers))
        except Exception as error:
            raise AssertionError(f"seed {seed} with {options}") from error
        counts[result.status] += 1
        if result.solutions:
            counts[result.stationarity] += 1
            counts["degenerate"] += bool((np.maximum(*problem.sides(result.z)) < 1e-8).any())
    return counts
