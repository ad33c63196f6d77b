"""Sets of pinned sides known to hold no better point, so that a search meets each only once."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.clock import spend
from pyomo_lpcc.problem import Indices, Mask
from pyomo_lpcc.ranges import FREE, LEFT, RIGHT, Piece, pinned_sides

MOST_ENTRIES = 1_000_000


class Nogoods:
    """Each row marks left sides, then right sides. When memory is full the oldest give way.

    The two sides in each column of ``opposites`` are known from the start never to be both zero.
    """

    def __init__(self, pairs: int, opposites: Indices) -> None:
        self._opposites = opposites
        capacity = min(20_000, max(16, MOST_ENTRIES // max(2 * pairs, 1)))
        self._rows = np.empty((capacity, 2 * pairs), np.float32)
        self._sizes = np.empty(capacity, np.float32)
        self._added = 0

    def add(self, sides: Mask) -> None:
        slot = self._added % len(self._rows)
        self._rows[slot], self._sizes[slot] = sides, sides.sum()
        self._added += 1

    def propagate(self, piece: Piece) -> Piece | None:
        """``piece`` with the choices that the nogoods force, or None if one excludes it."""
        rows, sizes, m = self._rows[: self._added], self._sizes[: self._added], len(piece)
        while True:
            pinned = pinned_sides(piece)
            barred = np.zeros(2 * m, bool)
            barred[self._opposites[1, pinned[self._opposites[0]]]] = True
            if not np.count_nonzero(barred := barred.reshape(2, m) & (piece == FREE)):
                spend(rows.size / 8)
                missing = sizes - rows @ pinned.astype(np.float32)
                close = (missing <= 1).nonzero()[0]
                if not len(close):
                    return piece
                if np.count_nonzero(missing[close]) < len(close):
                    return None
                barred = np.logical_and((missing[close] @ rows[close]).reshape(2, m), piece == FREE)
                if not np.count_nonzero(barred):
                    return piece
            piece = piece.copy()
            piece[barred[LEFT]], piece[barred[RIGHT]] = RIGHT, LEFT
