"""Chooses how fast a jumping curve fades its barrier and raises its penalty, from the curve itself.

The barrier has the weights t mu, where t = 1 - lambda. It holds the objective above its limit by
about t sum(mu), the *barrier gap*. The penalty is rho times a weighted sum of the pairs' products.
If it bites while the gap is large, it separates the pairs before the objective has had its say. So
there are three phases:

1. The barrier fades with no penalty, until its gap is a set share of the objective's size.
2. The penalty comes in as large as the barrier gap, and rises until the pairs separate.
3. The barrier fades again.

A pair is *held* open by the objective if its penalty is well above its barrier weight, since the
barrier alone would keep the two about equal. It is *decided* once its smaller side is near zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_lpcc.homotopy.settings import PACE
from pyomo_lpcc.homotopy.tailored import TailoredMap, by_side, overlaps
from pyomo_lpcc.problem import Mask, Vector, has_objective


@dataclass(frozen=True)
class _Reading:
    """Holds what the pace depends on, at one point of the curve."""

    objective: float  # with the guide's products, if there is a guide
    objective_size: float  # the scale against which gaps, penalties and changes are judged
    barrier_gap: float


def _take_reading(homotopy: TailoredMap, t: float, z: Vector, s: Vector) -> _Reading:
    """Measure the objective and the barrier gap at the point z, its slacks s and t = 1 - lambda.

    The barrier gap, t times the sum of the barrier's weights mu, is about how far the barrier holds
    the objective above its limit. A ``guide`` adds fixed multiples of the pairs' products to the
    objective.
    """
    problem = homotopy.form.problem
    z = z[: problem.size]
    objective = problem.objective(z)
    if homotopy.guide is not None:
        left, right = by_side(s, problem.pairs)
        objective += float(homotopy.guide * left @ right)
    if has_objective(problem):
        # An objective that is a small difference of large terms is measured by those terms.
        terms = float(abs(problem.gradient(z)) @ abs(z))
        size = max(abs(objective), PACE.cancellation * terms)
    else:
        size = homotopy.length * len(homotopy.mu)
    return _Reading(objective, size, t * homotopy.total_mu)


class Pace:
    """Chooses each new t = 1 - lambda of one curve, and changes the map's penalty to go with it.

    Attributes
    ----------
    pairs_decided
        Whether every pair has chosen which of its sides goes to zero.
    is_hopeless
        Whether the penalty so outweighs the objective that raising it further is of no use.
    """

    def __init__(self, homotopy: TailoredMap) -> None:
        """Set the limits on the penalty's rise from the map's schedule."""
        self.homotopy = homotopy
        # Whether every pair has chosen which of its sides goes to zero.
        self.pairs_decided = False
        # Whether the penalty so outweighs the objective that raising it is of no use.
        self.is_hopeless = False
        self._slowest_rise = PACE.slowest_rise**homotopy.schedule.rise_exponent
        self._fastest_rise = PACE.fastest_rise**homotopy.schedule.rise_exponent
        self._log_rise = np.log(self._fastest_rise)  # of the penalty's last adaptive rise
        self._last = _Reading(objective=np.inf, objective_size=0.0, barrier_gap=0.0)

    def advance(self, t: float, z: Vector, s: Vector, steps: int) -> float:
        """Return the next t, and set the map's penalty weight ``rho`` and pair weights for it.

        z and s are the variables and slacks that ``steps`` Newton steps have reached at this t. A
        pair is *held* open by the objective if its penalty is well above its barrier weight t mu,
        and *decided* once its smaller side is near zero. This also sets ``pairs_decided`` and
        ``is_hopeless``.
        """
        homotopy = self.homotopy
        pairs = homotopy.form.pairs
        if pairs == 0:
            return t * PACE.fade
        now = _take_reading(homotopy, t, z, s)
        # What a wider barrier gap adds to the objective is not the penalty's doing.
        widening = max(now.barrier_gap - self._last.barrier_gap, 0)
        objective_change = now.objective - self._last.objective - widening
        self._last = now

        left, right = by_side(s, pairs)
        products = homotopy.weights * left * right
        if not homotopy.rho:
            return self._fade_or_start_penalty(t, now, products)

        penalties = homotopy.rho * products
        terms_size = now.objective_size / PACE.cancellation + homotopy.length
        self.is_hopeless = penalties.sum() > PACE.hopeless_ratio * terms_size

        overlap = overlaps(s, pairs) / homotopy.length
        is_undecided = overlap > PACE.decided_overlap
        is_held = penalties > PACE.held_ratio * t * np.maximum(*by_side(homotopy.mu, pairs))
        held_penalty = penalties[is_held & (overlap > homotopy.schedule.accuracy)].sum()
        # Where the whole solution is small, only its penalty shows that a pair is still open.
        held_pairs_matter = held_penalty > max(
            PACE.pressing_gap_share * now.barrier_gap,
            PACE.pressing_objective_share * now.objective_size,
        )
        self.pairs_decided = not (held_pairs_matter or is_undecided.any())

        if self.pairs_decided:
            return self._finish(t, steps)
        if held_pairs_matter or (is_undecided & is_held).any():
            return self._force_apart(t, now, objective_change, is_held, held_penalty)
        # Only the barrier keeps the undecided pairs open, so fading it will close them.
        homotopy.rho *= self._slowest_rise
        fade = PACE.fade if is_held.any() else PACE.fade**0.5
        return t * fade

    def _fade_or_start_penalty(self, t: float, now: _Reading, products: Vector) -> float:
        """Return the next t while there is no penalty, or bring the penalty in and keep this t.

        The penalty comes in once the barrier gap is small enough beside the objective, and starts
        equal to that gap. ``products`` is each pair's weight times its two sides. The barrier gap
        is about how far the barrier holds the objective above its limit, t is 1 - lambda, and rho
        is the penalty's weight.
        """
        onset = self.homotopy.schedule.penalty_onset
        if now.barrier_gap <= onset * now.objective_size or t <= PACE.latest_onset_t:
            self.homotopy.rho = now.barrier_gap / products.sum()
            return t
        wanted_fade = PACE.onset_undershoot * onset * now.objective_size / now.barrier_gap
        fastest_fade = PACE.fade if self.homotopy.guide is None else PACE.guided_fade
        return t * max(fastest_fade, wanted_fade)

    def _finish(self, t: float, steps: int) -> float:
        """Raise the penalty and return a much lower t, now that every pair has chosen its side.

        t is 1 - lambda. Both go faster if ``steps``, the number of Newton steps at the last t, is
        1.
        """
        if steps == 1:
            self.homotopy.rho *= PACE.fastest_rise
            return t * PACE.fade**2
        self.homotopy.rho *= PACE.late_rise
        return t * PACE.fade

    def _force_apart(
        self, t: float, now: _Reading, objective_change: float, is_held: Mask, held_penalty: float
    ) -> float:
        """Raise the penalty against the pairs that the objective holds open, and return the next t.

        The last rise moved the objective by ``objective_change``, and this one is scaled to move it
        by a set share of its size. ``held_penalty`` is the penalty on the pairs that ``is_held``
        marks. If they are stuck, only their own weights rise, and t stays.

        t is 1 - lambda, rho is the penalty's weight, and ``now`` holds the current objective and
        how far the barrier holds it up (the barrier gap).
        """
        homotopy = self.homotopy
        change = max(objective_change, PACE.least_change * now.objective_size, 1e-300)
        wanted = self._log_rise * PACE.objective_change * now.objective_size / change
        self._log_rise = min(max(wanted, np.log(self._slowest_rise)), np.log(self._fastest_rise))

        objective_barely_moves = wanted > np.log(self._fastest_rise)
        stuck_level = PACE.stuck_gap_share * now.barrier_gap
        if now.objective != 0:
            stuck_level = max(stuck_level, homotopy.schedule.stuck_share * now.objective_size)
        if objective_barely_moves and held_penalty > stuck_level:
            # A heavier penalty on all pairs would only deepen this local minimum of it.
            homotopy.weights = homotopy.weights * np.where(is_held, PACE.stuck_rise, 1.0)
            return t

        homotopy.rho *= np.exp(self._log_rise)
        # t falls as the square root of the rise, unless the held pairs need the barrier's room.
        factor_for_room = PACE.room_share * held_penalty / now.barrier_gap
        factor = min(max(factor_for_room, np.exp(-self._log_rise / 2)), PACE.fastest_t_rise)
        return min(t * factor, max(t, PACE.highest_raised_t))
