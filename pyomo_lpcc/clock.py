"""The time limit and Ctrl-C, the time spent in each stage, and the count of work.

Long loops call ``Clock.check``, which raises an exception when they have to stop.

The search does not steer by time, because then equal seeds would not give equal results. It steers
by *work*: each solver adds an estimate of its nanoseconds, from a formula of the problem's sizes
and its own counts of pivots or factors. Unlike the time taken, that repeats exactly.
"""

from __future__ import annotations

import copy
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The work that takes about one second on a typical machine.
SECOND_OF_WORK = 1e9


class TimeUp(Exception):
    """Raised when the time limit has passed."""


class _WorkUsedUp(Exception):
    """Raised when a block under ``Clock.within`` has used all its work."""


class Clock:
    """Says when a solve has to stop, and records how long its stages take.

    The deadline is on the wall clock, so that it means the same in another process. ``limit`` is
    in seconds from now, or None for no limit. ``seconds`` holds the time of each stage, by name.
    """

    def __init__(self, limit: float | None = None) -> None:
        """Start a clock that runs out after ``limit`` seconds, or never if that is None."""
        self.began = time.time()
        self.deadline = math.inf if limit is None else self.began + limit
        self.seconds: dict[str, float] = {}
        # The reading of ``work_so_far`` at which the current block has to stop.
        self._work_limit = math.inf
        # A list, so that every copy of this clock in this process sees an interrupt.
        self._interrupts: list[bool] = []

    def fork(self) -> Clock:
        """Return a clock that stops when this one does, and records times of its own."""
        clock = copy.copy(self)
        clock.seconds = {}
        return clock

    def sooner(self, share: float) -> Clock:
        """Return a clock that stops early enough to leave that share of the remaining time."""
        clock = copy.copy(self)
        if self.deadline < math.inf:
            clock.deadline -= share * self.remaining()
        return clock

    def for_at_most(self, seconds: float) -> Clock:
        """Return a clock that stops after so many seconds, or when this one does."""
        clock = copy.copy(self)
        clock.deadline = min(self.deadline, time.time() + seconds)
        return clock

    def without_limit_on_work(self) -> Clock:
        """Return a clock with this deadline that ignores the limit set by ``within``."""
        clock = copy.copy(self)
        clock._work_limit = math.inf
        return clock

    def interrupt(self) -> None:
        """Make every later ``check`` raise ``KeyboardInterrupt``, in whichever thread it is."""
        self._interrupts.append(True)

    @property
    def interrupted(self) -> bool:
        """Return whether ``interrupt`` has been called."""
        return bool(self._interrupts)

    def elapsed(self) -> float:
        """Return the seconds since the solve began."""
        return time.time() - self.began

    def remaining(self) -> float:
        """Return the seconds until the deadline, or 0 after an interrupt."""
        if self._interrupts:
            return 0.0
        return max(self.deadline - time.time(), 0.0)

    def work_left(self) -> float:
        """Return the work that may still be done before the limit set by ``within``."""
        return self._work_limit - work_so_far()

    def check(self) -> None:
        """Raise an exception after Ctrl-C, at the deadline, or at the limit on work."""
        if self._interrupts:
            raise KeyboardInterrupt
        if time.time() >= self.deadline:
            raise TimeUp
        if work_so_far() > self._work_limit:
            raise _WorkUsedUp

    @contextmanager
    def within(self, work: float) -> Iterator[None]:
        """Leave the block quietly at the first ``check`` after it has done that much work."""
        outer_limit = self._work_limit
        self._work_limit = min(outer_limit, work_so_far() + work)
        try:
            yield
        except _WorkUsedUp:
            if work_so_far() > outer_limit:
                raise
        finally:
            self._work_limit = outer_limit

    def charge(self, stage: str, seconds: float) -> None:
        """Add seconds to the time of a stage."""
        self.seconds[stage] = self.seconds.get(stage, 0.0) + seconds

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the time that the block takes to the stage of that name."""
        began = time.perf_counter()
        try:
            yield
        finally:
            self.charge(name, time.perf_counter() - began)


_watched_clock: ContextVar[Clock | None] = ContextVar("watched_clock", default=None)


@contextmanager
def watching(clock: Clock | None) -> Iterator[None]:
    """Let ``check_time`` look at this clock inside the block, or at none."""
    token = _watched_clock.set(clock)
    try:
        yield
    finally:
        _watched_clock.reset(token)


def watched_clock() -> Clock:
    """Return the clock of the enclosing ``watching`` block, or else one with no limit."""
    return _watched_clock.get() or Clock()


def check_time() -> None:
    """Check the clock of the enclosing ``watching`` block, if there is one.

    This is for long arithmetic deep inside a solve, such as a factorisation, that has no other
    use for a clock.
    """
    clock = _watched_clock.get()
    if clock is not None:
        clock.check()


_meter = threading.local()


def add_work(nanoseconds: float) -> None:
    """Add an estimate of the time of a step to this thread's count of work."""
    _meter.total = work_so_far() + int(nanoseconds)


def work_so_far() -> int:
    """Return this thread's count of work. Only differences between two readings mean anything."""
    return getattr(_meter, "total", 0)
