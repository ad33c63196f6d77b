"""Statuses and answers against enumeration, SCIP and hand-derived values."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import milp

from pyomo_lpcc import LPCC, solve
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.comparison import families
from pyomo_lpcc.engines.scip import solve_with_scip
from pyomo_lpcc.problem import copy_with
from tests.long_runs.enumeration import all_piece_values, differential, small_problem
from tests.support import in_random_units

PAIR = {"left": [[1, 0]], "right": [[0, 1]]}


def relaxation_value(problem):
    rows = [
        (problem.rows, problem.row_lower, problem.row_upper),
        (problem.left, -problem.left_offset, np.inf),
        (problem.right, -problem.right_offset, np.inf),
    ]
    return milp(problem.cost, constraints=rows, bounds=(problem.lower, problem.upper)).fun


def test_default_options_decide_every_small_problem():
    counts = differential([*range(60), 62, 216, 240])  # the last three are only B-stationary
    assert counts["optimal"] + counts["infeasible"] + counts["unbounded"] == 63
    assert min(counts[kind] for kind in ("infeasible", "unbounded", "degenerate", "B")) >= 3


@pytest.mark.parametrize(
    "options",
    [
        {"starts": 1},
        {"starts": 1, "search_nodes": 2, "max_steps": 2},
        {"starts": 1, "folds": "follow"},
        {"starts": 1, "homotopy": "watson", "max_steps": 200},
        {"starts": 1, "factorisation": "sparse"},
        {"starts": 1, "polish": "ipopt"},
    ],
    ids=str,
)
def test_no_route_makes_a_false_claim(options):
    assert (
        differential(range(1000, 1030), **({"search_nodes": 0} | options))["locally_optimal"] >= 3
    )


@pytest.mark.parametrize("integers", [False, True])
def test_scip_decides_every_small_problem(integers):
    counts = differential(range(3400, 3430), integers, prove_global=True, starts=1, search_nodes=0)
    assert counts["optimal"] + counts["infeasible"] + counts["unbounded"] == 30


@given(st.integers(0, 10**6))
def test_units_do_not_change_the_answer(seed):
    problem = small_problem(seed)
    best, result = min(all_piece_values(problem).values()), solve(in_random_units(problem, seed))
    assert result.status == {np.inf: "infeasible", -np.inf: "unbounded"}.get(best, "optimal")
    assert result.objective == (pytest.approx(best, abs=1e-6) if np.isfinite(best) else None)


@pytest.mark.parametrize("recipe", [families.moderate(20)[i] for i in (0, 1, 2, 3, 4, 9)])
def test_families_against_scip(recipe):
    problem = recipe().problem
    truth = solve_with_scip(problem, Clock())
    result = solve(problem)
    assert result.bound <= truth.bound + 1e-5 * abs(truth.bound)
    assert result.objective == pytest.approx(
        truth.bound, rel=1e-5 if result.status == "optimal" else 1e-2
    )


def test_the_costs_unit_does_not_change_the_claim():
    problem = families.bilevel(4, 2).problem
    best = min(all_piece_values(problem).values())
    for factor in (1e-9, 1e9):
        result = solve(copy_with(problem, cost=factor * problem.cost))
        assert (result.status, result.objective / factor) == ("optimal", pytest.approx(best))


@pytest.mark.parametrize("polish", ["highs", "none"])
@pytest.mark.parametrize("far", [1e8, 1e15, 1e20, 1e30])
def test_redundant_rows_far_bounds_and_unused_variables_are_harmless(far, polish):
    problem = families.tariff(4, 0).problem
    rows, n = problem.rows, problem.size

    def padded(matrix):
        return sp.hstack([matrix, sp.csr_array((matrix.shape[0], 1))])

    sums = sp.csr_array(np.ones((1, 4)) @ rows[-4:])
    cluttered = copy_with(
        problem,
        cost=np.r_[problem.cost, 0],
        lower=np.maximum(np.r_[problem.lower, -np.inf], -far),
        upper=np.minimum(np.r_[problem.upper, np.inf], far),
        rows=padded(sp.vstack([rows, 3 * rows, sums, sp.csr_array((1, n))])),
        row_lower=np.r_[problem.row_lower, 3 * problem.row_lower, problem.row_lower[-4:].sum(), -1],
        row_upper=np.r_[problem.row_upper, 3 * problem.row_upper, problem.row_upper[-4:].sum(), 0],
        left=padded(problem.left),
        right=padded(problem.right),
    )
    result = solve(cluttered, polish=polish)
    assert result.objective == pytest.approx(solve(problem, prove_global=True).objective, rel=1e-5)
    assert result.violation <= 1e-6


@pytest.mark.parametrize(
    ("parts", "z"),
    [
        ({"left": [[1, 0]], "right": [[1, 0]]}, [0, 3]),
        ({"left": [[0, 0]], "right": [[0, 1]]}, [2, 3]),
        ({"left": [[0, 0]], "left_offset": 1, "right": [[0, 1]]}, [2, 0]),
        ({"rows": [[1, 1], [1, 1]], "row_lower": [2, -9], "row_upper": [9, 2], **PAIR}, [0, 2]),
    ],
    ids=["same sides", "zero side", "positive side", "no interior"],
)
def test_pairs_without_an_interior(parts, z):
    assert solve(LPCC([-1, -2], upper=[2, 3], **parts)).z == pytest.approx(z)


def test_an_unbounded_relaxation_proves_nothing():
    problem = LPCC([-1, -1], rows=[[1, -1]], row_lower=-1, row_upper=2, **PAIR)
    result = solve(problem)
    assert (result.status, result.objective, result.relaxation) == ("optimal", -2, None)


def test_unbounded_comes_with_a_point_and_a_ray():
    problem = LPCC([-1, 1], **PAIR)
    point, ray = solve(problem).ray
    assert problem.violation(point + 1e6 * ray) == 0
    assert problem.cost @ ray < 0


def test_infeasible_needs_the_search_when_the_relaxation_is_feasible():
    problem = LPCC([1, 1], rows=[[1, -1], [1, 1]], row_lower=[-1, 3], row_upper=[1, 9], **PAIR)
    assert solve(problem).status == "infeasible"
    undecided = solve(problem, search_nodes=0)
    assert (undecided.status, undecided.z) == ("no_solution", None)
    assert "prove_global" in undecided.message


def test_an_infeasible_relaxation_names_only_the_conflict():
    problem = LPCC([1, 1], upper=[5, 9], rows=[[1, -1], [1, 2]], row_upper=[7, -1], **PAIR)
    assert solve(problem).conflict == ("pair 0", "row 1")


def test_local_minima_are_distinct_and_best_first():
    problem = families.box_qp(15, 1).problem
    solutions = solve(problem, starts=16, effort=0.1).solutions
    objectives = [solution.objective for solution in solutions]
    assert len(solutions) > 1
    assert np.all(np.diff(objectives) > 0)
    assert all(s.stationarity and problem.violation(s.z) < 1e-9 for s in solutions)


def test_starts_stop_once_the_bound_is_met():
    result = solve(LPCC([1, 1], **PAIR), starts=8)
    assert (result.status, len(result.curves), result.stage) == ("optimal", 1, "first curve")


def test_one_start_restarts_only_when_it_yields_nothing():
    assert len(solve(families.tariff(24, 0).problem, starts=1, effort=0.1).curves) == 1
    hopeless = LPCC([1, 1], rows=[[1, -1], [1, 1]], row_lower=[-1, 3], row_upper=[1, 9], **PAIR)
    assert len(solve(hopeless, starts=1, search_nodes=0).curves) > 1


def test_equal_seeds_give_equal_results_and_others_differ():
    problem = families.tariff(24, 1).problem
    first, again, other = (solve(problem, seed=seed, starts=2, polish="none") for seed in (1, 1, 2))
    assert np.array_equal(first.z, again.z)
    assert not np.array_equal(first.z, other.z)


def test_a_raw_endpoint_sees_no_lp_and_claims_no_optimality(monkeypatch):
    monkeypatch.setattr("highspy.Highs", None)
    problem = families.tariff(4, 0).problem
    result = solve(problem, polish="none", starts=1)
    assert (result.status, result.stationarity, result.bound) == ("feasible", None, None)
    assert np.array_equal(result.z, result.curves[0].z)
    assert solve(problem, polish="none", max_steps=2).status == "approximate"


@pytest.mark.parametrize(
    ("case", "at_most"),
    [
        (families.tariff(720, 0), 330),
        (families.obstacle(50, 0), 164.36),
    ],
    ids=["tariff", "obstacle"],
)
def test_large_sparse_problems(case, at_most):
    result = solve(case.problem, starts=1, effort=0.1)
    assert (result.status, result.factorisation) == ("locally_optimal", "sparse")
    assert result.objective < at_most
    assert result.relaxation == pytest.approx(relaxation_value(case.problem), rel=1e-7)
    assert case.problem.violation(result.z) <= 1e-6
