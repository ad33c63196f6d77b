"""Runs the engines on a thread of their own, so that the caller's thread stays as it was.

HiGHS ties its scheduler, and so its number of threads, to the thread that first runs it. A thread
of our own keeps us from changing that for the user's HiGHS. And since the calling thread only
waits, its signal handlers fire as usual and we need not install any.
"""

from __future__ import annotations

import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from pyomo_lpcc.clock import Clock, watching

T = TypeVar("T")
# On Windows an endless wait is deaf to signals, so the caller wakes up this often.
_POLL_SECONDS = 0.1


class _SolverThread(threading.Thread):
    """Marks a thread that ``on_own_thread`` has started."""


def is_own_thread() -> bool:
    """Return whether the current thread is one that ``on_own_thread`` has started."""
    return isinstance(threading.current_thread(), _SolverThread)


def on_own_thread(work: Callable[[], T], clock: Clock) -> T:
    """Call ``work`` on a new thread, wait for it, and return its result or raise its exception.

    Ctrl-C interrupts ``clock``, so that ``work`` can stop in good order and return what it has.
    A second Ctrl-C does not wait for that. If the current thread is ours already, it is used.
    """
    if is_own_thread():
        return work()
    outcome: Future[T] = Future()
    done = threading.Event()

    def run() -> None:
        """Do the work, and store its result or its exception."""
        try:
            with watching(clock):
                outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)
        finally:
            done.set()

    def wait() -> None:
        """Wait until the work has ended, unless its thread was never started."""
        while thread.ident is not None and not done.wait(_POLL_SECONDS):
            pass

    thread = _SolverThread(target=contextvars.copy_context().run, args=[run], daemon=True)
    try:
        thread.start()
        wait()
    except BaseException as error:
        clock.interrupt()
        wait()
        if not (isinstance(error, KeyboardInterrupt) and done.is_set()):
            raise
    thread.join()
    return outcome.result()
