"""Factors of symmetric quasi-definite matrices: dense, sparse, and sparse with a dense core."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.linalg import blas, lapack

from pyomo_lpcc.problem import Vector

Solve = Callable[[Vector], Vector]


def factor_dense(primal: Any, border: Any, dual: Any) -> Solve:
    """Factor ``[[primal, border], [border', -dual]]`` from upper triangles, overwriting them."""
    root = _cholesky(primal)
    if not border.shape[1]:
        return lambda rhs: lapack.dpotrs(root, rhs)[0]
    border = blas.dtrsm(1.0, root, border, trans_a=1)
    schur = _cholesky(blas.dsyrk(1.0, border, beta=1.0, c=dual, trans=1, overwrite_c=1))
    size = len(root)

    def solve(rhs: Vector) -> Vector:
        half = blas.dtrsv(root, rhs[:size], trans=1)
        second = lapack.dpotrs(schur, half @ border - rhs[size:])[0]
        return np.concatenate([blas.dtrsv(root, half - border @ second), second])

    return solve


def _cholesky(matrix: Any) -> Any:
    root, failed = lapack.dpotrf(matrix, clean=0, overwrite_a=1)
    if failed:
        raise LinAlgError("not positive definite")
    return root


class SparseFactor:
    """QDLDL, keeping its ordering from one matrix to the next."""

    def __init__(self) -> None:
        self._solver: Any = None

    def __call__(self, upper: Any) -> Solve:
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise LinAlgError(str(error)) from error
        return self._solver.solve

    def check(self) -> None:
        """An update that meets a zero pivot says nothing, and leaves the rest of the old factor.

        Looking costs a copy of the factor, so it is for when a solution has proved inexact.
        """
        if self._solver is not None:
            pivots = self._solver.factors()[1]
            if not (np.isfinite(pivots).all() and pivots.all()):
                raise LinAlgError("a pivot is zero")


def factor_layers(matrix: Any, layers: list[int], positive: int, dense_last: bool) -> Solve:
    """Eliminate leading diagonal blocks of the sizes ``layers``, then factor the rest densely.

    Of the rest, the first ``positive`` unknowns have positive pivots. ``dense_last`` has BLAS
    eliminate the last layer.
    """
    eliminated: list[tuple[Vector, Any, Any]] = []
    for count in layers:
        pivots = matrix.diagonal()[:count]
        border = matrix[:count, count:]
        if dense_last and len(eliminated) == len(layers) - 1:
            border = border.toarray()
            weighted = border / pivots[:, None]
            transposed, matrix = weighted.T, matrix[count:, count:].toarray()
        else:
            weighted = border.copy()
            weighted.data /= np.repeat(pivots, np.diff(border.indptr))
            transposed, matrix = weighted.T.tocsr(), matrix[count:, count:]
        matrix = matrix - transposed @ border
        eliminated.append((pivots, weighted, transposed))
    # A symmetric block's transpose is the same block in the order LAPACK works in.
    blocks = (
        matrix[:positive, :positive],
        matrix[positive:, :positive],
        -matrix[positive:, positive:],
    )
    solve_core = factor_dense(*((b.toarray() if sp.issparse(b) else b).T for b in blocks))

    def solve(rhs: Vector) -> Vector:
        heads = []
        for pivots, _, transposed in eliminated:
            head = rhs[: len(pivots)]
            heads.append(head / pivots)
            rhs = rhs[len(pivots) :] - transposed @ head
        x = solve_core(rhs)
        for head, (_, weighted, _) in zip(heads[::-1], eliminated[::-1], strict=True):
            x = np.concatenate([head - weighted @ x, x])
        return x

    return solve
