"""The second-order test: whether a stationary point has a direction of negative curvature."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.linalg.definite import least_curvature
from pyomo_lpcc.problem import Mask, Vector
from pyomo_lpcc.ranges import Limits, Ranges
from pyomo_lpcc.reductions.split import components, grouped

# The most variables that may be coupled in one dense test.
MOST_COUPLED = 2500
# The arithmetic allowed for testing faces one by one.
MOST_WORK, FACE_OVERHEAD = 4e9, 1e6
SMALL = 1e-9


class Curvature:
    def __init__(self, hessian: Any, ranges: Ranges) -> None:
        self.ranges, self.size, self.hessian = ranges, hessian.shape[0], hessian
        self._dense = (hessian.toarray(), ranges.matrix.toarray()) if self.size <= 200 else None

    def is_convex_with(self, held: Mask) -> bool:
        found = self._least(held)
        return found is not None and found[0] >= 0

    def search(
        self, cone: Limits, held: Mask, is_critical: Callable[[Vector], bool]
    ) -> tuple[bool, Vector | None]:
        """Whether no critical direction of the cone curves down, and else one that does, if found.

        ``held`` marks activities that no critical direction moves. The steepest one is the
        direction of least curvature in the span of some face, so the faces are tried in turn.
        """
        weak = np.flatnonzero(~held & (np.isfinite(cone[0]) | np.isfinite(cone[1])))
        budget = int(MOST_WORK / (FACE_OVERHEAD + float(self.size) ** 3)) + 3
        face = held.copy()
        # Holding whatever the last direction breached most often finds one soonest.
        for _ in range(min(len(weak) + 1, budget)):
            found = self._least(face)
            if found is None or found[0] >= 0:
                if found is not None and (face == held).all():
                    return True, None
                break
            both = [(self._breached(d, cone), d) for d in (found[1], -found[1])]
            breached, direction = min(both, key=lambda tried: tried[0].sum())
            for wrong, tried in both:
                if not wrong.any() and is_critical(tried):
                    return False, tried
            if not (breached & ~face).any():
                break
            face |= breached
        return self._try_faces(cone, held, weak, budget, is_critical)

    def _try_faces(
        self,
        cone: Limits,
        held: Mask,
        weak: Any,
        budget: int,
        is_critical: Callable[[Vector], bool],
    ) -> tuple[bool, Vector | None]:
        """A face within a convex one is convex too, so only the others have theirs tried."""
        concave: set[tuple[int, ...]] = set()
        level: list[tuple[int, ...]] = [()]
        while level:
            for extra in level:
                face = held.copy()
                face[list(extra)] = True
                found, budget = self._least(face), budget - 1
                if found is None or budget < 0:
                    return False, None
                if found[0] < 0:
                    concave.add(extra)
                    for direction in (found[1], -found[1]):
                        if not self._breached(direction, cone).any() and is_critical(direction):
                            return False, direction
            wider = (
                (*extra, i)
                for extra in level
                if extra in concave
                for i in weak.tolist()
                if not extra or i > extra[-1]
            )
            level = []
            for extra in wider:
                if concave.issuperset(combinations(extra, len(extra) - 1)) and len(level) <= budget:
                    level.append(extra)
        return True, None

    def _breached(self, direction: Vector, cone: Limits) -> Mask:
        moves = self.ranges.activities(direction)
        return (moves < cone[0] - SMALL) | (moves > cone[1] + SMALL)

    def _least(self, held: Mask) -> tuple[float, Vector] | None:
        """The least curvature with those activities still, or None if that is too large to find."""
        free, rows = np.flatnonzero(~held[: self.size]), np.flatnonzero(held[self.size :])
        least, direction = 0.0, np.zeros(self.size)
        if self._dense:
            hessian, matrix = self._dense
            least, direction[free] = least_curvature(hessian[free][:, free], matrix[rows][:, free])
            return least, direction
        hessian, matrix = self.hessian[free][:, free], self.ranges.matrix[rows][:, free]
        links = sp.vstack([matrix, abs(hessian) + sp.eye_array(len(free))], format="csr")
        count, label = components(links)
        of_column, of_row = label[: len(free)], label[len(free) :][: len(rows)]
        columns_in, rows_in = grouped(of_column, count), grouped(of_row, count)
        for group in np.unique(of_column[hessian.indices]):
            columns = columns_in[group]
            if len(columns) > MOST_COUPLED:
                return None
            value, vector = least_curvature(
                hessian[columns][:, columns].toarray(), matrix[rows_in[group]][:, columns].toarray()
            )
            if value < 0:
                least, direction[free[columns]] = value, vector
                break
        return least, direction
