"""Lists the reductions that come before the search, and applies them in order.

Each entry of ``REDUCTIONS`` is a function that looks at the solver's input. It returns None if it
does not apply, and else a ``Rewrite``: its reductions, which know their own inverses, and the input
for the next function. It may add columns, rows and pairs at the end, but the existing ones must
keep their places, since names and levels refer to them.

The curves run on a problem that is reduced further: see ``search/curves.py``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from pyomo_lpcc.chain import Chain
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import unchecked_copy_with
from pyomo_lpcc.reductions.big_m import find_pairs, with_pairs
from pyomo_lpcc.reductions.linearise import Linearised
from pyomo_lpcc.reductions.objective import objective_reductions
from pyomo_lpcc.reductions.reduced import ReducedProblem
from pyomo_lpcc.reductions.scaling import scale
from pyomo_lpcc.reductions.solver_input import Rewrite, SolverInput
from pyomo_lpcc.scaled import as_written

Step = Callable[[SolverInput, Options, Clock], Rewrite | None]


def find_big_m_pairs(given: SolverInput, options: Options, clock: Clock) -> Rewrite | None:
    """Replace binaries that only switch big-M rows by the pairs that they stand for.

    Return the reduction with the solver's new input, or None if there are no such binaries.
    """
    if options.watson_start is not None:
        return None  # That start refers to the problem as it was written.
    in_terms = () if given.terms is None else given.terms.arguments()
    big_m = find_pairs(given.problem, clock, in_terms)
    if big_m is None:
        return None
    return Rewrite([big_m], with_pairs(given, big_m))


def rewrite_objective(given: SolverInput, options: Options, clock: Clock) -> Rewrite | None:
    """Make a quadratic objective linear or convex where that is exact, and lift heavy squares.

    To lift a square is to give its inside a variable and a row. Return None if nothing changes.
    """
    if given.terms is not None:
        return None
    is_warm = given.guess is not None or bool(given.hints)
    earlier = given.memory.linearised if is_warm else None
    reductions = objective_reductions(given.problem, given.squares, earlier)
    given.memory.linearised = next((r for r in reductions if isinstance(r, Linearised)), None)
    if not reductions:
        return None
    return Rewrite(reductions, replace(given, problem=reductions[-1].problem, squares=None))


def scale_problem(given: SolverInput, options: Options, clock: Clock) -> Rewrite:
    """Scale the problem so that its data are near 1, and set its objective's constant aside.

    A nonlinear problem keeps its units here, because it chooses them from its slopes.
    """
    if given.terms is None:
        scaled = scale(given.problem, given.big_m_rows)
    else:
        scaled = as_written(unchecked_copy_with(given.problem, constant=0.0))
    return Rewrite([scaled], replace(given, problem=scaled.problem, squares=None))


REDUCTIONS: tuple[Step, ...] = (
    find_big_m_pairs,
    rewrite_objective,
    scale_problem,  # This one comes last: the search works on the scaled problem.
)


def reduce_problem(
    given: SolverInput, options: Options, clock: Clock, steps: Sequence[Step] = REDUCTIONS
) -> ReducedProblem:
    """Apply each step that accepts the problem, and return the result with the way back.

    A step returns its reductions with the solver's new input, or None if it does not apply. The
    last step must scale the problem.
    """
    chain = Chain(given.problem)
    current = given
    for step in steps:
        clock.check()
        rewrite = step(current, options, clock)
        if rewrite is not None:
            chain = chain.then(*rewrite.reductions)
            current = rewrite.solver_input
    clock.check()
    return ReducedProblem(given, current, chain, options.optimality_tolerance)
