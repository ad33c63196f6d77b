"""One long primal-dual step on the tailored map.

A fold is where the barrier function loses convexity, and in a large problem each one
involves only a few pairs. So nothing here lets one pair hold up the rest: curvature is
added pair by pair, and a slack that a step would overrun slightly is held back alone.
"""

from __future__ import annotations

import numpy as np
from numpy.linalg import LinAlgError

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.homotopy.tailored import TailoredMap
from pyomo_lpcc.linalg.newton import System
from pyomo_lpcc.problem import Vector

# It has settled once a step is nearly whole and moves no slack by more than SETTLED times its size.
WHOLE_STEP, SETTLED = 0.9, 1.5
# With no penalty there is no choice to wait for, and this share of the way may be left.
NEAR_ENOUGH = 0.3
# A step may overrun a slack by OVERRUN L t^(1/4); the slack keeps KEPT_SLACK of itself.
OVERRUN, KEPT_SLACK, KEPT_MULTIPLIER = 0.03, 0.02, 0.1
LEAST_CENTRALITY = 0.4
# This share of the slacks may overrun by up to this factor more, and need not settle.
FORGIVEN_SHARE, FORGIVEN_FACTOR = 1e-3, 30.0
EARLY_SHARE = 3e-3  # before the penalty comes in
VAST_FACTOR = 1e5  # on a vast horizon
# A step this short raises the Levenberg-Marquardt damping; any other lets it decay.
SHORT_STEP, DAMPING_RISE, DAMPING_DECAY = 0.1, 10.0, 1.3
# A heavy penalty cancels the barrier on a separated pair's open side. This share of it damps the
# steps, which would otherwise fly off along that side.
PENALTY_DAMPING, EASING = 3e-4, 0.1
# Added curvature slows the last pairs down. Below this t it is trimmed, where a failed
# Cholesky factorisation will show that too little is left.
TRIM_BELOW = 1e-6
LEAST_REGULARISATION = 1e-10
# An endpoint that misses a row by more than this times L has not arrived.
MISS = 1e-3


class Iterate:
    def __init__(self, homotopy: TailoredMap, system: System) -> None:
        self.homotopy, self.system = homotopy, system
        self.factorise = system.factoriser()
        self.z, self.s = homotopy.z0, homotopy.s0
        self.u, self.pi = homotopy.mu / self.s, np.zeros(system.form.equalities)
        self.gaps = system.matrix @ self.z - system.form.limit
        self.settled, self.overrun = False, 0.0
        self.damping, self.safety, self.convexity = 0.0, 1.0, 1.0
        self.remaining = 1.0  # the share of the way to this t's zero that the steps have left
        self.restraint = PENALTY_DAMPING * homotopy.rho
        self.factorisations = 0

    def meets_rows(self) -> bool:
        k = len(self.s)
        miss = max(-self.gaps[:k].min(initial=0.0), abs(self.gaps[k:]).max(initial=0.0))
        return bool(miss <= MISS * self.homotopy.length)

    def bear(self, rise: float) -> None:
        """Let the sides' multipliers take up a rise of the penalty.

        Otherwise a separated pair turns nonconvex for a step, and a few in a million fly off.
        """
        m, self.u = self.system.form.pairs, self.u.copy()
        _by_side(self.u, m)[:] += rise * self.homotopy.weights * _by_side(self.s, m)[::-1]

    def restrain(self, decided: bool) -> None:
        """Set the damping that goes with the penalty, for a new t.

        As it grows it stops the curve within its piece, which saves steps if an LP is to finish.
        """
        eases = decided and self.homotopy.schedule.unpolished
        self.restraint = EASING * self.restraint if eases else PENALTY_DAMPING * self.homotopy.rho

    def step(self, t: float, is_vast: bool) -> None:
        """Move towards the map's zero at ``t``."""
        homotopy, s, u, n = self.homotopy, self.s, self.u, len(self.z)
        dx, dgaps, ds, du = self._direction(t)
        share = FORGIVEN_SHARE if homotopy.rho else EARLY_SHARE
        length = self._length(t, ds, share, VAST_FACTOR if is_vast else FORGIVEN_FACTOR)
        self.remaining *= 1 - length
        is_convex = not homotopy.rho and homotopy.guide is None
        self.settled = (is_convex and self.remaining < NEAR_ENOUGH) or (
            length >= WHOLE_STEP
            and _nearly_largest(abs(ds) / (s + self._least_size()), SETTLED, share) < SETTLED
        )
        self.z, self.pi = moved(self.z, dx[:n], length), moved(self.pi, dx[n:], length)
        self.gaps, unguarded = moved(self.gaps, dgaps, length), moved(s, ds, length)
        self.s = np.maximum(unguarded, KEPT_SLACK * s)
        self.overrun = (1 - length) * self.overrun + (self.s - unguarded).max(initial=0.0)
        least = np.maximum(KEPT_MULTIPLIER * u, LEAST_CENTRALITY * t * homotopy.mu / self.s)
        self.u = np.maximum(moved(u, du, length), least, out=least)
        if length < SHORT_STEP:
            self.damping = DAMPING_RISE * max(self.damping, t * homotopy.dp)
        else:
            self.damping /= DAMPING_DECAY

    def _length(self, t: float, ds: Vector, share: float, factor: float) -> float:
        """That share of the slacks may overrun by ``factor`` more than the rest."""
        leeway, fall = OVERRUN * self.homotopy.length * t**0.25, ds / (KEPT_SLACK - 1)
        worst = (fall / (self.s + factor * leeway)).max(initial=1.0)
        return 1 / max(worst, _nearly_largest(fall / (self.s + leeway), worst, share))

    def _least_size(self) -> float:
        """Of a slack, in judging its move. Open pairs count even if they are small beside L."""
        overlap = _by_side(self.s, self.system.form.pairs).min(axis=0).max(initial=0.0)
        return min(max(0.1 * overlap, 1e-5 * self.homotopy.length), 0.01 * self.homotopy.length)

    def _direction(self, t: float) -> tuple[Vector, Vector, Vector, Vector]:
        """The Newton step, with as much added curvature and regularisation as it proves to need."""
        self.safety = max(1.0, self.safety / 3)
        if t < TRIM_BELOW and self.system.kind == "dense" and self.homotopy.rho:
            self.convexity /= 2
        while self.safety < 1e9:
            self.factorisations += 1
            add_work(2e5 + 60 * len(self.s) + 1.2 * self.system.cost.time)
            try:
                return self._newton(t)
            except LinAlgError:
                if self.convexity < 1:
                    self.convexity = min(1.0, max(4 * self.convexity, 1e-3))
                else:
                    self.safety *= 100
        raise LinAlgError("no regularisation gives a usable factor")

    def _newton(self, t: float) -> tuple[Vector, Vector, Vector, Vector]:
        homotopy, system, s, u = self.homotopy, self.system, self.s, self.u
        m, k, n = system.form.pairs, len(s), len(self.z)
        coupling, d = homotopy.coupling(t), u / s
        convex = d.copy()
        if homotopy.rho or homotopy.guide is not None:
            # A pair's block [[da, c], [c, db]] is positive semidefinite when da db >= c c.
            excess = np.maximum(coupling / np.sqrt(d[:m] * d[m : 2 * m]), 1.0)
            _by_side(convex, m)[:] *= 1 - self.convexity + self.convexity * excess
        floor = LEAST_REGULARISATION * self.safety
        primal, dual = max(t * homotopy.dp, floor) + self.damping, max(t * homotopy.dd, floor)
        primal += self.restraint
        solve = self.factorise(convex, coupling, primal, dual, 1e-14 * self.safety)
        # One array holds the gaps and then the forces, to spare a large problem's memory.
        force = t * homotopy.shift + self.gaps
        ds, du = force[:k] - s, t * homotopy.mu / s
        unmet, push = t * homotopy.dd * self.pi - force[k:], coupling * _by_side(force, m)[::-1]
        np.subtract(np.multiply(convex, ds, out=convex), du, out=force[:k])
        _by_side(force, m)[:] += push
        force[k:] = self.pi
        rhs = np.concatenate([-homotopy.pull(t, self.z) - system.transposed @ force, unmet])
        del force, convex, push, coupling
        dx = solve(rhs)
        del rhs, solve
        if not np.isfinite(dx).all():
            raise LinAlgError("the step is not finite")
        dgaps = system.matrix @ dx[:n]
        ds += dgaps[:k]
        du -= u
        du -= np.multiply(d, ds, out=d)
        return dx, dgaps, ds, du


def moved(old: Vector, change: Vector, length: float) -> Vector:
    """Written over ``change``: a fork may hold ``old``, and large new arrays are slow."""
    change *= length
    change += old
    return change


def _by_side(by_slack: Vector, pairs: int) -> Vector:
    """A view with a row for the left sides and one for the right."""
    return by_slack[: 2 * pairs].reshape(2, pairs)


def _nearly_largest(values: Vector, matters_from: float, share: float) -> float:
    """Exact if it is at least ``matters_from``. Few values are, and only they need sorting."""
    forgiven, large = int(share * len(values)), values[values >= matters_from]
    if len(large) <= forgiven:
        return 0.0
    return float(np.partition(large, -1 - forgiven)[-1 - forgiven])
