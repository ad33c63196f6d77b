"""The one route through the solver: reduce, start, search, prove, certify, polish, judge."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from functools import partial

import numpy as np

from pyomo_lpcc.clock import Clock, TimeUp, running
from pyomo_lpcc.engines.highs import LARGE
from pyomo_lpcc.options import Options
from pyomo_lpcc.pieces.lp import CROSSOVER_SIZE
from pyomo_lpcc.pipeline.asking import ask_followers, finish_at, keep_if_feasible
from pyomo_lpcc.pipeline.findings import Findings
from pyomo_lpcc.pipeline.polish import polish_with_ipopt
from pyomo_lpcc.pipeline.proof import prove
from pyomo_lpcc.pipeline.relaxation import relax, shares_the_curve
from pyomo_lpcc.pipeline.searching import search_parts
from pyomo_lpcc.pipeline.starts import track, try_again
from pyomo_lpcc.pipeline.typed_pairs import as_written
from pyomo_lpcc.problem import Vector, has_objective, nonzeros
from pyomo_lpcc.reductions.big_m import find_pairs, with_pairs
from pyomo_lpcc.reductions.solver_input import SolverInput
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result, Stop
from pyomo_lpcc.search.certify import certify_best, certify_others
from pyomo_lpcc.search.loop import LEAST_EFFORT
from pyomo_lpcc.search.outside import solve_mixed_integer
from pyomo_lpcc.verdict import conclude, nothing_found

# A guess whose scaled violation is below this share of its size is an earlier solution.
NEARLY_FEASIBLE = 0.05
# This share of the time limit is kept for certifying the best point.
RESERVE = 0.05
# The default number of starts where no search chooses it: by long steps, and following the folds.
JUMPING_STARTS, FOLLOWING_STARTS = 4, 2


Solver = Callable[[SolverInput, Options, Clock, Log], Result]


def follow_route(
    given: SolverInput, options: Options, clock: Clock, log: Log, solver: Solver | None = None
) -> Result:
    """Whatever ends the run, report the best that has been verified."""
    solver = solver or _solve
    try:
        with clock.stage("presolve"):
            big_m = None if options.watson_start else find_pairs(given.problem, clock, given.used)
    except (TimeUp, KeyboardInterrupt) as halt:
        return nothing_found(halt, clock)
    if big_m is None:
        return solver(given, options, clock, log)
    log.line(big_m.description)
    result = solver(with_pairs(given, big_m), options, clock, log)
    return as_written(result, given, big_m, options.feasibility_tolerance)


def _solve(given: SolverInput, options: Options, clock: Clock, log: Log) -> Result:
    try:
        found = Findings(given, options, clock.sooner(RESERVE), log)
    except (TimeUp, KeyboardInterrupt) as halt:
        return nothing_found(halt, clock)
    stop: Stop | None = None
    with closing(found.workers):
        for stage in (partial(_find, given=given), _certify, _polish):
            try:
                stage(found)
            except TimeUp:
                stop = stop or "time limit"
            except KeyboardInterrupt:
                stop = "interrupt"
                break
            found.clock = found.workers.clock = clock
    running.set(None)  # what has been found is reported, however late
    return conclude(found, stop, given.name)


def _find(found: Findings, given: SolverInput) -> None:
    options, guess, last = found.options, given.guess, given.memory.z
    if given.levels and guess is not None and last is not None and len(last) == len(guess):
        guess = guess.copy()
        guess[given.levels.duals] = last[given.levels.duals]
    usual = JUMPING_STARTS if options.jumping else 1 if options.watson_start else FOLLOWING_STARTS
    if options.polish == "none":
        track(found, range(options.starts or usual), guess)
        try_again(found, guess)
        return
    if given.initial is not None and not has_objective(given.problem):
        keep_if_feasible(found, found.prepared.chain.reduce(given.initial))
        if found.has_point:
            return
    owes_proof = options.prove_global or given.was_mip
    # A search with no end would never get to the proof, so it pauses where the default ends.
    pauses = owes_proof and options.effort == np.inf and options.search_nodes is None
    effort = 1.0 if pauses else max(options.effort, 0.0 if given.hints else LEAST_EFFORT)
    for hint in given.hints:
        _warm_start(found, hint)
    if guess is not None and _warm_start(found, guess):
        # On a large problem the bound alone would cost more than this whole solve.
        if options.prove_global or nonzeros(found.prepared.original) < LARGE / 4:
            relax(found)
        if options.search_nodes or options.effort > 1:
            search_parts(found, effort)
    else:
        _first_start(found, guess)
        track(found, range(1, options.starts or (1 if options.jumping else usual)))
        if not options.jumping or options.search_nodes == 0:
            try_again(found, guess)
        search_parts(found, effort)
        if options.starts is None and options.search_nodes is not None:
            # That limit on the search's LPs is none on the curves.
            track(found, range(len(found.tracked), usual))
    if owes_proof:
        found.work_on(found.open_parts(), None, certify_best)
    if options.prove_global:
        waiting = found.open_parts()
        step = partial(prove, workers=found.workers if len(waiting) == 1 else None)
        found.work_on(waiting, None, step)
    elif owes_proof:
        found.work_on(found.open_parts(), "mip", solve_mixed_integer)
    if pauses:
        search_parts(found, options.effort)


def _first_start(found: Findings, guess: Vector | None) -> None:
    if not found.has_point:
        ask_followers(found, None, "followers")
    if not (late := shares_the_curve(found)):
        relax(found)
    plain = [i for i in found.open_parts() if found.parts[i].is_plain_mip]
    found.work_on(plain, "mip", solve_mixed_integer)
    if found.open_parts():
        track(found, range(1), guess)
        if late:
            relax(found)


def _warm_start(found: Findings, guess: Vector) -> bool:
    """Finish on the piece that ``guess`` names, and say whether that is all that was asked for."""
    z = found.prepared.chain.reduce(guess)
    if not any(part.choices for part in found.parts):
        return False
    # The model keeps no multipliers for its followers, so they are asked for theirs.
    if response := ask_followers(found, z, "warm start"):
        distance = response.distance
    if not (response and found.has_point):
        step = partial(finish_at, z=z)
        found.work_on(found.open_parts(), "warm start", step, spread=False)
        distance = found.prepared.scaled.problem.violation(z)
    near = distance <= NEARLY_FEASIBLE * np.abs(z).max(initial=0.0)
    plain = any(part.is_plain_mip for part in found.parts)
    return found.has_point and (found.options.starts or 1) == 1 and near and not plain


def _certify(found: Findings) -> None:
    def in_doubt(places: slice) -> list[int]:
        lists = (part.candidates[places] for part in found.parts)
        return [index for index, some in enumerate(lists) if any(c.is_in_doubt for c in some)]

    found.work_on(in_doubt(slice(1)), None, certify_best)
    # A runner-up is a by-product, and not worth a large problem's LPs.
    if nonzeros(found.prepared.original) < CROSSOVER_SIZE / 2:
        found.work_on(in_doubt(slice(1, None)), "certificate", certify_others)


def _polish(found: Findings) -> None:
    if found.options.polish == "ipopt" and found.value < np.inf:
        step = partial(polish_with_ipopt, settings=found.options.ipopt_options or {})
        found.work_on(list(range(len(found.parts))), "ipopt", step)
