"""Branch and bound over the pairs that a piece leaves free."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_lpcc.pieces.lp import ZERO, PieceLP, Vertex, just_below
from pyomo_lpcc.pieces.ranges import FREE, Piece, piece_of


@dataclass(frozen=True)
class _Node:
    piece: Piece
    bound: float = -np.inf
    pair: int = -1  # the pair just pinned, and how far its side was from zero
    distance: float = 0.0


class PseudoCosts:
    """The mean rise of the objective for each unit by which a side was forced down."""

    def __init__(self, pairs: int) -> None:
        self._total, self._count = np.zeros((2, pairs)), np.zeros((2, pairs))

    def learn(self, side: int, pair: int, rate: float) -> None:
        if np.isfinite(rate):
            self._total[side, pair] += max(rate, 0.0)
            self._count[side, pair] += 1

    def rises(self, pairs: np.ndarray, sides: np.ndarray) -> np.ndarray:
        typical = (self._total.sum() + 1e-6) / max(self._count.sum(), 1)
        return sides * (self._total[:, pairs] + 0.1 * typical) / (self._count[:, pairs] + 0.1)


class Tree:
    """A depth-first search for ever better complete pieces.

    ``value`` is the best known, and ``below(value)`` what a point must beat to matter.
    Once the tree is ``exhausted``, no point of ``root`` is lower than ``floor``.
    """

    def __init__(
        self,
        lp: PieceLP,
        root: Piece,
        value: float,
        below: Callable[[float], float] = just_below,
        costs: PseudoCosts | None = None,
    ) -> None:
        self.lp, self.below, self.cutoff = lp, below, below(value)
        self.value = self.floor = value
        self._costs = costs or PseudoCosts(len(root))
        self._open = [_Node(root)]
        self._doubtful = False

    @property
    def exhausted(self) -> bool:
        return not self._open and not self._doubtful

    def search(self, nodes: int) -> Iterator[Vertex | None]:
        """Yield, for each node, the better vertex that it gave or None."""
        last = self.lp.solves + nodes
        while self._open and self.lp.solves < last:
            node = self._open[-1]
            found, children = self._visit(node)
            self._open[-1:] = children
            if found is not None:
                self.value, self.cutoff = found.value, self.below(found.value)
                self.floor = min(self.floor, found.value)
            yield found

    def _visit(self, node: _Node) -> tuple[Vertex | None, list[_Node]]:
        if node.bound >= self.cutoff:
            return self._close(node.bound, None)
        vertex = self.lp.solve(node.piece, self.value)
        free = np.flatnonzero(node.piece == FREE)
        if node.distance > ZERO:
            rise = min(vertex.value, self.cutoff) - node.bound
            self._costs.learn(node.piece[node.pair], node.pair, rise / node.distance)
        if self._is_unsettled(vertex):
            self._doubtful = True
        if vertex.value >= self.cutoff:
            return self._close(vertex.value, None)
        if not len(free):
            return vertex, []
        sides = np.maximum([vertex.a[free], vertex.b[free]], 0.0)
        overlapping = sides.min(axis=0) > ZERO
        found = None
        if not overlapping.any():
            piece = node.piece.copy()
            piece[free] = piece_of(*sides)
            leaf = self.lp.solve(piece)
            found = leaf if leaf.value < self.cutoff else None
            if found and self.below(found.value) <= vertex.value:
                return self._close(vertex.value, found)
        rises = self._costs.rises(free, sides)
        choice = int(np.argmax(np.where(overlapping, rises[0] * rises[1], sides.min(axis=0) - 1)))
        children = []
        for side in np.argsort(-rises[:, choice]):
            piece = node.piece.copy()
            piece[free[choice]] = side
            children.append(_Node(piece, vertex.value, free[choice], sides[side, choice]))
        return found, children

    def _close(self, bound: float, found: Vertex | None) -> tuple[Vertex | None, list[_Node]]:
        self.floor = min(self.floor, bound)
        return found, []

    def _is_unsettled(self, vertex: Vertex) -> bool:
        """With no point in hand the search may end by claiming there is none, so it checks proofs."""
        if vertex.status == "infeasible" and self.cutoff == np.inf:
            return not self.lp.proves_infeasible(vertex.piece)
        return vertex.status == "unknown"
