"""Applications as their users write them, on generated networks and on public data."""

import pytest

from pyomo_lpcc import check_followers, compare, solve
from pyomo_lpcc.clock import TimeUp
from pyomo_lpcc.comparison.applications import operation, power, roads
from pyomo_lpcc.search import curves
from tests.long_runs.published import check_bilevel_files, check_first_curves_on_tolls
from tests.support import solve_model, stored

GRID, NETWORK = power.power_grid(8, 1), roads.road_network(4, 4, 0)
CERTIFIED = ("optimal", "locally_optimal")


def by_scip(model):
    (row,) = compare(model, "scip").rows
    assert row.claim == "optimal"
    return row.objective


@pytest.mark.parametrize("by_duality", [False, True])
def test_tolls(by_duality):
    m = roads.tolls(NETWORK, by_duality=by_duality)
    result = solve_model(m).lpcc
    assert result.objective == pytest.approx(by_scip(roads.tolls(NETWORK, by_duality=True)))
    assert result.objective == pytest.approx(m.goal())
    assert (result.reformulation is None) == by_duality
    assert max(check.gap for check in check_followers(m)) <= 1e-7


@pytest.mark.parametrize("seed", range(2))
def test_dead_ends_leave_tolls_the_bound_of_strong_duality(seed):
    """The products of the two arcs to a dead end sum to a linear term, at any weight."""
    network = roads.road_network(5, 8, seed)
    for node in range(0, network["nodes"], 2):
        end, network["nodes"] = network["nodes"], network["nodes"] + 1
        network["arcs"] += [[node, end, 3.0 + node, False], [end, node, 4.0, False]]
    written, by_hand = (
        solve_model(roads.tolls(network, by_duality=by_duality), starts=1, search_nodes=0).lpcc
        for by_duality in (False, True)
    )
    assert written.relaxation == pytest.approx(by_hand.relaxation, rel=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda: power.bidding(GRID, 2, ramps=False),
        lambda: power.bidding_by_hand(GRID, 2),
        lambda: power.bidding_by_hand(GRID, 2, as_products=True),
    ],
    ids=["SubModel", "by hand", "as products"],
)
def test_bidding_in_every_form(build):
    result = solve_model(build()).lpcc
    assert (result.status, result.dual_residual < 1e-8) == ("optimal", True)
    assert "linear" in result.reformulation
    best = by_scip(power.bidding(GRID, 2, ramps=False, by_duality=True))
    assert result.objective == pytest.approx(best)


def test_outages_against_enumeration():
    m, bills = power.outages(GRID, 1), []
    found = solve_model(m).lpcc
    for lost in m.lost:
        for unit, variable in m.lost.items():
            variable.fix(int(unit == lost))
        bills.append(check_followers(m)[0].best_objective)
    assert found.objective == pytest.approx(max(bills))


def test_a_retailer_has_a_convex_remainder():
    result = solve_model(operation.retailer(3, 6)).lpcc
    assert "convex" in result.reformulation
    assert result.objective == pytest.approx(567.48309915)


def test_a_membrane_in_least_squares():
    assert solve_model(operation.membrane(6)).lpcc.objective == pytest.approx(0.46594996)
    large = solve_model(operation.membrane(30), starts=1, effort=0.1).lpcc
    assert (large.status, large.bound < large.objective) == ("locally_optimal", True)


def test_a_week_of_storage_is_certified_and_can_be_proved():
    result = solve_model(operation.storage(168), effort=0.2).lpcc
    proved = solve_model(operation.storage(168), effort=0.2, prove_global=True).lpcc
    best = by_scip(operation.storage(168))
    assert (result.status in CERTIFIED, result.objective) == (True, pytest.approx(best, rel=1e-4))
    assert (proved.status, proved.objective) == ("optimal", pytest.approx(best))


def test_the_followers_give_a_point_before_any_curve(monkeypatch):
    def out_of_time(*_):
        raise TimeUp

    monkeypatch.setattr(curves, "track_jumping", out_of_time)
    result = solve_model(roads.tolls(NETWORK)).lpcc
    assert (result.stage, result.stopped_by, result.curves) == ("followers", "time limit", ())
    assert result.status == "locally_optimal"
    assert solve_model(operation.site(48)).lpcc.status == "optimal"


def test_padm_is_a_peer_for_bilevel_models():
    rows = {
        row.method: row
        for row in compare(roads.tolls(NETWORK, by_duality=True), ["homotopy", "padm"]).rows
    }
    assert rows["padm"].status == rows["homotopy"].status == "feasible"
    assert 0 < rows["padm"].objective <= rows["homotopy"].objective + 1e-6
    assert compare(operation.storage(5), "padm").rows[0].status == "failed"


def test_the_first_curve_on_a_public_toll_network():
    check_first_curves_on_tolls(networks=[1], seeds=[0, 1])


def test_a_public_bilevel_file():
    check_bilevel_files(most=1, effort=0.1)


def test_a_degenerate_public_problem_is_certified():
    (case,) = (case for case in stored("lpcc") if case.problem.pairs == 200)
    result = solve(case.problem, starts=1, effort=0.1)
    assert (result.stationarity, result.objective) == ("B", pytest.approx(case.objective))
