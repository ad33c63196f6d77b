"""``abs`` of an affine expression, as a column t with t >= e and t >= -e.

That is all where nothing gains from a larger t. Elsewhere the two slacks make a pair.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_lpcc.modelling.assembly import Assembly, Derived
from pyomo_lpcc.modelling.polynomial import Polynomial, column
from pyomo_lpcc.problem import Mask, Vector


@dataclass(frozen=True)
class Absolute:
    index: int
    inner: Polynomial
    owner: Any

    @property
    def slacks(self) -> tuple[Polynomial, Polynomial]:
        return column(self.index).add(self.inner, -1.0), column(self.index).add(self.inner)


class Absolutes:
    """``waiting`` are those whose rows or pair have yet to be added, inner ones first."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly = assembly
        self.waiting: list[Absolute] = []

    def column(self, inner: Polynomial, owner: Any) -> int:
        index = self._assembly.add_column(Derived(owner), definition=lambda z: abs(inner.at(z)))
        self.waiting.append(Absolute(index, inner, owner))
        return index

    def finish(self, cost: Vector, curved: Mask) -> None:
        """``cost`` is to be minimised, and ``curved`` marks the columns in its quadratic part."""
        if not self.waiting:
            return
        assembly, problem = self._assembly, self._assembly.constraints()
        gains = gains_from_rising(problem.rows, problem.row_lower, problem.row_upper)
        gains |= (cost < 0) | curved
        gains[problem.left.indices] = gains[problem.right.indices] = True
        for absolute in reversed(self.waiting):
            gains[list(absolute.inner.terms)] = True
            owner = Derived(absolute.owner)
            if gains[absolute.index]:
                assembly.add_pair(*absolute.slacks, owner)
                # What the bounds prove of t keeps the relaxation bounded.
                low, high = assembly.interval(absolute.inner)
                if -1e9 < low < 0 < high < 1e9:
                    chord = absolute.inner.times((high + low) / (high - low))
                    top = -2.001 * high * low / (high - low)
                    assembly.add_row(column(absolute.index).minus(chord), owner, -math.inf, top)
            else:
                for slack in absolute.slacks:
                    assembly.add_row(slack, owner, 0.0, math.inf)
        self.waiting = []


def gains_from_rising(matrix: Any, lower: Vector, upper: Vector) -> Mask:
    """The columns that ease some row's limit by rising."""
    entries, gains = matrix.tocoo(), np.zeros(matrix.shape[1], bool)
    eased = np.where(entries.data > 0, lower[entries.row], upper[entries.row])
    gains[entries.col[np.isfinite(eased)]] = True
    return gains
