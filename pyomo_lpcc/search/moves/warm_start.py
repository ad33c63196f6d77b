"""Solves the pieces of points that are known in advance, with no curve.

Those are the user's warm start, and in a sweep the answers at neighbouring values.
"""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from pyomo_lpcc.pieces.finish import finish_from, with_descent
from pyomo_lpcc.pieces.followers import Response
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.search.move import Move, Rounds, Turn
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.settings import MOVES
from pyomo_lpcc.search.state import SearchState


class WarmStart(Move):
    """Finishes from each given point, and notes whether that is all that the user has asked for."""

    name = "warm start"
    keeps_state = True

    def __init__(self) -> None:
        """Begin with no point to start from."""
        # What the current round starts from: the followers' response, or else a scaled point.
        self._response: Response | None = None
        self._z = np.empty(0)

    def rounds(self, search: SearchState) -> Rounds:
        """Ask for the rounds of each hint, and then for those of the user's guess.

        A hint is the answer to a similar problem. Each yield gives every part a turn. If the guess
        was nearly feasible and has led to a point, the search is told that it needs no curve.
        """
        given = search.reduced.given
        if not any(part.choices for part in search.parts) or not search.open_parts():
            return
        for hint in given.hints:
            yield from self._rounds_from(search, search.reduced.chain.reduce(hint))
        if search.guess is None:
            return
        z = search.reduced.chain.reduce(search.guess)
        distance = yield from self._rounds_from(search, z)
        # A guess that is far from feasible is no earlier solution, and says little.
        is_near = distance <= MOVES.warm_start_distance * np.abs(z).max(initial=0.0)
        is_milp = any(part.is_plain_mip for part in search.parts)
        if search.budget.warm_start_may_suffice and search.has_point and is_near and not is_milp:
            search.note_warm_start_suffices()

    def _rounds_from(self, search: SearchState, z: Vector) -> Generator[None, None, float]:
        """Ask for one or two rounds from the scaled point ``z``, and return how infeasible it is.

        The model does not store its followers' multipliers, so ``z`` may name a wrong piece. The
        piece of the followers' response to it is tried first.
        """
        self._z = z
        if search.followers is not None:
            with search.clock.stage("followers"):
                response = search.followers.respond(z, search.clock, is_vertex=True)
            if response is not None:
                self._response = response
                yield
                self._response = None
                if search.has_point:
                    return response.distance
        yield
        return search.reduced.scaled.problem.violation(z)

    def is_ready(self, part: Part) -> bool:
        """Return True: every part can use the point."""
        return True

    def run(self, turn: Turn) -> None:
        """Solve the piece of this round's point, and descend from its optimum."""
        part = turn.part
        solver = turn.solver
        if self._response is None:
            steps = finish_from(solver, self._z[part.where.columns], part.weights)
        else:
            piece = self._response.piece[part.where.pairs]
            z = self._response.z[part.where.columns]
            box = part.ranges.box_at(z)
            solver.start_near(piece, box, z)
            first = solver.solve(piece, box)
            if first.status != "optimal":
                return
            steps = with_descent(solver, first, "piece LP")
        for point, finish in steps:
            part.offer(point, "warm start", finish)
