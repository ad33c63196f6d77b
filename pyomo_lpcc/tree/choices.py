"""The nodes of a tree, and the choices that are made in them.

A *choice* is something to branch on. The choices are numbered with the pairs first and the integer
variables after them. Each can be made in two *ways*:

                 way 0                          way 1
    a pair       pin its left side to zero      pin its right side to zero
    an integer   x <= k (the lower branch)      x >= k + 1 (the upper branch)

Many arrays in this package have the shape (2, choices), with one row for each way.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Mask, Vector
from pyomo_lpcc.ranges import FREE, LEFT, RIGHT, Box, Piece, Ranges, pinned_sides


@dataclass(frozen=True)
class Node:
    """Describe one subproblem of the tree: its pinned sides and its bounds on the integers."""

    piece: Piece
    box: Box
    # No point of this node has a lower value.
    bound: float = -np.inf
    # The choice that the parent branched on to make this node, and the way that this node took.
    choice: int = -1
    way: int = 0
    # How far the parent's point was from meeting that choice (squared, for a QP). It is zero if
    # solving this node should not give a pseudo-cost observation.
    distance: float = 0.0
    # The solution of the nearest solved ancestor. It is kept only when penalties are in use.
    solved_ancestor: SubproblemResult | None = None
    # False if the penalties are expected to bound this node as well as a solve would.
    needs_solve: bool = True
    # The simplex basis at which the parent's solve ended. Only the first child carries it.
    parent_basis: object = None


class Choices:
    """Answer questions about the choices of one problem: which are open, made, or violated."""

    def __init__(self, ranges: Ranges) -> None:
        """Take the numbering of the pairs and the integers' own bounds from ``ranges``."""
        self._ranges = ranges

    def integer_bounds(self, box: Box) -> Vector:
        """Return the integers' lower bounds (row 0) and upper bounds (row 1) within ``box``.

        A box of None stands for the bounds that the problem itself gives them.
        """
        if box is None:
            return self._ranges.box
        return box

    def open_in(self, node: Node) -> Mask:
        """Mark the choices that the node leaves open: its free pairs and its unfixed integers."""
        lower, upper = self.integer_bounds(node.box)
        return np.concatenate([node.piece == FREE, lower < upper])

    def made_in(self, piece: Piece, box: Box) -> Mask:
        """Mark, in an array of shape (2, choices), the way in which each choice has been made.

        An integer counts as made in way 0 if the box fixes it at the problem's lower bound, and in
        way 1 if the box fixes it at the problem's upper bound. A choice is a pair or an integer.
        For a pair, way 0 pins the left side and way 1 the right.
        """
        pinned = pinned_sides(piece).reshape(2, -1)
        if not len(self._ranges.integer):
            return pinned
        upper_then_lower = self.integer_bounds(box)[::-1]
        return np.hstack([pinned, upper_then_lower == self._ranges.box])

    def distances(self, node: Node, result: SubproblemResult) -> Vector:
        """Return how far the result's point is from meeting each way of each open choice.

        For a pair these are the values of its two sides. For an integer they are the distances to
        the lower and to the upper branch. The shape is (2, choices), and choices that the node has
        already made get zeros.
        """
        if len(result.z):
            distances = np.array([result.left, result.right])
        else:
            distances = np.zeros((2, len(result.piece)))
        if len(self._ranges.integer):
            fraction = self.integer_values(result) - self.split_points(result, result.box)
            distances = np.hstack([distances, [fraction, 1 - fraction]])
        return np.maximum(distances, 0.0) * self.open_in(node)

    def integer_values(self, result: SubproblemResult) -> Vector:
        """Return the integer variables' values in the result, or zeros if it has no point."""
        if len(result.z):
            return result.z[self._ranges.integer]
        return np.zeros(len(self._ranges.integer))

    def split_points(self, result: SubproblemResult, box: Box) -> Vector:
        """Return for each integer x the k at which to branch into x <= k and x >= k + 1.

        It is the value of x in the result, rounded down, and moved if need be so that both
        branches hold a value of the box.
        """
        lower, upper = self.integer_bounds(box)
        rounded_down = np.floor(self.integer_values(result))
        return np.minimum(np.maximum(rounded_down, lower), upper - 1)

    def excluding(self, node: Node, ruled_out: Mask) -> Node:
        """Return the node with each choice that is ruled out in one way made in the other way.

        ``ruled_out`` has the shape (2, choices). The integers that it marks must be binary. A
        choice is a pair or an integer. Way 0 pins its left side or takes its lower branch, and way
        1 the other.
        """
        pairs = len(node.piece)
        piece = with_partners_pinned(node.piece, ruled_out[:, :pairs])
        if not len(self._ranges.integer):
            return replace(node, piece=piece, box=None)
        cannot_be_low, cannot_be_high = ruled_out[:, pairs:]
        box = self.integer_bounds(node.box).copy()
        box[0, cannot_be_low] += 1
        box[1, cannot_be_high & ~cannot_be_low] -= 1
        return replace(node, piece=piece, box=box)


def with_partners_pinned(piece: Piece, cannot_be_zero: Mask) -> Piece:
    """Return a copy of the piece that pins the other side wherever one side cannot be zero.

    ``cannot_be_zero`` has the shape (2, pairs), with the left sides in row 0. If both sides of a
    pair are marked, the right one is pinned.
    """
    piece = piece.copy()
    piece[cannot_be_zero[RIGHT]] = LEFT
    piece[cannot_be_zero[LEFT]] = RIGHT
    return piece
