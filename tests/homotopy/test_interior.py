"""The interior method for the relaxation, against HiGHS and against a closed form."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from pyomo_lpcc import LPCC
from pyomo_lpcc.homotopy.interior import cold_start, interior_points
from pyomo_lpcc.linalg.newton import newton_system


def last_point(problem, method):
    system = newton_system(problem, method, 1e9)
    start = cold_start(system, np.random.default_rng(0))
    offered = [point for point in interior_points(system, *start) if point is not None]
    return offered[-1]


@pytest.mark.parametrize("method", ["dense", "sparse"])
@pytest.mark.parametrize("seed", range(3))
def test_an_lp_ends_at_the_optimum_with_its_multipliers(method, seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(20, 50))
    limits = rows @ rng.random(50)
    cost = rng.normal(size=50)
    row_lower = np.r_[limits[:5], np.full(15, -np.inf)]
    problem = LPCC(cost, lower=0, upper=1, rows=rows, row_lower=row_lower, row_upper=limits)
    truth = linprog(cost, rows[5:], limits[5:], rows[:5], limits[:5], bounds=(0, 1))
    z, multipliers = last_point(problem, method)
    assert z == pytest.approx(truth.x, abs=1e-6)
    marginals = np.r_[truth.eqlin.marginals, truth.ineqlin.marginals]
    assert multipliers.row == pytest.approx(marginals, abs=1e-6)


@pytest.mark.parametrize("method", ["dense", "sparse"])
def test_the_nearest_point_of_a_box(method):
    target = np.random.default_rng(0).normal(size=30)
    problem = LPCC(-target, lower=0, upper=1, hessian=sp.eye_array(30))
    z, _ = last_point(problem, method)
    assert z == pytest.approx(np.clip(target, 0, 1), abs=1e-6)
