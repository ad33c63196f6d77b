"""Published and frozen problems, against their best known values.

Nothing is random here, so a "seed" is the place of a check in ``CHECKS``. Most checks need the
instance files, which are not distributed with the project, and are skipped without them.

A long run:  python -m tests.long_runs published
"""

import json

import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_lpcc import read_bilevel, solve
from pyomo_lpcc.comparison import macmpec, real
from pyomo_lpcc.comparison.applications import operation
from pyomo_lpcc.comparison.case import to_pyomo
from pyomo_lpcc.comparison.folders import bilevel_case
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.reductions.presolve import presolve
from tests.support import (
    INSTANCES,
    ending,
    gap,
    in_random_units,
    instance_files,
    solve_model,
    stored,
)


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


def check_linear_macmpec():
    for case in continuous_macmpec():
        assert_right(case, case.problem)
        for units in (1, 2, 3):
            assert_right(case, in_random_units(case.problem, units))
        if case.problem.pairs <= 6:
            results, _, violation = solved(case.problem, homotopy="watson", starts=1)
            assert results.lpcc.stationarity and violation <= 1e-6, case.name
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


def check_macmpec_with_ipopt(largest=np.inf):
    compared = 0
    for case in continuous_macmpec():
        if case.problem.size > largest:
            continue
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


def count_quadratic(cases, units, **options):
    """Return how many answers are certified, and how many are at the best known value."""
    certified = at_best = 0
    for case in cases:
        problem = in_random_units(case.problem, units) if units else case.problem
        results, objective, violation = solved(problem, **options)
        certified += ending(results) in ("optimal", "locallyOptimal") and violation <= 1e-6
        at_best += gap(objective, case.objective) <= 1e-4
        assert case.status != "optimal" or gap(objective, case.objective) >= -1e-5, case.name
    return certified, at_best


def check_quadratic_macmpec():
    for units in (None, 1):
        certified, at_best = count_quadratic(stored("macmpec-quadratic"), units)
        assert certified >= 55 and at_best >= 53, (units, certified, at_best)


def check_nonlinear_macmpec(every=1):
    paths = [path for path in instance_files("macmpec-nonlinear") if path.stat().st_size < 4000]
    assert len(paths) >= 20
    for path in paths[::every]:
        feasible, best, _ = macmpec.outcome(path, "homotopy", {})
        assert (feasible and best) or path.stem in ("dempe", "design-cent-3"), path.stem


def gaps_on(cases, tolerance, **options):
    """Return each case's gap, which is infinite if its violation exceeds the tolerance."""
    outcomes = [(case, *solved(case.problem, **options)[1:]) for case in cases]
    return np.array(
        [gap(o, case.objective) if v <= tolerance else np.inf for case, o, v in outcomes]
    )


def check_generated_with_one_start():
    gaps = gaps_on(stored("generated"), 1e-6, starts=1)
    assert np.isfinite(gaps).sum() >= 49 and (gaps <= 1e-4).sum() >= 32, gaps


def check_generated_raw_endpoints():
    gaps = gaps_on(stored("generated"), 1e-2, starts=1, polish="none")
    assert (abs(gaps) <= 0.05).sum() >= 36, gaps


def check_generated_by_default():
    gaps = gaps_on(stored("generated"), 1e-6)
    assert np.isfinite(gaps).all(), gaps
    assert (gaps <= 1e-4).sum() >= 45 and (gaps <= 1e-2).sum() >= 49, gaps


def check_first_curves_on_tolls(networks=(1, 2, 3, 4), seeds=(0, 1, 2, 3)):
    instance_files("tolls")
    known = json.loads((INSTANCES / "applications.json").read_text())
    calls = [f"tolls('g30-0{k}')" for k in networks]
    cases = [real.from_call(call, INSTANCES, known[call]["value"]) for call in calls]
    runs = [(case, seed) for case in cases for seed in seeds]
    results = [solve_model(c.model, starts=1, search_nodes=0, seed=seed).lpcc for c, seed in runs]
    assert {(result.status, result.stage) for result in results} == {
        ("locally_optimal", "first curve")
    }
    gaps = [gap(-r.objective, c.objective) for r, (c, _) in zip(results, runs, strict=True)]
    assert sum(gaps) <= 0.04 * len(gaps)


def check_bilevel_files(most=None, **options):
    """Solve the public files of moderate size, or only that many of the smallest."""
    instance_files("bilevel-mps")
    listed = json.loads((INSTANCES / "bilevel-mps.json").read_text()).values()
    moderate = [known for known in listed if 100 < known["pairs"] < 300]
    assert moderate
    for known in sorted(moderate, key=lambda known: known["pairs"])[:most]:
        files = (INSTANCES / "bilevel-mps" / file for file in known["files"])
        result = solve_model(bilevel_case(*files, relax=True).model, **options).lpcc
        assert result.status in ("optimal", "locally_optimal"), known["files"]
        assert gap(result.objective, known["objective"]) <= 0.01, known["files"]


def check_sizes_of_bilevel_files(most_pairs=np.inf):
    instance_files("bilevel-mps")
    for name, known in json.loads((INSTANCES / "bilevel-mps.json").read_text()).items():
        if known["pairs"] > most_pairs:
            continue
        m = read_bilevel(
            *(INSTANCES / "bilevel-mps" / f for f in known["files"]), relax_integers=True
        )
        assert extract(m).problem.pairs == known["pairs"], name


def check_a_month_of_storage():
    result = solve_model(operation.storage(720)).lpcc
    assert (result.status, result.objective) == (
        "locally_optimal",
        pytest.approx(453454.03, rel=1e-4),
    )
    proved = solve_model(operation.storage(720), prove_global=True).lpcc
    assert (proved.status, proved.objective) == ("optimal", pytest.approx(453454.02742063))


CHECKS = [
    check_linear_macmpec,
    check_macmpec_with_ipopt,
    check_quadratic_macmpec,
    check_nonlinear_macmpec,
    check_generated_with_one_start,
    check_generated_raw_endpoints,
    check_generated_by_default,
    check_first_curves_on_tolls,
    check_bilevel_files,
    check_sizes_of_bilevel_files,
    check_a_month_of_storage,
]


def check_published(place):
    """Make the check at that place in ``CHECKS``, and return whether it passed or was skipped."""
    if place >= len(CHECKS):
        return "past the last check"
    try:
        CHECKS[place]()
    except pytest.skip.Exception:
        return "skipped for want of instance files"
    return "passed"
