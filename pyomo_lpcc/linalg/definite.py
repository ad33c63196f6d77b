"""Tests and repairs the curvature of a symmetric matrix Q, such as an objective's Hessian.

Q is positive semidefinite, and x'Q x convex, if d'Q d >= 0 for every direction d. A *block* of Q
is a set of columns that its entries join, directly or through others. Each block can be tested by
itself, after scaling to a unit diagonal so that the variables' units do not matter.
"""

from __future__ import annotations

import numpy as np
import qdldl
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.linalg import lapack, null_space
from scipy.sparse.csgraph import connected_components

from pyomo_lpcc.linalg.factors import DenseMatrix
from pyomo_lpcc.linalg.quasidefinite import factor_by_plan, plan_if_slow
from pyomo_lpcc.linalg.settings import CURVATURE
from pyomo_lpcc.matrices import row_lengths, with_entries
from pyomo_lpcc.problem import ROUNDING, Indices, Mask, Vector

# Curvature within this share of its terms may be rounding error in the data. Any more is real.
CURVATURE_ROUNDING = 8 * ROUNDING


def blocks_of(hessian: sp.csr_array) -> tuple[int, Indices]:
    """Return how many independent blocks a symmetric matrix has, and each column's block."""
    return connected_components(hessian, directed=False)


def definite_columns(hessian: sp.csr_array, margin: float) -> Mask:
    """Return, for each column, whether its block of the symmetric matrix is semidefinite.

    The share ``margin`` is first taken off the diagonal, so a positive margin asks for curvature to
    spare in every direction. An empty column passes. Rounding error in the data is forgiven. A
    block is a set of columns that the entries join, directly or through others.
    """
    size = hessian.shape[0]
    if size <= CURVATURE.largest_dense_test and _has_cholesky_factor(hessian.toarray(), margin):
        return np.ones(size, bool)
    hessian = sp.csr_array(hessian, copy=True)
    hessian.eliminate_zeros()
    diagonal = hessian.diagonal()
    fails = (diagonal <= 0) & (row_lengths(hessian) > 0)
    is_diagonal = hessian.nnz == np.count_nonzero(diagonal)
    if is_diagonal:
        return ~fails

    # Scale rows and columns alike, so that each positive diagonal entry becomes 1.
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    entries = hessian.data * scale.repeat(row_lengths(hessian)) * scale[hessian.indices]
    scaled = with_entries(hessian, entries)
    row_sums = abs(scaled) @ np.ones(size)
    _, block = blocks_of(hessian)

    # A block whose diagonal dominates every row is semidefinite, and needs no factor.
    lacks_dominance = np.isin(block, block[row_sums > 2 - margin])
    doubtful = lacks_dominance & ~np.isin(block, block[fails])
    if doubtful.any():
        shifted = scaled + sp.diags_array(CURVATURE_ROUNDING * row_sums - margin)
        fails[doubtful] = _nonpositive_pivots(shifted[doubtful][:, doubtful])
    return ~np.isin(block, block[fails])


def _has_cholesky_factor(matrix: DenseMatrix, margin: float) -> bool:
    """Return whether the matrix is positive definite without the share ``margin`` of its diagonal.

    Columns of zeros are left out, and a matrix of zeros passes.
    """
    is_nonzero = matrix.any(axis=0)
    if not is_nonzero.any():
        return True
    matrix = matrix[is_nonzero][:, is_nonzero]
    _, failed = lapack.dpotrf(matrix - np.diag(margin * matrix.diagonal()))
    return not failed


def _nonpositive_pivots(matrix: sp.csr_array) -> Mask:
    """Factor a symmetric matrix as LDL', and mark the columns whose pivot is not positive.

    If the factorisation fails without saying at which column, all columns are marked.
    """
    size = matrix.shape[0]
    marked = np.zeros(size, bool)
    try:
        plan = plan_if_slow(matrix, size)
        if plan is not None:
            factor_by_plan(matrix, plan, size)  # raises unless every pivot is positive
        else:
            _, pivots, order = qdldl.Solver(sp.csc_array(matrix)).factors()
            marked[order] = ~(pivots > 0)
    except (RuntimeError, ValueError, LinAlgError):
        marked[:] = True
    return marked


def is_semidefinite(hessian: sp.csr_array) -> bool:
    """Return whether a symmetric matrix is positive semidefinite, within rounding error."""
    return bool(definite_columns(hessian, margin=0.0).all())


def least_diagonal(hessian: sp.csr_array) -> Vector:
    """Return a vector d >= 0 such that a semidefinite ``hessian`` less diag(d) is semidefinite.

    So d is curvature that each variable is sure to have. It is the whole diagonal entry for a
    variable that is coupled to no other, a small share of it in a block that is strictly convex,
    and zero in any other block.
    """
    share = np.where(row_lengths(hessian) == 1, 1.0, CURVATURE.margin)
    is_definite = definite_columns(hessian, CURVATURE.margin)
    return np.where(is_definite, share * hessian.diagonal(), 0.0)


def convexified(hessian: sp.csr_array) -> sp.csr_array:
    """Return a semidefinite matrix C, near ``hessian``, such that C - hessian is semidefinite too.

    A semidefinite matrix is returned as it is. A small one has its negative eigenvalues set to
    zero. A large one has its diagonal raised until that dominates each row.
    """
    if is_semidefinite(hessian):
        return hessian
    used = np.unique(hessian.indices)
    if len(used) > CURVATURE.largest_eigen_repair:
        off_diagonal_sums = abs(hessian).sum(axis=1) - abs(hessian.diagonal())
        shortfall = off_diagonal_sums - hessian.diagonal()
        return sp.csr_array(hessian + sp.diags_array(np.maximum(shortfall, 0.0)))
    eigenvalues, eigenvectors = np.linalg.eigh(hessian[used][:, used].toarray())
    clipped = (eigenvectors * np.maximum(eigenvalues, 0.0)) @ eigenvectors.T
    doubled = clipped + clipped.T
    matters = abs(doubled) > CURVATURE.negligible_entry * abs(eigenvalues).max()
    block = sp.csr_array(np.where(matters, doubled / 2, 0.0))
    selection = sp.eye_array(hessian.shape[0], format="csr")[used]
    return sp.csr_array(selection.T @ block @ selection)


def least_curvature(hessian: DenseMatrix, held: DenseMatrix) -> tuple[float, Vector]:
    """Find the direction d with ``held @ d = 0`` along which d' hessian d is least.

    Return the curvature and the direction, which has length 1, or is zero if ``held`` leaves none.
    The curvature is measured in scaled variables, and is reported as 0 unless it is negative by
    more than rounding error.
    """
    size = len(hessian)
    # With every row scaled to a like size, a heavy square hides no slight concavity.
    row_sizes = abs(hessian).max(axis=1, initial=0.0)
    smallest_size = row_sizes[row_sizes > 0].min(initial=1.0)
    scale = 1 / np.sqrt(np.where(row_sizes > 0, row_sizes, smallest_size))
    hessian = scale[:, None] * hessian * scale
    held = held * scale

    norms = np.linalg.norm(held, axis=1, keepdims=True)
    is_nonzero = norms.ravel() > 0
    held = held[is_nonzero] / norms[is_nonzero]
    basis = null_space(held) if held.size else np.eye(size)
    if basis.shape[1] == 0:
        return 0.0, np.zeros(size)

    eigenvalues, eigenvectors = np.linalg.eigh(basis.T @ hessian @ basis)
    direction = scale * (basis @ eigenvectors[:, 0])
    is_negative = eigenvalues[0] < -2 * CURVATURE_ROUNDING * size
    curvature = float(eigenvalues[0]) if is_negative else 0.0
    return curvature, direction / np.linalg.norm(direction)
