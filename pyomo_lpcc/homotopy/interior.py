"""The relaxation's optimum, from a point of the curve, by Mehrotra's and Gondzio's correctors."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.linalg import LinAlgError

from pyomo_lpcc.homotopy.iterate import moved
from pyomo_lpcc.homotopy.tailored import Schedule, TailoredMap
from pyomo_lpcc.linalg.newton import System
from pyomo_lpcc.linalg.terms import Factorise
from pyomo_lpcc.problem import Multipliers, Vector

MOST_STEPS, TO_BOUNDARY = 60, 0.9995
REGULARISATION = 1e-10
# Gondzio's corrector is for steps shorter than this, and keeps products within this factor of mu.
LONG_ENOUGH, CENTRAL = 0.9, 10.0
# Points are offered once the gap is this small, and the method ends when it is this small.
NEARLY_CLOSED, CLOSED = 3e-9, 1e-13


def interior_points(
    system: System, z: Vector, s: Vector, u: Vector, pi: Vector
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


def cold_start(system: System, rng: np.random.Generator) -> tuple[Vector, Vector, Vector, Vector]:
    start = TailoredMap(system.form, Schedule(), np.ones(system.form.pairs), rng)
    return start.z0, start.s0, 1 / start.s0, np.zeros(system.form.equalities)


def _step(
    system: System,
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
    dx, ds, unmet = np.zeros(n + len(pi)), error[:k] - s, -error[k:]
    du = -u - d * ds
    del error

    def corrected(push: Vector) -> tuple[Vector, Vector, Vector]:
        """Raise the multipliers' targets. This also refines away the errors of earlier solves."""
        push += du
        force = system.transposed @ np.concatenate([u + push, -pi - dx[n:]])
        force -= form.gradient(z + dx[:n])
        change = solve(np.concatenate([force, unmet]))
        slacks = (system.matrix @ change[:n])[:k]
        push -= d * slacks
        change += dx
        slacks += ds
        return change, slacks, push

    dx, ds, du = corrected(np.zeros(k))
    unmet = np.zeros(len(pi))
    primal, dual = _longest(s, ds), _longest(u, du)
    reached = s @ u + primal * (ds @ u) + dual * (s @ du) + primal * dual * (ds @ du)
    mu = s @ u / k * np.clip(reached / (s @ u), 0.03, 1.0) ** 2
    dx, ds, du = corrected((mu - ds * du) / s)
    primal, dual = _longest(s, ds), _longest(u, du)
    # Where the factor is narrow, another solve costs as much as it saves.
    if min(primal, dual) < LONG_ENOUGH and not system.is_narrow:
        products = (s + min(1.0, 1.5 * primal + 0.1) * ds) * (u + min(1.0, 1.5 * dual + 0.1) * du)
        lack = np.clip(products, mu / CENTRAL, mu * CENTRAL) - products
        other = corrected(np.maximum(lack, -mu * CENTRAL) / s)
        lengths = _longest(s, other[1]), _longest(u, other[2])
        if sum(lengths) > primal + dual:
            (dx, ds, du), (primal, dual) = other, lengths
    if form.problem.hessian is not None:
        primal = dual = min(primal, dual)
    return (
        moved(z, dx[:n], primal),
        moved(s, ds, primal),
        moved(u, du, dual),
        moved(pi, dx[n:], dual),
    )


def _longest(positive: Vector, change: Vector) -> float:
    return 1 / max(1.0, -(change / positive).min() / TO_BOUNDARY)
