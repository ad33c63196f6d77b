"""Makes starting points for Ipopt that lie within the bounds and where every term is defined."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_lpcc.nonlinear.program import Program
from pyomo_lpcc.nonlinear.settings import STARTS
from pyomo_lpcc.problem import Vector


class Starts:
    """Makes valid and perturbed starts for a program, with random numbers from one seed."""

    def __init__(self, program: Program, seed: int) -> None:
        """Note the variables' bounds in the relaxation, and seed the random starts."""
        self._program = program
        self._rng = np.random.default_rng(seed)
        self._lower, self._upper = program.variable_bounds()
        # How far inside its bounds a value that is made up must lie.
        self._inset = np.minimum((self._upper - self._lower) / 2, STARTS.inset)

    def where_defined(self, values: Vector) -> Vector:
        """Return a start at which all terms are defined, from values that may hold NaN.

        Each NaN is replaced by a value near 0, or else near 1. If neither will do, the given values
        are dropped and random points are tried. If all fail, the last one is returned.
        """
        given = np.clip(values, self._lower, self._upper)
        for filler in (0.0, 1.0):
            x = np.where(np.isnan(values), self._well_inside(filler), given)
            if self._is_defined_off_bounds(x):
                return x
            # Values near the edge of the domain may only bear a smaller move off the bounds.
            inside = self._program.just_inside(x, self._lower, self._upper)
            if inside is not None and self._is_defined(inside):
                return x
        for x in self._random_points():
            if self._is_defined_off_bounds(x):
                break
        return x

    def near(self, x: Vector, share: float) -> Vector:
        """Return a random point inside the bounds, about ``share * (1 + |x|)`` from x at most."""
        moved = x + share * (1 + abs(x)) * self._rng.uniform(-1, 1, len(x))
        inset = np.minimum((self._upper - self._lower) / 4, share / 10)
        return np.clip(moved, self._lower + inset, self._upper - inset)

    def _random_points(self) -> Iterator[Vector]:
        """Yield points inside the bounds that are drawn around 1, with an ever wider spread."""
        for attempt in range(STARTS.random_points):
            spread = STARTS.first_spread * 2 ** (attempt / 2)
            yield self._well_inside(self._rng.normal(1, spread, self._program.size))

    def _well_inside(self, x: Vector | float) -> Vector:
        """Return the point nearest to ``x`` that keeps the inset from every bound."""
        return np.clip(x, self._lower + self._inset, self._upper - self._inset)

    def _is_defined_off_bounds(self, x: Vector) -> bool:
        """Return whether all terms are defined once x is moved off its bounds, as Ipopt will do."""
        margin = self._inset / 100
        return self._is_defined(np.clip(x, self._lower + margin, self._upper - margin))

    def _is_defined(self, x: Vector) -> bool:
        """Return whether all terms and first derivatives at x are numbers of a usable size."""
        gradient, jacobian = self._program.slopes(x)
        numbers = np.r_[self._program.z(x), gradient, jacobian.data]
        return bool((abs(numbers) < STARTS.largest_number).all())
