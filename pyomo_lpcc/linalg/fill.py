"""Counts a factor's fill from the pattern alone, to choose a method or refuse."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree, reverse_cuthill_mckee

from pyomo_lpcc.linalg.layers import Core, Layer
from pyomo_lpcc.problem import Indices, Mask, Vector

# Nanoseconds for an operation of QDLDL's, of LAPACK's on a full matrix and on a band, for a
# product in a layer, for handling an entry, and for the calls that make up a layer. Only their
# ratios matter.
SPARSE_TIME, DENSE_TIME, BAND_TIME, PRODUCT_TIME = 0.4, 0.03, 0.07, 8.0
ENTRY_TIME, LAYER_TIME = 20.0, 5e4
DENSE_BYTES, SPARSE_BYTES, PRODUCT_BYTES = 16, 16, 40
MOST_LAYERS = 12


@dataclass(frozen=True)
class Cost:
    time: float
    memory: float


@dataclass(frozen=True)
class Plan:
    layers: list[Layer]
    core: Core
    cost: Cost


def require_memory(needed: float, limit: float) -> None:
    if needed > limit:
        raise MemoryError(
            f"A factor of this problem's Newton matrix would take about {needed / 1e9:.3g} GB, "
            f"and memory_limit is {limit / 1e9:.3g} GB. Raise memory_limit if the machine has "
            "the room, or write the model so that fewer variables share constraints."
        )


def sparse_cost(pattern: Any) -> Cost:
    """Of QDLDL, under the approximate minimum degree order that it uses."""
    operations, entries = _envelope(pattern)
    # A band that is nearly as cheap as reading the matrix leaves nothing to choose.
    if SPARSE_TIME * operations > 3 * ENTRY_TIME * pattern.nnz:
        counts = column_counts(pattern)
        operations, entries = counts @ counts, counts.sum()
    time = SPARSE_TIME * operations + ENTRY_TIME * (pattern.nnz + entries) / 3
    return Cost(time, SPARSE_BYTES * entries)


def column_counts(pattern: Any) -> Vector:
    """The entries in each column of QDLDL's factor, which is not formed."""
    # QDLDL orders by both triangles and factors the upper one, which here is a diagonal.
    order = qdldl.Solver(sp.tril(pattern, format="csc").astype(float), upper=True).factors()[2]
    half = sp.tril(pattern[order][:, order], format="csr")
    place, above, size = _elimination_tree(half)
    # A row of the factor is the union of the tree's paths from its entries to its diagonal.
    # Marks where paths begin, merge and end sum over a subtree to the rows that cross its root.
    half = sp.csr_array((half.data, place[half.indices], half.indptr), half.shape).sorted_indices()
    later = np.delete(np.arange(half.nnz), half.indptr[:-1])
    first, last = half.indices[later - 1] + 1, half.indices[later] + 1
    marks = np.bincount(half.indices + 1) - np.bincount(above + 1, minlength=len(place) + 1)
    # Two paths merge at the least parent between their places, found from spans of 1, 2, 4...
    span, least = 1, above
    while len(first):
        fits = last - first < 2 * span
        np.subtract.at(marks, np.minimum(least[first[fits]], least[last[fits] - span]) + 1, 1)
        first, last = first[~fits], last[~fits]
        span, least = 2 * span, np.minimum(least[:-span], least[span:])
    totals = np.cumsum(marks, dtype=float)
    return totals[place + size] - totals[place]


def _elimination_tree(half: Any) -> tuple[Indices, Indices, Indices]:
    """Each unknown's place in preorder, each place's parent or -1, and each subtree's size."""
    n, entries = half.shape[0], half.tocoo()
    # Only the entry that first joins two subtrees matters, and those make a spanning forest.
    joins = minimum_spanning_tree(sp.csr_array((entries.row + 1.0, half.indices, half.indptr)))
    low, high = np.sort(joins.nonzero(), axis=0)[:, np.argsort(joins.data)].tolist()
    top, parent, size, place = list(range(n)), [-1] * n, [1] * n, [0] * (n + 1)
    for child, node in zip(low, high, strict=True):
        while top[child] != child:
            top[child], child = node, top[child]
        top[child] = parent[child] = node
        place[child] = size[node]
        size[node] += size[child]
    for node in reversed(range(n)):
        place[node] += place[parent[node]]
        if parent[node] < 0:
            place[-1] += size[node]
    places = np.array([*place[:n], -1])
    return places[:n], places[parent][np.argsort(places[:n])], np.array(size)


def dense_cost(size: float, long_rows: float = 0.0) -> Cost:
    """Of LAPACK, with that many full rows to multiply out first."""
    time = size**2 * (DENSE_TIME * (size / 3 + long_rows) + ENTRY_TIME / 8)
    return Cost(time, DENSE_BYTES * size * (size + long_rows))


def plan_layers(pattern: Any, positive: int, to_beat: Cost) -> Plan | None:
    """The quickest layers and core that cost less than ``to_beat``, if any do.

    The first ``positive`` unknowns are the primal ones.
    """
    remaining = np.arange(pattern.shape[0])
    spent = Cost(2 * LAYER_TIME + ENTRY_TIME / 2 * pattern.nnz, 0.0)
    layers: list[Layer] = []
    best = None
    while True:
        size, degree = len(remaining), np.diff(pattern.indptr).astype(float)
        is_primal = remaining < positive
        for band, width in _bands(pattern, is_primal):
            own = _core_cost(len(band), width, size - len(band))
            cost = Cost(spent.time + own.time, spent.memory + own.memory)
            if cost.time < to_beat.time and cost.memory <= to_beat.memory:
                rest = np.delete(remaining, band)
                core = Core(remaining[band], width, rest[rest < positive], rest[rest >= positive])
                best, to_beat = Plan(layers[:], core, cost), Cost(cost.time, to_beat.memory)
        if best is not None and len(best.layers) < len(layers):
            return best
        # Beyond this degree, its products cost more than leaving an unknown in a dense core.
        most = size * np.sqrt(2 * DENSE_TIME / PRODUCT_TIME)
        chosen = _unconnected(pattern, degree <= min(most, 3 * np.median(degree)))
        products = (degree[chosen] ** 2).sum() / 2
        time = LAYER_TIME + PRODUCT_TIME * products + ENTRY_TIME * degree[chosen].sum()
        spent = Cost(spent.time + time, spent.memory + PRODUCT_BYTES * products)
        if (
            not size / 30 <= chosen.sum() < size
            or len(layers) == MOST_LAYERS
            or spent.time >= to_beat.time
            or spent.memory > to_beat.memory
        ):
            return best
        border = pattern[chosen][:, ~chosen]
        pivots, remaining = remaining[chosen], remaining[~chosen]
        owner = np.repeat(np.arange(len(pivots)), np.diff(border.indptr))
        layers.append(Layer(pivots, owner, remaining[border.indices]))
        pattern = pattern[~chosen][:, ~chosen] + border.T.tocsr() @ border


def _bands(pattern: Any, is_primal: Mask) -> Iterator[tuple[Indices, int]]:
    """Primal unknowns that make a band of some width: none, a diagonal, and all but the hubs."""
    yield np.zeros(0, np.intp), 0
    yield np.flatnonzero(_unconnected(pattern, is_primal)), 0
    members = np.flatnonzero(is_primal & ~_hubs(pattern))
    # A band with a long border saves little, and the order takes time to find.
    if len(members) > 0.8 * len(is_primal):
        order, widths = _narrowed(pattern[members][:, members])
        yield members[order], int(widths.max())


def _core_cost(band: int, width: int, rest: int) -> Cost:
    dense = dense_cost(rest, band)
    entries = band * (width + 1.0)
    time = entries * (BAND_TIME * width + ENTRY_TIME / 5 + rest) + ENTRY_TIME * band * (width > 0)
    return Cost(dense.time + time, dense.memory + DENSE_BYTES * entries)


def _hubs(pattern: Any) -> Mask:
    return np.diff(pattern.indptr) > max(40, 10 * pattern.nnz / pattern.shape[0])


def _narrowed(pattern: Any) -> tuple[Indices, Indices]:
    """An order with a narrow band, and how far back each unknown's neighbours reach in it."""
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    return order, position - np.minimum.reduceat(position[pattern.indices], pattern.indptr[:-1])


def _envelope(pattern: Any) -> Any:
    """Operations and entries of a banded factor, which a minimum-degree order seldom exceeds."""
    hub = _hubs(pattern)
    hubs = float(hub.sum())
    width = _narrowed(pattern[~hub][:, ~hub] if hubs else pattern)[1] + hubs
    return np.array([(width**2).sum() + hubs**3 / 3, width.sum() + hubs**2 / 2])


def _unconnected(pattern: Any, allowed: Mask) -> Mask:
    """Allowed unknowns of which no two are neighbours, those of low degree first."""
    size = pattern.shape[0]
    priority = np.diff(pattern.indptr) + np.random.default_rng(0).permutation(size) / size
    chosen = np.zeros(size, bool)
    for _ in range(4):
        if not allowed.any():
            break
        rank = np.where(allowed, priority, np.inf)
        chosen |= allowed & (
            np.minimum.reduceat(rank[pattern.indices], pattern.indptr[:-1]) == rank
        )
        allowed = allowed & ~(pattern @ chosen)
    return chosen
