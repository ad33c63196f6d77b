"""Small random problems, and points of each of their pieces found by SciPy alone."""

import itertools

import numpy as np
from scipy.optimize import linprog

from pyomo_lpcc import LPCC


def follower_problem(seed):
    """A leader's x in [0, 2] moves the costs and limits of a follower with two variables y.

    The columns are x, y, and the multipliers u of the follower's two rows. The pairs are
    y against its reduced cost, and u against its row's slack.
    """
    rng = np.random.default_rng(seed)
    usage = rng.integers(1, 4, (2, 2))
    price_effect, limit_effect = rng.integers(-1, 2, (2, 2, 2))
    zero = np.zeros((2, 2))
    return LPCC(
        rng.integers(-5, 6, 6) * [1, 1, 1, 1, 0.5, 0.25],
        lower=0,
        upper=[2, 2, 9, 9, 20, 20],
        left=np.eye(6)[2:],
        right=np.block([[price_effect, zero, usage.T], [limit_effect, -usage, zero]]),
        right_offset=np.r_[-rng.integers(1, 6, 2), rng.integers(4, 9, 2)],
    )


def least_on_piece(problem, pins, cost, cutoff=1e9):
    """The minimiser of ``cost`` with these sides (0 left, 1 right, 2 none) at zero, or None."""
    sides = np.vstack([problem.left.toarray(), problem.right.toarray()])
    offsets = np.r_[problem.left_offset, problem.right_offset]
    pinned = [side * problem.pairs + pair for pair, side in enumerate(pins) if side < 2]
    rows = problem.rows.toarray()
    matrix = np.vstack([-sides, sides[pinned], rows, -rows, problem.cost])
    limit = np.r_[offsets, -offsets[pinned], problem.row_upper, -problem.row_lower, cutoff]
    finite = np.isfinite(limit)
    bounds = np.column_stack([problem.lower, problem.upper])
    return linprog(cost, matrix[finite], limit[finite], bounds=bounds).x


def points_of_all_pieces(problem, costs, cutoff=1e9):
    """The minimiser of each cost on each piece, among the points at or below the cutoff."""
    points = []
    for pins in itertools.product((0, 1), repeat=problem.pairs):
        for cost in costs:
            z = least_on_piece(problem, pins, cost, cutoff)
            if z is None:
                break
            points.append(z)
    return np.array(points)
