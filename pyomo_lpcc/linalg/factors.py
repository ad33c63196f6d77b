"""Factors symmetric quasi-definite matrices: dense and banded ones by LAPACK, sparse by QDLDL.

The matrix [[P, B'], [B, -N]], with P and N positive definite, takes two Cholesky factors::

    P = L L',    V = B inv(L'),    N + V V' = K K'

Dense blocks must be in Fortran's order. Of a symmetric block only the lower triangle is read, and
all blocks are overwritten. A factorisation that fails raises ``LinAlgError``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from pyomo_lpcc.clock import check_time
from pyomo_lpcc.linalg.settings import FACTORS
from pyomo_lpcc.problem import Vector

DenseMatrix = NDArray[np.float64]
# Takes a right-hand side, and returns the solution of the system that was factored.
Solve = Callable[[Vector], Vector]


class BandedBlocks(NamedTuple):
    """Holds the blocks of a quasi-definite matrix whose first unknowns form a band::

        [ band           band_primal   band_dual ]
        [ band_primal'   primal        border'   ]
        [ band_dual'     border        -dual     ]

    ``band`` is in LAPACK's storage: its row k is the k-th diagonal below the main one.
    """

    band: DenseMatrix
    band_primal: DenseMatrix
    band_dual: DenseMatrix
    primal: DenseMatrix
    border: DenseMatrix
    dual: DenseMatrix


def factor_dense(primal: DenseMatrix, border: DenseMatrix, dual: DenseMatrix) -> Solve:
    """Factor ``[[primal, border'], [border, -dual]]``, and return a function that solves with it.

    The blocks are overwritten. Raise ``LinAlgError`` if ``primal``, or the Schur complement
    ``dual + border inv(primal) border'``, is not positive definite.
    """
    size = len(primal)
    primal_factor = _cholesky(primal)
    if len(dual) == 0:
        return lambda rhs: _back_substitute(primal_factor, _forward_substitute(primal_factor, rhs))
    if size:
        _forward_substitute_rows(primal_factor, border)
        dual = blas.dsyrk(1.0, border, beta=1.0, c=dual, lower=1, overwrite_c=1)
    schur_factor = _cholesky(dual)

    def solve(rhs: Vector) -> Vector:
        """Solve for the dual unknowns by the Schur complement, and then for the primal ones."""
        forward = _forward_substitute(primal_factor, rhs[:size])
        dual_rhs = border @ forward - rhs[size:]
        dual_part = _back_substitute(schur_factor, _forward_substitute(schur_factor, dual_rhs))
        primal_part = _back_substitute(primal_factor, forward - dual_part @ border)
        return np.concatenate([primal_part, dual_part])

    return solve


def factor_banded(blocks: BandedBlocks) -> Solve:
    """Factor a matrix that begins with a positive definite band, and return its solver.

    The band is eliminated first, and what it leaves of the other blocks is factored densely. The
    blocks are overwritten.
    """
    band_size = blocks.band.shape[1]
    band_factor = _band_cholesky(blocks.band)
    to_primal = _band_substitute(band_factor, blocks.band_primal)
    to_dual = _band_substitute(band_factor, blocks.band_dual)

    # Form the Schur complement of the band. BLAS refuses empty blocks.
    primal = blocks.primal
    if primal.size:
        primal = blas.dsyrk(-1.0, to_primal, beta=1.0, c=primal, trans=1, lower=1, overwrite_c=1)
    dual = blocks.dual
    if dual.size:
        dual = blas.dsyrk(1.0, to_dual, beta=1.0, c=dual, trans=1, lower=1, overwrite_c=1)
    border = blocks.border
    if border.size:
        border = blas.dgemm(-1.0, to_dual, to_primal, beta=1.0, c=border, trans_a=1, overwrite_c=1)
    solve_rest = factor_dense(primal, border, dual)

    def solve(rhs: Vector) -> Vector:
        """Substitute forward through the band, solve for the rest, and substitute back."""
        forward = _band_substitute(band_factor, rhs[:band_size].copy())
        carried = np.concatenate([forward @ to_primal, forward @ to_dual])
        rest = solve_rest(rhs[band_size:] - carried)
        forward -= to_primal @ rest[: len(primal)] + to_dual @ rest[len(primal) :]
        return np.concatenate([_band_substitute(band_factor, forward, transposed=True), rest])

    return solve


def _band_cholesky(band: DenseMatrix) -> DenseMatrix:
    """Return the lower Cholesky factor of a band. Row k of both holds the k-th subdiagonal."""
    is_diagonal = len(band) == 1
    if is_diagonal:
        if not band.min() > 0:
            raise LinAlgError("not positive definite")
        return np.sqrt(band)
    factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
    if failed:
        raise LinAlgError("not positive definite")
    return factor


def _band_substitute(factor: DenseMatrix, rhs: NDArray, transposed: bool = False) -> NDArray:
    """Solve L x = rhs, or L'x = rhs if ``transposed``, for the banded Cholesky factor L.

    ``rhs`` is a vector, or a matrix of several right-hand sides. It is overwritten.
    """
    is_diagonal = len(factor) == 1
    if is_diagonal or rhs.size == 0:
        return np.divide(rhs.T, factor[0], out=rhs.T).T
    operation = "T" if transposed else "N"
    return lapack.dtbtrs(factor, rhs, uplo="L", trans=operation, overwrite_b=1)[0]


def _cholesky(matrix: DenseMatrix) -> DenseMatrix:
    """Overwrite the lower triangle of a positive definite matrix with its Cholesky factor."""
    if len(matrix) > FACTORS.longest_single_call:
        return cholesky_by_panels(matrix, FACTORS.cholesky_panel)
    if len(matrix) == 0:
        return matrix
    factor, failed = lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
    if failed:
        raise LinAlgError("not positive definite")
    return factor


def cholesky_by_panels(matrix: DenseMatrix, width: int) -> DenseMatrix:
    """Overwrite the lower triangle with its Cholesky factor, ``width`` columns at a time.

    The time limit and Ctrl-C are checked between panels, which one call of LAPACK would not allow.
    """
    for start in range(0, len(matrix), width):
        check_time()
        end = start + width
        matrix[start:, start:end] -= matrix[start:, :start] @ matrix[start:end, :start].T
        corner = _cholesky(matrix[start:end, start:end])
        matrix[start:end, start:end] = corner
        if end < len(matrix):
            below = matrix[end:, start:end]
            below[:] = blas.dtrsm(1.0, corner, below, side=1, lower=1, trans_a=1)
    return matrix


def _forward_substitute(factor: DenseMatrix, rhs: Vector) -> Vector:
    """Return the x with L x = rhs, where L is the lower triangle of ``factor``."""
    if len(factor) == 0:
        return rhs
    return blas.dtrsv(factor, rhs, lower=1, trans=0)


def _back_substitute(factor: DenseMatrix, rhs: Vector) -> Vector:
    """Return the x with L'x = rhs, where L is the lower triangle of ``factor``."""
    if len(factor) == 0:
        return rhs
    return blas.dtrsv(factor, rhs, lower=1, trans=1)


def _forward_substitute_rows(factor: DenseMatrix, rows: DenseMatrix) -> None:
    """Overwrite ``rows`` with ``rows @ inv(L')``, where L is the lower triangle of ``factor``.

    It goes by panels of columns, since OpenBLAS multiplies twice as fast as it solves.
    """
    for start in range(0, len(factor), FACTORS.solve_panel):
        check_time()
        columns = slice(start, start + FACTORS.solve_panel)
        panel = rows[:, columns]
        if start > 0:
            solved = rows[:, :start]
            links = factor[columns, :start]
            blas.dgemm(-1.0, solved, links, beta=1.0, c=panel, trans_b=1, overwrite_c=1)
        blas.dtrsm(1.0, factor[columns, columns], panel, side=1, lower=1, trans_a=1, overwrite_b=1)


class SparseFactor:
    """Factors a series of matrices of one pattern with QDLDL, which orders them only once."""

    def __init__(self) -> None:
        """Start with no factor."""
        self._solver: qdldl.Solver | None = None

    def update(self, upper: sp.csc_array) -> Solve:
        """Factor the symmetric matrix with this upper triangle, and return its solver.

        The new factor replaces the last, also in the solvers that were returned earlier.
        """
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise LinAlgError(str(error)) from error
        return self._solver.solve

    def check_pivots(self) -> None:
        """Raise ``LinAlgError`` if the current factor has a pivot that is zero or not finite.

        An update that meets a zero pivot says nothing, and leaves the rest of the old factor.
        Looking costs a copy of the factor, so it is for when a solution has proved inexact.
        """
        if self._solver is None:
            return
        _, pivots, _ = self._solver.factors()
        if not (np.isfinite(pivots).all() and pivots.all()):
            raise LinAlgError("a pivot is zero")
