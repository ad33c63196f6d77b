"""Tests and repairs the curvature of symmetric matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import null_space

from pyomo_lpcc.problem import Vector

TOLERANCE = 1e-9
LARGEST_DENSE = 300


def is_semidefinite(hessian: Any) -> bool:
    """Tested with a unit diagonal, so that units do not matter."""
    hessian = sp.csr_array(hessian, copy=True)
    hessian.eliminate_zeros()
    diagonal = hessian.diagonal()
    if np.any((diagonal <= 0) & (np.diff(hessian.indptr) > 0)):
        return False
    if hessian.nnz == np.count_nonzero(diagonal):
        return True
    root = sp.diags_array(1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0)))
    shifted = root @ hessian @ root + TOLERANCE * sp.eye_array(len(diagonal))
    try:
        return bool(np.all(qdldl.Solver(sp.csc_array(shifted)).factors()[1] > 0))
    except (RuntimeError, ValueError):
        return False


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

    Curvature within the tolerance of the entries that make it up counts as none.
    """
    norms = np.linalg.norm(held, axis=1, keepdims=True)
    held = held[norms.ravel() > 0] / norms[norms.ravel() > 0]
    basis = null_space(held) if len(held) and len(hessian) else np.eye(len(hessian))
    if not basis.shape[1]:
        return 0.0, np.zeros(len(hessian))
    values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    direction = basis @ vectors[:, 0]
    noise = TOLERANCE * (abs(direction) @ abs(hessian) @ abs(direction))
    noise += 1e-14 * len(hessian) * abs(hessian).max()
    return (float(values[0]) if values[0] < -noise else 0.0), direction
