"""Published and frozen problems, through Pyomo."""

import json

import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_lpcc import solve
from pyomo_lpcc.comparison.applications import roads
from pyomo_lpcc.comparison.case import to_pyomo
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.reductions.linearise import linearise
from pyomo_lpcc.reductions.presolve import presolve
from tests.support import ending, gap, in_random_units, instance_files, solve_model, stored


def solved(problem, **options):
    """The results, and the objective and violation of the values that were loaded."""
    model = to_pyomo(problem)
    results = solve_model(model, options=options)
    if not results.lpcc.solutions:
        return results, None, np.inf
    z = np.array([variable.value or 0.0 for variable in model.z.values()])
    return results, problem.objective(z), problem.violation(z)


def continuous_macmpec():
    return [case for case in stored("macmpec") if not len(case.problem.integer)]


def assert_right(case, problem, **options):
    results, objective, violation = solved(problem, **options)
    if case.status == "infeasible":
        assert ending(results) == "infeasible", case.name
    else:
        assert ending(results) == "optimal", case.name
        assert violation <= 1e-6, case.name
        assert abs(gap(objective, case.objective)) <= 1e-6, case.name
    return results.lpcc


@pytest.mark.parametrize("units", [None, 1, 2, 3])
def test_macmpec(units):
    for case in continuous_macmpec():
        result = assert_right(case, in_random_units(case.problem, units) if units else case.problem)
        if case.name in ("scholtes4", "ralph1-f1"):
            assert result.stationarity == "B"


@pytest.mark.parametrize("units", [None, 1])
def test_quadratic_macmpec(units):
    certified = at_best = 0
    for case in stored("macmpec-quadratic"):
        problem = in_random_units(case.problem, units) if units else case.problem
        results, objective, violation = solved(problem)
        certified += ending(results) in ("optimal", "locallyOptimal") and violation <= 1e-6
        at_best += gap(objective, case.objective) <= 1e-4
        assert case.status != "optimal" or gap(objective, case.objective) >= -1e-5, case.name
    assert certified >= 55
    assert at_best >= 53


def test_macmpec_with_scip():
    for case in stored("macmpec"):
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
        if case.problem.pairs <= 6:
            results, _, violation = solved(case.problem, homotopy="watson", starts=1)
            assert results.lpcc.stationarity, case.name
            assert violation <= 1e-6, case.name


def gaps_on_generated(tolerance, **options):
    outcomes = [(case, *solved(case.problem, **options)[1:]) for case in stored("generated")]
    return np.array(
        [gap(o, case.objective) if v <= tolerance else np.inf for case, o, v in outcomes]
    )


def test_generated_with_one_start():
    gaps = gaps_on_generated(1e-6, starts=1)
    assert np.isfinite(gaps).sum() >= 49
    assert (gaps <= 1e-4).sum() >= 32


def test_generated_raw_endpoints():
    assert (abs(gaps_on_generated(1e-2, starts=1, polish="none")) <= 0.05).sum() >= 36


def test_generated_by_default():
    gaps = gaps_on_generated(1e-6)
    assert np.isfinite(gaps).all()
    assert (gaps <= 1e-4).sum() >= 45
    assert (gaps <= 1e-2).sum() >= 49


def test_toll_times_flow_is_made_linear_on_a_network_with_ill_conditioned_balances():
    (path,) = (file for file in instance_files("tolls") if file.stem == "v30-03")
    problem = extract(roads.tolls(json.loads(path.read_bytes()))).problem
    assert linearise(problem).problem.hessian is None
