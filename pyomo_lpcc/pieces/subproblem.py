"""What solving a piece gives."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_lpcc.engines.highs import LPStatus
from pyomo_lpcc.problem import Mask, Vector
from pyomo_lpcc.ranges import ZERO, Box, Piece


class Unbounded(Exception):
    """A feasible piece has a ray of descent. The arguments are the point and the ray."""


_EMPTY = np.empty(0)


def _nothing() -> Any:
    return field(default_factory=lambda: _EMPTY)


@dataclass(frozen=True, eq=False)
class SubproblemResult:
    """``value`` is the engine's, and ``bound`` what ``duals`` prove of it.

    ``a`` and ``b`` are the sides at ``z``, which is far along the ray if there is one.
    """

    status: LPStatus
    piece: Piece
    box: Box = None
    value: float = np.inf
    bound: float = -np.inf
    duals: Vector = _nothing()
    z: Vector = _nothing()
    a: Vector = _nothing()
    b: Vector = _nothing()
    strong: bool = False  # whether ``duals`` are known to prove it strongly stationary

    @property
    def biactive(self) -> Mask:
        return np.maximum(self.a, self.b) <= ZERO

    @property
    def overlapping(self) -> Mask:
        return np.minimum(self.a, self.b) > ZERO
