"""The LPCC in SCIP, with one SOS1 constraint for each pair and no big-M."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.optional import require
from pyomo_lpcc.problem import LPCC, Vector, finite_or_none
from pyomo_lpcc.report.log import Log

FAILED = "failed"


@dataclass(frozen=True)
class ScipOutcome:
    status: str  # SCIP's own word, or FAILED
    z: Vector | None
    bound: float  # leaves out the objective's constant
    nodes: int


def solve_with_scip(
    problem: LPCC,
    clock: Clock,
    incumbent: Vector | None = None,
    settings: dict[str, Any] | None = None,
    log: Log | None = None,
) -> ScipOutcome:
    scip = require("pyscipopt")
    model = scip.Model()
    model.hideOutput()
    model.setParams(settings or {})
    kinds = np.full(problem.size, "C")
    kinds[problem.integer] = "I"
    columns = zip(problem.cost, problem.lower, problem.upper, kinds.tolist(), strict=True)
    z = [
        model.addVar(vtype=kind, lb=finite_or_none(low), ub=finite_or_none(high), obj=c)
        for c, low, high, kind in columns
    ]

    def body(matrix: Any, i: int) -> Any:
        clock.check()
        span = slice(matrix.indptr[i], matrix.indptr[i + 1])
        terms = zip(matrix.data[span].tolist(), matrix.indices[span].tolist(), strict=True)
        return scip.quicksum(a * z[j] for a, j in terms)

    for i, (low, high) in enumerate(zip(problem.row_lower, problem.row_upper, strict=True)):
        if np.isfinite([low, high]).any():
            model.addCons(
                scip.ExprCons(body(problem.rows, i), finite_or_none(low), finite_or_none(high))
            )
    sides = [[model.addVar(lb=0) for _ in range(problem.pairs)] for _ in range(2)]
    for i, (a, b) in enumerate(zip(*sides, strict=True)):
        model.addCons(a - body(problem.left, i) == problem.left_offset[i])
        model.addCons(b - body(problem.right, i) == problem.right_offset[i])
        model.addConsSOS1([a, b])
    if incumbent is not None:
        left, right = problem.sides(incumbent)
        values = np.r_[incumbent, left * (left > right), right * (right >= left)]
        start = model.createSol()
        for variable, value in zip([*z, *sides[0], *sides[1]], values, strict=True):
            model.setSolVal(start, variable, value)
        model.addSol(start)
    if log is not None:
        _show_progress(scip, model, log)
    model.setParam("limits/time", min(clock.remaining(), 1e20))
    try:
        model.optimize()
    except Exception as error:  # PySCIPOpt has no class of its own for SCIP's failures
        if not str(error).startswith("SCIP"):
            raise
        return ScipOutcome(FAILED, None, -np.inf, 0)
    best = np.array([model.getVal(variable) for variable in z]) if model.getNSols() else None
    bound = model.getDualbound()
    if model.isInfinity(abs(bound)):
        bound = np.copysign(np.inf, bound)
    return ScipOutcome(model.getStatus(), best, bound, model.getNTotalNodes())


def _show_progress(scip: Any, model: Any, log: Log) -> None:
    def report(model: Any, event: Any) -> None:
        if log.is_silent_too_long():
            log.line(f"scip: {model.getNTotalNodes()} nodes, {model.getNLeaves()} open")

    model.attachEventHandlerCallback(report, [scip.SCIP_EVENTTYPE.NODESOLVED])
