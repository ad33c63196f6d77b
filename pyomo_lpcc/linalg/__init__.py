"""Linear algebra for the curves and for quadratic programs. Read ``newton.py`` first.

Most matrices here are symmetric *quasi-definite*: ``[[P, B'], [B, -N]]`` with P and N positive
definite. The unknowns of P are called *primal* and those of N *dual*. Such a matrix has an LDL'
factor in any order of its unknowns, so the order can be chosen for sparsity alone.

The Newton system of a curve's step:

- ``form.py`` writes the problem as inequalities and equalities.
- ``newton.py`` states the system, and chooses ``dense_system.py`` or ``sparse_system.py`` to
  assemble it. Both take its entries from ``terms.py``.

Factors:

- ``factors.py`` calls LAPACK for dense and banded matrices, and QDLDL for sparse ones.
- ``layers.py`` eliminates sparse unknowns until a dense or banded core is left, as ``plan.py``
  has planned.
- ``fill.py`` and ``column_counts.py`` predict a factor's time and memory from the pattern.
- ``quasidefinite.py`` factors a matrix that is needed only once.

Other tools:

- ``definite.py`` tests and repairs the convexity of a Hessian.
- ``faces.py`` holds two active-set methods that make a QP's solution exact.
- ``least_squares.py`` solves sparse least-squares problems.
- ``blocks.py`` builds Jacobians from blocks.

The tuning constants are in ``settings.py``.
"""
