"""The homotopy map of Watson, Billups, Mitchell and Easterling (2013, section 3).

The problem is in the form of ``standard_form.py``, with the variables w = (x, y). With
t = 1 - lambda, and ncp3 and ncp5 from ``ncp.py``, it is relaxed to::

    slack = A x + B y - f + t f0 >= 0
    psi = ncp5(q + N x + M y + t q0, y) - t g0 = 0

The map deforms the Kuhn-Tucker conditions of that relaxation, with multipliers u for the slacks and
v for psi::

    lambda (cost - [A B]'u + grad(psi)'v) + t (w - w0) = 0
    ncp3(slack, u) - t h0 = 0
    psi + sign zeta(lambda) (v - v0) = 0

w0, f0, g0 and h0 are the start, and q0, u0 and v0 follow from it. The damping zeta falls from 1 to
0. It is 1 - tanh(60 lambda / (1 - lambda)) or, as in the paper's section 5, 1 - lambda. The paper's
sign is +1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr
from scipy.special import expit

from pyomo_lpcc.homotopy import ncp
from pyomo_lpcc.homotopy.arclength import Tracker
from pyomo_lpcc.homotopy.curve import Curve, Ending, Observer
from pyomo_lpcc.homotopy.settings import WATSON
from pyomo_lpcc.homotopy.standard_form import StandardForm
from pyomo_lpcc.homotopy.watson_start import WatsonStart, checked_start
from pyomo_lpcc.linalg.blocks import BlockBuilder, Matrix
from pyomo_lpcc.problem import Multipliers, Vector


class _Unknowns(NamedTuple):
    """Holds the unknowns of the map of Watson et al."""

    w: Vector  # the variables (x, y)
    u: Vector  # the multipliers of A x + B y >= f
    v: Vector  # the multipliers of the pairs' equations psi = 0
    t: float  # 1 - lambda


class WatsonMap:
    """Evaluates the map of Watson et al., as a ``HomotopyMap`` in the unknowns (w, u, v, -log t).

    The module's docstring defines the symbols. Since y is the paper's letter for some of the
    variables, the tracker's vector of all the unknowns is called ``state`` here. The curve ends
    when t = 1 - lambda has fallen to ``final_t``.
    """

    def __init__(self, form: StandardForm, start: WatsonStart, damping: str, sign: int) -> None:
        """Check the start, and derive the q0, u0 and v0 that make it a zero at lambda = 0.

        ``damping`` is 'tanh' or 'linear', and ``sign`` is 1 or -1. They choose the term that damps
        the pairs' multipliers in the map of Watson et al. q0 shifts the pairs' sides, and u0 and v0
        are the first multipliers of the rows and of the pairs.
        """
        self.form = form
        self.damping = damping
        self.sign = sign
        self.final_t = WATSON.endgame_t
        self.w0, self.f0, self.g0, self.h0 = checked_start(start, form)

        self._blocks = BlockBuilder(len(self.w0) + len(form.f) + form.m)
        self._AB = self._blocks.matrix(form.AB)
        self._NM = self._blocks.matrix(form.NM)
        # Y w is y.
        self._Y = self._blocks.matrix(sp.eye_array(form.m, len(self.w0), k=form.n, format="csr"))

        y0 = self.w0[form.n :]
        self.q0 = ncp.invert(ncp.PAIR_POWER, y0, self.g0) - form.q - form.NM @ self.w0
        self.u0 = ncp.invert(ncp.ROW_POWER, form.AB @ self.w0 - form.f + self.f0, self.h0)
        # Any v0 gives a zero. This one comes nearest to making the start stationary too.
        self.v0 = _least_squares(
            self._psi_gradient(t=1.0, w=self.w0).T, self.u0 @ form.AB - form.cost
        )
        self.start = np.r_[self.w0, self.u0, self.v0, 0.0]

    def _unpack(self, state: Vector) -> _Unknowns:
        """Split the vector (w, u, v, -log t) into its parts, and undo the logarithm.

        w is the variables, u and v the multipliers of the rows and the pairs, and t is 1 - lambda.
        """
        w_end = len(self.w0)
        u_end = w_end + len(self.f0)
        return _Unknowns(state[:w_end], state[w_end:u_end], state[u_end:-1], np.exp(-state[-1]))

    def _slacks(self, t: float, w: Vector) -> Vector:
        """Return A x + B y - f + t f0 at w = (x, y): the slacks of the loosened rows.

        The rows A x + B y >= f are loosened by t f0, which vanishes as t = 1 - lambda falls to 0.
        """
        return self._AB @ w - self.form.f + t * self.f0

    def _sides(self, t: float, w: Vector) -> tuple[Vector, Vector]:
        """Return the pairs' two sides at w = (x, y): q + N x + M y shifted by t q0, and y.

        The shift vanishes as t = 1 - lambda falls to 0.
        """
        return self._NM @ w + self.form.q + t * self.q0, w[self.form.n :]

    def psi(self, t: float, w: Vector) -> Vector:
        """Return each pair's equation at the variables w: ncp5 of its two sides, less t g0.

        It is zero for a pair that is complementary up to the relaxation at t = 1 - lambda. ncp5(a,
        b) is a^5 + b^5 - |a - b|^5, and g0 is its value at the start.
        """
        return ncp.value(ncp.PAIR_POWER, *self._sides(t, w)) - t * self.g0

    def _psi_gradient(self, t: float, w: Vector) -> Matrix:
        """Return the derivative of the pairs' equations ``psi`` by w, with a row for each pair.

        w is the variables (x, y), and t is 1 - lambda. A pair's sides are y and q + N x + M y + t
        q0.
        """
        by_side, by_y = ncp.gradient(ncp.PAIR_POWER, *self._sides(t, w))
        return by_side[:, None] * self._NM + by_y[:, None] * self._Y

    def _lagrangian_gradient(self, unknowns: _Unknowns) -> Vector:
        """Return cost - [A B]'u + grad(psi)'v, which is zero where the relaxation is stationary.

        u holds the rows' multipliers, and v those of the pairs' equations psi = 0.
        """
        w, u, v, t = unknowns
        by_side, by_y = ncp.gradient(ncp.PAIR_POWER, *self._sides(t, w))
        return self.form.cost - u @ self._AB + (by_side * v) @ self._NM + (by_y * v) @ self._Y

    def _signed_damping(self, t: float) -> tuple[float, float]:
        """Return the damping zeta times the map's sign, and the derivative of that by t.

        With t = 1 - lambda, zeta is t if the damping is linear, and else 1 - tanh(60 lambda / t).
        It weighs the pull on the pairs' multipliers towards their start.
        """
        if self.damping == "linear":
            return self.sign * t, self.sign
        if t < 0.1:  # zeta is below 1e-400
            return 0.0, 0.0
        half = expit(-120 * (1 - t) / t)  # 1 - tanh(x) = 2 expit(-2 x), without cancellation
        return self.sign * 2 * half, self.sign * 240 * half * (1 - half) / t**2

    def residual(self, state: Vector) -> Vector:
        """Return the map's value: stationarity, the rows' complementarity, and the pairs' psi.

        ``state`` holds the variables w, the multipliers u of the rows and v of the pairs, and
        -log t, where t = 1 - lambda.
        """
        unknowns = self._unpack(state)
        w, u, v, t = unknowns
        lambda_ = -np.expm1(-state[-1])
        zeta, _ = self._signed_damping(t)
        stationarity = lambda_ * self._lagrangian_gradient(unknowns) + t * (w - self.w0)
        rows = ncp.value(ncp.ROW_POWER, self._slacks(t, w), u) - t * self.h0
        pairs = self.psi(t, w) + zeta * (v - self.v0)
        return np.concatenate([stationarity, rows, pairs])

    def jacobian(self, state: Vector) -> Matrix:
        """Return the derivative of ``residual`` by the state (w, u, v, -log t).

        w is the variables (x, y), u the rows' multipliers, v those of the pairs' equations psi = 0,
        and t is 1 - lambda. "Side" here is a pair's side q + N x + M y + t q0, whose partner is y.
        """
        unknowns = self._unpack(state)
        w, u, v, t = unknowns
        lambda_ = -np.expm1(-state[-1])
        zeta, zeta_by_t = self._signed_damping(t)
        sides = self._sides(t, w)
        rows_by_slack, rows_by_u = ncp.gradient(ncp.ROW_POWER, self._slacks(t, w), u)
        psi_by_side, _ = ncp.gradient(ncp.PAIR_POWER, *sides)
        psi_by_w = self._psi_gradient(t, w)

        # The Hessian of v'psi by w, through the derivatives of its gradients by side and by y.
        side_side, side_y, y_y = (
            (v * second)[:, None] for second in ncp.hessian(ncp.PAIR_POWER, *sides)
        )
        side_gradient_by_w = side_side * self._NM + side_y * self._Y
        y_gradient_by_w = side_y * self._NM + y_y * self._Y
        hessian = self._NM.T @ side_gradient_by_w + self._Y.T @ y_gradient_by_w

        lagrangian_gradient = self._lagrangian_gradient(unknowns)
        by_t = np.concatenate(
            [
                lambda_ * (self.q0 @ side_gradient_by_w) - lagrangian_gradient + w - self.w0,
                rows_by_slack * self.f0 - self.h0,
                psi_by_side * self.q0 - self.g0 + zeta_by_t * (v - self.v0),
            ]
        )
        diagonal = self._blocks.diagonal
        stationarity_by_w = lambda_ * hessian + diagonal(np.full(len(w), t))
        grid = [
            [stationarity_by_w, -lambda_ * self._AB.T, lambda_ * psi_by_w.T],
            [rows_by_slack[:, None] * self._AB, diagonal(rows_by_u), None],
            [psi_by_w, None, diagonal(np.full(len(v), zeta))],
        ]
        return self._blocks.join(grid, -t * by_t)

    def metric(self, state: Vector) -> Vector:
        """Return each unknown's weight in the arc length, which counts relative changes.

        The multipliers range over many orders of magnitude, and would otherwise set every step. The
        last entry of ``state``, -log(1 - lambda), has the weight 1.
        """
        return np.append(1 / (1 + abs(state[:-1])), 1.0)

    def ending(self, state: Vector) -> Ending | None:
        """Return 'reached' if 1 - lambda has fallen to ``final_t`` at this state, and else None.

        The last entry of ``state`` is -log(1 - lambda).
        """
        return "reached" if np.exp(-state[-1]) <= self.final_t else None

    def point(self, state: Vector) -> Vector:
        """Return the problem's variables at this state of the curve.

        A state begins with the variables (x, y) of the form of Watson et al.
        """
        return self.form.restore(state[: len(self.w0)])

    def multipliers(self, state: Vector) -> Multipliers:
        """Return the problem's multipliers at this state of the curve.

        A side's multiplier is minus that of its pair's equation, v, times the equation's derivative
        by the side. This follows Lemma 4 and Theorem C3 of Watson et al.
        """
        w, u, v, t = self._unpack(state)
        by_side, by_y = ncp.gradient(ncp.PAIR_POWER, *self._sides(t, w))
        return self.form.multipliers(u, -by_y * v, -by_side * v)


def track_watson(homotopy: WatsonMap, max_steps: int, observe: Observer) -> Curve:
    """Follow the curve of Watson et al. to lambda = 1, and return how and where it ended.

    The tracker reports 'reached' once t = 1 - lambda has fallen to ``homotopy.final_t``. An endgame
    then lowers that target in stages, and measures how fast the multipliers grow in each. If the
    last measurement shows them growing without limit, the ending is 'multipliers diverge'.
    Otherwise Gauss-Newton steps try to land exactly on lambda = 1, and if they fail the tracker's
    last point and ending stand.

    ``max_steps`` limits the steps of all stages together. ``observe`` is called at each point.
    ``tracker.y`` holds the variables, the multipliers, and last -log t.
    """
    tracker = Tracker(homotopy, observe)
    ending = tracker.follow(max_steps)
    if ending != "reached":
        return tracker.curve(ending)

    multipliers_diverge = False
    while ending == "reached" and homotopy.final_t > WATSON.last_t:
        earlier = tracker.y
        homotopy.final_t /= WATSON.endgame_ratio
        ending = tracker.follow(max_steps)
        # A stage in which t fell by less than the factor e says little about a rate.
        minus_log_t = tracker.y[-1]
        earlier_minus_log_t = earlier[-1]
        if minus_log_t > earlier_minus_log_t + 1:
            rate = _growth_rate(homotopy, earlier, tracker.y)
            multipliers_diverge = rate > WATSON.diverging_rate
    if multipliers_diverge:
        return tracker.curve("multipliers diverge")

    landed = _land(homotopy, tracker.y)
    if landed is None:
        return tracker.curve(ending)
    tracker.y = landed
    t = 0.0  # lambda is exactly 1
    observe(t, homotopy.point(landed), is_fold=False)
    return tracker.curve("reached")


def _growth_rate(homotopy: WatsonMap, earlier: Vector, later: Vector) -> float:
    """Return the greatest p for which a multiplier grew like (1 - lambda)^-p between two states.

    A state is the variables, then the multipliers, and last -log(1 - lambda).
    """
    multipliers = slice(len(homotopy.w0), -1)
    growth = (1 + abs(later[multipliers])) / (1 + abs(earlier[multipliers]))
    return float(np.log(growth).max(initial=0.0) / (later[-1] - earlier[-1]))


def _land(homotopy: WatsonMap, near: Vector) -> Vector | None:
    """Return a zero of the map at lambda = 1 that is close to the state ``near``, or None.

    It takes Gauss-Newton steps, since the Jacobian is singular where the zero is not unique. A
    state is the variables, then the multipliers, and last -log(1 - lambda).
    """
    state = np.append(near[:-1], np.inf)  # the last unknown is -log(1 - lambda)
    for _ in range(WATSON.landing_steps):
        residual = homotopy.residual(state)
        if not np.isfinite(residual).all():
            return None
        if abs(residual).max() <= WATSON.landing_residual:
            distance = abs(homotopy.point(state) - homotopy.point(near)).max()
            return state if distance < WATSON.landing_distance else None
        state[:-1] -= _least_squares(homotopy.jacobian(state), residual)[:-1]
    return None


def _least_squares(matrix: Matrix, rhs: Vector) -> Vector:
    """Return the shortest x among those that bring ``matrix @ x`` nearest to ``rhs``."""
    if not sp.issparse(matrix):
        return np.linalg.lstsq(matrix, rhs, rcond=None)[0]
    return lsmr(
        matrix,
        rhs,
        atol=WATSON.lsmr_tolerance,
        btol=WATSON.lsmr_tolerance,
        conlim=WATSON.lsmr_condition,
        maxiter=WATSON.lsmr_iterations,
    )[0]
