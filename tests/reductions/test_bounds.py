"""What rows imply: bounds by propagation, and inequalities by an LP."""

import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_lpcc import LPCC
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.problem import copy_with
from pyomo_lpcc.ranges import Ranges
from pyomo_lpcc.reductions.implied import Implied
from pyomo_lpcc.reductions.tightening import as_mixed_integer, tightened


def test_bounds_travel_along_rows_and_err_on_the_safe_side():
    # x + 2 y <= 8 and w - y <= 1, with x >= 2 and y, w >= 0.
    matrix = sp.csr_array([[1.0, 2, 0], [0, -1, 1]])
    limits = np.array([2, 0, 0, -np.inf, -np.inf]), np.array([np.inf] * 3 + [8, 1])
    lower, upper = tightened(matrix, limits)
    assert lower == pytest.approx([2, 0, 0, 2, -3])
    assert upper == pytest.approx([8, 3, 4, 8, 1])
    assert np.all(upper >= [8, 3, 4, 8, 1])


def test_a_pair_becomes_big_m_rows_only_with_proved_sizes():
    problem = LPCC([1, 1], rows=[[1, 2]], row_upper=8, left=[[1, 0]], right=[[0, 1]])
    ranges = Ranges(problem)
    program = as_mixed_integer(ranges, ranges.relaxed)
    assert program.matrix.toarray()[1:] == pytest.approx(np.array([[1, 0, -8], [0, 1, 4]]))
    assert program.upper[-2:] == pytest.approx([0, 4])
    unlimited = Ranges(copy_with(problem, row_upper=np.inf))
    assert as_mixed_integer(unlimited, unlimited.relaxed) is None


def test_an_lp_proves_just_what_the_rows_imply():
    problem = LPCC([0, 0], rows=[[1, 1], [1, -1]], row_lower=[3, 1])
    prover = Implied(problem, Clock())
    x = np.array([1.0, 0.0])
    assert prover.proof(x, 2.0, 0.0).row == pytest.approx([0.5, 0.5])
    assert prover.proof(x, 2.0001, 0.0) is None
    assert prover.proof(-x, -1e9, 0.0) is None


@pytest.mark.parametrize("clash", [{"upper": 1}, {"row_upper": [2, 9]}])
def test_everything_holds_where_there_is_no_point(clash):
    problem = LPCC([0, 0], rows=[[1, 1], [1, -1]], row_lower=[3, 1], **clash)
    proof = Implied(problem, Clock()).proof(np.array([0.0, 1.0]), 100.0, 0.0)
    assert proof.row.tolist() == [0, 0]
