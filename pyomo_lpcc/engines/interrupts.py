"""Lets Ctrl-C stop HiGHS, which otherwise runs to the end before Python sees the signal."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import highspy

_CALLBACKS = (
    highspy.cb.HighsCallbackType.kCallbackSimplexInterrupt,
    highspy.cb.HighsCallbackType.kCallbackIpmInterrupt,
)


@contextmanager
def interruptible(highs: Any) -> Iterator[None]:
    """HiGHS swallows an exception from a callback, so the signal is noted and raised afterwards."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed: list[bool] = []

    def poll(kind: Any, message: Any, progress: Any, reply: Any, data: Any) -> None:
        if pressed:
            reply.user_interrupt = True

    highs.setCallback(poll, None)
    for kind in _CALLBACKS:
        highs.startCallback(kind)
    signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        for kind in _CALLBACKS:
            highs.stopCallback(kind)
    if pressed:
        raise KeyboardInterrupt
