"""The active-set methods, on QPs that are built around a known optimum."""

from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_lpcc.linalg.faces import Faces
from pyomo_lpcc.linalg.settings import FACES


class PlantedQP(NamedTuple):
    faces: Faces
    cost: np.ndarray
    limits: tuple
    z: np.ndarray
    duals: np.ndarray


def planted_qp(size, entries_per_row, seed):
    """Return a strictly convex QP for which zero is feasible, with its optimum and duals."""
    rng = np.random.default_rng(seed)
    density = entries_per_row / size
    half = sp.random_array((size, size), density=density, rng=rng)
    hessian = sp.csr_array(half @ half.T + sp.eye_array(size))
    rows = sp.random_array((size // 2, size), density=density, rng=rng, format="csr")
    rows = rows + sp.eye_array(size // 2, size)
    z = rng.normal(size=size)
    activities = np.r_[z, rows @ z]
    lower = -abs(activities) - 1
    upper = abs(activities) + 1
    duals = np.zeros(len(activities))
    for held in rng.choice(len(activities), 6, replace=False):
        duals[held] = -np.sign(activities[held]) * rng.uniform(1, 2)
        if activities[held] < 0:
            lower[held] = activities[held]
        else:
            upper[held] = activities[held]
    cost = duals[:size] + duals[size:] @ rows - hessian @ z
    return PlantedQP(Faces(hessian, rows), cost, (lower, upper), z, duals)


SHAPES = {"dense": (20, 3), "one sparse pattern": (200, 2), "a pattern for each face": (400, 6)}


def test_the_shapes_reach_all_three_factorisations():
    dense, quick, slow = (planted_qp(*shape, 0).faces.time for shape in SHAPES.values())
    assert 0 == dense < quick <= FACES.quick_time < slow


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", SHAPES)
def test_the_primal_dual_method_makes_a_rough_point_exact(shape, seed):
    qp = planted_qp(*SHAPES[shape], seed)
    no_duals = np.zeros(len(qp.duals))
    *_, (z, duals) = qp.faces.walk(qp.cost, qp.limits, qp.z + 0.01, no_duals, 10)
    assert z == pytest.approx(qp.z, abs=1e-10)
    assert duals == pytest.approx(qp.duals, abs=1e-9)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("shape", SHAPES)
def test_the_primal_method_descends_to_the_optimum(shape, seed):
    qp = planted_qp(*SHAPES[shape], seed)
    *_, (z, duals) = qp.faces.descend(qp.cost, qp.limits, np.zeros(len(qp.z)))
    assert z == pytest.approx(qp.z, abs=1e-10)
    assert duals == pytest.approx(qp.duals, abs=1e-9)
