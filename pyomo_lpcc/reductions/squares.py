"""Gives each troublesome square of the objective a variable of its own.

Multiplied out, a heavy square swamps the costs beside it, and a fit squares its condition number.
As ``w r^2`` with the row ``r = a'z + b``, what is flat stays exactly flat, and no digit is lost.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from pyomo_lpcc.clock import check_time
from pyomo_lpcc.linalg.definite import MARGIN, blocks_of, definite_columns, is_semidefinite
from pyomo_lpcc.matrices import compact, exactly_parallel, lengths
from pyomo_lpcc.problem import LPCC, ROUNDING, Mask, Multipliers, Vector, derived
from pyomo_lpcc.reductions.split import grouped

# The rounding error of larger terms that cancel would show in an absolute gap.
LARGE_TERMS = 1e6
LARGEST_DENSE = 400
ROUNDED_OFF, SLIGHT_PIVOT = 1e-10, 1e-12


@dataclass(frozen=True)
class Squares:
    """The objective of ``rest``, plus the sum of ``weights (matrix z + offset)^2``."""

    rest: LPCC
    weights: Vector
    matrix: Any
    offset: Vector

    def objective(self, z: Vector) -> float:
        return self.rest.objective(z) + float(self.weights @ (self.matrix @ z + self.offset) ** 2)

    def hessian(self) -> Any:
        return sp.csr_array(self.matrix.T @ sp.csr_array(2 * self.weights[:, None] * self.matrix))

    def only(self, kept: Mask) -> Squares:
        """The same objective, with the other squares multiplied out."""
        rest = self.rest
        if not kept.all():
            others = Squares(rest, self.weights[~kept], self.matrix[~kept], self.offset[~kept])
            hessian = others.hessian() if rest.hessian is None else others.hessian() + rest.hessian
            rest = derived(
                rest,
                cost=rest.cost + 2 * (others.weights * others.offset) @ others.matrix,
                hessian=hessian if hessian.nnz else None,
                constant=rest.constant + float(others.weights @ others.offset**2),
            )
        return Squares(rest, self.weights[kept], self.matrix[kept], self.offset[kept])


def troublesome(written: Squares, hessian: Any) -> Squares | None:
    """The squares in those blocks of the whole ``hessian`` that are nearly flat, or far off."""
    count, label = blocks_of(abs(hessian) + abs(written.matrix).T @ abs(written.matrix))
    block = label[written.matrix.indices[written.matrix.indptr[:-1]]]
    wanted = np.bincount(block, written.weights * written.offset**2, count) > LARGE_TERMS
    wanted[label[~definite_columns(hessian, MARGIN)]] = True
    kept = wanted[block] & ((lengths(written.matrix) > 1) | (written.offset != 0))
    if not kept.any():
        return None
    squares, block = written.only(kept), block[kept]
    tall = np.bincount(block, minlength=count) > np.bincount(label, minlength=count)
    tall &= np.bincount(label, minlength=count) <= LARGEST_DENSE
    return _compressed(squares, [np.flatnonzero(block == b) for b in np.flatnonzero(tall)])


def _compressed(squares: Squares, groups: list[Any]) -> Squares:
    """Each group, as the observations of a fit, is rotated into one square for each variable."""
    left, constant = np.ones(len(squares.weights), bool), squares.rest.constant
    parts = []
    for rows in groups:
        check_time()
        left[rows], own, root = False, squares.matrix[rows], np.sqrt(squares.weights[rows])
        columns = np.unique(own.indices)
        dense, offset = root[:, None] * own[:, columns].toarray(), root * squares.offset[rows]
        # With the heaviest first, the light ones keep their digits.
        first, norms = np.argsort(-abs(dense).max(axis=1)), np.linalg.norm(dense, axis=0)
        basis, triangle, order = qr(dense[first] / norms, mode="economic", pivoting=True)
        # A column that repeats another has only rounding error below that one's pivot.
        triangle[abs(triangle) <= 16 * ROUNDING * len(rows) ** 0.5] = 0.0
        rank = np.count_nonzero(triangle.diagonal())
        basis, triangle = basis[:, :rank], triangle[:rank] * norms[order]
        # Parallel columns stay exactly so, or a huge move along both would change the fit.
        group, factor = exactly_parallel(sp.csr_array(own[:, columns[order]].T))
        triangle = triangle[:, group] * (factor / factor[group])
        within = offset[first] @ basis
        constant += float(((offset[first] - basis @ within) ** 2).sum())
        parts.append((np.ones(rank), _spread(triangle, columns[order], own.shape[1]), within))
    parts.append((squares.weights[left], squares.matrix[left], squares.offset[left]))
    return _joined(derived(squares.rest, constant=constant), parts)


def recovered(problem: LPCC, known: Squares | None) -> Squares | None:
    """``known``, and the troublesome squares of a Hessian that came multiplied out."""
    parts = [] if known is None else [(known.weights, known.matrix, known.offset)]
    hessian, cost, constant = problem.hessian, problem.cost.copy(), problem.constant
    if hessian is not None and not (safe := definite_columns(hessian, MARGIN)).all():
        count, label = blocks_of(hessian)
        wanted = np.unique(label[~safe & definite_columns(hessian, -MARGIN)])
        members, kept, rests = grouped(label, count), np.ones(problem.size), []
        largest = _largest_limit(problem)
        for columns in (members[b] for b in wanted if 1 < len(members[b]) <= LARGEST_DENSE):
            block = hessian[columns][:, columns].toarray()
            weights, rows, rest = _completed(np.c_[block, cost[columns]])
            if rest[:, :-1].any() and is_semidefinite(sp.csr_array(block)):
                roots = np.sqrt(block.diagonal())
                if (abs(rest[:, :-1]) > ROUNDED_OFF * np.outer(roots, roots)).any():
                    continue  # the squares could not be completed, and it stays as it came
                # Only rounding error is left, which alone would pass for a saddle.
                rest[:, :-1] = 0.0
            is_singular = not rest[:, :-1].any() and weights.min() > MARGIN * block.max()
            sizes = abs(rows[:, :-1]).sum(axis=1) * largest + abs(rows[:, -1])
            if is_singular and weights @ sizes**2 <= LARGE_TERMS:
                continue
            parts.append((weights, _spread(rows[:, :-1], columns, problem.size), rows[:, -1]))
            cost[columns], kept[columns] = rest[:, -1], 0.0
            constant -= float(weights @ rows[:, -1] ** 2)
            if rest[:, :-1].any():
                spread = _spread(np.eye(len(columns)), columns, problem.size)
                rests.append(spread.T @ sp.csr_array(rest[:, :-1]) @ spread)
        hessian = sp.csr_array(sum(rests, kept[:, None] * hessian))
        hessian.eliminate_zeros()
        problem = derived(
            problem, cost=cost, hessian=hessian if hessian.nnz else None, constant=constant
        )
    return _joined(problem, parts) if parts else None


def _largest_limit(problem: LPCC) -> float:
    """A guess at the size of the variables."""
    limits = problem.lower, problem.upper, problem.row_lower, problem.row_upper
    sizes = abs(np.concatenate([*limits, problem.left_offset, problem.right_offset]))
    return float(sizes[sizes < np.inf].max(initial=1.0))


def _completed(table: Any) -> tuple[Vector, Any, Any]:
    """Completes squares in a Hessian beside its cost. What is left by rounding alone is zero."""
    diagonal, terms = table.diagonal().copy(), abs(table)
    weights, rows = [], []
    while (shares := table.diagonal() / diagonal).max() > 0:
        check_time()
        j = int(shares.argmax())
        row, column = table[j] / table[j, j], table[:, j].copy()
        # A slight saddle has no square to give.
        if (column**2 > 4 * column[j] * table.diagonal()).any():
            break
        # A pivot that may be mere rounding takes up no cost: its square would lie too far off.
        row[-1] *= shares[j] > SLIGHT_PIVOT
        weights.append(column[j] / 2)
        rows.append(row)
        table -= np.outer(column, row)
        terms += np.outer(abs(column), abs(row))
        table[abs(table) <= 4 * ROUNDING * terms] = table[j, :-1] = table[:, j] = 0.0
    table[:, :-1] = (table[:, :-1] + table[:, :-1].T) / 2
    return np.array(weights), np.reshape(rows, (-1, table.shape[1])), table


def _spread(dense: Any, columns: Any, width: int) -> Any:
    own = sp.csr_array(dense)
    return sp.csr_array((own.data, columns[own.indices], own.indptr), (len(dense), width))


def _joined(rest: LPCC, parts: list[tuple[Vector, Any, Vector]]) -> Squares:
    weights, matrices, offsets = zip(*parts, strict=True)
    matrix = sp.vstack(matrices, format="csr").sorted_indices()
    return Squares(rest, np.concatenate(weights), matrix, np.concatenate(offsets))


class Lifted:
    """The new columns and rows come last."""

    def __init__(self, squares: Squares) -> None:
        self.squares, rest, count = squares, squares.rest, len(squares.weights)
        self.size, self.rows = rest.size, len(rest.row_lower)

        def padded(matrix: Any) -> Any:
            parts = matrix.data, matrix.indices, matrix.indptr
            return sp.csr_array(parts, (matrix.shape[0], rest.size + count))

        curved = sp.csr_array((rest.size,) * 2) if rest.hessian is None else rest.hessian
        rows = [[rest.rows, None], [squares.matrix, -sp.eye_array(count)]]
        self.problem = derived(
            rest,
            cost=np.r_[rest.cost, np.zeros(count)],
            hessian=sp.block_diag([curved, sp.diags_array(2 * squares.weights)], format="csr"),
            lower=np.r_[rest.lower, np.full(count, -np.inf)],
            upper=np.r_[rest.upper, np.full(count, np.inf)],
            rows=compact(sp.block_array(rows, format="csr")),
            row_lower=np.r_[rest.row_lower, -squares.offset],
            row_upper=np.r_[rest.row_upper, -squares.offset],
            left=padded(rest.left),
            right=padded(rest.right),
        )

    def reduce(self, z: Vector) -> Vector:
        return np.r_[z, self.squares.matrix @ z + self.squares.offset]

    def restore(self, z: Vector) -> Vector:
        return z[: self.size]

    def restore_multipliers(self, duals: Multipliers, z: Vector) -> Multipliers:
        return Multipliers(
            duals.row[: self.rows], duals.left, duals.right, duals.bound[: self.size]
        )
