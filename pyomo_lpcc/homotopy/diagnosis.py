"""Checks which assumptions of Watson, Billups, Mitchell and Easterling (2013) a problem meets.

The paper's problem has the constraints A x + B y >= f and 0 <= y ⊥ q + N x + M y >= 0. Its theorems
need the polyhedron A x + B y >= f to be nonempty and bounded. They also need the gradient of psi,
the equations that stand for the pairs, to have full rank. The paper lists four conditions, RA1 to
RA4, each of which ensures that where no pair has both sides zero.

Each check returns True, False, or None if it cannot decide.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult, linprog

from pyomo_lpcc.homotopy.settings import DIAGNOSIS
from pyomo_lpcc.homotopy.standard_form import StandardForm
from pyomo_lpcc.problem import LPCC, Vector

# Whether an LP is feasible, by the status of ``linprog``. Any other status decides nothing.
_FEASIBLE_BY_STATUS = {0: True, 2: False}

# The line that a printed diagnosis has for each field.
_LABELS = {
    "nonempty": "A x + B y >= f is nonempty",
    "bounded": "A x + B y >= f is bounded",
    "ra1": "RA1: N has full row rank",
    "ra2": "RA2: M is a P-matrix",
    "ra3": "RA3: M is positive definite",
    "ra4": "RA4: M has a dominant positive diagonal",
    "degenerate_pairs": "degenerate pairs at the endpoint",
    "endpoint_rank": "rank of the gradient of psi at the endpoint",
    "endpoint_full_rank": "that rank is full",
}
# The words that it has in place of Python's.
_WORDS = {"None": "not decided", "True": "yes", "False": "no", "()": "none"}


@dataclass(frozen=True)
class Diagnosis:
    """Reports which assumptions of Watson et al.'s convergence theorems a problem meets.

    ``diagnose`` returns one, and printing it gives a table. The paper is Watson, Billups, Mitchell
    and Easterling (2013), whose problem has the constraints A x + B y >= f and
    0 <= y ⊥ q + N x + M y >= 0. A problem that fails the assumptions can still be solved.

    A field is None if the problem is too large for it to be decided. The last three are also None
    if no result was given. Any one of RA1 to RA4 gives the paper's rank condition.

    Attributes
    ----------
    nonempty : bool or None
        Whether some point meets A x + B y >= f.
    bounded : bool or None
        Whether the set of those points is bounded. An empty set is.
    ra1 : bool or None
        Whether N has full row rank.
    ra2 : bool or None
        Whether M is a P-matrix, which means that all its principal minors are positive.
    ra3 : bool or None
        Whether M is positive definite.
    ra4 : bool
        Whether each diagonal entry of M exceeds the sum of the magnitudes of the rest of its row.
    degenerate_pairs : tuple of int, or None
        The biactive pairs at the result's point: those with both sides zero, counted from 0.
    endpoint_rank : int or None
        The rank there of the gradient of psi, the equations that stand for the pairs.
    endpoint_full_rank : bool or None
        Whether that rank is the number of pairs. With a biactive pair it never is.

    Examples
    --------
    Minimise x + 2 y subject to 0 <= x <= 3 and 0 <= y ⊥ x + y - 1 >= 0. No row limits y, and at the
    optimum both sides of the pair are zero.

    >>> from pyomo_lpcc import LPCC, diagnose, solve
    >>> problem = LPCC.from_standard_form(
    ...     c=[1], d=[2], A=[[1], [-1]], B=[[0], [0]], f=[0, -3], N=[[1]], M=[[1]], q=[-1]
    ... )
    >>> diagnosis = diagnose(problem, solve(problem))
    >>> diagnosis.bounded, diagnosis.ra3, diagnosis.degenerate_pairs
    (False, True, (0,))
    """

    nonempty: bool | None
    bounded: bool | None
    ra1: bool | None
    ra2: bool | None
    ra3: bool | None
    ra4: bool
    degenerate_pairs: tuple[int, ...] | None
    endpoint_rank: int | None
    endpoint_full_rank: bool | None

    def __str__(self) -> str:
        """Return a table with one line for each field, in words."""
        lines = []
        for name, label in _LABELS.items():
            text = str(getattr(self, name))
            lines.append(f"{label:<46}{_WORDS.get(text, text)}")
        return "\n".join(lines)


def diagnose_problem(problem: LPCC, z: Vector | None, tolerance: float) -> Diagnosis:
    """Check the assumptions of Watson et al.'s theorems on the problem, and at z if it is given.

    In their form the constraints are A x + B y >= f and 0 <= y ⊥ q + N x + M y >= 0, with n entries
    in x and m pairs. A side of a pair counts as zero if it is at most ``tolerance``.
    """
    form = StandardForm(problem)
    N = form.NM[:, : form.n]
    M = form.NM[:, form.n :]
    nonempty = _is_nonempty(form.AB, form.f)
    bounded = True if nonempty is False else _is_bounded(form.AB)

    full_row_rank = _has_rank(N, form.m) if form.n >= form.m else False
    is_dominant = bool(np.all(2 * M.diagonal() > abs(M).sum(axis=1)))
    is_definite = _is_positive_definite(M)
    # Either of those makes M a P-matrix, and spares computing its minors.
    is_p_matrix = True if is_dominant or is_definite else _is_p_matrix(M)

    biactive = None
    rank = None
    rank_is_full = None
    if z is not None:
        biactive, rank = _biactive_pairs_and_rank(form, z, tolerance)
        if biactive:
            rank_is_full = False
        elif rank is not None:
            rank_is_full = rank == form.m

    return Diagnosis(
        nonempty=nonempty,
        bounded=bounded,
        ra1=full_row_rank,
        ra2=is_p_matrix,
        ra3=is_definite,
        ra4=is_dominant,
        degenerate_pairs=biactive,
        endpoint_rank=rank,
        endpoint_full_rank=rank_is_full,
    )


def _is_nonempty(matrix: sp.csr_array, limit: Vector) -> bool | None:
    """Return whether some x has ``matrix @ x >= limit``, or None if the LP solver cannot say."""
    if matrix.nnz == 0:
        return bool(np.all(limit <= 0))
    no_cost = np.zeros(matrix.shape[1])
    return _is_feasible(linprog(no_cost, A_ub=-matrix, b_ub=-limit, bounds=(None, None)))


def _is_bounded(matrix: sp.csr_array) -> bool | None:
    """Return whether a nonempty set ``matrix @ x >= limit`` is bounded, or None if undecided.

    By Stiemke's lemma it is, just when some strictly positive combination of the rows is zero and
    the rows span the whole space. The limits do not matter.
    """
    rows, columns = matrix.shape
    if matrix.nnz:
        result = linprog(np.zeros(rows), A_eq=matrix.T, b_eq=np.zeros(columns), bounds=(1, None))
        rows_cancel = _is_feasible(result)
        if rows_cancel is not True:
            return rows_cancel
    return _has_rank(matrix, columns)


def _is_feasible(result: OptimizeResult) -> bool | None:
    """Return whether ``linprog`` found its LP feasible, or None if it failed to decide."""
    return _FEASIBLE_BY_STATUS.get(result.status)


def _rank(matrix: sp.csr_array) -> int | None:
    """Return the numerical rank of a matrix, or None if it is too large to be made dense.

    The rows, and then the columns, are first scaled to length 1 so that their units do not matter.
    """
    entries = matrix.shape[0] * matrix.shape[1]
    if entries > DIAGNOSIS.most_dense_entries:
        return None
    if entries == 0:
        return 0
    dense = matrix.toarray()
    for axis in (1, 0):
        norms = np.linalg.norm(dense, axis=axis, keepdims=True)
        dense = dense / np.where(norms > 0, norms, 1.0)
    return int(np.linalg.matrix_rank(dense))


def _has_rank(matrix: sp.csr_array, wanted: int) -> bool | None:
    """Return whether the matrix has the rank ``wanted``, or None if it is too large to say."""
    rank = _rank(matrix)
    return None if rank is None else rank == wanted


def _is_positive_definite(M: sp.csr_array) -> bool | None:
    """Return whether x'M x > 0 for every nonzero x, or None if M is too large to say."""
    if np.any(M.diagonal() <= 0):
        return False
    if M.shape[0] ** 2 > DIAGNOSIS.most_dense_entries:
        return None
    root = np.sqrt(M.diagonal())
    symmetric = (M + M.T).toarray() / np.outer(root, root)
    return bool(np.all(np.linalg.eigvalsh(symmetric) > DIAGNOSIS.least_eigenvalue))


def _is_p_matrix(M: sp.csr_array) -> bool | None:
    """Return whether every principal minor of M is positive, or None if there are too many."""
    size = M.shape[0]
    if np.any(M.diagonal() <= 0):
        return False
    if size > DIAGNOSIS.most_pairs_for_minors:
        return None
    scaled = M.toarray() / M.diagonal()
    for order in range(2, size + 1):
        subsets = np.array(list(combinations(range(size), order)))
        submatrices = scaled[subsets[:, :, None], subsets[:, None, :]]
        if np.any(np.linalg.det(submatrices) <= DIAGNOSIS.least_minor):
            return False
    return True


def _biactive_pairs_and_rank(
    form: StandardForm, z: Vector, tolerance: float
) -> tuple[tuple[int, ...], int | None]:
    """Return the pairs with both sides zero at the point z, and the rank of the pairs' gradient.

    The pairs are 0 <= y ⊥ q + N x + M y >= 0. The rank is that of the matrix in Lemma 5 of Watson
    et al., which has the gradient of each pair's zero side. A pair with both sides zero, to within
    ``tolerance``, adds no row. The rank is None if the matrix is too large.
    """
    w = form.embed(z)
    y = w[form.n :]
    other_side = form.NM @ w + form.q
    is_biactive = np.maximum(y, other_side) <= tolerance
    y_gradients = sp.eye_array(form.m, len(w), k=form.n, format="csr")
    zero_sides = sp.vstack(
        [form.NM[~is_biactive & (other_side < y)], y_gradients[~is_biactive & (other_side >= y)]]
    )
    return tuple(np.flatnonzero(is_biactive).tolist()), _rank(zero_sides)
