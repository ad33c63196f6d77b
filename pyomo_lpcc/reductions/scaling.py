"""Chooses scale factors that remove the units in which a problem was written.

This is Curtis and Reid's least-squares scaling, with the limits and the costs taking part. It looks
for row factors r and column factors c that minimise

    sum over the entries of (log |r[i] A[i, j] c[j]|)²,

together with like terms for each limit, bound, cost and curvature. Unlike equilibration this has
one solution, so a change of units changes the factors and not the scaled problem. The factors are
then rounded to powers of two, which makes scaling exact.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.matrices import row_lengths, stacked
from pyomo_lpcc.problem import LPCC, Indices, Vector, unchecked_copy_with
from pyomo_lpcc.reductions.differences import Edges, fit_around_leaves
from pyomo_lpcc.reductions.settings import SCALING
from pyomo_lpcc.scaled import Scaled, multiplied, scale_matrix


def scale(problem: LPCC, big_m_rows: Sequence[int] | Indices = ()) -> Scaled:
    """Return the scaling of ``problem`` by powers of two that brings its data near 1 in magnitude.

    ``big_m_rows`` lists the rows whose limits are big-M's, which say nothing about units. Integer
    variables keep their units.
    """
    row_logs, column_logs = _fit_logarithms(problem, big_m_rows)
    row_and_side_factors = _powers_of_two(row_logs)
    column = _powers_of_two(column_logs)
    column[problem.integer] = 1.0
    rows = len(problem.row_lower)
    row, left, right = np.split(row_and_side_factors, [rows, rows + problem.pairs])

    hessian = None if problem.hessian is None else scale_matrix(column, problem.hessian, column)
    objective = _objective_factor(problem.cost * column, hessian)
    scaled = multiplied(problem, column, row, left, right, objective)

    lost_in_rounding = np.exp(np.clip(row_logs - np.log(row_and_side_factors), -1, 1))
    product_rounding = lost_in_rounding[rows:].reshape(2, -1).prod(axis=0)
    return Scaled(scaled, column, row, left, right, objective, product_rounding)


def _objective_factor(cost: Vector, hessian: sp.csr_array | None) -> float:
    """Return the power of two that brings the objective's largest coefficient near to 1.

    A coefficient far above the median is taken for a penalty, and is allowed to stay above 1.
    """
    sizes = abs(cost)
    if hessian is not None:
        sizes = np.r_[sizes, abs(_without_tie_breaks(hessian.data))]
    sizes = np.sort(sizes[sizes > 0])
    if not len(sizes):
        return 1.0
    median = sizes[(len(sizes) - 1) // 2]
    largest = min(sizes[-1], SCALING.penalty_ratio * median)
    return float(2.0 ** -np.round(np.log2(largest)))


def _fit_logarithms(
    problem: LPCC, big_m_rows: Sequence[int] | Indices = ()
) -> tuple[Vector, Vector]:
    """Return the natural logarithms of the best factors: for rows and sides, and for columns.

    Each datum becomes an edge of a graph, which asks that the unknown logarithms at its two ends
    differ by its own. The graph has a node for each row and side, one for each column, and three
    more: one that all limits share, one for the costs, and one for the curvatures.
    """
    matrix = stacked(problem.rows, problem.left, problem.right)
    height, width = matrix.shape
    row_nodes = np.arange(len(problem.row_lower))
    column_nodes = height + np.arange(width)
    limit_node = height + width
    cost_node = limit_node + 1
    curvature_node = limit_node + 2

    cost, curvature = _informative_objective(problem)
    limits = _informative_limits(problem, big_m_rows)
    with np.errstate(divide="ignore"):
        groups = [
            _edges(
                np.arange(height).repeat(row_lengths(matrix)), height + matrix.indices, matrix.data
            ),
            _edges(row_nodes, limit_node, limits.row_lower),
            _edges(row_nodes, limit_node, limits.row_upper),
            _edges(np.arange(len(row_nodes), height), limit_node, limits.side_offsets),
            _edges(limit_node, column_nodes, 1 / limits.lower),
            _edges(limit_node, column_nodes, 1 / limits.upper),
            _edges(cost_node, column_nodes, cost),
            _edges(curvature_node, column_nodes, np.sqrt(curvature)),
        ]
    edges = Edges(
        np.concatenate([group.tail for group in groups]),
        np.concatenate([group.head for group in groups]),
        np.concatenate([group.wanted for group in groups]),
    )
    # A longer row's limit weighs more, or the units would drift from one layer of rows to the next.
    weight = np.ones(len(edges.tail), np.float32)
    is_row_limit = edges.head == limit_node
    entries_in_row = row_lengths(matrix)[edges.tail[is_row_limit]]
    weight[is_row_limit] = np.maximum(entries_in_row / SCALING.long_row, 1)
    del groups, matrix, limits  # the fit needs the memory

    logs = fit_around_leaves(edges, curvature_node + 1, weight)
    logs -= logs[limit_node]
    return -logs[:height], logs[height:limit_node]


def _informative_objective(problem: LPCC) -> tuple[Vector, Vector]:
    """Return the costs and the size of the Hessian's diagonal, with zeros for mere tie-breaks.

    A tie-break is a coefficient that is tiny beside the others, and so says nothing about units.
    """
    curvature = np.zeros(problem.size)
    if problem.hessian is not None:
        curvature = abs(problem.hessian.diagonal())
    terms = np.array([problem.cost, curvature])
    if np.any(_without_tie_breaks(terms) != terms):
        # A term may be small only because of its variable's unit, which the constraints show.
        constraints = unchecked_copy_with(problem, cost=np.zeros(problem.size), hessian=None)
        _, column_logs = _fit_logarithms(constraints)
        units = np.exp(column_logs)
        is_tie_break = _without_tie_breaks(terms * [units, units**2]) == 0
        terms[is_tie_break] = 0.0
    return terms[0], terms[1]


class _Limits(NamedTuple):
    """All the limits of a problem. ``side_offsets`` has the left sides' and then the right's."""

    row_lower: Vector
    row_upper: Vector
    side_offsets: Vector
    lower: Vector
    upper: Vector


def _informative_limits(problem: LPCC, big_m_rows: Sequence[int] | Indices) -> _Limits:
    """Return the problem's limits, with zeros for those that say nothing about units.

    Those are the huge ones, the tiny ones, and those of ``big_m_rows``. If there are no
    others, all limits are returned as they are.
    """
    offsets = np.r_[problem.left_offset, problem.right_offset]
    limits = _Limits(problem.row_lower, problem.row_upper, offsets, problem.lower, problem.upper)
    masks = [(abs(x) > SCALING.near_limit) & (abs(x) < SCALING.far_limit) for x in limits]
    for row_mask in masks[:2]:
        row_mask[list(big_m_rows)] = False
    if not any(mask.any() for mask in masks):
        return limits
    return _Limits(*(np.where(mask, x, 0.0) for mask, x in zip(masks, limits, strict=True)))


def _without_tie_breaks(terms: Vector) -> Vector:
    """Return an objective's coefficients, with zeros for those that are tiny beside the others."""
    sizes = abs(terms[terms != 0])
    if not len(sizes):
        return terms
    threshold = SCALING.tie_break_share * np.quantile(sizes, 0.75)
    return np.where(abs(terms) >= threshold, terms, 0.0)


def _edges(tail: Indices | int, head: Indices | int, data: Vector) -> Edges:
    """Return an edge from ``tail`` to ``head`` that asks for log |datum|, for each datum.

    Data that are zero or infinite get no edge. A single node stands for the same one on each edge.
    """
    logs = np.log(abs(data))
    is_usable = np.isfinite(logs)
    ends: Indices = np.empty((2, len(logs)), np.int32)
    ends[0] = tail
    ends[1] = head
    return Edges(ends[0][is_usable], ends[1][is_usable], logs[is_usable])


def _powers_of_two(logs: Vector) -> Vector:
    """Return the power of two nearest to ``exp(logs)``, within the range that factors may have."""
    exponents = np.round(logs / np.log(2))
    return 2.0 ** np.clip(exponents, -SCALING.largest_exponent, SCALING.largest_exponent)
