"""Searches a cone of directions for one along which a quadratic objective curves down.

The cone limits the changes in the *activities*, which are the variables and then the rows. A *face*
of it holds some activities still. If any direction of the cone has d'Hd < 0, then the one that
curves down most lies inside some face, and there it is the eigenvector of least curvature of H
over that face's span. So the faces are tried in turn, as far as a budget allows.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.linalg.definite import least_curvature
from pyomo_lpcc.pieces.settings import SECOND_ORDER
from pyomo_lpcc.problem import Indices, Mask, Vector
from pyomo_lpcc.ranges import Limits, Ranges
from pyomo_lpcc.reductions.split import components, grouped

# The activities that a face holds still beyond those that are always held, in increasing order.
Face = tuple[int, ...]


class LeastCurvature(NamedTuple):
    """A negative curvature and its direction of length one, or a curvature of zero if none is."""

    curvature: float
    direction: Vector


class CurvatureOutcome(NamedTuple):
    """Whether no direction curves down, and else one that does. (False, None) is undecided."""

    is_proved: bool
    direction: Vector | None


class Curvature:
    """Tests the curvature of one Hessian on the faces of a problem's feasible set."""

    def __init__(self, hessian: sp.csr_array, ranges: Ranges) -> None:
        """Keep the Hessian and the constraints, with dense copies if they are small."""
        self.hessian = hessian
        self.ranges = ranges
        self.size = hessian.shape[0]
        self._dense = None
        if self.size <= SECOND_ORDER.most_variables_for_dense:
            self._dense = hessian.toarray(), ranges.matrix.toarray()

    def is_convex_with(self, held: Mask) -> bool:
        """Return whether the objective is proved convex while the marked activities stay still."""
        least = self._least(held)
        return least is not None and least.curvature >= 0

    def search(
        self, cone: Limits, held: Mask, is_critical: Callable[[Vector], bool]
    ) -> CurvatureOutcome:
        """Look for a direction in the cone that curves down and passes the test ``is_critical``.

        ``held`` marks activities that no such direction moves. A greedy search comes first, which
        holds whatever the last direction breached, since that most often finds one soonest. Then
        all faces are tried. The outcome has the direction if one is found. Otherwise ``is_proved``
        says whether none exists, or the search gave up.
        """
        one_sided = np.flatnonzero(~held & (np.isfinite(cone[0]) | np.isfinite(cone[1])))
        operations_per_face = SECOND_ORDER.operations_overhead + float(self.size) ** 3
        budget = int(SECOND_ORDER.operations / operations_per_face) + SECOND_ORDER.least_faces
        still = held.copy()
        for _ in range(min(len(one_sided) + 1, budget)):
            least = self._least(still)
            if least is None:
                break
            if least.curvature >= 0:
                if (still == held).all():
                    return CurvatureOutcome(is_proved=True, direction=None)
                break
            direction = self._usable_sign(least.direction, cone, is_critical)
            if direction is not None:
                return CurvatureOutcome(is_proved=False, direction=direction)
            forwards = self._breached(least.direction, cone)
            backwards = self._breached(-least.direction, cone)
            breached = min(forwards, backwards, key=np.count_nonzero)
            if not (breached & ~still).any():
                break
            still |= breached
        return self._search_all_faces(cone, held, one_sided, budget, is_critical)

    def _search_all_faces(
        self,
        cone: Limits,
        held: Mask,
        one_sided: Indices,
        budget: int,
        is_critical: Callable[[Vector], bool],
    ) -> CurvatureOutcome:
        """Try up to ``budget`` faces for a critical direction that curves down, the largest first.

        Each face holds the ``held`` activities still, and some of the ``one_sided`` ones. The
        objective is convex on every face within a convex one, so those are skipped. A direction is
        critical if it passes ``is_critical``. Without one, ``is_proved`` says whether all faces
        were ruled out.
        """
        nonconvex: set[Face] = set()
        faces: list[Face] = [()]
        while faces:
            for face in faces:
                still = held.copy()
                still[list(face)] = True
                least = self._least(still)
                budget -= 1
                if least is None or budget < 0:
                    return CurvatureOutcome(is_proved=False, direction=None)
                if least.curvature < 0:
                    nonconvex.add(face)
                    direction = self._usable_sign(least.direction, cone, is_critical)
                    if direction is not None:
                        return CurvatureOutcome(is_proved=False, direction=direction)
            faces = _smaller_faces(faces, nonconvex, one_sided.tolist(), budget + 1)
        return CurvatureOutcome(is_proved=True, direction=None)

    def _usable_sign(
        self, direction: Vector, cone: Limits, is_critical: Callable[[Vector], bool]
    ) -> Vector | None:
        """Return the direction or its negative, whichever is in the cone and critical, or None."""
        for signed in (direction, -direction):
            if not self._breached(signed, cone).any() and is_critical(signed):
                return signed
        return None

    def _breached(self, direction: Vector, cone: Limits) -> Mask:
        """Mark the activities that a direction moves in a way that the cone forbids."""
        lower, upper = cone
        changes = self.ranges.activities(direction)
        return (changes < lower - SECOND_ORDER.no_change) | (
            changes > upper + SECOND_ORDER.no_change
        )

    def _least(self, held: Mask) -> LeastCurvature | None:
        """Find a direction that curves down while the marked activities stay still, if any does.

        Return None if too many variables are coupled for the test.
        """
        free = np.flatnonzero(~held[: self.size])
        held_rows = np.flatnonzero(held[self.size :])
        if self._dense is None:
            return self._least_by_groups(free, held_rows)
        hessian, matrix = self._dense
        curvature, on_free = least_curvature(hessian[free][:, free], matrix[held_rows][:, free])
        direction = np.zeros(self.size)
        direction[free] = on_free
        return LeastCurvature(curvature, direction)

    def _least_by_groups(self, free: Indices, held_rows: Indices) -> LeastCurvature | None:
        """Test each group of ``free`` variables that the Hessian or the held rows couple.

        Return the first negative curvature found, or zero if there is none, or None if a group is
        too large for a dense test.
        """
        hessian = self.hessian[free][:, free]
        matrix = self.ranges.matrix[held_rows][:, free]
        links = sp.vstack([matrix, abs(hessian) + sp.eye_array(len(free))], format="csr")
        count, labels = components(links)
        group_of_column = labels[: len(free)]
        group_of_row = labels[len(free) : len(free) + len(held_rows)]
        columns_of_group = grouped(group_of_column, count)
        rows_of_group = grouped(group_of_row, count)
        direction = np.zeros(self.size)
        for group in np.unique(group_of_column[hessian.indices]):
            columns = columns_of_group[group]
            if len(columns) > SECOND_ORDER.most_coupled:
                return None
            own_hessian = hessian[columns][:, columns].toarray()
            own_rows = matrix[rows_of_group[group]][:, columns].toarray()
            curvature, on_group = least_curvature(own_hessian, own_rows)
            if curvature < 0:
                direction[free[columns]] = on_group
                return LeastCurvature(curvature, direction)
        return LeastCurvature(curvature=0.0, direction=direction)


def _smaller_faces(
    faces: list[Face], nonconvex: set[Face], activities: list[int], most: int
) -> list[Face]:
    """Return up to ``most`` faces that hold one more of ``activities`` still than ``faces`` do.

    A face is listed only if each face that holds one activity fewer is in ``nonconvex``. A face is
    the sorted tuple of the variables and rows that it holds still.
    """
    smaller: list[Face] = []
    for face in faces:
        if face not in nonconvex:
            continue
        for activity in activities:
            if face and activity <= face[-1]:
                continue  # each set is built once, in increasing order
            extended = (*face, activity)
            if nonconvex.issuperset(combinations(extended, len(face))):
                smaller.append(extended)
                if len(smaller) >= most:
                    return smaller
    return smaller
