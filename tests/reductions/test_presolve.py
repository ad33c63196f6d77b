import numpy as np
import pytest

from pyomo_lpcc import LPCC
from pyomo_lpcc.problem import Multipliers
from pyomo_lpcc.reductions.presolve import presolve


def test_parallel_rows_keep_the_tightest_limit_each_way():
    rows = [[1, 2], [-2, -4], [3, 6]]
    problem = LPCC([1, 1], rows=rows, row_lower=[1, -10, 6], row_upper=[7, np.inf, np.inf])
    reduced = presolve(problem)
    assert reduced.kept_rows.tolist() == [1, 2]
    assert reduced.problem.row_lower.tolist() == [-10, 6]
    assert reduced.problem.row_upper.tolist() == [np.inf, np.inf]


@pytest.mark.parametrize(
    ("lower", "upper", "right", "removed"),
    [
        ([1, 0], [9, 9], [0, 1], 1),  # the left side is never zero
        ([0, 0], [0, 9], [0, 1], 0),  # the left side is always zero
        ([0, 0], [9, 9], [3, 0], 0),  # the sides are multiples of each other
    ],
)
def test_a_pair_with_one_choice_is_decided(lower, upper, right, removed):
    reduced = presolve(LPCC([1, 1], lower=lower, upper=upper, left=[[1, 0]], right=[right]))
    assert reduced.problem.pairs == 0
    assert reduced.kept_columns.tolist() == [1 - removed]
    assert reduced.restore(np.array([5.0]))[removed] == 0


def test_a_fixed_variable_moves_into_the_limits_and_the_cost():
    problem = LPCC(
        [1, 1, 1],
        hessian=[[2, 3, 0], [3, 0, 0], [0, 0, 0]],
        lower=[2, 0, 0],
        upper=[2, 9, 9],
        rows=[[5, 1, 1]],
        row_lower=[14],
    )
    reduced = presolve(problem)
    small = reduced.problem
    assert (small.cost.tolist(), small.constant, small.hessian) == ([7, 1], 6, None)
    assert small.row_lower.tolist() == [4]
    duals = Multipliers(np.ones(1), np.zeros(0), np.zeros(0), np.array([6.0, 0.0]))
    restored = reduced.restore_multipliers(duals, reduced.restore(np.array([0.0, 4.0])))
    assert (restored.row.tolist(), restored.bound.tolist()) == ([1], [0, 6, 0])
