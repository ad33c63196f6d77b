"""Proves that points are local minima, or else finds the better points next to them.

The proof of stationarity is in ``tree/certificate.py``. For a nonconvex objective, the second-order
test in ``pieces/saddles.py`` follows it.
"""

from __future__ import annotations

from dataclasses import replace

from pyomo_lpcc.pieces.descent import descend
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.nonconvex import NonconvexQP
from pyomo_lpcc.pieces.saddles import second_order
from pyomo_lpcc.pieces.settings import LP
from pyomo_lpcc.problem import count_nonzeros
from pyomo_lpcc.search.move import Move, Rounds, Turn
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.pool import Candidate, Certificate
from pyomo_lpcc.search.settings import LIMITS
from pyomo_lpcc.search.state import SearchState
from pyomo_lpcc.tree.certificate import certify


class CertifyBest(Move):
    """Certifies the incumbent, and descends from it for as long as it is no local minimum."""

    name = "certificate"
    visits_settled_parts = True

    def is_ready(self, part: Part) -> bool:
        """Return whether the incumbent has no certificate, and none has been sought."""
        return part.ray is None and bool(part.pool) and part.pool.candidates[0].needs_certificate

    def run(self, turn: Turn) -> None:
        """Seek a certificate for whichever point leads the pool, until one has been sought."""
        part = turn.part
        while self.is_ready(part):
            _certify_or_descend(part, part.piece_solver(turn.clock), part.pool.candidates[0])


class CertifyOthers(Move):
    """Gives each other point of the pool one brief try, so that the result can list the minima."""

    name = "certificate"
    visits_settled_parts = True

    def rounds(self, search: SearchState) -> Rounds:
        """Ask for one round, unless the problem is too large to spend LPs on a by-product."""
        if (
            count_nonzeros(search.reduced.paired)
            < LIMITS.runner_up_size_share * LP.crossover_nonzeros
        ):
            yield

    def is_ready(self, part: Part) -> bool:
        """Return whether some point after the incumbent has yet to be examined."""
        return any(candidate.needs_certificate for candidate in part.pool.candidates[1:])

    def run(self, turn: Turn) -> None:
        """Examine those points, and drop the ones that turn out to have a better neighbour."""
        part = turn.part
        solver = turn.solver
        nodes = part.node_limits.certificate // LIMITS.certificate_factor
        nodes = min(nodes, LIMITS.most_runner_up_nodes)
        for candidate in part.pool.candidates[1:]:
            if candidate.needs_certificate:
                point = candidate.point
                solver.start_near(point.piece, point.box, point.z)
                if not _examine(solver, candidate, nodes):
                    part.pool.remove(candidate)


def _certify_or_descend(part: Part, solver: PieceLP, candidate: Candidate) -> None:
    """Alternate proofs and descent on a candidate, until it stays put or the nodes are used up.

    The candidate is changed in place: it gets its certificate, and any better point that is found.
    """
    first = candidate.point
    most_solves = part.node_limits.certificate
    try:
        solver.start_near(first.piece, first.box, first.z)
        while solver.solves <= most_solves:
            if _examine(solver, candidate, most_solves - solver.solves):
                break
            candidate.finish = "descent"
            for point in descend(solver, candidate.point):
                candidate.point = point
        candidate.certificate = replace(candidate.certificate, was_sought=True)
    finally:
        if candidate.point.value < first.value:
            # It has moved, and may now be a point that the pool has already.
            part.pool.remove(candidate)
            part.keep(candidate)


def _examine(solver: PieceLP, candidate: Candidate, nodes: int) -> bool:
    """Seek a certificate with at most so many LPs, and store it in the candidate.

    If the attempt finds a better point instead, move the candidate there and return False.
    """
    value_before = candidate.point.value
    candidate.point, stationarity = certify(solver, candidate.point, nodes)
    is_minimum = stationarity is not None
    if is_minimum and isinstance(solver, NonconvexQP):
        candidate.certificate = Certificate(stationarity)  # in case the time runs out now
        candidate.point, is_minimum = second_order(solver, candidate.point)
    if candidate.point.value < value_before:
        candidate.certificate = Certificate()
        return False
    candidate.certificate = Certificate(stationarity, is_minimum, was_sought=True)
    return True
