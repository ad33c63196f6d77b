"""Finds the independent parts of a problem, and cuts sub-problems out of it.

Two variables belong to the same part if a chain of rows, pairs or Hessian entries joins them. The
optimum of the whole is then the sum of the parts' optima, so each can be solved on its own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_lpcc.matrices import magnitudes, stacked
from pyomo_lpcc.problem import LPCC, Indices, Multipliers, Vector, unchecked_copy_with
from pyomo_lpcc.scaled import Scaled


@dataclass(frozen=True)
class Selection:
    """Where a sub-problem's columns, rows and pairs are in the whole, each in rising order."""

    columns: Indices
    rows: Indices
    pairs: Indices

    def local_entries(self, entries: Indices) -> Indices:
        """Keep the (column, row) pairs that lie in this sub-problem, and renumber them locally.

        ``entries`` and the result have the shape (2, count), with the columns first.
        """
        is_inside = np.isin(entries[0], self.columns) & np.isin(entries[1], self.rows)
        columns, rows = entries[:, is_inside]
        return np.array([self.columns.searchsorted(columns), self.rows.searchsorted(rows)])

    def put_multipliers(self, own: Multipliers, whole: Multipliers) -> None:
        """Copy the sub-problem's multipliers ``own`` into their places in ``whole``."""
        whole.bound[self.columns] = own.bound
        whole.row[self.rows] = own.row
        whole.left[self.pairs] = own.left
        whole.right[self.pairs] = own.right


def split(problem: LPCC, most: int) -> list[Selection]:
    """Return at most ``most`` parts of ``problem`` that share no variable and make up the whole.

    A connected set with pairs, integers or curvature is *hard*. The hard sets are dealt out to the
    parts in turn, hardest first. All other sets are plain LPs, and go together into the last part.
    """
    size = problem.size
    rows = len(problem.row_lower)
    set_count, label = components(incidence_matrix(problem))
    set_of_column = label[:size]
    set_of_row = label[size : size + rows]
    set_of_pair = label[size + rows : size + rows + problem.pairs]

    hardness = np.bincount(np.r_[set_of_pair, set_of_column[problem.integer]], minlength=set_count)
    has_no_variable = np.bincount(set_of_column, minlength=set_count) == 0
    hardness[has_no_variable] = 0
    if problem.hessian is not None:
        hardness += np.bincount(set_of_column[problem.hessian.indices], minlength=set_count)
    hard_sets = np.argsort(-hardness, kind="stable")[: np.count_nonzero(hardness)]
    if len(hard_sets) <= 1 or most == 1:
        return [Selection(np.arange(size), np.arange(rows), np.arange(problem.pairs))]

    part_of_set = np.full(set_count, min(len(hard_sets), most - 1))
    part_of_set[hard_sets] = np.arange(len(hard_sets)) % most
    part_count = part_of_set.max() + 1
    columns_by_part = grouped(part_of_set[set_of_column], part_count)
    rows_by_part = grouped(part_of_set[set_of_row], part_count)
    pairs_by_part = grouped(part_of_set[set_of_pair], part_count)
    return list(map(Selection, columns_by_part, rows_by_part, pairs_by_part))


def incidence_matrix(problem: LPCC) -> sp.csr_array:
    """Return a matrix whose nonzeros show which variables are tied together.

    It has a row for each of the problem's rows, then one for each pair, and then, if there is a
    Hessian, one for each variable with the variables that it is multiplied by.
    """
    blocks = [magnitudes(problem.rows), magnitudes(problem.left) + magnitudes(problem.right)]
    if problem.hessian is not None:
        blocks.append(abs(problem.hessian) + sp.eye_array(problem.size, format="csr"))
    return stacked(*blocks)


def components(matrix: sp.csr_array) -> tuple[int, Indices]:
    """Find the connected components of the graph in which each entry joins a row to a column.

    Return their number, and the component of each column followed by that of each row.
    """
    height, width = matrix.shape
    # The graph's first nodes are the columns. Their edges are listed with the rows.
    starts = np.concatenate([np.zeros(width, matrix.indptr.dtype), matrix.indptr])
    nodes = width + height
    graph = sp.csr_array((np.ones(matrix.nnz), matrix.indices, starts), shape=(nodes, nodes))
    return connected_components(graph, directed=False)


def grouped(label: Indices, count: int) -> list[Indices]:
    """Return, for each label from 0 to ``count - 1``, the positions at which it occurs."""
    ends = np.cumsum(np.bincount(label, minlength=count))
    return np.split(np.argsort(label, kind="stable"), ends[:-1])


def hessian_within(problem: LPCC, columns: Indices) -> sp.csr_array | None:
    """Return the block of the Hessian on these columns, or None if that block is zero."""
    if problem.hessian is None:
        return None
    block = problem.hessian[columns][:, columns]
    return block if block.nnz else None


def restricted(scaled: Scaled, where: Selection, z: Vector | None = None) -> Scaled:
    """Return the sub-problem ``where``, with every other variable held at its value in ``z``.

    Without ``z`` they are held at zero, which suits an independent part. The constant that they add
    to the objective is left out. ``z``, and the result's problem, are in the scaled units.
    """
    problem = scaled.problem
    columns = where.columns
    rows = where.rows
    pairs = where.pairs
    if (len(columns), len(rows), len(pairs)) == (problem.size, len(scaled.row), problem.pairs):
        return scaled
    held = np.zeros(problem.size) if z is None else z.copy()
    held[columns] = 0.0
    matrix = problem.rows[rows]
    left = problem.left[pairs]
    right = problem.right[pairs]
    shift = matrix @ held
    part = unchecked_copy_with(
        problem,
        cost=problem.gradient(held)[columns],
        hessian=hessian_within(problem, columns),
        lower=problem.lower[columns],
        upper=problem.upper[columns],
        rows=matrix[:, columns],
        row_lower=problem.row_lower[rows] - shift,
        row_upper=problem.row_upper[rows] - shift,
        left=left[:, columns],
        left_offset=problem.left_offset[pairs] + left @ held,
        right=right[:, columns],
        right_offset=problem.right_offset[pairs] + right @ held,
        integer=np.flatnonzero(np.isin(columns, problem.integer)),
    )
    return Scaled(
        part,
        column=scaled.column[columns],
        row=scaled.row[rows],
        left=scaled.left[pairs],
        right=scaled.right[pairs],
        objective=scaled.objective,
        product_rounding=scaled.product_rounding[pairs],
    )
