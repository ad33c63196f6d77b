"""Predicts a factor's time and memory from the pattern alone, to choose a method or to refuse.

A *pattern* is a symmetric boolean matrix with a full diagonal, which is true where the matrix has
an entry. Two unknowns are *neighbours* if an entry joins them. The *fill* is the entries that the
factor has beyond the matrix's own. A factor with c[j] entries in column j takes about sum(c^2)
operations.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pyomo_lpcc.linalg.column_counts import column_counts
from pyomo_lpcc.linalg.settings import COSTS
from pyomo_lpcc.problem import Indices, Mask


@dataclass(frozen=True)
class Cost:
    """Holds the predicted time, in nanoseconds, and memory, in bytes, of one factorisation."""

    time: float
    memory: float

    def __add__(self, other: Cost) -> Cost:
        """Return the cost of doing both."""
        return Cost(self.time + other.time, self.memory + other.memory)


def require_memory(needed: float, limit: float) -> None:
    """Raise ``MemoryError``, with advice for the user, if a factor needs too many bytes."""
    if needed > limit:
        raise MemoryError(
            f"A factor of this problem's Newton matrix would take about {needed / 1e9:.3g} GB, "
            f"and memory_limit is {limit / 1e9:.3g} GB. Raise memory_limit if the machine has "
            "the room, or write the model so that fewer variables share constraints."
        )


def sparse_cost(pattern: sp.csr_array) -> Cost:
    """Predict the cost of QDLDL's factor of a matrix with this symmetric pattern.

    A quick estimate from a banded order serves if that is nearly as cheap as reading the matrix.
    Otherwise the fill is counted under the approximate minimum degree order that QDLDL uses.
    """
    operations, entries = _banded_estimate(pattern)
    reading_time = COSTS.exact_count_passes * COSTS.entry_time * pattern.nnz
    if COSTS.sparse_operation_time * operations > reading_time:
        counts = column_counts(pattern)
        operations = float(counts @ counts)
        entries = counts.sum()
    arithmetic_time = COSTS.sparse_operation_time * operations
    handling_time = COSTS.entry_time * (pattern.nnz + entries) / 3
    return Cost(arithmetic_time + handling_time, COSTS.sparse_entry_bytes * entries)


def dense_cost(size: float, long_rows: float = 0.0) -> Cost:
    """Predict the cost of LAPACK's factor of a dense matrix with ``size`` rows.

    That includes first adding the outer products of ``long_rows`` full vectors to the matrix.
    """
    time_per_entry = COSTS.dense_operation_time * (size / 3 + long_rows) + COSTS.entry_time / 8
    return Cost(size**2 * time_per_entry, COSTS.dense_entry_bytes * size * (size + long_rows))


def hubs(pattern: sp.csr_array) -> Mask:
    """Mark the unknowns that have far more neighbours than most, and so would widen any band."""
    threshold = max(COSTS.hub_degree, COSTS.hub_ratio * pattern.nnz / pattern.shape[0])
    return np.diff(pattern.indptr) > threshold


def band_order(pattern: sp.csr_array) -> tuple[Indices, Indices]:
    """Order the unknowns to give a narrow band, by the reverse Cuthill-McKee method.

    Return the order and, for each unknown, how far before it its earliest neighbour then comes.
    """
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    earliest_neighbour = np.minimum.reduceat(position[pattern.indices], pattern.indptr[:-1])
    return order, position - earliest_neighbour


def _banded_estimate(pattern: sp.csr_array) -> tuple[float, float]:
    """Return the operations and the entries of a factor in a banded order, with the hubs last.

    A hub is an unknown with very many neighbours. A minimum degree order seldom does worse.
    """
    is_hub = hubs(pattern)
    hub_count = float(is_hub.sum())
    if hub_count:
        pattern = pattern[~is_hub][:, ~is_hub]
    _, reach = band_order(pattern)
    widths = reach + hub_count
    operations = (widths**2).sum() + hub_count**3 / 3
    entries = widths.sum() + hub_count**2 / 2
    return operations, entries
