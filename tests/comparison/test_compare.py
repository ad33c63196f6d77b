import csv
import inspect
import json
import sys

import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_lpcc import ModelError, benchmark, compare
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.comparison import families, peers
from pyomo_lpcc.comparison.case import read_case, to_pyomo
from pyomo_lpcc.comparison.products import ProductProgram
from tests.support import central_differences, printed, stored, two_minima

INSTANCE = {
    "name": "=cmd|é",
    "sense": "max",
    "cost": [2, 3],
    "lower": [None, None],
    "upper": [4, None],
    "rows": {
        "matrix": {"shape": [1, 2], "row": [0], "col": [1], "value": [1]},
        "lower": [None],
        "upper": [5],
    },
    "left": {"matrix": {"shape": [1, 2], "row": [0], "col": [0], "value": [1]}, "offset": [0]},
    "right": {"matrix": {"shape": [1, 2], "row": [0], "col": [1], "value": [1]}, "offset": [0]},
    "reference": {"status": "optimal", "objective": 15},
}


def test_every_method_finds_a_minimum_and_the_model_is_unchanged():
    m = two_minima()
    before = printed(m)
    rows = compare(m).rows
    assert printed(m) == before
    assert len(rows) == 7
    for row in rows:
        if row.method != "pympcc" or sys.version_info >= (3, 11):
            assert row.violation <= 1e-6, row
            assert round(row.objective, 4) in (
                (8, 15) if row.method in ("ipopt", "scholtes", "pympcc") else (15,)
            )


def test_the_judge_catches_a_solver_that_ignores_the_pairs():
    (row,) = compare(two_minima(), ["highs"]).rows
    assert (row.claim, row.status, row.objective, row.violation) == ("optimal", "violated", 23, 4)


def test_missing_and_failing_peers_are_rows(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    monkeypatch.setitem(peers.PEERS, "scip", lambda *_: 1 / 0)
    comparison = compare(two_minima(), ["ipopt", "scip", "=no|such\nsolver"])
    assert [row.status for row in comparison.rows] == ["not installed", "failed", "not installed"]
    assert "pip install cyipopt" in str(comparison)
    assert len(str(comparison).splitlines()) == 5
    comparison.to_csv(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", newline="") as stream:
        assert list(csv.reader(stream))[3][0] == "'=no|such\nsolver"


def test_an_infeasible_model_gives_no_point_even_if_it_has_values():
    m = two_minima()
    m.x.value, m.y.value = 0, 6
    m.y.setlb(6)
    assert {row.status for row in compare(m, ["homotopy", "scip", "big_m"]).rows} == {"no point"}


def test_ipopt_gets_exact_derivatives():
    program, rng = ProductProgram(families.bilevel(4, 0).problem, Clock()), np.random.default_rng(0)
    x = rng.normal(size=len(program.cost))

    def jacobian(x):
        return sp.coo_array((program.jacobian(x), program.jacobianstructure())).toarray()

    assert jacobian(x) == pytest.approx(central_differences(program.constraints, x), abs=1e-7)
    y = rng.normal(size=len(program.constraints(x)))
    half = sp.coo_array(
        (program.hessian(x, y, 1.0), program.hessianstructure()), shape=(len(x),) * 2
    ).toarray()
    assert half + half.T == pytest.approx(
        central_differences(lambda x: y @ jacobian(x), x), abs=1e-7
    )


def test_the_families_are_the_frozen_instances():
    made = {
        case.name: case.problem
        for seed in range(4)
        for case in (r() for r in families.moderate(seed))
    }
    for case in stored("generated"):
        z = np.random.default_rng(0).normal(size=case.problem.size)
        assert made[case.name].objective(z) == pytest.approx(case.problem.objective(z))
        assert made[case.name].violation(z) == pytest.approx(case.problem.violation(z))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_instance_files(tmp_path, encoding):
    path = tmp_path / "a.json"
    path.write_text(json.dumps(INSTANCE, ensure_ascii=False), encoding=encoding)
    case = read_case(path)
    assert (case.name, case.objective) == ("=cmd|é", -15)
    assert compare(to_pyomo(case.problem), "scip").rows[0].objective == -15
    path.write_text(json.dumps(INSTANCE | {"left": {}}), encoding=encoding)
    with pytest.raises(ModelError, match="a.json .* 'matrix'"):
        read_case(path)


def test_instance_indices_may_be_written_as_floats_if_they_are_whole(tmp_path):
    path, text = tmp_path / "a.json", json.dumps(INSTANCE)
    path.write_text(text.replace("[1, 2]", "[1.0, 2.0]"))
    assert read_case(path).problem.rows.shape == (1, 2)
    path.write_text(text.replace('"col": [1]', '"col": [0.5]'))
    with pytest.raises(ModelError, match="whole number"):
        read_case(path)


def test_the_benchmark_command(tmp_path, capsys):
    (tmp_path / "a.json").write_text(json.dumps(INSTANCE))
    out = tmp_path / "out"
    benchmark.main(
        [
            "--suites",
            "--instances",
            str(tmp_path),
            "--output",
            str(out),
            "--methods",
            "homotopy",
            "warm",
            "absent",
        ]
    )
    assert "[instances 1/1]" in capsys.readouterr().out
    with open(out / "results.csv", newline="", encoding="utf-8") as stream:
        ours, warm, absent = csv.DictReader(stream)
    assert (ours["problem"], float(ours["objective"]), absent["status"]) == (
        "'=cmd|é",
        -15,
        "not installed",
    )
    assert abs(float(warm["objective"]) + 15) == pytest.approx(0.15)
    assert "1 of 1" in (out / "instances.md").read_text()
    assert (out / "instances.png").read_bytes().startswith(b"\x89PNG")
    assert "highspy" in json.loads((out / "environment.json").read_text())["versions"]


def test_the_peers_ignore_an_ipopt_opt_in_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\n")
    monkeypatch.chdir(tmp_path)
    rows = compare(two_minima(), ["ipopt", "scholtes"]).rows
    assert [(row.status, row.claim) for row in rows] == [("feasible", "converged")] * 2


def test_help_shows_and_explains_every_argument_of_compare():
    names = list(inspect.signature(compare).parameters)
    assert names == ["model", "methods", "time_limit", "big_m", "options"]
    assert set(names) <= set(inspect.getdoc(compare).splitlines())
