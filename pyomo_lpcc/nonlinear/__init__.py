"""The moves for problems with smooth nonlinear terms, which use Ipopt and CasADi's derivatives.

They run under the same scheduler as the linear moves, and their points go to the same pool. Read
``repertoire.py`` first, then ``descent.py`` for how a point is finished, and ``program.py`` for how
the problem is evaluated. A linear or quadratic problem never loads this package.
"""
