"""The tailored homotopy map, which is the default. It is this package's own, not Watson et al.'s.

The problem is to minimise c'z + z'Q z / 2 subject to S z >= f and E z = e, and to complementarity
of the pairs' sides a = G z + g and b = H z + h, which are the first rows of S z - f. With
t = 1 - lambda, the map is::

    c + Q z + rho(t) (G'W b + H'W a) - S'u + E'pi + t dp (z - z0) - t r0 = 0
    S z - f + t f0 - s = 0,    s * u = t mu
    E z - e - t e0 - t dd pi = 0

======  ========================================================================================
s       the slacks of the inequalities, which stay positive. They begin with a, and then b.
u, pi   the multipliers of the inequalities and of the equalities
mu      the barrier's random weight for each inequality
rho     the weight of the penalty a'W b
W       a diagonal matrix, with a random weight for each pair
z0      the starting point. The shifts f0, e0 and r0 make it a zero of the map at t = 1.
dp, dd  proximal weights, which pull z towards z0 and pi towards 0
L       the typical size of a slack at z0, and the unit in which lengths are measured
======  ========================================================================================

The zeros are the stationary points of the objective plus the penalty rho a'W b and the barrier
-t sum(mu log s), under shifted constraints. As t falls to 0 and rho rises, the barrier and the
shifts vanish, and one side of each pair is driven to zero. A pair's *overlap* is its smaller side.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_lpcc.homotopy.curve import Ending
from pyomo_lpcc.homotopy.settings import TAILORED
from pyomo_lpcc.linalg.blocks import BlockBuilder, Matrix
from pyomo_lpcc.linalg.form import BarrierForm
from pyomo_lpcc.problem import Multipliers, Vector


@dataclass(frozen=True)
class Schedule:
    """Holds the constants in which one tailored curve differs from another.

    L is the typical size of a slack at the start. The *barrier gap* is t times the sum of the
    barrier's weights: about how far the barrier holds the objective above its limit.

    Attributes
    ----------
    penalty_onset
        The penalty comes in once the barrier gap is this many times the objective's size.
    weight_noise
        The standard deviation of the logarithms of the pairs' random weights, and of the barrier's
        weights too if it is above their usual one.
    model_units
        Whether the pairs' weights should undo the scaling of their products. The map does not
        read this; whoever computes its weights does.
    rise_exponent
        The limits on each rise of the penalty are the usual factors to this power. Below 1 the
        curve is slower and more careful.
    origin_noise
        The standard deviation of a random move of the starting point, in scaled units.
    objective_scale
        The barrier and the proximal term are multiplied by this, as if the objective were divided
        by it. The shifts of the constraints have then faded further when the pairs choose sides.
    stuck_share
        Pairs that stay open count as stuck once their penalty is this share of the objective's
        size and no longer moves it. The penalty then rises for them alone.
    initial_barrier
        The barrier's weights at t = 1, in multiples of L times the largest objective coefficient.
    proximal_weight
        The pull towards the starting point at t = 1, in multiples of the largest objective
        coefficient over L.
    initial_penalty
        The penalty's weight at t = 1, in multiples of 1 / L. If it is 0, the penalty waits for its
        onset.
    accuracy
        Tracking ends once each pair has a side below this times L.
    unpolished
        Whether the endpoint is itself the answer, with no LP to finish it, and so must be
        stationary.
    """

    penalty_onset: float = 0.3
    weight_noise: float = 0.03
    model_units: bool = True
    rise_exponent: float = 1.0
    origin_noise: float = 0.0
    objective_scale: float = 1.0
    stuck_share: float = 0.25
    initial_barrier: float = 30.0
    proximal_weight: float = 1.0
    initial_penalty: float = 0.0
    accuracy: float = 1e-4
    unpolished: bool = False


class _Unknowns(NamedTuple):
    """Holds the unknowns of the tailored map."""

    z: Vector  # the variables
    pi: Vector  # the equalities' multipliers
    s: Vector  # the inequalities' slacks
    t: float  # 1 - lambda


class TailoredMap:
    """Holds the data of one tailored curve, and evaluates its map.

    The jumping tracker uses the data, and changes ``rho`` and ``weights`` as it goes. For the
    tracker that follows folds it is a ``HomotopyMap`` in the unknowns y = (z, pi, log s, -log t).
    The module's docstring defines the symbols.

    Attributes
    ----------
    z0, s0, r0
        The starting point, its slacks, and the shift that makes it stationary at t = 1.
    shift
        (f0, -e0): t times this is added to (S z - f, E z - e).
    length
        L, the typical size of a slack at the start.
    mu, total_mu
        The barrier's weight for each inequality, and their sum.
    rho, growth, weights
        The penalty on pair i is ``rho / t**growth * weights[i]`` times the product of its sides.
    primal_proximal, dual_proximal
        dp and dd.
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
        """Draw the random weights, and choose the shifts that make the start a zero at t = 1.

        ``weights`` has one positive entry for each pair, of which only the ratios count. ``origin``
        is the starting point, by default the centre of the bounds. ``charges`` are extra costs for
        each unit of each left side and then each right side. ``guide`` gives, for each pair, a
        fixed multiple of its product that is added to the objective.

        ``form`` holds the constraints, and the penalty's weight rho grows as t**-``growth``, with t
        = 1 - lambda. s is the slacks, mu the barrier's weights, and r0 the shift that makes the
        start stationary.
        """
        if charges is not None:
            form = copy.copy(form)
            form.cost = form.cost + charges @ form.matrix[: len(charges)]
        self.form = form
        self.schedule = schedule
        self.growth = growth
        self.guide = guide

        if origin is None:
            origin = _centre(form)
        if schedule.origin_noise:
            origin = origin + schedule.origin_noise * rng.normal(size=len(origin))
        self.z0 = form.extend(origin)
        gaps = form.matrix @ self.z0 - form.limit
        self.length = _typical_gap(gaps[: form.inequalities])
        self.s0 = np.maximum(gaps[: form.inequalities], 0) + self.length
        self.shift = np.r_[self.s0, np.zeros(form.equalities)] - gaps

        largest_coefficient = abs(np.r_[form.problem.cost, form.hessian.data]).max(initial=1.0)
        scale = schedule.objective_scale * largest_coefficient
        self.primal_proximal = scale * schedule.proximal_weight / self.length
        self.dual_proximal = TAILORED.dual_proximal * self.length / scale
        typical_mu = scale * schedule.initial_barrier * self.length
        barrier_noise = max(TAILORED.least_barrier_noise, schedule.weight_noise)
        self.mu = typical_mu * np.exp(barrier_noise * rng.normal(size=form.inequalities))
        self.total_mu = float(self.mu.sum())

        self.rho = schedule.initial_penalty / self.length
        log_weights = np.log(weights) - np.log(weights).sum() / max(form.pairs, 1)
        self.weights = np.exp(log_weights + schedule.weight_noise * rng.normal(size=form.pairs))

        by_slack = self.penalty_gradient(t=1.0, s=self.s0) - self.mu / self.s0
        self.r0 = form.gradient(self.z0) + np.r_[by_slack, np.zeros(form.equalities)] @ form.matrix

    def coupling(self, t: float) -> Vector:
        """Return the weight of each pair's product at t = 1 - lambda, from penalty and guide.

        The penalty's part is rho / t**growth times the pair's own weight. The ``guide``, if any,
        adds a fixed weight.
        """
        coupling = self.rho / t**self.growth * self.weights
        if self.guide is None:
            return coupling
        return coupling + self.guide

    def penalty_gradient(self, t: float, s: Vector) -> Vector:
        """Return the derivative of the pairs' weighted products by each slack in s.

        For a side that is its pair's weight times the other side, and for any other slack zero. The
        slacks begin with the left sides and then the right, and t is 1 - lambda.
        """
        coupling = self.coupling(t)
        left, right = by_side(s, self.form.pairs)
        gradient = np.zeros(len(s))
        by_left, by_right = by_side(gradient, self.form.pairs)
        by_left[:] = coupling * right
        by_right[:] = coupling * left
        return gradient

    def proximal_gradient(self, t: float, z: Vector) -> Vector:
        """Return the objective's gradient at z, plus t times the shifted pull to the start z0.

        These are the terms of the map's first equation that hold no slack and no multiplier. t is 1
        - lambda, and the shift r0 makes the start stationary at t = 1.
        """
        return self.form.gradient(z) + t * (self.primal_proximal * (z - self.z0) - self.r0)

    def has_arrived(self, t: float, s: Vector, overrun: float = 0.0) -> bool:
        """Return whether the barrier has faded, and each pair has a side that is as good as zero.

        s is the slacks at t = 1 - lambda. ``overrun`` bounds how much they overstate the true ones.
        ``length`` is the typical size of a slack at the start.
        """
        accuracy = self.schedule.accuracy
        if t > TAILORED.faded_share * accuracy:
            return False
        overlap = overlaps(s, self.form.pairs).max(initial=0.0)
        return bool(max(overlap, TAILORED.overrun_margin * overrun) < accuracy * self.length)

    def multipliers_at(self, t: float, s: Vector, u: Vector, pi: Vector) -> Multipliers:
        """Return the LPCC's multipliers, given the slacks s and the curve's multipliers u and pi.

        A side's multiplier is the barrier's less the penalty's gradient, and so may be negative. u
        belongs to the inequalities and pi to the equalities, and t is 1 - lambda.
        """
        return self.form.multipliers(u - self.penalty_gradient(t, s), pi)

    # What follows is the ``HomotopyMap`` interface.

    @property
    def start(self) -> Vector:
        """Return the map's zero at lambda = 0, as y = (z, pi, log s, -log t).

        z is the variables, pi the equalities' multipliers, s the slacks, and t is 1 - lambda.
        """
        return np.r_[self.z0, np.zeros(self.form.equalities), np.log(self.s0), 0.0]

    def _unpack(self, y: Vector) -> _Unknowns:
        """Split y = (z, pi, log s, -log t) into its parts, and undo the logarithms.

        z is the variables, pi the equalities' multipliers, s the slacks, and t is 1 - lambda.
        """
        z_end = self.form.size
        pi_end = z_end + self.form.equalities
        return _Unknowns(y[:z_end], y[z_end:pi_end], np.exp(y[pi_end:-1]), np.exp(-y[-1]))

    def ending(self, y: Vector) -> Ending | None:
        """Return why the curve ends at its point y, or None if it goes on.

        It is 'reached' once each pair has a zero side, and 'pairs overlap' if t = 1 - lambda runs
        out first.
        """
        unknowns = self._unpack(y)
        if self.has_arrived(unknowns.t, unknowns.s):
            return "reached"
        if unknowns.t < TAILORED.smallest_t:
            return "pairs overlap"
        return None

    def point(self, y: Vector) -> Vector:
        """Return the problem's variables at the curve's point y."""
        return y[: self.form.problem.size]

    def multipliers(self, y: Vector) -> Multipliers:
        """Return the problem's multipliers at the curve's point y.

        There each inequality's multiplier u is its barrier weight t mu over its slack s, with t = 1
        - lambda. pi holds those of the equalities.
        """
        _, pi, s, t = self._unpack(y)
        u = t * self.mu / s
        return self.multipliers_at(t, s, u, pi)

    def metric(self, y: Vector) -> Vector:
        """Return each unknown's weight in the arc length, which counts only log s and log t.

        The slacks s count by their root mean square, so that their number does not matter. The
        unknowns y end with the slacks' logarithms and then -log t, where t = 1 - lambda.
        """
        slacks = self.form.inequalities
        slack_weight = 1 / np.sqrt(max(slacks, 1))
        return np.r_[np.zeros(len(y) - slacks - 1), np.full(slacks, slack_weight), 1.0]

    def residual(self, y: Vector) -> Vector:
        """Return the map's value at y: stationarity, the equalities, and the slacks' definitions.

        The inequalities' multipliers u are not unknowns, since u = t mu / s. z is the variables, pi
        the equalities' multipliers, s the slacks, and t is 1 - lambda. S and E are the
        inequalities' and the equalities' rows, and mu the barrier's weights.
        """
        z, pi, s, t = self._unpack(y)
        S, E = self._constraint_blocks
        gaps = np.concatenate([S @ z, E @ z]) - self.form.limit + t * self.shift
        by_slack = self.penalty_gradient(t, s) - t * self.mu / s
        stationarity = self.proximal_gradient(t, z) + by_slack @ S + pi @ E
        equalities = gaps[len(s) :] - t * self.dual_proximal * pi
        slack_definitions = gaps[: len(s)] - s
        return np.concatenate([stationarity, equalities, slack_definitions])

    def jacobian(self, y: Vector) -> Matrix:
        """Return the derivative of ``residual`` by y = (z, pi, log s, -log t).

        z is the variables, pi the multipliers of the equalities E, s the slacks of the
        inequalities S, and t is 1 - lambda.
        """
        z, pi, s, t = self._unpack(y)
        S, E = self._constraint_blocks
        pairs = self.form.pairs
        slacks = len(s)
        u = t * self.mu / s
        penalty_gradient = self.penalty_gradient(t, s)

        # A change in one side changes the penalty's gradient along the other side of its pair.
        partner = np.r_[pairs : 2 * pairs, 0:pairs, 2 * pairs : slacks]
        stationarity_by_log_s = (u[:, None] * S + penalty_gradient[partner, None] * S[partner]).T
        proximal_terms = self.proximal_gradient(t, z) - self.form.gradient(z)
        by_log_t = np.concatenate(
            [
                proximal_terms - (self.growth * penalty_gradient + u) @ S,
                t * (self.shift[slacks:] - self.dual_proximal * pi),
                t * self.shift[:slacks],
            ]
        )
        diagonal = self._blocks.diagonal
        stationarity_by_z = diagonal(np.full(len(z), t * self.primal_proximal)) + self._hessian
        grid = [
            [stationarity_by_z, E.T, stationarity_by_log_s],
            [E, diagonal(np.full(len(pi), -t * self.dual_proximal)), None],
            [S, None, diagonal(-s)],
        ]
        return self._blocks.join(grid, -by_log_t)

    @cached_property
    def _blocks(self) -> BlockBuilder:
        """Return the builder of the Jacobian, which chooses between dense and sparse storage."""
        return BlockBuilder(self.form.size + len(self.form.limit))

    @cached_property
    def _hessian(self) -> Matrix:
        """Return the objective's Hessian, in the Jacobian's storage."""
        return self._blocks.matrix(self.form.hessian)

    @cached_property
    def _constraint_blocks(self) -> tuple[Matrix, Matrix]:
        """Return the inequalities' matrix S and the equalities' E, in the Jacobian's storage."""
        matrix = self._blocks.matrix(self.form.matrix)
        return matrix[: self.form.inequalities], matrix[self.form.inequalities :]


def by_side(by_slack: Vector, pairs: int) -> Vector:
    """Return a view of the entries for the pairs' sides, which come first, with shape (2, pairs).

    Row 0 is the left sides and row 1 the right. Writing to the view changes ``by_slack``.
    """
    return by_slack[: 2 * pairs].reshape(2, pairs)


def overlaps(slacks: Vector, pairs: int) -> Vector:
    """Return each pair's smaller side, from slacks that begin with the left and the right sides."""
    return np.minimum(slacks[:pairs], slacks[pairs : 2 * pairs])


def _centre(form: BarrierForm) -> Vector:
    """Return the middle of each variable's bounds or, for wide bounds, the value nearest 0."""
    lower = form.problem.lower
    upper = form.problem.upper
    z = np.clip(0.0, lower, upper)
    has_close_bounds = upper - lower < TAILORED.far_limit
    z[has_close_bounds] = (lower[has_close_bounds] + upper[has_close_bounds]) / 2
    return z


def _typical_gap(gaps: Vector) -> float:
    """Return the root mean square of the gaps S z - f, without the far ones, but at least 1.

    A gap is the value of an inequality less its limit. It is far if it reaches ``far_limit``.
    """
    near = gaps[gaps < TAILORED.far_limit]
    return max(1.0, float(np.sqrt(near @ near / max(len(near), 1))))
