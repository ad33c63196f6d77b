"""Plans the factorisation of ``layers.py``: which unknowns go in each layer, and in the core.

QDLDL is slow where a factor fills in, and LAPACK wastes time where it does not. So unknowns with
few neighbours are eliminated first, in layers, and LAPACK factors the core that is left. The plan
adds one layer at a time, and prices a few shapes of core after each. It needs only the *pattern*:
a symmetric boolean matrix with a full diagonal, which is true where the matrix has an entry.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.linalg.fill import Cost, band_order, dense_cost, hubs
from pyomo_lpcc.linalg.layers import Core, Layer
from pyomo_lpcc.linalg.settings import COSTS, PLANNING
from pyomo_lpcc.problem import Indices, Mask, Vector


@dataclass(frozen=True)
class Plan:
    """Holds the layers to eliminate in turn, the core that they leave, and the predicted cost."""

    layers: list[Layer]
    core: Core
    cost: Cost


def plan_layers(pattern: sp.csr_array, primal_count: int, to_beat: Cost) -> Plan | None:
    """Return a plan that is quicker than ``to_beat`` and takes no more memory, or None.

    The first ``primal_count`` unknowns are the primal ones, whose pivots are positive. Once there
    is a plan, layers are added only for as long as each makes it quicker.

    ``pattern`` marks the symmetric matrix's entries. A layer is a set of unknowns, no two joined by
    an entry, that are eliminated together. The core is what the layers leave for LAPACK.
    """
    remaining = np.arange(pattern.shape[0])  # the original number of each unknown in ``pattern``
    layers: list[Layer] = []
    layers_cost = Cost(time=2 * COSTS.layer_time + COSTS.entry_time / 2 * pattern.nnz, memory=0.0)
    best = None
    while True:
        for band, width in _candidate_bands(pattern, remaining < primal_count):
            cost = layers_cost + _core_cost(len(band), width, len(remaining) - len(band))
            if cost.time < to_beat.time and cost.memory <= to_beat.memory:
                rest = np.delete(remaining, band)
                is_primal = rest < primal_count
                core = Core(remaining[band], width, rest[is_primal], rest[~is_primal])
                best = Plan(list(layers), core, cost)
                to_beat = Cost(cost.time, to_beat.memory)
        last_layer_was_useless = best is not None and len(best.layers) < len(layers)
        if last_layer_was_useless or len(layers) == PLANNING.most_layers:
            return best

        degrees = np.diff(pattern.indptr).astype(float)
        chosen = _independent_set(pattern, degrees <= _highest_degree_in_layer(degrees))
        if not len(remaining) / PLANNING.least_layer_one_in <= chosen.sum() < len(remaining):
            return best
        layers_cost = layers_cost + _layer_cost(degrees[chosen])
        if layers_cost.time >= to_beat.time or layers_cost.memory > to_beat.memory:
            return best

        border = pattern[chosen][:, ~chosen]
        pivots = remaining[chosen]
        remaining = remaining[~chosen]
        owner = np.repeat(np.arange(len(pivots)), np.diff(border.indptr))
        layers.append(Layer(pivots, owner, remaining[border.indices]))
        # Eliminating an unknown makes neighbours of all its neighbours.
        pattern = pattern[~chosen][:, ~chosen] + border.T.tocsr() @ border


def _highest_degree_in_layer(degrees: Vector) -> float:
    """Return the most entries that an unknown's row may have, if it is to join the next layer.

    ``degrees`` holds that number for each remaining unknown. A layer is a set of unknowns, no two
    joined by an entry, that are eliminated together. The core is what the layers leave for LAPACK.
    """
    # Beyond this degree, its products cost more than leaving the unknown in a dense core.
    break_even = len(degrees) * np.sqrt(2 * COSTS.dense_operation_time / COSTS.product_time)
    return min(break_even, PLANNING.degree_over_median * np.median(degrees))


def _layer_cost(degrees: Vector) -> Cost:
    """Predict the cost of eliminating unknowns whose rows have these numbers of entries."""
    products = (degrees**2).sum() / 2
    time = COSTS.layer_time + COSTS.product_time * products + COSTS.entry_time * degrees.sum()
    return Cost(time, COSTS.product_bytes * products)


def _candidate_bands(pattern: sp.csr_array, is_primal: Mask) -> Iterator[tuple[Indices, int]]:
    """Yield ordered sets of primal unknowns that could be the core's band, each with its width.

    The width is the number of diagonals below the main one. The candidates are no band at all, a
    diagonal, and all primal unknowns except those with very many neighbours. The core is the part
    of the matrix that is left for LAPACK, and ``pattern`` marks its entries.
    """
    yield np.zeros(0, np.intp), 0
    yield np.flatnonzero(_independent_set(pattern, is_primal)), 0
    members = np.flatnonzero(is_primal & ~hubs(pattern))
    # A band with a long border saves little, and the order takes time to find.
    if len(members) > PLANNING.least_band_share * len(is_primal):
        order, reach = band_order(pattern[members][:, members])
        yield members[order], int(reach.max())


def _core_cost(band_size: int, width: int, rest_size: int) -> Cost:
    """Predict the cost of factoring a band with ``width`` subdiagonals, and then a dense rest."""
    entries = band_size * (width + 1.0)
    time = entries * (COSTS.band_operation_time * width + COSTS.entry_time / 5 + rest_size)
    if width > 0:
        # LAPACK goes through a band column by column, whereas a diagonal is one array operation.
        time += COSTS.entry_time * band_size
    return dense_cost(rest_size, band_size) + Cost(time, COSTS.dense_entry_bytes * entries)


def _independent_set(pattern: sp.csr_array, allowed: Mask) -> Mask:
    """Choose ``allowed`` unknowns of which no two are neighbours, preferring those of low degree.

    Each round takes every allowed unknown that ranks before all its allowed neighbours. Two
    unknowns are neighbours if ``pattern`` has an entry that joins them. The result is a mask.
    """
    size = pattern.shape[0]
    tie_breaker = np.random.default_rng(0).permutation(size) / size
    priority = np.diff(pattern.indptr) + tie_breaker
    chosen = np.zeros(size, bool)
    for _ in range(PLANNING.independent_set_rounds):
        if not allowed.any():
            break
        rank = np.where(allowed, priority, np.inf)
        best_rank_nearby = np.minimum.reduceat(rank[pattern.indices], pattern.indptr[:-1])
        chosen |= allowed & (best_rank_nearby == rank)
        allowed = allowed & ~(pattern @ chosen)
    return chosen
