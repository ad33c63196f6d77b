"""The relaxation's optimum, by Mehrotra's predictor and corrector from a point of the curve."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.linalg import LinAlgError

from pyomo_lpcc.linalg.newton import DenseSystem, SparseSystem
from pyomo_lpcc.problem import Multipliers, Vector

MOST_STEPS, TO_BOUNDARY = 60, 0.9995
REGULARISATION = 1e-10
# Points are offered once the gap is this small, and the method ends when it is this small.
NEARLY_CLOSED, CLOSED = 3e-9, 1e-13


def interior_points(
    system: DenseSystem | SparseSystem, z: Vector, s: Vector, u: Vector, pi: Vector
) -> Iterator[tuple[Vector, Multipliers] | None]:
    """After each step: the point and its multipliers if they may be optimal, or else None."""
    form, factorise = system.form, system.factoriser()
    n, k, safety = len(z), len(s), 1.0
    for _ in range(MOST_STEPS if k else 0):
        gaps, d = system.matrix @ z - form.limit, u / s
        gradient, error, floor = form.gradient(z), gaps[:k] - s, REGULARISATION * safety
        try:
            solve = factorise(d, np.zeros(form.pairs), floor, floor, 1e-15 * safety)
            target = np.zeros(k)
            for corrector in (False, True):
                force = system.transposed @ np.concatenate([d * error - target, pi])
                dx = solve(-np.concatenate([gradient + force, gaps[k:]]))
                ds = (system.matrix @ dx[:n])[:k] + error
                du = target - u - d * ds
                primal, dual = (
                    1 / max(1.0, (-dv / v).max() / TO_BOUNDARY) for v, dv in ((s, ds), (u, du))
                )
                if not corrector:
                    centring = ((s + primal * ds) @ (u + dual * du) / (s @ u)) ** 2
                    target = (max(centring, 1e-3) * (s @ u) / k - primal * dual * ds * du) / s
        except LinAlgError:
            if (safety := 100 * safety) > 1e6:
                return
            continue
        if form.problem.hessian is not None:
            primal = dual = min(primal, dual)
        z, s, u, pi = z + primal * dx[:n], s + primal * ds, u + dual * du, pi + dual * dx[n:]
        gap = s @ u / (1 + abs(form.problem.objective(z[: form.problem.size])))
        if not np.isfinite(gap):
            return
        yield (z[: form.problem.size], form.multipliers(u, pi)) if gap <= NEARLY_CLOSED else None
        if gap <= CLOSED:
            return
