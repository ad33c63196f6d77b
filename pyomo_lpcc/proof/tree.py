"""Branch and bound over the pairs that a piece leaves free, and the integers that a box does."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterator
import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_lpcc.clock import spend
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.vertex import Vertex
from pyomo_lpcc.problem import Indices, Vector
from pyomo_lpcc.proof.branching import PseudoCosts
from pyomo_lpcc.proof.nogoods import Nogoods
from pyomo_lpcc.ranges import FREE, ZERO, Box, Piece, piece_of

# A tree over this few pairs can be searched in full, with bounds or without.
FEW_PAIRS = 8
# Strong branching ends after this many candidates in a row that are no better.
LOOKAHEAD = 4
# It may take this many LPs for each node, and this many at first.
PROBES, FIRST = 1.0, 20
# A rise below this share of the gap counts as that much, so that the other child still tells.
LEAST_RISE = 1e-3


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


class Tree:
    """Dives from the open node of least bound, for ever better complete pieces.

    ``value`` is the best known, and ``below(value)`` what a point must beat to matter.
    Only a bound that the judge has checked closes a node. With ``probes``, a choice is tried
    both ways before it is taken, until its pseudo-costs are reliable.
    """

    def __init__(
        self,
        lp: PieceLP,
        root: Piece,
        box: Box,
        value: float,
        below: Callable[[float], float],
        probes: bool = False,
    ) -> None:
        self._lp, self._exact, self._root, self.below, self._probes = lp, lp, root, below, probes
        self._pairs, self._integer = np.flatnonzero(root == FREE), lp.ranges.integer
        self._first_box, self._box = box, lp.ranges.box if box is None else box
        self._costs = PseudoCosts(len(root) + len(self._integer))
        self._nogoods = Nogoods(len(self._pairs), lp.ranges.opposites(self._pairs, lp.judge.leeway))
        self._bases: dict[int, Any] = {}  # of the open nodes' parents, by their order of arrival
        self._pushed = self._probed = self._visited = 0
        self.marginal = False  # as an earlier solver of its nodes was
        self._value = np.inf
        self.restart()
        self.improve(value)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lp": None, "_exact": None, "_bases": {}}

    def restart(self) -> None:
        """From the root again, with what has been learnt."""
        self._next: _Node | None = _Node(self._root[self._pairs], self._first_box)
        self._open: list[tuple[float, int, _Node]] = []
        self.share_closed, self._closed_at = 0.0, np.inf

    def resume(self, lp: PieceLP, value: float, exact: PieceLP | None = None) -> None:
        """Go on with another solver. If it has another relaxation, ``exact`` solves the pieces."""
        self._lp, self._exact, self._bases = lp, exact or lp, {}
        self.improve(value)

    def divided(self, count: int) -> list[Tree]:
        """Trees that share out the open nodes. ``unite`` takes them back."""
        nodes = [self._next, *(node for _, _, node in sorted(self._open))]
        trees = [copy.deepcopy(copy.copy(self)._with([])) for _ in nodes[:count]]
        return [tree._with(nodes[place::count]) for place, tree in enumerate(trees)]

    def unite(self, trees: list[Tree]) -> None:
        self.share_closed += sum(tree.share_closed - self.share_closed for tree in trees)
        self._closed_at = min(tree._closed_at for tree in trees)
        self._costs, self._nogoods = trees[0]._costs, trees[0]._nogoods
        self.improve(min(tree._value for tree in trees))
        self._with([node for tree in trees for node in tree._nodes()])

    def _with(self, nodes: list[Any]) -> Tree:
        self._next, self._open = nodes[0] if nodes else None, []
        for node in nodes[1:]:
            self._push(node, None)
        return self

    def _nodes(self) -> list[_Node]:
        return ([self._next] if self._next else []) + [node for _, _, node in self._open]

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
        return min(self._closed_at, self._value, *(node.bound for node in self._nodes()))

    def search(self, nodes: int) -> Iterator[Vertex | None]:
        """Yield, for each node, the better vertex that it gave or None."""
        last = self._lp.solves + nodes
        while self._next is not None and self._lp.solves < last:
            found, children, basis = self._visit(self._next)
            self.share_closed += 0.0 if children else self._next.share
            self._next = children[0] if children else None
            if len(children) > 1:
                self._push(children[1], basis)
            elif not children and self._open:
                _, order, self._next = heapq.heappop(self._open)
                if (basis := self._bases.pop(-order, None)) and self._next.bound < self._cutoff:
                    self._lp.go_back(basis)
            yield found
            if found is not None:
                self.improve(found.value)

    def _push(self, node: _Node, basis: Any) -> None:
        # Until there is a point to beat, going deep finds one soonest.
        self._pushed += 1
        heapq.heappush(self._open, (node.bound if self._value < np.inf else 0.0, -self._pushed, node))
        self._bases[self._pushed] = basis

    def _visit(self, node: _Node) -> tuple[Vertex | None, list[_Node], Any]:
        """A better point if it finds one, the children, and where their solves should begin."""
        if node.bound >= self._cutoff:
            return self._close(node.bound)
        self._visited += 1
        choices, vertex = self._solve(node)
        if vertex is None:
            return self._close(np.inf)
        bound = max(node.bound, vertex.bound)
        if vertex.bound >= self._cutoff:
            return self._close(bound)
        if self._lp.ranges.is_complete(vertex.piece, node.box):
            vertex = vertex if self._exact is self._lp else self._exact.solve(vertex.piece, node.box)
            return self._close(max(bound, vertex.bound), vertex if vertex.value < self._value else None)
        if self._lp.local and vertex.value >= self._cutoff and len(self._pairs) > FEW_PAIRS:
            # With no bound to go by, a poor stationary point is taken for a poor node.
            return self._close(bound)
        basis, found = self._lp.here(), None
        free, distances = self._distances(choices, vertex)
        if len(vertex.z) and distances.min(axis=0).max() <= ZERO:
            leaf = self._leaf(choices, vertex)
            found = leaf if max(leaf.value, leaf.bound) < self._cutoff else None
            if found and self.below(found.value) <= bound:
                return self._close(bound, found)
        parent = _Node(choices, vertex.box, bound, share=node.share)
        if (fixed := self._fixed(parent, vertex)) is not parent:
            parent, vertex = fixed, replace(vertex, box=fixed.box)
            free, distances = self._distances(parent.choices, vertex)
        return found, self._branch(parent, vertex, free, distances) if len(free) else [parent], basis

    def _solve(self, node: _Node) -> tuple[Piece, Vertex | None]:
        """With the choices that follow from the node's. None if a nogood excludes them."""
        spend(2e5)
        choices = self._nogoods.propagate(node.choices)
        if choices is None:
            return node.choices, None
        vertex = self._lp.solve(self._piece(choices), node.box, self._value)
        if node.distance > ZERO:
            rise = min(vertex.value, self._cutoff) - node.bound
            self._costs.learn(node.way, node.branched, rise / node.distance)
        if vertex.bound >= self._cutoff:
            self._remember(vertex)
        return choices, vertex

    def _fixed(self, node: _Node, vertex: Vertex) -> _Node:
        """Without the choices whose reduced cost alone takes the bound to the cutoff."""
        room, ranges, choices, box = self._cutoff - vertex.bound, self._lp.ranges, None, None
        if not room < np.inf or self._lp.local:
            return node
        sides = np.concatenate([vertex.a, vertex.b])
        losses = (-vertex.duals[ranges.activity] / ranges.slope * sides).reshape(2, -1)[:, self._pairs]
        if (barred := (losses >= room) & (node.choices == FREE)).any():
            self._close(vertex.bound + losses[barred].min())
            choices = np.where(barred.any(axis=0), barred[0], node.choices).astype(np.int8)
        if len(self._integer):
            rates, limits = vertex.duals[self._integer], ranges.integer_limits(vertex.box)
            steps = np.floor(room / np.maximum(abs(rates), 1e-9 * room))
            if (held := (steps < limits[1] - limits[0]) & (steps < 1e6)).any():
                self._close(vertex.bound + (abs(rates) * (steps + 1))[held].min())
                box, up, down = limits.copy(), held & (rates > 0), held & (rates < 0)
                box[1, up], box[0, down] = (limits[0] + steps)[up], (limits[1] - steps)[down]
        if choices is None and box is None:
            return node
        return replace(node, choices=node.choices if choices is None else choices, box=node.box if box is None else box)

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
        return self._exact.solve(piece, self._lp.ranges.box_at(vertex.z))

    def _branch(self, node: _Node, vertex: Vertex, free: Indices, distances: Vector) -> list[_Node]:
        """The two children, the more promising first."""
        rises, overlap = self._costs.rises(free, distances), distances.min(axis=0)
        scores = np.where(overlap > ZERO, rises[0] * rises[1], overlap - 1)
        best, room, bounds = int(np.argmax(scores)), self._cutoff - node.bound, [node.bound] * 2

        def child(place: int, way: int, bound: float = node.bound) -> _Node:
            choice, choices, box = int(free[place]), node.choices, node.box
            if (integer := choice - len(self._root)) < 0:
                choices = choices.copy()
                choices[self._pairs.searchsorted(choice)] = way
            else:
                box = (self._box if box is None else box).copy()
                box[1 - way, integer] = self._splits(vertex)[integer] + way
            distance = distances[way, place] * (bound == node.bound)
            return _Node(choices, box, bound, choice, way, distance, node.share / 2)

        if self._probes and room < np.inf and self._probed <= PROBES * self._visited + FIRST:
            is_known, most, since = self._costs.are_reliable(free), -1.0, 0
            for place in np.argsort(-scores)[: np.count_nonzero(scores > 0)].tolist():
                reached = [node.bound] * 2
                for way in () if is_known[place] else (0, 1):
                    self._probed += 1
                    probe = self._solve(child(place, way))[1]
                    reached[way] = max(node.bound, np.inf if probe is None else probe.bound)
                    rises[way, place] = reached[way] - node.bound
                    if reached[way] >= self._cutoff:
                        return [child(place, 1 - way, reached[1 - way]), child(place, way, reached[way])]
                since += 1
                if (score := np.prod(rises[:, place] + LEAST_RISE * room)) > most:
                    best, bounds, most, since = place, reached, score, 0
                if since == LOOKAHEAD:
                    break
        order = (1, 0) if rises[1, best] < rises[0, best] else (0, 1)
        return [child(best, way, bounds[way]) for way in order]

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

    def _close(self, bound: float, found: Vertex | None = None) -> tuple[Any, list[_Node], Any]:
        self._closed_at = min(self._closed_at, bound)
        return found, [], None

    def _piece(self, choices: Piece) -> Piece:
        piece = self._root.copy()
        piece[self._pairs] = choices
        return piece
