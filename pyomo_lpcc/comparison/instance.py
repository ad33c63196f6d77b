"""Turn the fields of a JSON instance file into a problem. docs/files.md describes the format."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.comparison.fields import Fields
from pyomo_lpcc.comparison.settings import INSTANCE_FILES
from pyomo_lpcc.problem import LPCC, Indices, ModelError, Vector

_SIGN_OF_SENSE = {"min": 1, "max": -1}
_MATRIX_KEYS = ("shape", "row", "col", "value")
# The parts of a problem that hold a matrix, each with the keys that may stand beside the matrix.
_KEYS_BESIDE_MATRIX = {
    "rows": ("lower", "upper"),
    "left": ("offset",),
    "right": ("offset",),
    "hessian": (),
}
_PROBLEM_KEYS = ("sense", "cost", "constant", "lower", "upper", "integer", *_KEYS_BESIDE_MATRIX)
# Every key that shapes a problem. Within a part that has no use for it, such a key is refused.
_SHAPING_KEYS = (*_PROBLEM_KEYS, *_MATRIX_KEYS, "matrix", "offset")


def read_problem(data: Fields) -> tuple[LPCC, int]:
    """Return the file's problem as a minimisation, and the sign (1 or -1) that made it one.

    ``data`` is the file's outermost object. A fault raises a ``ModelError`` that names its line.
    """
    data.expect((*_PROBLEM_KEYS, "name", "reference"))
    sign = _SIGN_OF_SENSE.get(str(data["sense"]).strip().lower())
    if sign is None:
        raise data.error("sense", f"sense is {data['sense']!r}, and must be 'min' or 'max'.")
    cost = sign * _numbers(data, "cost")

    arguments: dict[str, Any] = {}
    if data.has("constant"):
        arguments["constant"] = sign * _numbers(data, "constant")
    arguments["lower"] = _numbers(data, "lower", null=-np.inf)
    arguments["upper"] = _numbers(data, "upper", null=np.inf)
    arguments["rows"] = _matrix(data, "rows")
    arguments["row_lower"] = _numbers(data["rows"], "lower", null=-np.inf)
    arguments["row_upper"] = _numbers(data["rows"], "upper", null=np.inf)
    if data.get("hessian"):
        arguments["hessian"] = sign * _matrix(data, "hessian")
    if data.get("integer"):
        arguments["integer"] = _integer_columns(data, cost.size)
    for side in ("left", "right"):
        arguments[side] = _matrix(data, side)
        if data[side]["offset"] is not None:
            arguments[f"{side}_offset"] = _numbers(data[side], "offset")

    try:
        return LPCC(cost, **arguments), sign
    except ModelError as error:
        # Each of LPCC's complaints starts with the name of the argument, which gives the line.
        first_word = re.split("[^a-z]", str(error))[0]
        key = "rows" if first_word == "row" else first_word
        raise data.error(key, str(error)) from error


def read_reference(data: Fields) -> tuple[str | None, float | None]:
    """Return the known status and objective value that the file gives, each None if absent.

    The value is in the file's own sense. ``read_problem`` must have been called on ``data``.
    """
    if not data.get("reference"):
        return None, None
    reference = data.object_at("reference")
    reference.expect(("status", "objective"))
    if reference.get("objective") is None:
        return reference.get("status"), None
    objective = _numbers(reference, "objective")
    if objective.ndim:
        raise reference.error("objective", "'objective' must be one number.")
    return reference.get("status"), float(objective)


def _numbers(data: Fields, key: str, null: float = np.nan) -> Vector:
    """Return the number or the list under this key as an array, with ``null`` for JSON's null."""
    values = data[key]
    if isinstance(values, list):
        values = [null if value is None else value for value in values]
    try:
        return np.array(values, float)
    except (ValueError, TypeError) as error:
        raise data.error(key, f"{key!r} must hold numbers: {error}.") from error


def _whole_numbers(data: Fields, key: str, largest: int) -> Indices:
    """Return the list under this key, which must hold whole numbers from 0 to ``largest``."""
    values = _numbers(data, key)
    if values.ndim != 1 or any(isinstance(value, bool) for value in data[key]):
        raise data.error(key, f"{key!r} must be a list of whole numbers.")
    wrong = values[(values != np.round(values)) | (values < 0) | (values > largest)]
    if wrong.size:
        allowed = f"a whole number from 0 to {largest:,}"
        raise data.error(key, f"{key!r} holds {wrong[0]:g}, which is not {allowed}.")
    return values.astype(np.intp)


def _integer_columns(data: Fields, variables: int) -> Indices:
    """Return the indices of the integer variables, and refuse a list that is really a 0/1 mask."""
    indices = _whole_numbers(data, "integer", variables - 1)
    has_repeats = len(set(indices)) < len(indices)
    if len(indices) == variables and has_repeats and indices.max() <= 1:
        raise data.error("integer", "'integer' must list indices, and not a 0 or 1 for each.")
    return indices


def _matrix(data: Fields, key: str) -> sp.coo_array:
    """Return the matrix of the part under this key, and check the keys of that part.

    The matrix's own keys may stand in the part itself, or in an object under its key "matrix".
    """
    part = data.object_at(key)
    if part.has("shape"):
        part.expect((*_MATRIX_KEYS, *_KEYS_BESIDE_MATRIX[key]), misplaced=_SHAPING_KEYS)
        matrix = part
    else:
        part.expect(("matrix", *_KEYS_BESIDE_MATRIX[key]), misplaced=_SHAPING_KEYS)
        matrix = part.object_at("matrix")
        matrix.expect(_MATRIX_KEYS, misplaced=_SHAPING_KEYS)

    shape = _whole_numbers(matrix, "shape", INSTANCE_FILES.largest_dimension).tolist()
    if len(shape) != 2:
        raise matrix.error("shape", "'shape' must hold two numbers.")
    rows = _whole_numbers(matrix, "row", shape[0] - 1)
    columns = _whole_numbers(matrix, "col", shape[1] - 1)
    values = _numbers(matrix, "value")
    if not rows.shape == columns.shape == values.shape:
        raise matrix.error("value", "'row', 'col' and 'value' must be lists of one length.")
    return sp.coo_array((values, (rows, columns)), shape=tuple(shape))
