"""Remember the combinations of pinned sides that hold no better point.

When a node is closed, its proof (multipliers or a Farkas ray) often uses only a few of the node's
pinned sides. Those few are a *nogood*: every node that pins them all can be closed without an LP.
A node that pins all but one of them cannot pin the last, and so must pin that side's partner. This
is the unit propagation of SAT solvers.

``Nogoods`` stores and propagates such sets. ``TreeNogoods`` translates a tree's nodes for it.
"""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Indices, Mask, Vector
from pyomo_lpcc.ranges import FREE, LEFT, RIGHT, Box, Piece, Ranges, pinned_sides
from pyomo_lpcc.tree.choices import Choices
from pyomo_lpcc.tree.settings import NOGOODS


class Nogoods:
    """Store sets of sides that may not all be pinned, and work out what they force on a piece.

    The sides are numbered with all left sides first and all right sides after them. When the
    store is full, each new nogood replaces the oldest.
    """

    def __init__(self, pairs: int, opposites: Indices) -> None:
        """Start with no nogoods for that many pairs.

        ``opposites`` has two rows. Pinning the side in row 0 of a column rules out pinning the side
        in row 1, as when they are the distances of one variable from its two bounds. A nogood is a
        set of sides that may not all be pinned, that is, held at zero.
        """
        self._opposites = opposites
        self._added = 0
        fitting_in_memory = NOGOODS.most_bytes // max(2 * pairs, 1)
        self._capacity = min(NOGOODS.most_kept, max(NOGOODS.least_kept, fitting_in_memory))
        # One column for each nogood, with a 1 for each of its sides, and the number of those.
        self._members = np.zeros((2 * pairs, 0), np.uint8)
        self._sizes = np.zeros(0, np.uint8)

    def add(self, sides: Mask) -> None:
        """Store the marked sides as a nogood, unless there are too many to be met again.

        A nogood is a set of pinned sides known to hold no better point.
        """
        size = np.count_nonzero(sides)
        if size > NOGOODS.longest:
            return
        column = self._added % self._capacity
        self._added += 1
        if column == len(self._sizes):
            self._grow()
        self._members[:, column] = sides
        self._sizes[column] = size

    def propagate(self, piece: Piece) -> Piece | None:
        """Return the piece with the further pins that the nogoods force.

        Return the same object if they force none, and None if the piece then pins every side of
        some nogood. A nogood is a set of pinned sides known to hold no better point. If all but one
        are pinned, the last one's partner must be.
        """
        # For each nogood, the number of its sides that are not pinned yet.
        unpinned = self._sizes
        newly_pinned = pinned_sides(piece)
        while True:
            hits = self._members[newly_pinned]
            add_work(hits.size / 4)
            unpinned = unpinned - hits.sum(axis=0, dtype=np.uint8)
            nearly_met = (unpinned <= 1).nonzero()[0]
            some_nogood_is_met = np.count_nonzero(unpinned[nearly_met]) < len(nearly_met)
            if some_nogood_is_met:
                return None

            # The one side that each of those nogoods still lacks may not be pinned.
            forbidden = np.asarray(self._members[:, nearly_met].any(axis=1))
            is_triggered = newly_pinned[self._opposites[0]]
            forbidden[self._opposites[1, is_triggered]] = True
            forbidden = forbidden.reshape(2, -1) & (piece == FREE)
            if not np.count_nonzero(forbidden):
                return piece
            piece = piece.copy()
            piece[forbidden[LEFT]] = RIGHT
            piece[forbidden[RIGHT]] = LEFT
            is_decided = forbidden.any(axis=0)
            newly_pinned = (is_decided & (piece == [[LEFT], [RIGHT]])).ravel()

    def _grow(self) -> None:
        """Add empty columns to the table: about a quarter more, up to its capacity."""
        sides, columns = self._members.shape
        extra = min(16 + columns // 4, self._capacity - columns)
        self._members = np.hstack([self._members, np.zeros((sides, extra), np.uint8)])
        # An empty column gets a large size, so that it never looks nearly met.
        self._sizes = np.concatenate([self._sizes, np.full(extra, NOGOODS.longest, np.uint8)])


class TreeNogoods:
    """Learn and apply the nogoods of one tree, in terms of its pieces and boxes.

    Only the pairs that are free at the root are stored. Each binary variable is stored as one more
    pair, whose left and right sides are its distances from its lower and its upper bound.
    """

    def __init__(self, ranges: Ranges, root: Piece, box: Box, leeway: Vector) -> None:
        """Start with no nogoods for the tree below ``root`` and ``box``.

        ``leeway`` is the feasibility tolerance of each activity (variable or row). A nogood is a
        set of sides that may not all be held at zero. ``root`` says which sides are held
        throughout, and ``box`` bounds the integers.
        """
        self._choices = Choices(ranges)
        self._root_box = self._choices.integer_bounds(box)
        self._pairs = np.flatnonzero(root == FREE)
        self._binaries = np.flatnonzero(self._root_box[1] - self._root_box[0] == 1)
        count = len(self._pairs) + len(self._binaries)
        # The binaries come between the left and the right sides, so the right ones move up.
        opposites = ranges.opposites(self._pairs, leeway)
        is_right_side = opposites >= len(self._pairs)
        opposites = np.where(is_right_side, opposites + len(self._binaries), opposites)
        self._store = Nogoods(count, opposites)

    def propagate(self, piece: Piece, box: Box) -> tuple[Piece, Box] | None:
        """Return the piece and box with the choices that the nogoods force.

        Return the same two objects if they force none, and None if a nogood excludes the node. A
        nogood is a set of pinned sides known to hold no better point.
        """
        binaries = self._binaries
        before = piece[self._pairs]
        if len(binaries):
            bounds = self._choices.integer_bounds(box)
            # Measured from the root's lower bound, a fixed binary is 0 (LEFT) or 1 (RIGHT).
            lower, upper = bounds[:, binaries] - self._root_box[0, binaries]
            as_pairs = np.where(lower < upper, FREE, lower).astype(np.int8)
            before = np.concatenate([before, as_pairs])

        after = self._store.propagate(before)
        if after is None:
            return None
        if after is before:
            return piece, box

        piece = piece.copy()
        piece[self._pairs] = after[: len(self._pairs)]
        if len(binaries):
            values = after[len(self._pairs) :]
            is_fixed = values != FREE
            fixed = binaries[is_fixed]
            box = self._choices.integer_bounds(box).copy()
            box[:, fixed] = self._root_box[0, fixed] + values[is_fixed]
        return piece, box

    def learn(self, result: SubproblemResult, ranges: Ranges) -> bool:
        """Store the pinned sides and fixed binaries that the result's multipliers rest on.

        The result must prove that its node holds no better point, and ``ranges`` is the relaxation
        that was solved. Return False, and store nothing, if the proof also needs a branch on an
        integer that is not binary, since a nogood cannot express that.
        """
        pins_used = ranges.pins_used(result.piece, result.duals)
        used = pins_used.reshape(2, -1)[:, self._pairs]
        if len(ranges.integer):
            # Row 0 is for the upper bounds, which the lower branch moves, and row 1 for the lower.
            was_branched = (self._choices.integer_bounds(result.box) != self._root_box)[::-1]
            # A multiplier of NaN stands for both signs, and so fails both of these tests.
            duals = result.duals[ranges.integer]
            is_unused = np.array([duals >= 0, duals <= 0])
            bounds_used = was_branched & ~is_unused
            binary_bounds_used = bounds_used[:, self._binaries]
            if bounds_used.sum() > binary_bounds_used.sum():
                return False
            used = np.hstack([used, binary_bounds_used])
        self._store.add(used.ravel())
        return True
