"""A first point for a bilevel model, from its followers."""

from __future__ import annotations

from functools import partial

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.pieces.finish import settle
from pyomo_lpcc.pieces.followers import Response
from pyomo_lpcc.pipeline.findings import Findings, Progress
from pyomo_lpcc.pipeline.part import Part
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.result import Stage


def ask_followers(found: Findings, z: Vector | None, stage: Stage) -> Response | None:
    """Take the pieces of their response to the decision in ``z``, or to the leader's own."""
    followers = found.prepared.followers
    if followers is None:
        return None
    with found.clock.stage("followers"):
        decision = followers.first_decision(found.clock) if z is None else z
        response = followers.respond(decision, found.clock)
    if response is not None:
        step = partial(_take, response=response, stage=stage)
        found.work_on(found.open_parts(), "followers", step, spread=False)
    return response


def _take(part: Part, clock: Clock, progress: Progress, response: Response, stage: Stage) -> None:
    lp, where = part.lp(clock), part.where
    first = lp.solve(response.piece[where.pairs], part.ranges.box_at(response.z[where.columns]))
    if first.status != "optimal":
        return
    part.offer(first, stage, "piece LP")
    # The curves will do better than descent from here, unless none is to follow.
    for vertex, finish in settle(lp, first, "piece LP") if stage == "warm start" else ():
        part.offer(vertex, stage, finish)
    progress.found(stage, part.value)
