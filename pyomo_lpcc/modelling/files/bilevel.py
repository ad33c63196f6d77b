"""``read_bilevel``: an MPS file and its AUX file as a Pyomo model with a ``SubModel``."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_lpcc.modelling.bilevel.submodel import SubModel
from pyomo_lpcc.modelling.files.auxiliary import Auxiliary, positions
from pyomo_lpcc.modelling.files.lp import parse_lp
from pyomo_lpcc.modelling.files.lp_tokens import is_lp
from pyomo_lpcc.modelling.files.mps import parse_mps
from pyomo_lpcc.modelling.files.program import Program
from pyomo_lpcc.modelling.files.text import read_text
from pyomo_lpcc.problem import finite_or_none


def read_bilevel(
    mps: str | os.PathLike[str], aux: str | os.PathLike[str], *, relax_integers: bool = False
) -> Any:
    """The leader has ``x``, ``row`` and ``objective``. ``follower`` has ``y`` and the same two.

    Variables and rows are indexed by their names in the file.
    """
    program, follower = read_program(Path(mps)), Auxiliary(Path(aux))
    if follower.words["IC"] or follower.words["IB"]:
        program = _interdicted(program, follower)
    owned = positions(follower.words["LC"], program.columns, "column")
    rows = positions(follower.words["LR"], program.rows, "row")
    costs = [word.number() for word in follower.words["LO"]]
    if relax_integers:
        program = replace(program, integer=np.zeros_like(program.integer))

    m = pyo.ConcreteModel(Path(mps).name.partition(".")[0])
    led = np.setdiff1d(np.arange(len(program.columns)), owned).tolist()
    m.x = _variables(program, led)
    m.follower = SubModel(fixed=[m.x])
    m.follower.y = _variables(program, sorted(owned))
    z = [m.x[name] if name in m.x else m.follower.y[name] for name in program.columns]
    used = np.flatnonzero(program.cost).tolist()
    goal = _dot(program.cost[used].tolist(), used, z) + program.constant
    m.objective = pyo.Objective(expr=goal, sense=program.sense)
    m.follower.objective = pyo.Objective(expr=_dot(costs, owned, z), sense=follower.sense)
    m.row = _constraints(program, np.setdiff1d(np.arange(len(program.rows)), rows).tolist(), z)
    m.follower.row = _constraints(program, sorted(rows), z)
    return m


def read_program(path: Path) -> Program:
    """The contents tell the format, not the suffix."""
    text = read_text(path)
    return (parse_lp if is_lp(text) else parse_mps)(text, path.name)


def _interdicted(program: Program, follower: Auxiliary) -> Program:
    """The file holds the follower alone. Within a budget, a binary x shuts each of its columns."""
    n, prices, budget = len(program.columns), follower.words["IC"], follower.single("IB")
    last = (prices or follower.words["IB"])[-1]
    if budget is None or len(prices) != n:
        raise last.fault(
            f"interdiction needs IB and {n} of IC, one for each column; there are {len(prices)}."
        )
    if np.isinf(program.upper).any():
        name = program.columns[np.argmax(np.isinf(program.upper))]
        raise last.fault(f"interdiction needs an upper bound on column {name!r} in the MPS file.")
    taken, prefix = {*program.columns, *program.rows}, "interdict"
    while any(name.startswith(prefix) for name in taken):
        prefix = "_" + prefix
    spending = sp.csr_array([[word.number() for word in prices]])
    shutting = [sp.diags_array(program.upper), sp.eye_array(n)]
    return Program(
        [f"{prefix}_{name}" for name in program.columns] + program.columns,
        [f"{prefix}_budget", *program.rows, *(f"{prefix}ed_{name}" for name in program.columns)],
        program.sense,
        np.r_[np.zeros(n), -program.cost],
        -program.constant,
        np.r_[np.zeros(n), program.lower],
        np.r_[np.ones(n), program.upper],
        np.r_[np.ones(n, bool), program.integer],
        sp.block_array([[spending, None], [None, program.matrix], shutting], format="csr"),
        np.r_[-np.inf, program.row_lower, np.full(n, -np.inf)],
        np.r_[budget.number(), program.row_upper, program.upper],
    )


def _variables(program: Program, columns: list[int]) -> Any:
    place = {program.columns[j]: j for j in columns}

    def bounds(_: Any, name: str) -> tuple[float | None, float | None]:
        return finite_or_none(program.lower[place[name]]), finite_or_none(
            program.upper[place[name]]
        )

    def domain(block: Any, name: str) -> Any:
        if not program.integer[place[name]]:
            return pyo.Reals
        return pyo.Binary if bounds(block, name) == (0, 1) else pyo.Integers

    return pyo.Var(list(place), bounds=bounds, domain=domain)


def _constraints(program: Program, rows: list[int], z: list[Any]) -> Any:
    place, matrix = {program.rows[i]: i for i in rows}, program.matrix

    def rule(_: Any, name: str) -> Any:
        i = place[name]
        span = slice(*matrix.indptr[i : i + 2])
        body = _dot(matrix.data[span].tolist(), matrix.indices[span].tolist(), z)
        low, high = finite_or_none(program.row_lower[i]), finite_or_none(program.row_upper[i])
        if low is None and high is None:
            return body <= np.inf  # Pyomo takes no tuple without a limit
        return (body, low) if low is not None and low == high else (low, body, high)

    return pyo.Constraint(list(place), rule=rule)


def _dot(values: list[float], columns: list[int], z: list[Any]) -> Any:
    terms = list(zip(values, columns, strict=True)) or [(0.0, 0)]
    return LinearExpression([MonomialTermExpression((k, z[j])) for k, j in terms])
