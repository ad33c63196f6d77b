"""Which assumptions of the paper's theorems a given problem meets."""

from __future__ import annotations

from dataclasses import dataclass, fields
from itertools import combinations
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from pyomo_lpcc.homotopy.standard_form import StandardForm
from pyomo_lpcc.problem import LPCC, Vector

# RA2 takes 2^m determinants, and the ranks a dense matrix.
MOST_PAIRS_FOR_MINORS = 14
MOST_DENSE_ENTRIES = 10_000_000
LP_SOLVED, LP_INFEASIBLE = 0, 2


@dataclass(frozen=True)
class Diagnosis:
    """None means too large to decide or, in the last three fields, that no point was given."""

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
        words = {"None": "not decided", "True": "yes", "False": "no", "()": "none"}
        texts = (str(getattr(self, field.name)) for field in fields(self))
        return "\n".join(
            f"{q:<46}{words.get(text, text)}" for q, text in zip(_QUESTIONS, texts, strict=True)
        )


_QUESTIONS = (
    "A x + B y >= f is nonempty",
    "A x + B y >= f is bounded",
    "RA1: N has full row rank",
    "RA2: M is a P-matrix",
    "RA3: M is positive definite",
    "RA4: M has a dominant positive diagonal",
    "degenerate pairs at the endpoint",
    "rank of the gradient of psi at the endpoint",
    "that rank is full",
)


def diagnose_problem(problem: LPCC, z: Vector | None, tolerance: float) -> Diagnosis:
    form = StandardForm(problem)
    N, M = form.NM[:, : form.n], form.NM[:, form.n :]
    nonempty = _is_feasible(-form.AB, -form.f)
    dominant = bool(np.all(2 * M.diagonal() > abs(M).sum(axis=1)))
    definite = _is_positive_definite(M)
    degenerate, rank = (None, None) if z is None else _at_endpoint(form, z, tolerance)
    return Diagnosis(
        nonempty,
        True if nonempty is False else _is_bounded(form.AB),
        form.n >= form.m and _has_rank(N, form.m),
        dominant or definite or _is_p_matrix(M),
        definite,
        dominant,
        degenerate,
        rank,
        False if degenerate else None if rank is None else rank == form.m,
    )


def _is_feasible(matrix: Any, limit: Vector, equal: bool = False) -> bool | None:
    """Whether ``matrix x <= limit`` for some x or, if ``equal``, with equality for x >= 1."""
    if not matrix.nnz:
        return bool(np.all(limit == 0 if equal else limit >= 0))
    rows = {"A_eq": matrix, "b_eq": limit} if equal else {"A_ub": matrix, "b_ub": limit}
    status = linprog(np.zeros(matrix.shape[1]), bounds=(1 if equal else None, None), **rows).status
    return {LP_SOLVED: True, LP_INFEASIBLE: False}.get(status)


def _is_bounded(matrix: Any) -> bool | None:
    """By Stiemke's lemma: the rows span the space, and a positive combination of them is zero."""
    size = matrix.shape[1]
    return _is_feasible(matrix.T, np.zeros(size), equal=True) and _has_rank(matrix, size)


def _rank(matrix: Any) -> int | None:
    if matrix.shape[0] * matrix.shape[1] > MOST_DENSE_ENTRIES:
        return None
    dense = matrix.toarray()
    for axis in (1, 0):
        norms = np.linalg.norm(dense, axis=axis, keepdims=True)
        dense = dense / np.where(norms > 0, norms, 1.0)
    return int(np.linalg.matrix_rank(dense)) if dense.size else 0


def _has_rank(matrix: Any, wanted: int) -> bool | None:
    rank = _rank(matrix)
    return None if rank is None else rank == wanted


def _is_positive_definite(M: Any) -> bool | None:
    if np.any(M.diagonal() <= 0):
        return False
    if M.shape[0] ** 2 > MOST_DENSE_ENTRIES:
        return None
    root = np.sqrt(M.diagonal())
    return bool(np.all(np.linalg.eigvalsh((M + M.T).toarray() / np.outer(root, root)) > 1e-10))


def _is_p_matrix(M: Any) -> bool | None:
    m = M.shape[0]
    if np.any(M.diagonal() <= 0):
        return False
    if m > MOST_PAIRS_FOR_MINORS:
        return None
    unit = M.toarray() / M.diagonal()
    for order in range(2, m + 1):
        subsets = np.array(list(combinations(range(m), order)))
        if np.any(np.linalg.det(unit[subsets[:, :, None], subsets[:, None, :]]) <= 1e-12):
            return False
    return True


def _at_endpoint(
    form: StandardForm, z: Vector, tolerance: float
) -> tuple[tuple[int, ...], int | None]:
    """The rank is that of Lemma 5's matrix, with a zero row for a degenerate pair."""
    point = form.embed(z)
    y, w = point[form.n :], form.NM @ point + form.q
    degenerate = np.maximum(y, w) <= tolerance
    unit_rows = sp.eye_array(form.m, len(point), k=form.n, format="csr")
    pinned = sp.vstack([form.NM[~degenerate & (w < y)], unit_rows[~degenerate & (w >= y)]])
    return tuple(np.flatnonzero(degenerate).tolist()), _rank(pinned)
