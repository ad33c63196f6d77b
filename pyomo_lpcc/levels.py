"""Records which columns, rows and pairs of a problem are its followers' optimality conditions."""

from __future__ import annotations

from dataclasses import dataclass

import scipy.sparse as sp

from pyomo_lpcc.problem import Indices, Vector


@dataclass(frozen=True)
class Levels:
    """The bilevel structure behind a problem, for all of its followers together.

    This is only a hint. It says where to look for points, and no claim rests on it.

    Attributes
    ----------
    owned : Indices
        The columns that the followers choose.
    duals : Indices
        The columns of the followers' multipliers, and the columns that are defined by those.
    rows : Indices
        The rows that are followers' constraints. Those that are sides of pairs are not rows.
    stationarity : Indices
        The rows that set the gradient of a follower's Lagrangian to zero for a free variable.
    pairs : Indices
        The pairs that have a multiplier on the left and its constraint's slack on the right.
    follower_of_pair : Indices
        For each of ``pairs``, the number of its follower.
    switched : Indices
        Shape (3, k), for k products of a leader's binary and an owned variable. The rows hold
        the column of the product, of the binary, and of the owned variable.
    slope, offset
        ``slope @ z + offset`` is the gradient of the followers' objectives in the owned columns.
    equalities : Indices
        Shape (2, k). Row 0 holds free columns, and row 1 the equality whose multiplier each is.
    """

    owned: Indices
    duals: Indices
    rows: Indices
    stationarity: Indices
    pairs: Indices
    follower_of_pair: Indices
    switched: Indices
    slope: sp.csr_array
    offset: Vector
    equalities: Indices
