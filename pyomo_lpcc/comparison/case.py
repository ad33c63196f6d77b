"""A named problem, its Pyomo model, and the JSON files that hold one."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.mpec import Complementarity, complements

from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.problem import LPCC, ModelError, finite_or_none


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
    try:
        # Given bytes, json detects UTF-8, UTF-16 and UTF-32, with or without a byte-order mark.
        return _from_json(json.loads(path.read_bytes()), path.stem)
    except KeyError as error:
        raise ModelError(
            f"{path.name} is not an instance file: it lacks the field {error}."
        ) from error
    except (ValueError, TypeError, AttributeError) as error:
        raise ModelError(f"{path.name} is not an instance file (JSON in UTF-8): {error}") from error


def _from_json(data: Any, fallback_name: str) -> Case:
    if data["sense"] not in ("min", "max"):
        raise ValueError(f"sense is {data['sense']!r}, and must be 'min' or 'max'.")
    sign = -1 if data["sense"] == "max" else 1

    def whole(values: list[float]) -> Any:
        numbers = np.array(values, float)
        if np.any(numbers % 1):
            raise ValueError("an index or a shape is not a whole number.")
        return numbers.astype(int)

    def matrix(part: str) -> Any:
        m = data[part] if "shape" in data[part] else data[part]["matrix"]
        where = whole(m["row"]), whole(m["col"])
        return sp.coo_array((np.array(m["value"], float), where), shape=tuple(whole(m["shape"])))

    def limits(values: list[float | None], absent: float) -> list[float]:
        return [absent if value is None else value for value in values]

    problem = LPCC(
        sign * np.array(data["cost"], float),
        constant=sign * float(data.get("constant", 0.0)),
        lower=limits(data["lower"], -np.inf),
        upper=limits(data["upper"], np.inf),
        rows=matrix("rows"),
        row_lower=limits(data["rows"]["lower"], -np.inf),
        row_upper=limits(data["rows"]["upper"], np.inf),
        left=matrix("left"),
        left_offset=data["left"]["offset"],
        right=matrix("right"),
        right_offset=data["right"]["offset"],
        hessian=sign * matrix("hessian") if data.get("hessian") else None,
        integer=whole(data.get("integer") or []),
    )
    reference = data.get("reference") or {}
    objective = reference.get("objective")
    name = str(data.get("name") or fallback_name)
    return Case(
        name,
        problem,
        reference.get("status"),
        None if objective is None else sign * float(objective),
    )
