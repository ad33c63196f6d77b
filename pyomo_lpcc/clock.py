"""The time limit, and the time spent in each stage."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager


class TimeUp(Exception):
    """The time limit has passed."""


class Clock:
    """A deadline on the wall clock, so that it means the same in another process."""

    def __init__(self, limit: float | None = None) -> None:
        self.began = time.time()
        self.deadline = math.inf if limit is None else self.began + limit
        self.seconds: dict[str, float] = {}

    def fork(self) -> Clock:
        """A clock with the same deadline and its own accounts."""
        clock = Clock()
        clock.deadline = self.deadline
        return clock

    def elapsed(self) -> float:
        return time.time() - self.began

    def remaining(self) -> float:
        return max(self.deadline - time.time(), 0.0)

    def check(self) -> None:
        if time.time() >= self.deadline:
            raise TimeUp

    def charge(self, stage: str, seconds: float) -> None:
        self.seconds[stage] = self.seconds.get(stage, 0.0) + seconds

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.charge(name, time.perf_counter() - began)
