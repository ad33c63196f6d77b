"""One node of a tree: its relaxation, what that decides, and its children."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_lpcc.clock import add_work, work_so_far
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Mask, Vector
from pyomo_lpcc.ranges import FREE, ZERO, Box, Piece, piece_of, pinned_sides
from pyomo_lpcc.tree.branching import PseudoCosts
from pyomo_lpcc.tree.nogoods import Nogoods
from pyomo_lpcc.tree.penalties import Penalties, cost_of_penalties
from pyomo_lpcc.tree.propagation import Propagation

# A tree over this few pairs can be searched in full, with bounds or without.
FEW_PAIRS = 8
# Strong branching ends after this many candidates in a row that are no better.
LOOKAHEAD = 4
# It may take this many LPs for each node.
PROBES = 0.1
# A rise below this share of the gap counts as that much, so that the other child still tells.
LEAST_RISE = 1e-3


@dataclass(frozen=True)
class Node:
    piece: Piece
    box: Box
    bound: float = -np.inf
    share: float = 1.0  # of the whole tree, if each node had two equal halves
    # The choice just made, which way, and how far the parent's point was from meeting it.
    branched: int = -1
    way: int = 0
    distance: float = 0.0
    above: SubproblemResult | None = None  # from which penalties are reckoned
    needs_solve: bool = True  # or else the penalties will do
    basis: Any = None  # the parent's, for the child that is visited next


class Nodes:
    """Only a bound that the judge has checked closes a node.

    The *choices* are the pairs, and then the integers. Arrays of them have a row for each way.
    """

    def __init__(
        self, lp: PieceLP, root: Piece, box: Box, below: Callable[[float], float], thorough: bool
    ) -> None:
        self.lp, self.exact, self.below, self._thorough = lp, lp, below, thorough
        self.value = self.cutoff = self.closed_at = np.inf
        self.learnt_at = np.inf  # the least bound of a nogood, which may be below ``value``
        self._ranges = ranges = lp.ranges
        self._pairs, self._box = np.flatnonzero(root == FREE), ranges.box if box is None else box
        self._costs = PseudoCosts(len(root) + len(ranges.integer))
        # Nogoods take a binary for one more pair, of its distances from its two bounds.
        self._binaries = np.flatnonzero(self._box[1] - self._box[0] == 1)
        way, pair = np.divmod(ranges.opposites(self._pairs, lp.judge.leeway), len(self._pairs) or 1)
        count = len(self._pairs) + len(self._binaries)
        self._nogoods = Nogoods(count, way * count + pair)
        self._propagation = Propagation(ranges) if thorough else None
        self._penalties: Penalties | None = None
        is_curved = thorough and lp.problem.hessian is not None and not lp.local
        self._work_until_penalties = cost_of_penalties(ranges) if is_curved else np.inf
        self._probes_left = 0.0 if thorough else -np.inf

    def visit(self, node: Node) -> tuple[SubproblemResult | None, list[Node]]:
        """A better point if it finds one, and the children, the more promising first."""
        if node.bound >= self.cutoff:
            return self._close(node.bound)
        if self._work_until_penalties < 0 and self._penalties is None:
            self._penalties = Penalties(self._ranges)
        self._probes_left += PROBES
        if (narrowed := self._narrowed(node)) is None:
            return self._close(np.inf)
        node, reckoned = narrowed, 0.0
        if self._penalties and (above := node.above):
            reckoned, penalties = self._penalties.at(above.z, self._made(node))
            if (floor := above.bound + reckoned) >= self.cutoff:
                return self._close(floor)
            if not node.needs_solve and (penalties * self._open(node)).max() > self._least(floor):
                node = replace(node, bound=max(node.bound, floor))
                return None, self._children(node, above, floor, penalties, 0 * penalties)
        vertex, found = self._solve(node), None
        if (
            reckoned > self._least(node.bound)
            and self._penalties
            and node.above
            and vertex.status == "optimal"
        ):
            self._penalties.learn(reckoned, vertex.bound - node.above.bound)
        if (bound := max(node.bound, vertex.bound)) >= self.cutoff:
            return self._close(bound)
        if self._ranges.is_complete(node.piece, node.box):
            leaf = vertex if self.exact is self.lp else self.exact.solve(node.piece, node.box)
            return self._close(max(bound, leaf.bound), leaf if leaf.value < self.value else None)
        if self.lp.local and vertex.value >= self.cutoff and len(self._pairs) > FEW_PAIRS:
            # With no bound to go by, a poor stationary point is taken for a poor node.
            return self._close(bound)
        node = Node(node.piece, node.box, bound, node.share, basis=self.lp.here())
        distances = self._distances(node, vertex)
        if len(vertex.z) and distances.min(axis=0).max() <= ZERO:
            piece = np.where(node.piece == FREE, piece_of(vertex.a, vertex.b), node.piece)
            leaf = self.exact.solve(piece, self._ranges.box_at(vertex.z))
            found = leaf if max(leaf.value, leaf.bound) < self.cutoff else None
            if found and self.below(found.value) <= bound:
                return self._close(bound, found)
        floor, penalties = vertex.bound, 0 * distances
        if len(vertex.duals) and self.cutoff - floor < np.inf and not self.lp.local:
            node = self._fixed_by_costs(node, vertex)
            if self._penalties:
                penalties = self._penalties.at(vertex.z, self._made(vertex))[1]
                node = replace(node, above=vertex)
        return found, self._children(node, vertex, floor, penalties, distances)

    def _children(
        self,
        node: Node,
        vertex: SubproblemResult,
        floor: float,
        penalties: Vector,
        distances: Vector,
    ) -> list[Node]:
        """The node itself again, if choices that cost too much have been ruled out."""
        if node.above and (barred := (floor + penalties >= self.cutoff) & self._open(node)).any():
            self._close(floor + penalties[barred].min())
            return [replace(self._without(node, barred), needs_solve=False)]
        if not (is_open := self._open(node)).any() or (distances * self._made(node)).max() > ZERO:
            return [node]
        return self._branch(node, vertex, is_open, distances, penalties)

    def _narrowed(self, node: Node) -> Node | None:
        """With the choices that follow from its own. None if a nogood excludes them."""
        add_work(2e5)
        piece, box = node.piece, node.box
        known, binaries = piece[self._pairs], self._binaries
        if len(binaries):
            low, high = self._limits(box)[:, binaries] - self._box[0, binaries]
            known = np.concatenate([known, np.where(low < high, FREE, low).astype(np.int8)])
        if (own := self._nogoods.propagate(known)) is None:
            return None
        if own is not known:
            piece, (sides, values) = piece.copy(), np.split(own, [len(self._pairs)])
            piece[self._pairs] = sides
            if len(binaries):
                box, fixed = self._limits(box).copy(), values != FREE
                box[:, binaries[fixed]] = self._box[0, binaries[fixed]] + values[fixed]
        # With no point yet, a row may be missed by the tolerance, which only an LP's proof heeds.
        if self._propagation and self.value < np.inf:
            if (decided := self._propagation(piece, box)) is None:
                return None
            piece, box = decided
        if piece is node.piece and box is node.box:
            return node
        is_linear = self.lp.problem.hessian is None
        return replace(node, piece=piece, box=box, distance=node.distance * is_linear)

    def _solve(self, node: Node) -> SubproblemResult:
        began, vertex = work_so_far(), self.lp.solve(node.piece, node.box, self.value)
        if node.distance > ZERO**2:
            # A QP is solved to the end, so its rise tells even beyond the cutoff.
            top = self.cutoff if self.lp.problem.hessian is None else np.inf
            rise = min(vertex.value, top) - node.bound
            self._costs.learn(node.way, node.branched, rise / node.distance)
        if vertex.bound >= self.cutoff:
            self._remember(vertex)
        self._work_until_penalties -= work_so_far() - began
        return vertex

    def _least(self, bound: float) -> float:
        return LEAST_RISE * (self.cutoff - bound) if self.cutoff - bound < np.inf else 0.0

    def _limits(self, box: Box) -> Vector:
        return self._ranges.box if box is None else box

    def _open(self, node: Node) -> Mask:
        return np.concatenate([node.piece == FREE, np.less(*self._limits(node.box))])

    def _made(self, node: Node | SubproblemResult) -> Mask:
        made = pinned_sides(node.piece).reshape(2, -1)
        if not len(self._ranges.integer):
            return made
        return np.hstack([made, self._limits(node.box)[::-1] == self._ranges.box])

    def _distances(self, node: Node, vertex: SubproblemResult) -> Vector:
        """How far the vertex is from each way of making each open choice."""
        distances = np.array([vertex.a, vertex.b] if len(vertex.z) else [0.0 * vertex.piece] * 2)
        if len(self._ranges.integer):
            above = self._integers(vertex) - self._splits(vertex, vertex.box)
            distances = np.hstack([distances, [above, 1 - above]])
        return np.maximum(distances, 0.0) * self._open(node)

    def _integers(self, vertex: SubproblemResult) -> Vector:
        whole = self._ranges.integer
        return vertex.z[whole] if len(vertex.z) else np.zeros(len(whole))

    def _splits(self, vertex: SubproblemResult, box: Box) -> Vector:
        """For each integer, the greatest value of its lower branch."""
        low, high = self._limits(box)
        return np.minimum(np.maximum(np.floor(self._integers(vertex)), low), high - 1)

    def _fixed_by_costs(self, node: Node, vertex: SubproblemResult) -> Node:
        """Without the choices whose reduced cost alone takes the bound to the cutoff."""
        room, ranges = self.cutoff - vertex.bound, self.lp.ranges
        losses = (
            -vertex.duals[ranges.activity] / ranges.slope * np.concatenate([vertex.a, vertex.b])
        )
        losses = losses.reshape(2, -1)
        if np.count_nonzero(barred := (losses >= room) & (node.piece == FREE)):
            self._close(vertex.bound + losses[barred].min())
            node = replace(node, piece=_other_sides(node.piece, barred))
        if len(ranges.integer):
            limits, rates = self._limits(node.box), vertex.duals[ranges.integer]
            reach = room / np.maximum(abs(rates), 1e-6 * room) + ZERO
            ends = np.ceil(self._integers(vertex) - reach), np.floor(self._integers(vertex) + reach)
            box = np.where(
                [rates < -1e-6 * room, rates > 1e-6 * room], np.clip(ends, *limits), limits
            )
            way, cut = np.nonzero(box != limits)
            if len(cut):
                steps = box[way, cut] + 2 * way - 1 - self._integers(vertex)[cut]
                losses = abs(rates[cut] * steps)
                self._close(max(self.cutoff, vertex.bound + losses.min()))
                node = replace(node, box=box + 0.0)
        return node

    def _without(self, node: Node, barred: Mask) -> Node:
        sides, (down, up) = np.hsplit(barred, [len(node.piece)])
        box = self._limits(node.box) + np.array([down, -1 * (up & ~down)]) if len(down) else None
        return replace(node, piece=_other_sides(node.piece, sides), box=box)

    def _branch(
        self,
        node: Node,
        vertex: SubproblemResult,
        is_open: Mask,
        distances: Vector,
        penalties: Vector,
    ) -> list[Node]:
        overlap, least = distances.min(axis=0), self._least(node.bound)
        is_priced = np.zeros(distances.shape, bool)
        distances = distances if self.lp.problem.hessian is None else distances**2
        rises = self._costs.rises(distances)
        if self._penalties and node.above:
            is_priced = self._penalties.exist
            rises = np.where(is_priced, self._penalties.ratio * penalties, rises)
        # A variable with no curvature may meet its pair by chance, as it costs nothing to move.
        is_breached = (overlap > ZERO) | (penalties.max(axis=0) > least)
        scores = np.where(is_breached, (rises[0] + least) * (rises[1] + least), overlap - 1)
        scores[~is_open] = -np.inf
        best, bounds = int(np.argmax(scores)), [node.bound] * 2

        def child(choice: int, way: int, bound: float = node.bound) -> Node:
            piece, box = node.piece, node.box
            if (integer := choice - len(piece)) < 0:
                piece = piece.copy()
                piece[choice] = way
            else:
                box = self._limits(box).copy()
                box[1 - way, integer] = self._splits(vertex, node.box)[integer] + way
            distance = distances[way, choice] * (bound == node.bound)
            is_more = rises[way, choice] > 1.02 * penalties[way, choice] + least
            needs_solve = is_more or not is_priced[:, choice].any()
            return Node(
                piece, box, bound, node.share / 2, choice, way, distance, node.above, needs_solve
            )

        most, since = -1.0, 0
        is_probed = least > 0 and self._probes_left > 0 and not is_priced[:, best].any()
        for choice in (
            np.argsort(-scores)[: np.count_nonzero(scores > 0)].tolist() if is_probed else ()
        ):
            reached = [node.bound] * 2
            for way in () if self._costs.is_reliable(choice) else (0, 1):
                self._probes_left -= 1
                probe = self._narrowed(child(choice, way))
                reached[way] = max(node.bound, self._solve(probe).bound) if probe else np.inf
                rises[way, choice] = reached[way] - node.bound
                if reached[way] >= self.cutoff:
                    return [child(choice, side, reached[side]) for side in (1 - way, way)]
            since += 1
            if (score := (rises[0, choice] + least) * (rises[1, choice] + least)) > most:
                best, bounds, most, since = choice, reached, score, 0
            if since == LOOKAHEAD:
                break
        way = int(rises[1, best] < rises[0, best])
        first = replace(child(best, way, bounds[way]), basis=node.basis)
        return [first, child(best, 1 - way, bounds[1 - way])]

    def _remember(self, vertex: SubproblemResult) -> None:
        """Keep the choices that the proof rests on, unless one is of a general integer."""
        if self.lp.local and vertex.status != "infeasible":
            return  # any of its pins may be what made the piece convex
        used = self.lp.ranges.pins_used(vertex.piece, vertex.duals).reshape(2, -1)[:, self._pairs]
        if len(self._ranges.integer):
            duals = vertex.duals[self._ranges.integer]
            limits = (self._limits(vertex.box) != self._box)[::-1] & ~np.array(
                [duals >= 0, duals <= 0]
            )
            if limits.sum() > limits[:, self._binaries].sum():
                return
            used = np.hstack([used, limits[:, self._binaries]])
        self._nogoods.add(used.ravel())
        self.learnt_at = min(self.learnt_at, vertex.bound)

    def _close(self, bound: float, found: SubproblemResult | None = None) -> tuple[Any, list[Node]]:
        self.closed_at = min(self.closed_at, bound)
        return found, []


def _other_sides(piece: Piece, barred: Mask) -> Piece:
    """With the partners pinned of the sides that cannot be."""
    return np.where(barred.any(axis=0), barred[0], piece).astype(np.int8)
