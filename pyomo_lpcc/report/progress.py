"""Each gain of a part, as news of the whole model: for the log, and for the result's history."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Gain

# A better bound alone is news once it leaves this share of the gap.
NARROWER = 0.9
# The move, the time, and the part's value and bound.
News = tuple[str, float, float, float]


class Known(Protocol):
    bound: float

    @property
    def value(self) -> float: ...


@dataclass
class Progress:
    """Passes on one part's news, or keeps it if the part is being worked on elsewhere."""

    log: Log
    tell: Callable[[News], None] | None = None
    kept: list[News] = field(default_factory=list)

    def note(self, move: str, part: Known) -> None:
        (self.tell or self.kept.append)((move, time.time(), part.value, part.bound))

    def working(self, text: str) -> None:
        if self.log.is_silent_too_long():
            self.log.line(text)


class History:
    """``objective`` turns a sum of the parts' values into the model's."""

    def __init__(
        self, parts: int, objective: Callable[[float], float], began: float, log: Log
    ) -> None:
        self.objective, self.began, self.log = objective, began, log
        self.gains: list[Gain] = []
        self._values, self._bounds = np.full(parts, np.inf), np.full(parts, -np.inf)
        self._told = np.inf, -np.inf

    def add(self, index: int, news: News) -> None:
        move, when, self._values[index], bound = news
        self._bounds[index] = min(bound, self._values[index])
        if self._bounds.max() == np.inf:
            return
        value, bound = float(self._values.sum()), float(self._bounds.sum())
        old_value, old_bound = self._told
        is_narrower = bound > old_bound and value - bound <= NARROWER * (old_value - old_bound)
        if value < old_value * (1 - 1e-9 * np.sign(old_value)) or is_narrower:
            self._told = value, bound
            seconds = max(when - self.began, self.gains[-1].seconds if self.gains else 0.0)
            both = (self.objective(x) if abs(x) < np.inf else None for x in (value, bound))
            self.gains.append(Gain(move, seconds, *both))
            self.log.gain(self.gains[-1])
