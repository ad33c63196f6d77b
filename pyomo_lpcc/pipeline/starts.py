"""Starts: each tracks a curve of the whole problem, and finishes on the pieces that it names."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.homotopy.curve import Curve
from pyomo_lpcc.homotopy.path import Path
from pyomo_lpcc.judge import is_feasible
from pyomo_lpcc.pieces.finish import finish_from
from pyomo_lpcc.pieces.vertex import Unbounded, Vertex
from pyomo_lpcc.pipeline.budgets import RESTARTS
from pyomo_lpcc.pipeline.curves import Curves, Watch
from pyomo_lpcc.pipeline.findings import Findings
from pyomo_lpcc.pipeline.parallel import Outcome, outcomes
from pyomo_lpcc.pipeline.part import Part
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Finish


@dataclass
class Start:
    """A curve, and by part the vertex or the ray that it led to."""

    curve: Curve | None = None
    path: Path | None = None
    hesitation: Vector = field(default_factory=lambda: np.empty(0))
    vertices: dict[int, tuple[Vertex, Finish]] = field(default_factory=dict)
    rays: dict[int, tuple[Vector, Vector]] = field(default_factory=dict)


def track(found: Findings, indices: range, guess: Vector | None = None) -> None:
    """Run those starts, until nothing is left open."""
    parts = {index: found.parts[index].copy() for index in found.open_parts()}
    if not indices or (found.parts and not parts):
        return
    job = _StartJob(Curves(found.prepared, found.trackable, found.clock.fork(), guess), parts)
    if found.trackable.problem.size:
        system = found.trackable.system if found.options.jumping else None
        found.factorisation = system.kind if system else "LU"
    with closing(outcomes(job.run, indices, "start", found)) as results:
        for _, outcome in results:
            _record(found, outcome.value, list(parts))
            outcome.settle(found.clock)
            if found.parts and all(found.parts[index].settled for index in parts):
                return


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
        part.hesitation = part.hesitation + start.hesitation[part.where.pairs]
        if index in start.vertices:
            vertex, finish = start.vertices[index]
            part.offer(vertex, "more starts" if number else "first curve", finish, number)
            values[index] = vertex.value
        part.curve_values.append(values[index])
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
        clock, start = self.curves.clock.fork(), Start()
        outcome = Outcome(start, clock.seconds)
        try:
            watch = Watch(self.curves, index, log)
            with clock.stage("tracking"), np.errstate(all="ignore"):
                curve = self.curves.track(index, watch)
            start.path, start.hesitation, start.curve = watch.path(), watch.hesitation(), curve
            z = self.curves.prepared.chain.reduce(curve.z)
            if self.parts and np.isfinite(z).all():
                with clock.stage("pieces"):
                    self._finish(start, z, clock)
        except (TimeUp, KeyboardInterrupt) as halt:
            outcome.halt = halt.with_traceback(None)
        return outcome

    def _finish(self, start: Start, z: Vector, clock: Clock) -> None:
        for index, part in self.parts.items():
            try:
                for start.vertices[index] in finish_from(part.lp(clock), z[part.where.columns]):
                    pass
            except Unbounded as proof:
                start.rays[index] = proof.args
