"""The outcome of solving a piece: a ``SubproblemResult``, or the exception ``Unbounded``."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pyomo_lpcc.engines.highs import LPStatus
from pyomo_lpcc.problem import Mask, Vector
from pyomo_lpcc.ranges import ZERO, Box, Piece

_EMPTY = np.empty(0)


class Unbounded(Exception):
    """Proves that the problem is unbounded. Its ``args`` are a feasible point and a ray.

    The objective falls without limit along the ray, which stays within one piece.
    """


def _empty_vector() -> Vector:
    """Return the one empty vector that stands for every missing array in a result."""
    return _EMPTY


@dataclass(frozen=True, eq=False)
class SubproblemResult:
    """The answer for one piece or relaxation, in the scaled problem's units.

    An array that the status gives no meaning to is empty.

    Attributes
    ----------
    status : str
        "optimal", "infeasible", "unbounded", "cut off" (no point beats the cutoff) or "unknown".
    piece, box
        The pinned sides and the limits on the integers that were solved for.
    value : float
        The objective at ``z``. It is ``inf`` with no point, and ``-inf`` if unbounded.
    bound : float
        The lower bound on the piece's minimum that ``duals`` prove.
    duals : Vector
        A multiplier for each activity (the variables, then the rows of ``Ranges.matrix``),
        positive on a lower limit. For an infeasible piece they are a Farkas ray.
    z : Vector
        The point. For an unbounded relaxation it lies along the ray.
    left, right : Vector
        The value of each pair's two sides at ``z``.
    strong : bool
        Whether ``duals`` are known to prove the point strongly stationary.
    ray : Vector
        For an unbounded relaxation, a checked direction along which the objective falls.
    """

    status: LPStatus
    piece: Piece
    box: Box = None
    value: float = np.inf
    bound: float = -np.inf
    duals: Vector = field(default_factory=_empty_vector)
    z: Vector = field(default_factory=_empty_vector)
    left: Vector = field(default_factory=_empty_vector)
    right: Vector = field(default_factory=_empty_vector)
    strong: bool = False
    ray: Vector = field(default_factory=_empty_vector)

    @property
    def biactive(self) -> Mask:
        """Mark the pairs that have both sides at zero."""
        return np.maximum(self.left, self.right) <= ZERO

    @property
    def overlapping(self) -> Mask:
        """Mark the pairs that have both sides positive, and so breach complementarity."""
        return np.minimum(self.left, self.right) > ZERO
