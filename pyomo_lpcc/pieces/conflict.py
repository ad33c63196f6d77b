"""Names the bounds, rows and pairs that make a problem's relaxation infeasible."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.subproblem import SubproblemResult


@dataclass(frozen=True)
class Conflict:
    """Constraints that no point can meet together, even with complementarity dropped."""

    members: list[tuple[str, int]]  # each is a kind ("bound", "row" or "pair") and an index
    irreducible: bool  # whether it is known that without any one of them the rest can be met
    lefts: list[int]  # the pairs among them that take part by their left sides


def conflict(solver: PieceLP, refuted: SubproblemResult) -> Conflict:
    """Return the constraints that have a weight in the Farkas ray of an infeasible relaxation.

    ``refuted`` is the solver's last result. A ray from the simplex tableau weighs one basic
    variable or row and some nonbasic ones, which are independent. So without any one of them the
    rest can be met, and no search for a smaller set is needed.
    """
    ranges = solver.ranges
    duals = refuted.duals
    # A NaN stands for both of an activity's limits, and passes both of these tests.
    on_lower = np.flatnonzero(~(duals <= 0)).tolist()
    on_upper = np.flatnonzero(~(duals >= 0)).tolist()
    sources = [ranges.source(activity, upper=False) for activity in on_lower]
    sources += [ranges.source(activity, upper=True) for activity in on_upper]
    members = sorted({source for source in sources if source is not None})
    pairs = [index for kind, index in members if kind == "pair"]
    lefts = [pair for pair in pairs if duals[ranges.activity[pair]] != 0]
    return Conflict(members, solver.from_tableau, lefts)
