"""``solve`` for an ``LPCC``: the route that every interface takes."""

from __future__ import annotations

import sys
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.guest import on_own_thread
from pyomo_lpcc.engines.ipopt import check_settings
from pyomo_lpcc.optional import require
from pyomo_lpcc.options import Options, parse_options
from pyomo_lpcc.pipeline.route import Solver, follow_route
from pyomo_lpcc.problem import LPCC, finite_vector
from pyomo_lpcc.reductions.solver_input import SolverInput
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result
from pyomo_lpcc.search.threads import blas_threads
from pyomo_lpcc.version import __version__


def solve(
    problem: LPCC, *, start: ArrayLike | None = None, tee: bool = False, **options: Any
) -> Result:
    """Solve ``problem``, from the point ``start`` if given. The options are the plugin's."""
    if not isinstance(problem, LPCC):
        raise TypeError(
            "solve takes an LPCC. For a Pyomo model, use SolverFactory('lpcc_homotopy')."
        )
    settings = parse_options(options)
    require_dependencies(settings)
    guess = None if start is None else finite_vector("start", start, problem.size)
    log = Log([sys.stdout] if tee else [])
    return run_solver(
        SolverInput(problem, guess, initial=guess), settings, Clock(settings.time_limit), log
    )


def require_dependencies(options: Options) -> None:
    if options.polish == "ipopt":
        check_settings(options.ipopt_options or {})
    if options.prove_global:
        require("pyscipopt")


def run_solver(given: SolverInput, options: Options, clock: Clock, log: Log) -> Result:
    solver: Solver | None = None
    if given.terms is not None:
        from pyomo_lpcc.nonlinear.entry import solve_nonlinear

        given = replace(given, squares=None, used=given.terms.arguments())
        solver = solve_nonlinear
    problem = given.problem
    log.line(
        f"pyomo-lpcc {__version__}: {problem.size} variables, "
        f"{len(problem.row_lower)} rows, {problem.pairs} pairs"
    )
    for note in given.notes:
        log.line(note)
    with blas_threads(options.threads):
        result = on_own_thread(lambda: follow_route(given, options, clock, log, solver), clock)
    if given.notes:
        sentences = filter(None, [*given.notes, result.reformulation])
        result = replace(result, reformulation=" ".join(sentences))
    given.memory.z = result.z
    log.summary(result)
    return result
