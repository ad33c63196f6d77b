"""Lists the moves, in the order in which the scheduler considers them.

To add a move to the search, write its class in a new file in ``moves/``, and list it under
``improving`` below.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pkgutil import resolve_name

from pyomo_lpcc.search.move import Move

# Makes a new move. It is usually just the move's class.
MoveMaker = Callable[[], Move]


@dataclass(frozen=True)
class Repertoire:
    """The moves for each phase of a solve. ``scheduler.py`` describes the phases."""

    # These run once, in order, to get a first point and a first bound.
    opening: tuple[MoveMaker, ...]
    # These share the work of the search by how well they pay. The order is that of first turns.
    improving: tuple[MoveMaker, ...] = ()
    # These run once, in order, after the search.
    closing: tuple[MoveMaker, ...] = ()
    # These close the gap where a proof is owed. The first leads, and the others get trials.
    proving: tuple[MoveMaker, ...] = ()
    # These run last, in order, in time that has been kept for them.
    finishing: tuple[MoveMaker, ...] = ()


def _moves(*names: str) -> tuple[MoveMaker, ...]:
    """Import and return moves' classes. Each is named as "module:Class", within ``moves/``."""
    return tuple(resolve_name(f"pyomo_lpcc.search.moves.{name}") for name in names)


# For problems with linear constraints, and a linear or quadratic objective.
LINEAR = Repertoire(
    opening=_moves(
        "initial_values:InitialValues",
        "warm_start:WarmStart",
        "followers:AskFollowers",
        "relaxation:SolveRelaxation",
        "mip:PlainMip",
        "starts:FirstCurve",
        "relaxation:SolveRelaxation",  # A large one waits for the first curve.
        "starts:FurtherCurves",
    ),
    improving=_moves(
        "integers:Integers",
        "tree:BranchAndBound",
        "restart:Restart",
        "walk:Walk",
        "windows:Windows",
        "tangents:Tangents",
        "swaps:Swaps",
        "flip:Flip",
        "leap:Leap",
        "kick:Kick",
        "recombine:Recombine",
    ),
    closing=_moves("starts:RemainingCurves"),
    proving=_moves("tree:BranchAndBound", "mip:MipProof", "scip:ScipProof"),
    finishing=_moves("certify:CertifyBest", "certify:CertifyOthers", "polish:IpoptPolish"),
)
