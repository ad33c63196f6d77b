"""Turns a bilevel model into one problem with complementarity pairs.

A follower is a ``SubModel``: a block that optimises its own objective over its own variables,
after the leader has decided. A convex follower's response is optimal exactly where its KKT
conditions hold, so those conditions take its place.

Read ``submodel.py`` first, which is what the user writes, and then ``ownership.py``. From there
the conditions are formed in one of two ways:

- Linear and quadratic followers are read as matrices (``programs.py``, ``follower_matrices.py``,
  ``kkt.py``).
- Nonlinear followers, and all followers under ``lpcc.bilevel_kkt``, keep their Pyomo expressions
  (``symbolic.py``, ``conditions.py``, and then ``written.py`` or ``transformation.py``). This uses
  ``derivatives.py`` and ``convexity.py``.

``check.py`` and ``alone.py`` solve each follower by itself, to test a response.
"""
