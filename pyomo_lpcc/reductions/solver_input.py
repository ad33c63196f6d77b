"""What a solve is given: the problem, and all that is known about it beside its matrices."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pyomo_lpcc.levels import Levels
from pyomo_lpcc.problem import LPCC, Vector
from pyomo_lpcc.reductions.linearise import Linearised
from pyomo_lpcc.reductions.squares import Squares
from pyomo_lpcc.terms import Terms


def by_number(kind: str, index: int) -> str:
    return "The objective" if kind == "objective" else f"{kind} {index}"


@dataclass
class Memory:
    """What one solve leaves for the next, which uses it only if it starts from a point."""

    linearised: Linearised | None = None
    z: Vector | None = None  # the answer, with the followers' multipliers that the model lacks


@dataclass(frozen=True)
class SolverInput:
    """``name`` names a part of the problem, given its kind and index.

    The kinds are "bound", "row", "pair" and "objective".
    """

    problem: LPCC
    guess: Vector | None = None
    levels: Levels | None = None
    name: Callable[[str, int], str] = by_number
    squares: Squares | None = None  # the same objective, as it was written
    initial: Vector | None = None  # the answer, if it is feasible and there is no objective
    was_mip: bool = False  # whether it was written as a plain MILP, and so is owed a proof
    hints: tuple[Vector, ...] = ()  # answers to like problems, whose pieces are tried first
    used: Any = ()  # columns that are in more than the problem shows, and so are no switches
    guessed: Any = ()  # rows whose limits are big-M's
    terms: Terms | None = None  # the nonlinear terms, if there are any
    notes: tuple[str, ...] = ()  # sentences on how it was read, for the log and ``reformulation``
    memory: Memory = field(default_factory=Memory)
