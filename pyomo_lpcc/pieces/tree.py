"""Branch and bound over the pairs that a piece leaves free."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_lpcc.pieces.lp import ZERO, PieceLP, Vertex, just_below
from pyomo_lpcc.pieces.nogoods import Nogoods
from pyomo_lpcc.pieces.ranges import FREE, Piece, piece_of
from pyomo_lpcc.problem import Indices, Vector


@dataclass(frozen=True)
class _Node:
    choices: Piece  # for the root's free pairs only
    bound: float = -np.inf
    branched: int = -1  # the pair just pinned, and how far its side was from zero
    distance: float = 0.0


class PseudoCosts:
    """The mean rise of the objective for each unit by which a side was forced down."""

    def __init__(self, pairs: int) -> None:
        self._total, self._count = np.zeros((2, pairs)), np.zeros((2, pairs))

    def learn(self, side: int, pair: int, rate: float) -> None:
        if np.isfinite(rate):
            self._total[side, pair] += max(rate, 0.0)
            self._count[side, pair] += 1

    def rises(self, pairs: Indices, sides: Vector) -> Vector:
        typical = (self._total.sum() + 1e-6) / max(self._count.sum(), 1)
        return sides * (self._total[:, pairs] + 0.1 * typical) / (self._count[:, pairs] + 0.1)


class Tree:
    """Dives from the open node of least bound, for ever better complete pieces.

    ``value`` is the best known, and ``below(value)`` what a point must beat to matter.
    """

    def __init__(
        self,
        lp: PieceLP,
        root: Piece,
        value: float,
        below: Callable[[float], float] = just_below,
        costs: PseudoCosts | None = None,
    ) -> None:
        self._lp, self._root, self._below = lp, root, below
        self._pairs = np.flatnonzero(root == FREE)
        self._costs, self._nogoods = costs or PseudoCosts(len(root)), Nogoods(len(self._pairs))
        self._next: _Node | None = _Node(root[self._pairs])
        self._open: list[tuple[float, int, _Node]] = []
        self._order = itertools.count(0, -1)
        self._value = self._closed_at = np.inf
        self._doubtful = False
        self.improve(value)

    def improve(self, value: float) -> None:
        self._value = min(self._value, value)
        self._cutoff = self._below(self._value)

    @property
    def finished(self) -> bool:
        return self._next is None

    @property
    def exhausted(self) -> bool:
        """Whether every node is closed, and none of them by an LP that failed."""
        return self.finished and not self._doubtful

    @property
    def floor(self) -> float:
        """No point of the root is lower than this."""
        waiting = [node.bound for _, _, node in self._open] + (
            [self._next.bound] if self._next else []
        )
        return min(self._closed_at, self._value, *waiting)

    def search(self, nodes: int) -> Iterator[Vertex | None]:
        """Yield, for each node, the better vertex that it gave or None."""
        last = self._lp.solves + nodes
        while self._next is not None and self._lp.solves < last:
            found, children = self._visit(self._next)
            if children:
                # Until there is a point to beat, going deep finds one soonest.
                key = children[1].bound if self._value < np.inf else 0.0
                heapq.heappush(self._open, (key, next(self._order), children[1]))
                self._next = children[0]
            else:
                self._next = heapq.heappop(self._open)[2] if self._open else None
            if found is not None:
                self.improve(found.value)
            yield found

    def _visit(self, node: _Node) -> tuple[Vertex | None, list[_Node]]:
        if node.bound >= self._cutoff:
            return self._close(node.bound)
        choices = self._nogoods.propagate(node.choices)
        if choices is None:
            return self._close(np.inf)
        vertex = self._lp.solve(self._piece(choices), self._value)
        if node.distance > ZERO:
            rise = min(vertex.value, self._cutoff) - node.bound
            self._costs.learn(
                choices[node.branched], self._pairs[node.branched], rise / node.distance
            )
        if vertex.value >= self._cutoff:
            return self._prune(node, vertex)
        free = np.flatnonzero(choices == FREE)
        if not len(free):
            return self._close(vertex.value, vertex)
        sides = np.maximum([vertex.a[self._pairs[free]], vertex.b[self._pairs[free]]], 0.0)
        found = None
        if sides.min(axis=0).max() <= ZERO:
            complete = choices.copy()
            complete[free] = piece_of(*sides)
            leaf = self._lp.solve(self._piece(complete))
            found = leaf if leaf.value < self._cutoff else None
            if found and self._below(found.value) <= vertex.value:
                return self._close(vertex.value, found)
        return found, self._branch(choices, free, sides, vertex.value)

    def _branch(self, choices: Piece, free: Indices, sides: Vector, bound: float) -> list[_Node]:
        """The two children, the more promising first."""
        rises, overlap = self._costs.rises(self._pairs[free], sides), sides.min(axis=0)
        best = int(np.argmax(np.where(overlap > ZERO, rises[0] * rises[1], overlap - 1)))
        children = []
        for side in np.argsort(rises[:, best]):
            child = choices.copy()
            child[free[best]] = side
            children.append(_Node(child, bound, free[best], sides[side, best]))
        return children

    def _prune(self, node: _Node, vertex: Vertex) -> tuple[None, list[_Node]]:
        """Keep the sides that the LP's proof rests on, if that proof checks."""
        bound, sides = self._lp.proven_bound(vertex)
        if bound >= self._cutoff:
            self._nogoods.add(sides.reshape(2, -1)[:, self._pairs].ravel())
            return self._close(bound)
        # A search without a point may end by claiming there is none, so it trusts nothing.
        if vertex.status == "unknown" or self._value == np.inf:
            self._doubtful = True
            return self._close(node.bound)
        return self._close(vertex.value)

    def _close(self, bound: float, found: Vertex | None = None) -> tuple[Any, list[_Node]]:
        self._closed_at = min(self._closed_at, bound)
        return found, []

    def _piece(self, choices: Piece) -> Piece:
        piece = self._root.copy()
        piece[self._pairs] = choices
        return piece
