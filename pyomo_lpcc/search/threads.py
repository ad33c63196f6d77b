"""Limits the threads of BLAS, which otherwise crowd out workers and change how sums round."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
# The number of solves that are now inside ``blas_threads``, and the limit that they share.
_solves = 0
_limit = ExitStack()


@cache
def _controller() -> ThreadpoolController:
    """Return the controller of the loaded BLAS libraries, which is slow to make."""
    return ThreadpoolController()


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Limit BLAS to ``count`` threads inside the block. A count of 0 changes nothing.

    The limit holds for the whole process. So if several solves run at once, the first to enter
    sets it and the last to leave lifts it.
    """
    global _solves
    with _lock:
        if _solves == 0 and count > 0:
            _limit.enter_context(_controller().limit(limits=count, user_api="blas"))
        _solves += 1
    try:
        yield
    finally:
        with _lock:
            _solves -= 1
            if _solves == 0:
                _limit.close()
