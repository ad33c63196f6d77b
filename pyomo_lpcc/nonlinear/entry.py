"""``run`` for a problem that may have nonlinear terms."""

from __future__ import annotations

from dataclasses import replace

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.nonlinear.terms import Terms
from pyomo_lpcc.options import Options
from pyomo_lpcc.pipeline.entry import run
from pyomo_lpcc.pipeline.prepared import Given
from pyomo_lpcc.problem import ModelError
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result


def run_any(given: Given, terms: Terms | None, options: Options, clock: Clock, log: Log) -> Result:
    if terms is None:
        return run(given, options, clock, log)
    from pyomo_lpcc.nonlinear.route import follow_nonlinear

    wanted = {
        "prove_global=True": options.prove_global,
        "homotopy='watson'": options.homotopy == "watson",
        "polish='none'": options.polish == "none",
    }
    for option in (option for option, is_set in wanted.items() if is_set):
        name = given.name("bound", int(terms.columns[0]))
        raise ModelError(
            f"{option} is for models with no nonlinear term, and '{name}' has one. Leave it out."
        )

    def solve(given: Given, options: Options, clock: Clock, log: Log) -> Result:
        for column in given.problem.integer[:1].tolist():
            name = given.name("bound", column).removeprefix("bounds of ")
            raise ModelError(
                f"'{name}' is an integer variable, "
                "and the model is nonlinear. Fix it, relax it, or write its choice as a pair."
            )
        return follow_nonlinear(given, terms, options, clock, log)

    return run(replace(given, squares=None, used=terms.arguments()), options, clock, log, solve)
