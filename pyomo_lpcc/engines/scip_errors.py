"""Keeps SCIP's error messages off the terminal.

SCIP writes its errors straight to the process's stderr, even for a model whose output is hidden.
Numerical trouble is such an error, and one that we recover from. SCIP's only switch for this is
one printing function for the whole process, which PySCIPOpt does not expose. So while any of our
solves runs, that function is replaced by one that drops the messages of our own threads and
prints those of all others. Where the switch cannot be reached, as on Windows, nothing changes.
"""

from __future__ import annotations

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

from pyomo_lpcc.optional import require

_STDERR = 2
_quiet_threads: list[int] = []
_lock = threading.Lock()


@contextmanager
def errors_hidden() -> Iterator[None]:
    """Drop the error messages that SCIP prints on this thread within the block."""
    library = _scip_library()
    if library is None:
        yield
        return
    with _lock:
        _quiet_threads.append(threading.get_ident())
        library.SCIPmessageSetErrorPrinting(_print_unless_quiet, None)
    try:
        yield
    finally:
        with _lock:
            _quiet_threads.remove(threading.get_ident())
            if not _quiet_threads:
                library.SCIPmessageSetErrorPrintingDefault()


@cache
def _scip_library() -> ctypes.CDLL | None:
    """Return the SCIP library that PySCIPOpt has loaded, or None if its switch is not exported."""
    try:
        library = ctypes.CDLL(require("pyscipopt.scip").__file__)
    except OSError:
        return None
    return library if hasattr(library, "SCIPmessageSetErrorPrintingDefault") else None


@ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)
def _print_unless_quiet(data: int | None, file: int | None, message: bytes | None) -> None:
    """Write one of SCIP's error messages to stderr, unless this thread is within our solve."""
    if message and threading.get_ident() not in _quiet_threads:
        with suppress(OSError):
            os.write(_STDERR, message)
