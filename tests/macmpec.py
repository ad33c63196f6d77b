"""Prints the table of all MacMPEC problems in docs/benchmarks.md.

python -m tests.macmpec
"""

import json
import operator
import time
from functools import reduce

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import ComplementarityList, complements

from pyomo_lpcc.comparison.case import read_case, to_pyomo
from pyomo_lpcc.comparison.compare import Contest
from pyomo_lpcc.report.text import table
from tests.support import gap, instance_files

FOLDERS = {"linear": "macmpec", "quadratic": "macmpec-quadratic", "nonlinear": "macmpec-nonlinear"}
METHODS = {
    "this solver": ("homotopy", {}),
    "`starts=1`": ("homotopy", {"starts": 1}),
    "Scholtes": ("scholtes", {}),
    "pympcc": ("pympcc", {}),
}
FOLDS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
FUNCTIONS = {"abs": abs, "exp": pyo.exp, "log": pyo.log, "sqrt": pyo.sqrt}


def from_trees(data):
    """A tree is a number, or a list that begins with an operation or with a component's name."""
    m, columns = pyo.ConcreteModel(), data["variables"]
    m.x, m.e = pyo.VarList(starting_index=0), pyo.Expression(pyo.Any)
    m.rows, m.pairs = pyo.ConstraintList(), ComplementarityList()
    for *bounds, start in zip(columns["lower"], columns["upper"], columns["initial"], strict=True):
        (x := m.x.add()).bounds = bounds
        x.set_value(start, skip_validation=True)

    def built(tree):
        if not isinstance(tree, list):
            return tree
        if tree[0] in FUNCTIONS:
            return FUNCTIONS[tree[0]](built(tree[1]))
        if tree[0] in FOLDS:
            return reduce(FOLDS[tree[0]], map(built, tree[1:]))
        return m.component(tree[0])[tree[1]]

    for place, tree in enumerate(data["expressions"]):
        m.e[place] = built(tree)
    m.goal = pyo.Objective(expr=built(data["objective"]), sense=data["sense"])
    for row in data["constraints"]:
        m.rows.add((row["lower"], built(row["body"]), row["upper"]))
    for pair in data["pairs"]:
        limited = pair.get("lower", 0), built(pair["left"]), pair.get("upper")
        m.pairs.add(complements(limited, built(pair["right"])))
    return m


def read(path):
    """The model, its best known value, and 1 or -1 for its sense."""
    if path.parent.name != FOLDERS["nonlinear"]:
        return to_pyomo((case := read_case(path)).problem), case.objective, 1
    model = from_trees(data := json.loads(path.read_bytes()))
    return model, data["reference"]["objective"], int(model.goal.sense)


def outcome(path, method, options):
    """Whether it is feasible and at the best known value, and the seconds with reading."""
    model, best, sign = read(path)
    began = time.perf_counter()
    contest = Contest(model, 20, 1e4, options, disposable=True)
    reading = (time.perf_counter() - began) * (method != "homotopy")
    row = contest.run(method)
    is_near = row.status in ("feasible", "nearly feasible")
    is_best = is_near and best is not None and gap(sign * row.objective, sign * best) <= 1e-4
    return row.status == "feasible", is_best, reading + row.seconds


def main():
    for method in METHODS.values():
        outcome(instance_files(FOLDERS["nonlinear"])[0], *method)  # imports are not timed
    found = {
        kind: [[outcome(path, *m) for m in METHODS.values()] for path in instance_files(folder)]
        for kind, folder in FOLDERS.items()
    }
    found["in all"] = sum(found.values(), [])
    rows = [
        [f"{len(runs)} {kind}"]
        + [
            f"{feasible.sum():.0f}, {best.sum():.0f}, {np.exp(np.log(seconds).mean()):.3f} s"
            for feasible, best, seconds in np.transpose(runs, (1, 2, 0))
        ]
        for kind, runs in found.items()
    ]
    print(table(["problems", *METHODS], rows))


if __name__ == "__main__":
    main()
