"""Records the points along a curve, thinned to fit a fixed amount of memory."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_lpcc.homotopy.settings import PATH
from pyomo_lpcc.problem import Mask, Vector


@dataclass(frozen=True)
class Path:
    """Holds the points along a tracked curve, in order and in the problem's own units.

    A solve with ``keep_path=True`` returns one in ``Result.path``, and ``plot_path`` draws it. Of a
    long curve only a sample is kept, with its first and last points and, room allowing, its folds.

    Attributes
    ----------
    lambdas : ndarray, shape (points,)
        The homotopy parameter at each point. It starts at 0, and need not rise at every step.
    points : ndarray, shape (points, variables)
        The variables at each point.
    left, right : ndarray, shape (points, pairs)
        The left and the right side of each pair at each point.
    folds : ndarray of bool, shape (points,)
        Whether the curve passed a fold, where lambda changes direction, just before each point.
    names : dict of str to int
        The column of ``points`` for each variable of a Pyomo model, by its name. It is empty for a
        problem that was given as arrays.

    Examples
    --------
    Minimise -2 x - y over the unit square, with x or y zero.

    >>> from pyomo_lpcc import LPCC, solve
    >>> problem = LPCC([-2, -1], upper=1, left=[[1, 0]], right=[[0, 1]])
    >>> path = solve(problem, polish="none", keep_path=True).path
    >>> path.lambdas[[0, -1]].round(4).tolist()
    [0.0, 1.0]
    >>> abs(path.points[-1]).round(3).tolist()
    [1.0, 0.0]
    """

    lambdas: Vector
    points: Vector
    left: Vector
    right: Vector
    folds: Mask
    names: dict[str, int] = field(default_factory=dict)


class _Sample(NamedTuple):
    """Holds one recorded point of a curve."""

    number: int  # among all the points that were added, from 0
    lambda_: float
    z: Vector
    is_fold: bool


class PathRecorder:
    """Keeps a curve's first point, its last, its folds, and an even sample of the rest."""

    def __init__(self, values_per_point: int) -> None:
        """Work out how many points fit, if each will take that many numbers in the ``Path``."""
        fitting = PATH.most_values // max(values_per_point, 1)
        self._capacity = int(np.clip(fitting, PATH.least_capacity, PATH.most_points))
        self._stride = 1  # the sample has every point whose number is a multiple of this
        self._added = 0
        self._kept: list[_Sample] = []

    def add(self, t: float, z: Vector, is_fold: bool) -> None:
        """Record the point z at t = 1 - lambda, and thin the record by half if it is full.

        ``is_fold`` says whether lambda has just changed direction. Such points are kept where
        possible.
        """
        # The newest point is always kept, until it proves not to be the last.
        if self._kept and not self._is_wanted(self._kept[-1]):
            self._kept.pop()
        if len(self._kept) >= self._capacity:
            self._stride *= 2
            self._kept = [sample for sample in self._kept if self._is_wanted(sample)]
            if len(self._kept) > PATH.crowded_share * self._capacity:
                self._kept = self._kept[::2]  # there are too many folds to keep them all
        self._kept.append(_Sample(self._added, 1 - t, z, is_fold))
        self._added += 1

    def _is_wanted(self, sample: _Sample) -> bool:
        """Return whether a point is a fold or belongs to the current even sample."""
        return sample.is_fold or sample.number % self._stride == 0

    def arrays(self) -> tuple[Vector, Vector, Mask]:
        """Return the kept points' lambdas, their variables (a row each), and which are folds."""
        lambdas = np.array([sample.lambda_ for sample in self._kept])
        points = np.array([sample.z for sample in self._kept])
        folds = np.array([sample.is_fold for sample in self._kept])
        return lambdas, points, folds
