"""Turns what the search has found into a result whose claims are verified.

``conclusion.py`` takes the findings back to the problem as it was given, and checks them there.
``status.py`` has the one function that decides which status that evidence supports.
"""

from pyomo_lpcc.verdict.conclusion import stopped_early as nothing_found  # noqa: F401  # OLD NAME
