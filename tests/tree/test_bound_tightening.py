"""Cuts and tightened bounds, against values derived by hand and the points of every piece."""

import numpy as np
import pytest

from pyomo_lpcc import LPCC
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.judge import Gap, Judge
from pyomo_lpcc.scaled import as_written
from pyomo_lpcc.tree.bound_tightening import BoundTightening
from pyomo_lpcc.tree.cuts import duality_gaps, hull_cuts
from tests.tree.points import follower_problem, points_of_all_pieces

NO_EQUALITIES = np.zeros((2, 0), int)


def tightened(problem, cutoff):
    tightening = BoundTightening(Judge(as_written(problem), 1e-6, Gap()), NO_EQUALITIES)
    tightening.tighten(cutoff, Clock(), lambda: True)
    return tightening


def test_a_hull_cut_joins_the_two_bounds_of_a_pair():
    """(x + 1) / 2 + 3 y / 6 <= 1. The second pair is unbounded, and the third is decided."""
    left, right = [[1, 0], [1, 0], [1, 0]], [[0, 3], [0, 1], [0, 1]]
    problem = LPCC([0, 0], left=left, left_offset=[1, 0, 0], right=right)
    cuts = hull_cuts(problem, np.array([2, np.inf, 0, 6, 1, 1]))
    assert cuts.matrix.toarray().tolist() == [[0.5, 0.5]]
    assert 0.5 <= cuts.upper.item() < 0.5 + 1e-8


@pytest.mark.parametrize(
    ("near", "row", "limit"), [([2, 0, 0], [0, -1, 0.5], 0), ([1, 1, 0], [-1, -1, 1], -1)]
)
def test_a_duality_cut_takes_the_nearer_of_mccormicks_planes(near, row, limit):
    """A follower maximises x y over 0 <= y <= 1, so its gap is u - x y, for x in [1, 2].

    With x >= 1 and y <= 1, x y <= y + x - 1. With x <= 2 and y >= 0, x y <= 2 y.
    """
    left, right = [[0, 1, 0], [0, 0, 1]], [[-1, 0, 1], [0, -1, 0]]
    problem = LPCC([0, 0, 0], left=left, right=right, right_offset=[0, 1])
    gaps = duality_gaps(as_written(problem), NO_EQUALITIES)
    cuts = gaps.cuts(np.array([1.0, 0, 0]), np.array([2.0, 1, np.inf]), np.array(near))
    assert cuts.matrix.toarray().tolist() == [row]
    assert cuts.upper == pytest.approx([limit], abs=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_no_complementary_point_violates_a_duality_cut(seed):
    problem = follower_problem(seed)
    near = np.random.default_rng(seed).uniform(problem.lower, problem.upper)
    cuts = duality_gaps(as_written(problem), NO_EQUALITIES).cuts(problem.lower, problem.upper, near)
    (row,) = cuts.matrix.toarray()
    assert (points_of_all_pieces(problem, [-row]) @ row).max() <= cuts.upper.item()


def test_a_side_is_bounded_with_its_partner_at_zero_and_the_objective_cut_off():
    """a <= 2 + b and b <= 3 + a leave a and b unbounded, until one of the two is zero."""
    rows = {"rows": [[1, -1]], "row_lower": -3, "row_upper": 2}
    sides = {"left": [[1, 0]], "right": [[0, 1]]}
    tightening = tightened(LPCC([-1, -1], **rows, **sides), cutoff=0.0)
    assert tightening.limits[1][:2] == pytest.approx([2, 3], abs=1e-4)
    assert -3.0001 < tightening.bound <= -3
    # To get below -2.5, b must be the positive side.
    tightening = tightened(LPCC([-1, -1], **rows, **sides), cutoff=-2.5)
    assert tightening.limits[1][0] == 0
    assert tightening.bound == pytest.approx(-3)


def test_the_tighter_relaxation_keeps_every_point_below_the_cutoff():
    raised = 0
    for seed in range(4):
        problem = follower_problem(seed)
        best = (points_of_all_pieces(problem, [problem.cost]) @ problem.cost).min()
        tightening = tightened(problem, best + 1)
        assert tightening.bound <= best + 1e-9
        ranges = tightening.judge.ranges
        lower, upper = ranges.limits(ranges.relaxed)
        normals = np.vstack([np.eye(problem.size), ranges.matrix.toarray()])
        activities = points_of_all_pieces(problem, -normals, best + 1) @ normals.T
        assert (activities >= lower - 1e-7).all() and (activities <= upper + 1e-7).all()
        raised += tightening.bound > best - 0.5
    assert raised >= 2
