"""Adds up the parts' values and bounds as they improve, for the log and the result's history."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_lpcc.report.log import Log
from pyomo_lpcc.report.settings import HISTORY
from pyomo_lpcc.result import Gain


class PartProgress(NamedTuple):
    """The best value and the bound of one part, after a turn that ended at ``time.time()``."""

    move: str
    time: float
    value: float
    bound: float


class History:
    """Collects in ``gains`` each improvement of the whole problem's objective or bound.

    Parameters
    ----------
    parts : int
        The number of independent parts.
    unscale : function
        Turns a sum of the parts' scaled values into a value of the given objective.
    began : float
        The ``time.time()`` at which the solve began.
    log : Log
        Gets a line for each gain.
    """

    def __init__(
        self, parts: int, unscale: Callable[[float], float], began: float, log: Log
    ) -> None:
        """Begin an empty history for a problem with that number of independent ``parts``.

        ``unscale`` turns a sum of their scaled values into the given objective, and ``began`` is
        the ``time.time()`` at which the solve began.
        """
        self.gains: list[Gain] = []
        self._unscale = unscale
        self._began = began
        self._log = log
        self._values = np.full(parts, np.inf)
        self._bounds = np.full(parts, -np.inf)
        self._last_value = np.inf
        self._last_bound = -np.inf

    def add(self, index: int, progress: PartProgress) -> None:
        """Take the state of the part with that index, and record a gain if the totals show one."""
        self._values[index] = progress.value
        self._bounds[index] = min(progress.bound, progress.value)
        if self._bounds.max() == np.inf:
            return  # The problem is infeasible.
        value = float(self._values.sum())
        bound = float(self._bounds.sum())
        if not self._is_gain(value, bound):
            return
        self._last_value = value
        self._last_bound = bound
        seconds = progress.time - self._began
        # Parts that ran side by side report one after the other, and time must not run backwards.
        seconds = max(seconds, self.gains[-1].seconds if self.gains else 0.0)
        gain = Gain(progress.move, seconds, self._reported(value), self._reported(bound))
        self.gains.append(gain)
        self._log.gain(gain)

    def _is_gain(self, value: float, bound: float) -> bool:
        """Return whether the value has fallen, or the bound has cut the gap by a set share.

        Both are compared with the last entry of the history.
        """
        if value < self._last_value * (1 - HISTORY.least_fall * np.sign(self._last_value)):
            return True
        last_gap = self._last_value - self._last_bound
        return bound > self._last_bound and value - bound <= HISTORY.narrower_gap * last_gap

    def _reported(self, scaled_value: float) -> float | None:
        """Return a scaled value in the given objective's units, or None if it is infinite."""
        return self._unscale(scaled_value) if abs(scaled_value) < np.inf else None
