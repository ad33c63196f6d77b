"""Published and frozen problems, through Pyomo. The long run "published" has the rest."""

import json

import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_lpcc import solve
from pyomo_lpcc.comparison.applications import roads
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.reductions.linearise import linearise
from pyomo_lpcc.reductions.presolve import presolve
from tests.long_runs.published import (
    assert_right,
    continuous_macmpec,
    count_quadratic,
    gaps_on,
    solved,
)
from tests.support import gap, in_random_units, instance_files, stored


@pytest.mark.parametrize("units", [None, 1])
def test_macmpec(units):
    for case in continuous_macmpec():
        result = assert_right(case, in_random_units(case.problem, units) if units else case.problem)
        if case.name in ("scholtes4", "ralph1-f1"):
            assert result.stationarity == "B"


@pytest.mark.parametrize("units", [None, 1])
def test_small_quadratic_macmpec(units):
    cases = [case for case in stored("macmpec-quadratic") if case.problem.size <= 10][::2]
    certified, at_best = count_quadratic(cases, units, effort=0.2)
    assert certified == at_best == len(cases) >= 10


def test_macmpec_with_scip():
    for case in stored("macmpec")[::2]:
        assert_right(case, case.problem, prove_global=True, starts=1, search_nodes=0)


def has_unique_duals(problem, z):
    """Whether the gradients of all active limits are independent."""
    body, (a, b) = problem.rows @ z, problem.sides(z)
    gradients = sp.vstack([sp.eye_array(problem.size), problem.rows, problem.left, problem.right])
    bounds = np.minimum(z - problem.lower, problem.upper - z)
    slacks = np.r_[bounds, np.minimum(body - problem.row_lower, problem.row_upper - body), a, b]
    active = gradients.toarray()[slacks < 1e-7]
    return np.linalg.matrix_rank(active) == len(active)


def without_implied_limits(problem):
    """MacMPEC repeats most sides as bounds or rows, which alone makes duals ambiguous."""
    return presolve(problem).problem


def test_macmpec_with_ipopt():
    compared = 0
    for case in continuous_macmpec():
        if assert_right(case, case.problem, polish="ipopt").status == "infeasible":
            continue
        for problem in (case.problem, without_implied_limits(case.problem)):
            highs, ipopt = solve(problem), solve(problem, polish="ipopt")
            assert ipopt.finish == "ipopt" or not problem.size, case.name
            assert abs(gap(ipopt.objective, highs.objective)) <= 1e-6, case.name
            if problem.size and has_unique_duals(problem, ipopt.z):
                compared += 1
                for part, duals in vars(highs.multipliers).items():
                    assert getattr(ipopt.multipliers, part) == pytest.approx(duals, abs=1e-6)
    assert compared >= 5


def test_small_macmpec_with_the_papers_map():
    for case in continuous_macmpec():
        if case.problem.pairs <= 3:
            results, _, violation = solved(case.problem, homotopy="watson", starts=1)
            assert results.lpcc.stationarity, case.name
            assert violation <= 1e-6, case.name


def test_some_generated_problems_by_default():
    assert gaps_on(stored("generated")[::13], 1e-6).max() <= 1e-4


def test_toll_times_flow_is_made_linear_on_a_network_with_ill_conditioned_balances():
    (path,) = (file for file in instance_files("tolls") if file.stem == "v30-03")
    problem = extract(roads.tolls(json.loads(path.read_bytes()))).problem
    assert linearise(problem).problem.hessian is None
