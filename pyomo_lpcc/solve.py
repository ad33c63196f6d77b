"""The route of a solve: reduce the problem, search it, and judge what was found.

Every interface comes through ``run_solver``. A Pyomo model is first read into a ``SolverInput`` by
the package ``modelling``, which also loads the answer back. ``docs/contributing.md`` has a map.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from pyomo_lpcc.clock import Clock, TimeUp, watching
from pyomo_lpcc.engines.ipopt import check_settings
from pyomo_lpcc.engines.own_thread import on_own_thread
from pyomo_lpcc.optional import require
from pyomo_lpcc.options import Options, list_options_in_docstring, parse_options
from pyomo_lpcc.problem import LPCC, ModelError, finite_vector
from pyomo_lpcc.reductions.order import reduce_problem
from pyomo_lpcc.reductions.solver_input import SolverInput
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result
from pyomo_lpcc.search.repertoire import LINEAR, Repertoire
from pyomo_lpcc.search.scheduler import Scheduler
from pyomo_lpcc.search.state import SearchState
from pyomo_lpcc.search.threads import blas_threads
from pyomo_lpcc.verdict.conclusion import conclude, stopped_early
from pyomo_lpcc.version import __version__


def _reduce_search_judge(
    given: SolverInput, options: Options, clock: Clock, log: Log, repertoire: Repertoire | None
) -> Result:
    """Reduce and scale the problem, search it, and return the result checked on the given one.

    ``repertoire`` lists the search's moves, or is None for the usual ones. A time-out or Ctrl-C
    gives a result too.
    """
    try:
        with clock.stage("presolve"):
            # 1. Rewrite and scale the problem, and split it into its independent parts.
            reduced = reduce_problem(given, options, clock)
            search = SearchState(reduced, options, clock, log)
        _log_reductions(search)
        repertoire = repertoire or _repertoire_for(search)
    except (TimeUp, KeyboardInterrupt) as stop:
        return stopped_early(stop, clock)

    # 2. Let the moves find points and bounds, until they are done or the clock stops them.
    stopped_by = Scheduler(search, repertoire).run()

    # 3. Check the findings on the problem as it was given. That is done however late it is.
    with watching(None):
        return conclude(search, stopped_by)


def run_solver(
    given: SolverInput,
    options: Options,
    clock: Clock,
    log: Log,
    repertoire: Repertoire | None = None,
    verify: Callable[[Result], Result] | None = None,
) -> Result:
    """Solve a problem and return the best verified answer, even if the clock stops the solve.

    The work is done on a thread of its own and with BLAS limited, so that the caller's process is
    left as it was. A ``repertoire`` takes the place of the usual moves. ``verify`` may test
    the result against more than the problem shows, and weaken it, before it is reported.
    """
    problem = given.problem
    log.line(
        f"pyomo-lpcc {__version__}: {problem.size} variables, "
        f"{len(problem.row_lower)} rows, {problem.pairs} pairs"
    )

    def work() -> Result:
        """Solve the problem, with long arithmetic looking at this solve's clock."""
        with watching(clock):
            return _reduce_search_judge(given, options, clock, log, repertoire)

    with blas_threads(options.threads):
        result = on_own_thread(work, clock)
    if verify is not None:
        result = verify(result)
    given.memory.z = result.z
    log.summary(result)
    return result


def solve(
    problem: LPCC, *, start: ArrayLike | None = None, tee: bool = False, **options: Any
) -> Result:
    """Solve a problem that is given as arrays.

    For a Pyomo model, use ``SolverFactory("lpcc_homotopy")`` instead.

    Parameters
    ----------
    problem : LPCC
        The problem to minimise.
    start : array_like, optional
        A point to start from, with a value for each variable.
    tee : bool
        Whether to print the log.
    **options
        Any of the options that are listed under Notes.

    Returns
    -------
    Result
        The status, the best point and its multipliers, the bound, and how they were found.

    Raises
    ------
    ValueError
        If an option is unknown, or its value is not valid.

    Notes
    -----
    {options}

    Examples
    --------
    Maximise 2x + 3y with x <= 4 and y <= 5, where x and y are nonnegative and one is zero:

    >>> from pyomo_lpcc import LPCC, solve
    >>> problem = LPCC([-2, -3], upper=[4, 5], left=[[1, 0]], right=[[0, 1]])
    >>> result = solve(problem)
    >>> result.status, result.objective, result.z.tolist()
    ('optimal', -15.0, [0.0, 5.0])
    """
    if not isinstance(problem, LPCC):
        raise TypeError(
            "solve takes an LPCC. For a Pyomo model, use SolverFactory('lpcc_homotopy')."
        )
    parsed = parse_options(options)
    require_dependencies(parsed)
    guess = None if start is None else finite_vector("start", start, problem.size)
    log = Log([sys.stdout] if tee else [])
    given = SolverInput(problem, guess, initial=guess)
    return run_solver(given, parsed, Clock(parsed.time_limit), log)


list_options_in_docstring(solve)


def require_dependencies(options: Options) -> None:
    """Raise now if the options need a package that is missing, and not after a long solve."""
    if options.polish == "ipopt":
        check_settings(options.ipopt_options or {})
    if options.prove_global:
        require("pyscipopt")


def _repertoire_for(search: SearchState) -> Repertoire:
    """Return the moves for this kind of problem, or raise ModelError if an option rules it out."""
    given = search.reduced.given
    if given.terms is not None:
        # Imported here, so that a linear solve never loads it.
        from pyomo_lpcc.nonlinear.repertoire import nonlinear_repertoire

        return nonlinear_repertoire(search)
    if search.options.homotopy == "watson" and search.reduced.scaled.problem.hessian is not None:
        raise ModelError(
            f"{given.name('objective', 0)} is quadratic, and the paper's map is for linear "
            "objectives. Leave out homotopy='watson'."
        )
    return LINEAR


def _log_reductions(search: SearchState) -> None:
    """Write to the log how the problem was read and rewritten, and into how many parts it falls."""
    for sentence in (*search.reduced.given.notes, *search.reduced.descriptions):
        search.log.line(sentence)
    if len(search.parts) > 1:
        search.log.line(f"{len(search.parts)} independent parts")
