"""What a solve found, and how sure of it the solver is."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

from pyomo_lpcc.homotopy.curve import Curve
from pyomo_lpcc.homotopy.path import Path
from pyomo_lpcc.problem import Multipliers, Vector

Status = Literal[
    "optimal",
    "locally_optimal",
    "feasible",
    "approximate",
    "infeasible",
    "unbounded",
    "no_solution",
]
Stationarity = Literal["strong", "B"]
# Both are in the order of the route.
Stage = Literal[
    "relaxation", "warm start", "followers", "first curve", "more starts", "search", "mip", "scip"
]
Finish = Literal["endpoint", "piece LP", "repair", "descent", "ipopt"]
Stop = Literal["time limit", "interrupt"]


@dataclass(frozen=True)
class Solution:
    """A point, checked against the original problem."""

    z: Vector
    objective: float
    violation: float
    multipliers: Multipliers
    dual_residual: float
    stationarity: Stationarity | None
    stage: Stage
    finish: Finish


@dataclass(frozen=True)
class Gain:
    """The best objective and bound after ``move`` had improved one, ``seconds`` into the solve."""

    move: str
    seconds: float
    objective: float | None
    bound: float | None

    @property
    def gap(self) -> float | None:
        return _gap(self.objective, self.bound)


def _gap(objective: float | None, bound: float | None) -> float | None:
    if objective is None or bound is None:
        return None
    return abs(objective - bound) / max(1.0, abs(objective))


@dataclass(frozen=True)
class Result:
    """``solutions`` is best first, and the properties describe the best, or are None."""

    status: Status
    message: str
    solutions: tuple[Solution, ...] = ()
    bound: float | None = None
    relaxation: float | None = None
    stopped_by: Stop | None = None
    conflict: tuple[str, ...] = ()
    ray: tuple[Vector, Vector] | None = None
    curves: tuple[Curve, ...] = ()
    path: Path | None = None
    nodes: int = 0
    factorisation: str | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    reformulation: str | None = None
    history: tuple[Gain, ...] = ()

    @property
    def z(self) -> Vector | None:
        return self.solutions[0].z if self.solutions else None

    @property
    def objective(self) -> float | None:
        return self.solutions[0].objective if self.solutions else None

    @property
    def violation(self) -> float | None:
        return self.solutions[0].violation if self.solutions else None

    @property
    def multipliers(self) -> Multipliers | None:
        return self.solutions[0].multipliers if self.solutions else None

    @property
    def dual_residual(self) -> float | None:
        return self.solutions[0].dual_residual if self.solutions else None

    @property
    def stationarity(self) -> Stationarity | None:
        return self.solutions[0].stationarity if self.solutions else None

    @property
    def stage(self) -> Stage | None:
        return self.solutions[0].stage if self.solutions else None

    @property
    def finish(self) -> Finish | None:
        return self.solutions[0].finish if self.solutions else None

    @property
    def gap(self) -> float | None:
        """The distance to the bound, relative to ``max(1, |objective|)``."""
        return _gap(self.objective, self.bound)

    @property
    def steps(self) -> int:
        return sum(curve.steps for curve in self.curves)

    @property
    def folds(self) -> int:
        return sum(curve.folds for curve in self.curves)


def result_within(results: Any) -> Result:
    """The ``Result`` in whatever one of the three interfaces returned."""
    for found in (results, vars(results).get("lpcc") if hasattr(results, "__dict__") else None):
        if isinstance(found, Result):
            return found
    found = getattr(getattr(results, "extra_info", None), "result", None)
    if not isinstance(found, Result):
        raise TypeError("Expected the results of a solve by lpcc_homotopy.")
    return found
