"""The one route through the solver: reduce, start, improve, prove, certify, polish, judge."""

from __future__ import annotations

from functools import partial

import numpy as np

from pyomo_lpcc.clock import Clock, TimeUp, running
from pyomo_lpcc.engines.highs import LARGE
from pyomo_lpcc.options import Options
from pyomo_lpcc.pieces.lp import CROSSOVER_SIZE
from pyomo_lpcc.pipeline import steps
from pyomo_lpcc.pipeline.asking import ask_followers, keep_if_feasible
from pyomo_lpcc.pipeline.findings import Findings
from pyomo_lpcc.pipeline.integers import find_integers, improve_integers, solve_mixed_integer
from pyomo_lpcc.pipeline.part import MOST_KEPT
from pyomo_lpcc.pipeline.polish import polish_with_ipopt
from pyomo_lpcc.pipeline.prepared import Given
from pyomo_lpcc.pipeline.proof import prove
from pyomo_lpcc.pipeline.relaxation import relax, shares_the_curve
from pyomo_lpcc.pipeline.search import may_sweep, probe, search, sweep
from pyomo_lpcc.pipeline.starts import restart, track, track_more
from pyomo_lpcc.pipeline.verdict import conclude, nothing_found
from pyomo_lpcc.problem import Vector, has_objective, nonzeros
from pyomo_lpcc.ranges import piece_of
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result, Stop

# A guess whose scaled violation is below this share of its size is an earlier solution.
NEARLY_FEASIBLE = 0.05
# This share of the time limit is kept for certifying the best point.
RESERVE = 0.05


def follow_route(given: Given, options: Options, clock: Clock, log: Log) -> Result:
    """Whatever ends the run, report the best that has been verified."""
    try:
        found = Findings(given, options, clock.sooner(RESERVE), log)
    except (TimeUp, KeyboardInterrupt) as halt:
        return nothing_found(halt, clock)
    stop: Stop | None = None
    for stage in (partial(_find, given=given), _certify, _polish):
        try:
            stage(found)
        except TimeUp:
            stop = stop or "time limit"
        except KeyboardInterrupt:
            stop = "interrupt"
            break
        found.clock = clock
    running.set(None)  # what has been found is reported, however late
    return conclude(found, stop, given.name)


def _find(found: Findings, given: Given) -> None:
    options, guess = found.options, given.guess
    if options.polish == "none":
        track(found, range(1), guess)
        track_more(found)
        restart(found)
        return
    if given.initial is not None and not has_objective(given.problem):
        keep_if_feasible(found, found.prepared.chain.reduce(given.initial))
        if found.has_point:
            return
    if guess is not None and _warm_start(found, guess):
        # On a large problem the bound alone would cost more than this whole solve.
        if options.prove_global or nonzeros(found.prepared.original) < LARGE / 4:
            relax(found)
        if options.search_nodes:
            found.work_on(found.open_parts(), "search", search)
    else:
        _start(found, guess)
        _improve(found)
    if options.prove_global:
        found.work_on(found.open_parts(), "mip", partial(solve_mixed_integer, nodes=None))
        found.work_on(found.open_parts(), "scip", prove)


def _start(found: Findings, guess: Vector | None) -> None:
    if not found.has_point:
        ask_followers(found, None, "followers")
    if not (late := shares_the_curve(found)):
        relax(found)
    plain = [i for i in found.open_parts() if found.parts[i].is_plain_mip]
    found.work_on(plain, "mip", partial(solve_mixed_integer, nodes=None))
    if found.open_parts():
        track(found, range(1), guess)
        if late:
            relax(found)
        found.work_on(found.open_parts(), "search", probe)
        # Only where they were not asked for can starts be saved.
        sweeps = found.options.starts is None and any(map(may_sweep, found.parts))
        if sweeps:
            track(found, range(1, 2))
            found.work_on(found.open_parts(), "search", sweep)
        track_more(found, 1 + sweeps)
        restart(found)


def _improve(found: Findings) -> None:
    def with_integers() -> list[int]:
        parts = ((index, found.parts[index]) for index in found.open_parts())
        return [index for index, part in parts if len(part.problem.integer) and part.budgets.mip]

    if not found.has_point:
        sides = (found.prepared.original.sides(curve.z) for curve in found.curves)
        step = partial(find_integers, pieces=[piece_of(*both) for both in sides])
        found.work_on(with_integers(), "mip", step)
    found.work_on(found.open_parts(), "search", search)
    found.work_on(with_integers(), "mip", improve_integers)


def _warm_start(found: Findings, guess: Vector) -> bool:
    """Finish on the piece that ``guess`` names, and say whether that is all that was asked for."""
    z = found.prepared.chain.reduce(guess)
    if not any(part.choices for part in found.parts):
        return False
    # The model keeps no multipliers for its followers, so they are asked for theirs.
    if response := ask_followers(found, z, "warm start"):
        distance = response.distance
    if not (response and found.has_point):
        step = partial(steps.finish_at, z=z, stage="warm start")
        found.work_on(found.open_parts(), "pieces", step, spread=False)
        distance = found.prepared.scaled.problem.violation(z)
    near = distance <= NEARLY_FEASIBLE * np.abs(z).max(initial=0.0)
    plain = any(part.is_plain_mip for part in found.parts)
    return found.has_point and (found.options.starts or 1) == 1 and near and not plain


def _certify(found: Findings) -> None:
    # A runner-up is a by-product, and not worth a large problem's LPs.
    is_small = nonzeros(found.prepared.original) < CROSSOVER_SIZE / 2
    for how_many in (1, MOST_KEPT) if is_small else (1,):
        waiting = [i for i, part in enumerate(found.parts) if steps.unexamined(part, how_many)]
        found.work_on(waiting, "certificate", partial(steps.certify_best, how_many=how_many))


def _polish(found: Findings) -> None:
    if found.options.polish == "ipopt" and found.value < np.inf:
        step = partial(polish_with_ipopt, settings=found.options.ipopt_options or {})
        found.work_on(list(range(len(found.parts))), "ipopt", step)
