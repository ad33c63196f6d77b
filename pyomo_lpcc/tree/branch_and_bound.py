"""Branch and bound over the pairs that a piece leaves free, and the integers that a box does."""

from __future__ import annotations

import copy
import heapq
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.ranges import Box, Piece
from pyomo_lpcc.tree.nodes import Node, Nodes


class Tree:
    """Dives from the open node of least bound, for ever better complete pieces.

    ``value`` is the best known, and ``below(value)`` what a point must beat to matter.
    A ``thorough`` tree spends more on each node, so as to need fewer.
    """

    def __init__(
        self,
        lp: PieceLP,
        root: Piece,
        box: Box,
        value: float,
        below: Callable[[float], float],
        thorough: bool = False,
    ) -> None:
        self._nodes, self._root = Nodes(lp, root, box, below, thorough), Node(root, box)
        self._bases: dict[int, Any] = {}  # of the open nodes' parents, by their order of arrival
        self._next: Node | None = None
        self._pushed = self.visits = 0
        self.marginal = False  # as an earlier solver of its nodes was
        self.restart()
        self.improve(value)

    def restart(self) -> None:
        """From the root again, with what has been learnt."""
        self._hold([self._root])
        self.share_closed, self._nodes.closed_at = 0.0, self._nodes.learnt_at

    def resume(self, lp: PieceLP, exact: PieceLP, below: Callable[[float], float]) -> None:
        """Go on with ``lp`` for the relaxations, which may be tighter, and ``exact`` for pieces."""
        self._nodes.lp, self._nodes.exact, self._nodes.below = lp, exact, below

    def pause(self) -> None:
        """Let go of the solvers. The tree can then be sent to another process."""
        self._bases, self._next = {}, self._next and replace(self._next, basis=None)
        del self._nodes.lp, self._nodes.exact

    def improve(self, value: float) -> None:
        nodes = self._nodes
        nodes.value = min(nodes.value, value)
        nodes.cutoff = nodes.below(nodes.value)

    def divided(self, count: int) -> list[Tree]:
        """Trees that share out the open nodes. ``unite`` takes them back."""
        waiting, bare = sorted(self._waiting(), key=lambda node: node.bound), copy.copy(self)
        bare._hold([])
        return [
            copy.deepcopy(bare)._hold(waiting[i::count]) for i in range(min(count, len(waiting)))
        ]

    def unite(self, trees: list[Tree]) -> None:
        self.share_closed += sum(tree.share_closed - self.share_closed for tree in trees)
        self.marginal, self._nodes = any(tree.marginal for tree in trees), trees[0]._nodes
        self._nodes.closed_at = min(tree._nodes.closed_at for tree in trees)
        self.improve(min(tree._nodes.value for tree in trees))
        self._hold([node for tree in trees for node in tree._waiting()])

    @property
    def finished(self) -> bool:
        return self._next is None

    @property
    def exhausted(self) -> bool:
        """Whether every node is closed, and none of them by an LP that failed."""
        return self.finished and self._nodes.closed_at >= self._nodes.cutoff

    @property
    def floor(self) -> float:
        """No point of the root is lower than this."""
        bounds = (node.bound for node in self._waiting())
        return min(self._nodes.closed_at, self._nodes.value, *bounds)

    def search(self, nodes: int) -> Iterator[SubproblemResult | None]:
        """Yield, for each node, the better vertex that it gave or None."""
        lp = self._nodes.lp
        last = lp.solves + nodes
        while self._next is not None and lp.solves < last:
            found, children = self._nodes.visit(self._next)
            self.visits += 1
            self.share_closed += 0.0 if children else self._next.share
            self._next = children[0] if children else None
            if len(children) > 1:
                self._push(children[1])
                self._bases[self._pushed] = children[0].basis
            elif not children and self._open:
                _, order, self._next = heapq.heappop(self._open)
                basis = self._bases.pop(-order, None)
                if basis is not None and self._next.bound < self._nodes.cutoff:
                    lp.go_back(basis)
            yield found
            if found is not None:
                self.improve(found.value)

    def _push(self, node: Node) -> None:
        # Until there is a point to beat, going deep finds one soonest.
        key = node.bound if self._nodes.value < np.inf else 0.0
        self._pushed += 1
        heapq.heappush(self._open, (key, -self._pushed, node))

    def _hold(self, nodes: list[Node]) -> Tree:
        self._next = nodes[0] if nodes else None
        self._open: list[tuple[float, int, Node]] = []
        for node in nodes[1:]:
            self._push(node)
        return self

    def _waiting(self) -> list[Node]:
        return ([self._next] if self._next else []) + [node for _, _, node in self._open]
