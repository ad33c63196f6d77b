"""Helpers that several test modules use."""

import io
import runpy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from pyomo.mpec import Complementarity, complements

from pyomo_lpcc import LPCC
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.comparison.case import read_case
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.options import parse_options
from pyomo_lpcc.reductions.solver_input import SolverInput
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.search.repertoire import LINEAR
from pyomo_lpcc.solve import run_solver

ROOT = Path(__file__).parent.parent
INSTANCES = ROOT.parent / "shared" / "instances"


def instance_files(folder):
    if not (INSTANCES / folder).is_dir():
        pytest.skip(f"the {folder} instances are not distributed with the project")
    return sorted((INSTANCES / folder).glob("*.json"))


def stored(folder):
    return [read_case(path) for path in instance_files(folder)]


def example(name):
    return SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / f"{name}.py")))


def solve_model(model, **keywords):
    return pyo.SolverFactory("lpcc_homotopy").solve(model, **keywords)


def solve_with(phases, problem, **options):
    """Solve an LPCC, or a Pyomo model that minimises, with other moves in the named phases."""
    given = SolverInput(problem) if isinstance(problem, LPCC) else extract(problem).given()
    parsed = parse_options(options)
    return run_solver(given, parsed, Clock(parsed.time_limit), Log(), replace(LINEAR, **phases))


def ending(results):
    return str(results.solver.termination_condition)


def gap(objective, reference):
    return np.inf if objective is None else (objective - reference) / max(1, abs(reference))


def pair(a, b):
    return Complementarity(expr=complements(a >= 0, b >= 0))


def with_suffixes(model):
    for name in ("dual", "rc", "pair_dual"):
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return model


def side_by_side(*problems):
    """One problem whose independent parts are these."""

    def joined(name):
        return np.concatenate([getattr(problem, name) for problem in problems])

    def diagonal(name):
        return sp.block_diag([getattr(problem, name) for problem in problems])

    vectors = "lower upper row_lower row_upper left_offset right_offset"
    parts = {name: joined(name) for name in vectors.split()}
    return LPCC(
        joined("cost"), **parts, **{name: diagonal(name) for name in ("rows", "left", "right")}
    )


def printed(model):
    """Everything about a model that a solve could change, as text."""
    for variable in model.component_data_objects(pyo.Var):
        variable.stale = True  # Pyomo changes this flag for all models on any solve
    text = io.StringIO()
    model.pprint(ostream=text)
    return text.getvalue()


def two_minima():
    """max 2x + 3y over 0 <= x ⊥ y >= 0, x <= 4, y <= 5: 15 at (0, 5), and locally 8 at (4, 0)."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(None, 4)), pyo.Var()
    m.cap = pyo.Constraint(expr=m.y <= 5)
    m.pair = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    m.gain = pyo.Objective(expr=2 * m.x + 3 * m.y, sense=pyo.maximize)
    return m


def in_random_units(problem, seed):
    """The same problem with every column, row and side in a unit from 1e-3 to 1e3."""
    rng = np.random.default_rng(seed)
    sizes = problem.size, len(problem.row_lower), problem.pairs, problem.pairs
    column, row, left, right = (10 ** rng.uniform(-3, 3, size) for size in sizes)

    def scaled(factors, matrix):
        return sp.csr_array(factors[:, None] * matrix * column)

    return LPCC(
        problem.cost * column,
        constant=problem.constant,
        hessian=None if problem.hessian is None else scaled(column, problem.hessian),
        lower=problem.lower / column,
        upper=problem.upper / column,
        rows=scaled(row, problem.rows),
        row_lower=problem.row_lower * row,
        row_upper=problem.row_upper * row,
        left=scaled(left, problem.left),
        left_offset=problem.left_offset * left,
        right=scaled(right, problem.right),
        right_offset=problem.right_offset * right,
    )


def central_differences(function, y, step=1e-6):
    moves = step * np.eye(len(y))
    return np.column_stack([(function(y + d) - function(y - d)) / (2 * step) for d in moves])
