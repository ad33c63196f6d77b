"""Published and frozen problems, through Pyomo."""

import numpy as np
import pytest

from pyomo_lpcc.comparison.case import to_pyomo
from tests.support import ending, gap, in_random_units, solve_model, stored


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


def test_macmpec_with_scip():
    for case in stored("macmpec"):
        assert_right(case, case.problem, prove_global=True, starts=1, search_nodes=0)


def test_macmpec_with_ipopt():
    for case in continuous_macmpec():
        assert assert_right(case, case.problem, polish="ipopt").finish == (
            None if case.status == "infeasible" else "ipopt"
        ), case.name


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
