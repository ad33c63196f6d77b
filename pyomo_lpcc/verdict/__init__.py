"""Turns what the search has found into a result whose claims are verified.

``conclusion.py`` takes the findings back to the problem as it was given, and checks them there.
``status.py`` has the one function that decides which status that evidence supports.
"""
