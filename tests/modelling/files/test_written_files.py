"""Random programs survive the MPS and LP writers of Pyomo, SCIP and HiGHS."""

import random
from math import inf

import highspy
import pyomo.environ as pyo
import pytest

from tests.modelling.files.test_mps_and_lp import contents


def random_program(seed):
    draw = random.Random(seed).choice
    limits = [(0, inf), (-inf, inf), (-inf, -4), (-inf, 0), (2, inf), (-5, -1), (0, 1), (3, 3)]
    values = [1, -1, 2.5, -3e-5, 1e7]
    columns = {f"x{j}": (draw(values), *draw(limits), draw([False, True])) for j in range(6)}
    sides = [(-inf, 2.5), (-3, inf), (0, 0)]
    rows = {f"r{i}": (*draw(sides), {x: draw(values) for x in columns}) for i in range(3)}
    return draw([1, -1]), columns, rows


def by_pyomo(path, sense, columns, rows):
    m = pyo.ConcreteModel()
    for name, (_, low, high, whole) in columns.items():
        setattr(m, name, pyo.Var(bounds=(low, high), domain=pyo.Integers if whole else pyo.Reals))
    for name, (low, high, entries) in rows.items():
        body = sum(a * getattr(m, x) for x, a in entries.items())
        setattr(m, name, pyo.Constraint(expr=(low, body, high)))
    m.o = pyo.Objective(expr=sum(c[0] * getattr(m, x) for x, c in columns.items()), sense=sense)
    m.write(path, io_options={"symbolic_solver_labels": True})


def by_scip(path, sense, columns, rows):
    scip = pytest.importorskip("pyscipopt")
    m = scip.Model()
    z = {
        name: m.addVar(name, "I" if whole else "C", max(low, -1e20), min(high, 1e20), cost)
        for name, (cost, low, high, whole) in columns.items()
    }
    for name, (low, high, entries) in rows.items():
        body = scip.quicksum(a * z[x] for x, a in entries.items())
        m.addCons(scip.ExprCons(body, max(low, -1e20), min(high, 1e20)), name)
    (m.setMinimize if sense == 1 else m.setMaximize)()
    m.writeProblem(path, verbose=False)


def by_highs(path, sense, columns, rows):
    m = highspy.Highs()
    m.setOptionValue("output_flag", False)
    for j, (name, (cost, low, high, whole)) in enumerate(columns.items()):
        m.addCol(cost, low, high, 0, [], [])
        m.passColName(j, name)
        m.changeColIntegrality(j, highspy.HighsVarType(int(whole)))
    for i, (name, (low, high, entries)) in enumerate(rows.items()):
        m.addRow(low, high, len(entries), list(range(len(entries))), list(entries.values()))
        m.passRowName(i, name)
    m.changeObjectiveSense(highspy.ObjSense(sense))
    m.writeModel(path)


@pytest.mark.parametrize("suffix", ["mps", "lp"])
@pytest.mark.parametrize("write", [by_pyomo, by_scip, by_highs])
def test_what_other_programs_write_is_read_back(tmp_path, write, suffix):
    for seed in range(10):
        sense, columns, rows = random_program(seed)
        write(str(path := tmp_path / f"t.{suffix}"), sense, columns, rows)
        found = {name.rstrip("_").split("_")[-1]: part for name, part in contents(path).items()}
        assert found == {"sense": sense, "constant": 0} | columns | rows, seed
