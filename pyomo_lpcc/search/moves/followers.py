"""Gets a first point of a bilevel problem from its followers, before any curve.

The leader first decides as if it could choose for the followers too. Their best response to that
decision names a piece that is feasible for them, and that piece is solved.
"""

from __future__ import annotations

from pyomo_lpcc.pieces.followers import Response
from pyomo_lpcc.problem import Multipliers
from pyomo_lpcc.search.move import Move, Rounds, Turn
from pyomo_lpcc.search.moves.relaxation import bound_from_multipliers
from pyomo_lpcc.search.part import Part, Relaxation
from pyomo_lpcc.search.state import SearchState


class AskFollowers(Move):
    """Solves the piece of the followers' response to the leader's favourite decision."""

    name = "followers"
    keeps_state = True

    def __init__(self) -> None:
        """Begin with no response."""
        self._response: Response | None = None
        # Those of the LP in which the leader chose for everyone, which is a relaxation.
        self._multipliers: Multipliers | None = None

    def rounds(self, search: SearchState) -> Rounds:
        """Solve the followers, and ask for one round if they have a response."""
        followers = search.followers
        if followers is None or search.has_point:
            return
        with search.clock.stage("followers"):
            decision, self._multipliers = followers.first_decision(search.clock)
            is_vertex = self._multipliers is not None
            self._response = followers.respond(decision, search.clock, is_vertex=is_vertex)
        if self._response is not None:
            yield

    def is_ready(self, part: Part) -> bool:
        """Return True: every part can use the response."""
        return True

    def run(self, turn: Turn) -> None:
        """Solve the response's piece, and see whether the leader could have done no better.

        There is no descent from here, because the first curve will do better than that.
        """
        assert self._response is not None
        part = turn.part
        piece = self._response.piece[part.where.pairs]
        box = part.ranges.box_at(self._response.z[part.where.columns])
        point = turn.solver.solve(piece, box)
        if point.status != "optimal":
            return
        part.offer(point, "followers", "piece LP")
        if self._multipliers is not None and part.problem.hessian is None:
            enough = part.gap.below(part.value)
            bound = bound_from_multipliers(part, part.incumbent.z, self._multipliers, enough)
            if bound is not None:
                part.note_relaxation(Relaxation(bound))
