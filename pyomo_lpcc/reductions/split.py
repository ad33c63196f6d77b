"""Finds the independent parts of a problem, and cuts sub-problems out of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_lpcc.matrices import magnitudes, stacked
from pyomo_lpcc.problem import LPCC, Indices, Multipliers, Vector, derived
from pyomo_lpcc.scaled import Scaled


@dataclass(frozen=True)
class Selection:
    """Where a sub-problem's columns, rows and pairs are in the whole."""

    columns: Indices
    rows: Indices
    pairs: Indices

    def own(self, places: Indices) -> Indices:
        """Of columns above rows of the whole, those that are here, numbered as they are here."""
        columns, rows = places[:, np.isin(places[0], self.columns) & np.isin(places[1], self.rows)]
        return np.array([self.columns.searchsorted(columns), self.rows.searchsorted(rows)])

    def put_multipliers(self, own: Multipliers, whole: Multipliers) -> None:
        whole.bound[self.columns], whole.row[self.rows] = own.bound, own.row
        whole.left[self.pairs], whole.right[self.pairs] = own.left, own.right


def split(problem: LPCC, most: int) -> list[Selection]:
    """At most ``most`` parts that share no variable. Those with nothing to choose make up one."""
    n, rows = problem.size, len(problem.row_lower)
    count, label = components(links(problem))
    of_column, of_row, of_pair = np.split(label, [n, n + rows, n + rows + problem.pairs])[:3]
    varied = np.bincount(of_column, minlength=count) > 0
    choices = np.bincount(np.r_[of_pair, of_column[problem.integer]], minlength=count) * varied
    if problem.hessian is not None:
        choices += np.bincount(of_column[problem.hessian.indices], minlength=count)
    order = np.argsort(-choices, kind="stable")[: np.count_nonzero(choices)]
    if len(order) <= 1 or most == 1:
        return [Selection(np.arange(n), np.arange(rows), np.arange(problem.pairs))]
    bundle = np.full(count, min(len(order), most - 1))
    bundle[order] = np.arange(len(order)) % most
    members = (grouped(bundle[of], bundle.max() + 1) for of in (of_column, of_row, of_pair))
    return [Selection(*where) for where in zip(*members, strict=True)]


def links(problem: LPCC) -> Any:
    """Which columns each row holds, then each pair, then each row of the Hessian."""
    blocks = [magnitudes(problem.rows), magnitudes(problem.left) + magnitudes(problem.right)]
    if problem.hessian is not None:
        blocks.append(abs(problem.hessian) + sp.eye_array(problem.size, format="csr"))
    return stacked(*blocks)


def components(matrix: Any) -> tuple[int, Indices]:
    """How many connected sets the entries make, and the set of each column and then each row."""
    height, width = matrix.shape
    starts = np.concatenate([np.zeros(width, matrix.indptr.dtype), matrix.indptr])
    graph = sp.csr_array((np.ones(matrix.nnz), matrix.indices, starts), shape=(width + height,) * 2)
    return connected_components(graph, directed=False)


def grouped(label: Indices, count: int) -> list[Indices]:
    """For each label, where it occurs."""
    ends = np.cumsum(np.bincount(label, minlength=count))
    return np.split(np.argsort(label, kind="stable"), ends[:-1])


def restricted(scaled: Scaled, where: Selection, z: Vector | None = None) -> Scaled:
    """The sub-problem left when the other variables are held at ``z``, or do not matter."""
    problem, columns, rows, pairs = scaled.problem, where.columns, where.rows, where.pairs
    if (len(columns), len(rows), len(pairs)) == (problem.size, len(scaled.row), problem.pairs):
        return scaled
    held = np.zeros(problem.size) if z is None else z.copy()
    held[columns] = 0.0
    own_rows, left, right = problem.rows[rows], problem.left[pairs], problem.right[pairs]
    shift = own_rows @ held
    hessian = None if problem.hessian is None else problem.hessian[columns][:, columns]
    part = derived(
        problem,
        cost=problem.gradient(held)[columns],
        hessian=hessian if hessian is not None and hessian.nnz else None,
        lower=problem.lower[columns],
        upper=problem.upper[columns],
        rows=own_rows[:, columns],
        row_lower=problem.row_lower[rows] - shift,
        row_upper=problem.row_upper[rows] - shift,
        left=left[:, columns],
        left_offset=problem.left_offset[pairs] + left @ held,
        right=right[:, columns],
        right_offset=problem.right_offset[pairs] + right @ held,
        integer=np.flatnonzero(np.isin(columns, problem.integer)),
    )
    factors = scaled.column[columns], scaled.row[rows], scaled.left[pairs], scaled.right[pairs]
    return Scaled(part, *factors, scaled.objective, scaled.product_rounding[pairs])
