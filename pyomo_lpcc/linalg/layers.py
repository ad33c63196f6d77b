"""Sparse elimination down to a core that LAPACK factors.

A layer is a set of unknowns of which no two are neighbours, so a few array operations eliminate
them all. Where each product goes is worked out once, from the pattern.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from pyomo_lpcc.linalg.factors import Solve, factor_banded, factor_dense
from pyomo_lpcc.problem import Indices, Vector


@dataclass(frozen=True)
class Layer:
    """Its unknowns, and by entry the place of one of them and a neighbour that comes later."""

    pivots: Indices
    owner: Indices
    neighbour: Indices


@dataclass(frozen=True)
class Core:
    """What the layers leave: a band, with ``width`` diagonals below the main one, and the rest."""

    band: Indices
    width: int
    primal: Indices
    dual: Indices


class Elimination:
    """Factors the matrices whose one triangle has entries at ``rows`` and ``columns``.

    One array holds every layer's pivots and entries, and then the blocks of the core.
    """

    def __init__(self, layers: list[Layer], core: Core, rows: Indices, columns: Indices) -> None:
        self.layers, self.core = layers, core
        self._kept = np.concatenate([core.band, core.primal, core.dual])
        order = np.concatenate([*(layer.pivots for layer in layers), self._kept])
        self._rank = np.argsort(order)
        self._sources = [layer.pivots[layer.owner] for layer in layers]
        keys = [np.zeros(0, np.int64)]
        for layer, source in zip(layers, self._sources, strict=True):
            keys += [self._key(layer.pivots, layer.pivots), self._key(source, layer.neighbour)]
        self._starts = np.cumsum([len(part) for part in keys])
        self._by_key = np.argsort(np.concatenate(keys))
        self._keys = np.concatenate(keys)[self._by_key]
        b, p, d = len(core.band), len(core.primal), len(core.dual)
        self._shapes = [(core.width + 1, b), (b, p), (b, d), (p, p), (d, p), (d, d)]
        self._blocks = np.cumsum([len(self._keys), *(h * w for h, w in self._shapes)])
        self._slots = self._slot(rows, columns)
        self._products = [self._products_in(layer) for layer in layers]

    def _key(self, one: Indices, other: Indices) -> Indices:
        return self._rank[one].astype(np.int64) * len(self._rank) + self._rank[other]

    def _slot(self, one: Indices, other: Indices) -> Indices:
        ranks = self._rank[one], self._rank[other]
        early, late = np.minimum(*ranks), np.maximum(*ranks)
        slots, eliminated = np.empty(len(one), np.intp), len(self._rank) - len(self._kept)
        sparse = early < eliminated
        keys = early[sparse].astype(np.int64) * len(self._rank) + late[sparse]
        slots[sparse] = self._by_key[self._keys.searchsorted(keys)]
        i, j = early[~sparse] - eliminated, late[~sparse] - eliminated
        b, p, d = len(self.core.band), len(self.core.primal), len(self.core.dual)
        # The block that holds (j, i), and how far along it a step in i and a step in j go.
        block = np.where(i < b, 0, np.where(i < b + p, 2, 3)) + (j >= b) + (j >= b + p)
        across = np.array([self.core.width, 1, 1, p, d, d])
        down = np.array([1, b, b, 1, 1, 1])
        origin = across * [0, 0, 0, b, b, b + p] + down * [0, b, b + p, b, b + p, b + p]
        slots[~sparse] = (self._blocks[:-1] - origin)[block] + across[block] * i + down[block] * j
        return slots

    def _products_in(self, layer: Layer) -> tuple[Indices, Indices, Indices]:
        """How many of its pivot's entries each entry multiplies, which, and where that goes."""
        first = layer.owner.searchsorted(layer.owner)
        counts = np.arange(1, len(first) + 1) - first
        partner = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts - first, counts)
        targets = self._slot(np.repeat(layer.neighbour, counts), layer.neighbour[partner])
        return counts, partner, targets

    def factor(self, entries: Vector, positive: int | None = None) -> Solve:
        """Given how many unknowns are primal, it checks the signs of the layers' pivots too."""
        values = np.zeros(self._blocks[-1])
        values[self._slots] = entries
        stages = []
        for index, (layer, source) in enumerate(zip(self.layers, self._sources, strict=True)):
            start, middle, end = self._starts[2 * index : 2 * index + 3]
            counts, partner, targets = self._products[index]
            pivots, border = values[start:middle], values[middle:end]
            if positive is not None and ((pivots > 0) != (layer.pivots < positive)).any():
                raise LinAlgError("a pivot has the wrong sign")
            weights = border / pivots[layer.owner]
            np.subtract.at(values, targets, np.repeat(weights, counts) * border[partner])
            stages.append((layer, source, pivots, weights))
        solve_core = self._factor_core(values)

        def solve(rhs: Vector) -> Vector:
            x = rhs.copy()
            for layer, source, pivots, weights in stages:
                np.subtract.at(x, layer.neighbour, weights * x[source])
                x[layer.pivots] /= pivots
            x[self._kept] = solve_core(x[self._kept])
            for layer, source, _, weights in reversed(stages):
                np.subtract.at(x, source, weights * x[layer.neighbour])
            return x

        return solve

    def _factor_core(self, values: Vector) -> Solve:
        blocks: list[Any] = [
            values[start : start + height * width].reshape(width, height).T
            for start, (height, width) in zip(self._blocks, self._shapes, strict=False)
        ]
        band, first, second, primal, border, dual = blocks
        dual *= -1
        if not band.size:
            return factor_dense(primal, border, dual)
        return factor_banded(band, (first, second), (primal, border, dual))
