"""How fast a jumping curve fades its barrier and raises its penalty, read from the curve itself.

The barrier holds the objective above its limit by about t sum(mu), the *barrier gap*. A penalty
that bites while that gap is large separates the pairs before the objective has had its say.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_lpcc.homotopy.tailored import TailoredMap
from pyomo_lpcc.problem import Vector, has_objective

# The ratio of one t to the last, while no pair is being forced apart.
FADE = 0.2
# The penalty rises by a factor in this range, chosen to move the objective by this share.
SLOWEST, FASTEST, MOVE = 1.25, 3.0, 0.03
LATE_RISE = 1.5  # the least, once every pair has made its choice
# Long moves need room. The barrier gap stays above this share of the held pairs' penalty, even
# if t must rise for that.
CUSHION = 0.8
# An objective that is a small difference of its terms is measured by this share of them.
CANCELLATION = 0.02
# The objective holds a pair open if its penalty is this many times its barrier.
HELD = 3.0
# A pair that overlaps by less than this times L has made its choice.
DECIDED = 1e-2
# So has every pair, unless the held ones' penalty exceeds these shares of the barrier gap and
# of the objective.
PRESSING, NEGLIGIBLE = 0.25, 1e-5
# The objective no longer counts beside a penalty this many times its terms.
HOPELESS = 1e5
# With no objective to wait for, the penalty comes in here.
LATEST_T = 1e-7
WARMEST_T = 1e-2
# Held pairs are not stuck while their penalty is below this share of the barrier gap.
STUCK = 0.05
# With a guide the curve makes its choices as the barrier fades, so that must be slow.
GUIDED_FADE = 0.6


@dataclass(frozen=True)
class Reading:
    """What the pace depends on, at one point of the curve."""

    objective: float
    size: float
    barrier_gap: float

    @classmethod
    def at(cls, homotopy: TailoredMap, t: float, z: Vector, s: Vector) -> Reading:
        problem = homotopy.form.problem
        z = z[: problem.size]
        objective, terms = problem.objective(z), float(abs(problem.gradient(z)) @ abs(z))
        if homotopy.guide is not None:
            m = homotopy.form.pairs
            objective += float(homotopy.guide * s[:m] @ s[m : 2 * m])
        size = max(abs(objective), CANCELLATION * terms)
        if not has_objective(problem):
            size = homotopy.length * len(homotopy.mu)
        return cls(objective, size, t * homotopy.total_mu)

    def fade_towards(self, penalty_onset: float) -> float:
        """The factor on t that brings the barrier gap to ``penalty_onset`` times the objective."""
        if self.barrier_gap <= penalty_onset * self.size:
            return 1.0
        return max(FADE, 0.9 * penalty_onset * self.size / self.barrier_gap)


class Pace:
    """First the barrier fades with no penalty. Then the penalty, at first as large as the barrier
    gap, rises until the pairs separate. Last the barrier fades again.
    """

    def __init__(self, homotopy: TailoredMap) -> None:
        self.homotopy, haste = homotopy, homotopy.schedule.rise_exponent
        self.slowest, self.fastest = SLOWEST**haste, FASTEST**haste
        self.rise = np.log(self.fastest)
        self.last = Reading(np.inf, 0.0, 0.0)
        self.hopeless = self.decided = False

    def next_t(self, t: float, z: Vector, s: Vector, steps: int) -> float:
        """Also sets the map's ``rho`` for that t. The last one took ``steps``."""
        homotopy, m, penalty_onset = (
            self.homotopy,
            self.homotopy.form.pairs,
            self.homotopy.schedule.penalty_onset,
        )
        if not m:
            return t * FADE
        now, products = Reading.at(homotopy, t, z, s), homotopy.weights * s[:m] * s[m : 2 * m]
        # What a wider barrier gap adds to the objective is no move of the curve's own.
        moved = (
            now.objective - self.last.objective - max(now.barrier_gap - self.last.barrier_gap, 0)
        )
        self.last = now
        if not homotopy.rho:
            if (factor := now.fade_towards(penalty_onset)) < 1 and t > LATEST_T:
                return t * (factor if homotopy.guide is None else max(factor, GUIDED_FADE))
            homotopy.rho = now.barrier_gap / products.sum()
            return t
        penalties = homotopy.rho * products
        self.hopeless = penalties.sum() > HOPELESS * (now.size / CANCELLATION + homotopy.length)
        overlap = np.minimum(s[:m], s[m : 2 * m]) / homotopy.length
        undecided = overlap > DECIDED
        held = penalties > HELD * t * np.maximum(homotopy.mu[:m], homotopy.mu[m : 2 * m])
        holding = penalties[held & (overlap > homotopy.schedule.accuracy)].sum()
        # Where the solution is small beside L, only its penalty shows that a pair is still open.
        pressing = holding > max(PRESSING * now.barrier_gap, NEGLIGIBLE * now.size)
        self.decided = not (pressing or undecided.any())
        if not (pressing or (undecided & held).any()):
            if self.decided:
                homotopy.rho *= FASTEST if steps == 1 else LATE_RISE
                return t * (FADE**2 if steps == 1 else FADE)
            homotopy.rho *= self.slowest
            return t * (FADE if held.any() else FADE**0.5)
        wanted = self.rise * MOVE * now.size / max(moved, 1e-9 * now.size, 1e-300)
        self.rise = min(max(wanted, np.log(self.slowest)), np.log(self.fastest))
        is_unmoved = wanted > np.log(self.fastest)
        stake = homotopy.schedule.stuck_share * now.size * bool(now.objective)
        if is_unmoved and holding > max(STUCK * now.barrier_gap, stake):
            # A heavier penalty on all pairs would only deepen this local minimum of it.
            homotopy.weights = homotopy.weights * np.where(held, LATE_RISE, 1.0)
            return t
        homotopy.rho *= np.exp(self.rise)
        cushioned = CUSHION * holding / now.barrier_gap
        factor = min(max(cushioned, np.exp(-self.rise / 2)), FASTEST)
        return min(t * factor, max(t, WARMEST_T))
