"""Watches a curve as it is tracked."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.homotopy.path import Path, PathRecorder
from pyomo_lpcc.pipeline.budgets import FEW_PAIRS
from pyomo_lpcc.pipeline.curves import Curves
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.report.log import Log

EARLY = 1e-3


class Watch:
    """Sees each point of a curve: keeps the time limit, the log and the path."""

    def __init__(self, curves: Curves, index: int, log: Log) -> None:
        self.curves, self.index, self.log = curves, index, log
        self.steps, self._samples = -1, 0
        many = curves.trackable.problem.pairs > FEW_PAIRS
        self._teaches = not index and many and curves.prepared.budgets.starts > 2
        self.closeness = np.zeros(curves.trackable.problem.pairs)
        problem = curves.prepared.original
        self.recorder = None
        if curves.prepared.options.keep_path:
            self.recorder = PathRecorder(problem.size + 2 * problem.pairs)

    def __call__(self, t: float, z: Vector, fold: bool) -> None:
        self.curves.clock.check()
        self.steps += 1
        trackable, problem = self.curves.trackable, self.curves.prepared.original
        # Later starts learn from the first. Early on, every pair hesitates.
        if t < EARLY and self._teaches and self.steps % 2:
            a, b = np.abs(trackable.problem.sides(z)) + 1e-300
            self.closeness += np.minimum(a / b, b / a)
            self._samples += 1
        if self.recorder:
            self.recorder.add(t, trackable.chain.restore(z), fold)
        if self.log.wants_row(self.index, t):
            full = trackable.chain.restore(z)
            overlap = abs(np.minimum(*problem.sides(full))).max(initial=0.0)
            self.log.row(self.index, self.steps, t, problem.objective(full), overlap)

    def hesitation(self) -> Vector:
        """For each pair, the share of the curve along which its sides were alike."""
        shares = np.zeros(self.curves.prepared.original.pairs)
        pairs = self.curves.trackable.pairs
        shares[pairs] = np.nan_to_num(self.closeness[: len(pairs)]) / max(self._samples, 1)
        return shares

    def path(self) -> Path | None:
        if self.recorder is None:
            return None
        lambdas, points, folds = self.recorder.arrays()
        sides = np.array([self.curves.prepared.original.sides(z) for z in points])
        return Path(lambdas, points, sides[:, 0], sides[:, 1], folds)
