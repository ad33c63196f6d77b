"""Turns a Pyomo model into an ``LPCC``, and puts the answer back on the model's components.

Read ``solver.py`` first. Its ``LPCCHomotopy`` reads the model, runs the solver and builds Pyomo's
results, and ``classic.py`` offers the same through ``pyomo.environ.SolverFactory``.

- Options: ``config.py`` gathers them from all the places where Pyomo lets a user set them.
- Reading: ``contents.py`` lists the model's components, and ``reading.py`` turns them into an
  ``Extraction``, which is the problem together with the way back. ``forms/`` recognises the ways
  in which people write pairs, and ``bilevel/`` writes the followers' optimality conditions.
- Refusing: ``refusals.py`` gathers whatever cannot be honoured into one error.
- Answering: ``loader.py`` gives values and duals by component.
- ``files/`` builds a bilevel model from MPS, LP and AUX files.
"""
