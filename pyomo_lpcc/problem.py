"""The problem as sparse arrays, ``LPCC``, with the checks of its data and of a point.

Every interface turns its input into an ``LPCC``, and every answer is judged against one. A *pair*
is one complementarity condition: its left and its right *side* are both nonnegative, and at
least one of them is zero.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, SupportsFloat, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from pyomo_lpcc.matrices import combine_rows, magnitudes, row_lengths, with_small_indices

Vector = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
MatrixLike: TypeAlias = ArrayLike | sp.sparray | sp.spmatrix

# A bound of this magnitude or more is infinite, as it is for other solvers.
INFINITE_BOUND = 1e20
# An integer variable's bound admits a whole number that it misses by no more than this.
INTEGER_BOUND_SLACK = 1e-9
# The relative error of one floating-point operation.
ROUNDING = float(np.finfo(float).eps)
# How many such errors a point is assumed to carry from the steps that computed it.
EARLIER_STEPS = 40


class ModelError(ValueError):
    """Raised for a model, an array or a file that the solver cannot honour as it is stated.

    The message names the component, or the file and line, and says what to do. For a Pyomo model
    it gives one example of each cause, and the model is left as it was. It is a ``ValueError``.

    Examples
    --------
    >>> from pyomo_lpcc import LPCC, ModelError
    >>> try:
    ...     LPCC([1, 2], lower=[0, 0, 0])
    ... except ModelError as error:
    ...     print(error)
    lower has 3 entries where 2 are needed.
    """


@dataclass(frozen=True)
class Multipliers:
    """The Lagrange multipliers of an ``LPCC`` at a point.

    At a stationary point, with the problem's matrices in capitals,
    ``gradient = ROWS' row + LEFT' left + RIGHT' right + bound``. So a multiplier is positive
    where a lower limit holds the objective up, and negative where an upper limit does.

    Attributes
    ----------
    row : ndarray
        One for each row.
    left, right : ndarray
        One for that side of each pair.
    bound : ndarray
        One for each variable: its reduced cost.

    Examples
    --------
    >>> from pyomo_lpcc import LPCC, solve
    >>> found = solve(LPCC([1, 3], lower=0, rows=[[1, 1]], row_lower=[2])).multipliers
    >>> found.row.tolist(), found.bound.tolist()
    ([1.0], [0.0, 2.0])
    """

    row: Vector
    left: Vector
    right: Vector
    bound: Vector


class LPCC:
    """A linear or quadratic program with complementarity constraints, given as arrays::

        minimise    cost'z + z' hessian z / 2 + constant
        subject to  lower <= z <= upper
                    row_lower <= rows z <= row_upper
                    0 <= left z + left_offset  ⊥  right z + right_offset >= 0

    The last line has one *pair* in each row: both of its sides are nonnegative, and at least one
    is zero. Matrices may be dense or sparse. A single number stands for a whole vector of that
    number. All data are copied, and become attributes with the same names.

    Parameters
    ----------
    cost : array_like, shape (n,)
        The linear part of the objective. Its length is the number of variables.
    lower, upper : array_like, shape (n,), optional
        Bounds on the variables. One that is left out, or is 1e20 or more in magnitude, is
        infinite. So the variables are free by default.
    rows : matrix, shape (m, n), optional
        The coefficients of the linear constraints.
    row_lower, row_upper : array_like, shape (m,), optional
        The limits of those constraints, infinite by default. Equal limits make an equation.
    left, right : matrix, shape (p, n), optional
        The coefficients of the two sides of each pair.
    left_offset, right_offset : array_like, shape (p,), optional
        The constant terms of those sides, zero by default.
    constant : float, default 0
        The constant term of the objective.
    integer : array_like, optional
        The indices of the integer variables, or True or False for each variable. The attribute
        holds the indices.
    hessian : matrix, shape (n, n), optional
        The quadratic part of the objective, which need not be convex. The attribute holds its
        symmetric part, or None if that is zero.

    Raises
    ------
    ModelError
        If the shapes do not fit together, or an entry is NaN or is infinite where it cannot be.

    Examples
    --------
    Maximise x + 2 y, where x <= 4 and y <= 3 are nonnegative and only one may be positive:

    >>> from pyomo_lpcc import LPCC, solve
    >>> problem = LPCC([-1, -2], upper=[4, 3], left=[[1, 0]], right=[[0, 1]])
    >>> problem
    <LPCC: 2 variables, 0 rows, 1 pairs>
    >>> solve(problem).z.tolist()
    [0.0, 3.0]
    """

    # None for a linear objective. The default is on the class, since an old pickle has no Hessian.
    hessian: sp.csr_array = None

    def __init__(
        self,
        cost: ArrayLike,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        rows: MatrixLike | None = None,
        row_lower: ArrayLike | None = None,
        row_upper: ArrayLike | None = None,
        left: MatrixLike | None = None,
        left_offset: ArrayLike | None = None,
        right: MatrixLike | None = None,
        right_offset: ArrayLike | None = None,
        constant: float = 0.0,
        integer: ArrayLike = (),
        hessian: MatrixLike | None = None,
    ) -> None:
        """Check and copy the data, or raise ModelError.

        The objective is ``cost'z + z' hessian z / 2 + constant``, with bounds on z and on ``rows
        z``. Each row of ``left z + left_offset`` is complementary to that of ``right z +
        right_offset``. ``integer`` is a list of indices or a mask. Only the Hessian's symmetric
        part is kept.
        """
        size = np.size(cost)
        self.cost = finite_vector("cost", cost, size)
        self.lower = _limit_vector("lower", lower, size, -np.inf)
        self.upper = _limit_vector("upper", upper, size, np.inf)
        self.rows = _sparse_matrix("rows", rows, size)
        self.row_lower = _limit_vector("row_lower", row_lower, self.rows.shape[0], -np.inf)
        self.row_upper = _limit_vector("row_upper", row_upper, self.rows.shape[0], np.inf)
        self.left = _sparse_matrix("left", left, size)
        self.right = _sparse_matrix("right", right, size)
        if self.left.shape != self.right.shape:
            raise ModelError("left and right need the same number of rows, one for each pair.")
        self.left_offset = finite_vector("left_offset", left_offset, self.pairs)
        self.right_offset = finite_vector("right_offset", right_offset, self.pairs)
        self.constant = float(finite_vector("constant", constant, 1)[0])
        self.integer = _integer_indices(integer, size)
        if hessian is not None:
            square = _sparse_matrix("hessian", hessian, size, size)
            square = _sparse_matrix("hessian", (square + square.T) / 2, size)
            self.hessian = square if square.nnz else None

    @classmethod
    def from_standard_form(
        cls,
        c: ArrayLike,
        d: ArrayLike,
        A: MatrixLike,
        B: MatrixLike,
        f: ArrayLike,
        N: MatrixLike,
        M: MatrixLike,
        q: ArrayLike,
    ) -> LPCC:
        """Build a problem from the standard form of Watson, Billups, Mitchell and Easterling::

            minimise    c'x + d'y
            subject to  A x + B y >= f
                        0 <= y  ⊥  q + N x + M y >= 0

        Parameters
        ----------
        c, d : array_like, shapes (n,) and (m,)
            The costs of the free variables x and of the complementary variables y.
        A, B, f : shapes (k, n), (k, m) and (k,)
            The linear inequalities. The matrices may be dense or sparse.
        N, M, q : shapes (m, n), (m, m) and (m,)
            The sides that are complementary to y.

        Returns
        -------
        LPCC
            The problem over z = (x, y).

        Examples
        --------
        >>> LPCC.from_standard_form([1], [2], [[1]], [[1]], [3], [[-1]], [[1]], [1])
        <LPCC: 2 variables, 1 rows, 1 pairs>
        """
        n = np.size(c)
        m = np.size(d)
        k = np.size(f)
        return cls(
            np.concatenate([np.ravel(c), np.ravel(d)]),
            rows=sp.hstack([_sparse_matrix("A", A, n, k), _sparse_matrix("B", B, m, k)]),
            row_lower=f,
            left=sp.eye_array(m, n + m, k=n),
            right=sp.hstack([_sparse_matrix("N", N, n, m), _sparse_matrix("M", M, m, m)]),
            right_offset=q,
        )

    def __repr__(self) -> str:
        """Return a one-line summary of the problem's size."""
        return f"<LPCC: {self.size} variables, {len(self.row_lower)} rows, {self.pairs} pairs>"

    @property
    def size(self) -> int:
        """Return the number of variables."""
        return len(self.cost)

    @property
    def pairs(self) -> int:
        """Return the number of complementarity pairs."""
        return int(self.left.shape[0])

    def objective(self, z: Vector) -> float:
        """Evaluate the objective at a point.

        Parameters
        ----------
        z : array_like, shape (n,)
            The value of each variable.

        Returns
        -------
        float
            ``cost'z + z' hessian z / 2 + constant``.

        Examples
        --------
        >>> LPCC([1, 2], constant=10).objective([3, 4])
        21.0
        """
        quadratic_part = 0.0
        if self.hessian is not None:
            quadratic_part = self.hessian @ np.asarray(z) @ z / 2
        return float(self.cost @ z + quadratic_part) + self.constant

    def gradient(self, z: Vector) -> Vector:
        """Evaluate the objective's gradient at a point.

        Parameters
        ----------
        z : array_like, shape (n,)
            The value of each variable.

        Returns
        -------
        ndarray, shape (n,)
            ``cost + hessian z``. For a linear objective it is ``cost`` itself, and no copy.

        Examples
        --------
        >>> LPCC([1], hessian=[[2]]).gradient([3]).tolist()
        [7.0]
        """
        if self.hessian is None:
            return self.cost
        return self.cost + self.hessian @ z

    def sides(self, z: Vector) -> tuple[Vector, Vector]:
        """Evaluate both sides of every pair at a point.

        Parameters
        ----------
        z : array_like, shape (n,)
            The value of each variable.

        Returns
        -------
        left, right : ndarray, shape (p,)
            ``left z + left_offset`` and ``right z + right_offset``.

        Examples
        --------
        >>> LPCC([0, 0], left=[[1, 0]], right=[[0, 1]], right_offset=5).sides([1, 2])
        (array([1.]), array([7.]))
        """
        return self.left @ z + self.left_offset, self.right @ z + self.right_offset

    def violation(self, z: ArrayLike) -> float:
        """Measure how far a point is from being feasible.

        Parameters
        ----------
        z : array_like, shape (n,)
            The value of each variable.

        Returns
        -------
        float
            The largest absolute violation of a bound, a row, a pair or integrality. A pair whose
            sides are both positive is violated by the smaller of them.

        Examples
        --------
        >>> LPCC([0, 0], left=[[1, 0]], right=[[0, 1]]).violation([2, 0.5])
        0.5
        """
        return largest_violation(self, np.asarray(z, dtype=float), rounding=0.0)

    @cached_property
    def _magnitudes(self) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
        """Return ``rows``, ``left`` and ``right`` with the absolute value of each entry."""
        return magnitudes(self.rows), magnitudes(self.left), magnitudes(self.right)


def copy_with(problem: LPCC, **replaced: Any) -> LPCC:
    """Return a copy of ``problem`` with some of the constructor's arguments replaced."""
    return LPCC(**(_arguments_of(problem) | replaced))


def unchecked_copy_with(problem: LPCC, **replaced: Any) -> LPCC:
    """Return ``problem`` with some attributes replaced, sharing the rest and checking nothing.

    The new values must already be arrays of the right kind and shape. Since they bypass the
    constructor, a limit that scaling has taken beyond 1e20 stays finite.
    """
    copy = object.__new__(LPCC)
    vars(copy).update(_arguments_of(problem) | replaced)
    return copy


def _arguments_of(problem: LPCC) -> dict[str, Any]:
    """Return the problem's data by their names in the constructor, without cached values."""
    return {name: data for name, data in vars(problem).items() if not name.startswith("_")}


def finite_or_none(limit: SupportsFloat) -> float | None:
    """Return a limit as Pyomo and SCIP take it: a float, or None if it is infinite."""
    number = float(limit)
    return number if math.isfinite(number) else None


def whole_bounds(lower: Vector | float, upper: Vector | float) -> tuple[Any, Any]:
    """Round the bounds of integer variables inwards, as single numbers or as vectors.

    A bound that misses a whole number only by rounding, such as 2.9999999999, still admits it.
    """
    least = np.ceil(lower - INTEGER_BOUND_SLACK) + 0.0  # Adding 0.0 turns -0.0 into 0.0.
    greatest = np.floor(upper + INTEGER_BOUND_SLACK)
    return least, greatest


def ray_limits(limits: Vector) -> Vector:
    """Return the limits on a direction that can be followed for ever within these ``limits``.

    A finite limit becomes zero, and an infinite one stays.
    """
    return np.where(np.isfinite(limits), 0.0, limits)


def count_choices(problem: LPCC) -> int:
    """Return the number of discrete choices: the pairs plus the integer variables."""
    return problem.pairs + len(problem.integer)


def has_objective(problem: LPCC) -> bool:
    """Say whether the objective depends on the variables, and so is more than a constant."""
    return bool(problem.cost.any()) or problem.hessian is not None


def count_nonzeros(problem: LPCC) -> int:
    """Return the number of stored entries in the rows, the pairs' sides and the Hessian."""
    count = problem.rows.nnz + problem.left.nnz + problem.right.nnz
    if problem.hessian is not None:
        count += problem.hessian.nnz
    return int(count)


def largest_violation(problem: LPCC, z: Vector, rounding: float) -> float:
    """Return the largest violation at ``z`` of a bound, a row, a pair or integrality.

    Each violation is first reduced by the error that floating point could explain, if every
    operation has the relative error ``rounding``. For a sum of k terms that is
    (EARLIER_STEPS + k) * rounding * (the sum of the terms' magnitudes). With ``rounding=0`` the
    violation is the plain one. It is infinite if ``z`` is not finite.
    """
    if not np.isfinite(z).all():
        return np.inf
    row_values = problem.rows @ z
    left, right = problem.sides(z)
    z_error = rounding * abs(z)
    row_error, left_error, right_error = (
        (EARLIER_STEPS + row_lengths(matrix)) * (matrix @ z_error) for matrix in problem._magnitudes
    )
    integers = z[problem.integer]

    of_bounds = np.maximum(problem.lower - z, z - problem.upper) - EARLIER_STEPS * z_error
    of_rows = np.maximum(problem.row_lower - row_values, row_values - problem.row_upper) - row_error
    of_signs = np.maximum(-left - left_error, -right - right_error)
    of_complementarity = np.minimum(left - left_error, right - right_error)
    of_integrality = abs(integers - np.round(integers))
    violations = np.concatenate([of_bounds, of_rows, of_signs, of_complementarity, of_integrality])
    return float(violations.max(initial=0.0))


def zero_multipliers(problem: LPCC) -> Multipliers:
    """Return multipliers of the right sizes for ``problem``, all zero."""
    return Multipliers(
        row=np.zeros(len(problem.row_lower)),
        left=np.zeros(problem.pairs),
        right=np.zeros(problem.pairs),
        bound=np.zeros(problem.size),
    )


def with_bound_multipliers(
    problem: LPCC, row: Vector, left: Vector, right: Vector, z: Vector | None = None
) -> Multipliers:
    """Complete the multipliers of the rows and the pairs' sides with those of the bounds.

    These are the reduced costs: what is left of the gradient at ``z``, or at zero if ``z`` is
    None, once the given multipliers have taken their share.
    """
    gradient = problem.cost if z is None else problem.gradient(z)
    bound = gradient - combine_rows(row, problem.rows)
    bound -= combine_rows(left, problem.left)
    bound -= combine_rows(right, problem.right)
    return Multipliers(row, left, right, bound)


def finite_vector(name: str, values: ArrayLike | None, size: int) -> Vector:
    """Return a user's ``values`` as a new vector of ``size`` finite numbers. None means zeros.

    Anything else raises a ``ModelError`` that calls the vector ``name``.
    """
    vector = _vector(name, 0.0 if values is None else values, size)
    if not np.isfinite(vector).all():
        raise ModelError(f"{name}[{np.argmax(~np.isfinite(vector))}] is not a finite number.")
    return vector


def _vector(name: str, values: ArrayLike, size: int) -> Vector:
    """Return ``values`` as a new flat vector of this size, repeating a single number."""
    vector = np.array(values, dtype=float)
    if vector.ndim == 0:
        return np.full(size, vector)
    if vector.size != size:
        raise ModelError(f"{name} has {vector.size} entries where {size} are needed.")
    return vector.ravel()


def _limit_vector(name: str, values: ArrayLike | None, size: int, no_limit: float) -> Vector:
    """Return a user's lower or upper limits as a vector, with 1e20 and beyond made infinite.

    ``no_limit`` is -inf for lower limits and +inf for upper ones, and stands in for None. NaN
    and the opposite infinity are refused.
    """
    vector = _vector(name, no_limit if values is None else values, size)
    vector[np.sign(no_limit) * vector >= INFINITE_BOUND] = no_limit
    is_invalid = np.isnan(vector) | (vector == -no_limit)
    if is_invalid.any():
        index = np.argmax(is_invalid)
        raise ModelError(f"{name}[{index}] is {vector[index]}; use {no_limit} for no bound.")
    return vector


def _integer_indices(given: ArrayLike, size: int) -> Indices:
    """Return the sorted indices of the integer variables, given as indices or as a mask."""
    if np.size(given) and np.asarray(given).dtype == bool:
        return np.flatnonzero(_vector("integer", given, size))
    listed = np.asarray(given, dtype=float)
    indices = np.unique(listed)
    # Zeros and ones that repeat, one for each variable, were probably meant as a mask.
    looks_like_mask = len(indices) < listed.size == size and indices[-1] <= 1
    are_valid = (indices >= 0) & (indices < size) & (indices == indices.round())
    if looks_like_mask or not are_valid.all():
        raise ModelError(
            f"integer must list indices from 0 to {size - 1}, or True or False for each variable."
        )
    return indices.astype(np.intp)


def _sparse_matrix(
    name: str, values: MatrixLike | None, columns: int, rows: int | None = None
) -> sp.csr_array:
    """Return a user's dense or sparse matrix as a new CSR array that stores no zeros.

    It must be finite and have this many ``columns``, and this many ``rows`` if that is given.
    None and an empty list give a matrix of zeros.
    """
    if values is None or (not sp.issparse(values) and np.shape(values) == (0,)):
        return sp.csr_array((0 if rows is None else rows, columns))
    if not sp.issparse(values):
        values = np.atleast_2d(values)
    matrix = sp.csr_array(values, dtype=float, copy=True)
    needed = (matrix.shape[0] if rows is None else rows, columns)
    if matrix.shape != needed:
        raise ModelError(f"{name} has shape {matrix.shape} where {needed} is needed.")
    if not np.isfinite(matrix.data).all():
        raise ModelError(f"{name} holds an entry that is not a finite number.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return with_small_indices(matrix)
