"""The sparse LPCC and the checks that judge a point against it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from pyomo_lpcc.matrices import combination, compact, lengths, magnitudes

Vector = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

INFINITE_BOUND = 1e20
# An integer variable's bound reaches a whole number that it misses by no more than this.
WHOLE = 1e-9
# Each term of a sum, and a few steps before it, may add this share of the terms' size in error.
ROUNDING, EARLIER_STEPS = float(np.finfo(float).eps), 40


class ModelError(ValueError):
    """The problem, as stated, is not one this solver can honour."""


@dataclass(frozen=True)
class Multipliers:
    """Multipliers with ``gradient = rows' row + left' left + right' right + bound``."""

    row: Vector
    left: Vector
    right: Vector
    bound: Vector


class LPCC:
    """A linear or quadratic program with complementarity constraints::

        minimise    cost'z + z' hessian z / 2 + constant
        subject to  lower <= z <= upper
                    row_lower <= rows z <= row_upper
                    0 <= left z + left_offset  ⊥  right z + right_offset >= 0

    Matrices may be dense or sparse, and are copied. A bound left out is infinite, as is
    one of magnitude 1e20 or more. ``integer`` holds indices, or a bool for each variable.
    Only the symmetric part of ``hessian`` counts, and it is None if that is zero.
    """

    hessian: Any = None  # a pickle may lack it

    def __init__(
        self,
        cost: ArrayLike,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        rows: Any = None,
        row_lower: ArrayLike | None = None,
        row_upper: ArrayLike | None = None,
        left: Any = None,
        left_offset: ArrayLike | None = None,
        right: Any = None,
        right_offset: ArrayLike | None = None,
        constant: float = 0.0,
        integer: ArrayLike = (),
        hessian: Any = None,
    ) -> None:
        size = np.size(cost)
        self.cost = finite_vector("cost", cost, size)
        self.lower = _bounds("lower", lower, size, -np.inf)
        self.upper = _bounds("upper", upper, size, np.inf)
        self.rows = _matrix("rows", rows, size)
        self.row_lower = _bounds("row_lower", row_lower, self.rows.shape[0], -np.inf)
        self.row_upper = _bounds("row_upper", row_upper, self.rows.shape[0], np.inf)
        self.left = _matrix("left", left, size)
        self.right = _matrix("right", right, size)
        if self.left.shape != self.right.shape:
            raise ModelError("left and right need the same number of rows, one for each pair.")
        self.left_offset = finite_vector("left_offset", left_offset, self.pairs)
        self.right_offset = finite_vector("right_offset", right_offset, self.pairs)
        self.constant = float(finite_vector("constant", constant, 1)[0])
        self.integer = _integers(integer, size)
        if hessian is not None:
            square = _matrix("hessian", hessian, size, size)
            square = _matrix("hessian", (square + square.T) / 2, size)
            self.hessian = square if square.nnz else None

    @classmethod
    def from_standard_form(
        cls, c: ArrayLike, d: ArrayLike, A: Any, B: Any, f: ArrayLike, N: Any, M: Any, q: ArrayLike
    ) -> LPCC:
        """Build ``min c'x + d'y, Ax + By >= f, 0 <= y ⊥ q + Nx + My >= 0`` over z = (x, y)."""
        n, m, k = np.size(c), np.size(d), np.size(f)
        return cls(
            np.concatenate([np.ravel(c), np.ravel(d)]),
            rows=sp.hstack([_matrix("A", A, n, k), _matrix("B", B, m, k)]),
            row_lower=f,
            left=sp.eye_array(m, n + m, k=n),
            right=sp.hstack([_matrix("N", N, n, m), _matrix("M", M, m, m)]),
            right_offset=q,
        )

    def __repr__(self) -> str:
        return f"<LPCC: {self.size} variables, {len(self.row_lower)} rows, {self.pairs} pairs>"

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.cost)

    @property
    def pairs(self) -> int:
        """The number of complementarity pairs."""
        return int(self.left.shape[0])

    def objective(self, z: Vector) -> float:
        """The objective's value at ``z``."""
        curved = 0.0 if self.hessian is None else self.hessian @ np.asarray(z) @ z / 2
        return float(self.cost @ z + curved) + self.constant

    def gradient(self, z: Vector) -> Vector:
        """The objective's gradient at ``z``."""
        return self.cost if self.hessian is None else self.cost + self.hessian @ z

    def sides(self, z: Vector) -> tuple[Vector, Vector]:
        """The left and the right side of every pair at ``z``."""
        return self.left @ z + self.left_offset, self.right @ z + self.right_offset

    def violation(self, z: ArrayLike) -> float:
        """The largest absolute breach of a bound, a row, a pair or integrality."""
        return breach(self, np.asarray(z, dtype=float), 0.0)

    @cached_property
    def _magnitudes(self) -> tuple[Any, Any, Any]:
        return magnitudes(self.rows), magnitudes(self.left), magnitudes(self.right)


def changed(problem: LPCC, **parts: Any) -> LPCC:
    """A copy of ``problem`` with some of its constructor's arguments replaced."""
    current = {name: part for name, part in vars(problem).items() if not name.startswith("_")}
    return LPCC(**(current | parts))


def derived(problem: LPCC, **parts: Any) -> LPCC:
    """As ``changed``, for parts that are already in order: nothing is checked or copied.

    So a limit that scaling has taken beyond 1e20 stays finite.
    """
    new = object.__new__(LPCC)
    vars(new).update(
        {k: part for k, part in vars(problem).items() if not k.startswith("_")} | parts
    )
    return new


def finite_or_none(limit: Any) -> float | None:
    """A limit as Pyomo and SCIP take it."""
    return float(limit) if np.isfinite(limit) else None


def whole_bounds(lower: Any, upper: Any) -> tuple[Any, Any]:
    """The least and the greatest value of integer variables with these bounds."""
    return np.ceil(lower - WHOLE) + 0.0, np.floor(upper + WHOLE)


def recession(limits: Vector) -> Vector:
    """The limits on a ray, given those on a point."""
    return np.where(np.isfinite(limits), 0.0, limits)


def choices(problem: LPCC) -> int:
    """The number of pairs and integer variables."""
    return problem.pairs + len(problem.integer)


def has_objective(problem: LPCC) -> bool:
    return bool(problem.cost.any()) or problem.hessian is not None


def nonzeros(problem: LPCC) -> int:
    curved = 0 if problem.hessian is None else problem.hessian.nnz
    return int(problem.rows.nnz + problem.left.nnz + problem.right.nnz + curved)


def breach(problem: LPCC, z: Vector, rounding: float) -> float:
    """The largest breach, less what an error of ``rounding`` in each term would explain."""
    if not np.isfinite(z).all():
        return np.inf
    body, (a, b) = problem.rows @ z, problem.sides(z)
    noise = rounding * abs(z)
    row_noise, a_noise, b_noise = (
        (EARLIER_STEPS + lengths(matrix)) * (matrix @ noise) for matrix in problem._magnitudes
    )
    whole = z[problem.integer]
    breaches = (
        np.maximum(problem.lower - z, z - problem.upper) - EARLIER_STEPS * noise,
        np.maximum(problem.row_lower - body, body - problem.row_upper) - row_noise,
        np.maximum(-a - a_noise, -b - b_noise),
        np.minimum(a - a_noise, b - b_noise),
        abs(whole - np.round(whole)),
    )
    return float(np.concatenate(breaches).max(initial=0.0))


def no_multipliers(problem: LPCC) -> Multipliers:
    sizes = len(problem.row_lower), problem.pairs, problem.pairs, problem.size
    return Multipliers(*map(np.zeros, sizes))


def with_bound_multipliers(
    problem: LPCC, row: Vector, left: Vector, right: Vector, z: Vector | None = None
) -> Multipliers:
    """Complete the multipliers with the reduced costs that they leave at ``z``, or at zero."""
    gradient = problem.cost if z is None else problem.gradient(z)
    bound = gradient - combination(row, problem.rows)
    bound -= combination(left, problem.left)
    bound -= combination(right, problem.right)
    return Multipliers(row, left, right, bound)


def finite_vector(name: str, values: ArrayLike | None, size: int) -> Vector:
    vector = _vector(name, 0.0 if values is None else values, size)
    if not np.isfinite(vector).all():
        raise ModelError(f"{name}[{np.argmax(~np.isfinite(vector))}] is not a finite number.")
    return vector


def _vector(name: str, values: ArrayLike, size: int) -> Vector:
    vector = np.array(values, dtype=float)
    if vector.ndim == 0:
        return np.full(size, vector)
    if vector.size != size:
        raise ModelError(f"{name} has {vector.size} entries where {size} are needed.")
    return vector.ravel()


def _bounds(name: str, values: ArrayLike | None, size: int, absent: float) -> Vector:
    vector = _vector(name, absent if values is None else values, size)
    vector[np.sign(absent) * vector >= INFINITE_BOUND] = absent
    wrong = np.isnan(vector) | (vector == -absent)
    if wrong.any():
        index = np.argmax(wrong)
        raise ModelError(f"{name}[{index}] is {vector[index]}; use {absent} for no bound.")
    return vector


def _integers(given: ArrayLike, size: int) -> Indices:
    if np.size(given) and np.asarray(given).dtype == bool:
        return np.flatnonzero(_vector("integer", given, size))
    listed = np.asarray(given, dtype=float)
    indices = np.unique(listed)
    # Zeros and ones that repeat, one for each variable, were meant as a mask.
    is_mask = len(indices) < listed.size == size and indices[-1] <= 1
    if is_mask or not ((indices >= 0) & (indices < size) & (indices == indices.round())).all():
        raise ModelError(
            f"integer must list indices from 0 to {size - 1}, or True or False for each variable."
        )
    return indices.astype(np.intp)


def _matrix(name: str, values: Any, columns: int, rows: int | None = None) -> Any:
    if values is None or (not sp.issparse(values) and np.shape(values) == (0,)):
        return sp.csr_array((rows or 0, columns))
    dense_or_sparse = values if sp.issparse(values) else np.atleast_2d(values)
    matrix = sp.csr_array(dense_or_sparse, dtype=float, copy=True)
    needed = (matrix.shape[0] if rows is None else rows, columns)
    if matrix.shape != needed:
        raise ModelError(f"{name} has shape {matrix.shape} where {needed} is needed.")
    if not np.isfinite(matrix.data).all():
        raise ModelError(f"{name} holds an entry that is not a finite number.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return compact(matrix)
