"""The one function that decides the status, on evidence that is made up by hand."""

from dataclasses import replace

import numpy as np
import pytest

from pyomo_lpcc.problem import Multipliers
from pyomo_lpcc.result import Solution
from pyomo_lpcc.verdict.status import Evidence, decide_status

NONE = np.zeros(0)
POINT = Solution(NONE, 1.0, 0.0, Multipliers(*[NONE] * 4), 0.0, None, "search", "piece LP")
STATIONARY = replace(POINT, stationarity="B")
PROVED = Evidence(best=STATIONARY, is_local_minimum=True, meets_bound=True)


@pytest.mark.parametrize(
    ("evidence", "status", "phrase"),
    [
        (Evidence(), "no_solution", "none is proved not to exist"),
        (Evidence(is_nonlinear=True), "no_solution", "proves nothing"),
        (Evidence(stop="interrupt"), "no_solution", "Stopped by the interrupt"),
        (Evidence(infeasibility="Rows clash."), "infeasible", "Rows clash."),
        (Evidence(has_ray=True), "unbounded", "ray"),
        (Evidence(best=POINT, is_local_minimum=True), "feasible", "was not proved"),
        (Evidence(best=POINT, has_objective=False), "optimal", "no objective"),
        (Evidence(best=STATIONARY), "feasible", "may be a saddle"),
        (replace(PROVED, meets_bound=False, has_integers=True), "locally_optimal", "integer"),
        (replace(PROVED, meets_bound=False, stop="time limit"), "locally_optimal", "time limit"),
        (replace(PROVED, bound_sources=("SCIP",)), "optimal", "bound from SCIP"),
        (replace(PROVED, gap=0.02), "optimal", "2% away"),
        (replace(PROVED, reservation="It rests on this."), "feasible", "It rests on this."),
        (replace(PROVED, unverified="Unchecked."), "approximate", "Unchecked."),
    ],
)
def test_the_status_is_the_strongest_that_the_evidence_supports(evidence, status, phrase):
    decided, message = decide_status(evidence)
    assert decided == status
    assert phrase in message
