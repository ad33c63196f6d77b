"""Starts: each tracks a curve of the whole problem, and finishes on the pieces that it names."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.homotopy.curve import Curve
from pyomo_lpcc.homotopy.jump import Trunk
from pyomo_lpcc.homotopy.path import Path
from pyomo_lpcc.judge import is_feasible
from pyomo_lpcc.pieces.finish import finish_from
from pyomo_lpcc.pieces.vertex import Unbounded, Vertex
from pyomo_lpcc.pipeline.budgets import RESTARTS
from pyomo_lpcc.pipeline.curves import Curves
from pyomo_lpcc.pipeline.findings import Findings
from pyomo_lpcc.pipeline.parallel import Outcome, outcomes
from pyomo_lpcc.pipeline.part import Part
from pyomo_lpcc.pipeline.watch import Watch
from pyomo_lpcc.problem import Indices, Vector
from pyomo_lpcc.ranges import Piece
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Finish

SECOND_WAVE, AGREEMENT = 4, 1e-3


@dataclass
class Start:
    """A curve, and by part the vertex or the ray that it led to."""

    curve: Curve | None = None
    path: Path | None = None
    hesitation: Vector = field(default_factory=lambda: np.empty(0))
    trunk: Trunk = field(default_factory=Trunk)
    warmth: float = 0.0
    vertices: dict[int, tuple[Vertex, Finish]] = field(default_factory=dict)
    rays: dict[int, tuple[Vector, Vector]] = field(default_factory=dict)


def track(found: Findings, indices: range, guess: Vector | None = None) -> None:
    """Run those starts, until nothing is left open."""
    parts = {
        index: found.parts[index].copy()
        for index in found.open_parts()
        if not found.parts[index].content
    }
    if not indices or (found.parts and not parts):
        return
    if not found.curves:
        weights = found.trackable.all_weights()
        for part in found.parts:
            part.weights = weights[part.where.pairs]
    else:
        found.lessons = replace(found.lessons, is_lost=found.best_curve[0] == np.inf)
    job = _StartJob(found.curves_from(guess), parts)
    if found.trackable.problem.size:
        system = found.trackable.system if found.options.jumping else None
        found.factorisation = system.kind if system else "LU"
    with closing(outcomes(job.run, indices, "start", found)) as results:
        for _, outcome in results:
            _record(found, outcome.value, list(parts))
            outcome.settle(found.clock)
            if found.parts and all(found.parts[index].settled for index in parts):
                return


def track_more(found: Findings, first: int = 1) -> None:
    """The later starts, in two waves. The second keeps near the best warmth so far.

    By default it is left out where the first wave agrees.
    """
    starts = found.prepared.budgets.starts
    track(found, range(first, min(starts, SECOND_WAVE)))
    agreed = all(found.parts[index].curves_agree(AGREEMENT) for index in found.open_parts())
    if agreed and found.parts and found.options.starts is None:
        return
    found.lessons = replace(found.lessons, warmth=found.best_curve[1])
    track(found, range(SECOND_WAVE, starts))


def restart(found: Findings) -> None:
    """More starts, for as long as none has given a feasible point."""
    for index in range(len(found.curves), 1 + RESTARTS):
        if not _has_answer(found):
            track(found, range(index, index + 1))


def _has_answer(found: Findings) -> bool:
    if found.options.polish != "none":
        return found.has_point
    # With no LP to judge it, a curve stands if it got to its end or was prescribed.
    problem, tolerance = found.prepared.original, found.options.feasibility_tolerance
    return found.options.watson_start is not None or any(
        curve.ending in ("reached", "multipliers diverge")
        or is_feasible(problem, curve.z, tolerance)
        for curve in found.curves
    )


def _record(found: Findings, start: Start, tried: list[int]) -> None:
    if (curve := start.curve) is None:
        return
    number = len(found.curves)
    found.curves.append(curve)
    found.paths.append(start.path)
    values = [part.value for part in found.parts]
    for index in tried:
        part, values[index] = found.parts[index], np.inf
        part.ray = start.rays.get(index, part.ray)
        if index in start.vertices:
            vertex, finish = start.vertices[index]
            part.offer(vertex, "more starts" if number else "first curve", finish, number)
            values[index] = vertex.value
        part.curve_values.append(values[index])
    if not number:
        found.lessons = replace(found.lessons, trunk=[*start.trunk], hesitation=start.hesitation)
    if sum(values) < found.best_curve[0]:
        found.best_curve = sum(values), start.warmth
    text = f"start {number + 1}: {curve.ending} after {curve.steps} steps"
    if start.vertices and sum(values) < np.inf:
        finishes = " and ".join(sorted({finish for _, finish in start.vertices.values()}))
        text += f", {finishes} gives {found.show(sum(values))}"
    found.log.line(text)


@dataclass(frozen=True)
class _StartJob:
    curves: Curves
    parts: dict[int, Part]

    def run(self, index: int, log: Log) -> Outcome[Start]:
        alone = self.curves.prepared.budgets.starts == 1
        clock, start = self.curves.clock.fork(), Start(trunk=Trunk(maxlen=1 if alone else None))
        outcome = Outcome(start, clock.seconds)
        try:
            watch = Watch(self.curves, index, log)
            with clock.stage("tracking"), np.errstate(all="ignore"):
                curve = self.curves.track(index, watch, None if index else start.trunk)
            start.warmth = self.curves.schedule(index)[0].warmth
            start.path, start.hesitation, start.curve = watch.path(), watch.hesitation(), curve
            z = self.curves.prepared.chain.reduce(curve.z)
            if self.parts and np.isfinite(z).all():
                with clock.stage("pieces"):
                    self._finish(start, z, clock)
        except (TimeUp, KeyboardInterrupt) as halt:
            outcome.halt = halt.with_traceback(None)
        return outcome

    def _finish(self, start: Start, z: Vector, clock: Clock) -> None:
        followers = self.curves.prepared.followers
        respond = cache(lambda: followers and followers.respond(z, clock))
        for index, part in self.parts.items():

            def proposal(pairs: Indices = part.where.pairs) -> Piece | None:
                return response.piece[pairs] if (response := respond()) else None

            try:
                for found in finish_from(
                    part.lp(clock), z[part.where.columns], part.weights, proposal
                ):
                    start.vertices[index] = found
            except Unbounded as proof:
                start.rays[index] = proof.args
