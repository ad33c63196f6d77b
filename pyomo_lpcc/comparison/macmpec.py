"""Print the table of results on MacMPEC, Sven Leyffer's collection, for docs/benchmarks.md.

    python -m pyomo_lpcc.comparison.macmpec FOLDER

The problems are not distributed with the project. FOLDER must hold macmpec/ and macmpec-quadratic/,
with JSON instance files, and macmpec-nonlinear/, with JSON files of expression trees.

Each cell of the table gives the number of feasible answers, the number at the best known value, and
the geometric mean of the time.
"""

from __future__ import annotations

import argparse
import json
import operator
import time
from collections.abc import Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr.numvalue import NumericValue
from pyomo.mpec import ComplementarityList, complements

from pyomo_lpcc.comparison.case import read_case, to_pyomo
from pyomo_lpcc.comparison.compare import Contest
from pyomo_lpcc.comparison.folders import json_files
from pyomo_lpcc.comparison.settings import GRADING, MEASUREMENT
from pyomo_lpcc.comparison.summary import geometric_mean, relative_gap
from pyomo_lpcc.problem import ModelError
from pyomo_lpcc.report.text import table

# The subfolder for each kind of problem.
FOLDERS = {"linear": "macmpec", "quadratic": "macmpec-quadratic", "nonlinear": "macmpec-nonlinear"}
# The table's columns: each heading, with its method and our solver's options.
CONTESTANTS: dict[str, tuple[str, dict[str, Any]]] = {
    "this solver": ("homotopy", {}),
    "`starts=1`": ("homotopy", {"starts": 1}),
    "Scholtes": ("scholtes", {}),
    "pympcc": ("pympcc", {}),
}
OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
FUNCTIONS = {"abs": abs, "exp": pyo.exp, "log": pyo.log, "sqrt": pyo.sqrt}


class Outcome(NamedTuple):
    """Say how one method did on one problem."""

    is_feasible: bool
    # Whether the point is at least nearly feasible, and reaches the best known value.
    is_best: bool
    # The time, including that of reading the Pyomo model.
    seconds: float


def main(arguments: Sequence[str] | None = None) -> None:
    """Run every method on each problem in the folder that the arguments name. Print a table."""
    parser = argparse.ArgumentParser(
        prog="python -m pyomo_lpcc.comparison.macmpec",
        description="Compare this solver with Scholtes's relaxation and pympcc on MacMPEC.",
    )
    parser.add_argument("data", type=Path, help=f"a folder with {', '.join(FOLDERS.values())}")
    data = parser.parse_args(arguments).data
    try:
        paths_by_kind = {kind: json_files(data / folder) for kind, folder in FOLDERS.items()}
    except ModelError as error:
        parser.error(str(error))

    # A first run of each method keeps imports out of the measured times.
    _all_outcomes(paths_by_kind["nonlinear"][0])
    lines = []
    everything = []
    for kind, paths in paths_by_kind.items():
        by_problem = [_all_outcomes(path) for path in paths]
        lines.append(_table_line(kind, by_problem))
        everything += by_problem
    lines.append(_table_line("in all", everything))
    print(table(["problems", *CONTESTANTS], lines))


def _all_outcomes(path: Path) -> list[Outcome]:
    """Return the outcome of each of the table's methods on the problem in this file."""
    return [outcome(path, method, options) for method, options in CONTESTANTS.values()]


def _table_line(kind: str, by_problem: list[list[Outcome]]) -> list[str]:
    """Return the cells for a set of problems, given each problem's outcomes in column order."""
    cells = [f"{len(by_problem)} {kind}"]
    for runs in zip(*by_problem, strict=True):
        feasible = sum(run.is_feasible for run in runs)
        best = sum(run.is_best for run in runs)
        seconds = geometric_mean([run.seconds for run in runs])
        cells.append(f"{feasible}, {best}, {seconds:.3f} s")
    return cells


def outcome(path: Path, method: str, options: Mapping[str, Any]) -> Outcome:
    """Solve the problem in this file by one method, and grade the answer.

    Raise ``ImportError`` if the method is not installed. ``options`` are for this package's solver.
    The grade says whether the point is feasible, whether it reaches the best known value, and the
    seconds taken.
    """
    model, best = _read(path)
    began = time.perf_counter()
    contest = Contest(
        model, MEASUREMENT.macmpec_seconds, big_m=1e4, options=options, disposable=True
    )
    reading_seconds = time.perf_counter() - began
    row = contest.run(method)
    if row.seconds is None:
        raise ImportError(row.claim)
    seconds = row.seconds
    if method != "homotopy":
        # Our own solver reads the model again within its time, and the others start from matrices.
        seconds += reading_seconds

    is_best = False
    if row.is_solved and row.objective is not None and best is not None:
        sign = contest.extraction.sign
        is_best = relative_gap(sign * row.objective, sign * best) <= GRADING.optimal_gap
    return Outcome(row.status == "feasible", is_best, seconds)


def _read(path: Path) -> tuple[pyo.ConcreteModel, float | None]:
    """Return the file's model, and its best known value in the model's own sense if it has one."""
    if path.parent.name == FOLDERS["nonlinear"]:
        data = json.loads(path.read_bytes())
        return _model_from_trees(data), data["reference"]["objective"]
    case = read_case(path)
    return to_pyomo(case.problem), case.objective


def _model_from_trees(data: dict[str, Any]) -> pyo.ConcreteModel:
    """Build the Pyomo model of a nonlinear file, whose expressions are all stored as trees."""
    m = pyo.ConcreteModel()
    m.x = pyo.VarList(starting_index=0)
    m.e = pyo.Expression(pyo.Any)
    m.rows = pyo.ConstraintList()
    m.pairs = ComplementarityList()

    columns = data["variables"]
    for lower, upper, start in zip(
        columns["lower"], columns["upper"], columns["initial"], strict=True
    ):
        variable = m.x.add()
        variable.bounds = (lower, upper)
        variable.set_value(start, skip_validation=True)
    for index, tree in enumerate(data["expressions"]):
        m.e[index] = _expression(tree, m)
    m.goal = pyo.Objective(expr=_expression(data["objective"], m), sense=data["sense"])
    for row in data["constraints"]:
        m.rows.add((row["lower"], _expression(row["body"], m), row["upper"]))
    for pair in data["pairs"]:
        left_within_limits = pair.get("lower", 0), _expression(pair["left"], m), pair.get("upper")
        m.pairs.add(complements(left_within_limits, _expression(pair["right"], m)))
    return m


def _expression(tree: float | list[Any], m: pyo.ConcreteModel) -> float | NumericValue:
    """Turn a tree into an expression of the model ``m``.

    A tree is a number, or a list such as ["exp", tree], ["+", tree, tree, ...], ["x", 3] for a
    variable, or ["e", 0] for a named expression.
    """
    if not isinstance(tree, list):
        return tree
    head, *operands = tree
    if head in FUNCTIONS:
        return FUNCTIONS[head](_expression(operands[0], m))
    if head in OPERATORS:
        return reduce(OPERATORS[head], [_expression(operand, m) for operand in operands])
    return m.component(head)[operands[0]]


if __name__ == "__main__":
    main()
