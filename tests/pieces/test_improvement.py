"""The steps that must scale: certificates, crossing, windows, walks and sifting."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_lpcc import LPCC, solve
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.comparison import families
from pyomo_lpcc.comparison.applications.operation import site, storage
from pyomo_lpcc.engines.highs import HighsLP
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.pieces import sifting
from pyomo_lpcc.pieces.repair import switch_in_conflicts
from pyomo_lpcc.pieces.settings import SiftingSettings
from pyomo_lpcc.problem import copy_with
from pyomo_lpcc.ranges import LEFT, RIGHT, Ranges, piece_of
from pyomo_lpcc.search.moves.recombine import Crossover
from pyomo_lpcc.search.moves.windows import WindowSweep
from pyomo_lpcc.tree.certificate import certify
from tests.pieces.test_pieces import CORNER, piece, piece_lp
from tests.support import side_by_side, solve_model

TWO_WAYS = LPCC([-2, -3], upper=[4, 5], left=[[1, 0]], right=[[0, 1]])


def test_the_certificates_of_many_corners_add_up():
    lp = piece_lp(side_by_side(*[CORNER] * 150))
    assert certify(lp, lp.solve(np.full(150, LEFT, np.int8)), 1000)[1] == "B"


def test_one_corner_with_a_way_out_is_found_among_many():
    open_corner = copy_with(CORNER, cost=[-1, 1, -1], upper=1)
    lp = piece_lp(side_by_side(*[CORNER] * 40, open_corner, *[CORNER] * 40))
    better, stationarity = certify(lp, lp.solve(np.full(81, LEFT, np.int8)), 300)
    assert (better.value, stationarity) == (-1, None)


def test_crossing_takes_the_better_of_each_region():
    lp = piece_lp(side_by_side(TWO_WAYS, TWO_WAYS))
    one, other = lp.solve(piece(LEFT, RIGHT)), lp.solve(piece(RIGHT, LEFT))
    assert Crossover(lp).best_mixture(one, other).value == -30
    assert Crossover(lp).best_mixture(one, one) is None


def test_windows_improve_a_horizon_and_stay_feasible():
    problem = extract(storage(300)).problem
    lp = piece_lp(problem)
    poor = lp.solve((np.arange(300) // 3 % 2).astype(np.int8))
    windows = WindowSweep(lp)
    *_, z = windows.points(poor, np.random.default_rng(0))
    best = solve(problem).objective
    assert problem.violation(z) <= 1e-7
    assert problem.objective(z) - best <= 0.3 * (poor.value - best)


@pytest.mark.parametrize("seed", range(3))
def test_repair_solves_conditions_that_were_written_out(seed):
    m = pyo.TransformationFactory("lpcc.bilevel_kkt").create_using(site(48, seed))
    result = solve_model(m, starts=1, search_nodes=0).lpcc
    assert (result.status, result.objective) == ("optimal", 0)


@pytest.mark.parametrize("switched", [0, 40, 400])
def test_sifting_agrees_with_highs(switched):
    problem = families.tariff(600, 0).problem
    ranges, z = Ranges(problem), solve(problem, starts=1, polish="none").z
    chosen = piece_of(*problem.sides(z))
    chosen[:switched] = RIGHT if switched == 40 else 2
    limits = ranges.limits(chosen)
    whole = HighsLP(ranges.matrix, problem.cost, *limits, Clock())
    small_batches = SiftingSettings(batch_rows=100)
    sifted = sifting.SiftedLP(ranges.matrix, problem.cost, *limits, Clock(), small_batches)
    sifted.start_near(ranges.activities(z))
    status = whole.solve()
    assert sifted.solve() == status
    if status == "optimal":
        assert problem.cost @ sifted.solution()[0] == pytest.approx(
            problem.cost @ whole.solution()[0]
        )
    assert switched == 400 or sifted._whole is None


def test_a_conflict_is_resolved_by_switching_the_pair_that_is_nearest_to_switching():
    """Only one of x0 and x2 need leave zero, and the partner of x2 is the smaller."""
    eye = np.eye(4)
    problem = LPCC(
        [1, -1, 1, -1], upper=2, rows=[[1, 0, 1, 0]], row_lower=1, left=eye[::2], right=eye[1::2]
    )
    lp = piece_lp(problem)
    refuted = lp.solve(piece(LEFT, LEFT))
    found = switch_in_conflicts(lp, refuted, np.array([0, 2, 0, 0.1]))
    assert (refuted.status, found.piece.tolist(), found.value) == ("infeasible", [LEFT, RIGHT], -1)


def test_a_rough_point_is_still_sifted():
    problem = families.tariff(600, 0).problem
    ranges, z = Ranges(problem), solve(problem, starts=1).z
    limits = ranges.limits(piece_of(*problem.sides(z)))
    sifted = sifting.SiftedLP(ranges.matrix, problem.cost, *limits, Clock())
    sifted.start_near(ranges.activities(z + 1e-4))
    assert (sifted.solve(), sifted._whole) == ("optimal", None)
    assert problem.cost @ sifted.solution()[0] == pytest.approx(problem.cost @ z)
