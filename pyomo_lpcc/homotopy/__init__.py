"""Homotopy maps, and the trackers that follow their curves. Read ``tailored.py`` first.

A homotopy map is a system of equations with a parameter lambda. At lambda = 0 it has a known
solution, and at lambda = 1 its solutions are stationary points of the LPCC. The solutions in
between form a *curve*. A *fold* is a point where the curve turns back, so that lambda falls for a
while. The code mostly works with t = 1 - lambda, which keeps its precision near the end.

The default map and its tracker:

- ``tailored.py`` defines the map: a barrier function, with a penalty on the pairs' products.
- ``jump.py`` tracks it by long steps that jump across folds. ``iterate.py`` takes one step, and
  ``pace.py`` chooses the next t and penalty.
- ``interior.py`` goes on from a point of that curve to the optimum of the relaxation.

The map of L. T. Watson, S. C. Billups, J. E. Mitchell and D. R. Easterling, "A globally convergent
probability-one homotopy for linear programs with linear complementarity constraints", SIAM J.
Optim. 23(2), 2013, which these modules call "the paper":

- ``watson.py`` defines the map, from ``standard_form.py``, ``watson_start.py`` and ``ncp.py``.
- ``diagnosis.py`` checks the assumptions of the paper's theorems.

For both maps:

- ``arclength.py`` follows a curve round its folds.
- ``curve.py`` and ``path.py`` hold what a user gets back.
- ``settings.py`` holds the tuning constants.
"""
