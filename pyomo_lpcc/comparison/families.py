"""Seeded families of test problems."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.comparison.case import Case
from pyomo_lpcc.problem import LPCC

INF = np.inf

# Builds a case where it is needed, so that a benchmark holds one at a time.
Recipe = Callable[[], Case]


def _zeros(rows: int, columns: int) -> sp.csr_array:
    return sp.csr_array((rows, columns))


def _bilevel(
    name: str,
    cost: Any,
    x_upper: Any,
    rows: Any,
    row_lower: Any,
    follower_cost: Any,
    on_x: Any,
    on_y: Any,
    rhs: Any,
    cost_on_x: Any = None,
) -> Case:
    """KKT form over (x, y, u), 0 <= x <= x_upper, of the follower
    min (follower_cost + cost_on_x x)'y  subject to  on_x x + on_y y >= rhs."""
    on_x, on_y = sp.csr_array(on_x), sp.csr_array(on_y)
    nx, ny, m, k = on_x.shape[1], on_y.shape[1], len(rhs), len(row_lower)
    stationarity = sp.hstack(
        [_zeros(ny, nx) if cost_on_x is None else cost_on_x, _zeros(ny, ny), -on_y.T]
    )
    return Case(
        name,
        LPCC(
            np.r_[cost, np.zeros(nx + ny + m - len(cost))],
            lower=np.r_[np.zeros(nx), np.full(ny, -INF), np.zeros(m)],
            upper=np.r_[x_upper, np.full(ny + m, INF)],
            rows=sp.vstack([sp.hstack([sp.csr_array(rows), _zeros(k, m)]), stationarity]),
            row_lower=np.r_[row_lower, -follower_cost],
            row_upper=np.r_[np.full(k, INF), -follower_cost],
            left=sp.hstack([_zeros(m, nx + ny), sp.eye_array(m)]),
            left_offset=np.zeros(m),
            right=sp.hstack([on_x, on_y, _zeros(m, m)]),
            right_offset=-rhs,
        ),
    )


def monotone(m: int, seed: int, n: int = 2, k: int = 20, density: float = 0.2) -> Case:
    """The paper's form, with a dense, rank-deficient monotone M and a degenerate point."""
    rng = np.random.default_rng(seed)

    def draw(low: int, high: int, shape: tuple[int, int]) -> Any:
        return rng.integers(low, high + 1, shape) * (rng.random(shape) < density)

    x, y = rng.integers(0, 11, n), rng.integers(0, 11, m) * (np.arange(m) < m / 3)
    A, B, N = draw(-5, 6, (k, n)), draw(-5, 6, (k, m)), draw(-5, 6, (m, n))
    root, skew = draw(-5, 6, (m, int(0.3 * m))), np.triu(draw(-2, 2, (m, m)))
    M = root @ root.T + skew - skew.T
    f = A @ x + B @ y - rng.integers(1, 12, k)
    q = -N @ x - M @ y + rng.integers(1, 12, m) * (np.arange(m) >= 2 * m / 3)
    return Case(
        f"monotone-{m}x{n}-{seed}",
        LPCC(
            rng.integers(0, 11, n + m),
            lower=np.zeros(n + m),
            upper=np.full(n + m, INF),
            rows=np.hstack([A, B]),
            row_lower=f,
            row_upper=np.full(k, INF),
            left=np.hstack([np.zeros((m, n)), np.eye(m)]),
            left_offset=np.zeros(m),
            right=np.hstack([N, M]),
            right_offset=q,
        ),
    )


def bilevel(n: int, seed: int, coupled: bool = False) -> Case:
    """A dense linear bilevel problem; coupled leader rows make feasibility itself hard."""
    rng = np.random.default_rng(seed)
    k = n // 2
    on_x, on_y = rng.normal(size=(k, n)), rng.normal(size=(k, n))
    x, y = rng.random(n) * 10, rng.random(n) * 10
    rhs = np.r_[on_x @ x + on_y @ y - rng.random(k) * 5, np.zeros(n), np.full(n, -10)]
    rows = np.hstack([rng.normal(size=(k, n)), rng.normal(size=(k, n)) * coupled])
    row_lower = rows @ np.r_[x, y] - rng.random(k) * 5 - 10 * coupled
    return _bilevel(
        f"{'coupled' if coupled else 'bilevel'}-{n}-{seed}",
        rng.normal(size=2 * n),
        np.full(n, 10),
        rows,
        row_lower,
        rng.normal(size=n),
        np.vstack([on_x, np.zeros((2 * n, n))]),
        np.vstack([on_y, np.eye(n), -np.eye(n)]),
        rhs,
    )


def box_qp(n: int, seed: int) -> Case:
    """The KKT points of a nonconvex QP on the unit box: the feasible set is isolated points."""
    rng = np.random.default_rng(seed)
    Q = np.triu(rng.integers(-50, 51, (n, n)) * (rng.random((n, n)) < 0.5))
    Q, c, eye = Q + np.triu(Q, 1).T, rng.integers(-100, 101, n), np.eye(n)
    return Case(
        f"boxqp-{n}-{seed}",
        LPCC(
            np.r_[c / 2, np.full(n, -0.5)],
            lower=np.zeros(2 * n),
            upper=np.r_[np.ones(n), abs(Q).sum(1) + abs(c)],
            rows=np.zeros((0, 2 * n)),
            row_lower=[],
            row_upper=[],
            left=np.eye(2 * n),
            left_offset=np.zeros(2 * n),
            right=np.block([[Q, eye], [-eye, 0 * eye]]),
            right_offset=np.r_[c, np.ones(n)],
        ),
    )


def obstacle(side: int, seed: int) -> Case:
    """Load a membrane above an obstacle so that it follows a target shape in the 1-norm."""
    rng = np.random.default_rng(seed)
    m, load = side * side, 100 / (side + 1) ** 2
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    X, Y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0, 1, side)] * 2))
    target = np.maximum(
        0, np.sin(rng.uniform(5, 9) * X + rng.random()) * np.cos(rng.uniform(4, 8) * Y)
    )
    eye, zero = sp.eye_array(m), _zeros(m, m)
    return Case(
        f"obstacle-{side}-{seed}",
        LPCC(
            np.r_[np.full(m, 0.05), np.zeros(m), np.ones(m)],
            lower=np.zeros(3 * m),
            upper=np.r_[np.full(m, 2.0), np.full(2 * m, INF)],
            rows=sp.block_array([[zero, -eye, eye], [zero, eye, eye]]),
            row_lower=np.r_[-target, target],
            row_upper=np.full(2 * m, INF),
            left=sp.hstack([zero, eye, zero]),
            left_offset=np.zeros(m),
            right=sp.hstack([-load * eye, sp.kronsum(line, line), zero]),
            right_offset=np.full(m, load),
        ),
    )


def tariff(hours: int, seed: int) -> Case:
    """Choose hourly rebates so that a battery trading on price follows a wanted profile."""
    rng = np.random.default_rng(seed)
    phase = np.arange(hours) * np.pi / 12
    price = 30 + 10 * np.sin(phase) + rng.normal(0, 3, hours)
    wanted = np.clip(np.sin(phase + 2) + rng.normal(0, 0.3, hours), -1, 1)
    eye, zero = sp.eye_array(hours), _zeros(hours, hours)
    charge = eye - sp.eye_array(hours, k=-1)
    return _bilevel(
        f"tariff-{hours}-{seed}",
        np.r_[np.full(hours, 0.05), np.ones(hours)],
        np.r_[np.full(hours, 15.0), np.full(hours, INF)],
        sp.block_array([[zero, eye, -charge], [zero, eye, charge]]),
        np.r_[-wanted, wanted],
        charge.T @ price,
        _zeros(4 * hours, 2 * hours),
        sp.vstack([eye, -eye, charge, -charge]),
        np.r_[np.zeros(hours), np.full(hours, -4), -np.ones(2 * hours)],
        sp.hstack([-charge.T, zero]),
    )


def inverse_qp(m: int, seed: int) -> Case:
    """The convex QP and solution nearest to noisy targets; sparse data whose factors fill in."""
    rng = np.random.default_rng(seed)
    n = 3 * m // 4

    def draw(rows: int) -> Any:
        return sp.random_array(
            (rows, n),
            density=min(1, 5 / n),
            rng=rng,
            data_sampler=lambda size: rng.uniform(-1, 1, size),
        )

    root = draw(n)
    Q, A = root @ root.T + 0.5 * sp.eye_array(n), draw(m)
    x, active = rng.normal(size=n), rng.random(m) < 0.5
    multiplier = rng.uniform(0, 10, m) * active
    rhs = A @ x - rng.uniform(0, 10, m) * ~active
    size = 2 * n + m
    target, eye = (
        np.r_[x, rhs, A.T @ multiplier - Q @ x] + rng.normal(size=size),
        sp.eye_array(size),
    )
    rows = sp.vstack(
        [
            sp.hstack([Q, _zeros(n, m), sp.eye_array(n), -A.T, _zeros(n, size)]),
            sp.hstack([-eye, _zeros(size, m), eye]),
            sp.hstack([eye, _zeros(size, m), eye]),
        ]
    )
    return Case(
        f"inverseqp-{m}-{seed}",
        LPCC(
            np.r_[np.zeros(size + m), np.ones(size)],
            lower=np.r_[np.full(size, -INF), np.zeros(m + size)],
            upper=np.full(2 * size + m, INF),
            rows=rows,
            row_lower=np.r_[np.zeros(n), -target, target],
            row_upper=np.r_[np.zeros(n), np.full(2 * size, INF)],
            left=sp.hstack([_zeros(m, size), sp.eye_array(m), _zeros(m, size)]),
            left_offset=np.zeros(m),
            right=sp.hstack([A, -sp.eye_array(m), _zeros(m, n + m + size)]),
            right_offset=np.zeros(m),
        ),
    )


def moderate(seed: int) -> list[Recipe]:
    """Up to 100 pairs."""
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
    """About half as many pairs as ``large``."""
    return _one_of_each((250, 75, 75, 35, 360, 500), seed)


def large(seed: int) -> list[Recipe]:
    """300 to 2,880 pairs."""
    return _one_of_each((500, 150, 150, 50, 720, 1000), seed)


def huge(seed: int) -> list[Recipe]:
    """35,040 and 22,500 pairs, after a tariff of a tenth the size to show the growth."""
    return [partial(tariff, 876, seed), partial(tariff, 8760, seed), partial(obstacle, 150, seed)]


def resolve(seed: int) -> list[Recipe]:
    """The problems on which warm starts are measured."""
    sizes = [(tariff, 24), (tariff, 720), (tariff, 8760), (obstacle, 10), (obstacle, 50)]
    return [partial(family, size, seed) for family, size in sizes]


def _one_of_each(sizes: tuple[int, ...], seed: int) -> list[Recipe]:
    families: list[Callable[[int, int], Case]] = [
        monotone,
        bilevel,
        box_qp,
        obstacle,
        tariff,
        inverse_qp,
    ]
    return [partial(family, size, seed) for family, size in zip(families, sizes, strict=True)]
