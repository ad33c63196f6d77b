"""Offers ``diagnose``, the check of the homotopy paper's assumptions, for a model or an LPCC."""

from __future__ import annotations

from pyomo.core.base.block import BlockData

from pyomo_lpcc.homotopy.diagnosis import Diagnosis, diagnose_problem
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.problem import LPCC, ModelError, finite_vector
from pyomo_lpcc.reductions.linearise import linearise
from pyomo_lpcc.result import result_within


def diagnose(
    problem: LPCC | BlockData, results: object = None, *, tolerance: float = 1e-6
) -> Diagnosis:
    """Check whether a problem meets the assumptions under which the paper's homotopy converges.

    The paper is that of Watson, Billups, Mitchell and Easterling (SIAM J. Optim. 23(2), 2013),
    whose map is ``homotopy='watson'``. The problem is first brought to its form,
    ``min c'x + d'y`` with ``A x + B y >= f`` and ``0 <= y ⊥ q + N x + M y >= 0``. The statuses
    that the solver reports do not depend on these assumptions.

    Parameters
    ----------
    problem : LPCC or Pyomo model
        The problem to check. It is not changed.
    results : Result or Pyomo results, optional
        What a solve of this problem returned. Its best point is then examined too.
    tolerance : float, default 1e-6
        At that point, a side of a pair that is below this counts as zero.

    Returns
    -------
    Diagnosis
        Print it for a report. ``nonempty`` and ``bounded`` describe ``A x + B y >= f``, and
        ``ra1`` to ``ra4`` are the paper's sufficient rank conditions on N and M. At the point,
        ``degenerate_pairs`` lists the pairs with both sides zero, and ``endpoint_rank`` and
        ``endpoint_full_rank`` describe the Jacobian of the complementarity equations. A field
        is None if the problem is too large to decide it, or if it needs a point and has none.

    Raises
    ------
    ModelError
        If the objective is quadratic and cannot be rewritten as a linear one, or the model is
        nonlinear in another way.

    Examples
    --------
    >>> from pyomo_lpcc import LPCC, diagnose, solve
    >>> problem = LPCC([-1, -2], lower=0, upper=[4, 3], left=[[1, 0]], right=[[0, 1]])
    >>> diagnosis = diagnose(problem, solve(problem))
    >>> diagnosis.bounded, diagnosis.degenerate_pairs
    (True, ())
    """
    lpcc = problem if isinstance(problem, LPCC) else extract(problem).problem
    if not _objective_can_be_linear(lpcc):
        raise ModelError(
            "The objective is quadratic, and the paper's assumptions are for linear ones. "
            "To diagnose the constraints alone, leave the objective out."
        )
    z = None if results is None else result_within(results).z
    if z is not None:
        z = finite_vector("the point", z, lpcc.size)
    return diagnose_problem(lpcc, z, tolerance)


def _objective_can_be_linear(problem: LPCC) -> bool:
    """Say whether the objective is linear, or equals a linear one at every feasible point."""
    if problem.hessian is None:
        return True
    rewritten = linearise(problem)
    return rewritten is not None and rewritten.problem.hessian is None
