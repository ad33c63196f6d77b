"""A first point, from the followers or from the initial values."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.pieces.finish import finish_from, settle
from pyomo_lpcc.pieces.followers import Response
from pyomo_lpcc.pipeline.findings import Findings
from pyomo_lpcc.pipeline.relaxation import proved_by
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.report.progress import Progress
from pyomo_lpcc.result import Stage
from pyomo_lpcc.search.part import Part


def ask_followers(found: Findings, z: Vector | None, stage: Stage) -> Response | None:
    """Take the pieces of their response to the decision in ``z``, or to the leader's own."""
    followers = found.prepared.followers
    if followers is None:
        return None
    with found.clock.stage("followers"):
        decision, duals = followers.first_decision(found.clock) if z is None else (z, None)
        response = followers.respond(
            decision, found.clock, is_vertex=duals is not None or z is not None
        )
    if response is not None:
        step = partial(_take, response=response, stage=stage)
        found.work_on(found.open_parts(), stage, step, spread=False)
    for index, part in enumerate(found.parts):
        if duals is not None and part.candidates and part.problem.hessian is None:
            enough = part.judge.gap.below(part.value)
            if (bound := proved_by(part, part.best.z, duals, enough)) is not None:
                part.relaxation = part.bound = bound
                found.progress(index).note(stage, part)
    return response


def keep_if_feasible(found: Findings, z: Vector) -> None:
    """With no objective. Only the followers' multipliers may differ from those in ``z``."""
    followers, vertices = found.prepared.followers, []
    response = followers and followers.respond(z, found.clock)
    for part in found.parts:
        lp, own = part.lp(found.clock), z[part.where.columns]
        vertex = lp.at(own)
        if vertex is None and followers and response:
            piece, box = response.piece[part.where.pairs], part.ranges.box_at(own)
            lower, upper = part.ranges.limits(piece, box)
            held = np.flatnonzero(~np.isin(part.where.columns, followers.levels.duals))
            lower[held], upper[held] = (
                np.fmax(lower[held], own[held]),
                np.fmin(upper[held], own[held]),
            )
            vertex = lp.solve_within(piece, box, (lower, upper), np.inf, None)
        if vertex is None or vertex.status != "optimal":
            return
        vertices.append(replace(vertex, duals=0 * vertex.duals, strong=True))
    for index, (part, vertex) in enumerate(zip(found.parts, vertices, strict=True)):
        part.offer(vertex, "warm start", "endpoint")
        part.relaxation = part.bound = 0.0
        found.progress(index).note("warm start", part)


def _take(part: Part, clock: Clock, progress: Progress, response: Response, stage: Stage) -> None:
    lp, where = part.lp(clock), part.where
    piece, z = response.piece[where.pairs], response.z[where.columns]
    if stage == "warm start":
        lp.start_near(piece, part.ranges.box_at(z), z)
    first = lp.solve(piece, part.ranges.box_at(z))
    if first.status != "optimal":
        return
    part.offer(first, stage, "piece LP")
    # The curves will do better than descent from here, unless none is to follow.
    for vertex, finish in settle(lp, first, "piece LP") if stage == "warm start" else ():
        part.offer(vertex, stage, finish)


def finish_at(part: Part, clock: Clock, progress: Progress, z: Vector) -> None:
    """Take the piece nearest to ``z``, a point of the whole scaled problem, with no curve."""
    for vertex, finish in finish_from(part.lp(clock), z[part.where.columns], part.weights):
        part.offer(vertex, "warm start", finish)
