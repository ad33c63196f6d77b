"""Follows the zero curve of a homotopy map by its arc length, round any folds.

The map F has N equations in N + 1 unknowns y. The homotopy parameter is simply the last of them, so
it is free to fall where the curve turns back. The curve's tangent spans the null space of the
Jacobian DF. Each step predicts a point from the cubic that matches the last two points and their
tangents, and corrects it by Newton steps of least norm::

    y <- y - pinv(DF(y)) F(y)

The length of the next step follows from how far off the prediction was, and how far the tangent
turned. This is the normal flow method, in the manner of L. T. Watson, S. C. Billups and
A. P. Morgan, "HOMPACK: a suite of codes for globally convergent homotopy algorithms", ACM Trans.
Math. Software 13, 1987.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pyomo_lpcc.homotopy.curve import Curve, Ending, Observer
from pyomo_lpcc.homotopy.settings import ARC_LENGTH
from pyomo_lpcc.linalg.blocks import Matrix
from pyomo_lpcc.linalg.factors import DenseMatrix, Solve
from pyomo_lpcc.problem import Multipliers, Vector


class HomotopyMap(Protocol):
    """Describes N equations in N + 1 unknowns y, of which the last is -log(1 - lambda)."""

    @property
    def start(self) -> Vector:
        """Return the y that solves the equations at lambda = 0.

        y holds all the unknowns of the map, and its last entry is -log(1 - lambda).
        """

    def residual(self, y: Vector) -> Vector:
        """Return the values of the N equations at y.

        y holds all the unknowns of the map, with -log(1 - lambda) last.
        """

    def jacobian(self, y: Vector) -> Matrix:
        """Return the derivative of the residual at y, with N rows and N + 1 columns.

        y holds all the unknowns of the map, with -log(1 - lambda) last.
        """

    def metric(self, y: Vector) -> Vector:
        """Return the weight of each unknown in the arc length near y.

        y holds all the unknowns of the map, with -log(1 - lambda) last.
        """

    def ending(self, y: Vector) -> Ending | None:
        """Return why the curve ends at its point y, or None if it goes on.

        y holds all the unknowns of the map, with -log(1 - lambda) last.
        """

    def point(self, y: Vector) -> Vector:
        """Return the problem's variables at y.

        y holds all the unknowns of the map, with -log(1 - lambda) last.
        """

    def multipliers(self, y: Vector) -> Multipliers:
        """Return the problem's multipliers at y.

        y holds all the unknowns of the map, with -log(1 - lambda) last.
        """


@dataclass(frozen=True)
class _CurvePoint:
    """Holds a point y on the curve, with its unit tangent and the sign of det [Jacobian; tangent].

    That sign, the orientation, stays the same all along one curve, also through its folds.
    """

    y: Vector
    tangent: Vector
    orientation: float


class _AcceptedStep(NamedTuple):
    """Holds the point that a step reached, and how many times too long the step seems to be."""

    point: _CurvePoint
    excess: float


class Tracker:
    """Follows one map's curve from its start. ``y`` is the last point that it has reached."""

    def __init__(self, homotopy: HomotopyMap, observe: Observer) -> None:
        """Begin at the map's start. ``observe`` will be called at each point of the curve."""
        self.homotopy = homotopy
        self.observe = observe
        # The last point reached on the curve.
        self.y = homotopy.start
        self.steps = 0
        self.factorisations = 0
        # How often the curve has turned back in its parameter.
        self.folds = 0

    def follow(self, max_steps: int) -> Ending:
        """Advance ``y`` until the map names an ending or the curve is lost, and return which.

        It sets off with lambda rising. A later call goes on from ``y``, and ``max_steps`` limits
        the steps of all calls together. A step that is rejected is tried again at half the length,
        and does not count.
        """
        self._report(is_fold=False)
        try:
            here, _ = self._linearise(self.y, _last_axis(len(self.y)), self.homotopy.metric(self.y))
        except LinAlgError:
            return "stalled"
        before = None
        last_step = 0.0
        step = ARC_LENGTH.first_step
        while self.steps < max_steps:
            accepted = self._correct(here, _predict(before, here, last_step, step), step)
            if accepted is None:
                step /= 2
                if step <= last_step / ARC_LENGTH.cubic_range:
                    before = None
                if step < ARC_LENGTH.shortest_step:
                    return "stalled"
                continue

            before = here
            here = accepted.point
            last_step = _norm(self.homotopy.metric(before.y) * (here.y - before.y))
            self.y = here.y
            self.steps += 1
            lambda_turned = bool(here.tangent[-1] * before.tangent[-1] < 0)
            if lambda_turned:
                self.folds += 1
            self._report(is_fold=lambda_turned)

            ending = self.homotopy.ending(self.y)
            if ending is not None:
                return ending
            if abs(self.y).max() > ARC_LENGTH.diverged_size:
                return "diverged"
            most_change = ARC_LENGTH.most_step_change
            shrinkage = np.clip(accepted.excess, 1 / most_change, most_change)
            step = min(ARC_LENGTH.longest_step, step / shrinkage)
        return "step limit"

    def curve(self, ending: Ending) -> Curve:
        """Return the record of a curve that ends at the current point, for this reason.

        The last entry of the current point ``y`` is -log(1 - lambda).
        """
        return Curve(
            ending=ending,
            final_lambda=-float(np.expm1(-self.y[-1])),
            steps=self.steps,
            factorisations=self.factorisations,
            folds=self.folds,
            z=self.homotopy.point(self.y),
            multipliers=self.homotopy.multipliers(self.y),
        )

    def _report(self, is_fold: bool) -> None:
        """Tell the observer the current 1 - lambda and point, and whether it just passed a fold."""
        t = float(np.exp(-self.y[-1]))  # the last unknown is -log t
        self.observe(t, self.homotopy.point(self.y), is_fold=is_fold)

    def _correct(self, here: _CurvePoint, guess: Vector, step: float) -> _AcceptedStep | None:
        """Bring ``guess``, predicted ``step`` ahead of ``here``, onto the curve by Newton's method.

        Return None if the Newton steps do not shrink quickly, or lead to another part of the curve.
        Otherwise return the point reached, and how many times too long the step seems to be.
        """
        weights = self.homotopy.metric(here.y)
        y = guess
        allowed = ARC_LENGTH.rejected_miss * ARC_LENGTH.ideal_miss * step + ARC_LENGTH.converged
        for _ in range(ARC_LENGTH.newton_steps):
            try:
                latest, solve = self._linearise(y, here.tangent, weights)
            except LinAlgError:
                return None
            change = solve(np.append(-self.homotopy.residual(y), 0.0))
            # Without its part along the tangent, the Newton step is the one of least norm.
            change -= latest.tangent * (weights**2 * latest.tangent @ change)
            y = y + change
            size = _norm(weights * change)
            if not size <= allowed:
                return None
            if size <= min(ARC_LENGTH.converged, ARC_LENGTH.converged_share * step):
                there = _CurvePoint(y, latest.tangent, latest.orientation)
                miss = _norm(weights * (y - guess)) / step
                return _judge_step(here, there, miss, weights)
            allowed = ARC_LENGTH.contraction * size
        return None

    def _linearise(self, y: Vector, heading: Vector, weights: Vector) -> tuple[_CurvePoint, Solve]:
        """Factor the Jacobian at y, and return y with its tangent, and the factor's solver.

        The Jacobian is made square by a last row that fixes the unknown that ``heading`` moves
        most. The tangent points the way of ``heading``, and has length 1 in the metric ``weights``.
        Raise ``LinAlgError`` if the square matrix is singular.
        """
        fixed = int(np.argmax(abs(weights * heading)))
        self.factorisations += 1
        jacobian = self.homotopy.jacobian(y)
        if sp.issparse(jacobian):
            solve, determinant_sign = _factor_sparse(jacobian, fixed)
        else:
            solve, determinant_sign = _factor_dense(jacobian, fixed)
        tangent = solve(_last_axis(len(y)))
        length = _norm(weights * tangent)
        if not 0 < length < np.inf:
            raise LinAlgError("no tangent")
        forwards = 1.0 if weights**2 * tangent @ heading >= 0 else -1.0
        return _CurvePoint(y, forwards * tangent / length, determinant_sign * forwards), solve


def _judge_step(
    here: _CurvePoint, there: _CurvePoint, miss: float, weights: Vector
) -> _AcceptedStep | None:
    """Accept the step from ``here`` to ``there``, or return None if it may have left the curve.

    ``miss`` is the prediction's error, as a share of the step. ``weights`` is the metric. An
    accepted step comes with its ``excess``: how many times longer than ideal it seems. The last
    entry of y is -log(1 - lambda).
    """
    cosine = weights**2 * there.tangent @ here.tangent / _norm(weights * here.tangent)
    turn = np.arccos(np.minimum(cosine, 1.0))
    is_other_stretch = there.orientation != here.orientation
    turns_sharply = turn > ARC_LENGTH.rejected_turn * ARC_LENGTH.ideal_turn
    lambda_is_negative = there.y[-1] < 0
    if is_other_stretch or turns_sharply or lambda_is_negative:
        return None
    excess = max(np.sqrt(miss / ARC_LENGTH.ideal_miss), turn / ARC_LENGTH.ideal_turn)
    return _AcceptedStep(there, float(excess))


def _predict(
    before: _CurvePoint | None, here: _CurvePoint, last_step: float, step: float
) -> Vector:
    """Predict the curve's point at the arc length ``step`` beyond ``here``.

    It extrapolates the Hermite cubic through ``here`` and the point ``before``, which lies
    ``last_step`` behind. With no such point, it goes along the tangent.
    """
    along_tangent = here.y + step * here.tangent
    if before is None:
        return along_tangent
    chord = (here.y - before.y) / last_step
    ratio = step / last_step
    quadratic_term = before.tangent + 2 * here.tangent - 3 * chord
    cubic_term = before.tangent + here.tangent - 2 * chord
    return along_tangent + step * ratio * (quadratic_term + ratio * cubic_term)


def _factor_dense(jacobian: DenseMatrix, fixed: int) -> tuple[Solve, float]:
    """Factor a dense Jacobian with one more row, which has a single 1 in column ``fixed``.

    Return the solver of that square matrix, and the sign of its determinant.
    """
    size = jacobian.shape[1]
    square = np.vstack([jacobian, np.eye(1, size, fixed)])
    row_scale = 1 / abs(square).max(axis=1)
    lu, swaps, failed = lapack.dgetrf(row_scale[:, None] * square)
    if failed:
        raise LinAlgError("singular")
    negative_pivots = np.count_nonzero(np.diag(lu) < 0)
    row_swaps = np.count_nonzero(swaps != np.arange(size))
    determinant_sign = (-1.0) ** (negative_pivots + row_swaps)
    return lambda rhs: lapack.dgetrs(lu, swaps, row_scale * rhs)[0], determinant_sign


def _factor_sparse(jacobian: sp.sparray, fixed: int) -> tuple[Solve, float]:
    """Factor a sparse Jacobian with one more row, which has a single 1 in column ``fixed``.

    Return the solver of that square matrix, and the sign of its determinant.
    """
    size = jacobian.shape[1]
    try:
        factor = splu(sp.vstack([jacobian, sp.eye_array(1, size, k=fixed)], format="csc"))
    except RuntimeError as error:
        raise LinAlgError(str(error)) from error
    # The row and column orders together are a permutation, of as many swaps as size less cycles.
    permutation = sp.coo_array((np.ones(size), (factor.perm_r, factor.perm_c)))
    cycles, _ = connected_components(permutation, directed=False)
    negative_pivots = np.count_nonzero(factor.U.diagonal() < 0)
    return factor.solve, (-1.0) ** (negative_pivots + size - cycles)


def _last_axis(size: int) -> Vector:
    """Return the vector (0, ..., 0, 1) with ``size`` entries."""
    return np.r_[np.zeros(size - 1), 1.0]


def _norm(vector: Vector) -> float:
    """Return the Euclidean length of a vector."""
    return float(np.sqrt(vector @ vector))
