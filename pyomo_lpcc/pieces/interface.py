"""The one interface for solving a piece, whether it is an LP, a QP or a nonlinear program.

A *piece* is what is left of the problem when one side of each pair is pinned to zero. A pair may
also be left free, so that both of its sides need only be nonnegative, which gives a relaxation.
A *box* holds the limits on the integer variables, which are otherwise treated as continuous.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.ranges import Box, Piece


class PieceSolver(ABC):
    """Solves one piece of a problem after another, each time starting from the last.

    An instance keeps the state of its engine, so only one thread may use it.

    Attributes
    ----------
    local : bool
        True if "optimal" may mean only a stationary point of the piece, as it does when the
        piece is not convex. The ``bound`` of a result is still valid, but is usually ``-inf``.
    solves : int
        The number of pieces solved so far. Every call of ``solve`` adds one.
    """

    local: bool = False
    solves: int = 0

    @abstractmethod
    def solve(self, piece: Piece, box: Box = None, cutoff: float = np.inf) -> SubproblemResult:
        """Minimise the objective over a piece, with the integers anywhere within a box.

        Parameters
        ----------
        piece : Piece
            For each pair, LEFT or RIGHT for the side that is pinned to zero, or FREE.
        box : Box
            The integers' lower limits in row 0 and their upper limits in row 1, or None for
            their own bounds.
        cutoff : float
            The solver may stop with the status "cut off" once it has proved that the minimum
            is no lower than this.

        Returns
        -------
        SubproblemResult
            If no pair is free and the box fixes every integer, the status is "optimal" only if
            the point is feasible for the problem. "infeasible" is proved. A solver that has
            failed, or cannot prove what it suspects, says "unknown".

        Raises
        ------
        Unbounded
            If a feasible point and a ray prove that the problem itself is unbounded.
        TimeUp
            If the time limit passes.
        """

    @abstractmethod
    def start_near(self, piece: Piece, box: Box, z: Vector) -> None:
        """Let the next solve begin at the point ``z``, which nearly solves ``piece`` in ``box``.

        This is only a hint, and ``z`` need not be feasible.
        """

    @abstractmethod
    def at(self, z: Vector) -> SubproblemResult | None:
        """Return the point ``z`` as a result without optimising, or None if it is infeasible.

        The result has the status "optimal", the piece and the box that ``z`` lies in, zero
        multipliers and no bound.
        """
