"""Solves the pieces of a problem, and takes local steps from one piece to a better one.

A *piece* is the LP or QP that is left when one side of every pair is pinned to zero. Everything
here works on the scaled problem, and has the judge check whatever an engine says.

Read ``interface.py`` first, and then ``lp.py``.

Solving one piece
    ``solvers.py`` chooses among ``lp.py``, ``qp.py`` and ``nonconvex.py``, and each returns the
    result in ``subproblem.py``. ``fallbacks.py`` and ``sifting.py`` serve the LP, ``convex.py``
    the QPs, and ``flat_rays.py`` and ``whole_rays.py`` the proofs of unboundedness.
From any point to a local minimum
    ``finish.py`` is the route. ``followers.py``, ``penalty.py`` and ``repair.py`` find a feasible
    piece, ``descent.py`` goes on to better ones, and ``saddles.py`` and ``curvature.py`` make the
    second-order test.
The rest
    ``conflict.py`` explains an infeasible relaxation, and ``settings.py`` has the constants.
"""
