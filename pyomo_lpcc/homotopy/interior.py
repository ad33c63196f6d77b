"""The relaxation's optimum, by Mehrotra's predictor and corrector from a point of the curve."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.linalg import LinAlgError

from pyomo_lpcc.linalg.newton import DenseSystem, Factorise, SparseSystem
from pyomo_lpcc.problem import Multipliers, Vector

MOST_STEPS, TO_BOUNDARY = 60, 0.9995
REGULARISATION = 1e-10
# Points are offered once the gap is this small, and the method ends when it is this small.
NEARLY_CLOSED, CLOSED = 3e-9, 1e-13


def interior_points(
    system: DenseSystem | SparseSystem, z: Vector, s: Vector, u: Vector, pi: Vector
) -> Iterator[tuple[Vector, Multipliers] | None]:
    """After each step: the point and its multipliers if they may be optimal, or else None."""
    form, factorise, safety = system.form, system.factoriser(), 1.0
    for _ in range(MOST_STEPS if len(s) else 0):
        try:
            z, s, u, pi = _step(system, factorise, safety, z, s, u, pi)
        except LinAlgError:
            if (safety := 100 * safety) > 1e6:
                return
            continue
        gap = s @ u / (1 + abs(form.problem.objective(z[: form.problem.size])))
        if not np.isfinite(gap):
            return
        yield (z[: form.problem.size], form.multipliers(u, pi)) if gap <= NEARLY_CLOSED else None
        if gap <= CLOSED:
            return


def _step(
    system: DenseSystem | SparseSystem,
    factorise: Factorise,
    safety: float,
    z: Vector,
    s: Vector,
    u: Vector,
    pi: Vector,
) -> tuple[Vector, Vector, Vector, Vector]:
    form, n, k = system.form, len(z), len(s)
    d, floor = u / s, REGULARISATION * safety
    solve = factorise(d, np.zeros(form.pairs), floor, floor, 1e-15 * safety)
    error = system.matrix @ z - form.limit
    error[:k] -= s
    target = np.zeros(k)
    for corrector in (False, True):
        force = form.gradient(z) + system.transposed @ np.concatenate([d * error[:k] - target, pi])
        dx = solve(-np.concatenate([force, error[k:]]))
        ds = (system.matrix @ dx[:n])[:k] + error[:k]
        du = target - u - d * ds
        primal, dual = (1 / max(1.0, (-dv / v).max() / TO_BOUNDARY) for v, dv in ((s, ds), (u, du)))
        if not corrector:
            centring = ((s + primal * ds) @ (u + dual * du) / (s @ u)) ** 2
            target = (max(centring, 1e-3) * (s @ u) / k - primal * dual * ds * du) / s
            del ds, du
    if form.problem.hessian is not None:
        primal = dual = min(primal, dual)
    return z + primal * dx[:n], s + primal * ds, u + dual * du, pi + dual * dx[n:]
