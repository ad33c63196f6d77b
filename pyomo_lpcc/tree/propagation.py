"""The choices that one row decides, given the limits of a node."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.ranges import FREE, Box, Piece, Ranges

# A side that a row keeps above this is not zero.
MARGIN = 1e-5
# It is tried at every node while one try in this many succeeds, and else that rarely.
RARELY = 20


class Propagation:
    """Only rows whose variables are all bounded take part, such as a limit on a count."""

    def __init__(self, ranges: Ranges) -> None:
        n, (lower, upper) = ranges.problem.size, ranges.limits(ranges.relaxed)
        is_loose = ~(np.maximum(-lower[:n], upper[:n]) < 1e4)
        self._rows = np.flatnonzero(abs(ranges.matrix) @ is_loose == 0)
        entries = ranges.matrix[self._rows].tocoo()
        self._row, self._column, self._k = entries.row, entries.col, entries.data
        self._ranges, self._tries, self._gains = ranges, 0, 3 * (entries.nnz > 0)

    def __call__(self, piece: Piece, box: Box) -> tuple[Piece, Box] | None:
        """None if no point is left, and the arguments themselves if it has nothing to add."""
        self._tries += 1
        if not self._gains or (self._tries > RARELY * self._gains and self._tries % RARELY):
            return piece, box
        add_work(1e5 + 30 * len(self._k))
        ranges, row, column, k = self._ranges, self._row, self._column, self._k
        (lower, upper), rows = ranges.limits(piece, box), ranges.problem.size + self._rows
        ends = k * lower[column], k * upper[column]
        least = np.bincount(row, np.minimum(*ends), len(rows))
        most = np.bincount(row, np.maximum(*ends), len(rows))
        rounding = 1e-12 * np.bincount(row, abs(ends[0]) + abs(ends[1]), len(rows))
        least, most = least - rounding, most + rounding
        room = (upper[rows] - least)[row] / k, (lower[rows] - most)[row] / k
        floors, ceilings = upper[column] + np.minimum(*room), lower[column] + np.maximum(*room)
        np.maximum.at(lower, column, floors)
        np.minimum.at(upper, column, ceilings)
        lower[rows], upper[rows] = np.maximum(lower[rows], least), np.minimum(upper[rows], most)
        if (lower > upper + MARGIN).any():
            self._gains += 1
            return None
        is_open = (ranges.extremes((lower, upper))[0] > MARGIN).reshape(2, -1) & (piece == FREE)
        found, whole = is_open.any(), ranges.integer
        if len(whole):
            tight = np.array([np.ceil(lower[whole] - MARGIN), np.floor(upper[whole] + MARGIN)])
            if (tight[0] <= tight[1]).all() and (
                tight != (ranges.box if box is None else box)
            ).any():
                box, found = tight + 0.0, True
        self._gains += found
        if is_open.any():
            piece = np.where(is_open.any(axis=0), is_open[0], piece).astype(np.int8)
        return piece, box
