"""A named problem, its Pyomo model, and the JSON files that hold one."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.mpec import Complementarity, complements

from pyomo_lpcc.comparison.fields import read_fields
from pyomo_lpcc.comparison.instance import numbers, problem_in
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.problem import LPCC, finite_or_none


@dataclass(frozen=True)
class Case:
    """``status`` and ``objective`` are the known answer, if there is one.

    The objective is that of ``problem``, a minimisation, which was read from ``model`` if any.
    """

    name: str
    problem: LPCC
    status: str | None = None
    objective: float | None = None
    model: Any = None


def from_model(name: str, model: Any, best: float | None = None) -> Case:
    """``best`` is in the model's own sense."""
    extraction = extract(model)
    return Case(
        name, extraction.problem, None, None if best is None else extraction.sign * best, model
    )


def to_pyomo(problem: LPCC) -> Any:
    """A model with the variables ``z``, the constraints ``row`` and the pairs ``pair``."""
    m = pyo.ConcreteModel()
    m.z = pyo.Var(
        range(problem.size),
        bounds=lambda _, j: (finite_or_none(problem.lower[j]), finite_or_none(problem.upper[j])),
    )
    z = list(m.z.values())
    for j in problem.integer:
        z[j].domain = pyo.Integers

    def body(matrix: Any, i: int) -> Any:
        span = slice(matrix.indptr[i], matrix.indptr[i + 1])
        terms = list(zip(matrix.data[span].tolist(), matrix.indices[span].tolist(), strict=True))
        return sum(a * z[j] for a, j in terms or [(0.0, 0)])

    curved = [] if problem.hessian is None else np.unique(problem.hessian.indices).tolist()
    quadratic = sum(z[j] * body(problem.hessian, j) / 2 for j in curved)
    linear = body(sp.csr_array(problem.cost[None]), 0) + problem.constant
    m.objective = pyo.Objective(expr=linear + quadratic)
    m.row = pyo.Constraint(
        range(len(problem.row_lower)),
        rule=lambda _, i: (
            finite_or_none(problem.row_lower[i]),
            body(problem.rows, i),
            finite_or_none(problem.row_upper[i]),
        ),
    )
    m.pair = Complementarity(
        range(problem.pairs),
        rule=lambda _, i: complements(
            body(problem.left, i) + float(problem.left_offset[i]) >= 0,
            body(problem.right, i) + float(problem.right_offset[i]) >= 0,
        ),
    )
    return m


def read_case(path: Path) -> Case:
    """Read an instance file. A maximisation is negated, and its reference value too."""
    data = read_fields(path)
    problem, sign = problem_in(data)
    name = str(data.get("name") or path.stem)
    if not data.get("reference"):
        return Case(name, problem)
    reference = data.part("reference").expect(("status", "objective"))
    if reference.get("objective") is None:
        return Case(name, problem, reference.get("status"))
    objective = numbers(reference, "objective")
    if objective.ndim:
        raise reference.fault("objective", "'objective' must be one number.")
    return Case(name, problem, reference.get("status"), sign * float(objective))
