"""A test problem with its name and its known answer, and its conversion to and from Pyomo."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.mpec import Complementarity, complements

from pyomo_lpcc.comparison.fields import read_fields
from pyomo_lpcc.comparison.instance import read_problem, read_reference
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.problem import LPCC, finite_or_none


@dataclass(frozen=True)
class Case:
    """Hold one test problem.

    Attributes
    ----------
    name
        The name under which results are listed.
    problem
        The problem as arrays. It is always a minimisation.
    status, objective
        The known answer to ``problem``, if there is one.
    model
        The Pyomo model from which ``problem`` was read, if there is one.
    """

    name: str
    problem: LPCC
    status: str | None = None
    objective: float | None = None
    model: BlockData | None = None


# A function that builds a case. A benchmark keeps these, so that it holds one problem at a time
# and can send it to another process cheaply.
Recipe = Callable[[], Case]


def from_model(name: str, model: BlockData, best: float | None = None) -> Case:
    """Return the case of a Pyomo model. ``best`` is its best known value, in its own sense."""
    extraction = extract(model)
    objective = None if best is None else extraction.sign * best
    return Case(name, extraction.problem, objective=objective, model=model)


def read_case(path: Path) -> Case:
    """Read a JSON instance file. A maximisation is negated, and so is its reference value."""
    data = read_fields(path)
    problem, sign = read_problem(data)
    status, objective = read_reference(data)
    if objective is not None:
        objective = sign * objective
    name = str(data.get("name")) if data.get("name") else path.stem
    return Case(name, problem, status, objective)


def to_pyomo(problem: LPCC) -> pyo.ConcreteModel:
    """Write a problem as a Pyomo model, with the components z, objective, row and pair."""
    m = pyo.ConcreteModel()
    m.z = pyo.Var(
        range(problem.size),
        bounds=lambda _, j: (finite_or_none(problem.lower[j]), finite_or_none(problem.upper[j])),
    )
    z = list(m.z.values())
    for j in problem.integer:
        z[j].domain = pyo.Integers

    linear = _row_expression(sp.csr_array(problem.cost[None]), 0, z) + problem.constant
    quadratic = 0
    if problem.hessian is not None:
        curved_columns = np.unique(problem.hessian.indices).tolist()
        quadratic = sum(z[j] * _row_expression(problem.hessian, j, z) / 2 for j in curved_columns)
    m.objective = pyo.Objective(expr=linear + quadratic)

    @m.Constraint(range(len(problem.row_lower)))
    def row(_: BlockData, i: int) -> tuple[float | None, NumericValue, float | None]:
        """Return row i between its two limits."""
        body = _row_expression(problem.rows, i, z)
        return finite_or_none(problem.row_lower[i]), body, finite_or_none(problem.row_upper[i])

    def pair(_: BlockData, i: int) -> object:
        """Return the complementarity of the two sides of pair i."""
        left = _row_expression(problem.left, i, z) + float(problem.left_offset[i])
        right = _row_expression(problem.right, i, z) + float(problem.right_offset[i])
        return complements(left >= 0, right >= 0)

    m.pair = Complementarity(range(problem.pairs), rule=pair)
    return m


def _row_expression(matrix: sp.csr_array, row: int, z: list[VarData]) -> NumericValue:
    """Return one row of the matrix times the variables z, as a Pyomo expression."""
    entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
    coefficients = matrix.data[entries].tolist()
    columns = matrix.indices[entries].tolist()
    if not columns:
        # Pyomo refuses a constraint whose body is a plain number.
        return 0.0 * z[0]
    return sum(k * z[j] for k, j in zip(coefficients, columns, strict=True))
