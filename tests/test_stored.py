"""Pickles of version 1 open whole."""

import pickle

import pytest

from pyomo_lpcc import check_followers, diagnose, solve
from tests.support import ROOT, solve_model


def opened(name):
    return pickle.loads((ROOT / "tests" / "stored" / f"{name}-1.pickle").read_bytes())


def test_a_problem():
    problem = opened("problem")
    assert (problem.hessian, problem.violation([1, 2]), solve(problem).objective) == (None, 1, -15)


def test_results():
    result = opened("result")
    assert (result.objective, result.reformulation, result.multipliers.bound[1]) == (-15, None, -3)
    assert len(result.path.lambdas) == result.steps + 1
    assert diagnose(opened("problem"), result).degenerate_pairs == ()
    assert "reformulation=None" in repr(result)
    for name in ("classic", "unloaded"):
        assert (opened(name).lpcc.objective, opened(name).solver.stationarity) == (4, "strong")


@pytest.mark.parametrize("name", ["model", "solved", "transformed"])
def test_a_model_with_a_follower(name):
    m = opened(name)
    assert solve_model(m).lpcc.objective == 4
    assert check_followers(m)[0].gap == 0
