"""The record that every tracker returns of its curve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, Protocol

from pyomo_lpcc.problem import Multipliers, Vector

# Why a curve ended. ``Curve`` explains each reason.
Ending = Literal[
    "reached", "multipliers diverge", "pairs overlap", "diverged", "stalled", "step limit"
]


class Observer(Protocol):
    """Describes a function that is called at each point of a curve."""

    def __call__(self, t: float, z: Vector, /, is_fold: bool) -> None:
        """Take note of the variables z at t = 1 - lambda.

        ``is_fold`` says whether the curve has just passed a fold, where lambda changes direction.
        """


@dataclass(frozen=True)
class Curve:
    """Records how one homotopy curve ended, and the point where it did.

    A solve returns these in ``Result.curves``. The endpoint is as the tracker left it, before any
    LP made it exact, so it need not be feasible or be the solve's answer.

    Attributes
    ----------
    ending : str
        Why tracking stopped:

        - ``'reached'``: the curve got to lambda = 1, to the tracker's accuracy.
        - ``'multipliers diverge'``: the curve of Watson et al. neared lambda = 1 with multipliers
          that grow without limit, as they do where both sides of a pair tend to zero.
        - ``'pairs overlap'``: the penalty could not bring a side of every pair to zero while the
          constraints held.
        - ``'diverged'``: the point or its multipliers ran off towards infinity.
        - ``'stalled'``: no further step could be computed.
        - ``'step limit'``: the option ``max_steps`` was used up.
    final_lambda : float
        The homotopy parameter at the end. It runs from 0 at the start to 1 at a solution.
    steps : int
        The number of steps taken.
    factorisations : int
        The number of matrix factorisations, including those of rejected steps.
    folds : int
        How often lambda changed direction. It is 0 for a curve that jumps across its folds.
    z : ndarray
        The variables at the end.
    multipliers : Multipliers
        The estimates there of the multipliers of the rows, the sides and the bounds.

    Examples
    --------
    Minimise -2 x - y over the unit square, with x or y zero.

    >>> from pyomo_lpcc import LPCC, solve
    >>> problem = LPCC([-2, -1], upper=1, left=[[1, 0]], right=[[0, 1]])
    >>> curve = solve(problem, polish="none").curves[0]
    >>> curve.ending, round(float(curve.final_lambda), 4)
    ('reached', 1.0)
    >>> abs(curve.z).round(3).tolist()
    [1.0, 0.0]
    """

    ending: Ending
    final_lambda: float
    steps: int
    factorisations: int
    folds: int
    z: Vector
    multipliers: Multipliers
