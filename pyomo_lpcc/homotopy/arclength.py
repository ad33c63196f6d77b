"""Follows a zero curve by arc length, in the manner of HOMPACK's normal flow.

A Hermite cubic predicts, and Newton steps of least norm correct. The parameter is one
more unknown, so it is free to fall where the curve turns back.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pyomo_lpcc.homotopy.curve import Curve, Ending, Observer
from pyomo_lpcc.linalg.factors import Solve
from pyomo_lpcc.problem import Multipliers, Vector

FIRST_STEP, SHORTEST_STEP, LONGEST_STEP = 0.05, 1e-11, 1.0
NEWTON_STEPS = 6
CONVERGED = 1e-6
# What a well-chosen step shows: how far off the prediction was, as a share of the step,
# and how many radians the tangent turned. Several times as much rejects it.
IDEAL_MISS, IDEAL_TURN = 0.1, 0.3
DIVERGED = 1e30


class HomotopyMap(Protocol):
    """N equations in N + 1 unknowns y, of which the last is -log(1 - lambda)."""

    @property
    def start(self) -> Vector: ...

    def residual(self, y: Vector) -> Vector: ...

    def jacobian(self, y: Vector) -> Any: ...

    def metric(self, y: Vector) -> Vector:
        """The weight of each unknown in the arc length near ``y``."""

    def ending(self, y: Vector) -> Ending | None: ...

    def point(self, y: Vector) -> Vector: ...

    def multipliers(self, y: Vector) -> Multipliers: ...


@dataclass(frozen=True)
class Station:
    """A point on the curve, with its unit tangent and the sign of det [Jacobian; tangent]."""

    y: Vector
    tangent: Vector
    orientation: float


class Tracker:
    def __init__(self, homotopy: HomotopyMap, observe: Observer) -> None:
        self.homotopy, self.observe = homotopy, observe
        self.steps = self.factorisations = self.folds = 0
        self.y = homotopy.start

    def follow(self, max_steps: int) -> Ending:
        """Advance ``y`` until the map names an ending or the curve is lost."""
        self._report(False)
        upwards = np.r_[np.zeros(len(self.y) - 1), 1.0]
        try:
            here = self._linearise(self.y, upwards, self.homotopy.metric(self.y))[0]
        except LinAlgError:
            return "stalled"
        before, last_step, step = None, 0.0, FIRST_STEP
        while self.steps < max_steps:
            there, strain = self._correct(here, _predict(before, here, last_step, step), step)
            if there is None:
                step /= 2
                before = before if step > last_step / 8 else None
                if step < SHORTEST_STEP:
                    return "stalled"
                continue
            turned_back = bool(there.tangent[-1] * here.tangent[-1] < 0)
            last_step = _norm(self.homotopy.metric(here.y) * (there.y - here.y))
            before, here, self.y = here, there, there.y
            self.steps, self.folds = self.steps + 1, self.folds + turned_back
            self._report(turned_back)
            if ending := self.homotopy.ending(self.y):
                return ending
            if abs(self.y).max() > DIVERGED:
                return "diverged"
            step = min(LONGEST_STEP, step / np.clip(strain, 0.5, 2.0))
        return "step limit"

    def curve(self, ending: Ending) -> Curve:
        z, duals = self.homotopy.point(self.y), self.homotopy.multipliers(self.y)
        final_lambda = -float(np.expm1(-self.y[-1]))
        return Curve(ending, final_lambda, self.steps, self.factorisations, self.folds, z, duals)

    def _report(self, fold: bool) -> None:
        self.observe(float(np.exp(-self.y[-1])), self.homotopy.point(self.y), fold)

    def _correct(self, here: Station, guess: Vector, step: float) -> tuple[Station | None, float]:
        """The curve's point near ``guess``, if it continues ``here``, and the step's strain."""
        weights = self.homotopy.metric(here.y)
        y, allowed = guess, 5 * IDEAL_MISS * step + CONVERGED
        for _ in range(NEWTON_STEPS):
            try:
                station, solve = self._linearise(y, here.tangent, weights)
            except LinAlgError:
                break
            change = solve(np.append(-self.homotopy.residual(y), 0.0))
            change -= station.tangent * (weights**2 * station.tangent @ change)
            y, size = y + change, _norm(weights * change)
            if not size <= allowed:
                break
            if size <= min(CONVERGED, 1e-2 * step):
                cosine = weights**2 * station.tangent @ here.tangent / _norm(weights * here.tangent)
                turn = np.arccos(np.minimum(cosine, 1.0))
                # A changed sign means that the corrector has landed on another stretch.
                if station.orientation != here.orientation or turn > 3 * IDEAL_TURN or y[-1] < 0:
                    break
                miss = _norm(weights * (y - guess)) / step
                strain = max(np.sqrt(miss / IDEAL_MISS), turn / IDEAL_TURN)
                return Station(y, station.tangent, station.orientation), float(strain)
            allowed = 0.7 * size
        return None, np.inf

    def _linearise(self, y: Vector, heading: Vector, weights: Vector) -> tuple[Station, Solve]:
        """Factor the Jacobian, made square by holding the unknown that ``heading`` moves most."""
        held = int(np.argmax(abs(weights * heading)))
        self.factorisations += 1
        solve, sign = _factor_bordered(self.homotopy.jacobian(y), held)
        tangent = solve(np.r_[np.zeros(len(y) - 1), 1.0])
        length = _norm(weights * tangent)
        if not 0 < length < np.inf:
            raise LinAlgError("no tangent")
        forwards = 1.0 if weights**2 * tangent @ heading >= 0 else -1.0
        return Station(y, forwards * tangent / length, sign * forwards), solve


def _predict(before: Station | None, here: Station, last_step: float, step: float) -> Vector:
    """Extrapolate the cubic that matches the last two points and tangents."""
    ahead = here.y + step * here.tangent
    if before is None:
        return ahead
    chord, ratio = (here.y - before.y) / last_step, step / last_step
    square = before.tangent + 2 * here.tangent - 3 * chord
    cube = before.tangent + here.tangent - 2 * chord
    return ahead + step * ratio * (square + ratio * cube)


def _factor_bordered(jacobian: Any, held: int) -> tuple[Solve, float]:
    """LU of the Jacobian above a unit row, and the sign of that matrix's determinant."""
    size = jacobian.shape[1]
    if not sp.issparse(jacobian):
        square = np.vstack([jacobian, np.eye(1, size, held)])
        scale = 1 / abs(square).max(axis=1)
        lu, swaps, failed = lapack.dgetrf(scale[:, None] * square)
        if failed:
            raise LinAlgError("singular")
        flips = (np.diag(lu) < 0).sum() + (swaps != np.arange(size)).sum()
        return lambda rhs: lapack.dgetrs(lu, swaps, scale * rhs)[0], (-1.0) ** flips
    try:
        factor = splu(sp.vstack([jacobian, sp.eye_array(1, size, k=held)], format="csc"))
    except RuntimeError as error:
        raise LinAlgError(str(error)) from error
    links = sp.coo_array((np.ones(size), (factor.perm_r, factor.perm_c)))
    transpositions = size - connected_components(links, directed=False)[0]
    return factor.solve, (-1.0) ** ((factor.U.diagonal() < 0).sum() + transpositions)


def _norm(vector: Vector) -> float:
    return float(np.sqrt(vector @ vector))
