"""Rewrites a problem into an equivalent one that is easier to solve, and maps the answer back.

Read ``chain.py`` first. It states what every reduction offers: the new ``problem``, ``reduce`` to
take a point there, and ``restore`` and ``restore_multipliers`` to bring an answer back.

Reductions of the whole problem:

- ``big_m`` turns big-M rows into pairs. ``big_m_rows`` finds them among those that
  ``big_m_limits`` lists, and ``big_m_signs`` and ``implied`` prove their sides nonnegative.
- ``linearise`` makes a nonconvex objective linear or convex, with weights from ``duality``.
- ``squares`` gives each badly conditioned square of the objective a variable of its own.
- ``scaling`` removes the units in which the problem was written, by the fit in ``differences``.
- ``split`` finds the independent parts.

Reductions for one method only:

- ``binaries``, ``presolve`` and ``weights`` prepare a problem for the homotopy.
- ``tightening`` and ``switches`` prepare one for a mixed-integer solver.

``settings`` holds the tuning constants.
"""
