"""Solves a whole problem with SCIP. Nothing here is checked.

Each side of a pair becomes a nonnegative variable, and an SOS1 constraint lets at most one of
the two be nonzero. So no big-M is needed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.scip_errors import errors_hidden
from pyomo_lpcc.optional import require
from pyomo_lpcc.problem import LPCC, Vector, finite_or_none, whole_bounds

if TYPE_CHECKING:
    from pyscipopt import Expr, Model, Variable

FAILED = "failed"
_LONGEST_TIME_LIMIT = 1e20  # in seconds; SCIP refuses more
_PARAMETERS = {
    # Ctrl-C stays with the application, and reaches SCIP through the clock.
    "misc/catchctrlc": False,
    # In numerical trouble SCIP tightens its LP tolerances a thousandfold. Below 1e-10 its LP
    # solver, SoPlex, refuses and says so on the process's stderr. So none may start below 1e-7.
    "constraints/nonlinear/tightenlpfeastol": False,
    "propagating/obbt/dualfeastol": 1e-7,
    # SoPlex's own presolve reports its numerical trouble there too.
    "lp/presolving": False,
    # The derivatives for SCIP's NLP solver crash the process on the 65th thread that uses them,
    # and each solve has a new thread.
    "nlp/disable": True,
}


@dataclass(frozen=True)
class ScipOutcome:
    """What SCIP reports."""

    status: str  # SCIP's own word, or FAILED if it ended in an error
    z: Vector | None  # its best point, if it has one
    bound: float  # leaves out the objective's constant; inf if infeasible
    nodes: int

    @property
    def stopped(self) -> bool:
        """Return whether a limit or an interrupt ended the run before SCIP had finished."""
        return self.status in ("timelimit", "userinterrupt", "nodelimit")


def solve_with_scip(
    problem: LPCC,
    clock: Clock,
    incumbent: Vector | None = None,
    settings: dict[str, float] | None = None,
    tell: Callable[[int], None] | None = None,
    floor: float = -np.inf,
) -> ScipOutcome:
    """Minimise the greater of the problem's objective and ``floor``, with SCIP.

    A finite floor keeps SCIP from unbounded LPs, which it misjudges. ``incumbent`` is a feasible
    point to start from, and ``settings`` are SCIP's parameters. ``tell`` is called now and then
    with the number of nodes so far.
    """
    statement = _ScipStatement(problem, floor, clock)
    model = statement.model
    model.setParams(_PARAMETERS)
    if settings is not None:
        model.setParams(settings)
    if incumbent is not None:
        statement.start_from(incumbent)
    _listen(model, clock, tell)
    model.setParam("limits/time", min(clock.remaining(), _LONGEST_TIME_LIMIT))
    try:
        with errors_hidden():
            model.optimizeNogil()
    except Exception as error:  # PySCIPOpt has no class of its own for SCIP's failures
        if not str(error).startswith("SCIP"):
            raise
        return ScipOutcome(FAILED, z=None, bound=-np.inf, nodes=0)
    return statement.outcome()


class _ScipStatement:
    """A problem written as a SCIP model, with the variables that stand for its parts."""

    def __init__(self, problem: LPCC, floor: float, clock: Clock) -> None:
        """Build the model. Its objective is the greater of the problem's and ``floor``."""
        self.problem = problem
        self.floor = floor
        self.clock = clock
        self.scip = require("pyscipopt")
        self.model = self.scip.Model()
        self.model.hideOutput()
        # SCIP's objective must be linear. Any other is stated through one more variable.
        is_linear = floor == -np.inf and problem.hessian is None
        self.z = self._add_variables(problem.cost if is_linear else np.zeros(problem.size))
        self.epigraph = None if is_linear else self._add_epigraph()
        self._add_rows()
        self.left = [self.model.addVar(lb=0) for _ in range(problem.pairs)]
        self.right = [self.model.addVar(lb=0) for _ in range(problem.pairs)]
        self._add_pairs()

    def _add_variables(self, cost: Vector) -> list[Variable]:
        """Add and return a SCIP variable for each of the problem's, with these costs."""
        integer = self.problem.integer
        lower = self.problem.lower.copy()
        upper = self.problem.upper.copy()
        lower[integer], upper[integer] = whole_bounds(lower[integer], upper[integer])
        kinds = np.full(self.problem.size, "C")
        kinds[integer] = "I"
        return [
            self.model.addVar(
                vtype=str(kind), lb=finite_or_none(low), ub=finite_or_none(high), obj=price
            )
            for kind, low, high, price in zip(kinds, lower, upper, cost, strict=True)
        ]

    def _add_epigraph(self) -> Variable:
        """Add and return a variable to minimise, which is at least the objective and the floor."""
        problem = self.problem
        epigraph = self.model.addVar(lb=finite_or_none(self.floor), obj=1.0)
        terms = [problem.cost[j] * self.z[j] for j in np.flatnonzero(problem.cost)]
        if problem.hessian is not None:
            for j in np.unique(problem.hessian.indices):
                terms.append(0.5 * self.z[j] * self._row_times_z(problem.hessian, j))
        self.model.addCons(self.scip.quicksum(terms) - epigraph <= 0)
        return epigraph

    def _add_rows(self) -> None:
        """Add a constraint for each of the problem's rows that has a finite limit."""
        problem = self.problem
        for row in range(len(problem.row_lower)):
            lower = finite_or_none(problem.row_lower[row])
            upper = finite_or_none(problem.row_upper[row])
            if lower is not None or upper is not None:
                body = self._row_times_z(problem.rows, row)
                self.model.addCons(self.scip.ExprCons(body, lower, upper))

    def _add_pairs(self) -> None:
        """Tie each side's variable to its expression, and let one of each pair be nonzero."""
        problem = self.problem
        for pair, (left, right) in enumerate(zip(self.left, self.right, strict=True)):
            left_terms = self._row_times_z(problem.left, pair)
            right_terms = self._row_times_z(problem.right, pair)
            self.model.addCons(left - left_terms == problem.left_offset[pair])
            self.model.addCons(right - right_terms == problem.right_offset[pair])
            self.model.addConsSOS1([left, right])

    def _row_times_z(self, matrix: sp.csr_array, row: int) -> Expr:
        """Return ``matrix[row] @ z`` as a SCIP expression, or raise if the time is up."""
        self.clock.check()
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        terms = zip(matrix.data[entries].tolist(), matrix.indices[entries].tolist(), strict=True)
        return self.scip.quicksum(entry * self.z[column] for entry, column in terms)

    def start_from(self, z: Vector) -> None:
        """Give SCIP the feasible point ``z``, with the smaller side of each pair exactly zero."""
        left, right = self.problem.sides(z)
        exact_left = np.where(left > right, left, 0.0)
        exact_right = np.where(right >= left, right, 0.0)
        variables = [*self.z, *self.left, *self.right]
        values = np.concatenate([z, exact_left, exact_right])
        start = self.model.createSol()
        for variable, value in zip(variables, values, strict=True):
            self.model.setSolVal(start, variable, value)
        if self.epigraph is not None:
            objective = self.problem.objective(z) - self.problem.constant
            self.model.setSolVal(start, self.epigraph, max(objective, self.floor))
        self.model.addSol(start)

    def outcome(self) -> ScipOutcome:
        """Read the status, the best point and the bound from SCIP after a run."""
        model = self.model
        best = None
        if model.getNSols():
            best = np.array([model.getVal(variable) for variable in self.z])
        status = model.getStatus()
        bound = model.getDualbound()
        if model.isInfinity(abs(bound)):
            bound = np.inf if status == "infeasible" else -np.inf
        return ScipOutcome(status, best, bound, model.getNTotalNodes())


def _listen(model: Model, clock: Clock, tell: Callable[[int], None] | None) -> None:
    """Have SCIP check the clock, and report its nodes to ``tell``, after each node and cut."""

    def on_event(model: Model, event: object) -> None:
        """Stop SCIP if the time is up or the user has interrupted, and else report progress."""
        if clock.remaining() <= 0:
            model.interruptSolve()
        elif tell is not None:
            tell(model.getNTotalNodes())

    kinds = require("pyscipopt").SCIP_EVENTTYPE
    events = [kinds.NODESOLVED, kinds.FIRSTLPSOLVED, kinds.ROWADDEDLP]
    model.attachEventHandlerCallback(on_event, events)
