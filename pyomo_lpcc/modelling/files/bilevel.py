"""Builds a Pyomo model with a ``SubModel`` from an MPS or LP file and its AUX file."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.core.base.block import BlockData
from pyomo.core.base.set import SetData
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.relational_expr import InequalityExpression

from pyomo_lpcc.modelling.bilevel.submodel import SubModel
from pyomo_lpcc.modelling.files.auxiliary import AuxFile, indices_of
from pyomo_lpcc.modelling.files.lp import parse_lp
from pyomo_lpcc.modelling.files.lp_tokens import is_lp
from pyomo_lpcc.modelling.files.mps import parse_mps
from pyomo_lpcc.modelling.files.program import Program
from pyomo_lpcc.modelling.files.text import located, read_text
from pyomo_lpcc.problem import ModelError, finite_or_none


def read_bilevel(
    mps: str | os.PathLike[str], aux: str | os.PathLike[str], *, relax_integers: bool = False
) -> pyo.ConcreteModel:
    r"""Read a linear bilevel problem from two files, and return it as a Pyomo model.

    Parameters
    ----------
    mps : str or path
        An MPS or LP file with the leader's objective, and the columns and rows of both levels.
        Its contents tell the format, not its suffix. It may be packed with gzip.
    aux : str or path
        The AUX file, which lists the follower's columns and rows and gives its objective.
    relax_integers : bool, default False
        Make every integer column continuous. That is a different problem, but the solver
        refuses a follower with integer variables.

    Returns
    -------
    pyomo.environ.ConcreteModel
        The leader has the variables ``x``, the constraints ``row`` and an ``objective``. The
        ``SubModel`` called ``follower`` has ``y``, ``row`` and ``objective``. Variables and
        rows are indexed by their names in the file.

    Raises
    ------
    ModelError
        If a file cannot be read as it stands. The message gives the file, the line and the
        cause. A doubtful reading draws a warning on the logger ``pyomo.lpcc``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from pyomo_lpcc import read_bilevel
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lp, aux = pathlib.Path(folder, "small.lp"), pathlib.Path(folder, "small.aux")
    ...     _ = lp.write_text("Maximize\n x + 2 y\nSubject To\n need: x + y >= 3\nEnd\n")
    ...     _ = aux.write_text("N 1\nM 1\nLC y\nLR need\nLO 1\nOS 1\n")
    ...     model = read_bilevel(lp, aux)
    >>> list(model.x), list(model.follower.y), list(model.follower.row)
    (['x'], ['y'], ['need'])
    """
    program = read_program(Path(mps))
    aux_file = AuxFile(Path(aux))
    if aux_file.values["IC"] or aux_file.values["IB"]:
        program = _with_interdicting_leader(program, aux_file)
    if relax_integers:
        program = replace(program, integer=np.zeros_like(program.integer))
    return _bilevel_model(Path(mps).name.partition(".")[0], program, aux_file)


def read_program(path: Path) -> Program:
    """Return the linear program in an MPS or LP file. The contents tell which format it is."""
    text = read_text(path)
    if not text or text.isspace():
        raise ModelError(located(path.name, 1, "the file is empty."))
    if is_lp(text):
        return parse_lp(text, path.name)
    return parse_mps(text, path.name)


def _bilevel_model(name: str, program: Program, aux_file: AuxFile) -> pyo.ConcreteModel:
    """Return the model whose follower has what the AUX file lists, and whose leader the rest."""
    follower_columns = indices_of(aux_file.values["LC"], program.columns, "column")
    follower_rows = indices_of(aux_file.values["LR"], program.rows, "row")
    follower_costs = [word.number() for word in aux_file.values["LO"]]
    leader_columns = np.setdiff1d(np.arange(len(program.columns)), follower_columns).tolist()
    leader_rows = np.setdiff1d(np.arange(len(program.rows)), follower_rows).tolist()

    model = pyo.ConcreteModel(name)
    model.x = _variables(program, leader_columns)
    model.follower = SubModel(fixed=[model.x])
    model.follower.y = _variables(program, sorted(follower_columns))
    by_name = dict(model.x.items()) | dict(model.follower.y.items())
    variables = [by_name[column_name] for column_name in program.columns]

    priced_columns = np.flatnonzero(program.cost).tolist()
    leader_cost = _linear_sum(program.cost[priced_columns].tolist(), priced_columns, variables)
    model.objective = pyo.Objective(expr=leader_cost + program.constant, sense=program.sense)
    follower_cost = _linear_sum(follower_costs, follower_columns, variables)
    model.follower.objective = pyo.Objective(expr=follower_cost, sense=aux_file.sense)

    model.row = _constraints(program, leader_rows, variables)
    model.follower.row = _constraints(program, sorted(follower_rows), variables)
    return model


def _with_interdicting_leader(follower: Program, aux_file: AuxFile) -> Program:
    """Return the whole interdiction problem, given a program that holds the follower alone.

    The leader gets a binary x_j for each of the follower's columns y_j, and x_j = 1 shuts that
    column. Its objective is the negative of the follower's. The columns are x and then y, and
    the rows are, in this order::

        prices'x <= budget        (the AUX file's IC and IB)
        the follower's own rows
        upper_j x_j + y_j <= upper_j
    """
    count = len(follower.columns)
    prices = aux_file.values["IC"]
    budget = aux_file.only_value("IB")
    blamed_word = prices[-1] if prices else aux_file.values["IB"][-1]
    if budget is None or len(prices) != count:
        raise blamed_word.error(
            f"interdiction needs IB and {count} of IC, one for each column; "
            f"there are {len(prices)}."
        )
    if np.isinf(follower.upper).any():
        name = follower.columns[np.argmax(np.isinf(follower.upper))]
        raise blamed_word.error(
            f"interdiction needs an upper bound on column {name!r} in the MPS file."
        )
    prefix = "interdict"
    while any(name.startswith(prefix) for name in follower.columns + follower.rows):
        prefix = "_" + prefix
    blocks = [
        [sp.csr_array([[word.number() for word in prices]]), None],
        [None, follower.matrix],
        [sp.diags_array(follower.upper), sp.eye_array(count)],
    ]
    shutting_rows = [f"{prefix}ed_{name}" for name in follower.columns]
    return Program(
        columns=[f"{prefix}_{name}" for name in follower.columns] + follower.columns,
        rows=[f"{prefix}_budget", *follower.rows, *shutting_rows],
        sense=follower.sense,
        cost=np.r_[np.zeros(count), -follower.cost],
        constant=-follower.constant,
        lower=np.r_[np.zeros(count), follower.lower],
        upper=np.r_[np.ones(count), follower.upper],
        integer=np.r_[np.ones(count, bool), follower.integer],
        matrix=sp.block_array(blocks, format="csr"),
        row_lower=np.r_[-np.inf, follower.row_lower, np.full(count, -np.inf)],
        row_upper=np.r_[budget.number(), follower.row_upper, follower.upper],
    )


def _variables(program: Program, columns: list[int]) -> pyo.Var:
    """Return a Pyomo ``Var`` for these columns of the program, indexed by their names."""
    column_by_name = {program.columns[column]: column for column in columns}

    def bounds(_: BlockData, name: str) -> tuple[float | None, float | None]:
        """Return the named column's bounds, with None for an infinite one."""
        column = column_by_name[name]
        return finite_or_none(program.lower[column]), finite_or_none(program.upper[column])

    def domain(block: BlockData, name: str) -> SetData:
        """Return Reals, Binary or Integers, as fits the named column."""
        if not program.integer[column_by_name[name]]:
            return pyo.Reals
        if bounds(block, name) == (0, 1):
            return pyo.Binary
        return pyo.Integers

    return pyo.Var(list(column_by_name), bounds=bounds, domain=domain)


def _constraints(program: Program, rows: list[int], variables: list[VarData]) -> pyo.Constraint:
    """Return a Pyomo ``Constraint`` for these rows of the program, indexed by their names.

    ``variables`` holds the Pyomo variable of each of the program's columns.
    """
    row_by_name = {program.rows[row]: row for row in rows}
    matrix = program.matrix

    def rule(_: BlockData, name: str) -> tuple[object, ...] | InequalityExpression:
        """Return the named row as Pyomo takes it: (body, value), or (lower, body, upper)."""
        row = row_by_name[name]
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        body = _linear_sum(matrix.data[span].tolist(), matrix.indices[span].tolist(), variables)
        low = finite_or_none(program.row_lower[row])
        high = finite_or_none(program.row_upper[row])
        if low is None and high is None:
            return body <= np.inf  # Pyomo takes no tuple without a limit.
        if low == high:
            return body, low
        return low, body, high

    return pyo.Constraint(list(row_by_name), rule=rule)


def _linear_sum(
    coefficients: list[float], columns: list[int], variables: list[VarData]
) -> LinearExpression:
    """Return the Pyomo expression sum of coefficients[k] * variables[columns[k]]."""
    terms = [
        MonomialTermExpression((coefficient, variables[column]))
        for coefficient, column in zip(coefficients, columns, strict=True)
    ]
    if not terms:
        # An empty sum must still be an expression, or Pyomo would refuse its row as a constant.
        terms = [MonomialTermExpression((0.0, variables[0]))]
    return LinearExpression(terms)
