"""Sets of pinned sides known to hold no better point, so that a search meets each only once."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.problem import Indices, Mask
from pyomo_lpcc.ranges import FREE, LEFT, RIGHT, Piece, pinned_sides

MOST_ENTRIES, MOST_KEPT = 8_000_000, 20_000
# Counts are kept in bytes, and a longer set would hardly be met again.
LONGEST = 200


class Nogoods:
    """Each column marks left sides, then right sides. When memory is full the oldest give way.

    The two sides in each column of ``opposites`` are known from the start never to be both zero.
    """

    def __init__(self, pairs: int, opposites: Indices) -> None:
        self._opposites, self._added = opposites, 0
        self._capacity = min(MOST_KEPT, max(16, MOST_ENTRIES // max(2 * pairs, 1)))
        self._marks, self._sizes = np.zeros((2 * pairs, 0), np.uint8), np.zeros(0, np.uint8)

    def add(self, sides: Mask) -> None:
        if (size := np.count_nonzero(sides)) > LONGEST:
            return
        slot, self._added = self._added % self._capacity, self._added + 1
        if slot == len(self._sizes):
            more = min(16 + slot // 4, self._capacity - slot)
            self._marks = np.hstack([self._marks, np.zeros((len(sides), more), np.uint8)])
            self._sizes = np.r_[self._sizes, np.full(more, LONGEST, np.uint8)]
        self._marks[:, slot], self._sizes[slot] = sides, size

    def propagate(self, piece: Piece) -> Piece | None:
        """``piece`` with the choices that the nogoods force, or None if one excludes it."""
        missing, new = self._sizes, pinned_sides(piece)
        while True:
            marks = self._marks[new]
            add_work(marks.size / 4)
            missing = missing - marks.sum(axis=0, dtype=np.uint8)
            close = (missing <= 1).nonzero()[0]
            if np.count_nonzero(missing[close]) < len(close):
                return None
            barred: Any = self._marks[:, close].any(axis=1)
            barred[self._opposites[1, new[self._opposites[0]]]] = True
            barred = barred.reshape(2, -1) & (piece == FREE)
            if not np.count_nonzero(barred):
                return piece
            piece = piece.copy()
            piece[barred[LEFT]], piece[barred[RIGHT]] = RIGHT, LEFT
            new = (barred.any(axis=0) & (piece == [[LEFT], [RIGHT]])).ravel()
