import numpy as np
import pytest
import qdldl
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.sparse.linalg import eigsh

from pyomo_lpcc import LPCC
from pyomo_lpcc.clock import TimeUp
from pyomo_lpcc.comparison import families
from pyomo_lpcc.comparison.applications.roads import road_network, tolls
from pyomo_lpcc.linalg import factors
from pyomo_lpcc.linalg.column_counts import column_counts
from pyomo_lpcc.linalg.definite import convexified, is_semidefinite
from pyomo_lpcc.linalg.factors import (
    BandedBlocks,
    SparseFactor,
    cholesky_by_panels,
    factor_banded,
    factor_dense,
)
from pyomo_lpcc.linalg.fill import Cost, sparse_cost
from pyomo_lpcc.linalg.layers import Elimination
from pyomo_lpcc.linalg.least_squares import LeastSquares
from pyomo_lpcc.linalg.newton import newton_system
from pyomo_lpcc.linalg.plan import plan_layers
from pyomo_lpcc.linalg.quasidefinite import factor_quasidefinite, plan_if_slow
from pyomo_lpcc.linalg.settings import COSTS, FACTORS
from pyomo_lpcc.modelling.reading import extract


def test_an_update_that_meets_a_zero_pivot_is_noticed():
    factor = SparseFactor()
    factor.update(sp.csc_array([[2.0, 1], [0, 2]]))
    factor.check_pivots()
    factor.update(sp.csc_array([[1.0, 1], [0, 1]]))
    with pytest.raises(LinAlgError, match="pivot"):
        factor.check_pivots()


def test_counted_fill_is_that_of_the_factor():
    line = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(70, 70))
    grid = sp.csr_array(sp.kronsum(line, line))
    entries = qdldl.Solver(sp.csc_array(grid)).factors()[0].nnz + grid.shape[0]
    assert sparse_cost(grid).memory / COSTS.sparse_entry_bytes == pytest.approx(entries, rel=0.15)


@pytest.mark.parametrize("seed", range(40))
def test_column_counts_are_exactly_qdldls(seed):
    rng = np.random.default_rng(seed)
    size = 1 + 7 * seed
    half = sp.random_array((size, size), density=min(1, 3 * rng.random() / size), rng=rng)
    matrix = sp.csr_array(half + half.T + 30 * sp.eye_array(size))
    factor = sp.csc_array(qdldl.Solver(sp.csc_array(matrix)).factors()[0])
    assert column_counts(matrix != 0).tolist() == (np.diff(factor.indptr) + 1).tolist()


def test_a_factor_above_the_limit_is_refused_without_being_formed(monkeypatch):
    size = 3000
    rows = sp.random_array((size, size), density=4 / size, rng=np.random.default_rng(0))
    real_solver = qdldl.Solver

    def solver_with_no_room_for_fill(*arguments, **keywords):
        solver = real_solver(*arguments, **keywords)
        if solver.factors()[0].nnz:
            raise MemoryError("the machine ran out")
        return solver

    monkeypatch.setattr(qdldl, "Solver", solver_with_no_room_for_fill)
    with pytest.raises(MemoryError, match="memory_limit"):
        newton_system(LPCC(np.ones(size), rows=rows, row_lower=0), "auto", 1e6)


def test_shared_prices_neither_look_dense_nor_too_large():
    problem = extract(tolls(road_network(8, 30, 0), by_duality=True)).problem
    assert newton_system(problem, "auto", 2e7).kind == "sparse"
    assert newton_system(families.monotone(150, 0).problem, "auto", 1e9).kind == "dense"


def quasi_definite(pattern, positive, rng):
    matrix = np.tril(pattern * rng.normal(size=pattern.shape), -1)
    matrix += matrix.T
    signs = np.where(np.arange(len(matrix)) < positive, 1.0, -1.0)
    return matrix + np.diag(signs * (1 + abs(matrix).sum(axis=0)))


@pytest.mark.parametrize("width", [0, 2])
@pytest.mark.parametrize(("primal", "dual"), [(0, 0), (0, 3), (4, 0), (150, 5)])
def test_a_band_with_a_dense_rest(width, primal, dual):
    rng, size = np.random.default_rng(0), 9 + primal + dual
    pattern = np.ones((size, size))
    pattern[:9, :9] = np.triu(pattern[:9, :9], -width)
    matrix, rhs = quasi_definite(pattern, 9 + primal, rng), rng.normal(size=size)
    b, p, d = slice(9), slice(9, 9 + primal), slice(9 + primal, size)
    band = [np.pad(np.diag(matrix[b, b], -k), (0, k)) for k in range(width + 1)]
    blocks = band, matrix[b, p], matrix[b, d], matrix[p, p], matrix[d, p], -matrix[d, d]
    solve = factor_banded(BandedBlocks(*(np.array(block, order="F") for block in blocks)))
    assert matrix @ solve(rhs) == pytest.approx(rhs)


def test_a_pivot_of_the_wrong_sign_is_noticed():
    none = np.zeros((0, 0))
    no_border = np.zeros((2, 0))
    for band in ([[1.0, -1]], [[1.0, 1], [2, 0]]):
        with pytest.raises(LinAlgError):
            factor_banded(
                BandedBlocks(np.array(band, order="F"), no_border, no_border, none, none, none)
            )
    with pytest.raises(LinAlgError):
        factor_dense(np.eye(1), np.eye(1), -2 * np.eye(1))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", ["scattered", "grid"])
def test_planned_layers_solve_the_system(shape, seed):
    rng, size, positive = np.random.default_rng(seed), 900, 900 - 4 * seed
    pattern = rng.random((size, size)) < 0.004
    if shape == "grid":
        pattern = sum(np.eye(size, k=-k) for k in (1, 2, 20, 21, 40))
        pattern[-6:] = 1
    matrix, rhs = quasi_definite(pattern, positive, rng), rng.normal(size=size)
    plan = plan_layers(sp.csr_array(matrix != 0), positive, Cost(np.inf, np.inf))
    assert plan.core.width > 0 if shape == "grid" else len(plan.layers) > 1
    rows, columns = np.nonzero(np.triu(matrix))
    solve = Elimination(plan.layers, plan.core, rows, columns).factor(matrix[rows, columns])
    assert matrix @ solve(rhs) == pytest.approx(rhs)
    assert plan_layers(sp.csr_array(matrix != 0), positive, Cost(np.inf, 1e3)) is None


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


@pytest.mark.parametrize("width", [1, 16, 50, 64])
def test_panels_give_the_cholesky_factor(width):
    half = np.random.default_rng(0).normal(size=(50, 60))
    matrix = half @ half.T
    factor = cholesky_by_panels(np.array(matrix, order="F"), width)
    np.testing.assert_allclose(np.tril(factor), np.linalg.cholesky(matrix), atol=1e-10)


def test_a_large_dense_factor_stops_between_panels_when_time_is_up(monkeypatch):
    size = FACTORS.longest_single_call + 1
    matrix = np.zeros((size, size), order="F")
    np.fill_diagonal(matrix, 4.0)

    def time_is_up_once_work_has_begun():
        if matrix[0, 0] == 2:
            raise TimeUp

    monkeypatch.setattr(factors, "check_time", time_is_up_once_work_has_begun)
    with pytest.raises(TimeUp):
        factor_dense(matrix, np.zeros((0, size)), np.zeros((0, 0)))
    assert np.count_nonzero(matrix.diagonal() == 2) == FACTORS.cholesky_panel


def filling_matrix(size, rng):
    """Return a sparse symmetric matrix whose factor is slow for QDLDL."""
    half = sp.random_array(
        (size, size), density=12 / size, rng=rng, data_sampler=rng.standard_normal
    )
    return sp.csr_array(half + half.T)


def test_a_factor_that_would_be_slow_goes_by_a_plan():
    rng = np.random.default_rng(0)
    size = 2400
    primal_count = 2000
    signs = np.where(np.arange(size) < primal_count, 1.0, -1.0)
    matrix = filling_matrix(size, rng) + sp.diags_array(30 * signs)
    assert plan_if_slow(matrix, primal_count) is not None
    rhs = rng.normal(size=size)
    assert matrix @ factor_quasidefinite(matrix, primal_count)(rhs) == pytest.approx(rhs)


@pytest.mark.parametrize("excess", [-0.05, 0.05])
def test_convexity_is_decided_by_a_plan_too(excess):
    size = 2400
    coupling = filling_matrix(size, np.random.default_rng(0))
    least = eigsh(coupling, k=1, which="SA", v0=np.ones(size))[0][0]
    hessian = coupling + (excess - least) * sp.eye_array(size)
    assert plan_if_slow(hessian, size) is not None
    assert is_semidefinite(hessian) == (excess > 0)
