"""Branch and bound over the pairs that a piece leaves free, and the integers that a box does."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_lpcc.clock import spend
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.vertex import Vertex
from pyomo_lpcc.problem import Indices, Vector
from pyomo_lpcc.proof.nogoods import Nogoods
from pyomo_lpcc.ranges import FREE, ZERO, Box, Piece, piece_of

# A tree over this few pairs can be searched in full, with bounds or without.
FEW_PAIRS = 8
# Each choice begins with one lesson, of this share of the mean rise.
PRIOR = 0.3


@dataclass(frozen=True)
class _Node:
    choices: Piece  # for the root's free pairs only
    box: Box
    bound: float = -np.inf
    # The choice just made, which way, and how far the parent's point was from meeting it.
    branched: int = -1
    way: int = 0
    distance: float = 0.0
    share: float = 1.0  # of the whole tree, if each node had two equal halves


class PseudoCosts:
    """The mean rise of the objective for each unit by which a choice moved its side or integer.

    The choices are the pairs, and then the integer variables.
    """

    def __init__(self, choices: int) -> None:
        self._total, self._count = np.zeros((2, choices)), np.zeros((2, choices))
        self._sum, self._lessons = 1e-6, 0

    def learn(self, way: int, choice: int, rate: float) -> None:
        if abs(rate) < np.inf:
            self._total[way, choice] += max(rate, 0.0)
            self._count[way, choice] += 1
            self._sum, self._lessons = self._sum + max(rate, 0.0), self._lessons + 1

    def rises(self, choices: Indices, distances: Vector) -> Vector:
        prior = PRIOR * self._sum / max(self._lessons, 1)
        return distances * (self._total[:, choices] + prior) / (self._count[:, choices] + 1)


class Tree:
    """Dives from the open node of least bound, for ever better complete pieces.

    ``value`` is the best known, and ``below(value)`` what a point must beat to matter.
    Only a bound that the judge has checked closes a node.
    """

    def __init__(
        self,
        lp: PieceLP,
        root: Piece,
        box: Box,
        value: float,
        below: Callable[[float], float],
    ) -> None:
        self._lp, self._root, self.below = lp, root, below
        self._pairs, self._integer = np.flatnonzero(root == FREE), lp.ranges.integer
        self._box = lp.ranges.box if box is None else box
        self._costs = PseudoCosts(len(root) + len(self._integer))
        self._nogoods = Nogoods(len(self._pairs))
        self._next: _Node | None = _Node(root[self._pairs], box)
        self._open: list[tuple[float, int, _Node]] = []
        self._pushed, self.share_closed = 0, 0.0
        self.marginal = False  # as an earlier solver of its nodes was
        self._value = self._closed_at = np.inf
        self.improve(value)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lp": None}

    def resume(self, lp: PieceLP, value: float) -> None:
        """Go on with another solver of the same problem, as after being sent to a process."""
        self._lp = lp
        self.improve(value)

    def improve(self, value: float) -> None:
        self._value = min(self._value, value)
        self._cutoff = self.below(self._value)

    @property
    def finished(self) -> bool:
        return self._next is None

    @property
    def exhausted(self) -> bool:
        """Whether every node is closed, and none of them by an LP that failed."""
        return self.finished and self._closed_at >= self._cutoff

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
            self.share_closed += 0.0 if children else self._next.share
            if children:
                # Until there is a point to beat, going deep finds one soonest.
                key = children[1].bound if self._value < np.inf else 0.0
                self._pushed += 1
                heapq.heappush(self._open, (key, -self._pushed, children[1]))
                self._next = children[0]
            else:
                self._next = heapq.heappop(self._open)[2] if self._open else None
            yield found
            if found is not None:
                self.improve(found.value)

    def _visit(self, node: _Node) -> tuple[Vertex | None, list[_Node]]:
        if node.bound >= self._cutoff:
            return self._close(node.bound)
        spend(2e5)
        choices = self._nogoods.propagate(node.choices)
        if choices is None:
            return self._close(np.inf)
        vertex = self._lp.solve(self._piece(choices), node.box, self._value)
        if node.distance > ZERO:
            rise = min(vertex.value, self._cutoff) - node.bound
            self._costs.learn(node.way, node.branched, rise / node.distance)
        bound = max(node.bound, vertex.bound)
        if vertex.bound >= self._cutoff:
            self._remember(vertex)
            return self._close(bound)
        if self._lp.ranges.is_complete(vertex.piece, node.box):
            return self._close(bound, vertex if vertex.value < self._value else None)
        if self._lp.local and vertex.value >= self._cutoff and len(self._pairs) > FEW_PAIRS:
            # With no bound to go by, a poor stationary point is taken for a poor node.
            return self._close(bound)
        free, distances = self._distances(choices, vertex)
        found = None
        if len(vertex.z) and distances.min(axis=0).max() <= ZERO:
            leaf = self._leaf(choices, vertex)
            found = leaf if max(leaf.value, leaf.bound) < self._cutoff else None
            if found and self.below(found.value) <= bound:
                return self._close(bound, found)
        children = self._branch(choices, vertex, free, distances, bound)
        return found, [replace(child, share=node.share / 2) for child in children]

    def _distances(self, choices: Piece, vertex: Vertex) -> tuple[Indices, Vector]:
        """The open choices, and how far the vertex is from each way of making them."""
        free = self._pairs[choices == FREE]
        has_point = len(vertex.z) > 0
        distances = np.array([vertex.a[free], vertex.b[free]] if has_point else [0 * free] * 2)
        if len(self._integer):
            low, high = self._box if vertex.box is None else vertex.box
            loose = np.flatnonzero(low < high)
            above = self._integers(vertex)[loose] - self._splits(vertex)[loose]
            free = np.concatenate([free, len(self._root) + loose])
            distances = np.hstack([distances, [above, 1 - above]])
        return free, np.maximum(distances, 0.0)

    def _integers(self, vertex: Vertex) -> Vector:
        return vertex.z[self._integer] if len(vertex.z) else np.zeros(len(self._integer))

    def _splits(self, vertex: Vertex) -> Vector:
        """For each integer, the greatest value of its lower branch."""
        low, high = self._box if vertex.box is None else vertex.box
        return np.minimum(np.maximum(np.floor(self._integers(vertex)), low), high - 1)

    def _leaf(self, choices: Piece, vertex: Vertex) -> Vertex:
        piece = self._piece(choices)
        piece = np.where(piece == FREE, piece_of(vertex.a, vertex.b), piece)
        return self._lp.solve(piece, self._lp.ranges.box_at(vertex.z))

    def _branch(
        self, choices: Piece, vertex: Vertex, free: Indices, distances: Vector, bound: float
    ) -> list[_Node]:
        """The two children, the more promising first."""
        rises, overlap = self._costs.rises(free, distances), distances.min(axis=0)
        best = int(np.argmax(np.where(overlap > ZERO, rises[0] * rises[1], overlap - 1)))
        choice, children = int(free[best]), []
        for way in (1, 0) if rises[1, best] < rises[0, best] else (0, 1):
            child, box = choices, vertex.box
            if (integer := choice - len(self._root)) < 0:
                child = choices.copy()
                child[self._pairs.searchsorted(choice)] = way
            else:
                box = (self._box if box is None else box).copy()
                box[1 - way, integer] = self._splits(vertex)[integer] + way
            children.append(_Node(child, box, bound, choice, way, distances[way, best]))
        return children

    def _remember(self, vertex: Vertex) -> None:
        """Keep the sides that the proof rests on, unless it rests on a branched integer too."""
        if self._lp.local and vertex.status != "infeasible":
            return  # any of its pins may be what made the piece convex
        if vertex.box is not None:
            branched = self._integer[(vertex.box != self._box).any(axis=0)]
            if vertex.duals[branched].any():
                return
        sides = self._lp.ranges.pins_used(vertex.piece, vertex.duals)
        self._nogoods.add(sides.reshape(2, -1)[:, self._pairs].ravel())

    def _close(self, bound: float, found: Vertex | None = None) -> tuple[Any, list[_Node]]:
        self._closed_at = min(self._closed_at, bound)
        return found, []

    def _piece(self, choices: Piece) -> Piece:
        piece = self._root.copy()
        piece[self._pairs] = choices
        return piece
