"""Truth for quadratic objectives, convex or not, from the stationary point of every face.

A long run:  python -m tests.long_runs faces
"""

import itertools
from collections import Counter

import numpy as np

from pyomo_lpcc import LPCC, solve
from pyomo_lpcc.problem import copy_with


def least_within(problem, centre, radius):
    """The objective's least change from ``centre`` over the feasible points in a box around it."""
    n, eye, rows = problem.size, np.eye(problem.size), problem.rows.toarray()
    normals = np.vstack([eye, -eye, rows, -rows, problem.left.toarray(), problem.right.toarray()])
    body = rows @ centre
    box = np.minimum(np.r_[centre - problem.lower, problem.upper - centre], radius)
    slacks = np.concatenate(
        [box, body - problem.row_lower, problem.row_upper - body, *problem.sides(centre)]
    )
    slacks = np.where(abs(slacks) < 1e-8, 0.0, slacks)
    normals, slacks = normals[np.isfinite(slacks)], slacks[np.isfinite(slacks)]
    hessian = np.zeros((n, n)) if problem.hessian is None else problem.hessian.toarray()
    gradient, least = problem.cost + hessian @ centre, np.inf
    for k in range(n + 1):
        subsets = np.array(list(itertools.combinations(range(len(slacks)), k)), int)
        kkt, rhs = np.zeros((len(subsets), n + k, n + k)), np.zeros((len(subsets), n + k, 1))
        kkt[:, :n, :n], kkt[:, n:, :n] = hessian, normals[subsets]
        kkt[:, :n, n:] = normals[subsets].transpose(0, 2, 1)
        rhs[:, :n, 0], rhs[:, n:, 0] = -gradient, -slacks[subsets]
        regular = abs(np.linalg.det(kkt)) > 0.5  # the data are whole numbers
        moves = np.linalg.solve(kkt[regular], rhs[regular])[:, :n, 0]
        left = moves @ normals.T + slacks
        overlap = np.minimum(*np.split(left[:, -2 * problem.pairs :], 2, axis=1))
        error = 1e-11 * (1 + abs(moves).max(axis=1, keepdims=True))
        moves = moves[(left >= -error).all(axis=1) & (overlap <= error).all(axis=1)]
        least = (moves @ gradient + (moves @ hessian * moves).sum(axis=1) / 2).min(initial=least)
    return least


def small_quadratic(seed):
    """A third are convex, often singular. Another third have a product that a pair can cancel."""
    rng = np.random.default_rng(seed)
    n, m, k, density = (
        rng.integers(2, 5),
        rng.integers(1, 4),
        rng.integers(0, 3),
        rng.choice([0.5, 0.9]),
    )

    def draw(*shape, size=2):
        return rng.integers(-size, size + 1, shape) * (rng.random(shape) < density)

    left, right, rows, root = draw(m, n), draw(m, n), draw(k, n), draw(rng.integers(1, n + 1), n)
    plain = rng.random(m) < 0.7
    left[plain] = np.eye(n, dtype=int)[rng.integers(0, n, plain.sum())]
    z, side = np.maximum(draw(n), 0), rng.random(m) < 0.5
    half = [root.T @ root, draw(n, n), left.T @ (draw(m)[:, None] * right)][seed % 3]
    half = half + (seed % 6 == 5) * root.T @ root
    limit = rows @ z - rng.integers(0, 2, k) + 3 * (rng.random(k) < 0.1)
    return LPCC(
        draw(n, size=4),
        hessian=half + half.T,
        lower=rng.choice([-np.inf, 0, 0, -2], n),
        upper=rng.choice([np.inf, 2, 4, 4], n),
        rows=rows,
        row_lower=limit,
        row_upper=limit + rng.choice([np.inf, np.inf, 0, 2], k),
        left=left,
        left_offset=side * rng.integers(0, 3, m) - left @ z,
        right=right,
        right_offset=~side * rng.integers(0, 3, m) - right @ z,
    )


def true_minimum(problem):
    near, far = (least_within(problem, np.zeros(problem.size), radius) for radius in (1e3, 1e4))
    return -np.inf if far < near - 1e-2 else near


def check_quadratic(problem, result):
    best = true_minimum(problem)
    tolerance = 2e-6 * max(1, abs(best)) if np.isfinite(best) else 0
    assert result.status != "infeasible" or best == np.inf, "infeasible"
    assert result.status != "unbounded" or best == -np.inf, "unbounded"
    assert result.status != "optimal" or abs(result.objective - best) <= tolerance, "optimal"
    assert result.bound is None or result.bound <= best + tolerance, "bound"
    for rank, solution in enumerate(result.solutions):
        assert problem.violation(solution.z) <= 1e-6, "point"
        # A side that is not zero must stay so, or the box would reach another piece.
        sides = np.concatenate(problem.sides(solution.z))
        radius = sides[sides > 1e-6].min(initial=1e-2) / 10
        if rank or result.status == "locally_optimal":
            assert least_within(problem, solution.z, radius) >= -1e-6 * radius, "local minimum"
        if solution.stationarity:
            tangent = copy_with(problem, cost=problem.gradient(solution.z), hessian=None)
            # Ipopt stops the square root of its tolerance short of a degenerate corner.
            slope = 1e-3 if solution.finish == "ipopt" else 1e-6
            assert least_within(tangent, solution.z, radius) >= -slope * radius, "stationary"
    return best


def quadratic_differential(seeds, solve=solve, **options):
    counts = Counter()
    for seed in seeds:
        problem = small_quadratic(seed)
        try:
            result = solve(problem, **options)
            best = check_quadratic(problem, result)
        except Exception as error:
            raise AssertionError(f"seed {seed} with {options}: {error!r}") from error
        missed = result.objective is not None and not result.objective <= best + 1e-5 * (
            1 + abs(best)
        )
        counts[result.status + " above the minimum" * missed] += 1
    return counts
