"""The tailored map. With t = 1 - lambda and slacks s whose first parts are the sides a and b::

    c + Q z + rho(t) (G' W b + H' W a) - S' u + E' pi + t dp (z - z0) - t r0 = 0
    S z - f + t f0 - s = 0,    s * u = t mu
    E z - e - t e0 - t dd pi = 0

Its zeros are the stationary points of a barrier function with the penalty rho(t) a' W b.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_lpcc.homotopy.curve import Ending
from pyomo_lpcc.linalg.blocks import Blocks
from pyomo_lpcc.linalg.form import BarrierForm
from pyomo_lpcc.problem import Multipliers, Vector

# A limit this many times further off than the typical one stands for "no limit".
FAR = 1e3
DUAL_DAMPING = 1e-5
NOISE = 0.1
# Tracking gives up on separating the pairs at this t.
SMALLEST_T = 1e-13


@dataclass(frozen=True)
class Schedule:
    """The constants in which starts differ."""

    # The penalty comes in once the barrier gap is this many times the objective.
    penalty_onset: float = 0.3
    weight_noise: float = 0.03  # the spread of log W, and of log mu if that is more than NOISE
    model_units: bool = True  # whether W undoes the scaling of the products
    rise_exponent: float = 1.0  # each rise of the penalty is the usual one to this power
    origin_noise: float = 0.0  # how far z0 is drawn from the centre, in scaled units
    # The curve sees the objective divided by this, so its rows are tighter when it chooses.
    objective_scale: float = 1.0
    # Once the held pairs' penalty is this share of the objective, it rises for them alone.
    stuck_share: float = 0.25
    initial_barrier: float = 30.0  # mu = barrier * L
    proximal_weight: float = 1.0  # dp = pull / L
    initial_penalty: float = 0.0  # if not 0, the penalty is there from the outset, at this over L
    accuracy: float = 1e-4  # tracking ends once the pairs overlap by less than this times L
    unpolished: bool = False  # whether the endpoint is the answer, and so must itself be stationary


class TailoredMap:
    """As a ``HomotopyMap``, its unknowns are (z, pi, log s, -log t).

    rho(t) is ``rho / t ** growth``. A jumping curve sets ``rho`` as it goes, and one that follows
    its folds needs a smooth law. ``charges`` are added to the cost, for each unit of each side.
    """

    def __init__(
        self,
        form: BarrierForm,
        schedule: Schedule,
        weights: Vector,
        rng: np.random.Generator,
        origin: Vector | None = None,
        charges: Vector | None = None,
        growth: float = 0.0,
        guide: Vector | None = None,
    ) -> None:
        if charges is not None:
            form = copy.copy(form)
            form.cost = form.cost + charges @ form.matrix[: len(charges)]
        self.form, self.schedule, self.growth = form, schedule, growth
        k, self.guide = form.inequalities, guide
        if origin is None:
            origin = _centre(form)
        if schedule.origin_noise:
            origin = origin + schedule.origin_noise * rng.normal(size=len(origin))
        self.z0 = form.extend(origin)
        gaps = form.matrix @ self.z0 - form.limit
        self.length = length = _typical(gaps[:k])
        self.s0 = np.maximum(gaps[:k], 0) + length
        self.shift = np.r_[self.s0, np.zeros(form.equalities)] - gaps  # (f0, -e0)
        terms = np.r_[form.problem.cost, form.hessian.data]
        objective_scale = schedule.objective_scale * abs(terms).max(initial=1.0)
        spread = max(NOISE, schedule.weight_noise)
        self.mu = (
            objective_scale
            * schedule.initial_barrier
            * length
            * np.exp(spread * rng.normal(size=k))
        )
        self.total_mu, self.rho = float(self.mu.sum()), schedule.initial_penalty / length
        log_weights = np.log(weights) - np.log(weights).sum() / max(form.pairs, 1)
        self.weights = np.exp(log_weights + schedule.weight_noise * rng.normal(size=form.pairs))
        self.dp, self.dd = (
            objective_scale * schedule.proximal_weight / length,
            DUAL_DAMPING * length / objective_scale,
        )
        force = self.penalty_gradient(1.0, self.s0) - self.mu / self.s0
        self.r0 = form.gradient(self.z0) + np.r_[force, np.zeros(form.equalities)] @ form.matrix

    def coupling(self, t: float) -> Vector:
        """The diagonal of rho(t) W, and the guide's."""
        coupling = self.rho / t**self.growth * self.weights
        return coupling if self.guide is None else coupling + self.guide

    def penalty_gradient(self, t: float, s: Vector) -> Vector:
        """The penalty's derivative with respect to the slacks."""
        m, coupling = self.form.pairs, self.coupling(t)
        gradient = np.zeros(len(s))
        gradient[:m], gradient[m : 2 * m] = coupling * s[m : 2 * m], coupling * s[:m]
        return gradient

    def pull(self, t: float, z: Vector) -> Vector:
        """The terms of the first equation that hold no multiplier."""
        return self.form.gradient(z) + t * (self.dp * (z - self.z0) - self.r0)

    def arrived(self, t: float, s: Vector, overrun: float = 0.0) -> bool:
        """Whether the barrier has faded and each pair has a side that is as good as zero."""
        m, accuracy = self.form.pairs, self.schedule.accuracy
        if t > 1e-3 * accuracy:
            return False
        overlap = np.minimum(s[:m], s[m : 2 * m]).max(initial=0.0)
        return bool(max(overlap, 10 * overrun) < accuracy * self.length)

    def ending(self, y: Vector) -> Ending | None:
        _, _, s, t = self.unpack(y)
        if self.arrived(t, s):
            return "reached"
        return "pairs overlap" if t < SMALLEST_T else None

    def multipliers_at(self, t: float, s: Vector, u: Vector, pi: Vector) -> Multipliers:
        return self.form.multipliers(u - self.penalty_gradient(t, s), pi)

    @property
    def start(self) -> Vector:
        return np.r_[self.z0, np.zeros(self.form.equalities), np.log(self.s0), 0.0]

    def unpack(self, y: Vector) -> tuple[Vector, Vector, Vector, float]:
        n, free = self.form.size, self.form.size + self.form.equalities
        return y[:n], y[n:free], np.exp(y[free:-1]), np.exp(-y[-1])

    def point(self, y: Vector) -> Vector:
        return y[: self.form.problem.size]

    def multipliers(self, y: Vector) -> Multipliers:
        _, pi, s, t = self.unpack(y)
        return self.multipliers_at(t, s, t * self.mu / s, pi)

    def metric(self, y: Vector) -> Vector:
        """Arc length is measured on log s, averaged, and log t."""
        k = self.form.inequalities
        return np.r_[np.zeros(len(y) - k - 1), np.full(k, 1 / np.sqrt(max(k, 1))), 1.0]

    def residual(self, y: Vector) -> Vector:
        z, pi, s, t = self.unpack(y)
        k, S, E = self.form.inequalities, *self._matrices
        gaps = np.concatenate([S @ z, E @ z]) - self.form.limit + t * self.shift
        force = self.penalty_gradient(t, s) - t * self.mu / s
        stationarity = self.pull(t, z) + force @ S + pi @ E
        return np.concatenate([stationarity, gaps[k:] - t * self.dd * pi, gaps[:k] - s])

    def jacobian(self, y: Vector) -> Any:
        z, pi, s, t = self.unpack(y)
        m, k, S, E = self.form.pairs, self.form.inequalities, *self._matrices
        u, gradient = t * self.mu / s, self.penalty_gradient(t, s)
        partner = np.r_[m : 2 * m, 0:m, 2 * m : k]
        by_log_s = (u[:, None] * S + gradient[partner, None] * S[partner]).T
        by_log_t = np.concatenate(
            [
                self.pull(t, z) - self.form.gradient(z) - (self.growth * gradient + u) @ S,
                t * (self.shift[k:] - self.dd * pi),
                t * self.shift[:k],
            ]
        )
        diagonal = self._blocks.diagonal
        grid = [
            [diagonal(np.full(len(z), t * self.dp)) + self._hessian, E.T, by_log_s],
            [E, diagonal(np.full(len(pi), -t * self.dd)), None],
            [S, None, diagonal(-s)],
        ]
        return self._blocks.join(grid, -by_log_t)

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.form.size + len(self.form.limit))

    @cached_property
    def _hessian(self) -> Any:
        return self._blocks.matrix(self.form.hessian)

    @cached_property
    def _matrices(self) -> tuple[Any, Any]:
        matrix = self._blocks.matrix(self.form.matrix)
        return matrix[: self.form.inequalities], matrix[self.form.inequalities :]


def _centre(form: BarrierForm) -> Vector:
    """The middle of each variable's bounds, or the point nearest 0 if one is far or infinite."""
    lower, upper = form.problem.lower, form.problem.upper
    z = np.clip(0.0, lower, upper)
    boxed = upper - lower < FAR
    z[boxed] = (lower[boxed] + upper[boxed]) / 2
    return z


def _typical(gaps: Vector) -> float:
    """The root mean square of the gaps, leaving out limits that are far from binding."""
    near = gaps[gaps < FAR]
    return max(1.0, float(np.sqrt(near @ near / max(len(near), 1))))
