"""Classifies the best points of a part."""

from __future__ import annotations

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.pieces.descent import descend
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.nonconvex import NonconvexQP
from pyomo_lpcc.pieces.saddles import second_order
from pyomo_lpcc.report.progress import Progress
from pyomo_lpcc.search.part import Candidate, Part
from pyomo_lpcc.tree.certificate import certify

RUNNER_UP_NODES = 100


def certify_best(part: Part, clock: Clock, progress: Progress) -> None:
    """Move on from any that proves not to be a local minimum."""
    while not part.ray and part.candidates and part.candidates[0].is_in_doubt:
        try:
            with clock.stage("certificate"), part.watching_for_rays():
                _certify(part, part.lp(clock), part.candidates[0], part.budgets.certify)
        finally:
            progress.note("certificate", part)


def certify_others(part: Part, clock: Clock, progress: Progress) -> None:
    """They are by-products, and get one brief try each."""
    lp, nodes = part.lp(clock), min(part.budgets.certify // 20, RUNNER_UP_NODES)
    for candidate in [other for other in part.candidates[1:] if other.is_in_doubt]:
        first = candidate.vertex
        lp.start_near(first.piece, first.box, first.z)
        if not _examine(lp, candidate, nodes):
            part.candidates.remove(candidate)


def _examine(lp: PieceLP, candidate: Candidate, nodes: int) -> bool:
    """False if the candidate has moved to a better point instead."""
    before = candidate.vertex
    candidate.vertex, candidate.stationarity = certify(lp, before, nodes)
    candidate.minimum = candidate.stationarity is not None
    if candidate.minimum and isinstance(lp, NonconvexQP):
        candidate.minimum = False
        candidate.vertex, candidate.minimum = second_order(lp, candidate.vertex)
    candidate.examined = candidate.vertex.value >= before.value
    return candidate.examined


def _certify(part: Part, lp: PieceLP, candidate: Candidate, nodes: int) -> None:
    first, last = candidate.vertex, lp.solves + nodes
    try:
        lp.start_near(first.piece, first.box, first.z)
        while not candidate.examined and lp.solves <= last:
            if not _examine(lp, candidate, last - lp.solves):
                candidate.finish, candidate.stationarity = "descent", None
                for vertex in descend(lp, candidate.vertex):
                    candidate.vertex = vertex
        candidate.examined = True
    finally:
        if candidate.vertex.value < first.value:
            part.candidates.remove(candidate)
            part.keep(candidate)
