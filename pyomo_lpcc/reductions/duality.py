"""Finds multiples of the pairs' products that take the curvature out of an objective.

With M(w) the Hessian of ``sum(w a b)``, it looks for w that make Q - M(w) vanish, or leave a
convex remainder, on every move that keeps the equalities. For price times quantity that is the
strong-duality step, found from the matrices alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space
from scipy.optimize import minimize_scalar

from pyomo_lpcc.linalg.definite import NOISE
from pyomo_lpcc.linalg.least_squares import LeastSquares
from pyomo_lpcc.problem import LPCC, Mask, Vector

# Up to this many variables, the null space is worked out in full.
LARGEST_DENSE = 250
# A fit is worth snapping at the first of these relative errors, and is exact at the second.
NEARLY, EXACT, CLOSEST = 1e-7, 1e-11, 1e-13
MOST_PULLS, SLIGHT_PULL, MOST_REFITS = 40, 0.02, 4


def product_hessian(problem: LPCC, weights: Vector) -> Any:
    half = problem.left.T @ sp.csr_array(weights[:, None] * problem.right)
    return sp.csr_array(half + half.T)


class Equalities:
    """The rows that are equalities, and then a row for each fixed variable."""

    def __init__(self, problem: LPCC) -> None:
        self.rows = np.flatnonzero(problem.row_lower == problem.row_upper)
        self.columns = np.flatnonzero(problem.lower == problem.upper)
        units = sp.eye_array(problem.size, format="csr")[self.columns]
        self.matrix = sp.vstack([problem.rows[self.rows], units], format="csr")
        self.limit = np.r_[problem.row_lower[self.rows], problem.lower[self.columns]]

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "transposed"}

    @cached_property
    def transposed(self) -> LeastSquares:
        return LeastSquares(self.matrix.T)

    def fit(self, problem: LPCC) -> bool:
        """Whether the same rows and variables are held in ``problem``."""
        rows, columns = problem.row_lower == problem.row_upper, problem.lower == problem.upper
        return np.array_equal(self.rows, rows.nonzero()[0]) and np.array_equal(
            self.columns, columns.nonzero()[0]
        )

    def with_limits_of(self, problem: LPCC) -> Equalities:
        twin = Equalities(problem)
        twin.transposed = self.transposed
        return twin

    def along(self, v: Vector) -> Vector:
        """The part of ``v`` that keeps the equalities."""
        v = v - self.transposed.solve(v) @ self.matrix
        # A fit that leaves a residual is less accurate than this system, which has a solution.
        return v - self.transposed.solve_transposed(self.matrix @ v)


class WeightSearch:
    """For a scaled problem. ``units`` turn its weights into the model's, where they are plain."""

    def __init__(self, problem: LPCC, units: Vector, plain_values: Vector) -> None:
        self.problem, self.units, self.equalities = problem, units, Equalities(problem)
        self._plain = np.unique(abs(plain_values))
        self._rng = np.random.default_rng(0)
        # Beside heavy entries the fit must be closer, or it would overlook the light ones.
        sizes = abs(problem.hessian.data)
        self._exact = float(np.clip(1e-5 * sizes.min() / sizes.max(), CLOSEST, EXACT))

    def candidates(self, only_linear: bool) -> Iterator[tuple[Vector, Any]]:
        """Weights, each with the remainder that they leave or None, the linear form first."""
        for probes, diagonal in ((2, False), (3, True))[: 2 - only_linear]:
            fitted = self._fit(probes, diagonal)
            if fitted is not None and self._error(*fitted) > NEARLY:
                fitted = self._fit(3 * probes, diagonal)
            if fitted is not None:
                weights, remainder = fitted
                # Noise in a weight would tilt the cost along multipliers that have no bound.
                size = max(abs(weights).max(initial=0.0), abs(self.problem.hessian.data).max())
                weights = np.where(abs(weights) > CLOSEST * size, weights, 0.0)
                for tried in (self._snapped(weights), weights):
                    if self._error(tried, remainder) <= self._exact:
                        yield tried, remainder
                        break
        if self.problem.size <= LARGEST_DENSE and not only_linear:
            yield from self._one_multiple()

    def _move(self) -> Vector:
        v = self.equalities.along(self._rng.normal(size=self.problem.size))
        return np.where(abs(v) > 1e-13, v, 0.0)

    def _fit(self, probes: int, diagonal: bool) -> tuple[Vector, Any] | None:
        """Equalities can leave the diagonal open, so its negative entries are barred in turn."""
        allowed = np.full(self.problem.size, diagonal)
        for _ in range(MOST_REFITS):
            if (fitted := self._fit_on(probes, allowed)) is None:
                return None
            weights, curvatures = fitted
            if curvatures.min() >= 0:
                return weights, sp.csr_array(sp.diags_array(curvatures)) if diagonal else None
            allowed &= curvatures >= 0
        return None

    def _fit_on(self, probes: int, allowed: Mask) -> tuple[Vector, Vector] | None:
        """Solve M(w) v + D v + E'y = Q v for w, a diagonal D, and one y for each random v."""
        diagonal = bool(allowed.any())
        problem, moves = self.problem, [self._move() for _ in range(probes)]
        shared = [
            sp.hstack(
                [(problem.right @ v) * problem.left.T + (problem.left @ v) * problem.right.T]
                + [sp.diags_array(v * allowed)] * diagonal
            )
            for v in moves
        ]
        own = sp.block_diag([self.equalities.matrix.T] * probes)
        matrix = sp.hstack([sp.vstack(shared), own], format="csr")
        matrix.data[abs(matrix.data) < 1e-12] = 0.0
        matrix.eliminate_zeros()
        wanted = np.concatenate([problem.hessian @ v for v in moves])
        fit = LeastSquares(matrix)
        x = fit.solve(wanted)
        if not abs(matrix @ x - wanted).max() <= NEARLY * abs(problem.hessian.data).max():
            return None
        if not diagonal:
            x = self._typical(x, lambda guess: guess + fit.solve(wanted - matrix @ guess))
            return x[: problem.pairs], np.zeros(problem.size)
        curvatures = x[problem.pairs :][: problem.size]
        noise = 10 * self._exact * abs(problem.hessian.data).max()
        return x[: problem.pairs], np.where(abs(curvatures) > noise, curvatures, 0.0)

    def _typical(self, x: Vector, nearest_fit: Callable[[Vector], Vector]) -> Vector:
        """Of the fits as exact as ``x``, one whose weights are near the typical one.

        Some products sum to a linear function, as those of the two arcs to a dead end do, and then
        any weight fits. One of the wrong sign would reward them, and unbound the relaxation.
        """
        sizes = abs(x[: self.problem.pairs])
        used = np.flatnonzero(sizes > 1e-9 * sizes.max(initial=0.0))
        if not len(used):
            return x
        typical = -np.median(sizes[used] * self.units[used]) / self.units[used]
        for _ in range(MOST_PULLS):
            guess = x.copy()
            guess[used] = typical
            guess = nearest_fit(guess)
            if (abs(guess[used] - x[used]) <= SLIGHT_PULL * abs(typical)).all():
                break
            x = guess
        return x

    def _snapped(self, weights: Vector) -> Vector:
        """Weights that are nearly zero, equal or plain in the model's units, made exactly so."""
        plain = np.where(abs(weights) > 1e-9 * abs(weights).max(initial=0.0), weights, 0.0)
        plain *= self.units
        order = np.argsort(plain)
        steps = np.diff(plain[order]) > NEARLY * abs(plain[order][1:])
        for group in np.split(order, 1 + np.flatnonzero(steps)) if len(order) else ():
            middle = plain[group[len(group) // 2]]
            place = self._plain.searchsorted(abs(middle))
            near = [float(f"{abs(middle):.7g}"), *self._plain[max(place - 1, 0) : place + 1]]
            nearest = min(near, key=lambda value: abs(value - abs(middle)))
            is_close = abs(nearest - abs(middle)) <= 1e-9 * nearest
            plain[group] = np.copysign(nearest, middle) if is_close else middle
        return plain / self.units

    def _error(self, weights: Vector, remainder: Any) -> float:
        """On a fresh move: the curvature that is not accounted for, beside the terms near it."""
        problem, v = self.problem, self._move()
        products = product_hessian(problem, weights)
        rest = (
            problem.hessian - products
            if remainder is None
            else problem.hessian - products - remainder
        )
        y = self.equalities.transposed.solve(rest @ v)
        terms = (abs(problem.hessian) + abs(products)) @ abs(v) + abs(y) @ abs(
            self.equalities.matrix
        )
        error = abs(rest @ v - y @ self.equalities.matrix)
        return float((error / (terms + 1e-3 * abs(problem.hessian.data).max())).max())

    def _one_multiple(self) -> Iterator[tuple[Vector, Any]]:
        """The same multiple of every product, such as makes the objective most convex."""
        problem, matrix = self.problem, self.equalities.matrix
        basis = null_space(matrix.toarray()) if matrix.nnz else np.eye(problem.size)
        ones = 1 / self.units
        whole = problem.hessian.toarray(), product_hessian(problem, ones).toarray()
        curved, products = (basis.T @ hessian @ basis for hessian in whole)
        size = abs(whole[0]).max()

        def concavity(k: float) -> float:
            return -float(np.linalg.eigvalsh(curved - k * products).min(initial=size))

        tried = [0.0]
        if concavity(0.0) > self._exact * size and products.any():
            reach = 30 * size / abs(whole[1]).max()
            settings = {"xatol": 1e-9 * reach}
            best = minimize_scalar(concavity, bounds=(-reach, reach), options=settings).x
            tried = [float(f"{best:.{digits}g}") for digits in (1, 2, 4, 6)]
        for k in (k for k in tried if concavity(k) <= NOISE * size * problem.size):
            values, vectors = np.linalg.eigh(curved - k * products)
            root = basis @ vectors * np.sqrt(np.where(values > self._exact * size, values, 0.0))
            root[abs(root) < 1e-14 * size**0.5] = 0.0
            yield k * ones, sp.csr_array(root @ root.T if matrix.nnz else whole[0] - k * whole[1])
