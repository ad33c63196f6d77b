"""What branching on each choice has gained so far."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.problem import Vector

# Each choice begins with this share of a lesson, of the mean rise.
PRIOR = 0.3
# A choice's mean is trusted after this many lessons each way.
RELIABLE = 2


class PseudoCosts:
    """The mean rise of the objective for each unit by which a choice moved its side or integer.

    The choices are the pairs, and then the integer variables.
    """

    def __init__(self, choices: int) -> None:
        self._total, self._count = np.zeros((2, choices)), np.zeros((2, choices))
        self._sum, self._lessons = np.full((2, 1), 1e-6), np.ones((2, 1))

    def learn(self, way: int, choice: int, rate: float) -> None:
        if abs(rate) < np.inf:
            self._total[way, choice] += max(rate, 0.0)
            self._count[way, choice] += 1
            self._sum[way] += max(rate, 0.0)
            self._lessons[way] += 1

    def rises(self, distances: Vector) -> Vector:
        return distances * (self._total + PRIOR * self._sum / self._lessons) / (self._count + 1)

    def is_reliable(self, choice: int) -> bool:
        return min(self._count[0, choice], self._count[1, choice]) >= RELIABLE
