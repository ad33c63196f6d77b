"""What branching on each choice has gained so far."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.problem import Indices, Mask, Vector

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
        self._sum, self._lessons = 1e-6, 0

    def learn(self, way: int, choice: int, rate: float) -> None:
        if abs(rate) < np.inf:
            self._total[way, choice] += max(rate, 0.0)
            self._count[way, choice] += 1
            self._sum, self._lessons = self._sum + max(rate, 0.0), self._lessons + 1

    def rises(self, choices: Indices, distances: Vector) -> Vector:
        prior = PRIOR * self._sum / max(self._lessons, 1)
        return distances * (self._total[:, choices] + prior) / (self._count[:, choices] + 1)

    def are_reliable(self, choices: Indices) -> Mask:
        return self._count[:, choices].min(axis=0) >= RELIABLE
