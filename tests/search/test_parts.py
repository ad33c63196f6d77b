"""Independent parts are solved one by one, and reported as one model."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_lpcc import LPCC, solve
from pyomo_lpcc.comparison import families
from tests.long_runs.enumeration import all_piece_values, small_problem
from tests.pieces.test_pieces import CORNER
from tests.support import side_by_side

PARTS = [families.bilevel(4, seed).problem for seed in range(12)]
WHOLE = side_by_side(*PARTS)


@given(st.integers(0, 10**6))
def test_the_whole_is_the_sum_of_its_parts(seed):
    parts = [small_problem(seed + k) for k in range(2)]
    values = [min(all_piece_values(part).values()) for part in parts]
    best = np.inf if np.inf in values else sum(values)
    result = solve(whole := side_by_side(*parts))
    assert result.status == {np.inf: "infeasible", -np.inf: "unbounded"}.get(best, "optimal")
    if result.ray:
        assert whole.violation(result.ray[0] + 1e3 * result.ray[1]) <= 1e-6
    assert result.objective == (pytest.approx(best, abs=1e-6) if np.isfinite(best) else None)


def test_results_paths_and_the_log_describe_the_whole(capsys):
    result = solve(WHOLE, keep_path=True, tee=True)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(sum(solve(part).objective for part in PARTS))
    assert result.dual_residual < 1e-9
    assert result.path.points.shape[1] == len(result.curves[0].z) == WHOLE.size
    log = capsys.readouterr().out
    assert "12 independent parts" in log
    assert f"tree: objective {result.objective:.9g}" in log


@pytest.mark.parametrize(
    "options", [{}, {"prove_global": True, "search_nodes": 0, "starts": 1}], ids=str
)
def test_workers_and_executors_take_parts(options):
    alone = solve(WHOLE, **options)
    with ThreadPoolExecutor(2) as executor:
        for elsewhere in ({"executor": executor}, {"workers": 2}):
            result = solve(WHOLE, **options, **elsewhere)
            assert (result.status, result.z.tolist()) == ("optimal", alone.z.tolist())


def test_a_hundred_corners_are_proved():
    result = solve(side_by_side(*[CORNER] * 100))
    assert (result.status, result.stationarity, result.objective) == ("optimal", "B", 0)


def test_a_conflict_is_named_by_its_place_in_the_whole():
    hopeless = LPCC([1, 1], rows=[[1, 2]], row_upper=-1, left=[[1, 0]], right=[[0, 1]])
    assert solve(side_by_side(CORNER, hopeless)).conflict == ("pair 1", "row 2")
