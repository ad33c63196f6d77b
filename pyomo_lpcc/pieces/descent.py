"""Descent across neighbouring pieces, and the certificate that none is left."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_lpcc.pieces.lp import ZERO, PieceLP, Vertex, just_below
from pyomo_lpcc.pieces.ranges import FREE, LEFT, Ranges
from pyomo_lpcc.pieces.tree import Tree
from pyomo_lpcc.problem import Mask
from pyomo_lpcc.result import Stationarity

NEGATIVE = -1e-8
# Switching gives up after this many rounds in a row that gain nothing.
IDLE_ROUNDS = 3


def degenerate(vertex: Vertex) -> Mask:
    return np.maximum(vertex.a, vertex.b) <= ZERO


def _switchable(ranges: Ranges, vertex: Vertex) -> Mask:
    """Degenerate pairs whose pinned side would rather grow."""
    duals = ranges.multipliers(vertex.piece, vertex.duals)
    return degenerate(vertex) & (np.where(vertex.piece == LEFT, duals.left, duals.right) < NEGATIVE)


def is_strong(ranges: Ranges, vertex: Vertex) -> bool:
    return not _switchable(ranges, vertex).any()


def descend(lp: PieceLP, vertex: Vertex) -> Iterator[Vertex]:
    """Switch degenerate pairs, which keeps the point feasible, and yield each new vertex."""
    idle = 0
    while idle < IDLE_ROUNDS and (switch := _switchable(lp.ranges, vertex)).any():
        neighbour = lp.solve(vertex.piece ^ switch)
        if neighbour.status != "optimal" or just_below(neighbour.value) > vertex.value:
            break
        idle = 0 if neighbour.value < just_below(vertex.value) else idle + 1
        vertex = neighbour
        yield vertex


def certify(lp: PieceLP, vertex: Vertex, nodes: int) -> tuple[Vertex, Stationarity | None]:
    """The point's class, or else a better vertex, or the same one if ``nodes`` do not settle it.

    Every piece through the point lies in the LP that frees its degenerate pairs. If the
    point solves that LP it is strongly stationary; if it solves each piece, B-stationary.
    """
    if is_strong(lp.ranges, vertex):
        return vertex, "strong"
    around = np.where(degenerate(vertex), np.int8(FREE), vertex.piece)
    relaxed = lp.solve(around)
    if relaxed.status == "optimal" and relaxed.value >= just_below(vertex.value):
        return replace(vertex, duals=relaxed.duals), "strong"
    tree = Tree(lp, around, vertex.value)
    for better in filter(None, tree.search(nodes)):
        return better, None
    return vertex, "B" if tree.exhausted else None
