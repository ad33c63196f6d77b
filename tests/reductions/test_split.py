import numpy as np
import pytest

from pyomo_lpcc import LPCC
from pyomo_lpcc.problem import copy_with
from pyomo_lpcc.reductions.split import Selection, restricted, split
from pyomo_lpcc.scaled import as_written


def three_sets():
    """Variables 0 to 2 have two pairs, 3 and 4 have one, and 5 and 6 have only a row."""
    unit = np.eye(7)
    rows = [unit[5] + unit[6], unit[3] + 2 * unit[4]]
    return LPCC(np.arange(7), rows=rows, row_upper=9, left=unit[[3, 0, 1]], right=unit[[4, 1, 2]])


def columns(parts):
    return [part.columns.tolist() for part in parts]


def test_the_hardest_part_comes_first_and_the_plain_lp_last():
    parts = split(three_sets(), 9)
    assert columns(parts) == [[0, 1, 2], [3, 4], [5, 6]]
    assert [part.rows.tolist() for part in parts] == [[], [1], [0]]
    assert [part.pairs.tolist() for part in parts] == [[1, 2], [0], []]


@pytest.mark.parametrize(("most", "sizes"), [(1, [7]), (2, [3, 4])])
def test_there_are_no_more_parts_than_asked_for(most, sizes):
    assert list(map(len, columns(split(three_sets(), most)))) == sizes


def test_a_product_in_the_objective_joins_two_sets():
    hessian = np.zeros((7, 7))
    hessian[4, 5] = 1
    assert sorted(columns(split(copy_with(three_sets(), hessian=hessian), 9))) == [
        [0, 1, 2],
        [3, 4, 5, 6],
    ]


def test_held_variables_move_into_the_limits():
    where = Selection(np.array([3]), np.array([1]), np.array([0]))
    part = restricted(as_written(three_sets()), where, np.full(7, 2.0)).problem
    assert (part.rows.toarray().tolist(), part.row_upper.tolist()) == ([[1]], [5])
    assert (part.left_offset.tolist(), part.right_offset.tolist()) == ([0], [2])


def test_entries_are_renumbered_within_a_part():
    where = Selection(np.array([3, 4]), np.array([1, 6]), np.array([0]))
    assert where.local_entries(np.array([[4, 4, 0], [1, 2, 6]])).tolist() == [[1], [0]]
