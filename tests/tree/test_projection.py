"""The search through a dense cone, against one LP for each of its pieces."""

import itertools

import numpy as np
import pytest

from pyomo_lpcc import LPCC, solve
from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.comparison import families
from pyomo_lpcc.judge import Judge
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.scaled import as_written
from pyomo_lpcc.tree.branch_and_bound import Tree
from pyomo_lpcc.tree.certificate import NO_GAP
from pyomo_lpcc.tree.projection import ProjectedCone
from tests.long_runs.enumeration import all_piece_values

PAIRS, SIZE = 4, 9


def random_cone(seed):
    """Its equalities repeat, and imply one of its inequalities."""
    rng = np.random.default_rng(seed)
    equal, other, right = (rng.integers(-3, 4, (count, SIZE)) for count in (3, 1, PAIRS))
    return LPCC(
        rng.integers(-3, 3, SIZE),
        lower=np.r_[np.zeros(SIZE - 2), -1, -1],
        upper=1,
        rows=np.vstack([equal, equal[0] - equal[1], equal[2], other]),
        row_lower=[0, 0, 0, 0, 0, -np.inf],
        row_upper=[0, 0, 0, 0, np.inf, 0],
        left=np.eye(PAIRS, SIZE),
        right=right,
    )


def has_descent(cone):
    return min(all_piece_values(cone).values()) < -1e-9


def test_random_cones_against_enumeration():
    kinds = set()
    for seed in range(25):
        cone = random_cone(seed)
        lp = ProjectedCone(Judge(as_written(cone), 1e-7, NO_GAP), Clock())
        tree = Tree(lp, lp.relaxed, None, 0.0, float)
        direction = next(filter(None, tree.search(100)), None)
        assert (direction is not None) == has_descent(cone), seed
        if direction is None:
            assert tree.exhausted
        else:
            assert cone.violation(direction.z) < 1e-7 and cone.cost @ direction.z < 0
        kinds.add((direction is None, lp.solves > 2))
    assert {(True, True), (True, False), (False, True)} <= kinds


def test_a_node_is_not_closed_on_multipliers_that_do_not_check():
    cone = next(filter(has_descent, map(random_cone, itertools.count())))
    lp = ProjectedCone(Judge(as_written(cone), 1e-7, NO_GAP), Clock())
    lp._engine.solve = lambda cost, lower, upper: (0 * cost, np.zeros(len(lower)))
    assert lp.solve(lp.relaxed, cutoff=0.0).bound < 0


@pytest.mark.parametrize("seed", [0, 1])
def test_a_dense_degenerate_point_is_certified_though_the_simplex_fails_on_cones(seed, monkeypatch):
    simplex = PieceLP._optimise

    def fails_on_cones(lp, task):
        if isinstance(lp, ProjectedCone):
            raise TimeUp
        return simplex(lp, task)

    monkeypatch.setattr(PieceLP, "_optimise", fails_on_cones)
    result = solve(families.monotone(250, seed).problem, starts=1, search_nodes=0)
    assert (result.stationarity, result.stopped_by) == ("B", None)
