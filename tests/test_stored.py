"""Pickles made by each released version open whole.

The number in a file's name is the version of the format: 1 was made at commit c2519d8, 2 at
5e09d0a and 3 at ad4885a.
"""

import pickle

import pytest

from pyomo_lpcc import check_followers, diagnose, solve
from tests.support import ROOT, solve_model, two_minima

every_version = pytest.mark.parametrize("version", [1, 2, 3])
since_hessians = pytest.mark.parametrize("version", [2, 3])


def opened(name, version):
    return pickle.loads((ROOT / "tests" / "stored" / f"{name}-{version}.pickle").read_bytes())


@every_version
def test_a_problem(version):
    problem = opened("problem", version)
    assert (problem.hessian, problem.violation([1, 2]), solve(problem).objective) == (None, 1, -15)


@since_hessians
def test_a_quadratic_problem_and_its_result(version):
    problem, result = opened("quadratic", version), opened("quadratic-result", version)
    assert problem.objective(result.z) == result.objective == -9
    assert solve(problem).objective == pytest.approx(-9)


@every_version
def test_results(version):
    result = opened("result", version)
    assert (result.objective, result.reformulation, result.multipliers.bound[1]) == (-15, None, -3)
    assert len(result.path.lambdas) == result.steps + 1
    assert diagnose(opened("problem", version), result).degenerate_pairs == ()
    assert "reformulation=None" in repr(result)
    assert [gain.objective for gain in result.history[-1:]] == ([-15] if version >= 3 else [])
    for name in ("classic", "unloaded"):
        results = opened(name, version)
        assert (results.lpcc.objective, results.solver.stationarity) == (4, "strong")


@every_version
@pytest.mark.parametrize("name", ["model", "solved", "transformed"])
def test_a_model_with_a_follower(name, version):
    m = opened(name, version)
    assert solve_model(m).lpcc.objective == 4
    assert check_followers(m)[0].gap == 0


@since_hessians
def test_a_solver_with_its_options(version):
    solver = opened("solver", version)
    assert solver.config.seed == 3
    assert solver.solve(two_minima()).lpcc.objective == 15


def test_a_sweep_and_a_sensitivity():
    table, (record,) = opened("studies", 3)
    assert [row.objective for row in table.rows] == [1, 2]
    assert (record.name, record.down, record.up) == ("p", pytest.approx(1), pytest.approx(0))
