"""``solve`` for an ``LPCC``: the route that every interface takes."""

from __future__ import annotations

import sys
from typing import Any

from numpy.typing import ArrayLike

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.guest import on_own_thread
from pyomo_lpcc.engines.ipopt import check_settings
from pyomo_lpcc.optional import require
from pyomo_lpcc.options import Options, parse_options
from pyomo_lpcc.pipeline.prepared import Given
from pyomo_lpcc.pipeline.route import Solver, follow_route
from pyomo_lpcc.problem import LPCC, finite_vector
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
    return run(Given(problem, guess, initial=guess), settings, Clock(settings.time_limit), log)


def require_dependencies(options: Options) -> None:
    if options.polish == "ipopt":
        check_settings(options.ipopt_options or {})
    if options.prove_global:
        require("pyscipopt")


def run(
    given: Given, options: Options, clock: Clock, log: Log, solver: Solver | None = None
) -> Result:
    problem = given.problem
    log.line(
        f"pyomo-lpcc {__version__}: {problem.size} variables, "
        f"{len(problem.row_lower)} rows, {problem.pairs} pairs"
    )
    with blas_threads(options.threads):
        result = on_own_thread(lambda: follow_route(given, options, clock, log, solver), clock)
    given.memory.z = result.z
    log.summary(result)
    return result
