"""Checks the user's ``ipopt_options`` against the Ipopt that CasADi carries.

Ipopt only tells whether it takes an option by being run with it. When it does not, it writes a
complaint straight to the terminal, and a library that it cannot load may end the process. So the
options are tried on a tiny problem in another process, once for each set of options.
"""

from __future__ import annotations

import json
import signal
import subprocess
import sys
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

# The trial. Its arguments are the module search path, and the options. It exits with REFUSED if
# Ipopt does not take them.
REFUSED = 3
TRIAL = f"""
import json, sys
sys.path[:] = json.loads(sys.argv[1])
import casadi
x = casadi.SX.sym("x")
options = dict(ipopt=dict(option_file_name="") | json.loads(sys.argv[2]))
try:
    solver = casadi.nlpsol("trial", "ipopt", dict(x=x, f=(x - 1) ** 2, g=x * x), options)
    solver(x0=0.5, ubg=4)
except RuntimeError:
    sys.exit({REFUSED})
if solver.stats()["return_status"] == "Invalid_Option":
    sys.exit({REFUSED})
"""


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options as plain Python values, or raise a ValueError that names the bad ones."""
    plain = {}
    for name, value in options.items():
        if isinstance(value, np.generic):
            value = value.item()
        if not isinstance(value, (str, int, float)):
            raise refusal({name: value})
        plain[str(name)] = value
    if not plain or _is_accepted(json.dumps(plain)):
        return plain
    raise refusal(_options_at_fault(plain))


def refusal(options: Mapping[str, Any]) -> ValueError:
    """Return the error that says that Ipopt does not take these options."""
    listed = ", ".join(f"{name}={value!r}" for name, value in options.items())
    return ValueError(
        f"ipopt_options: Ipopt does not accept {listed}. The name or the value is wrong, or it "
        "needs a library that is not installed, such as HSL. Correct it, or leave it out."
    )


def _options_at_fault(options: dict[str, Any]) -> dict[str, Any]:
    """Return those of a refused set of options that are the cause."""
    # One option may need another, as a linear solver needs the path of its library. So first look
    # for a single option without which the others work.
    for name, value in options.items():
        others = {other: options[other] for other in options if other != name}
        if not others or _is_accepted(json.dumps(others)):
            return {name: value}
    refused_alone = {
        name: value
        for name, value in options.items()
        if not _is_accepted(json.dumps({name: value}))
    }
    if refused_alone:
        return refused_alone
    return options


@lru_cache(maxsize=64)
def _is_accepted(options_as_json: str) -> bool:
    """Return False if Ipopt, run in another process, refuses these options or crashes on them.

    Where no such process can be run, return True, and the solve itself meets the refusal.
    """
    search_path = json.dumps([str(folder) for folder in sys.path])
    command = [sys.executable, "-c", TRIAL, search_path, options_as_json]
    try:
        trial = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    except OSError:
        return True
    if trial.returncode == -signal.SIGINT:
        # Ctrl-C reaches the other process too, and says nothing of the options.
        raise KeyboardInterrupt
    has_crashed = trial.returncode < 0
    return trial.returncode != REFUSED and not has_crashed
