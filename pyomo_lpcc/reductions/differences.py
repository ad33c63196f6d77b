"""Fits a number to each node of a graph, given the differences that its edges ask for.

The fit minimises

    sum over the edges of weight (x[tail] - x[head] - wanted)²  +  ridge |x|²,

whose normal equations are the graph's weighted Laplacian. Edges that a fit misses by far are given
less weight, and the fit is repeated. Scaling uses this with logarithms of scale factors as x.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from pyomo_lpcc.problem import Indices, Vector
from pyomo_lpcc.reductions.settings import SCALING


class Edges(NamedTuple):
    """Requests that ``x[tail[i]] - x[head[i]]`` should equal ``wanted[i]``."""

    tail: Indices
    head: Indices
    wanted: Vector


def fit_differences(edges: Edges, nodes: int, weight: Vector | float = 1.0) -> Vector:
    """Return a value for each of ``nodes`` nodes that meets the edges' requests as well as can be.

    ``weight`` is each edge's weight in the least-squares fit, before outliers are played down. Each
    edge asks that ``x[tail] - x[head]`` be its ``wanted`` value. The fit is repeated with less
    weight on the edges that miss by much.
    """
    solve = _solve_densely if nodes <= SCALING.most_dense_unknowns else _solve_iteratively
    x = solve(edges, weight * np.ones(len(edges.wanted)), np.zeros(nodes))
    for _ in range(SCALING.fits - 1):
        misses = abs(x[edges.tail] - x[edges.head] - edges.wanted)
        if misses.max(initial=0.0) <= SCALING.outlier:
            break
        np.maximum(misses, SCALING.outlier, out=misses)
        x = solve(edges, weight * np.square(SCALING.outlier / misses), x)
    return x


def fit_around_leaves(edges: Edges, nodes: int, weight: np.ndarray) -> Vector:
    """Return what ``fit_differences`` does, but faster where many nodes are leaves.

    A leaf is the tail of one edge and is on no other, as the side of most pairs is. It can always
    meet its request exactly, so it stays out of the fit and gets its value afterwards. That is a
    value x for each of ``nodes`` nodes, fitted by least squares with a ``weight`` for each edge. An
    edge asks that ``x[tail] - x[head]`` be its ``wanted`` value.
    """
    tail, head, wanted = edges
    is_leaf = np.bincount(tail, minlength=nodes) == 1
    is_leaf[head] = False
    is_inner = ~is_leaf[tail]
    new_number = np.cumsum(~is_leaf, dtype=np.int32) - 1
    inner = Edges(new_number[tail[is_inner]], new_number[head[is_inner]], wanted[is_inner])
    x = np.zeros(nodes)
    x[~is_leaf] = fit_differences(inner, int(new_number[-1]) + 1, weight[is_inner])
    x[tail[~is_inner]] = x[head[~is_inner]] + wanted[~is_inner]
    return x


def _solve_densely(edges: Edges, weight: Vector, start: Vector) -> Vector:
    """Return the weighted least-squares fit, by elimination. ``start`` gives only its size.

    The fit is a value x for each node, with ``x[tail] - x[head]`` near each edge's ``wanted``
    value. A small ridge fixes the common shift that the edges leave open.
    """
    nodes = len(start)
    cells = edges.tail * nodes + edges.head
    # Entry (i, j) of each table is a sum over the edges from node i to node j.
    weights = np.bincount(cells, weight, nodes**2).reshape(nodes, nodes)
    pulls = np.bincount(cells, weight * edges.wanted, nodes**2).reshape(nodes, nodes)
    adjacency = weights + weights.T
    laplacian = np.diag(adjacency.sum(axis=0) + SCALING.ridge) - adjacency
    return np.linalg.solve(laplacian, (pulls - pulls.T).sum(axis=1))


def _solve_iteratively(edges: Edges, weight: Vector, start: Vector) -> Vector:
    """Return the weighted least-squares fit, by conjugate gradients from ``start``.

    The fit is a value x for each node, with ``x[tail] - x[head]`` near each edge's ``wanted``
    value. ``weight`` has an entry for each edge.
    """
    shape = (len(start), len(start))
    ones = np.ones(len(start))
    # To save memory, one pair of matrices first holds the edges' pulls, and then their weights.
    forward = sp.coo_array((weight * edges.wanted, (edges.tail, edges.head)), shape)
    backward = forward.T
    pull = forward @ ones - backward @ ones
    forward.data = weight
    backward.data = weight
    degree = forward @ ones + backward @ ones + SCALING.ridge

    def times_laplacian(x: Vector) -> Vector:
        """Return the product of the weighted Laplacian, ridge included, with ``x``."""
        image = degree * x
        image -= forward @ x
        image -= backward @ x
        return image

    laplacian = LinearOperator(shape, times_laplacian, dtype=float)
    preconditioner = LinearOperator(shape, lambda x: x / degree, dtype=float)
    x, _ = cg(
        laplacian,
        pull,
        start,
        rtol=SCALING.iteration_tolerance,
        maxiter=SCALING.most_iterations,
        M=preconditioner,
    )
    return x
