"""Runs the engines on a thread of their own, so that the caller's stays as it was.

HiGHS ties its scheduler, and so its number of threads, to the thread that first runs it.
And while the calling thread only waits, its signal handlers fire as usual.
"""

from __future__ import annotations

import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from pyomo_lpcc.clock import Clock, running

T = TypeVar("T")
# On Windows an endless wait is deaf to signals.
POLL_SECONDS = 0.1


class _Guest(threading.Thread):
    pass


def is_own_thread() -> bool:
    return isinstance(threading.current_thread(), _Guest)


def on_own_thread(work: Callable[[], T], clock: Clock) -> T:
    """Ctrl-C reaches ``work`` through ``clock``. A second one does not wait for it to stop."""
    if is_own_thread():
        return work()
    outcome: Future[T] = Future()
    done = threading.Event()

    def run() -> None:
        running.set(clock)
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)
        finally:
            done.set()

    def wait() -> None:
        while thread.ident is not None and not done.wait(POLL_SECONDS):
            pass

    thread = _Guest(target=contextvars.copy_context().run, args=[run], daemon=True)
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
