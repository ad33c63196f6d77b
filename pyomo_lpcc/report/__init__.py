"""Shows a solve to its user, and decides nothing about it.

Read ``log.py`` first: it writes the lines that ``tee=True`` prints. ``progress.py`` records the
improvements that become a result's history, ``plot.py`` draws that history and the homotopy
curve, and ``text.py`` keeps the names of a user's components intact in tables, CSV and legends.
"""
