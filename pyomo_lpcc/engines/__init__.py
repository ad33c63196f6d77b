"""Thin wrappers around the outside solvers: HiGHS, DAQP, PIQP, SCIP and Ipopt.

An engine takes arrays, obeys the clock, prints nothing and returns what its library says. Nothing
here is checked. The callers in ``pieces/`` have the judge do that.

Read ``highs.py`` first: it holds the LP on which most of the solver's time is spent. ``qp.py``
has the engines for convex QPs, ``mip.py`` and ``scip.py`` the global solvers, and ``ipopt.py``
the nonlinear one. ``own_thread.py`` gives them a thread of their own, and ``settings.py`` has the
constants.
"""
