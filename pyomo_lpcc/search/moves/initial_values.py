"""Keeps the model's own values as the answer, if they are feasible and there is no objective."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_lpcc.pieces.followers import Response
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Vector, has_objective
from pyomo_lpcc.search.move import Move, Rounds, Turn
from pyomo_lpcc.search.part import Part, Relaxation
from pyomo_lpcc.search.state import SearchState


class InitialValues(Move):
    """Leaves an equilibrium model at the equilibrium where it already is.

    The values are taken only if they are feasible in every part.
    """

    name = "warm start"
    keeps_state = True

    def __init__(self) -> None:
        """Begin with no feasible point for any part."""
        self._points: dict[Part, SubproblemResult] = {}

    def rounds(self, search: SearchState) -> Rounds:
        """Check the values in each part, and ask for one round if they are feasible in all."""
        given = search.reduced.given
        if given.initial is None or has_objective(given.problem) or not search.parts:
            return
        z = search.reduced.chain.reduce(given.initial)
        response = None
        if search.followers is not None:
            response = search.followers.respond(z, search.clock)
        for part in search.parts:
            point = _feasible_point(search, part, z[part.where.columns], response)
            if point is None:
                return
            self._points[part] = point
        yield

    def is_ready(self, part: Part) -> bool:
        """Return True: every part takes its share of the values."""
        return True

    def run(self, turn: Turn) -> None:
        """Offer the part's point. With no objective its multipliers are zero, and it is optimal."""
        point = self._points[turn.part]
        point = replace(point, duals=np.zeros_like(point.duals), strong=True)
        turn.part.offer(point, "warm start", "endpoint")
        turn.part.note_relaxation(Relaxation(0.0))


def _feasible_point(
    search: SearchState, part: Part, z: Vector, response: Response | None
) -> SubproblemResult | None:
    """Return the part's point ``z`` if it is feasible, or can be made so by multipliers alone.

    The model does not store its followers' multipliers. So if it has followers, an LP looks for
    multipliers on the piece of their ``response``, with every other variable held.
    """
    solver = part.piece_solver(search.clock)
    point = solver.at(z)
    if point is not None or response is None or search.followers is None:
        return point
    piece = response.piece[part.where.pairs]
    box = part.ranges.box_at(z)
    lower, upper = part.ranges.limits(piece, box)
    held = np.flatnonzero(~np.isin(part.where.columns, search.followers.levels.duals))
    lower[held] = np.fmax(lower[held], z[held])
    upper[held] = np.fmin(upper[held], z[held])
    point = solver.solve_within(piece, box, (lower, upper), cutoff=np.inf, cost=None)
    return point if point.status == "optimal" else None
