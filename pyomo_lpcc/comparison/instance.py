"""The problem in a JSON instance file."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.comparison.fields import Fields
from pyomo_lpcc.problem import LPCC, Indices, ModelError, Vector

LARGEST_DIMENSION = 50_000_000
_MATRIX = ("shape", "row", "col", "value")
_BESIDE_MATRIX = {
    "rows": ("lower", "upper"),
    "left": ("offset",),
    "right": ("offset",),
    "hessian": (),
}
_PROBLEM = ("sense", "cost", "constant", "lower", "upper", "integer", *_BESIDE_MATRIX)
_SHAPING = (*_PROBLEM, *_MATRIX, "matrix", "offset")


def problem_in(data: Fields) -> tuple[LPCC, int]:
    """The problem as a minimisation, and the sign that made it one."""
    data.expect((*_PROBLEM, "name", "reference"))
    sign = {"min": 1, "max": -1}.get(str(data["sense"]).strip().lower())
    if sign is None:
        raise data.fault("sense", f"sense is {data['sense']!r}, and must be 'min' or 'max'.")
    cost = sign * numbers(data, "cost")
    parts = {
        "constant": sign * numbers(data, "constant") if data.has("constant") else 0.0,
        "lower": numbers(data, "lower", -np.inf),
        "upper": numbers(data, "upper", np.inf),
        "rows": _matrix(data, "rows"),
        "row_lower": numbers(data["rows"], "lower", -np.inf),
        "row_upper": numbers(data["rows"], "upper", np.inf),
        "hessian": sign * _matrix(data, "hessian") if data.get("hessian") else None,
        "integer": _integers(data, cost.size) if data.get("integer") else (),
    }
    for side in ("left", "right"):
        parts[side] = _matrix(data, side)
        if data[side]["offset"] is not None:
            parts[f"{side}_offset"] = numbers(data[side], "offset")
    try:
        return LPCC(cost, **parts), sign
    except ModelError as error:
        subject = re.split("[^a-z]", str(error))[0]  # each complaint starts with its argument
        raise data.fault("rows" if subject == "row" else subject, str(error)) from error


def numbers(data: Fields, key: str, null: float = np.nan) -> Vector:
    values = data[key]
    if isinstance(values, list):
        values = [null if value is None else value for value in values]
    try:
        return np.array(values, float)
    except (ValueError, TypeError) as error:
        raise data.fault(key, f"{key!r} must hold numbers: {error}.") from error


def _whole(data: Fields, key: str, most: int) -> Indices:
    values = numbers(data, key)
    if values.ndim != 1 or any(isinstance(value, bool) for value in data[key]):
        raise data.fault(key, f"{key!r} must be a list of whole numbers.")
    wrong = values[(values != np.round(values)) | (values < 0) | (values > most)]
    if wrong.size:
        complaint = f"{key!r} holds {wrong[0]:g}, which is not a whole number from 0 to {most:,}."
        raise data.fault(key, complaint)
    return values.astype(np.intp)


def _integers(data: Fields, size: int) -> Indices:
    indices = _whole(data, "integer", size - 1)
    if len(indices) == size > len(set(indices)) and indices.max() <= 1:
        raise data.fault("integer", "'integer' must list indices, and not a 0 or 1 for each.")
    return indices


def _matrix(data: Fields, key: str) -> Any:
    part = data.part(key)
    is_flat = part.has("shape")
    part.expect((*(_MATRIX if is_flat else ["matrix"]), *_BESIDE_MATRIX[key]), _SHAPING)
    matrix = part if is_flat else part.part("matrix").expect(_MATRIX, _SHAPING)
    shape = _whole(matrix, "shape", LARGEST_DIMENSION).tolist()
    if len(shape) != 2:
        raise matrix.fault("shape", "'shape' must hold two numbers.")
    rows, columns = _whole(matrix, "row", shape[0] - 1), _whole(matrix, "col", shape[1] - 1)
    values = numbers(matrix, "value")
    if not rows.shape == columns.shape == values.shape:
        raise matrix.fault("value", "'row', 'col' and 'value' must be lists of one length.")
    return sp.coo_array((values, (rows, columns)), shape=tuple(shape))
