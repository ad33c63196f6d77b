"""Points from which a nonlinear problem's homotopy can begin."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.nonlinear.program import Program
from pyomo_lpcc.problem import Vector

TRIES, LARGEST = 18, 1e30


class Starts:
    def __init__(self, program: Program, seed: int) -> None:
        self._program, self._rng = program, np.random.default_rng(seed)
        limits = program.limits(program.ranges.relaxed)
        self._lower, self._upper = (limit[: program.size] for limit in limits)

    def completed(self, values: Vector) -> Vector:
        """Those values, with points inside the bounds for NaN, such that all terms are defined.

        If there is no such point near 0 or 1, the values are given up too.
        """
        lower, upper = self._lower, self._upper
        inset = np.minimum((upper - lower) / 2, 1.0)
        for count in range(TRIES):
            centre = count if count < 2 else self._rng.normal(1, 2 ** (count / 2 - 2), len(values))
            x = np.clip(centre, lower + inset, upper - inset)
            x = np.where(np.isnan(values), x, np.clip(values, lower, upper)) if count < 2 else x
            # Ipopt itself moves off the bounds.
            if self._is_defined(np.clip(x, lower + inset / 100, upper - inset / 100)):
                break
            # Values near the edge of the domain may only bear a smaller move.
            inside = self._program.just_inside(x, lower, upper) if count < 2 else None
            if inside is not None and self._is_defined(inside):
                break
        return x

    def near(self, x: Vector, share: float) -> Vector:
        moved = x + share * (1 + abs(x)) * self._rng.uniform(-1, 1, len(x))
        inset = np.minimum((self._upper - self._lower) / 4, share / 10)
        return np.clip(moved, self._lower + inset, self._upper - inset)

    def _is_defined(self, x: Vector) -> bool:
        gradient, jacobian = self._program.slopes(x)
        return bool((abs(np.r_[self._program.z(x), gradient, jacobian.data]) < LARGEST).all())
