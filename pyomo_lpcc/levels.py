"""Which parts of a problem are its followers' optimality conditions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo_lpcc.problem import Indices, Vector


@dataclass(frozen=True)
class Levels:
    """Only a hint: it says where to look for points, and no claim rests on it.

    Each of ``pairs`` has a multiplier on its left and the slack of a follower's constraint on
    its right. ``slope z + offset`` is the gradient of what the ``owned`` columns minimise.
    """

    owned: Indices
    duals: Indices  # the multipliers, and the columns that are defined by them
    rows: Indices  # the followers' constraints that are not the right side of a pair
    stationarity: Indices  # the rows that say so of free variables
    pairs: Indices
    follower_of_pair: Indices
    switched: Indices  # three rows: a product's column, its binary's and its owned variable's
    slope: Any
    offset: Vector
    equalities: Indices  # two rows: a free column, and the equality whose multiplier it is
