"""Remove a solver's noise from a point, by putting it exactly on the limits that it nearly meets.

A solver may leave a variable 1e-8 from a limit that is active in truth, and a slope depends on
which limits are active. No tolerance alone can tell that from a limit that is close but slack. So a
guess is tested: the point is projected onto all the limits that it nearly meets, and the guess
stands if the result is feasible to rounding and no worse. If not, a tighter tolerance is tried.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_lpcc.problem import Vector
from pyomo_lpcc.studies.problem_data import ActiveSet, ProblemData
from pyomo_lpcc.studies.settings import SNAPPING


def snapped(data: ProblemData, z: Vector) -> Vector:
    """Return ``z`` moved exactly onto the limits that it nearly meets, or ``z`` if that fails.

    This removes a solver's noise. Ever tighter meanings of "nearly" are tried, until the moved
    point is feasible and its objective is no worse than noise explains.
    """
    scales = data.scales(z) + SNAPPING.least_scale
    for share in SNAPPING.noise_shares:
        face = data.active_set(z, share * scales)
        projected = projected_onto(data, face, z)
        loss = data.objective(projected) - data.objective(z)
        allowed_loss = share * data.gradient_terms(z) @ (abs(z) + SNAPPING.least_scale)
        if loss <= allowed_loss and is_on_face(data, face, projected):
            return projected
    return z


def is_on_face(data: ProblemData, face: ActiveSet, z: Vector) -> bool:
    """Return whether ``z`` is on the limits of ``face`` and within all others, to rounding."""
    tolerance = abs(data.matrix) @ data.errors(z)
    level = data.matrix @ z
    on_face = data.held_at(face)
    return bool(np.all((level >= on_face.lower - tolerance) & (level <= on_face.upper + tolerance)))


def projected_onto(data: ProblemData, face: ActiveSet, z: Vector) -> Vector:
    """Return the point nearest to ``z`` at which the activities of ``face`` are on their limits.

    Variables on a bound are set to it. The others are then corrected to meet the rows and sides.
    """
    is_active = face.at_lower | face.at_upper
    targets = np.where(face.at_lower, data.lower, data.upper)
    is_on_bound = is_active[: data.size]
    point = np.where(is_on_bound, targets[: data.size], z)

    rows = data.size + np.flatnonzero(is_active[data.size :])
    free = np.flatnonzero(~is_on_bound)
    equations = data.matrix[rows]
    if len(rows) and len(free):
        point[free] += _least_change(equations[:, free], targets[rows] - equations @ point)
    return point


def _least_change(matrix: sp.csr_array, residual: Vector) -> Vector:
    """Return the shortest x, in equilibrated units, with ``matrix @ x = residual``.

    The rows may be dependent, so the system ``[[I, A'], [A, -delta I]]`` is factored with a small
    delta, whose effect is then removed by iterative refinement.
    """
    row_count, column_count = matrix.shape
    row_scale, column_scale = _equilibrating_scales(matrix)
    scaled = sp.diags_array(row_scale) @ matrix @ sp.diags_array(column_scale)
    regularisation = -SNAPPING.regularisation * sp.eye_array(row_count)
    blocks = [[sp.eye_array(column_count), scaled.T], [scaled, regularisation]]
    factors = splu(sp.block_array(blocks, format="csc"))

    change = np.zeros(column_count)
    for _ in range(SNAPPING.refinements):
        remaining = row_scale * (residual - matrix @ change)
        solution = factors.solve(np.r_[np.zeros(column_count), remaining])
        change += column_scale * solution[:column_count]
    return change


def _equilibrating_scales(matrix: sp.csr_array) -> tuple[Vector, Vector]:
    """Return factors for the rows and the columns that bring their entries close to 1.

    Each pass divides every row, and then every column, by the geometric mean of its entries.
    """
    entries = matrix.tocoo()
    entries.eliminate_zeros()
    logarithms = np.log(abs(entries.data))
    row_count, column_count = matrix.shape
    row_lengths = np.maximum(np.bincount(entries.row, minlength=row_count), 1)
    column_lengths = np.maximum(np.bincount(entries.col, minlength=column_count), 1)
    row_logs = np.zeros(row_count)
    column_logs = np.zeros(column_count)
    for _ in range(SNAPPING.scaling_passes):
        row_sums = np.bincount(entries.row, logarithms + column_logs[entries.col], row_count)
        row_logs = -row_sums / row_lengths
        column_sums = np.bincount(entries.col, logarithms + row_logs[entries.row], column_count)
        column_logs = -column_sums / column_lengths
    return np.exp(row_logs), np.exp(column_logs)
