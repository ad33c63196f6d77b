"""Gives each troublesome square of the objective a variable of its own.

Multiplied out, a heavy square w (a'z + b)² swamps the costs beside it, and a least-squares fit
squares its condition number. As w r² with the new row r = a'z + b, what is flat stays exactly flat,
and no digit is lost. We call that *lifting* the square.

A *block* is a set of variables that the Hessian couples. Its squares are troublesome if it is
nearly singular, or if they multiply out to large terms that cancel. ``troublesome_squares`` picks
such squares from those that the user wrote, ``recover_squares`` finds them in a Hessian that came
multiplied out, and ``Lifted`` lifts them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from pyomo_lpcc.chain import Reduction
from pyomo_lpcc.clock import check_time
from pyomo_lpcc.linalg.definite import blocks_of, definite_columns, is_semidefinite
from pyomo_lpcc.linalg.settings import CURVATURE
from pyomo_lpcc.matrices import exactly_parallel, row_lengths, with_small_indices
from pyomo_lpcc.problem import (
    LPCC,
    ROUNDING,
    Indices,
    Mask,
    Multipliers,
    Vector,
    unchecked_copy_with,
)
from pyomo_lpcc.reductions.settings import SQUARES
from pyomo_lpcc.reductions.split import grouped


@dataclass(frozen=True)
class Squares:
    """An objective written as that of ``rest`` plus the sum of ``weights (matrix z + offset)²``."""

    rest: LPCC
    weights: Vector
    matrix: sp.csr_array
    offset: Vector

    def objective(self, z: Vector) -> float:
        """Return the whole objective at ``z``, without multiplying the squares out."""
        residuals = self.matrix @ z + self.offset
        return self.rest.objective(z) + float(self.weights @ residuals**2)

    def hessian(self) -> sp.csr_array:
        """Return the Hessian of the squares alone."""
        return sp.csr_array(self.matrix.T @ sp.csr_array(2 * self.weights[:, None] * self.matrix))

    def with_constraints_of(self, problem: LPCC) -> Squares:
        """Return this objective over the constraints of ``problem``, which has the same columns."""
        old = self.rest
        rest = unchecked_copy_with(
            problem, cost=old.cost, hessian=old.hessian, constant=old.constant
        )
        return Squares(rest, self.weights, self.matrix, self.offset)

    def only(self, kept: Mask) -> Squares:
        """Return the same objective with just the ``kept`` squares, and the others in ``rest``."""
        rest = self.rest
        if not kept.all():
            others = Squares(rest, self.weights[~kept], self.matrix[~kept], self.offset[~kept])
            hessian = others.hessian()
            if rest.hessian is not None:
                hessian = hessian + rest.hessian
            rest = unchecked_copy_with(
                rest,
                cost=rest.cost + 2 * (others.weights * others.offset) @ others.matrix,
                hessian=hessian if hessian.nnz else None,
                constant=rest.constant + float(others.weights @ others.offset**2),
            )
        return Squares(rest, self.weights[kept], self.matrix[kept], self.offset[kept])


class _SquareSum(NamedTuple):
    """The sum of ``weights (matrix z + offset)²``, which is one share of an objective."""

    weights: Vector
    matrix: sp.csr_array
    offset: Vector


def troublesome_squares(written: Squares, hessian: sp.csr_array) -> Squares | None:
    """Return the objective with only those ``written`` squares that are worth lifting, or None.

    ``hessian`` is that of the whole objective. A square is worth lifting if its block is nearly
    singular or has a large constant, unless it is the square of a lone variable. A block with more
    squares than variables is rotated into fewer. To lift a square is to give its inside a variable,
    and a block is a set of variables that the Hessian couples.
    """
    pattern = abs(written.matrix)
    block_count, block_of_column = blocks_of(abs(hessian) + pattern.T @ pattern)
    first_columns = written.matrix.indices[written.matrix.indptr[:-1]]
    block_of_square = block_of_column[first_columns]

    constants = np.bincount(block_of_square, written.weights * written.offset**2, block_count)
    is_troublesome = constants > SQUARES.large_terms
    is_troublesome[block_of_column[~definite_columns(hessian, CURVATURE.margin)]] = True
    is_lone_variable = (row_lengths(written.matrix) <= 1) & (written.offset == 0)
    is_kept = is_troublesome[block_of_square] & ~is_lone_variable
    if not is_kept.any():
        return None

    block_of_square = block_of_square[is_kept]
    square_counts = np.bincount(block_of_square, minlength=block_count)
    column_counts = np.bincount(block_of_column, minlength=block_count)
    is_tall = (square_counts > column_counts) & (column_counts <= SQUARES.largest_block)
    tall_groups = [np.flatnonzero(block_of_square == block) for block in np.flatnonzero(is_tall)]
    return _with_groups_rotated(written.only(is_kept), tall_groups)


def _with_groups_rotated(squares: Squares, groups: list[Indices]) -> Squares:
    """Return the same objective, with each group of squares cut to one for each variable.

    Each group lists positions in ``squares``, and is replaced by an equal sum from a QR
    factorisation.
    """
    is_untouched = np.ones(len(squares.weights), bool)
    constant = squares.rest.constant
    shares = []
    for group in groups:
        check_time()
        is_untouched[group] = False
        rotated, least_value = _rotated(_selected(squares, group))
        shares.append(rotated)
        constant += least_value
    shares.append(_selected(squares, is_untouched))
    return _joined(unchecked_copy_with(squares.rest, constant=constant), shares)


def _selected(squares: Squares, which: Indices | Mask) -> _SquareSum:
    """Return the sum of the chosen squares alone."""
    return _SquareSum(squares.weights[which], squares.matrix[which], squares.offset[which])


def _rotated(fit: _SquareSum) -> tuple[_SquareSum, float]:
    """Return independent squares and a constant that add up to the squares of a least-squares fit.

    With the pivoted factorisation A = Q R, |A z + b|² is |R z + Q'b|² plus |b - Q Q'b|².
    """
    roots = np.sqrt(fit.weights)
    columns = np.unique(fit.matrix.indices)
    dense = roots[:, None] * fit.matrix[:, columns].toarray()
    # With the heaviest rows first, the light ones keep their digits.
    row_order = np.argsort(-abs(dense).max(axis=1))
    norms = np.linalg.norm(dense, axis=0)
    basis, triangle, column_order = qr(dense[row_order] / norms, mode="economic", pivoting=True)
    columns = columns[column_order]

    # A column that repeats another has only rounding error below that one's pivot.
    triangle[abs(triangle) <= 16 * ROUNDING * len(roots) ** 0.5] = 0.0
    rank = np.count_nonzero(triangle.diagonal())
    basis = basis[:, :rank]
    triangle = triangle[:rank] * norms[column_order]
    # Parallel columns stay exactly so, or a huge move along both would change the fit.
    first_parallel, factor = exactly_parallel(sp.csr_array(fit.matrix[:, columns].T))
    triangle = triangle[:, first_parallel] * (factor / factor[first_parallel])

    offset = (roots * fit.offset)[row_order]
    new_offset = offset @ basis
    least_value = float(((offset - basis @ new_offset) ** 2).sum())
    matrix = _in_columns(triangle, columns, fit.matrix.shape[1])
    return _SquareSum(np.ones(rank), matrix, new_offset), least_value


def recover_squares(problem: LPCC, known: Squares | None) -> Squares | None:
    """Return the ``known`` squares, along with the troublesome ones in the Hessian of ``problem``.

    If there are ``known`` squares, ``problem`` is the rest of their objective. Squares are
    completed in the blocks of its Hessian that are nearly singular and nearly convex. Return None
    if there are no squares of either kind. A block is a set of variables that the Hessian couples.
    """
    shares = []
    if known is not None:
        shares.append(_SquareSum(known.weights, known.matrix, known.offset))
    if problem.hessian is not None:
        is_definite = definite_columns(problem.hessian, CURVATURE.margin)
        if not is_definite.all():
            problem, recovered_shares = _take_out_squares(problem, is_definite)
            shares += recovered_shares
    return _joined(problem, shares) if shares else None


def _take_out_squares(problem: LPCC, is_definite: Mask) -> tuple[LPCC, list[_SquareSum]]:
    """Return ``problem`` less the troublesome squares in its Hessian, and those squares by block.

    ``is_definite`` marks the columns of the blocks that are safely definite, which are left alone.
    A block is a set of variables that the Hessian couples. Its squares are troublesome if it is
    nearly singular.
    """
    hessian = problem.hessian
    block_count, block_of_column = blocks_of(hessian)
    is_nearly_convex = definite_columns(hessian, -CURVATURE.margin)
    columns_by_block = grouped(block_of_column, block_count)
    variable_size = _largest_limit(problem)

    cost = problem.cost.copy()
    constant = problem.constant
    row_factor = np.ones(problem.size)  # 0 for the Hessian's rows that are replaced
    shares = []
    leftovers = []
    for block in np.unique(block_of_column[~is_definite & is_nearly_convex]):
        columns = columns_by_block[block]
        if not 1 < len(columns) <= SQUARES.largest_block:
            continue
        dense = hessian[columns][:, columns].toarray()
        found = _squares_worth_lifting(dense, cost[columns], variable_size)
        if found is None:
            continue
        matrix = _in_columns(found.matrix, columns, problem.size)
        shares.append(_SquareSum(found.weights, matrix, found.offset))
        cost[columns] = found.cost
        constant -= float(found.weights @ found.offset**2)
        row_factor[columns] = 0.0
        if found.hessian.any():
            placing = _in_columns(np.eye(len(columns)), columns, problem.size)
            leftovers.append(placing.T @ sp.csr_array(found.hessian) @ placing)

    hessian = sp.csr_array(sum(leftovers, row_factor[:, None] * hessian))
    hessian.eliminate_zeros()
    rest = unchecked_copy_with(
        problem, cost=cost, hessian=hessian if hessian.nnz else None, constant=constant
    )
    return rest, shares


class _Completed(NamedTuple):
    """A quadratic as the sum of ``weights (matrix z + offset)²`` and ``cost'z + z' hessian z / 2``.

    The matrices are dense. The quadratic's constant is not accounted for.
    """

    weights: Vector
    matrix: np.ndarray
    offset: Vector
    hessian: np.ndarray
    cost: Vector


def _squares_worth_lifting(
    hessian: np.ndarray, cost: Vector, variable_size: float
) -> _Completed | None:
    """Return one dense block of an objective as squares, or None if it had better stay as it is.

    It stays if it is convex and its squares cannot be completed. It also stays if it is harmless:
    exactly singular, with no light square, and with moderate terms at ``variable_size``. The block
    is ``cost'z + z' hessian z / 2``, and ``variable_size`` is a guess at the size of z.
    """
    found = _complete_squares(hessian, cost)
    if found.hessian.any() and is_semidefinite(sp.csr_array(hessian)):
        roots = np.sqrt(hessian.diagonal())
        if np.any(abs(found.hessian) > SQUARES.leftover_noise * np.outer(roots, roots)):
            return None
        # Only rounding error is left, which alone would pass for a saddle.
        found.hessian[:] = 0.0
    is_plainly_singular = (
        not found.hessian.any() and found.weights.min() > CURVATURE.margin * hessian.max()
    )
    largest_residuals = abs(found.matrix).sum(axis=1) * variable_size + abs(found.offset)
    if is_plainly_singular and found.weights @ largest_residuals**2 <= SQUARES.large_terms:
        return None
    return found


def _largest_limit(problem: LPCC) -> float:
    """Return the size of the largest finite limit, or 1, as a guess at the variables' size."""
    limits = np.r_[
        problem.lower,
        problem.upper,
        problem.row_lower,
        problem.row_upper,
        problem.left_offset,
        problem.right_offset,
    ]
    sizes = abs(limits)
    return float(sizes[sizes < np.inf].max(initial=1.0))


def _complete_squares(hessian: np.ndarray, cost: Vector) -> _Completed:
    """Take as many squares as can be out of ``cost'z + z' hessian z / 2``, by pivoted elimination.

    Each step pivots on the diagonal entry that has kept the largest share of its first value. What
    is left by rounding alone is set to zero. The result has the squares
    ``weights * (matrix @ z + offset)**2``, and the Hessian and cost that are left. Together they
    exceed the given function by the constant ``weights @ offset**2``.
    """
    table = np.c_[hessian, cost]
    first_diagonal = table.diagonal().copy()
    terms = abs(table)  # the size of everything that has been added to each entry
    weights = []
    rows = []
    while True:
        shares = table.diagonal() / first_diagonal
        if not shares.max() > 0:
            break
        check_time()
        pivot = int(shares.argmax())
        row = table[pivot] / table[pivot, pivot]
        column = table[:, pivot].copy()
        # A slight saddle has no square to give.
        if np.any(column**2 > 4 * column[pivot] * table.diagonal()):
            break
        # A pivot that may be mere rounding takes up no cost: its square would lie too far off.
        if shares[pivot] <= SQUARES.slight_pivot:
            row[-1] = 0.0
        weights.append(column[pivot] / 2)
        rows.append(row)
        table -= np.outer(column, row)
        terms += np.outer(abs(column), abs(row))
        table[abs(table) <= 4 * ROUNDING * terms] = 0.0
        table[pivot, :-1] = 0.0
        table[:, pivot] = 0.0
    squares = np.reshape(rows, (-1, table.shape[1]))
    leftover = table[:, :-1]
    return _Completed(
        weights=np.array(weights),
        matrix=squares[:, :-1],
        offset=squares[:, -1],
        hessian=(leftover + leftover.T) / 2,
        cost=table[:, -1],
    )


def _in_columns(dense: np.ndarray, columns: Indices, width: int) -> sp.csr_array:
    """Return a sparse matrix of ``width`` columns that has those of ``dense`` at ``columns``."""
    narrow = sp.csr_array(dense)
    return sp.csr_array((narrow.data, columns[narrow.indices], narrow.indptr), (len(dense), width))


def _joined(rest: LPCC, shares: list[_SquareSum]) -> Squares:
    """Return the objective of ``rest`` plus all these sums of squares."""
    return Squares(
        rest,
        weights=np.concatenate([share.weights for share in shares]),
        matrix=sp.vstack([share.matrix for share in shares], format="csr").sorted_indices(),
        offset=np.concatenate([share.offset for share in shares]),
    )


class Lifted(Reduction):
    """A problem in which each square w (a'z + b)² is w r², with the row a'z - r = -b.

    The new columns r and the new rows come last. ``size`` and ``rows`` count the original ones.
    """

    def __init__(self, squares: Squares) -> None:
        """Replace each square w (a'z + b)² by w r², with a new variable r and a row for it."""
        rest = squares.rest
        count = len(squares.weights)
        self.squares = squares
        self.size = rest.size
        self.rows = len(rest.row_lower)
        hessian = sp.csr_array((rest.size, rest.size)) if rest.hessian is None else rest.hessian
        row_blocks = [[rest.rows, None], [squares.matrix, -sp.eye_array(count)]]
        self.problem = unchecked_copy_with(
            rest,
            cost=np.r_[rest.cost, np.zeros(count)],
            hessian=sp.block_diag([hessian, sp.diags_array(2 * squares.weights)], format="csr"),
            lower=np.r_[rest.lower, np.full(count, -np.inf)],
            upper=np.r_[rest.upper, np.full(count, np.inf)],
            rows=with_small_indices(sp.block_array(row_blocks, format="csr")),
            row_lower=np.r_[rest.row_lower, -squares.offset],
            row_upper=np.r_[rest.row_upper, -squares.offset],
            left=_with_empty_columns(rest.left, count),
            right=_with_empty_columns(rest.right, count),
        )

    def reduce(self, z: Vector) -> Vector:
        """Return a point of the original, followed by the value inside each square."""
        return np.r_[z, self.squares.matrix @ z + self.squares.offset]

    def restore(self, z: Vector) -> Vector:
        """Return a point of the lifted problem without the new columns."""
        return z[: self.size]

    def restore_multipliers(self, duals: Multipliers, z: Vector) -> Multipliers:
        """Return the multipliers without those of the new rows and columns, whatever the point."""
        return Multipliers(
            duals.row[: self.rows], duals.left, duals.right, duals.bound[: self.size]
        )


def _with_empty_columns(matrix: sp.csr_array, count: int) -> sp.csr_array:
    """Return ``matrix`` with ``count`` more columns of zeros, sharing its arrays."""
    height, width = matrix.shape
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (height, width + count))
