"""Takes long primal-dual Newton steps on the tailored map, whose symbols ``tailored.py`` defines.

At a fixed t, let r = S z - f + t f0 - s be the error in the slacks, and D = u / s. The changes in
the slacks and their multipliers follow from the change in z::

    ds = r + S dz,    du = t mu / s - u - D ds

That leaves the system of ``linalg/newton.py`` for (dz, dpi).

A fold is where the barrier function loses convexity, and in a large problem each one involves only
a few pairs. So nothing here lets one pair hold up the rest. Curvature is added pair by pair. A
slack that a step would take slightly below zero is held back alone, and the amount by which it is
held back is its *overrun*.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.homotopy.settings import JUMP, STEP
from pyomo_lpcc.homotopy.tailored import TailoredMap, by_side, overlaps
from pyomo_lpcc.linalg.newton import System
from pyomo_lpcc.linalg.terms import Regularisation
from pyomo_lpcc.problem import Vector


class _Direction(NamedTuple):
    """Holds the change that a whole Newton step makes to each array of an ``Iterate``."""

    z: Vector
    pi: Vector
    gaps: Vector
    s: Vector
    u: Vector


class Iterate:
    """Holds a point near the tailored curve, and moves it by Newton steps.

    Attributes
    ----------
    z, s
        The variables, and the inequalities' slacks, which begin with the pairs' sides.
    u, pi
        The multipliers of the inequalities and of the equalities.
    gaps
        (S z - f, E z - e): the constraints' true values, with no shift.
    overrun
        A bound on how much the slacks overstate their constraints, through being held back.
    is_near_curve
        Whether the last step came near enough to the curve for t to move on.
    factorisations
        The number of factorisations so far, including those that failed.
    """

    def __init__(self, homotopy: TailoredMap, system: System) -> None:
        """Begin at the map's zero for t = 1 - lambda = 1.

        ``system`` assembles and factors the problem's Newton matrices.
        """
        self.homotopy = homotopy
        self.system = system
        # The variables z, the slacks s, and the multipliers u of S z >= f and pi of E z = e.
        self.z = homotopy.z0
        self.s = homotopy.s0
        self.u = homotopy.mu / self.s
        self.pi = np.zeros(system.form.equalities)
        # The constraints' true values, (S z - f, E z - e).
        self.gaps = system.matrix @ self.z - system.form.limit
        # A bound on how much the slacks overstate those values.
        self.overrun = 0.0
        # Whether the last step came near enough to the curve for t to move on.
        self.is_near_curve = False
        self.factorisations = 0

        self._factorise = system.factoriser()
        self._pairs = system.form.pairs
        # The share of the way to the zero at this t that the steps have left.
        self._remaining = 1.0
        # Added to the Newton matrix's diagonal: after short steps, and for the penalty.
        self._short_step_damping = 0.0
        self._penalty_damping = STEP.penalty_damping * homotopy.rho
        # Multiplies the regularisation, and rises when a factorisation fails.
        self._regularisation_factor = 1.0
        # The share that is added of the curvature that would make each pair convex by itself.
        self._curvature_share = 1.0

    def meets_constraints(self) -> bool:
        """Return whether the variables z nearly meet the problem's inequalities and equalities.

        These are the true constraints, not the ones that the homotopy shifts. A breach is measured
        against ``homotopy.length``, the typical size of a slack at the start.
        """
        inequalities = len(self.s)
        shortfall = -self.gaps[:inequalities].min(initial=0.0)
        miss = abs(self.gaps[inequalities:]).max(initial=0.0)
        return bool(max(shortfall, miss) <= JUMP.largest_breach * self.homotopy.length)

    def begin_stage(self, last_rho: float, pairs_decided: bool) -> None:
        """Prepare for steps at a new t = 1 - lambda, by adjusting the multipliers and damping.

        The weight rho of the penalty on the pairs' products has just changed from ``last_rho``.
        ``pairs_decided`` says whether every pair has chosen which side goes to zero.
        """
        homotopy = self.homotopy
        self._remaining = 1.0
        if last_rho:
            # The sides' multipliers take up the rise in the penalty's gradient. Otherwise a
            # separated pair turns nonconvex for a step, and a few in a million fly off.
            other_side = by_side(self.s, self._pairs)[::-1]
            self.u = self.u.copy()
            side_multipliers = by_side(self.u, self._pairs)
            side_multipliers += (homotopy.rho - last_rho) * homotopy.weights * other_side

        # A heavy penalty cancels the barrier on a separated pair's open side, so steps along that
        # side need damping. As it grows it stops the curve short of a stationary point, which
        # saves steps if an LP is to finish, and must be undone if not.
        if pairs_decided and homotopy.schedule.unpolished:
            self._penalty_damping *= STEP.penalty_damping_decay
        else:
            self._penalty_damping = STEP.penalty_damping * homotopy.rho

    def step(self, t: float, is_vast: bool) -> None:
        """Take one damped Newton step towards the map's zero at t = 1 - lambda.

        It sets ``is_near_curve``. If ``is_vast``, the step may aim a few slacks far below zero, and
        these are held back alone instead of shortening it. Raise ``LinAlgError`` if no step can be
        computed.
        """
        direction = self._direction(t)
        outlier_share = STEP.outlier_share if self.homotopy.rho else STEP.early_outlier_share
        outlier_overrun = STEP.vast_outlier_overrun if is_vast else STEP.outlier_overrun
        length = self._step_length(t, direction.s, outlier_share, outlier_overrun)
        self._remaining *= 1 - length
        self.is_near_curve = self._ends_near_curve(direction.s, length, outlier_share)
        self._take_step(t, direction, length)

        # This is Levenberg-Marquardt damping.
        if length < STEP.short_step:
            damping = max(self._short_step_damping, t * self.homotopy.primal_proximal)
            self._short_step_damping = STEP.damping_rise * damping
        else:
            self._short_step_damping /= STEP.damping_decay

    def _step_length(
        self, t: float, slack_change: Vector, outlier_share: float, outlier_overrun: float
    ) -> float:
        """Return the share of the Newton step, at most 1, that takes no slack far below zero.

        The whole step changes the slacks by ``slack_change``. Each may *overrun*, or pass zero, by
        an amount that shrinks with t = 1 - lambda. The worst ``outlier_share`` of them may overrun
        ``outlier_overrun`` times as far.
        """
        allowed_overrun = STEP.overrun * self.homotopy.length * t**STEP.overrun_exponent
        # The size that each slack would need, to keep its least share through a whole step.
        needed = slack_change / (STEP.kept_slack - 1)
        with_outliers = (needed / (self.s + outlier_overrun * allowed_overrun)).max(initial=1.0)
        without_outliers = _largest_but_outliers(
            needed / (self.s + allowed_overrun), with_outliers, outlier_share
        )
        return 1 / max(with_outliers, without_outliers)

    def _ends_near_curve(self, slack_change: Vector, length: float, outlier_share: float) -> bool:
        """Return whether going ``length`` of this Newton step ends near enough to the curve.

        Usually the step must be nearly whole, and change all slacks but a few outliers modestly.
        ``slack_change`` is the whole step's change in the slacks, and ``outlier_share`` the share
        of them that are excused.
        """
        homotopy = self.homotopy
        # With no products in the objective, there is no choice of sides to wait for.
        has_products = homotopy.rho != 0 or homotopy.guide is not None
        if not has_products and self._remaining < STEP.convex_remainder:
            return True
        if not length >= STEP.nearly_whole_step:
            return False
        # Padding hides the changes of tiny slacks, but not those of pairs that are still open.
        overlap = overlaps(self.s, self._pairs).max(initial=0.0)
        padding = max(STEP.padding_overlap_share * overlap, STEP.least_padding * homotopy.length)
        padding = min(padding, STEP.most_padding * homotopy.length)
        changes = abs(slack_change) / (self.s + padding)
        largest = _largest_but_outliers(changes, STEP.modest_change, outlier_share)
        return largest < STEP.modest_change

    def _take_step(self, t: float, direction: _Direction, length: float) -> None:
        """Go ``length`` along the direction, keeping the slacks s and multipliers u positive.

        The direction's arrays are overwritten. A slack that would fall too far is held back, and
        ``overrun`` keeps a bound on that error. t is 1 - lambda, and t mu the barrier's weights.
        """
        self.z = add_step(self.z, direction.z, length)
        self.pi = add_step(self.pi, direction.pi, length)
        self.gaps = add_step(self.gaps, direction.gaps, length)

        unguarded = add_step(self.s, direction.s, length)
        self.s = np.maximum(unguarded, STEP.kept_slack * self.s)
        self.overrun = (1 - length) * self.overrun + (self.s - unguarded).max(initial=0.0)

        # On the curve u is t mu / s, and it may not fall far below that.
        least = np.maximum(
            STEP.kept_multiplier * self.u, STEP.least_centrality * t * self.homotopy.mu / self.s
        )
        self.u = np.maximum(add_step(self.u, direction.u, length), least, out=least)

    def _direction(self, t: float) -> _Direction:
        """Return the Newton step at t, with as much curvature and regularisation as it needs.

        Both start a little lower than at the last step, and rise while the factorisation fails.
        Raise ``LinAlgError`` if no regularisation is enough. The curvature is what is added to make
        the penalty on each pair convex, and t is 1 - lambda. The levels that were reached are kept
        for the next step, and the factorisations are counted.
        """
        relaxed = self._regularisation_factor / STEP.regularisation_decay
        self._regularisation_factor = max(1.0, relaxed)
        # Added curvature slows the last pairs down. It can be trimmed where a failed Cholesky
        # factorisation will show that too little is left.
        if t < STEP.trim_below_t and self.system.kind == "dense" and self.homotopy.rho:
            self._curvature_share *= STEP.curvature_trim

        while self._regularisation_factor < STEP.most_regularisation_factor:
            self.factorisations += 1
            add_work(2e5 + 60 * len(self.s) + 1.2 * self.system.cost.time)
            try:
                return self._solve_newton_system(t)
            except LinAlgError:
                if self._curvature_share < 1:
                    raised = STEP.curvature_recovery * self._curvature_share
                    self._curvature_share = min(1.0, max(raised, STEP.least_recovered_curvature))
                else:
                    self._regularisation_factor *= STEP.regularisation_rise
        raise LinAlgError("no regularisation gives a usable factor")

    def _solve_newton_system(self, t: float) -> _Direction:
        """Factor the Newton matrix at t = 1 - lambda, and return the step that it gives.

        The system is in the variables z and the equalities' multipliers pi. The changes in the
        slacks s and their multipliers u follow. Raise ``LinAlgError`` if the factor is unusable.
        """
        homotopy = self.homotopy
        inequalities = len(self.s)
        coupling = homotopy.coupling(t)
        barrier_curvature = self.u / self.s
        row_weights = self._convex_row_weights(barrier_curvature, coupling)
        solve = self._factorise(row_weights, coupling, self._regularisation(t))

        # From here on arrays are reused and deleted early, to spare a large problem's memory.
        shifted_gaps = t * homotopy.shift + self.gaps
        slack_error = shifted_gaps[:inequalities] - self.s
        central_u = t * homotopy.mu / self.s
        equality_rhs = t * homotopy.dual_proximal * self.pi - shifted_gaps[inequalities:]
        penalty_gradient = coupling * by_side(shifted_gaps, self._pairs)[::-1]

        # Each constraint's coefficient in the gradient of the Lagrangian, if z did not move.
        coefficients = shifted_gaps
        row_weights *= slack_error
        np.subtract(row_weights, central_u, out=coefficients[:inequalities])
        by_side(coefficients, self._pairs)[:] += penalty_gradient
        coefficients[inequalities:] = self.pi
        del shifted_gaps, row_weights, penalty_gradient, coupling
        z_rhs = -homotopy.proximal_gradient(t, self.z) - self.system.transposed @ coefficients
        rhs = np.concatenate([z_rhs, equality_rhs])
        del coefficients, z_rhs, equality_rhs

        solution = solve(rhs)
        del rhs, solve
        if not np.isfinite(solution).all():
            raise LinAlgError("the step is not finite")
        dz = solution[: len(self.z)]
        dpi = solution[len(self.z) :]
        dgaps = self.system.matrix @ dz
        ds = np.add(slack_error, dgaps[:inequalities], out=slack_error)
        du = np.subtract(central_u, self.u, out=central_u)
        du -= np.multiply(barrier_curvature, ds, out=barrier_curvature)
        return _Direction(z=dz, pi=dpi, gaps=dgaps, s=ds, u=du)

    def _convex_row_weights(self, barrier_curvature: Vector, coupling: Vector) -> Vector:
        """Return each slack's barrier curvature, raised where the penalty makes a pair concave.

        With curvatures da and db on its sides, and the coupling c, a pair's Hessian [[da, c], [c,
        db]] is semidefinite if da db >= c c. Both are scaled up towards that. The coupling is the
        weight of the pair's product in the penalty.
        """
        weights = barrier_curvature.copy()
        if self.homotopy.rho or self.homotopy.guide is not None:
            left, right = by_side(barrier_curvature, self._pairs)
            needed_factor = np.maximum(coupling / np.sqrt(left * right), 1.0)
            share = self._curvature_share
            by_side(weights, self._pairs)[:] *= 1 - share + share * needed_factor
        return weights

    def _regularisation(self, t: float) -> Regularisation:
        """Return the changes to the Newton matrix's diagonal: proximal terms at t, and damping.

        The proximal terms pull towards the start, and fade with t = 1 - lambda.
        """
        least = STEP.least_regularisation * self._regularisation_factor
        primal = max(t * self.homotopy.primal_proximal, least)
        return Regularisation(
            primal=primal + self._short_step_damping + self._penalty_damping,
            dual=max(t * self.homotopy.dual_proximal, least),
            relative=STEP.relative_regularisation * self._regularisation_factor,
        )


def add_step(old: Vector, change: Vector, length: float) -> Vector:
    """Return ``old + length * change``, written over ``change``.

    ``old`` is left as it is, since others may hold it, and a large new array would be slow.
    """
    change *= length
    change += old
    return change


def _largest_but_outliers(values: Vector, threshold: float, outlier_share: float) -> float:
    """Return the largest value once the top ``outlier_share`` of them are left out.

    Return 0 if that value is below ``threshold``. Few values reach it, and only they need sorting.
    """
    outliers = int(outlier_share * len(values))
    large = values[values >= threshold]
    if len(large) <= outliers:
        return 0.0
    return float(np.partition(large, -1 - outliers)[-1 - outliers])
