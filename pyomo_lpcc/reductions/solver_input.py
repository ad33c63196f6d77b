"""What a solve is given: the problem, and all that is known about it beside its matrices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_lpcc.chain import Reduction
from pyomo_lpcc.levels import Levels
from pyomo_lpcc.problem import LPCC, Indices, Vector
from pyomo_lpcc.reductions.linearise import Linearised
from pyomo_lpcc.reductions.squares import Squares
from pyomo_lpcc.terms import Terms

# Returns the user's name for a "bound", a "row", a "pair" or the "objective", given its index.
Namer = Callable[[str, int], str]


def by_number(kind: str, index: int) -> str:
    """Return a name such as "row 3", for a problem that has no names of its own."""
    return "The objective" if kind == "objective" else f"{kind} {index}"


@dataclass
class Memory:
    """What one solve leaves for the next, which uses it only if it starts from a given point."""

    # The objective's linear or convex form, whose weights and factors can serve again.
    linearised: Linearised | None = None
    # The answer. Unlike the model, it has the followers' multipliers.
    z: Vector | None = None


@dataclass(frozen=True)
class SolverInput:
    """A problem to solve, with its names, its structure and any points to start from."""

    problem: LPCC
    # The user's warm start.
    guess: Vector | None = None
    # Which parts of the problem are its followers' optimality conditions.
    levels: Levels | None = None
    name: Namer = by_number
    # The same objective as the problem's, with the squares that it was written with.
    squares: Squares | None = None
    # The model's values. They are the answer if they are feasible and there is no objective. A
    # nonlinear problem starts from them, and has NaN where the model has no value.
    initial: Vector | None = None
    # Whether it was written as a MILP, whose user expects a proof.
    was_mip: bool = False
    # The answers to similar problems, whose pieces are tried first.
    hints: tuple[Vector, ...] = ()
    # The rows whose limits are big-M's. They say nothing about the problem's units.
    big_m_rows: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    # The nonlinear terms, if there are any. Each is a column of the problem.
    terms: Terms | None = None
    # Sentences on how the model was read, for the log and the result's ``reformulation``.
    notes: tuple[str, ...] = ()
    memory: Memory = field(default_factory=Memory)

    def completed_guess(self) -> Vector | None:
        """Return the warm start, with the followers' multipliers from the last solve.

        The user's values do not cover those multipliers. The warm start, which may be None, is
        returned as it is if there are no followers or no earlier point of the same size.
        """
        last = self.memory.z
        if (
            self.guess is None
            or self.levels is None
            or last is None
            or len(last) != len(self.guess)
        ):
            return self.guess
        guess = self.guess.copy()
        guess[self.levels.duals] = last[self.levels.duals]
        return guess


class Rewrite(NamedTuple):
    """The reductions that one step has applied, and the input with the resulting problem."""

    reductions: Sequence[Reduction]
    solver_input: SolverInput
