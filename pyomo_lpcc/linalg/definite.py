"""Tests and repairs the curvature of symmetric matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.linalg import lapack, null_space
from scipy.sparse.csgraph import connected_components

from pyomo_lpcc.linalg.quasidefinite import factor_by_plan, plan_if_slow
from pyomo_lpcc.matrices import lengths, with_entries
from pyomo_lpcc.problem import ROUNDING, Indices, Mask, Vector

# Curvature within this share of its terms may be rounding error in the data. Any more is real.
NOISE = 8 * ROUNDING
# A block with this much curvature in every direction, beside its diagonal, has no flat one.
MARGIN = 1e-6
QUICKER_DENSE, LARGEST_DENSE = 150, 300


def blocks_of(hessian: Any) -> tuple[int, Indices]:
    """How many sets of coupled columns there are, and the set of each column."""
    return connected_components(hessian, directed=False)


def definite_columns(hessian: Any, margin: float) -> Mask:
    """The columns whose block stays semidefinite when that share of its diagonal is taken off."""
    if hessian.shape[0] <= QUICKER_DENSE and _is_clearly_definite(hessian.toarray(), margin):
        return np.ones(hessian.shape[0], bool)
    hessian = sp.csr_array(hessian, copy=True)
    hessian.eliminate_zeros()
    diagonal, size = hessian.diagonal(), hessian.shape[0]
    fails = (diagonal <= 0) & (lengths(hessian) > 0)
    if hessian.nnz == np.count_nonzero(diagonal):
        return ~fails
    root = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    unit = with_entries(
        hessian, hessian.data * root.repeat(lengths(hessian)) * root[hessian.indices]
    )
    sums, label = abs(unit) @ np.ones(size), blocks_of(hessian)[1]
    # A block with a dominant diagonal needs no factor.
    doubtful = np.isin(label, label[sums > 2 - margin]) & ~np.isin(label, label[fails])
    if doubtful.any():
        shifted = unit + sp.diags_array(NOISE * sums - margin)
        fails[doubtful] = _negative_pivots(shifted[doubtful][:, doubtful])
    return ~np.isin(label, label[fails])


def _is_clearly_definite(dense: Any, margin: float) -> bool:
    curved = dense.any(axis=0)
    dense = dense[curved][:, curved]
    return not (curved.any() and lapack.dpotrf(dense - np.diag(margin * dense.diagonal()))[1])


def _negative_pivots(matrix: Any) -> Mask:
    """All of them, where the factorisation cannot say which."""
    size = matrix.shape[0]
    negative = np.zeros(size, bool)
    try:
        if plan := plan_if_slow(matrix, size):
            factor_by_plan(matrix, plan, size)
        else:
            _, pivots, order = qdldl.Solver(sp.csc_array(matrix)).factors()
            negative[order] = ~(pivots > 0)
    except (RuntimeError, ValueError, LinAlgError):
        negative[:] = True
    return negative


def is_semidefinite(hessian: Any) -> bool:
    return bool(definite_columns(hessian, 0.0).all())


def least_diagonal(hessian: Any) -> Vector:
    """A diagonal that is nowhere more curved than the semidefinite blocks, and zero elsewhere."""
    share = np.where(lengths(hessian) == 1, 1.0, MARGIN)
    return share * hessian.diagonal() * definite_columns(hessian, MARGIN)


def convexified(hessian: Any) -> Any:
    """A semidefinite matrix that is nowhere less curved than ``hessian``, and not much more."""
    if is_semidefinite(hessian):
        return hessian
    curved = np.unique(hessian.indices)
    if len(curved) > LARGEST_DENSE:
        shortfall = abs(hessian).sum(axis=1) - abs(hessian.diagonal()) - hessian.diagonal()
        return sp.csr_array(hessian + sp.diags_array(np.maximum(shortfall, 0.0)))
    values, vectors = np.linalg.eigh(hessian[curved][:, curved].toarray())
    block = (vectors * np.maximum(values, 0.0)) @ vectors.T
    block = (block + block.T) / 2 * (abs(block + block.T) > 1e-14 * abs(values).max())
    spread = sp.eye_array(hessian.shape[0], format="csr")[curved]
    return sp.csr_array(spread.T @ sp.csr_array(block) @ spread)


def least_curvature(hessian: Any, held: Any) -> tuple[float, Vector]:
    """For dense matrices: the least curvature over ``held d = 0``, and its direction.

    Curvature within the rounding error of the entries that make it up counts as none.
    """
    # In these units a heavy square hides no slight concavity.
    sizes = abs(hessian).max(axis=1, initial=0.0)
    units = 1 / np.sqrt(np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0)))
    hessian, held = units[:, None] * hessian * units, held * units
    norms = np.linalg.norm(held, axis=1, keepdims=True)
    held = held[norms.ravel() > 0] / norms[norms.ravel() > 0]
    basis = null_space(held) if len(held) and len(hessian) else np.eye(len(hessian))
    if not basis.shape[1]:
        return 0.0, np.zeros(len(hessian))
    values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    direction = units * (basis @ vectors[:, 0])
    least = float(values[0]) if values[0] < -2 * NOISE * len(hessian) else 0.0
    return least, direction / np.linalg.norm(direction)
