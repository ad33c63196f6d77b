"""Published and frozen problems, through Pyomo. The long run "published" has the rest."""

import json

import pytest

from pyomo_lpcc.comparison.applications import roads
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.reductions.linearise import linearise
from tests.long_runs.published import (
    assert_right,
    check_macmpec_with_ipopt,
    continuous_macmpec,
    count_quadratic,
    gaps_on,
    solved,
)
from tests.support import in_random_units, instance_files, stored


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


def test_small_macmpec_with_ipopt():
    check_macmpec_with_ipopt(largest=12)


def test_small_macmpec_with_the_papers_map():
    for case in continuous_macmpec():
        if case.problem.pairs <= 3:
            results, _, violation = solved(case.problem, homotopy="watson", starts=1)
            assert results.lpcc.stationarity, case.name
            assert violation <= 1e-6, case.name


def test_some_generated_problems_reach_their_optima():
    assert gaps_on(stored("generated")[13::13], 1e-6, effort=0.2).max() <= 1e-4


def test_toll_times_flow_is_made_linear_on_a_network_with_ill_conditioned_balances():
    (path,) = (file for file in instance_files("tolls") if file.stem == "v30-03")
    problem = extract(roads.tolls(json.loads(path.read_bytes()))).problem
    assert linearise(problem).problem.hessian is None
