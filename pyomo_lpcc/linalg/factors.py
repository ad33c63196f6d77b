"""Factors of symmetric quasi-definite matrices, by LAPACK and by QDLDL.

Dense blocks are in Fortran's order. Only their lower triangles are read, and they are overwritten.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import qdldl
from numpy.linalg import LinAlgError
from scipy.linalg import blas, lapack

from pyomo_lpcc.clock import check_time
from pyomo_lpcc.problem import Vector

Solve = Callable[[Vector], Vector]

PANEL = 64
# A larger factor is made in several calls, between which it can be stopped.
LONG_CALL = 4000


def factor_dense(primal: Any, border: Any, dual: Any) -> Solve:
    """Factor ``[[primal, border'], [border, -dual]]``."""
    size, root = len(primal), _cholesky(primal)
    if not len(dual):
        return lambda rhs: _divide(root, _divide(root, rhs), transposed=True)
    if size:
        _divide_rows(root, border)
        dual = blas.dsyrk(1.0, border, beta=1.0, c=dual, lower=1, overwrite_c=1)
    schur = _cholesky(dual)

    def solve(rhs: Vector) -> Vector:
        half = _divide(root, rhs[:size])
        second = _divide(schur, _divide(schur, border @ half - rhs[size:]), transposed=True)
        return np.concatenate([_divide(root, half - second @ border, transposed=True), second])

    return solve


def factor_banded(band: Any, borders: tuple[Any, Any], rest: tuple[Any, Any, Any]) -> Solve:
    """A positive definite band comes first, and then ``rest``, as ``factor_dense`` takes it.

    ``borders`` tie the band to the primal and to the dual unknowns of the rest.
    """
    size, (primal, border, dual) = band.shape[1], rest
    if len(band) == 1:
        if not band.min() > 0:
            raise LinAlgError("not positive definite")
        root = np.sqrt(band)
    else:
        root, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if failed:
            raise LinAlgError("not positive definite")

    def divide(rhs: Any, trans: str = "N") -> Any:
        if len(root) == 1 or not rhs.size:
            return np.divide(rhs.T, root[0], out=rhs.T).T
        return lapack.dtbtrs(root, rhs, uplo="L", trans=trans, overwrite_b=1)[0]

    first, second = map(divide, borders)
    if len(primal):
        primal = blas.dsyrk(-1.0, first, beta=1.0, c=primal, trans=1, lower=1, overwrite_c=1)
    if len(dual):
        dual = blas.dsyrk(1.0, second, beta=1.0, c=dual, trans=1, lower=1, overwrite_c=1)
    if border.size:
        border = blas.dgemm(-1.0, second, first, beta=1.0, c=border, trans_a=1, overwrite_c=1)
    solve_rest = factor_dense(primal, border, dual)

    def solve(rhs: Vector) -> Vector:
        half = divide(rhs[:size].copy())
        tail = solve_rest(rhs[size:] - np.concatenate([half @ first, half @ second]))
        half -= first @ tail[: len(primal)] + second @ tail[len(primal) :]
        return np.concatenate([divide(half, "T"), tail])

    return solve


def _cholesky(matrix: Any) -> Any:
    if len(matrix) > LONG_CALL:
        return _cholesky_by_panels(matrix)
    if not len(matrix):
        return matrix
    root, failed = lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
    if failed:
        raise LinAlgError("not positive definite")
    return root


def _cholesky_by_panels(matrix: Any) -> Any:
    for start in range(0, len(matrix), LONG_CALL // 4):
        check_time()
        end = start + LONG_CALL // 4
        matrix[start:, start:end] -= matrix[start:, :start] @ matrix[start:end, :start].T
        matrix[start:end, start:end] = root = _cholesky(matrix[start:end, start:end])
        if end < len(matrix):
            below = matrix[end:, start:end]
            below[:] = blas.dtrsm(1.0, root, below, side=1, lower=1, trans_a=1)
    return matrix


def _divide(root: Any, rhs: Vector, transposed: bool = False) -> Vector:
    return blas.dtrsv(root, rhs, lower=1, trans=transposed) if len(root) else rhs


def _divide_rows(root: Any, rows: Any) -> None:
    """By panels, since OpenBLAS multiplies twice as fast as it solves."""
    for start in range(0, len(root), PANEL):
        check_time()
        own = slice(start, start + PANEL)
        if start:
            known = rows[:, :start], root[own, :start]
            blas.dgemm(-1.0, *known, beta=1.0, c=rows[:, own], trans_b=1, overwrite_c=1)
        blas.dtrsm(1.0, root[own, own], rows[:, own], side=1, lower=1, trans_a=1, overwrite_b=1)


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
