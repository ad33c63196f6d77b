"""Solves the relaxation, in which both sides of a pair may be positive, by an interior method.

The relaxation minimises a convex objective subject to S z >= f and E z = e. With slacks s, and
multipliers u and pi, its optimality conditions are::

    gradient(z) - S'u + E'pi = 0,    S z - f = s,    E z = e,    s * u = 0,    s, u >= 0

Each step factors the Newton matrix once. A predictor aims at s * u = 0, a corrector at s * u = mu
for a target mu that depends on how far the predictor got, and a second corrector may even out the
products. The method can start from a point of the tailored curve, and shares its Newton system.

Sources: S. Mehrotra, "On the implementation of a primal-dual interior point method", SIAM J.
Optim. 2, 1992. J. Gondzio, "Multiple centrality corrections in a primal-dual method for linear
programming", Comput. Optim. Appl. 6, 1996.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from pyomo_lpcc.homotopy.iterate import add_step
from pyomo_lpcc.homotopy.settings import INTERIOR
from pyomo_lpcc.homotopy.tailored import Schedule, TailoredMap
from pyomo_lpcc.linalg.newton import System
from pyomo_lpcc.linalg.terms import Factorise, Regularisation
from pyomo_lpcc.problem import Multipliers, Vector


class PrimalDual(NamedTuple):
    """Holds a point of the interior method, or a change to one."""

    z: Vector  # the variables
    s: Vector  # the inequalities' slacks
    u: Vector  # the inequalities' multipliers
    pi: Vector  # the equalities' multipliers


class _Lengths(NamedTuple):
    """Holds the shares of a direction by which (z, s) and (u, pi) move."""

    primal: float
    dual: float


def interior_points(
    system: System, z: Vector, s: Vector, u: Vector, pi: Vector
) -> Iterator[tuple[Vector, Multipliers] | None]:
    """Take interior-point steps on the relaxation, and yield once after each.

    The start is the variables z, positive slacks s and multipliers u of the inequalities, and the
    multipliers pi of the equalities. While the duality gap is large it yields None, so that the
    caller can check the time. Then it yields the point and its multipliers, which the caller must
    verify. It ends when the gap is closed, or it fails. With no inequalities it yields nothing.

    ``system`` holds the problem and factors its Newton matrices.
    """
    if len(s) == 0:
        return
    problem = system.form.problem
    factorise = system.factoriser()
    regularisation_factor = 1.0
    point = PrimalDual(z, s, u, pi)
    del z, s, u, pi
    for _ in range(INTERIOR.most_steps):
        try:
            point = _next_point(system, factorise, regularisation_factor, point)
        except LinAlgError:
            regularisation_factor *= INTERIOR.regularisation_rise
            if regularisation_factor > INTERIOR.most_regularisation_factor:
                return
            continue
        relative_gap = point.s @ point.u / (1 + abs(problem.objective(point.z[: problem.size])))
        if not np.isfinite(relative_gap):
            return
        if relative_gap <= INTERIOR.offered_gap:
            yield point.z[: problem.size], system.form.multipliers(point.u, point.pi)
        else:
            yield None
        if relative_gap <= INTERIOR.final_gap:
            return


def cold_start(system: System, rng: np.random.Generator) -> PrimalDual:
    """Return a start for ``interior_points``: that of a tailored curve, with every s * u = 1.

    ``system`` holds the problem. s and u are the inequalities' slacks and multipliers, and the
    equalities' multipliers start at zero.
    """
    start = TailoredMap(system.form, Schedule(), np.ones(system.form.pairs), rng)
    return PrimalDual(z=start.z0, s=start.s0, u=1 / start.s0, pi=np.zeros(system.form.equalities))


def _next_point(
    system: System, factorise: Factorise, regularisation_factor: float, point: PrimalDual
) -> PrimalDual:
    """Take one predictor-corrector step from the point, and return where it leads.

    Raise ``LinAlgError`` if the Newton matrix cannot be factored with this multiple of the usual
    regularisation. ``system`` holds the problem, and ``factorise`` factors its Newton matrix.
    """
    equations = _NewtonEquations(system, factorise, regularisation_factor, point)
    direction = equations.predictor()
    target = _target_product(point, direction)
    # Mehrotra's corrector aims each s * u at the target, and cancels the predictor's ds * du.
    direction = equations.corrected(direction, (target - direction.s * direction.u) / point.s)
    lengths = _step_lengths(point, direction)

    # Where the factor has few entries for each unknown, another solve costs as much as it saves.
    if min(lengths) < INTERIOR.long_enough and not system.is_narrow:
        centred = equations.corrected(direction, _centring(point, direction, lengths, target))
        centred_lengths = _step_lengths(point, centred)
        if sum(centred_lengths) > sum(lengths):
            direction = centred
            lengths = centred_lengths

    # In a QP the gradient moves with z, so the multipliers must keep pace with it.
    if system.form.problem.hessian is not None:
        lengths = _Lengths(min(lengths), min(lengths))
    return PrimalDual(
        z=add_step(point.z, direction.z, lengths.primal),
        s=add_step(point.s, direction.s, lengths.primal),
        u=add_step(point.u, direction.u, lengths.dual),
        pi=add_step(point.pi, direction.pi, lengths.dual),
    )


class _NewtonEquations:
    """Holds the factored Newton equations at one point, and solves them for several directions."""

    def __init__(
        self, system: System, factorise: Factorise, regularisation_factor: float, point: PrimalDual
    ) -> None:
        """Factor the Newton matrix at the point, with that multiple of the usual regularisation.

        ``system`` holds the problem, and ``factorise`` factors its Newton matrix.
        """
        self._system = system
        self._point = point
        # The barrier's curvature in each slack: its multiplier over the slack.
        self._curvature = point.u / point.s
        diagonal = INTERIOR.regularisation * regularisation_factor
        relative = INTERIOR.relative_regularisation * regularisation_factor
        regularisation = Regularisation(primal=diagonal, dual=diagonal, relative=relative)
        self._solve = factorise(self._curvature, np.zeros(system.form.pairs), regularisation)

    def predictor(self) -> PrimalDual:
        """Return the Newton direction towards a feasible point with every slack * multiplier 0.

        z is the variables, s and u the inequalities' slacks and multipliers, and pi the equalities'
        multipliers.
        """
        z, s, u, pi = self._point
        gaps = self._system.matrix @ z - self._system.form.limit
        ds = gaps[: len(s)] - s
        equality_rhs = -gaps[len(s) :]
        del gaps
        # This direction meets the equations for s and u with z at rest. A correction does the rest.
        at_rest = PrimalDual(np.zeros(len(z)), ds, -u - self._curvature * ds, np.zeros(len(pi)))
        return self.corrected(at_rest, increase=np.zeros(len(s)), equality_rhs=equality_rhs)

    def corrected(
        self, direction: PrimalDual, increase: Vector, equality_rhs: Vector | None = None
    ) -> PrimalDual:
        """Return the direction changed to aim each slack * multiplier higher by slack * increase.

        The change also restores stationarity, which refines away the errors of earlier solves. It
        moves the equalities by ``equality_rhs``, or not at all. ``increase`` is overwritten. z is
        the variables, s and u the inequalities' slacks and multipliers, and pi the equalities'
        multipliers.
        """
        system = self._system
        z, s, u, pi = self._point
        if equality_rhs is None:
            equality_rhs = np.zeros(len(pi))
        du = np.add(increase, direction.u, out=increase)
        z_rhs = system.transposed @ np.concatenate([u + du, -pi - direction.pi])
        z_rhs -= system.form.gradient(z + direction.z)
        solution = self._solve(np.concatenate([z_rhs, equality_rhs]))

        # These start as the change alone, and have the given direction added in place.
        dz = solution[: len(z)]
        dpi = solution[len(z) :]
        ds = (system.matrix @ dz)[: len(s)]
        du -= self._curvature * ds
        dz += direction.z
        dpi += direction.pi
        ds += direction.s
        return PrimalDual(dz, ds, du, dpi)


def _target_product(point: PrimalDual, predictor: PrimalDual) -> float:
    """Return Mehrotra's target for each product of a slack s and its multiplier u.

    It is their mean, times the square of the share of their sum that the predictor would leave.
    """
    primal, dual = _step_lengths(point, predictor)
    gap = point.s @ point.u
    predicted_gap = (
        gap
        + primal * (predictor.s @ point.u)
        + dual * (point.s @ predictor.u)
        + primal * dual * (predictor.s @ predictor.u)
    )
    share_left = np.clip(predicted_gap / gap, INTERIOR.least_gap_share, 1.0)
    return float(gap / len(point.s) * share_left**2)


def _centring(point: PrimalDual, direction: PrimalDual, lengths: _Lengths, target: float) -> Vector:
    """Return Gondzio's correction: how much each product s * u should change, over its slack s.

    It looks at a somewhat longer step than ``lengths``, and brings the products there within a
    set factor of ``target``.
    """
    primal = min(1.0, INTERIOR.length_stretch * lengths.primal + INTERIOR.length_increase)
    dual = min(1.0, INTERIOR.length_stretch * lengths.dual + INTERIOR.length_increase)
    products = (point.s + primal * direction.s) * (point.u + dual * direction.u)
    highest = target * INTERIOR.centrality
    change = np.clip(products, target / INTERIOR.centrality, highest) - products
    # A huge product is lowered only a little, or it would swamp the rest of the correction.
    return np.maximum(change, -highest) / point.s


def _step_lengths(point: PrimalDual, direction: PrimalDual) -> _Lengths:
    """Return the longest steps, up to 1, that keep the slacks s and the multipliers u positive."""
    return _Lengths(_longest_step(point.s, direction.s), _longest_step(point.u, direction.u))


def _longest_step(positive: Vector, change: Vector) -> float:
    """Return the largest share of ``change``, up to 1, that stops just short of a zero entry."""
    fastest_fall = -(change / positive).min()
    return 1 / max(1.0, fastest_fall / INTERIOR.to_boundary)
