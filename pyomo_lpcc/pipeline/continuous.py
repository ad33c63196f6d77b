"""The order of work for a continuous LPCC."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.engines.highs import LARGE
from pyomo_lpcc.options import Options
from pyomo_lpcc.pieces.lp import Unbounded
from pyomo_lpcc.pipeline.findings import MOST_KEPT
from pyomo_lpcc.pipeline.stages import Stages
from pyomo_lpcc.pipeline.verdict import Namer, conclude
from pyomo_lpcc.problem import LPCC, Vector
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result, Stage, Stop

# A guess whose scaled violation is below this share of its size is an earlier solution.
NEARLY_FEASIBLE = 0.05


def solve_continuous(
    problem: LPCC, options: Options, guess: Vector | None, clock: Clock, log: Log, name: Namer
) -> Result:
    stages = Stages(problem, options, clock, log)
    return _attempt(stages, name, lambda: _run(stages, guess))


def solve_piece_at(
    problem: LPCC, options: Options, z: Vector, stage: Stage, clock: Clock, name: Namer
) -> Result:
    """Finish and classify another solver's point."""
    stages = Stages(problem, options, clock, Log())

    def run() -> None:
        stages.finish_at(z, stage)
        stages.certify(1)

    return _attempt(stages, name, run)


def _run(stages: Stages, guess: Vector | None) -> None:
    options, has_pairs = stages.options, stages.prepared.original.pairs > 0
    stages.clock.check()
    if options.polish == "none":
        stages.track(guess)
        return
    if guess is not None and has_pairs:
        stages.finish_at(guess, "warm start")
        if (
            stages.findings.incumbents
            and (options.starts or 1) == 1
            and _is_nearly_feasible(stages, guess)
        ):
            # On a large problem the bound alone would cost more than this whole solve.
            if stages.prepared.ranges.matrix.nnz < LARGE / 4:
                stages.relax()
            if options.search_nodes:
                stages.search()
            stages.certify(1)
            return
    if has_pairs:
        _ = stages.trackable  # refuses a factor too large for memory before any LP is tried
    stages.relax()
    if has_pairs and not stages.findings.settled:
        stages.track(guess)
        stages.certify(1)
    if not stages.findings.settled:
        stages.search()
    stages.certify(MOST_KEPT)


def _attempt(stages: Stages, name: Namer, run: Callable[[], None]) -> Result:
    """Whatever ends the run, report the best that has been verified."""
    unbounded, stop = None, None
    try:
        run()
    except Unbounded as proof:
        unbounded = proof
    except (TimeUp, KeyboardInterrupt) as halt:
        stop = stop_reason(halt)
    return conclude(stages.findings, stages.clock.seconds, unbounded, stop, name)


def stop_reason(halt: BaseException) -> Stop:
    return "time limit" if isinstance(halt, TimeUp) else "interrupt"


def _is_nearly_feasible(stages: Stages, guess: Vector) -> bool:
    scaled = stages.prepared.scaled
    z = guess / scaled.column
    return scaled.problem.violation(z) <= NEARLY_FEASIBLE * np.abs(z).max(initial=0.0)
