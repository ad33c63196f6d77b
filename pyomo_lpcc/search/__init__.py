"""The search for points and bounds on a problem that has been reduced.

All the work is done by *moves*, such as tracking a curve, branching, or asking SCIP. They have one
interface (``move.py``) and are listed in ``repertoire.py``. One scheduler (``scheduler.py``) gives
them turns, within the limits that the options set (``budget.py``). What they find is kept for each
independent part of the problem (``part.py`` and ``pool.py``). Read ``scheduler.py`` first.
"""
