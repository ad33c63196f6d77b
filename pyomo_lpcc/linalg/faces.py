"""Makes a nearly stationary point of a QP exact, by solving the equations of its face."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from pyomo_lpcc.clock import add_work, check_time
from pyomo_lpcc.linalg.factors import Solve
from pyomo_lpcc.linalg.quasidefinite import SLOW, factor, sparse_time
from pyomo_lpcc.problem import Indices, Mask, Vector

LARGEST_DENSE = 250
# Up to these nanoseconds, factoring the whole pattern is quicker than ordering a face.
QUICK = 3e6
# The equations are often singular. Each step solves them with this pull towards the last one.
REGULARISATION = 1e-8
# A slight slope or curvature needs a weaker pull, and that a factor with pivoting.
WEAKER, LEAST_DUAL_PULL = (1e-11, 1e-14, 1e-18, 1e-22, 1e-26), 1e-15
MOST_REFINEMENTS, MOST_PIVOTS = 25, 300
TOLERANCE, NEAR = 1e-11, 1e-4


class Faces:
    def __init__(self, hessian: Any, matrix: Any) -> None:
        self.size, self.matrix = matrix.shape[1], matrix
        self._whole = sp.block_array([[hessian, matrix.T], [matrix, None]], format="csr")
        self._signs = np.repeat([1.0, -1.0], matrix.shape[::-1])
        if sum(matrix.shape) <= LARGEST_DENSE:
            self._whole = self._whole.toarray()

    @cached_property
    def time(self) -> float:
        """About the nanoseconds that QDLDL takes on the largest face."""
        return sparse_time(self._whole) if sp.issparse(self._whole) else 0.0

    def walk(
        self, cost: Vector, limits: tuple[Vector, Vector], z: Vector, duals: Vector, rounds: int
    ) -> Iterator[tuple[Vector, Vector]]:
        """The primal-dual active-set method. Yields the points that breach no limit."""
        n, (lower, upper) = self.size, limits
        x, fixed = np.concatenate([z, self.matrix @ z]), lower == upper
        on_lower = fixed | (duals > np.maximum(x - lower, 0))
        on_upper = ~on_lower & (-duals > np.maximum(upper - x, 0))
        seen: set[bytes] = set()
        fewest = np.inf
        while len(seen) < rounds and (face := on_lower.tobytes() + on_upper.tobytes()) not in seen:
            seen.add(face)
            held = on_lower | on_upper
            found = self._solve(cost, held, np.where(on_lower, lower, upper), z, duals[n:])
            if found is None:
                return
            z, duals, x = found
            slack, noise = TOLERANCE * (1 + abs(x)), TOLERANCE * abs(duals).max(initial=0.0)
            below, above = x < lower - slack, x > upper + slack
            if not (below | above).any():
                yield z, duals
            leaves = ~fixed & ((on_lower & (duals < -noise)) | (on_upper & (duals > noise)))
            changes = (leaves | below | above).sum()
            if changes > 10 + 3 * fewest:
                return
            fewest = min(fewest, changes)
            on_lower, on_upper = (
                on_lower & ~leaves | below & ~held,
                on_upper & ~leaves | above & ~held,
            )

    def descend(
        self, cost: Vector, limits: tuple[Vector, Vector], z: Vector, duals: Any = 0.0
    ) -> Iterator[tuple[Vector, Vector]]:
        """The primal active-set method, from a feasible point of a convex QP: slow but sure."""
        n, (lower, upper) = self.size, limits
        x, y = np.concatenate([z, self.matrix @ z]), np.zeros(len(lower) - n)
        on_lower = (x - lower <= np.clip(duals, 0, NEAR)) | (lower == upper)
        on_upper = upper - x <= np.clip(-duals, 0, NEAR)
        pulls = iter(WEAKER if self.time <= SLOW else ())
        pull: float | None = REGULARISATION
        for _ in range(int(min(MOST_PIVOTS, 30 * SLOW / (1 + self.time)))):
            if pull is None:
                return
            held = on_lower | on_upper
            found = self._solve(cost, held, np.where(on_lower, lower, upper), x[:n], y, pull)
            if found is None:
                pull = next(pulls, None)
                continue
            z, duals, new = found
            slack = TOLERANCE * (1 + abs(new))
            blocking = np.flatnonzero(~held & ((new < lower - slack) | (new > upper + slack)))
            if len(blocking):
                shares = (np.clip(new, lower, upper) - x)[blocking] / (new - x)[blocking]
                first = blocking[shares.argmin()]
                (on_lower if new[first] < lower[first] else on_upper)[first] = True
                x = x + max(shares.min(), 0.0) * (new - x)
                continue
            x, y = new, duals[n:]
            yield z, duals
            wrong = np.where(on_lower, -duals, duals) * (held & (lower < upper))
            if wrong.max() > 0:
                on_lower[wrong.argmax()] = on_upper[wrong.argmax()] = False
            else:
                pull = next(pulls, None)

    def _solve(
        self,
        cost: Vector,
        held: Mask,
        target: Vector,
        z: Vector,
        y: Vector,
        pull: float = REGULARISATION,
    ) -> tuple[Vector, Vector, Vector] | None:
        """The stationary point nearest to (z, y) with the held activities at their targets."""
        check_time()
        add_work(3e5 + 200 * len(held))
        n = self.size
        unknown = np.flatnonzero(np.concatenate([~held[:n], held[n:]]))
        point = np.concatenate([np.where(held[:n], target[:n], z), np.where(held[n:], -y, 0.0)])
        wanted = np.concatenate([-cost, np.where(held[n:], target[n:], 0.0)])
        if len(unknown):
            try:
                solve = self._factor(unknown, pull)
            except (LinAlgError, RuntimeError):
                return None
            last = np.inf
            for count in range(MOST_REFINEMENTS):
                residual = (wanted - self._whole @ point)[unknown]
                size = abs(residual).max()
                # The largest residual may be at its rounding error while smaller ones are not.
                if not 0 < size < (0.8 * last if count > 2 else np.inf):
                    break
                point[unknown] += solve(residual)
                last = size
        image = self._whole @ point
        if not np.isfinite(image).all():
            return None
        duals = np.concatenate([np.where(held[:n], image[:n] + cost, 0.0), -point[n:]])
        return point[:n], duals, np.concatenate([point[:n], image[n:]])

    def _factor(self, unknown: Indices, pull: float) -> Solve:
        if sp.issparse(self._whole) and pull == REGULARISATION and self.time <= QUICK:
            return self._factor_in_place(unknown)
        matrix, is_primal = self._whole[unknown][:, unknown], unknown < self.size
        diagonal = np.where(is_primal, pull, -max(pull, LEAST_DUAL_PULL))
        if not sp.issparse(matrix):
            add_work(len(unknown) ** 3 / 30)
            lu, swaps, failed = lapack.dgetrf(matrix + np.diag(diagonal))
            if failed:
                raise LinAlgError("singular")
            return lambda rhs: lapack.dgetrs(lu, swaps, rhs)[0]
        add_work(1.5e6 + 1500 * len(unknown) + self.time)
        matrix = sp.csc_array(matrix + sp.diags_array(diagonal))
        if pull < REGULARISATION:
            return splu(matrix).solve
        return factor(matrix, int(is_primal.sum()), self.time > SLOW)

    @cached_property
    def _half(self) -> tuple[Any, Vector, Indices, Any]:
        """The upper triangle with a whole diagonal, its entries and their columns, and a factor."""
        count = self._whole.shape[0]
        above = sp.triu(self._whole, 1, format="csc")
        half = sp.csc_array(above + sp.diags_array(self._signs))
        half.sort_indices()
        entries, columns = half.data.copy(), np.repeat(np.arange(count), np.diff(half.indptr))
        entries[half.indptr[1:] - 1] = self._whole.diagonal()
        half.data[half.indices != columns] = 0.0
        return half, entries, columns, qdldl.Solver(half, upper=True)

    def _factor_in_place(self, unknown: Indices) -> Solve:
        """Every face has the pattern of the whole, so it is ordered only once."""
        (half, entries, columns, solver), signs = self._half, self._signs
        add_work(1.5 * self.time)
        free = np.zeros(len(signs))
        free[unknown] = 1.0

        def solve(rhs: Vector) -> Vector:
            whole = np.zeros(len(free))
            whole[unknown] = rhs
            return solver.solve(whole)[unknown]

        # With no pivoting, two slight pulls can cancel each other's digits.
        for pull in (REGULARISATION, 10 * REGULARISATION, 100 * REGULARISATION):
            half.data[:] = entries * free[half.indices] * free[columns]
            half.data[half.indptr[1:] - 1] += signs * np.where(free, pull, 1.0)
            solver.update(half, upper=True)
            rhs = free * (self._whole @ free)
            x = solver.solve(rhs)
            if (
                abs(free * (self._whole @ x) + pull * signs * x - rhs).max()
                <= 0.01 * abs(rhs).max()
            ):
                break
        return solve
