"""Factors a sparse quasi-definite matrix by eliminating layers, down to a core for LAPACK.

Two unknowns are *neighbours* if an entry joins them. Eliminating unknown k, whose pivot is A[k, k],
updates the entry of every two of its neighbours i and j::

    A[i, j] -= A[i, k] A[k, j] / A[k, k]

A *layer* is a set of unknowns of which no two are neighbours, so a few array operations eliminate
them all. Where each product goes is worked out once, from the pattern. The *core* is the unknowns
that are left after the last layer. ``plan.py`` chooses the layers and the core.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError

from pyomo_lpcc.linalg.factors import BandedBlocks, Solve, factor_banded, factor_dense
from pyomo_lpcc.problem import Indices, Vector

# The field of ``BandedBlocks`` that holds an entry, by the groups of its earlier and its later
# unknown. The groups are band, primal and dual.
_BLOCK_OF_GROUPS = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


@dataclass(frozen=True)
class Layer:
    """Lists unknowns that are eliminated together, and their *border*: the entries to later ones.

    Border entry e joins the unknown ``pivots[owner[e]]`` to the unknown ``neighbour[e]``. The
    entries are sorted by owner.
    """

    pivots: Indices
    owner: Indices
    neighbour: Indices


@dataclass(frozen=True)
class Core:
    """Lists the unknowns that the layers leave, in three groups.

    The primal unknowns ``band`` form a band with ``width`` diagonals below the main one. The other
    primal unknowns, and the dual ones, are treated as dense.
    """

    band: Indices
    width: int
    primal: Indices
    dual: Indices


@dataclass(frozen=True)
class _Products:
    """Lists the products of two border entries that the elimination of one layer subtracts."""

    counts: Indices  # by border entry: in how many products it is the first factor
    partners: Indices  # by product: the border entry that is the second factor
    slots: Indices  # by product: the slot that it is subtracted from


@dataclass(frozen=True)
class _FactoredLayer:
    """Holds one layer's part of the LDL' factor."""

    layer: Layer
    sources: Indices  # by border entry: the unknown of the layer that it belongs to
    pivot_values: Vector  # the entries of D
    multipliers: Vector  # the entries of L: each border entry over its pivot


class Elimination:
    """Factors matrices of one symmetric pattern by layers and a core.

    One working array holds the first layer's pivots and its border, then those of the next layer,
    and last the six dense blocks of the core. An entry's index in that array is its *slot*. An
    unknown's position in the order of elimination is its *rank*.
    """

    def __init__(self, layers: list[Layer], core: Core, rows: Indices, columns: Indices) -> None:
        """Lay out the working array, for a matrix with one triangle at ``rows`` and ``columns``.

        A layer is a set of unknowns, no two joined by an entry, that are eliminated together. The
        core is what the layers leave for LAPACK. The array holds each layer's pivots and entries,
        and then the core's blocks. An unknown's rank is its place in the order of elimination.
        """
        self.layers = layers
        self.core = core
        self._core_unknowns = np.concatenate([core.band, core.primal, core.dual])
        order = np.concatenate([*(layer.pivots for layer in layers), self._core_unknowns])
        self._rank = np.argsort(order)
        self._sources = [layer.pivots[layer.owner] for layer in layers]

        # The slot of an entry in a layer is found by a binary search for its key.
        keys = [np.zeros(0, np.int64)]
        for layer, sources in zip(layers, self._sources, strict=True):
            keys.append(self._key(self._rank[layer.pivots], self._rank[layer.pivots]))
            keys.append(self._key(self._rank[sources], self._rank[layer.neighbour]))
        self._layer_starts = np.cumsum([len(part) for part in keys])
        self._slot_of_key = np.argsort(np.concatenate(keys))
        self._sorted_keys = np.concatenate(keys)[self._slot_of_key]

        band_size = len(core.band)
        primal_size = len(core.primal)
        dual_size = len(core.dual)
        self._block_shapes = [  # in the order of ``BandedBlocks``
            (core.width + 1, band_size),
            (band_size, primal_size),
            (band_size, dual_size),
            (primal_size, primal_size),
            (dual_size, primal_size),
            (dual_size, dual_size),
        ]
        block_sizes = [height * width for height, width in self._block_shapes]
        self._block_starts = np.cumsum([len(self._sorted_keys), *block_sizes])

        self._entry_slots = self._slots(rows, columns)
        self._products = [self._products_of(layer) for layer in layers]

    def _key(self, earlier_rank: Indices, later_rank: Indices) -> Indices:
        """Return one integer for each entry, which identifies it by the ranks of its unknowns.

        An unknown's rank is its place in the order of elimination.
        """
        return earlier_rank.astype(np.int64) * len(self._rank) + later_rank

    def _slots(self, rows: Indices, columns: Indices) -> Indices:
        """Return where the working array keeps each entry (row, column), or its mirror image."""
        row_ranks = self._rank[rows]
        column_ranks = self._rank[columns]
        earlier = np.minimum(row_ranks, column_ranks)
        later = np.maximum(row_ranks, column_ranks)
        first_core_rank = len(self._rank) - len(self._core_unknowns)
        slots = np.empty(len(rows), np.intp)

        in_layer = earlier < first_core_rank
        keys = self._key(earlier[in_layer], later[in_layer])
        slots[in_layer] = self._slot_of_key[self._sorted_keys.searchsorted(keys)]

        in_core = ~in_layer
        slots[in_core] = self._core_slots(
            earlier[in_core] - first_core_rank, later[in_core] - first_core_rank
        )
        return slots

    def _core_slots(self, i: Indices, j: Indices) -> Indices:
        """Return where the working array keeps each entry (i, j) of the core, given i <= j.

        i and j count along the core's unknowns: the band, then the primal, then the dual ones.
        """
        band_size = len(self.core.band)
        primal_size = len(self.core.primal)
        dual_size = len(self.core.dual)
        group = np.repeat(np.arange(3, dtype=np.int8), [band_size, primal_size, dual_size])
        block = _BLOCK_OF_GROUPS[group[i], group[j]]

        # For each of the six blocks: its first i and j, and the slots that a step in each moves by.
        # The band keeps (i, j) at i (width + 1) + (j - i), which is i width + j.
        first_primal = band_size
        first_dual = band_size + primal_size
        first_i = np.array([0, 0, 0, first_primal, first_primal, first_dual])
        first_j = np.array([0, first_primal, first_dual, first_primal, first_dual, first_dual])
        i_stride = np.array([self.core.width, 1, 1, primal_size, dual_size, dual_size])
        j_stride = np.array([1, band_size, band_size, 1, 1, 1])
        offset = self._block_starts[:-1] - i_stride * first_i - j_stride * first_j
        return offset[block] + i_stride[block] * i + j_stride[block] * j

    def _products_of(self, layer: Layer) -> _Products:
        """List the products that eliminating the layer subtracts, and the slot of each.

        Each border entry is multiplied by itself and by the earlier entries of the same pivot. A
        border entry joins one of the layer's pivots to a later unknown, and a slot is an index in
        the working array.
        """
        first_of_pivot = layer.owner.searchsorted(layer.owner)
        counts = np.arange(1, len(first_of_pivot) + 1) - first_of_pivot
        first_product = np.cumsum(counts) - counts
        partners = np.arange(counts.sum()) - np.repeat(first_product - first_of_pivot, counts)
        slots = self._slots(np.repeat(layer.neighbour, counts), layer.neighbour[partners])
        return _Products(counts, partners, slots)

    def factor(self, entries: Vector, primal_count: int | None = None) -> Solve:
        """Factor the matrix with these entries, and return a function that solves with it.

        ``entries`` follow the rows and columns that the constructor was given. With a
        ``primal_count``, raise ``LinAlgError`` unless just that many leading unknowns have positive
        pivots. Without one, only the signs in the core are checked.

        A layer is a set of unknowns, no two joined by an entry, that are eliminated together. The
        core is what the layers leave for LAPACK.
        """
        values = np.zeros(self._block_starts[-1])
        values[self._entry_slots] = entries
        factored = []
        for index, layer in enumerate(self.layers):
            start, middle, end = self._layer_starts[2 * index : 2 * index + 3]
            pivot_values = values[start:middle]
            border = values[middle:end]
            if primal_count is not None:
                is_primal = layer.pivots < primal_count
                if ((pivot_values > 0) != is_primal).any():
                    raise LinAlgError("a pivot has the wrong sign")
            multipliers = border / pivot_values[layer.owner]
            products = self._products[index]
            np.subtract.at(
                values,
                products.slots,
                np.repeat(multipliers, products.counts) * border[products.partners],
            )
            factored.append(_FactoredLayer(layer, self._sources[index], pivot_values, multipliers))
        solve_core = self._factor_core(values)

        def solve(rhs: Vector) -> Vector:
            """Substitute forward through the layers, solve for the core, and substitute back."""
            x = rhs.copy()
            for part in factored:
                np.subtract.at(x, part.layer.neighbour, part.multipliers * x[part.sources])
                x[part.layer.pivots] /= part.pivot_values
            x[self._core_unknowns] = solve_core(x[self._core_unknowns])
            for part in reversed(factored):
                np.subtract.at(x, part.sources, part.multipliers * x[part.layer.neighbour])
            return x

        return solve

    def _factor_core(self, values: Vector) -> Solve:
        """Factor the core's blocks in place in the working array, and return their solver.

        The core is the unknowns that are left once all layers are eliminated, and ``values`` is the
        working array.
        """
        views = []
        for start, (height, width) in zip(self._block_starts[:-1], self._block_shapes, strict=True):
            # Transposing gives a view in Fortran's order.
            views.append(values[start : start + height * width].reshape(width, height).T)
        blocks = BandedBlocks(*views)
        # The dense factorisations take the dual block with its sign reversed.
        blocks.dual[:] *= -1
        if blocks.band.size == 0:
            return factor_dense(blocks.primal, blocks.border, blocks.dual)
        return factor_banded(blocks)
