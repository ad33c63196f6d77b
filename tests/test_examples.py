import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra, maximum_flow

from pyomo_lpcc import check_followers, compare
from tests.support import example


@pytest.fixture(autouse=True)
def in_a_scratch_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def test_stackelberg():
    # The follower makes (10 - x) / 2, so the leader earns x (10 - x) / 2.
    m = example("stackelberg").main()
    assert (m.output(), m.follower.output(), m.profit()) == pytest.approx((5, 2.5, 12.5))


def test_strategic_bidding(tmp_path):
    script = example("strategic_bidding")
    m = script.main()
    scan = [script.profit_at(offer) for offer in np.arange(15.0, 61)]
    assert m.profit() == pytest.approx(max(scan))
    assert m.profit() > script.profit_at(script.OWN_COST) + 100
    assert (tmp_path / "strategic_bidding.png").exists()


def test_toll_setting():
    script = example("toll_setting")
    places = sorted({place for road in script.MINUTES for place in road})

    def revenue(tolls):
        """A toll counts for a shade less than it is, so that ties go to the operator."""
        toll = dict(zip(script.TOLLED, tolls, strict=True))
        lengths = np.zeros((2, len(places), len(places)))
        for (i, j), minutes in script.MINUTES.items():
            both = minutes + np.array([1, 1 - 1e-4]) * toll.get((i, j), 0)
            lengths[:, places.index(i), places.index(j)] = both
        full, shaded = np.nan_to_num([dijkstra(graph) for graph in lengths])
        paid = (full - shaded) / 1e-4
        return sum(n * paid[places.index(i), places.index(j)] for (i, j), n in script.TRIPS.items())

    best = max(map(revenue, itertools.product(range(16), repeat=len(script.TOLLED))))
    assert script.main().revenue() == pytest.approx(best)


def test_depot_choice():
    script = example("depot_choice")

    def profit(opened):
        visits = {town: min(opened, key=miles.get) for town, miles in script.MILES.items()}
        sales = sum(script.MARGIN[depot] * script.BUYERS[town] for town, depot in visits.items())
        return sales - sum(script.RENT[depot] for depot in opened)

    choices = (c for k in (1, 2, 3, 4) for c in itertools.combinations(script.RENT, k))
    assert script.main().profit() == pytest.approx(max(map(profit, choices)))


def test_battery_tariff(tmp_path):
    script = example("battery_tariff")
    m = script.main()
    assert m.cost() == pytest.approx(compare(script.build(), "scip").rows[0].objective, abs=1e-5)
    assert check_followers(m)[0].gap == pytest.approx(0, abs=1e-8)
    assert {path.name for path in tmp_path.iterdir()} == {"battery_tariff.png", "battery_curve.png"}


def test_network_interdiction():
    script = example("network_interdiction")
    nodes = ["source", "sink", *script.JUNCTIONS]

    def flow(closed):
        capacity = np.zeros((len(nodes),) * 2, np.int32)
        for (i, j), amount in script.CAPACITY.items():
            capacity[nodes.index(i), nodes.index(j)] = amount * ((i, j) not in closed)
        return maximum_flow(sp.csr_array(capacity), 0, 1).flow_value

    least = min(map(flow, itertools.combinations(script.CAPACITY, script.BUDGET)))
    assert script.main().delivered() == pytest.approx(least)


def test_inverse_optimisation():
    # Margins in the ratio 1 : 3 make the whole wood edge optimal. Its point nearest the
    # observation is (29, 61/3), and the nearest such margins are (7/3, 7).
    m = example("inverse_optimisation").main()
    assert (m.margin["chairs"](), m.misfit()) == pytest.approx((7 / 3, 1 / 3 + 2 / 3))


def test_market_equilibrium():
    # 30 + 2 (p - 20) + (p - 30) = 120 - p
    m = example("market_equilibrium").main()
    assert [m.price(), *(v() for v in m.output.values())] == pytest.approx([40, 30, 40, 10, 0])


def test_big_m_pitfall():
    ours, big_m = example("big_m_pitfall").main().rows
    assert ours.objective == pytest.approx(19)
    assert (big_m.claim, big_m.objective) == ("optimal with M = 100", pytest.approx(1))


def test_paper_curves(tmp_path, capsys):
    curves = example("paper_curves").main()
    assert {figure for figure, _, _ in curves} == {"5.1", "5.2", "5.3", "5.4"}
    assert curves["5.3", "solid", -1].z == pytest.approx([2 / 3, 0, 2, 0], abs=0.01)
    assert "DIFFERS" in capsys.readouterr().out
    assert (tmp_path / "paper_curves.png").exists()
