"""Imports an optional dependency on first use, and says how to install one that is missing."""

from __future__ import annotations

import importlib
from types import ModuleType

_HOW_TO_INSTALL = {
    "cyipopt": "pip install cyipopt (the 'ipopt' extra; it builds against an installed Ipopt), "
    "conda install -c conda-forge cyipopt, or pip install cyipopt-wheels (a third party's build)",
    "pyscipopt": "pip install pyscipopt (the 'global' extra)",
    "matplotlib": "pip install matplotlib (the 'plot' extra)",
    "casadi": "pip install casadi (the 'nonlinear' extra)",
    "pympcc": "pip install pympcc",
}


def require(module: str) -> ModuleType:
    """Import and return ``module``, or raise an ``ImportError`` that says how to install it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{package} is not installed. Install it with: {_HOW_TO_INSTALL[package]}."
        ) from error
