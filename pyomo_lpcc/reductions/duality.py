"""Finds multiples of the pairs' products that take the curvature out of an objective.

Let Q be the objective's Hessian, and M(w) the Hessian of the sum of w[i] a[i] b[i] over the pairs.
The search looks for weights w such that Q - M(w) vanishes, or leaves a convex *remainder* D, along
every direction v that keeps the equalities E z = e. That holds if

    M(w) v + D v + E'y = Q v    for some y,

which is linear in w, in a diagonal D and in y. It is solved by least squares for a few random
directions, and then tested on a fresh one. For price times quantity the result is the
strong-duality step, found from the matrices alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space
from scipy.optimize import minimize_scalar

from pyomo_lpcc.linalg.definite import CURVATURE_ROUNDING
from pyomo_lpcc.linalg.least_squares import LeastSquares
from pyomo_lpcc.problem import LPCC, Mask, Vector
from pyomo_lpcc.reductions.equalities import Equalities
from pyomo_lpcc.reductions.settings import LINEARISE


class WeightFit(NamedTuple):
    """A weight for each pair's product, and the Hessian that is left, or None if none is."""

    weights: Vector
    remainder: sp.csr_array | None


def product_hessian(problem: LPCC, weights: Vector) -> sp.csr_array:
    """Return the Hessian of the sum over the pairs of weight times left side times right side."""
    half = problem.left.T @ sp.csr_array(weights[:, None] * problem.right)
    return sp.csr_array(half + half.T)


class WeightSearch:
    """The search for weights that make a scaled problem's objective linear or convex."""

    def __init__(self, problem: LPCC, units: Vector, written_values: Vector) -> None:
        """Prepare the search on a scaled ``problem``, which must have a Hessian.

        A weight times its entry of ``units`` is that weight in the model's units. There it is
        likely to be a round number, or one of ``written_values``, the model's Hessian entries.
        """
        self.problem = problem
        self.units = units
        self.equalities = Equalities(problem)
        self._written_values = np.unique(abs(written_values))
        self._rng = np.random.default_rng(0)
        sizes = abs(problem.hessian.data)
        self._largest_entry = sizes.max()
        # Beside heavy entries the fit must be closer, or it would overlook the light ones.
        wanted = LINEARISE.exact_share * sizes.min() / sizes.max()
        self._exact_error = float(
            np.clip(wanted, LINEARISE.tightest_exact_error, LINEARISE.loosest_exact_error)
        )

    def candidates(self, only_linear: bool) -> Iterator[WeightFit]:
        """Yield weights that account for the objective's curvature, the most useful first.

        Those that leave a linear objective come first. Unless ``only_linear``, they are followed by
        those that leave a diagonal Hessian, and then by one common weight for all pairs. Each
        weight multiplies one pair's product, which is taken off the scaled objective.
        """
        linear = self._exact_fit(LINEARISE.linear_probes, with_diagonal=False)
        if linear is not None:
            yield linear
        if only_linear:
            return
        diagonal = self._exact_fit(LINEARISE.diagonal_probes, with_diagonal=True)
        if diagonal is not None:
            yield diagonal
        if self.problem.size <= LINEARISE.most_dense_variables:
            yield from self._common_weight_fits()

    def _exact_fit(self, probes: int, with_diagonal: bool) -> WeightFit | None:
        """Return a fit on ``probes`` random directions that is exact on a fresh one, or None.

        Round weights are preferred. ``with_diagonal`` allows a nonnegative diagonal remainder. A
        fit is a weight for each pair's product, such that the products have the objective's
        curvature along the equalities.
        """
        fit = self._convex_fit(probes, with_diagonal)
        if fit is not None and self._error(fit) > LINEARISE.rough_error:
            fit = self._convex_fit(LINEARISE.more_probes * probes, with_diagonal)
        if fit is None:
            return None
        # Noise in a weight would tilt the cost along multipliers that have no bound.
        size = max(abs(fit.weights).max(initial=0.0), self._largest_entry)
        is_noise = abs(fit.weights) <= LINEARISE.tightest_exact_error * size
        weights = np.where(is_noise, 0.0, fit.weights)
        for tried in (self._rounded(weights), weights):
            candidate = WeightFit(tried, fit.remainder)
            if self._error(candidate) <= self._exact_error:
                return candidate
        return None

    def _random_direction(self) -> Vector:
        """Return a random direction that keeps the equalities."""
        direction = self.equalities.projected(self._rng.normal(size=self.problem.size))
        return np.where(abs(direction) > LINEARISE.direction_noise, direction, 0.0)

    def _convex_fit(self, probes: int, with_diagonal: bool) -> WeightFit | None:
        """Return a fit on ``probes`` random directions with no negative curvature left, or None.

        The equalities can leave the diagonal remainder open. So entries that come out negative are
        held at zero, and the fit is repeated. A fit is a weight for each pair's product, with the
        diagonal Hessian that the products leave of the objective's. That is allowed only
        ``with_diagonal``.
        """
        may_curve = np.full(self.problem.size, with_diagonal)
        for _ in range(LINEARISE.most_refits):
            solution = self._least_squares_fit(probes, may_curve)
            if solution is None:
                return None
            weights, diagonal = solution
            if diagonal.min() >= 0:
                remainder = sp.csr_array(sp.diags_array(diagonal)) if with_diagonal else None
                return WeightFit(weights, remainder)
            may_curve &= diagonal >= 0
        return None

    def _least_squares_fit(self, probes: int, may_curve: Mask) -> tuple[Vector, Vector] | None:
        """Solve M(w) v + D v + E'y = Q v for ``probes`` random directions v, each with its own y.

        Return the weights w and the diagonal of D, which is zero outside ``may_curve``. Return None
        if the system has no solution. Q is the objective's Hessian, M(w) that of the pairs'
        products with the weights w, and E the matrix of the equalities.
        """
        problem = self.problem
        directions = [self._random_direction() for _ in range(probes)]
        matrix = self._fit_matrix(directions, may_curve)
        wanted = np.concatenate([problem.hessian @ v for v in directions])
        solver = LeastSquares(matrix)
        unknowns = solver.solve(wanted)
        residual = abs(matrix @ unknowns - wanted).max()
        if not residual <= LINEARISE.rough_error * self._largest_entry:
            return None
        if not may_curve.any():
            unknowns = self._near_typical_weight(unknowns, solver, wanted)
            return unknowns[: problem.pairs], np.zeros(problem.size)
        diagonal = unknowns[problem.pairs : problem.pairs + problem.size]
        noise = 10 * self._exact_error * self._largest_entry
        return unknowns[: problem.pairs], np.where(abs(diagonal) > noise, diagonal, 0.0)

    def _fit_matrix(self, directions: list[Vector], may_curve: Mask) -> sp.csr_array:
        """Return the matrix of M(w) v + D v + E'y, with a block of rows for each direction v.

        Its columns are the weights w, the diagonal of D if any variable ``may_curve``, and then one
        vector y for each direction. M(w) is the Hessian of the pairs' weighted products, D the
        curvature that may be left, and E the matrix of the equalities.
        """
        left = self.problem.left
        right = self.problem.right
        shared_blocks = []
        for v in directions:
            blocks = [(right @ v) * left.T + (left @ v) * right.T]
            if may_curve.any():
                blocks.append(sp.diags_array(np.where(may_curve, v, 0.0)))
            shared_blocks.append(sp.hstack(blocks))
        separate_blocks = sp.block_diag([self.equalities.matrix.T] * len(directions))
        matrix = sp.hstack([sp.vstack(shared_blocks), separate_blocks], format="csr")
        matrix.data[abs(matrix.data) < LINEARISE.matrix_noise] = 0.0
        matrix.eliminate_zeros()
        return matrix

    def _near_typical_weight(
        self, unknowns: Vector, solver: LeastSquares, wanted: Vector
    ) -> Vector:
        """Return another solution of ``solver.matrix x = wanted``, with more even weights.

        The first entries of the solution ``unknowns`` are the weights. Some products sum to a
        linear function, as those of the two arcs to a dead end do, and then any weight fits them.
        A positive one would reward the products, and leave the relaxation unbounded. So the weights
        are set to minus the median size and projected back on the solutions, until they converge.
        """
        sizes = abs(unknowns[: self.problem.pairs])
        used = np.flatnonzero(sizes > LINEARISE.zero_weight * sizes.max(initial=0.0))
        if not len(used):
            return unknowns
        typical = -np.median(sizes[used] * self.units[used]) / self.units[used]
        for _ in range(LINEARISE.most_pulls):
            pulled = unknowns.copy()
            pulled[used] = typical
            pulled = pulled + solver.solve(wanted - solver.matrix @ pulled)
            change = abs(pulled[used] - unknowns[used])
            if np.all(change <= LINEARISE.slight_pull * abs(typical)):
                break
            unknowns = pulled
        return unknowns

    def _rounded(self, weights: Vector) -> Vector:
        """Return the pairs' weights, with those that are nearly zero, equal or round made so.

        They are given and returned in scaled units, but compared in the model's.
        """
        if not len(weights):
            return weights
        is_nonzero = abs(weights) > LINEARISE.zero_weight * abs(weights).max()
        written = np.where(is_nonzero, weights, 0.0) * self.units
        order = np.argsort(written)
        rising = written[order]
        is_gap = np.diff(rising) > LINEARISE.rough_error * abs(rising[1:])
        for cluster in np.split(order, 1 + np.flatnonzero(is_gap)):
            middle = written[cluster[len(cluster) // 2]]
            written[cluster] = self._round_number_near(middle)
        return written / self.units

    def _round_number_near(self, value: float) -> float:
        """Return a seven-digit number or a written Hessian entry very near ``value``, or itself."""
        size = abs(value)
        place = self._written_values.searchsorted(size)
        neighbours = self._written_values[max(place - 1, 0) : place + 1]
        nearest = min([float(f"{size:.7g}"), *neighbours], key=lambda other: abs(other - size))
        if abs(nearest - size) <= LINEARISE.snap_distance * nearest:
            return np.copysign(nearest, value)
        return value

    def _error(self, fit: WeightFit) -> float:
        """Return the largest relative residual of M(w) v + D v + E'y = Q v on a fresh direction v.

        Each equation's residual is measured against the size of its own terms. Q is the objective's
        Hessian, M(w) that of the products with the fit's weights, D the fit's remainder, and y the
        best multipliers of the equalities E.
        """
        hessian = self.problem.hessian
        equalities = self.equalities.matrix
        v = self._random_direction()
        products = product_hessian(self.problem, fit.weights)
        unexplained = hessian - products
        if fit.remainder is not None:
            unexplained = unexplained - fit.remainder
        y = self.equalities.transposed.solve(unexplained @ v)
        residual = abs(unexplained @ v - y @ equalities)
        terms = (abs(hessian) + abs(products)) @ abs(v) + abs(y) @ abs(equalities)
        return float((residual / (terms + LINEARISE.least_terms * self._largest_entry)).max())

    def _common_weight_fits(self) -> Iterator[WeightFit]:
        """Yield fits that give every product one weight in the model's units, and are convex.

        The weight is zero if the objective is convex on the null space of the equalities already.
        Otherwise it is the one that maximises the least eigenvalue there, rounded to few digits.
        """
        problem = self.problem
        equalities = self.equalities.matrix
        basis = null_space(equalities.toarray()) if equalities.nnz else np.eye(problem.size)
        unit_weights = 1 / self.units
        hessian = problem.hessian.toarray()
        products = product_hessian(problem, unit_weights).toarray()
        reduced_hessian = basis.T @ hessian @ basis
        reduced_products = basis.T @ products @ basis
        size = self._largest_entry

        def concavity(weight: float) -> float:
            """Return minus the least eigenvalue that this weight leaves on the null space."""
            eigenvalues = np.linalg.eigvalsh(reduced_hessian - weight * reduced_products)
            return -float(eigenvalues.min(initial=size))

        tried = [0.0]
        if concavity(0.0) > self._exact_error * size and reduced_products.any():
            reach = LINEARISE.multiple_range * size / abs(products).max()
            accuracy = {"xatol": LINEARISE.multiple_accuracy * reach}
            best = minimize_scalar(concavity, bounds=(-reach, reach), options=accuracy).x
            tried = [float(f"{best:.{digits}g}") for digits in (1, 2, 4, 6)]
        for weight in tried:
            if not concavity(weight) <= CURVATURE_ROUNDING * size * problem.size:
                continue
            if equalities.nnz:
                remainder = self._convex_part(reduced_hessian - weight * reduced_products, basis)
            else:
                remainder = hessian - weight * products
            yield WeightFit(weight * unit_weights, sp.csr_array(remainder))

    def _convex_part(self, reduced: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return ``basis @ reduced @ basis.T`` without its negative and negligible eigenvalues."""
        size = self._largest_entry
        values, vectors = np.linalg.eigh(reduced)
        values = np.where(values > self._exact_error * size, values, 0.0)
        root = basis @ vectors * np.sqrt(values)
        root[abs(root) < LINEARISE.root_noise * size**0.5] = 0.0
        return root @ root.T
