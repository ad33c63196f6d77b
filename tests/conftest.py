import os
import signal
import sys

import pytest
from hypothesis import settings

# A shell starts a background job with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)
os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def without_casadi(monkeypatch):
    """What is not read as linear is then refused, and not solved as a nonlinear model."""
    monkeypatch.setitem(sys.modules, "casadi", None)
