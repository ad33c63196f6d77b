"""What a solve found, and how sure of it the solver is.

Pickles store these classes by name, with their fields, so neither may be renamed.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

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
# What found a point, and the last step that was applied to it. Other code relies on both lists
# being in the order in which a solve goes through them.
Stage = Literal[
    "relaxation", "warm start", "followers", "first curve", "more starts", "search", "mip", "scip"
]
Finish = Literal["endpoint", "piece LP", "repair", "descent", "ipopt"]
Stop = Literal["time limit", "interrupt"]


@dataclass(frozen=True)
class Solution:
    """One point that a solve found, checked against the original problem.

    Attributes
    ----------
    z : ndarray
        The value of each variable.
    objective : float
        The objective's value at ``z``.
    violation : float
        The most by which ``z`` violates a bound, a row, a pair or integrality.
    multipliers : Multipliers
        The Lagrange multipliers of the problem as a minimisation.
    dual_residual : float
        The largest relative error of those multipliers in the optimality conditions.
    stationarity : {"strong", "B", None}
        "B" if no feasible direction improves the objective to first order, "strong" if one set
        of multipliers shows that, and None if neither was shown.
    stage : str
        What found the point: "relaxation", "warm start", "followers", "first curve",
        "more starts", "search", "mip" or "scip".
    finish : str
        The last step applied to it: "endpoint", "piece LP", "repair", "descent" or "ipopt".

    Examples
    --------
    >>> from pyomo_lpcc import LPCC, solve
    >>> problem = LPCC([-1, -2], upper=[4, 3], left=[[1, 0]], right=[[0, 1]])
    >>> best = solve(problem).solutions[0]
    >>> best.z.tolist(), best.objective, best.stationarity
    ([0.0, 3.0], -6.0, 'strong')
    """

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
    """One entry of a solve's history: a moment at which the best point or the bound improved.

    Attributes
    ----------
    move : str
        The name of the strategy that made the improvement.
    seconds : float
        The time since the solve began.
    objective : float or None
        The best objective so far, or None if there was no point yet.
    bound : float or None
        The best proved bound so far, or None if there was no finite one yet.

    Examples
    --------
    >>> Gain("tree", seconds=0.5, objective=10.0, bound=9.0).gap
    0.1
    """

    move: str
    seconds: float
    objective: float | None
    bound: float | None

    @property
    def gap(self) -> float | None:
        """Return ``|objective - bound| / max(1, |objective|)``, or None if either is missing."""
        return _relative_gap(self.objective, self.bound)


def _relative_gap(objective: float | None, bound: float | None) -> float | None:
    """Return ``|objective - bound| / max(1, |objective|)``, or None if either is None."""
    if objective is None or bound is None:
        return None
    return abs(objective - bound) / max(1.0, abs(objective))


@dataclass(frozen=True)
class Result:
    """The outcome of a solve: its status, the points found, and what was proved.

    ``pyomo_lpcc.solve`` returns one. Through Pyomo it is ``results.lpcc`` in the classic
    interface and ``results.extra_info.result`` in the new one, and its objective values and
    bounds are then in the model's own sense. The properties from ``z`` to ``finish`` describe the
    best point, and are None if there is no point.

    Attributes
    ----------
    status : str
        "optimal" (proved globally), "locally_optimal", "feasible", "approximate" (the raw end
        of a curve, which misses the tolerance), "infeasible", "unbounded" or "no_solution".
    message : str
        A sentence or two on what was verified.
    solutions : tuple of Solution
        The best point, and then other local minima in order.
    bound : float or None
        The best proved bound on the objective, or None if it is not finite.
    relaxation : float or None
        The optimum when both sides of a pair may be positive and integers may be fractional.
    stopped_by : {"time limit", "interrupt", None}
        What cut the solve short, if anything did.
    conflict : tuple of str
        If even the relaxation is infeasible, the names of components that conflict.
    ray : (ndarray, ndarray) or None
        If the problem is unbounded, a feasible point and a direction of endless improvement.
    curves : tuple of Curve
        How each tracked homotopy curve ended.
    path : Path or None
        With ``keep_path=True``, the points along the curve that led to the answer.
    nodes : int
        How many nodes the search solved, each an LP or a QP.
    factorisation : str or None
        The kind of linear algebra that the curves used.
    seconds : dict
        The time spent in each stage and move, summed over workers.
    reformulation : str or None
        How the model was rewritten before it was solved, if it was.
    history : tuple of Gain
        The improvements of the objective and the bound, in order.

    Examples
    --------
    >>> from pyomo_lpcc import LPCC, solve
    >>> result = solve(LPCC([-1, -2], upper=[4, 3], left=[[1, 0]], right=[[0, 1]]))
    >>> result.status, result.objective, result.z.tolist()
    ('optimal', -6.0, [0.0, 3.0])
    """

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
        """Return the value of each variable at the best point."""
        return self.solutions[0].z if self.solutions else None

    @property
    def objective(self) -> float | None:
        """Return the objective's value at the best point."""
        return self.solutions[0].objective if self.solutions else None

    @property
    def violation(self) -> float | None:
        """Return the best point's largest violation of a bound, a row, a pair or integrality."""
        return self.solutions[0].violation if self.solutions else None

    @property
    def multipliers(self) -> Multipliers | None:
        """Return the best point's Lagrange multipliers, for the problem as a minimisation."""
        return self.solutions[0].multipliers if self.solutions else None

    @property
    def dual_residual(self) -> float | None:
        """Return the largest relative error of the best point's multipliers."""
        return self.solutions[0].dual_residual if self.solutions else None

    @property
    def stationarity(self) -> Stationarity | None:
        """Return "strong" or "B" if the best point was shown to be stationary in that sense."""
        return self.solutions[0].stationarity if self.solutions else None

    @property
    def stage(self) -> Stage | None:
        """Return the stage of the solve that found the best point, such as "first curve"."""
        return self.solutions[0].stage if self.solutions else None

    @property
    def finish(self) -> Finish | None:
        """Return the last step that was applied to the best point, such as "descent"."""
        return self.solutions[0].finish if self.solutions else None

    @property
    def gap(self) -> float | None:
        """Return ``|objective - bound| / max(1, |objective|)``, or None if either is missing."""
        return _relative_gap(self.objective, self.bound)

    @property
    def steps(self) -> int:
        """Return the total number of steps taken along ``curves``."""
        return sum(curve.steps for curve in self.curves)

    @property
    def folds(self) -> int:
        """Return the total number of turning points that were followed on ``curves``."""
        return sum(curve.folds for curve in self.curves)


def result_within(results: object) -> Result:
    """Return the ``Result`` in what ``solve``, or Pyomo's classic or new interface, returned."""
    if isinstance(results, Result):
        return results
    # The classic results keep it as a plain attribute, outside their container.
    found = getattr(results, "__dict__", {}).get("lpcc")
    if not isinstance(found, Result):
        extra_info = getattr(results, "extra_info", None)
        found = getattr(extra_info, "result", None)
    if not isinstance(found, Result):
        raise TypeError("Expected the results of a solve by lpcc_homotopy.")
    return found
