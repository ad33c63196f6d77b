"""Branch and bound over the pairs that a piece leaves free, and the integers that a box does.

The tree *dives*: after a node is branched on, its more promising child is visited next and the
other child waits. When a dive ends, the next one starts from the waiting node of least bound. This
file keeps the waiting nodes, and ``nodes.py`` does the work at each node.
"""

from __future__ import annotations

import copy
import heapq
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.ranges import Box, Piece
from pyomo_lpcc.tree.choices import Node
from pyomo_lpcc.tree.nodes import NodeSolver


class Tree:
    """Search the pieces below a root for better points, and prove a lower bound on them all.

    The search can be stopped after any node and taken up again later, even in another process.

    Attributes
    ----------
    visits
        The number of nodes visited so far.
    marginal
        Kept here for the caller, who sets it if some node was called infeasible by a proof that
        leaves room for a point within the feasibility tolerance.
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
        """Set up a tree whose only open node is the root.

        Parameters
        ----------
        lp
            The solver of the nodes' LPs or QPs.
        root, box
            The sides that are pinned throughout, and the bounds on the integers.
        value
            The incumbent's objective value, or infinity if there is no incumbent.
        below
            Turns an incumbent's value into the cutoff, which a point must beat to matter.
        thorough
            Whether to spend more on each node so as to need fewer nodes. This turns on strong
            branching, propagation and penalties.
        """
        self.visits = 0
        # Set by the caller if an "infeasible" node may hold a point within the tolerance.
        self.marginal = False
        self._solver = NodeSolver(lp, root, box, below, thorough)
        self._root = Node(root, box)
        self._next: Node | None = None
        # A heap of (priority, minus the order of arrival, node), so the newest wins a tie.
        self._waiting: list[tuple[float, int, Node]] = []
        self._arrivals = 0
        # The simplex basis of each waiting node's parent, by the node's order of arrival.
        self._parent_bases: dict[int, object] = {}
        self.restart()
        self.update_incumbent(value)

    def search(self, nodes: int) -> Iterator[SubproblemResult | None]:
        """Visit nodes until none is open, or until ``nodes`` more LPs or QPs have been solved.

        After each node, yield the better point that it gave, or None. The point becomes the
        tree's incumbent when the caller asks for the next item.
        """
        lp = self._solver.lp
        most_solves = lp.solves + nodes
        while self._next is not None and lp.solves < most_solves:
            node = self._next
            better_point, children = self._solver.visit(node)
            self.visits += 1
            if children:
                self._dive_into(children)
            else:
                self._start_next_dive(lp)
            yield better_point
            if better_point is not None:
                self.update_incumbent(better_point.value)

    def update_incumbent(self, value: float) -> None:
        """Note that a point with this objective value is known, and recompute the cutoff."""
        solver = self._solver
        solver.incumbent_value = min(solver.incumbent_value, value)
        solver.cutoff = solver.cutoff_for(solver.incumbent_value)

    @property
    def finished(self) -> bool:
        """Say whether no open node is left."""
        return self._next is None

    @property
    def exhausted(self) -> bool:
        """Say whether the tree has proved that no point beats the cutoff.

        A finished tree has not proved that if it had to drop a node without a good enough bound,
        for example because the node's LP failed.
        """
        return self.finished and self._solver.least_closed_bound >= self._solver.cutoff

    @property
    def lower_bound(self) -> float:
        """Return a value that no point of the root lies below."""
        open_bounds = [node.bound for node in self._open_nodes()]
        return min(self._solver.least_closed_bound, self._solver.incumbent_value, *open_bounds)

    def restart(self) -> None:
        """Make the root the only open node, but keep the pseudo-costs and the nogoods.

        Those are what the tree has learnt: the mean gain from each branching, and the sets of
        pinned sides that hold no better point.
        """
        self._set_open_nodes([self._root])
        # What the nogoods exclude stays closed, so their bounds still limit the tree's bound.
        self._solver.least_closed_bound = self._solver.least_nogood_bound

    def pause(self) -> None:
        """Drop the LP solvers and the simplex bases, so that the tree can be pickled or copied.

        Call ``resume`` before searching again.
        """
        self._parent_bases = {}
        if self._next is not None:
            self._next = replace(self._next, parent_basis=None)
        del self._solver.lp
        del self._solver.exact_lp

    def resume(self, lp: PieceLP, exact: PieceLP, below: Callable[[float], float]) -> None:
        """Give the tree the solvers and the cutoff rule to go on with.

        ``lp`` solves the nodes' relaxations, and may hold cuts and tightened bounds. ``exact``
        solves the complete pieces of the problem itself, and may be the same object. ``below``
        turns an incumbent's value into the cutoff.
        """
        self._solver.lp = lp
        self._solver.exact_lp = exact
        self._solver.cutoff_for = below

    def divided(self, count: int) -> list[Tree]:
        """Deal the open nodes of this paused tree out to at most ``count`` copies of it.

        The nodes are dealt in order of their bounds, so that each copy gets some good ones. This
        tree is not changed. ``unite`` takes the copies back after they have been searched.
        """
        nodes = sorted(self._open_nodes(), key=lambda node: node.bound)
        without_nodes = copy.copy(self)
        without_nodes._set_open_nodes([])
        trees = []
        for first in range(min(count, len(nodes))):
            tree = copy.deepcopy(without_nodes)
            tree._set_open_nodes(nodes[first::count])
            trees.append(tree)
        return trees

    def unite(self, trees: list[Tree]) -> None:
        """Take over the open nodes, bounds and incumbents of the copies that ``divided`` made.

        The pseudo-costs and nogoods of the first copy are kept, and those of the others are lost.
        The tree becomes ``marginal`` if any copy called a node infeasible by less than the
        feasibility tolerance.
        """
        self.marginal = any(tree.marginal for tree in trees)
        solvers = [tree._solver for tree in trees]
        self._solver = solvers[0]
        self._solver.least_closed_bound = min(solver.least_closed_bound for solver in solvers)
        self.update_incumbent(min(solver.incumbent_value for solver in solvers))
        self._set_open_nodes([node for tree in trees for node in tree._open_nodes()])

    def _dive_into(self, children: list[Node]) -> None:
        """Make the first child the next node to visit, and let the second wait if there is one."""
        self._next = children[0]
        if len(children) > 1:
            self._add_waiting(children[1])
            self._parent_bases[self._arrivals] = children[0].parent_basis

    def _start_next_dive(self, lp: PieceLP) -> None:
        """Make the best waiting node the next to visit, and load its parent's basis into ``lp``."""
        if not self._waiting:
            self._next = None
            return
        _, minus_arrival, node = heapq.heappop(self._waiting)
        self._next = node
        basis = self._parent_bases.pop(-minus_arrival, None)
        will_be_solved = node.bound < self._solver.cutoff
        if basis is not None and will_be_solved:
            lp.go_back(basis)

    def _add_waiting(self, node: Node) -> None:
        """Put a node on the heap of waiting nodes, with its bound as its priority.

        While there is no incumbent all nodes get the same priority. The newest is then taken
        first, and such a depth-first search finds a first point soonest.
        """
        has_incumbent = self._solver.incumbent_value < np.inf
        priority = node.bound if has_incumbent else 0.0
        self._arrivals += 1
        heapq.heappush(self._waiting, (priority, -self._arrivals, node))

    def _set_open_nodes(self, nodes: list[Node]) -> None:
        """Replace all open nodes by these. The first of them will be visited next."""
        self._next = nodes[0] if nodes else None
        self._waiting = []
        for node in nodes[1:]:
            self._add_waiting(node)

    def _open_nodes(self) -> list[Node]:
        """Return all open nodes: the next to be visited, followed by the waiting ones."""
        waiting = [node for _, _, node in self._waiting]
        if self._next is None:
            return waiting
        return [self._next, *waiting]
