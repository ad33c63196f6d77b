"""Random problems, each kind with a reference that does not rest on our solver.

The suite checks a few seeds of each kind. To check thousands:

    python -m tests.long_runs [NAME ...] [--count N] [--first SEED]

``RUNS`` in ``__main__.py`` lists the kinds, and each has the module of its name.
"""
