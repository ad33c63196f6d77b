"""Short stages that work on one part."""

from __future__ import annotations

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.pieces.certificate import certify
from pyomo_lpcc.pieces.descent import descend
from pyomo_lpcc.pieces.finish import finish_from
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.nonconvex import NonconvexQP
from pyomo_lpcc.pieces.saddles import second_order
from pyomo_lpcc.pipeline.findings import Progress
from pyomo_lpcc.pipeline.part import Candidate, Part
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.result import Stage

RUNNER_UP_NODES = 100


def finish_at(part: Part, clock: Clock, progress: Progress, z: Vector, stage: Stage) -> None:
    """Take the piece nearest to ``z``, a point of the whole scaled problem, with no curve."""
    for vertex, finish in finish_from(part.lp(clock), z[part.where.columns], part.weights):
        part.offer(vertex, stage, finish)
    progress.found(stage, part.value)


def unexamined(part: Part, how_many: int) -> list[Candidate]:
    return [c for c in part.candidates[:how_many] if not (c.examined or c.minimum)]


def certify_best(part: Part, clock: Clock, progress: Progress, how_many: int = 1) -> None:
    """Classify the best points, moving on from any that proves not to be a local minimum."""
    lp, nodes = part.lp(clock), part.budgets.certify
    while waiting := unexamined(part, how_many):
        is_best = waiting[0] is part.candidates[0]
        _certify(part, lp, waiting[0], nodes if is_best else min(nodes // 20, RUNNER_UP_NODES))


def _certify(part: Part, lp: PieceLP, candidate: Candidate, nodes: int) -> None:
    first, last = candidate.vertex, lp.solves + nodes
    try:
        lp.start_near(first.piece, first.box, first.z)
        while not candidate.examined and lp.solves <= last:
            before = candidate.vertex
            candidate.vertex, candidate.stationarity = certify(lp, before, last - lp.solves)
            candidate.minimum = candidate.stationarity is not None
            if candidate.minimum and isinstance(lp, NonconvexQP):
                candidate.minimum = False
                candidate.vertex, candidate.minimum = second_order(lp, candidate.vertex)
            candidate.examined = candidate.vertex.value >= before.value
            if not candidate.examined:
                candidate.finish, candidate.stationarity = "descent", None
                for vertex in descend(lp, candidate.vertex):
                    candidate.vertex = vertex
        candidate.examined = True
    finally:
        if candidate.vertex.value < first.value:
            part.candidates.remove(candidate)
            part.keep(candidate)
