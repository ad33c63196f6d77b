"""The LPCC in SCIP, with one SOS1 constraint for each pair and no big-M."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.scip_errors import errors_hidden
from pyomo_lpcc.optional import require
from pyomo_lpcc.problem import LPCC, Vector, finite_or_none, whole_bounds

FAILED = "failed"
# In numerical trouble SCIP tightens its LP tolerances a thousandfold. Below 1e-10 its LP solver
# refuses, and says so on the process's stderr, so they must not start below 1e-7.
QUIET = {"constraints/nonlinear/tightenlpfeastol": False, "propagating/obbt/dualfeastol": 1e-7}
# SoPlex's own presolve reports its numerical trouble there too.
QUIET["lp/presolving"] = False
# The derivatives for SCIP's NLP solver crash the process on the 65th thread that uses them, and
# each solve has a new thread.
SAFE = {"nlp/disable": True}


@dataclass(frozen=True)
class ScipOutcome:
    status: str  # SCIP's own word, or FAILED
    z: Vector | None
    bound: float  # leaves out the objective's constant
    nodes: int

    @property
    def stopped(self) -> bool:
        return self.status in ("timelimit", "userinterrupt", "nodelimit")


def solve_with_scip(
    problem: LPCC,
    clock: Clock,
    incumbent: Vector | None = None,
    settings: dict[str, Any] | None = None,
    tell: Callable[[int], None] | None = None,
    floor: float = -np.inf,
) -> ScipOutcome:
    """Minimise the greater of the objective and ``floor``. ``tell`` hears the count of nodes."""
    stated = _Statement(problem, floor, clock)
    model = stated.model
    # Ctrl-C stays with the application, and reaches SCIP through the clock.
    model.setParams({"misc/catchctrlc": False, **QUIET, **SAFE, **(settings or {})})
    if incumbent is not None:
        stated.start_from(incumbent)
    _listen(model, clock, tell)
    model.setParam("limits/time", min(clock.remaining(), 1e20))
    try:
        with errors_hidden():
            model.optimizeNogil()
    except Exception as error:  # PySCIPOpt has no class of its own for SCIP's failures
        if not str(error).startswith("SCIP"):
            raise
        return ScipOutcome(FAILED, None, -np.inf, 0)
    best = np.array([model.getVal(v) for v in stated.z]) if model.getNSols() else None
    bound, status = model.getDualbound(), model.getStatus()
    if model.isInfinity(abs(bound)):
        bound = np.inf if status == "infeasible" else -np.inf
    return ScipOutcome(status, best, bound, model.getNTotalNodes())


class _Statement:
    def __init__(self, problem: LPCC, floor: float, clock: Clock) -> None:
        self.problem, self.floor, self.clock = problem, floor, clock
        self.scip = require("pyscipopt")
        self.model = model = self.scip.Model()
        model.hideOutput()
        kinds = np.full(problem.size, "C")
        whole, lower, upper = problem.integer, problem.lower.copy(), problem.upper.copy()
        kinds[whole] = "I"
        lower[whole], upper[whole] = whole_bounds(lower[whole], upper[whole])
        plain = floor == -np.inf and problem.hessian is None
        columns = zip(plain * problem.cost, lower, upper, kinds, strict=True)
        self.z = [
            model.addVar(vtype=str(kind), lb=finite_or_none(low), ub=finite_or_none(high), obj=c)
            for c, low, high, kind in columns
        ]
        self.level = None if plain else self._add_level()
        for i, limits in enumerate(zip(problem.row_lower, problem.row_upper, strict=True)):
            if np.isfinite(limits).any():
                body = self._body(problem.rows, i)
                model.addCons(self.scip.ExprCons(body, *map(finite_or_none, limits)))
        self.sides = [[model.addVar(lb=0) for _ in range(problem.pairs)] for _ in range(2)]
        for i, (a, b) in enumerate(zip(*self.sides, strict=True)):
            model.addCons(a - self._body(problem.left, i) == problem.left_offset[i])
            model.addCons(b - self._body(problem.right, i) == problem.right_offset[i])
            model.addConsSOS1([a, b])

    def _add_level(self) -> Any:
        """A variable that is at least the objective and the floor, to minimise instead."""
        problem, z = self.problem, self.z
        level = self.model.addVar(lb=finite_or_none(self.floor), obj=1.0)
        terms = [problem.cost[j] * z[j] for j in np.flatnonzero(problem.cost)]
        if problem.hessian is not None:
            curved = np.unique(problem.hessian.indices)
            terms += [0.5 * z[j] * self._body(problem.hessian, j) for j in curved]
        self.model.addCons(self.scip.quicksum(terms) - level <= 0)
        return level

    def _body(self, matrix: Any, i: int) -> Any:
        self.clock.check()
        span = slice(matrix.indptr[i], matrix.indptr[i + 1])
        terms = zip(matrix.data[span].tolist(), matrix.indices[span].tolist(), strict=True)
        return self.scip.quicksum(a * self.z[j] for a, j in terms)

    def start_from(self, z: Vector) -> None:
        left, right = self.problem.sides(z)
        values = np.r_[z, left * (left > right), right * (right >= left)]
        start = self.model.createSol()
        for variable, value in zip([*self.z, *self.sides[0], *self.sides[1]], values, strict=True):
            self.model.setSolVal(start, variable, value)
        if self.level is not None:
            value = self.problem.objective(z) - self.problem.constant
            self.model.setSolVal(start, self.level, max(value, self.floor))
        self.model.addSol(start)


def _listen(model: Any, clock: Clock, tell: Callable[[int], None] | None) -> None:
    def hear(model: Any, event: Any) -> None:
        if clock.remaining() <= 0:
            model.interruptSolve()
        elif tell is not None:
            tell(model.getNTotalNodes())

    kinds = require("pyscipopt").SCIP_EVENTTYPE
    model.attachEventHandlerCallback(
        hear, [kinds.NODESOLVED, kinds.FIRSTLPSOLVED, kinds.ROWADDEDLP]
    )
