"""``diagnose`` for a Pyomo model or an ``LPCC``."""

from __future__ import annotations

from typing import Any

from pyomo_lpcc.homotopy.diagnosis import Diagnosis, diagnose_problem
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.problem import LPCC, ModelError, finite_vector
from pyomo_lpcc.reductions.linearise import linearise
from pyomo_lpcc.result import result_within


def diagnose(problem: Any, results: Any = None, *, tolerance: float = 1e-6) -> Diagnosis:
    """Check the paper's assumptions and, given a solve's ``results``, its endpoint.

    A side below ``tolerance`` counts as zero.
    """
    arrays = problem if isinstance(problem, LPCC) else extract(problem).problem
    if arrays.hessian is not None and (
        (flat := linearise(arrays)) is None or flat.problem.hessian is not None
    ):
        raise ModelError(
            "The objective is quadratic, and the paper's assumptions are for linear ones. "
            "To diagnose the constraints alone, leave the objective out."
        )
    z = None if results is None else result_within(results).z
    return diagnose_problem(
        arrays, None if z is None else finite_vector("the point", z, arrays.size), tolerance
    )
