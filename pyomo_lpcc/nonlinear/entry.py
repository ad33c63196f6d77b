"""Refuses what the nonlinear route cannot do, and hands it the rest."""

from __future__ import annotations

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.nonlinear.route import follow_nonlinear
from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import ModelError
from pyomo_lpcc.reductions.solver_input import SolverInput
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result


def solve_nonlinear(given: SolverInput, options: Options, clock: Clock, log: Log) -> Result:
    assert given.terms is not None
    wanted = {
        "prove_global=True": options.prove_global,
        "homotopy='watson'": options.homotopy == "watson",
        "polish='none'": options.polish == "none",
    }
    for option in (option for option, is_set in wanted.items() if is_set):
        name = given.name("bound", int(given.terms.columns[0]))
        raise ModelError(
            f"{option} is for models with no nonlinear term, and '{name}' has one. Leave it out."
        )
    for column in given.problem.integer[:1].tolist():
        name = given.name("bound", column).removeprefix("bounds of ")
        raise ModelError(
            f"'{name}' is an integer variable, "
            "and the model is nonlinear. Fix it, relax it, or write its choice as a pair."
        )
    return follow_nonlinear(given, given.terms, options, clock, log)
