"""Makes a nearly stationary point of a QP exact, by solving the equations of its face."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack

from pyomo_lpcc.linalg.factors import Solve
from pyomo_lpcc.problem import Mask, Vector

LARGEST_DENSE = 250
# The equations are often singular. Each step solves them with this pull towards the last one.
REGULARISATION = 1e-8
MOST_REFINEMENTS = 25
TOLERANCE = 1e-11


class Faces:
    def __init__(self, hessian: Any, matrix: Any) -> None:
        self.size, self.matrix = matrix.shape[1], matrix
        self._whole = sp.block_array([[hessian, matrix.T], [matrix, None]], format="csr")
        if sum(matrix.shape) <= LARGEST_DENSE:
            self._whole = self._whole.toarray()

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

    def _solve(
        self, cost: Vector, held: Mask, target: Vector, z: Vector, y: Vector
    ) -> tuple[Vector, Vector, Vector] | None:
        """The stationary point nearest to (z, y) with the held activities at their targets."""
        n = self.size
        unknown = np.flatnonzero(np.concatenate([~held[:n], held[n:]]))
        point = np.concatenate([np.where(held[:n], target[:n], z), np.where(held[n:], -y, 0.0)])
        wanted = np.concatenate([-cost, np.where(held[n:], target[n:], 0.0)])
        if len(unknown):
            solve = _factor(self._whole[unknown][:, unknown], np.where(unknown < n, 1.0, -1.0))
            if solve is None:
                return None
            last = np.inf
            for _ in range(MOST_REFINEMENTS):
                residual = (wanted - self._whole @ point)[unknown]
                size = abs(residual).max()
                if not 0 < size < 0.8 * last:
                    break
                point[unknown] += solve(residual)
                last = size
        image = self._whole @ point
        if not np.isfinite(image).all():
            return None
        duals = np.concatenate([np.where(held[:n], image[:n] + cost, 0.0), -point[n:]])
        return point[:n], duals, np.concatenate([point[:n], image[n:]])


def _factor(matrix: Any, signs: Vector) -> Solve | None:
    if not sp.issparse(matrix):
        lu, swaps, failed = lapack.dgetrf(matrix + np.diag(REGULARISATION * signs))
        return None if failed else lambda rhs: lapack.dgetrs(lu, swaps, rhs)[0]
    try:
        return qdldl.Solver(sp.csc_array(matrix + sp.diags_array(REGULARISATION * signs))).solve
    except (RuntimeError, ValueError):
        return None
