"""Which parts of a problem make its relaxation infeasible."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.subproblem import SubproblemResult


@dataclass(frozen=True)
class Conflict:
    """Each member is a kind ("bound", "row" or "pair") and an index."""

    members: list[tuple[str, int]]
    irreducible: bool
    lefts: list[int]  # the pairs among them that take part by their left sides


def conflict(lp: PieceLP, refuted: SubproblemResult) -> Conflict:
    """The limits that the Farkas ray weighs.

    A ray from the simplex tableau weighs one basic activity and some nonbasic ones, which
    are independent. So without any one of them the rest can be met, and no search is needed.
    """
    duals = refuted.duals
    limits = [(int(i), False) for i in np.flatnonzero(~(duals <= 0))]
    limits += [(int(i), True) for i in np.flatnonzero(~(duals >= 0))]
    members = {member for limit in limits if (member := lp.ranges.source(*limit))}
    lefts = [i for kind, i in members if kind == "pair" and duals[lp.ranges.activity[i]] != 0]
    return Conflict(sorted(members), lp.from_tableau, lefts)
