"""Objectives that fall without limit are proved unbounded, with a ray that integers can follow."""

import numpy as np
import pytest

from pyomo_lpcc import LPCC, solve
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.judge import Gap, Judge
from pyomo_lpcc.pieces.solvers import solver_for
from pyomo_lpcc.scaled import as_written
from tests.long_runs.runaway import check_ray, check_runaway, open_problem

INF = np.inf
UNBOUNDED = {
    # Over (a, b, c, d, e): c = t and d = -t is feasible for whole t, and the objective is -t^2.
    "an integer drags a continuous variable": LPCC(
        [30, 0, -20, 20, -20],
        hessian=[[0] * 5, [0, 0, 0, 0, 1], [0, 0, -2, 0, 0], [0, 0, 0, 0, -2], [0, 1, 0, -2, 0]],
        lower=[0, -10, -INF, -INF, -10],
        upper=[INF, 10, INF, INF, 10],
        rows=[[0, -1, 0, 2, 0]],
        row_upper=30,
        left=np.eye(2, 5),
        right=[[0, 0, -1, -1, 0], [0, 0, 2, -2, -1]],
        right_offset=[0, 80],
        integer=[0, 3],
    ),
    "integers in a fixed ratio": LPCC(
        [0, 0],
        hessian=-np.eye(2),
        lower=0,
        rows=[[0.37, -1.13]],
        row_lower=0,
        row_upper=0,
        integer=[0, 1],
    ),
    "a linear objective": LPCC(
        [-1, 0], lower=0, rows=[[3, -7]], row_lower=0, row_upper=0, integer=[0, 1]
    ),
    "a price times an integer quantity": LPCC(
        [0, 0], hessian=[[2, -1], [-1, 0]], lower=[1, 0], upper=[2, INF], integer=[1]
    ),
    "a product with an integer that is held": open_problem(43),
    "a product with a variable that a row encloses": open_problem(72),
    "a ray that points away from the local minimum": open_problem(39),
    "integers that branching has driven far out": open_problem(369),
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_the_ray_is_found(name):
    result = solve(UNBOUNDED[name], time_limit=20)
    assert result.status == "unbounded"
    check_ray(UNBOUNDED[name], result)


def test_no_random_point_runs_off():
    statuses = [check_runaway(seed, effort=0.1) for seed in range(25)]
    assert statuses.count("unbounded") >= 5


def test_a_point_of_absurd_size_is_not_accepted():
    problem = LPCC([0], hessian=[[-1]], lower=0, integer=[0])
    solver = solver_for(problem)(Judge(as_written(problem), 1e-6, Gap()), Clock())
    assert solver.at(np.array([1e6])).value == -5e11
    assert solver.at(np.array([1e30])) is None
    assert solver.solve(solver.relaxed, np.full((2, 1), 1e30)).status == "unknown"
