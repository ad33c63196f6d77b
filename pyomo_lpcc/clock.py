"""The time limit, Ctrl-C, and the time spent in each stage, and the count of work."""

from __future__ import annotations

import copy
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class TimeUp(Exception):
    """The time limit has passed."""


class _WorkDone(Exception):
    pass


class Clock:
    """A deadline on the wall clock, so that it means the same in another process."""

    def __init__(self, limit: float | None = None) -> None:
        self.began = time.time()
        self.deadline = math.inf if limit is None else self.began + limit
        self._most_work = math.inf  # as ``spent`` counts it
        self.seconds: dict[str, float] = {}
        self._interrupts: list[bool] = []  # shared with every fork in this process

    def fork(self) -> Clock:
        """A clock that stops when this one does, with its own accounts."""
        clock = copy.copy(self)
        clock.seconds = {}
        return clock

    def sooner(self, share: float) -> Clock:
        """A clock with these accounts that leaves ``share`` of the remaining time unused."""
        clock = copy.copy(self)
        if self.deadline < math.inf:
            clock.deadline -= share * self.remaining()
        return clock

    def for_at_most(self, seconds: float) -> Clock:
        clock = copy.copy(self)
        clock.deadline = min(self.deadline, time.time() + seconds)
        return clock

    def interrupt(self) -> None:
        """Make the next ``check`` raise ``KeyboardInterrupt``, in whichever thread it is."""
        self._interrupts.append(True)

    @property
    def interrupted(self) -> bool:
        return bool(self._interrupts)

    def elapsed(self) -> float:
        return time.time() - self.began

    def remaining(self) -> float:
        return 0.0 if self._interrupts else max(self.deadline - time.time(), 0.0)

    def check(self) -> None:
        if self._interrupts:
            raise KeyboardInterrupt
        if time.time() >= self.deadline:
            raise TimeUp
        if work_so_far() > self._most_work:
            raise _WorkDone

    @contextmanager
    def within(self, work: float) -> Iterator[None]:
        """The block is left at the first ``check`` after that much work."""
        outer, self._most_work = self._most_work, min(self._most_work, work_so_far() + work)
        try:
            yield
        except _WorkDone:
            if work_so_far() > outer:
                raise
        finally:
            self._most_work = outer

    def without_limit_on_work(self) -> Clock:
        clock = copy.copy(self)
        clock._most_work = math.inf
        return clock

    def work_left(self) -> float:
        return self._most_work - work_so_far()

    def charge(self, stage: str, seconds: float) -> None:
        self.seconds[stage] = self.seconds.get(stage, 0.0) + seconds

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.charge(name, time.perf_counter() - began)


# That of the solve which this thread serves.
running: ContextVar[Clock | None] = ContextVar("running", default=None)


def check_time() -> None:
    """For long arithmetic that is handed no clock."""
    if (clock := running.get()) is not None:
        clock.check()


_meter = threading.local()


def add_work(nanoseconds: float) -> None:
    """Count work by a formula of the sizes. Unlike the time taken, that repeats exactly."""
    _meter.total = work_so_far() + int(nanoseconds)


def work_so_far() -> int:
    """By this thread so far. Only differences mean anything."""
    return getattr(_meter, "total", 0)
