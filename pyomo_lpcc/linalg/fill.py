"""Counts a factor's fill from the pattern alone, to choose a method or refuse."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import feral
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pyomo_lpcc.problem import Indices, Mask

# Nanoseconds for an operation of QDLDL's, of LAPACK's and of a sparse product, for handling an
# entry, and for the calls that make up a layer. Only their ratios matter.
SPARSE_TIME, DENSE_TIME, PRODUCT_TIME, ENTRY_TIME, LAYER_TIME = 0.4, 0.03, 6.0, 20.0, 5e5
DENSE_BYTES, SPARSE_BYTES = 16, 16
MOST_LAYERS = 12


@dataclass(frozen=True)
class Cost:
    time: float
    memory: float


@dataclass(frozen=True)
class Layers:
    """An order that lists each layer of unconnected unknowns, and last the dense core."""

    order: Indices
    sizes: list[int]
    cost: Cost
    dense_last: bool = False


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
    if SPARSE_TIME * operations > ENTRY_TIME * pattern.nnz:
        half = sp.tril(pattern, format="csc")
        places = half.indptr.astype(np.int64), half.indices.astype(np.int64)
        matrix = feral.CscMatrix(half.shape[0], *places, np.ones(half.nnz))
        counts = np.array(feral.analyze(matrix, ordering="amd").col_counts, float)
        operations, entries = counts @ counts, counts.sum()
    time = SPARSE_TIME * operations + ENTRY_TIME * (pattern.nnz + entries) / 3
    return Cost(time, SPARSE_BYTES * entries)


def dense_cost(size: float, long_rows: float = 0.0) -> Cost:
    """Of LAPACK, with that many full rows to multiply out first."""
    time = size**2 * (DENSE_TIME * (size / 3 + long_rows) + ENTRY_TIME / 8)
    return Cost(time, DENSE_BYTES * size * (size + long_rows))


def plan_layers(pattern: Any, to_beat: float) -> Layers | None:
    """The quickest layers for ``factor_layers``, if they take less time than ``to_beat``."""
    remaining, spent = np.arange(pattern.shape[0]), LAYER_TIME
    layers: list[Indices] = []
    best = None
    while True:
        size, degree = len(remaining), np.diff(pattern.indptr).astype(float)
        spent += ENTRY_TIME * pattern.nnz
        core = dense_cost(size)
        if spent + core.time < to_beat:
            to_beat, order = spent + core.time, np.concatenate([*layers, remaining])
            best = Layers(order, [len(layer) for layer in layers], Cost(to_beat, core.memory))
        if spent >= to_beat or len(layers) == MOST_LAYERS:
            return best
        # A last layer that touches much of the core is quicker as one dense product.
        wide = _unconnected(pattern, degree <= size / 2)
        count = int(wide.sum())
        core = dense_cost(size - count, 2 * count)
        time = spent + LAYER_TIME + core.time + ENTRY_TIME / 4 * count * (size - count)
        if 0 < count < size and time < to_beat:
            to_beat, order = time, np.concatenate([*layers, remaining[wide], remaining[~wide]])
            best = Layers(order, [*map(len, layers), count], Cost(time, core.memory), True)
        chosen = _unconnected(pattern, degree <= min(size / 20, 3 * np.median(degree)))
        products = (degree[chosen] ** 2).sum()
        spent += LAYER_TIME + PRODUCT_TIME * products
        if chosen.sum() < size / 20 or spent >= to_beat or products > 16 * pattern.nnz + 1e7:
            return best
        layers.append(remaining[chosen])
        remaining, rest = remaining[~chosen], pattern[~chosen]
        border = rest[:, chosen]
        pattern = sp.csr_array(rest[:, ~chosen] + border @ border.T)


def _envelope(pattern: Any) -> Any:
    """Operations and entries of a banded factor, which a minimum-degree order seldom exceeds."""
    size = pattern.shape[0]
    hub = np.diff(pattern.indptr) > max(40, 10 * pattern.nnz / size)
    if hub.any():
        pattern = pattern[~hub][:, ~hub]
    position = np.argsort(reverse_cuthill_mckee(sp.csr_matrix(pattern), symmetric_mode=True))
    first = np.minimum.reduceat(position[pattern.indices], pattern.indptr[:-1])
    hubs = float(hub.sum())
    width = position - first + hubs
    return np.array([(width**2).sum() + hubs**3 / 3, width.sum() + hubs**2 / 2])


def _unconnected(pattern: Any, allowed: Mask) -> Mask:
    """Allowed unknowns of which no two are neighbours, those of low degree first."""
    size = pattern.shape[0]
    priority = np.diff(pattern.indptr) + np.random.default_rng(0).permutation(size) / size
    chosen = np.zeros(size, bool)
    for _ in range(4):
        rank = np.where(allowed, priority, np.inf)
        chosen |= allowed & (
            np.minimum.reduceat(rank[pattern.indices], pattern.indptr[:-1]) == rank
        )
        allowed = allowed & ~(pattern @ chosen)
    return chosen
