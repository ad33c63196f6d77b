"""``solve`` for an ``LPCC``: the route that every interface takes."""

from __future__ import annotations

import sys
from typing import Any

from numpy.typing import ArrayLike

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.optional import require
from pyomo_lpcc.options import Options, parse_options
from pyomo_lpcc.pipeline.continuous import solve_continuous
from pyomo_lpcc.pipeline.polish import polish_with_ipopt
from pyomo_lpcc.pipeline.proof import solve_globally
from pyomo_lpcc.pipeline.threads import blas_threads
from pyomo_lpcc.pipeline.verdict import Namer
from pyomo_lpcc.problem import LPCC, ModelError, Vector, finite_vector
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result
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
    return run(problem, settings, guess, Clock(settings.time_limit), log, "{} {}".format)


def require_dependencies(options: Options) -> None:
    if options.polish == "ipopt":
        require("cyipopt")
    if options.prove_global:
        require("pyscipopt")


def run(
    problem: LPCC, options: Options, guess: Vector | None, clock: Clock, log: Log, name: Namer
) -> Result:
    if len(problem.integer) and not options.prove_global:
        raise ModelError(
            f"{name('variable', problem.integer[0])} is an integer variable, and the homotopy "
            "needs continuous ones. Fix it, relax its domain, or set prove_global=True to use SCIP."
        )
    log.line(
        f"pyomo-lpcc {__version__}: {problem.size} variables, "
        f"{len(problem.row_lower)} rows, {problem.pairs} pairs"
    )
    with blas_threads(options.threads):
        route = solve_globally if options.prove_global else solve_continuous
        result = route(problem, options, guess, clock, log, name)
        if options.polish == "ipopt" and result.solutions:
            result = polish_with_ipopt(problem, result, options, clock)
    log.summary(result)
    return result
