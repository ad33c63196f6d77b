"""What every tracker reports."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from pyomo_lpcc.problem import Multipliers, Vector

Ending = Literal[
    "reached", "multipliers diverge", "pairs overlap", "diverged", "stalled", "step limit"
]

# Called at each point of a curve with 1 - lambda, the point, and whether a fold was just passed.
Observer = Callable[[float, Vector, bool], None]


@dataclass(frozen=True)
class Curve:
    """How one start's curve ended, and the point where it did."""

    ending: Ending
    final_lambda: float
    steps: int
    factorisations: int
    folds: int
    z: Vector
    multipliers: Multipliers
