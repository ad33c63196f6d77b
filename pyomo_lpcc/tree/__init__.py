"""Branch and bound over the pairs and the integers, and the certificate of local optimality.

Read ``branch_and_bound.py`` first. It keeps the open nodes and decides which one comes next.
Then read ``nodes.py``, which says what happens at one node. That file uses these:

    choices.py           what a node is, and how its pairs and integers are numbered
    branching.py         which pair or integer to branch on
    nogoods.py           combinations of choices that earlier nodes have ruled out
    propagation.py       choices that follow from a single row
    reduced_costs.py     choices that the node's multipliers rule out
    penalties.py         bounds on the cost of a choice, for a convex quadratic objective

``bound_tightening.py`` gives the tree a tighter relaxation, with the help of ``cuts.py`` and
``dominance.py``. ``certificate.py`` uses small trees to prove that a point has no direction of
descent, and ``projection.py`` solves their nodes when the data are dense. The tuning constants are
in ``settings.py``.

A *pair* is a condition 0 <= a, 0 <= b, a b = 0, and a and b are its left and right *sides*. A
*piece* says for each pair which side is pinned to zero, or that the pair is still free. A *box*
holds bounds on the integer variables. The *incumbent* is the best point known, and the *cutoff* is
the value that a point must beat to be worth finding. All values are in scaled units.
"""
