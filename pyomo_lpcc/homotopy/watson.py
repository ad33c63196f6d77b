"""The map of Watson, Billups, Mitchell and Easterling (2013, section 3), with w = (x, y)::

    lambda (cost - [A B]' u + grad(psi)' v) + (1 - lambda) (w - w0) = 0
    phi = ncp3(A x + B y - f + (1 - lambda) f0, u) - (1 - lambda) h0 = 0
    psi + sign zeta(lambda) (v - v0) = 0

where psi = ncp5(q + N x + M y + (1 - lambda) q0, y) - (1 - lambda) g0. The paper's sign is +1.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr
from scipy.special import expit

from pyomo_lpcc.homotopy import ncp
from pyomo_lpcc.homotopy.arclength import Tracker
from pyomo_lpcc.homotopy.curve import Curve, Ending, Observer
from pyomo_lpcc.homotopy.standard_form import StandardForm
from pyomo_lpcc.homotopy.watson_start import WatsonStart, checked
from pyomo_lpcc.linalg.blocks import Blocks
from pyomo_lpcc.problem import Multipliers, Vector

# The endgame begins at 1 - lambda = ENDGAME_T, and goes no further than LAST_T.
ENDGAME_T, LAST_T = 1e-6, 1e-12
# At a degenerate limit v grows like (1 - lambda)^(-4/5) or faster; elsewhere it converges.
DIVERGING_RATE = 0.2


class WatsonMap:
    """As a ``HomotopyMap``, its unknowns are (x, y, u, v, -log(1 - lambda))."""

    def __init__(self, form: StandardForm, start: WatsonStart, damping: str, sign: int) -> None:
        self.form, self.damping, self.sign = form, damping, sign
        self.w0, self.f0, self.g0, self.h0 = checked(start, form)
        size, m, k = len(self.w0), form.m, len(form.f)
        self._blocks = Blocks(size + k + m)
        self._AB, self._NM = self._blocks.matrix(form.AB), self._blocks.matrix(form.NM)
        self._Y = self._blocks.matrix(sp.eye_array(m, size, k=form.n, format="csr"))
        self.q0 = ncp.invert(5, self.w0[form.n :], self.g0) - form.q - form.NM @ self.w0
        self.u0 = ncp.invert(3, form.AB @ self.w0 - form.f + self.f0, self.h0)
        self.v0 = _least_norm(self.psi_gradient(1.0, self.w0).T, self.u0 @ form.AB - form.cost)
        self.start = np.r_[self.w0, self.u0, self.v0, 0.0]
        self.stop_at = ENDGAME_T

    def relaxation(self, t: float, w: Vector) -> tuple[Vector, Vector]:
        """RLPCC(1 - t) asks that the first be nonnegative and the second, psi, be zero."""
        slack = self._AB @ w - self.form.f + t * self.f0
        return slack, ncp.value(5, *self._sides(t, w)) - t * self.g0

    def psi_gradient(self, t: float, w: Vector) -> Any:
        sigma, delta = ncp.gradient(5, *self._sides(t, w))
        return sigma[:, None] * self._NM + delta[:, None] * self._Y

    def _sides(self, t: float, w: Vector) -> tuple[Vector, Vector]:
        return self._NM @ w + self.form.q + t * self.q0, w[self.form.n :]

    def _zeta(self, t: float) -> tuple[float, float]:
        """The signed damping, and its derivative by t."""
        if self.damping == "linear":
            return self.sign * t, self.sign
        if t < 0.1:  # below 1e-400
            return 0.0, 0.0
        half = expit(-120 * (1 - t) / t)  # 1 - tanh(x) = 2 expit(-2 x)
        return self.sign * 2 * half, self.sign * 240 * half * (1 - half) / t**2

    def unpack(self, y: Vector) -> tuple[Vector, Vector, Vector, float]:
        size, k = len(self.w0), len(self.f0)
        return y[:size], y[size : size + k], y[size + k : -1], np.exp(-y[-1])

    def _stationarity(self, t: float, w: Vector, u: Vector, v: Vector) -> Vector:
        sigma, delta = ncp.gradient(5, *self._sides(t, w))
        return self.form.cost - u @ self._AB + (sigma * v) @ self._NM + (delta * v) @ self._Y

    def residual(self, y: Vector) -> Vector:
        w, u, v, t = self.unpack(y)
        slack, psi = self.relaxation(t, w)
        return np.concatenate(
            [
                -np.expm1(-y[-1]) * self._stationarity(t, w, u, v) + t * (w - self.w0),
                ncp.value(3, slack, u) - t * self.h0,
                psi + self._zeta(t)[0] * (v - self.v0),
            ]
        )

    def jacobian(self, y: Vector) -> Any:
        w, u, v, t = self.unpack(y)
        AB, NM, Y, diagonal = self._AB, self._NM, self._Y, self._blocks.diagonal
        lam, sides, (zeta, zeta_by_t) = -np.expm1(-y[-1]), self._sides(t, w), self._zeta(t)
        by_slack, by_u = ncp.gradient(3, AB @ w - self.form.f + t * self.f0, u)
        ss, sy, yy = (v * part for part in ncp.hessian(5, *sides))
        along_s = ss[:, None] * NM + sy[:, None] * Y
        curvature = NM.T @ along_s + Y.T @ (sy[:, None] * NM + yy[:, None] * Y)
        gradient = self.psi_gradient(t, w)
        by_t = np.concatenate(
            [
                lam * (self.q0 @ along_s) - self._stationarity(t, w, u, v) + w - self.w0,
                by_slack * self.f0 - self.h0,
                ncp.gradient(5, *sides)[0] * self.q0 - self.g0 + zeta_by_t * (v - self.v0),
            ]
        )
        grid = [
            [lam * curvature + diagonal(np.full(len(w), t)), -lam * AB.T, lam * gradient.T],
            [by_slack[:, None] * AB, diagonal(by_u), None],
            [gradient, None, diagonal(np.full(len(v), zeta))],
        ]
        return self._blocks.join(grid, -t * by_t)

    def metric(self, y: Vector) -> Vector:
        """Relative arc length, since the multipliers range over many orders of magnitude."""
        return np.append(1 / (1 + abs(y[:-1])), 1.0)

    def ending(self, y: Vector) -> Ending | None:
        return "reached" if np.exp(-y[-1]) <= self.stop_at else None

    def point(self, y: Vector) -> Vector:
        return self.form.restore(y[: len(self.w0)])

    def multipliers(self, y: Vector) -> Multipliers:
        """The LP's multipliers are v times the diagonals of Lemma 4, as in Theorem C3."""
        w, u, v, t = self.unpack(y)
        sigma, delta = ncp.gradient(5, *self._sides(t, w))
        return self.form.multipliers(u, -delta * v, -sigma * v)


def track_watson(homotopy: WatsonMap, max_steps: int, observe: Observer) -> Curve:
    """Follow the curve, and in the endgame a hundredth of the way to lambda = 1 at a time."""
    tracker = Tracker(homotopy, observe)
    ending = tracker.follow(max_steps)
    if ending != "reached":
        return tracker.curve(ending)
    diverging = False
    while ending == "reached" and homotopy.stop_at > LAST_T:
        earlier = tracker.y
        homotopy.stop_at /= 100
        ending = tracker.follow(max_steps)
        if tracker.y[-1] > earlier[-1] + 1:
            diverging = _growth_rate(homotopy, earlier, tracker.y) > DIVERGING_RATE
    if diverging:
        return tracker.curve("multipliers diverge")
    if (landed := _land(homotopy, tracker.y)) is not None:
        tracker.y, ending = landed, "reached"
        observe(0.0, homotopy.point(landed), False)
    return tracker.curve(ending)


def _growth_rate(homotopy: WatsonMap, earlier: Vector, later: Vector) -> float:
    """The greatest p for which some multiplier has grown like (1 - lambda)^-p."""
    before, after = (1 + abs(y[len(homotopy.w0) : -1]) for y in (earlier, later))
    return float(np.log(after / before).max(initial=0.0) / (later[-1] - earlier[-1]))


def _land(homotopy: WatsonMap, near: Vector) -> Vector | None:
    """Gauss-Newton at lambda = 1, where a set of solutions leaves the Jacobian singular."""
    y = np.append(near[:-1], np.inf)
    for _ in range(8):
        residual = homotopy.residual(y)
        if not np.isfinite(residual).all():
            return None
        if abs(residual).max() <= 1e-9:
            return y if abs(homotopy.point(y) - homotopy.point(near)).max() < 1e-2 else None
        y[:-1] -= _least_norm(homotopy.jacobian(y), residual)[:-1]
    return None


def _least_norm(matrix: Any, rhs: Vector) -> Vector:
    if sp.issparse(matrix):
        return lsmr(matrix, rhs, atol=1e-14, btol=1e-14, conlim=1e14, maxiter=2000)[0]
    return np.linalg.lstsq(matrix, rhs, rcond=None)[0]
