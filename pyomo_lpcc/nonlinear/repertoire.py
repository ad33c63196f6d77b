"""Lists the moves for a nonlinear problem, and refuses what they cannot do."""

from __future__ import annotations

from functools import partial

import numpy as np

from pyomo_lpcc.nonlinear.descent import Descent
from pyomo_lpcc.nonlinear.moves import FeasibleStart, InitialValues, IpoptCurves, Jumps, WarmStart
from pyomo_lpcc.nonlinear.program import Program
from pyomo_lpcc.problem import ModelError
from pyomo_lpcc.search.repertoire import Repertoire
from pyomo_lpcc.search.state import SearchState


def nonlinear_repertoire(search: SearchState) -> Repertoire:
    """Build the problem's derivatives, and return the moves that share them.

    There is no bound to raise and no share of work to learn, so all run once, in order.
    """
    _refuse_unsupported(search)
    reduced = search.reduced
    assert reduced.given.terms is not None
    ipopt_options = dict(search.options.ipopt_options or {})
    with np.errstate(all="ignore"):
        with search.clock.stage("derivatives"):
            program = Program(reduced.paired, reduced.given.terms, search.clock, ipopt_options)
        descent = Descent(program, search)
    moves = InitialValues, WarmStart, IpoptCurves, FeasibleStart, Jumps
    return Repertoire(opening=tuple(partial(move, descent) for move in moves))


def _refuse_unsupported(search: SearchState) -> None:
    """Raise ModelError for an option that needs a linear problem, or for an integer variable."""
    given = search.reduced.given
    options = search.options
    assert given.terms is not None
    is_set = {
        "prove_global=True": options.prove_global,
        "homotopy='watson'": options.homotopy == "watson",
        "polish='none'": options.polish == "none",
    }
    for option in is_set:
        if is_set[option]:
            name = given.name("bound", int(given.terms.columns[0]))
            raise ModelError(
                f"{option} is for models with no nonlinear term, and '{name}' has one. "
                "Leave it out."
            )
    integer = search.reduced.paired.integer
    if len(integer):
        name = given.name("bound", int(integer[0])).removeprefix("bounds of ")
        raise ModelError(
            f"'{name}' is an integer variable, "
            "and the model is nonlinear. Fix it, relax it, or write its choice as a pair."
        )
