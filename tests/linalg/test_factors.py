import numpy as np
import pytest
import qdldl
import scipy.sparse as sp
from numpy.linalg import LinAlgError

from pyomo_lpcc.comparison import families
from pyomo_lpcc.comparison.applications.roads import road_network, tolls
from pyomo_lpcc.linalg.definite import convexified, is_semidefinite
from pyomo_lpcc.linalg.factors import SparseFactor, factor_layers
from pyomo_lpcc.linalg.fill import SPARSE_BYTES, sparse_cost
from pyomo_lpcc.linalg.least_squares import LeastSquares
from pyomo_lpcc.linalg.newton import newton_system
from pyomo_lpcc.modelling.reading import extract


def test_an_update_that_meets_a_zero_pivot_is_noticed():
    factor = SparseFactor()
    factor(sp.csc_array([[2.0, 1], [0, 2]]))
    factor.check()
    factor(sp.csc_array([[1.0, 1], [0, 1]]))
    with pytest.raises(LinAlgError, match="pivot"):
        factor.check()


def test_counted_fill_is_that_of_the_factor():
    line = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(70, 70))
    grid = sp.csr_array(sp.kronsum(line, line))
    entries = qdldl.Solver(sp.csc_array(grid)).factors()[0].nnz + grid.shape[0]
    assert sparse_cost(grid).memory / SPARSE_BYTES == pytest.approx(entries, rel=0.15)


def test_shared_prices_neither_look_dense_nor_too_large():
    problem = extract(tolls(road_network(8, 30, 0), by_duality=True)).problem
    assert newton_system(problem, "auto", 2e7).kind == "sparse"
    assert newton_system(families.monotone(150, 0).problem, "auto", 1e9).kind == "dense"


@pytest.mark.parametrize("dense_last", [False, True])
def test_layers_solve_a_quasi_definite_system(dense_last):
    rng = np.random.default_rng(0)
    matrix = np.diag([3.0, 4, 5, 9, 9, -2])
    matrix[3:, :3], matrix[5, 3:5] = rng.normal(size=(3, 3)), 1
    matrix, rhs = np.tril(matrix) + np.tril(matrix, -1).T, rng.normal(size=6)
    assert matrix @ factor_layers(sp.csr_array(matrix), [2, 1], 2, dense_last)(
        rhs
    ) == pytest.approx(rhs)


def test_least_squares_with_a_singular_matrix():
    rng = np.random.default_rng(0)
    matrix, rhs = rng.normal(size=(8, 3)) @ rng.normal(size=(3, 5)), rng.normal(size=8)
    solver = LeastSquares(sp.csr_array(matrix))
    nearest = matrix @ np.linalg.lstsq(matrix, rhs, rcond=None)[0]
    assert matrix @ solver.solve(rhs) == pytest.approx(nearest, abs=1e-11)
    assert solver.solve_transposed(rhs @ matrix) @ matrix == pytest.approx(rhs @ matrix, abs=1e-11)


@pytest.mark.parametrize("size", [5, 400])
def test_a_convexified_hessian_lies_above_the_hessian(size):
    hessian = sp.csr_array(sp.diags_array([1.0, 0.5, 1], offsets=[-1, 0, 1], shape=(size, size)))
    convex = convexified(hessian)
    assert not is_semidefinite(hessian)
    assert min(np.linalg.eigvalsh(m.toarray())[0] for m in (convex, convex - hessian)) > -1e-12
