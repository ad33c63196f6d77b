"""Sweeps and persistent re-solves."""

import csv
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.common.collections import ComponentMap

from pyomo_lpcc import LPCCHomotopy, ModelError, sweep
from pyomo_lpcc.reductions import duality
from pyomo_lpcc.studies import solving
from tests.studies.test_questions import market
from tests.support import printed, solve_model, two_minima


def jumping():
    """The optimum is max(8, 3 top): it jumps from one axis to the other."""
    m = two_minima()
    m.top, m.rate = (
        pyo.Param(mutable=True, initialize=5),
        pyo.Param([1, 2], mutable=True, initialize={1: 2, 2: 3}),
    )
    m.cap.set_value(m.y <= m.top)
    m.gain.set_value(m.rate[1] * m.x + m.rate[2] * m.y)
    return m


def test_a_jump_is_found_and_the_model_is_left_alone(capsys):
    m, tops = jumping(), np.linspace(-1, 9, 21)
    before = printed(m)
    found = sweep(m, m.top, tops, record={"sum": m.x + m.y + m.top}, tee=True)
    assert printed(m) == before
    assert [row.status for row in found.rows] == ["infeasible"] * 2 + ["optimal"] * 19
    assert [row.value for row in found.rows] == tops.tolist()
    assert [row.objective for row in found.rows[2:]] == pytest.approx(np.maximum(8, 3 * tops[2:]))
    assert [found.rows[i]["sum"] for i in (0, 3, -1)] == [None, 4.5, 18]
    assert "21 of 21: " in capsys.readouterr().out
    with ThreadPoolExecutor(2) as executor:
        assert sweep(m, "top", tops, record={"sum": m.x + m.y + m.top}, executor=executor) == found


def test_records_from_a_generator_or_a_slice():
    m = jumping()
    for record in (m.rate.values(), m.rate[:], [m.rate[:]], (m.rate[i] for i in m.rate)):
        assert sweep(m, m.top, [1], record=record).rows[0].recorded == {"rate[1]": 2, "rate[2]": 3}


def test_scenarios_in_every_form():
    m = jumping()
    by_place = sweep(m, [m.top, m.rate], [(1, (2, 3)), (2, {2: 10}), (2, 1)], record=m.rate)
    by_name = sweep(
        m, None, [{"top": 1}, ComponentMap([(m.top, 2), (m.rate[2], 10)]), {"top": 2, "rate": 1}]
    )
    assert (
        [row.objective for row in by_place.rows]
        == [row.objective for row in by_name.rows]
        == [8, 20, 4]
    )
    assert by_place.rows[1].recorded == {"rate[1]": 2, "rate[2]": 10}
    with pytest.raises(ValueError, match="one value for each of 2"):
        sweep(m, [m.top, m.rate], [1])
    with pytest.raises(ModelError, match="not a number"):
        sweep(m, m.top, [1, float("nan")])


def test_names_stay_text_in_the_table_the_file_and_the_plot(tmp_path):
    m = jumping()
    found = sweep(m, m.top, [1, 4], record={"=1|$_$": m.y}, workers=2)
    assert "=1\\|$_$" in str(found)
    found.to_csv(tmp_path / "rows.csv")
    with open(tmp_path / "rows.csv") as stream:
        header, _, last = csv.reader(stream)
    assert (header[-1], last) == ("'=1|$_$", ["4", "optimal", "12.0", "12.0", "4.0"])
    figure = found.plot(tmp_path / "rows.png")
    assert figure.axes[0].lines[0].get_ydata().tolist() == [8, 12]


def test_ctrl_c_keeps_the_finished_rows(monkeypatch):
    m = jumping()
    run, calls = solving.run_solver, []

    def run_twice(*arguments):
        calls.append(1)
        if len(calls) > 2:
            raise KeyboardInterrupt
        return run(*arguments)

    monkeypatch.setattr(solving, "run_solver", run_twice)
    found = sweep(m, m.top, [1, 2, 3, 4])
    assert (found.interrupted, [row.value for row in found.rows], m.top.value) == (True, [1, 2], 5)


EDITS = {
    "need": lambda m, k: m.wanted.set_value(k),
    "bound": lambda m, k: m.offer.setub(k),
    "follower's bound": lambda m, k: m.market.sold[1].setub(k),
    "fix": lambda m, k: m.offer.unfix() if m.offer.fixed else m.offer.fix(k / 2),
    "objective": lambda m, k: m.profit.set_value(m.profit.expr - k * m.offer / 9),
    "row": lambda m, k: m.running.deactivate() if m.running.active else m.running.activate(),
    "coefficient": lambda m, k: m.market.need.set_value(
        k * m.market.sold[0] + m.market.sold[1] == m.wanted
    ),
}


def editable():
    m = market()
    m.wanted = pyo.Param(mutable=True, initialize=4)
    EDITS["coefficient"](m, 1)
    return m


@settings(max_examples=6, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.sampled_from(sorted(EDITS)), st.integers(1, 9), st.booleans()),
        min_size=2,
        max_size=4,
    )
)
def test_a_persistent_solver_agrees_with_a_fresh_one(edits):
    m, solver = editable(), pyo.SolverFactory("lpcc_homotopy")
    solver.solve(m)
    for name, k, is_warm in edits:
        EDITS[name](m, k)
        fresh = solve_model(m, load_solutions=False).lpcc
        again = solver.solve(m, warmstart=is_warm, starts=4 if is_warm else None).lpcc
        assert again.status == fresh.status
        assert fresh.z is None or again.objective == pytest.approx(fresh.objective, abs=1e-6)
        assert is_warm or fresh.z is None or again.z.tolist() == fresh.z.tolist()


def test_a_warm_solve_keeps_the_linear_form_unless_the_matrices_change(monkeypatch):
    """Once the search for a linear form fails, only the form that was kept can serve."""
    m, solver = editable(), LPCCHomotopy()
    solver.set_instance(m)
    solver.solve(m)
    monkeypatch.setattr(duality.WeightSearch, "candidates", lambda *_, **__: iter(()))
    m.wanted = 3
    kept = solver.solve(m, warmstart=True).extra_info.result
    assert (kept.objective, "linear" in kept.reformulation) == (pytest.approx(15), True)
    EDITS["coefficient"](m, 2)
    assert solver.solve(m, warmstart=True).extra_info.result.reformulation is None


def test_a_removed_constraint_that_is_still_active_is_refused():
    m, solver = two_minima(), LPCCHomotopy()
    solver.config.auto_updates.check_for_new_or_removed_constraints = False
    solver.remove_constraints([m.cap])
    with pytest.raises(ModelError, match="'cap' was removed"):
        solver.solve(m)
    solver.add_block(m)
    assert (solver.is_persistent(), solver.solve(m).incumbent_objective) == (True, 15)


def test_a_recorded_function_draws_a_warning(caplog):
    m = jumping()
    table = sweep(m, m.top, [1], record={"twice": lambda model: 2})
    assert table.rows[0]["twice"] is None
    assert "'twice' is a function" in caplog.text
