"""Random nonconvex problems whose variables may run off: python -m tests.long_runs runaway"""

import numpy as np

from pyomo_lpcc import LPCC, solve


def open_problem(seed):
    """Small whole data, few bounds, and none, some or all of the variables integer."""
    rng = np.random.default_rng(seed)
    size, rows, pairs = rng.integers(3, 7), rng.integers(0, 3), rng.integers(1, 3)

    def sparse(*shape, share=0.5):
        return rng.integers(-3, 4, shape) * (rng.random(shape) < share)

    kind = rng.integers(0, 3, size)  # free, nonnegative or boxed
    kind[:pairs] = rng.integers(1, 3, pairs)
    limit = 10.0 * rng.integers(0, 9, rows)
    return LPCC(
        10 * sparse(size, share=0.8),
        hessian=sparse(size, size, share=0.25) + np.diag(rng.integers(0, 3, size)),
        lower=np.array([-np.inf, 0, -10])[kind],
        upper=np.array([np.inf, np.inf, 10])[kind],
        rows=sparse(rows, size),
        row_lower=np.where(rng.random(rows) < 0.3, limit, -np.inf),
        row_upper=limit,
        left=np.eye(pairs, size),
        right=sparse(pairs, size),
        right_offset=10 * rng.integers(0, 9, pairs),
        integer=rng.random(size) < rng.choice([0, 0.5, 0.5, 1]),
    )


def check_ray(problem, result):
    """Whole steps along the ray stay feasible, and the objective falls ever further."""
    point, ray = result.ray
    steps = ray[problem.integer]
    assert np.array_equal(steps, np.round(steps))
    for length in (0, 1, 7, 1000):
        z = point + length * ray
        assert problem.violation(z) <= 1e-6 + 1e-12 * abs(z).max()
    curvature = 0 if problem.hessian is None else ray @ (problem.hessian @ ray) / (ray @ ray)
    assert curvature < -1e-12 or (curvature < 1e-12 and problem.gradient(point) @ ray < 0)


def check_runaway(seed, **options):
    """With data below 100, a point beyond 1e7 has run off."""
    problem = open_problem(seed)
    result = solve(problem, **options)
    if result.status == "unbounded":
        check_ray(problem, result)
    elif result.solutions:
        assert abs(result.z).max() < 1e7, (seed, result.status, result.z)
    return result.status
