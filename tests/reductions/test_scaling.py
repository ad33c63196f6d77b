import numpy as np
import pytest

from pyomo_lpcc import LPCC
from pyomo_lpcc.problem import Multipliers, copy_with
from pyomo_lpcc.reductions.differences import Edges, fit_around_leaves, fit_differences
from pyomo_lpcc.reductions.scaling import scale


def in_odd_units(**others):
    rows = [[2e-3, 3e4], [5e-6, -10]]
    return LPCC([1e-2, 4e5], lower=0, upper=[8e3, 2e-3], rows=rows, row_upper=[40, 0.03], **others)


def test_the_data_come_near_one_by_powers_of_two():
    scaled = scale(in_odd_units())
    problem = scaled.problem
    data = np.r_[problem.rows.data, problem.row_upper, problem.upper, problem.cost]
    assert abs(np.log10(abs(data))).max() < 1
    assert np.all(np.log2(np.r_[scaled.column, scaled.row, scaled.objective]) % 1 == 0)
    assert np.array_equal(scaled.unscaled().rows.data, in_odd_units().rows.data)


def test_an_integer_keeps_its_unit():
    assert scale(in_odd_units(integer=[0])).column[0] == 1


def test_restored_multipliers_balance_the_written_cost():
    problem = in_odd_units()
    scaled = scale(problem)
    row = np.array([-0.5, -2.0])
    bound = scaled.problem.cost - row @ scaled.problem.rows
    duals = scaled.restore_multipliers(Multipliers(row, np.zeros(0), np.zeros(0), bound), None)
    assert duals.row @ problem.rows + duals.bound == pytest.approx(problem.cost)


def test_factors_serve_again_only_while_the_matrices_stay():
    problem = in_odd_units(hessian=np.eye(2))
    scaled = scale(problem)
    again = scaled.for_other_data(copy_with(problem, row_upper=[80, 0.06]))
    assert np.array_equal(again.problem.row_upper, 2 * scaled.problem.row_upper)
    assert scaled.for_other_data(copy_with(problem, rows=np.eye(2))) is None


@pytest.mark.parametrize("nodes", [20, 400])
def test_differences_are_recovered_despite_an_outlier(nodes):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=nodes)
    tail, head = rng.integers(nodes - 1, size=(2, 10 * nodes))
    tail[-1] = nodes - 1  # a leaf
    wanted = truth[tail] - truth[head]
    wanted[0] += 40
    edges = Edges(tail, head, wanted)
    for x in (fit_differences(edges, nodes), fit_around_leaves(edges, nodes, np.ones(len(tail)))):
        assert x - x[0] == pytest.approx(truth - truth[0], abs=0.05)
