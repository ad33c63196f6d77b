"""Scaling that removes the units in which the problem was written."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from pyomo_lpcc.matrices import lengths, stacked
from pyomo_lpcc.problem import LPCC, Indices, Vector, derived
from pyomo_lpcc.scaled import Scaled, multiplied, scale_matrix

# A weak pull towards no scaling stops factors from compounding along a chain of rows.
RIDGE = 1e-4
# Entries further than this from 1, in natural logarithms, lose their say in the next fit.
OUTLIER = 2.0
FITS, LARGEST_DENSE = 3, 150
# Limits beyond these most likely stand for "no limit" and for zero, and say nothing about units.
FAR_LIMIT, NEAR_LIMIT = 1e8, 1e-9
# A cost this many times the median is a penalty, and does not set the objective's unit.
PENALTY = 1e3
# A term of the objective that is this share of a large one says nothing about units.
NEGLIGIBLE = 1e-6
LARGEST_EXPONENT = 40


def scale(problem: LPCC, guessed: Any = ()) -> Scaled:
    """Scale by powers of two, which is exact, so that the data are near 1 in magnitude.

    The limits of the ``guessed`` rows are big-M's, and say nothing about units.
    """
    row_logs, column_logs = _fit_logarithms(problem, guessed)
    by_row, column = _powers_of_two(row_logs), _powers_of_two(column_logs)
    column[problem.integer] = 1.0
    rows = len(problem.row_lower)
    row, left, right = np.split(by_row, [rows, rows + problem.pairs])
    hessian = None if problem.hessian is None else scale_matrix(column, problem.hessian, column)
    objective = _objective_factor(problem.cost * column, hessian)
    scaled = multiplied(problem, column, row, left, right, objective)
    rounding = np.exp(np.clip(row_logs - np.log(by_row), -1, 1))[rows:].reshape(2, -1)
    return Scaled(scaled, column, row, left, right, objective, rounding.prod(axis=0))


def _objective_factor(cost: Vector, hessian: Any) -> float:
    sizes = abs(cost if hessian is None else np.r_[cost, _weighty(hessian.data)])
    sizes = np.sort(sizes[sizes > 0])
    if not len(sizes):
        return 1.0
    return float(2.0 ** -np.round(np.log2(min(sizes[-1], PENALTY * sizes[(len(sizes) - 1) // 2]))))


def _fit_logarithms(problem: LPCC, guessed: Any = ()) -> tuple[Vector, Vector]:
    """Curtis and Reid's least-squares scaling, with the limits and the cost taking part.

    Every datum asks that two unknown logarithms differ by its own. Unlike equilibration,
    this has one solution, so a change of units changes the factors and not the result.
    """
    entries = stacked(problem.rows, problem.left, problem.right)
    height, width = entries.shape
    limit_node, cost_node = height + width, height + width + 1
    rows, columns = np.arange(len(problem.row_lower)), height + np.arange(width)
    offsets = np.r_[problem.left_offset, problem.right_offset]
    curvature = np.zeros(width) if problem.hessian is None else abs(problem.hessian.diagonal())
    terms = np.array([problem.cost, curvature])
    if np.any(_weighty(terms) != terms):
        # They may be small only for their variables' units, which the constraints show.
        units = np.exp(_fit_logarithms(derived(problem, cost=0 * problem.cost, hessian=None))[1])
        terms *= _weighty(terms * [units, units**2]) != 0
    cost, curvature = terms
    limits: tuple[Vector, ...] = (
        problem.row_lower,
        problem.row_upper,
        offsets,
        problem.lower,
        problem.upper,
    )
    plausible = [(abs(x) > NEAR_LIMIT) & (abs(x) < FAR_LIMIT) for x in limits]
    for kept in plausible[:2]:
        kept[list(guessed)] = False
    if any(kept.any() for kept in plausible):
        limits = tuple(np.where(kept, x, 0.0) for kept, x in zip(plausible, limits, strict=True))
    with np.errstate(divide="ignore"):
        data = [
            _edges(
                np.arange(height).repeat(lengths(entries)), height + entries.indices, entries.data
            ),
            _edges(rows, limit_node, limits[0]),
            _edges(rows, limit_node, limits[1]),
            _edges(np.arange(len(rows), height), limit_node, limits[2]),
            _edges(limit_node, columns, 1 / limits[3]),
            _edges(limit_node, columns, 1 / limits[4]),
            _edges(cost_node, columns, cost),
            _edges(cost_node + 1, columns, np.sqrt(curvature)),
        ]
    tail, head, logs = map(np.concatenate, zip(*data, strict=True))
    # A row's limit has more say the longer the row, or the units drift from layer to layer of them.
    say = np.ones(len(tail), np.float32)
    say[head == limit_node] = np.maximum(lengths(entries) / 10, 1)[tail[head == limit_node]]
    del data, entries
    fit = _fit_around_leaves(tail, head, logs, cost_node + 2, say)
    fit -= fit[limit_node]
    return -fit[:height], fit[height:limit_node]


def _weighty(terms: Vector) -> Vector:
    """Without those that are only there to break ties."""
    sizes = abs(terms[terms != 0])
    return terms * (abs(terms) >= NEGLIGIBLE * np.quantile(sizes, 0.75)) if len(sizes) else terms


def _edges(tail: Any, head: Any, size: Vector) -> tuple[Any, Any, Vector]:
    logs = np.log(abs(size))
    usable = np.isfinite(logs)
    ends = np.empty((2, len(logs)), np.int32)
    ends[0], ends[1] = tail, head
    return ends[0][usable], ends[1][usable], logs[usable]


def _fit_around_leaves(
    tail: Indices, head: Indices, wanted: Vector, nodes: int, say: Any
) -> Vector:
    """A row with one datum, as most pairs have, can always meet it. So it stays out of the fit."""
    is_leaf = np.bincount(tail, minlength=nodes) == 1
    is_leaf[head] = False
    lone, place = is_leaf[tail], np.cumsum(~is_leaf, dtype=np.int32) - 1
    x = np.zeros(nodes)
    x[~is_leaf] = fit_differences(
        place[tail[~lone]], place[head[~lone]], wanted[~lone], int(place[-1]) + 1, say[~lone]
    )
    x[tail[lone]] = x[head[lone]] + wanted[lone]
    return x


def fit_differences(
    tail: Indices, head: Indices, wanted: Vector, nodes: int, say: Any = 1.0
) -> Vector:
    """Solve ``x[tail] - x[head] = wanted`` by reweighted least squares."""
    x, weight = np.zeros(nodes), say * np.ones(len(wanted))
    for fit in range(FITS):
        if fit:
            misses = abs(x[tail] - x[head] - wanted)
            if misses.max(initial=0.0) <= OUTLIER:
                break
            weight = say * np.square(OUTLIER / np.maximum(misses, OUTLIER, out=misses))
        x = (_fit_densely if nodes <= LARGEST_DENSE else _fit_iteratively)(
            tail, head, weight, wanted, x
        )
    return x


def _fit_densely(tail: Indices, head: Indices, weight: Vector, wanted: Vector, x: Vector) -> Vector:
    places, nodes = tail * len(x) + head, len(x)
    half, pulls = (
        np.bincount(places, by_edge, nodes**2).reshape(nodes, nodes)
        for by_edge in (weight, weight * wanted)
    )
    both = half + half.T
    return np.linalg.solve(np.diag(both.sum(axis=0) + RIDGE) - both, (pulls - pulls.T).sum(axis=1))


def _fit_iteratively(
    tail: Indices, head: Indices, weight: Vector, wanted: Vector, start: Vector
) -> Vector:
    ones, shape = np.ones(len(start)), (len(start),) * 2
    half = sp.coo_array((weight * wanted, (tail, head)), shape)
    other_half = half.T
    pull = half @ ones - other_half @ ones
    half.data = other_half.data = weight
    degree = half @ ones + other_half @ ones + RIDGE

    def laplacian(x: Vector) -> Vector:
        image = degree * x
        image -= half @ x
        image -= other_half @ x
        return image

    operator = LinearOperator(shape, laplacian, dtype=float)
    jacobi = LinearOperator(shape, lambda x: x / degree, dtype=float)
    return cg(operator, pull, start, rtol=1e-4, maxiter=200, M=jacobi)[0]


def _powers_of_two(logs: Vector) -> Vector:
    return 2.0 ** np.clip(np.round(logs / np.log(2)), -LARGEST_EXPONENT, LARGEST_EXPONENT)
