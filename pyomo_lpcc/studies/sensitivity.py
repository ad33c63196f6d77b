"""How the objective moves with a parameter, at the local solution that the model holds.

The model is solved again a short step to each side, on the pieces through that solution. Those
keep every side at zero whose partner is positive. A follower's multipliers may not be unique, and
the model does not keep them, so they decide nothing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import value

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.guest import on_own_thread
from pyomo_lpcc.modelling.components import holding, label
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import Mask, ModelError, Vector
from pyomo_lpcc.reductions.big_m import find_pairs, with_pairs
from pyomo_lpcc.reductions.solver_input import Memory, SolverInput
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.solve import run_solver
from pyomo_lpcc.studies.arguments import members
from pyomo_lpcc.studies.restriction import restricted_to

# As shares of the parameter. The second is for when the first has passed a kink.
STEPS = (1e-4, 3e-6)
# Two slopes agree if they differ by no more than this share.
AGREE = 1e-3
# Where the third value is taken, as a share of the step. No round number lies there.
THIRD = 0.382
POSITIVE, NEARBY = 1e-6, 1e-2
OPTIONS = Options(effort=0.125, optimality_tolerance=1e-11, feasibility_tolerance=1e-8)


@dataclass(frozen=True)
class Sensitivity:
    """``down`` and ``up`` are the left and right derivatives, or None where there is none."""

    name: str
    value: float
    down: float | None
    up: float | None
    message: str


def sensitivity(model: Any, parameters: Any) -> list[Sensitivity]:
    """One record for each mutable Param or fixed Var, or member of one. The model is unchanged."""
    chosen, found = members(model, parameters), extract(model)
    if found.objective is None:
        raise ModelError("The model has no active objective, so there is nothing to differentiate.")
    for variable in (v for v in found.variables if v.value is None):
        raise ModelError(f"{label(variable)} has no value. Solve the model first.")
    solution = _Solution(model, found.sign * value(found.objective))
    given, z, is_known = solution.read()
    reach = np.where(is_known, POSITIVE * (1 + abs(z)), np.inf)
    if _solved(restricted_to(given, z - reach, z + reach), z) is None:
        raise ModelError("The model's values are not feasible. Solve it as it now stands, first.")
    records = []
    for parameter in chosen:
        down, up = (solution.slope(parameter, way) for way in (-1.0, 1.0))
        down, up = (None if x is None else float(found.sign * x) + 0.0 for x in (down, up))
        lost = " or ".join(word for word, x in (("fall", down), ("rise", up)) if x is None)
        if lost and solution.is_beaten:
            message = "A point near this one is better. Solve the model as it now stands."
        elif down is None or up is None:
            message = f"The point does not survive a {lost}: no solution near it is left."
        else:
            noise = solution.noise(_steps(parameter)[0])
            message = "" if _agree(down, up, noise) else "There is a kink."
        records.append(Sensitivity(parameter.name, float(parameter.value), down, up, message))
    return records


class _Solution:
    def __init__(self, model: Any, objective: float) -> None:
        self.model, self.objective, self.memory = model, objective, Memory()

    def read(self) -> tuple[SolverInput, Vector, Mask]:
        """The problem as it is now, the model's point, and which columns that point has."""
        found, clock = extract(self.model), Clock()
        z, given = found.current_values(), found.given(memory=self.memory)
        z = np.zeros(found.problem.size) if z is None else z
        is_known = np.ones(len(z), bool)
        if found.levels is not None:
            is_known[found.levels.duals[found.levels.duals >= len(found.variables)]] = False
        if big_m := on_own_thread(lambda: find_pairs(given.problem, clock), clock):
            given, z = with_pairs(given, big_m), big_m.reduce(z)
        return given, z, is_known

    def noise(self, step: float) -> float:
        """How much rounding may change a slope that is taken over ``step``."""
        return (1e-11 + 1e-13 * abs(self.objective)) / abs(step)

    def slope(self, parameter: Any, way: float) -> float | None:
        """If the pieces lead far, it stays near, unless the slope would depend on how near."""
        for radius in (np.inf, NEARBY):
            for step in way * _steps(parameter):
                found = self._slope_over(parameter, step, radius)
                if found is not None and radius < np.inf:
                    nearer = self._slope_over(parameter, step, radius / 2)
                    if nearer is None or not _agree(found, nearer, self.noise(step)):
                        continue
                if found is not None:
                    return found
        return None

    def _slope_over(self, parameter: Any, step: float, radius: float) -> float | None:
        """From two steps. If their slopes differ, a third value tells a curve from a kink."""
        moved = [self._moved(parameter, count * step) for count in (1, 2)]
        limits = _pieces(moved, radius)

        def rise(given: SolverInput) -> float:
            objective = _solved(restricted_to(given, *limits), moved[0][1])
            return np.nan if objective is None else (objective - self.objective) / step

        near, both = (rise(given) for given, _, _ in moved)
        bend = both - 2 * near
        slope, allowed = near - bend / 2, AGREE * abs(near) + self.noise(step)
        if abs(bend) <= allowed:
            return slope
        if np.isnan(bend):
            return None
        miss = rise(self._moved(parameter, THIRD * step)[0]) / THIRD - slope - THIRD * bend / 2
        return slope if abs(miss) <= AGREE * abs(bend) + self.noise(step) else None

    def _moved(self, parameter: Any, step: float) -> tuple[SolverInput, Vector, Mask]:
        with holding([(parameter, parameter.value + step)]):
            return self.read()

    @cached_property
    def is_beaten(self) -> bool:
        here = self.read()
        best = _solved(restricted_to(here[0], *_pieces([here, here], NEARBY)), here[1])
        return best is not None and best < self.objective - 1e-6 * max(1.0, abs(self.objective))


def _steps(parameter: Any) -> Vector:
    """A small parameter may be an offset near zero, or a coefficient that counts by its ratio."""
    size = abs(parameter.value) or 1.0
    return np.outer([0.1, size] if size < 0.1 else [size], STEPS).ravel()


def _pieces(
    moved: list[tuple[SolverInput, Vector, Mask]], radius: float
) -> tuple[Vector, Vector, Mask]:
    """Limits and pinned sides. The solution's sides are traced back from one and two steps away."""
    (near, z, is_known), (far, far_z, _) = moved
    sides = 2 * np.array(near.problem.sides(z)) - far.problem.sides(far_z)
    for own, matrix in zip(sides, (near.problem.left, near.problem.right), strict=True):
        own[abs(matrix) @ ~is_known > 0] = 0.0
    pinned, held = (sides > POSITIVE)[::-1], np.isin(np.arange(len(z)), near.problem.integer)
    reach = np.where(held, 0.0, np.where(is_known, radius * (1 + abs(z)), np.inf))
    return z - reach, z + reach, pinned


def _solved(given: SolverInput, z: Vector) -> float | None:
    result = run_solver(replace(given, hints=(z,)), OPTIONS, Clock(), Log())
    if result.stopped_by == "interrupt":
        raise KeyboardInterrupt
    return result.objective


def _agree(one: float, other: float, noise: float) -> bool:
    return abs(one - other) <= 1e-5 * abs(one) + noise
