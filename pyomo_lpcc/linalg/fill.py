"""Predicts a factor's fill from the pattern alone, to choose a method or refuse."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pyomo_lpcc.problem import Indices, Mask

# How many of LAPACK's operations take the time of one of QDLDL's.
DENSE_SPEEDUP = 12
# The cost of handling one layer in SciPy, in QDLDL's operations.
LAYER_OVERHEAD = 2e6
DENSE_BYTES, SPARSE_BYTES = 16, 16
MOST_LAYERS = 12


@dataclass(frozen=True)
class Layers:
    """An order that lists each layer of unconnected unknowns, and last the dense core."""

    order: Indices
    sizes: list[int]


def require_memory(needed: float, limit: float) -> None:
    if needed > limit:
        raise MemoryError(
            f"A factor of this problem's Newton matrix would take about {needed / 1e9:.3g} GB, "
            f"and memory_limit is {limit / 1e9:.3g} GB. Raise memory_limit if the machine has "
            "the room, or write the model so that fewer variables share constraints."
        )


def plan_layers(pattern: Any, memory: float) -> Layers | None:
    """Layers for ``factor_layers``, or None where QDLDL is the better choice."""
    remaining = np.arange(pattern.shape[0])
    layers: list[Indices] = []
    spent, sparse = np.zeros(2), np.full(2, np.inf)
    most_entries = 4 * pattern.nnz + 2e6
    while True:
        size, degree = len(remaining), np.diff(pattern.indptr).astype(float)
        sparse = np.minimum(sparse, spent + _envelope(pattern))
        operations, sparse_bytes = sparse[0], sparse[1] * SPARSE_BYTES
        overhead = LAYER_OVERHEAD * (1 + len(layers))
        if sparse_bytes <= memory and operations < overhead + _dense_operations(size / 2):
            return None
        chosen = _unconnected(pattern, degree <= min(size / 20, 3 * np.median(degree)))
        work = np.array([(degree[chosen] ** 2).sum(), degree[chosen].sum()])
        if chosen.sum() < size / 20 or len(layers) == MOST_LAYERS or work[0] > 4 * most_entries:
            break
        layers.append(remaining[chosen])
        remaining, spent = remaining[~chosen], spent + work
        rest = pattern[~chosen]
        border = rest[:, chosen]
        pattern = sp.csr_array(rest[:, ~chosen] + border @ border.T)
    dense_bytes = DENSE_BYTES * float(size) ** 2
    require_memory(min(dense_bytes, sparse_bytes), memory)
    dense_is_faster = overhead + _dense_operations(size) < operations
    if dense_bytes > memory or (sparse_bytes <= memory and not dense_is_faster):
        return None
    return Layers(np.concatenate([*layers, remaining]), [len(layer) for layer in layers])


def _dense_operations(size: float) -> float:
    return float(size) ** 3 / 3 / DENSE_SPEEDUP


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
