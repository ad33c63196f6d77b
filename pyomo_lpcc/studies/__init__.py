"""Questions about a Pyomo model that take more than one solve.

Each study calls the solver, and leaves the model as it was. Read ``sweep.py`` first.

- ``sweep.py`` solves for many values of a parameter. ``scenarios.py`` reads those values, and
  ``sweep_table.py`` holds the results.
- ``sensitivity.py`` gives the derivatives of the optimal objective. Its steps are in
  ``data_rates.py``, ``local_solution.py`` and ``tangent.py``, which work on the arrays of
  ``problem_data.py`` and on points that ``snapping.py`` has made exact.
  ``constant_terms.py`` keeps large constants out of those readings.
- ``worst_case.py`` lets the followers break their ties against the leader.
- ``big_m.py`` checks whether a model's big-M constants have cut off its optimum.
- ``arguments.py``, ``solving.py`` and ``settings.py`` hold what the studies share.
"""
