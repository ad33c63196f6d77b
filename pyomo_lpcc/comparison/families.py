"""Seeded families of linear test problems, and the suites of the benchmark that are made of them.

A seed must always give the same problem, because best known values are stored by seed. So the order
of the random draws must not change.

Below, "0 <= a perp b >= 0" says that a and b are the left and right sides of pairs.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.comparison.case import Case, Recipe
from pyomo_lpcc.problem import LPCC, Indices, Vector


def monotone(m: int, seed: int, n: int = 2, k: int = 20, density: float = 0.2) -> Case:
    """Return a problem in the form of Watson et al., with m pairs, n other variables and k rows.

        minimise c'x + d'y   subject to   x >= 0,   A x + B y >= f,
                                          0 <= y perp q + N x + M y >= 0

    M is monotone and rank-deficient. A feasible point is planted, at which a third of the pairs
    have both sides zero. ``density`` is the share of each random matrix's entries that are drawn.
    """
    rng = np.random.default_rng(seed)

    def random_matrix(low: int, high: int, shape: tuple[int, int]) -> Indices:
        """Return whole numbers from low to high in a random share of the entries, else zeros."""
        entries = rng.integers(low, high + 1, shape)
        return np.where(rng.random(shape) < density, entries, 0)

    in_first_third = np.arange(m) < m / 3
    in_last_third = np.arange(m) >= 2 * m / 3
    planted_x = rng.integers(0, 11, n)
    planted_y = np.where(in_first_third, rng.integers(0, 11, m), 0)
    A = random_matrix(-5, 6, (k, n))
    B = random_matrix(-5, 6, (k, m))
    N = random_matrix(-5, 6, (m, n))
    factor = random_matrix(-5, 6, (m, int(0.3 * m)))
    triangle = np.triu(random_matrix(-2, 2, (m, m)))
    M = factor @ factor.T + triangle - triangle.T
    f = A @ planted_x + B @ planted_y - rng.integers(1, 12, k)
    planted_right_sides = np.where(in_last_third, rng.integers(1, 12, m), 0)
    q = planted_right_sides - N @ planted_x - M @ planted_y
    problem = LPCC(
        rng.integers(0, 11, n + m),
        lower=np.zeros(n + m),
        upper=np.full(n + m, np.inf),
        rows=np.hstack([A, B]),
        row_lower=f,
        row_upper=np.full(k, np.inf),
        left=np.hstack([np.zeros((m, n)), np.eye(m)]),
        left_offset=np.zeros(m),
        right=np.hstack([N, M]),
        right_offset=q,
    )
    return Case(f"monotone-{m}x{n}-{seed}", problem)


def bilevel(n: int, seed: int, coupled: bool = False) -> Case:
    """Return a dense linear bilevel problem, in which each level has n variables in [0, 10].

    Each level has n // 2 random rows, which a planted point satisfies. If ``coupled``, the leader's
    rows hold the follower's variables too, which makes even a feasible point hard to find.
    """
    rng = np.random.default_rng(seed)
    k = n // 2
    follower_on_x = rng.normal(size=(k, n))
    follower_on_y = rng.normal(size=(k, n))
    planted_x = rng.random(n) * 10
    planted_y = rng.random(n) * 10
    follower_limits = follower_on_x @ planted_x + follower_on_y @ planted_y - rng.random(k) * 5

    leader_on_x = rng.normal(size=(k, n))
    leader_on_y = rng.normal(size=(k, n))
    if not coupled:
        leader_on_y = np.zeros((k, n))
    leader_rows = np.hstack([leader_on_x, leader_on_y])
    leader_limits = leader_rows @ np.r_[planted_x, planted_y] - rng.random(k) * 5
    if coupled:
        leader_limits = leader_limits - 10

    leader = _Leader(
        cost=rng.normal(size=2 * n), upper=np.full(n, 10.0), rows=leader_rows, limits=leader_limits
    )
    # The follower's last rows are y >= 0 and -y >= -10.
    follower = _Follower(
        cost=rng.normal(size=n),
        cost_on_x=_zeros(n, n),
        rows_on_x=np.vstack([follower_on_x, np.zeros((2 * n, n))]),
        rows_on_y=np.vstack([follower_on_y, np.eye(n), -np.eye(n)]),
        limits=np.r_[follower_limits, np.zeros(n), np.full(n, -10)],
    )
    family = "coupled" if coupled else "bilevel"
    return Case(f"{family}-{n}-{seed}", _kkt_form(leader, follower))


def box_qp(n: int, seed: int) -> Case:
    """Return the problem of finding the best KKT point of a nonconvex QP on the unit box.

    The QP minimises c'x + x'Q x / 2 over n variables, and u holds the multipliers of x <= 1. At a
    KKT point its value is (c'x - sum(u)) / 2, which is linear. The feasible set is isolated points:

        0 <= x perp c + Q x + u >= 0,   0 <= u perp 1 - x >= 0
    """
    rng = np.random.default_rng(seed)
    entries = rng.integers(-50, 51, (n, n))
    triangle = np.triu(np.where(rng.random((n, n)) < 0.5, entries, 0))
    Q = triangle + np.triu(triangle, 1).T
    c = rng.integers(-100, 101, n)
    largest_multipliers = abs(Q).sum(axis=1) + abs(c)
    identity = np.eye(n)
    problem = LPCC(
        np.r_[c / 2, np.full(n, -0.5)],
        lower=np.zeros(2 * n),
        upper=np.r_[np.ones(n), largest_multipliers],
        rows=np.zeros((0, 2 * n)),
        row_lower=[],
        row_upper=[],
        left=np.eye(2 * n),
        left_offset=np.zeros(2 * n),
        right=np.block([[Q, identity], [-identity, np.zeros((n, n))]]),
        right_offset=np.r_[c, np.ones(n)],
    )
    return Case(f"boxqp-{n}-{seed}", problem)


def obstacle(side: int, seed: int) -> Case:
    """Return the problem of pushing a membrane above a floor into a target shape, in the 1-norm.

    The membrane is a grid of side x side points. The variables are the force, the height, and the
    distance from the target at each point. With the discrete Laplacian L, the pairs are

        0 <= height perp L height + load (1 - force) >= 0
    """
    points = side * side
    load = 100 / (side + 1) ** 2
    second_difference = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    laplacian = sp.kronsum(second_difference, second_difference)
    target = membrane_target(side, seed).ravel()
    identity = sp.eye_array(points)
    zero = _zeros(points, points)
    problem = LPCC(
        np.r_[np.full(points, 0.05), np.zeros(points), np.ones(points)],
        lower=np.zeros(3 * points),
        upper=np.r_[np.full(points, 2.0), np.full(2 * points, np.inf)],
        rows=sp.block_array([[zero, -identity, identity], [zero, identity, identity]]),
        row_lower=np.r_[-target, target],
        row_upper=np.full(2 * points, np.inf),
        left=sp.hstack([zero, identity, zero]),
        left_offset=np.zeros(points),
        right=sp.hstack([-load * identity, laplacian, zero]),
        right_offset=np.full(points, load),
    )
    return Case(f"obstacle-{side}-{seed}", problem)


def membrane_target(side: int, seed: int) -> Vector:
    """Return a random wave on a square grid of side x side points, cut off below zero."""
    rng = np.random.default_rng(seed)
    x_frequency = rng.uniform(5, 9)
    x_phase = rng.random()
    y_frequency = rng.uniform(4, 8)
    coordinates = np.linspace(0, 1, side)
    x, y = np.meshgrid(coordinates, coordinates)
    return np.maximum(0, np.sin(x_frequency * x + x_phase) * np.cos(y_frequency * y))


def tariff(hours: int, seed: int) -> Case:
    """Return the problem of choosing hourly rebates so that a battery follows a wanted profile.

    The follower is a battery that holds 0 to 4 units, moves at most 1 unit an hour, and minimises
    what it pays at the price less the rebate. Its variables are its level in each hour. The
    leader's are the rebates, and the distances of the battery's charging from the profile. Each
    hour has four pairs.
    """
    rng = np.random.default_rng(seed)
    phase = np.arange(hours) * np.pi / 12
    price = 30 + 10 * np.sin(phase) + rng.normal(0, 3, hours)
    wanted = np.clip(np.sin(phase + 2) + rng.normal(0, 0.3, hours), -1, 1)
    identity = sp.eye_array(hours)
    zero = _zeros(hours, hours)
    # This matrix turns the levels into the amount charged in each hour.
    charging = identity - sp.eye_array(hours, k=-1)
    leader = _Leader(
        cost=np.r_[np.full(hours, 0.05), np.ones(hours), np.zeros(hours)],
        upper=np.r_[np.full(hours, 15.0), np.full(hours, np.inf)],
        rows=sp.block_array([[zero, identity, -charging], [zero, identity, charging]]),
        limits=np.r_[-wanted, wanted],
    )
    follower = _Follower(
        cost=charging.T @ price,
        cost_on_x=sp.hstack([-charging.T, zero]),
        rows_on_x=_zeros(4 * hours, 2 * hours),
        rows_on_y=sp.vstack([identity, -identity, charging, -charging]),
        limits=np.r_[np.zeros(hours), np.full(hours, -4), -np.ones(2 * hours)],
    )
    return Case(f"tariff-{hours}-{seed}", _kkt_form(leader, follower))


def inverse_qp(m: int, seed: int) -> Case:
    """Return the problem of fitting a convex QP's data and solution to noisy targets.

    The QP minimises c'x + x'Q x / 2 subject to the m rows A x >= b. The variables are x, b and c,
    then the rows' multipliers u, and then the distances of x, b and c from their targets, whose sum
    is minimised. Q and A are sparse, but their factors fill in. The QP's optimality conditions are

        Q x + c - A'u = 0,   0 <= u perp A x - b >= 0
    """
    rng = np.random.default_rng(seed)
    n = 3 * m // 4

    def random_matrix(rows: int) -> sp.coo_array:
        """Return a matrix with n columns and about five entries from -1 to 1 in each row."""
        return sp.random_array(
            (rows, n),
            density=min(1, 5 / n),
            rng=rng,
            data_sampler=lambda size: rng.uniform(-1, 1, size),
        )

    factor = random_matrix(n)
    Q = factor @ factor.T + 0.5 * sp.eye_array(n)
    A = random_matrix(m)
    # The targets are a QP and its exact solution, plus noise.
    x = rng.normal(size=n)
    is_binding = rng.random(m) < 0.5
    u = np.where(is_binding, rng.uniform(0, 10, m), 0.0)
    b = A @ x - np.where(is_binding, 0.0, rng.uniform(0, 10, m))
    c = A.T @ u - Q @ x
    fitted = 2 * n + m
    target = np.r_[x, b, c] + rng.normal(size=fitted)

    identity = sp.eye_array(fitted)
    stationarity = sp.hstack([Q, _zeros(n, m), sp.eye_array(n), -A.T, _zeros(n, fitted)])
    distance_above = sp.hstack([-identity, _zeros(fitted, m), identity])
    distance_below = sp.hstack([identity, _zeros(fitted, m), identity])
    problem = LPCC(
        np.r_[np.zeros(fitted + m), np.ones(fitted)],
        lower=np.r_[np.full(fitted, -np.inf), np.zeros(m + fitted)],
        upper=np.full(2 * fitted + m, np.inf),
        rows=sp.vstack([stationarity, distance_above, distance_below]),
        row_lower=np.r_[np.zeros(n), -target, target],
        row_upper=np.r_[np.zeros(n), np.full(2 * fitted, np.inf)],
        left=sp.hstack([_zeros(m, fitted), sp.eye_array(m), _zeros(m, fitted)]),
        left_offset=np.zeros(m),
        right=sp.hstack([A, -sp.eye_array(m), _zeros(m, n + m + fitted)]),
        right_offset=np.zeros(m),
    )
    return Case(f"inverseqp-{m}-{seed}", problem)


class _Leader(NamedTuple):
    """Describe a leader: minimise cost'(x, y) with 0 <= x <= upper and rows (x, y) >= limits."""

    cost: Vector
    upper: Vector
    rows: Vector | sp.sparray
    limits: Vector


class _Follower(NamedTuple):
    """Describe a follower, who chooses y once the leader has chosen x.

    It minimises (cost + cost_on_x x)'y subject to rows_on_x x + rows_on_y y >= limits.
    """

    cost: Vector
    cost_on_x: sp.sparray
    rows_on_x: Vector | sp.sparray
    rows_on_y: Vector | sp.sparray
    limits: Vector


def _kkt_form(leader: _Leader, follower: _Follower) -> LPCC:
    """Return the leader's problem with the follower replaced by its KKT conditions.

    The variables are x, y, and the multipliers of the follower's rows. Each multiplier makes a pair
    with the slack of its row.
    """
    on_x = sp.csr_array(follower.rows_on_x)
    on_y = sp.csr_array(follower.rows_on_y)
    x_size = on_x.shape[1]
    y_size = on_y.shape[1]
    pairs = len(follower.limits)
    leader_row_count = len(leader.limits)
    leader_rows = sp.hstack([sp.csr_array(leader.rows), _zeros(leader_row_count, pairs)])
    stationarity = sp.hstack([follower.cost_on_x, _zeros(y_size, y_size), -on_y.T])
    return LPCC(
        np.r_[leader.cost, np.zeros(pairs)],
        lower=np.r_[np.zeros(x_size), np.full(y_size, -np.inf), np.zeros(pairs)],
        upper=np.r_[leader.upper, np.full(y_size + pairs, np.inf)],
        rows=sp.vstack([leader_rows, stationarity]),
        row_lower=np.r_[leader.limits, -follower.cost],
        row_upper=np.r_[np.full(leader_row_count, np.inf), -follower.cost],
        left=sp.hstack([_zeros(pairs, x_size + y_size), sp.eye_array(pairs)]),
        left_offset=np.zeros(pairs),
        right=sp.hstack([on_x, on_y, _zeros(pairs, pairs)]),
        right_offset=-follower.limits,
    )


def _zeros(rows: int, columns: int) -> sp.csr_array:
    """Return a sparse matrix of zeros."""
    return sp.csr_array((rows, columns))


def moderate(seed: int) -> list[Recipe]:
    """Return recipes for thirteen problems of up to 100 pairs, from all the families."""
    return [
        partial(monotone, 10, seed, k=5, density=0.7),
        partial(bilevel, 4, seed),
        partial(box_qp, 5, seed),
        partial(tariff, 4, seed),
        partial(inverse_qp, 8, seed),
        partial(monotone, 100, seed),
        partial(monotone, 60, seed, n=30),
        partial(bilevel, 24, seed),
        partial(bilevel, 24, seed, coupled=True),
        partial(box_qp, 25, seed),
        partial(obstacle, 10, seed),
        partial(tariff, 24, seed),
        partial(inverse_qp, 80, seed),
    ]


def half(seed: int) -> list[Recipe]:
    """Return a recipe from each family, with about half as many pairs as ``large`` has."""
    return [
        partial(monotone, 250, seed),
        partial(bilevel, 75, seed),
        partial(box_qp, 75, seed),
        partial(obstacle, 35, seed),
        partial(tariff, 360, seed),
        partial(inverse_qp, 500, seed),
    ]


def large(seed: int) -> list[Recipe]:
    """Return a recipe from each family, with 300 to 2,880 pairs."""
    return [
        partial(monotone, 500, seed),
        partial(bilevel, 150, seed),
        partial(box_qp, 150, seed),
        partial(obstacle, 50, seed),
        partial(tariff, 720, seed),
        partial(inverse_qp, 1000, seed),
    ]


def huge(seed: int) -> list[Recipe]:
    """Return recipes for tariffs of 3,504 and 35,040 pairs, and an obstacle of 22,500 pairs."""
    return [partial(tariff, 876, seed), partial(tariff, 8760, seed), partial(obstacle, 150, seed)]


def resolve(seed: int) -> list[Recipe]:
    """Return recipes for the tariffs and obstacles on which warm starts are measured."""
    return [
        partial(tariff, 24, seed),
        partial(tariff, 720, seed),
        partial(tariff, 8760, seed),
        partial(obstacle, 10, seed),
        partial(obstacle, 50, seed),
    ]
