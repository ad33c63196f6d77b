"""The points along a curve, thinned to a fixed amount of memory."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pyomo_lpcc.problem import Mask, Vector

MOST_POINTS = 2000
MOST_VALUES = 4_000_000


@dataclass(frozen=True)
class Path:
    """A tracked curve, one row for each point kept, in the problem's units."""

    lambdas: Vector
    points: Vector
    left: Vector
    right: Vector
    folds: Mask
    names: dict[str, int] = field(default_factory=dict)


class PathRecorder:
    """Keeps the first point, the last, the folds, and an even sample of the rest."""

    def __init__(self, values_per_point: int) -> None:
        self._capacity = int(np.clip(MOST_VALUES // max(values_per_point, 1), 8, MOST_POINTS))
        self._stride, self._seen = 1, 0
        self._kept: list[tuple[int, float, Vector, bool]] = []

    def add(self, t: float, z: Vector, fold: bool) -> None:
        if self._kept and not self._wanted(self._kept[-1]):
            self._kept.pop()
        if len(self._kept) >= self._capacity:
            self._stride *= 2
            self._kept = [entry for entry in self._kept if self._wanted(entry)]
            if len(self._kept) > 0.9 * self._capacity:
                self._kept = self._kept[::2]
        self._kept.append((self._seen, 1 - t, z, fold))
        self._seen += 1

    def _wanted(self, entry: tuple[int, float, Vector, bool]) -> bool:
        return entry[3] or entry[0] % self._stride == 0

    def arrays(self) -> tuple[Vector, Vector, Mask]:
        _, lambdas, points, folds = zip(*self._kept, strict=True)
        return np.array(lambdas), np.array(points), np.array(folds)
