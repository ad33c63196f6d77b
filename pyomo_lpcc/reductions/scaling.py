"""Scaling that removes the units in which the problem was written."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from pyomo_lpcc.problem import LPCC, Indices, Multipliers, Vector

# A weak pull towards no scaling stops factors from compounding along a chain of rows.
RIDGE = 1e-4
# Entries further than this from 1, in natural logarithms, lose their say in the next fit.
OUTLIER = 2.0
FITS = 3
# A limit this large most likely stands for "no limit", and says nothing about units.
FAR_LIMIT = 1e8
LARGEST_EXPONENT = 40


@dataclass(frozen=True)
class Scaled:
    """The scaled problem and the factors that lead back: ``z = column * scaled z``."""

    problem: LPCC
    column: Vector
    row: Vector
    left: Vector
    right: Vector
    objective: float
    # What each pair's product would still be multiplied by, had the factors not been rounded.
    product_rounding: Vector

    def restore(self, z: Vector) -> Vector:
        return self.column * z

    def restore_multipliers(self, duals: Multipliers) -> Multipliers:
        return Multipliers(
            duals.row * self.row / self.objective,
            duals.left * self.left / self.objective,
            duals.right * self.right / self.objective,
            duals.bound / self.column / self.objective,
        )


def scale(problem: LPCC) -> Scaled:
    """Scale by powers of two, which is exact, so that the data are near 1 in magnitude."""
    row_logs, column_logs = _fit_logarithms(problem)
    stacked, column = _powers_of_two(row_logs), _powers_of_two(column_logs)
    column[problem.integer] = 1.0
    rows = len(problem.row_lower)
    row, left, right = np.split(stacked, [rows, rows + problem.pairs])
    largest_cost = abs(problem.cost * column).max(initial=0.0)
    objective = float(2.0 ** -np.round(np.log2(largest_cost))) if largest_cost else 1.0
    scaled = LPCC(
        problem.cost * column * objective,
        lower=problem.lower / column,
        upper=problem.upper / column,
        rows=_scale_matrix(row, problem.rows, column),
        row_lower=problem.row_lower * row,
        row_upper=problem.row_upper * row,
        left=_scale_matrix(left, problem.left, column),
        left_offset=problem.left_offset * left,
        right=_scale_matrix(right, problem.right, column),
        right_offset=problem.right_offset * right,
    )
    rounding = np.exp(np.clip(row_logs - np.log(stacked), -1, 1))[rows:].reshape(2, -1)
    return Scaled(scaled, column, row, left, right, objective, rounding.prod(axis=0))


def _fit_logarithms(problem: LPCC) -> tuple[Vector, Vector]:
    """Curtis and Reid's least-squares scaling, with the limits and the cost taking part.

    Every datum asks that two unknown logarithms differ by its own. Unlike equilibration,
    this has one solution, so a change of units changes the factors and not the result.
    """
    entries = sp.vstack([problem.rows, problem.left, problem.right], format="csr").tocoo()
    height, width = entries.shape
    limit_node, cost_node = height + width, height + width + 1
    rows, columns = np.arange(len(problem.row_lower)), height + np.arange(width)
    offsets = np.r_[problem.left_offset, problem.right_offset]
    with np.errstate(divide="ignore"):
        data: list[tuple[Any, Any, Vector]] = [
            (entries.row, height + entries.col, entries.data),
            (rows, limit_node, problem.row_lower),
            (rows, limit_node, problem.row_upper),
            (np.arange(len(rows), height), limit_node, offsets),
            (limit_node, columns, 1 / problem.lower),
            (limit_node, columns, 1 / problem.upper),
            (cost_node, columns, problem.cost),
        ]
        tail, head, size = map(
            np.concatenate, zip(*(np.broadcast_arrays(*d) for d in data), strict=True)
        )
        logs = np.log(abs(size))
    is_limit = np.isfinite(logs) & ((tail == limit_node) | (head == limit_node))
    far = is_limit & (np.where(head == limit_node, logs, -logs) >= np.log(FAR_LIMIT))
    usable = np.isfinite(logs) & ~(far if (is_limit & ~far).any() else np.False_)
    fit = fit_differences(tail[usable], head[usable], logs[usable], cost_node + 1)
    fit -= fit[limit_node]
    return -fit[:height], fit[height:limit_node]


def fit_differences(tail: Indices, head: Indices, wanted: Vector, nodes: int) -> Vector:
    """Solve ``x[tail] - x[head] = wanted`` by reweighted least squares."""
    x, weight = np.zeros(nodes), np.ones(len(wanted))
    every = np.arange(nodes)
    pattern = (np.r_[tail, head, every], np.r_[head, tail, every])
    for _ in range(FITS):
        degree = np.bincount(tail, weight, nodes) + np.bincount(head, weight, nodes) + RIDGE
        laplacian = sp.coo_array((np.r_[-weight, -weight, degree], pattern), shape=(nodes, nodes))
        pull = np.bincount(tail, weight * wanted, nodes) - np.bincount(head, weight * wanted, nodes)
        jacobi = sp.dia_array((1 / degree, 0), shape=(nodes, nodes))
        x, _ = cg(laplacian, pull, x, rtol=1e-4, maxiter=200, M=jacobi)
        weight = np.maximum(1, abs(x[tail] - x[head] - wanted) / OUTLIER) ** -2
    return x


def _powers_of_two(logs: Vector) -> Vector:
    return 2.0 ** np.clip(np.round(logs / np.log(2)), -LARGEST_EXPONENT, LARGEST_EXPONENT)


def _scale_matrix(row: Vector, matrix: Any, column: Vector) -> Any:
    data = matrix.data * np.repeat(row, np.diff(matrix.indptr)) * column[matrix.indices]
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
