"""Run several methods on one model, and check all their points against the same problem.

A method's own claim is reported, but not believed: its objective and its violation are worked out
again from its point. The public entry is ``pyomo_lpcc.compare``.
"""

from __future__ import annotations

import math
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, fields, replace
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.opt import OptSolver

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.comparison.answer import Answer
from pyomo_lpcc.comparison.padm import solve_with_padm
from pyomo_lpcc.comparison.peers import PEERS
from pyomo_lpcc.comparison.settings import GRADING
from pyomo_lpcc.engines.own_thread import on_own_thread
from pyomo_lpcc.modelling.classic import NAME
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.options import parse_options
from pyomo_lpcc.report.text import table, write_csv_row

# The methods that run this package's solver, each with the options that select it.
OWN_METHODS: dict[str, dict[str, Any]] = {"homotopy": {}, "watson": {"homotopy": "watson"}}
# The methods that apply to any linear model.
METHODS = (*OWN_METHODS, *PEERS)
# Pyomo's wrappers call themselves available whether or not the solver that they call is.
WRAPPED_SOLVERS = {"mpec_nlp": "ipopt", "mpec_minlp": "glpk"}
LONGEST_PRINTED_CLAIM = 200


@dataclass(frozen=True)
class Row:
    """Hold the result of one method on one model.

    Attributes
    ----------
    method
        The method's name.
    status
        The result of our check: "feasible", "nearly feasible", "violated", "no point", "failed" or
        "not installed".
    objective
        The objective at the method's point, in the model's own sense, or None if it has no point.
    violation
        The most by which that point misses a bound, a constraint, a pair or integrality.
    seconds
        The time that the method took, or None if it is not installed.
    claim
        What the method said about its point, or the reason why it failed.
    """

    method: str
    status: str
    objective: float | None
    violation: float | None
    seconds: float | None
    claim: str

    @property
    def is_solved(self) -> bool:
        """Say whether the method's point is feasible, or nearly so."""
        return self.status in ("feasible", "nearly feasible")


COLUMNS = [field.name for field in fields(Row)]


@dataclass(frozen=True)
class Comparison:
    """Hold one ``Row`` for each method that was compared. It prints as a table."""

    rows: tuple[Row, ...]

    def __str__(self) -> str:
        """Return the rows as an aligned Markdown table."""
        return table(COLUMNS, [_printed_cells(row) for row in self.rows])

    __repr__ = __str__

    def to_csv(self, file: str | os.PathLike[str]) -> None:
        """Write a header and the rows to the CSV file at this path, in UTF-8."""
        with open(file, "w", newline="", encoding="utf-8") as stream:
            write_csv_row(stream, COLUMNS)
            for row in self.rows:
                write_csv_row(stream, astuple(row))


def _printed_cells(row: Row) -> list[str]:
    """Return the texts of one row's cells in the printed table."""
    return [
        row.method,
        row.status,
        number_or_blank(row.objective, ".8g"),
        number_or_blank(row.violation, ".1e"),
        number_or_blank(row.seconds, ".3f"),
        row.claim[:LONGEST_PRINTED_CLAIM],
    ]


def number_or_blank(number: float | None, format_spec: str) -> str:
    """Return the number in this format, or an empty text for None."""
    if number is None:
        return ""
    return format(number, format_spec)


def compare_methods(
    model: BlockData,
    methods: Sequence[str] | None,
    time_limit: float | None,
    big_m: float,
    options: Mapping[str, Any] | None,
) -> Comparison:
    """Run each method on a copy of the model, and return a table of their checked results.

    ``methods`` is by default all that apply. ``time_limit`` is in seconds for each. ``big_m`` is
    the constant of the method 'big_m', and ``options`` are for this package's solver only.
    """
    if options is None:
        options = {}
    # A wrong option should raise an error now, and not become a row that says "failed".
    parse_options(options)
    contest = Contest(model, time_limit, big_m, options)
    if methods is None:
        methods = list(METHODS)
        has_followers = contest.extraction.levels is not None
        if has_followers:
            methods.append("padm")
    elif isinstance(methods, str):
        methods = [methods]
    return Comparison(tuple(contest.run(method) for method in methods))


class _Run(NamedTuple):
    """Hold a method's answer, its time, and the reading of the model that its point refers to."""

    answer: Answer
    seconds: float
    extraction: Extraction


class Contest:
    """Run methods on one model, all with the same limits, and grade their points."""

    def __init__(
        self,
        model: BlockData,
        time_limit: float | None,
        big_m: float,
        options: Mapping[str, Any],
        disposable: bool = False,
    ) -> None:
        """Read the model into matrices, which ``extraction`` then holds.

        ``options`` are for this package's solver. A method that works on the Pyomo model gets a
        copy of it, unless ``disposable`` says that the model may be changed. ``time_limit`` is in
        seconds for each method, and ``big_m`` is the constant of the method 'big_m'.
        """
        self.extraction = extract(model, nonlinear=True)
        self._model = model
        self._time_limit = time_limit
        self._big_m = big_m
        self._options = options
        self._disposable = disposable
        # When the current run's timing began. Copying the model is not timed.
        self._began = 0.0

    def run(self, method: str) -> Row:
        """Run one method and return its row. An error that the method raises becomes its row."""
        self._began = time.perf_counter()
        try:
            if method in PEERS or method == "padm":
                run = self._run_on_matrices(method)
            else:
                run = self._run_through_pyomo(method)
        except ImportError as error:
            return Row(method, "not installed", None, None, None, str(error))
        except TimeUp:
            return Row(method, "no point", None, None, self._elapsed(), "time limit")
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
            return Row(method, "failed", None, None, self._elapsed(), reason)
        return _graded(method, run)

    def _elapsed(self) -> float:
        """Return the seconds since the current run's timing began."""
        return time.perf_counter() - self._began

    def _run_on_matrices(self, method: str) -> _Run:
        """Run a method that starts from the matrices, on a thread so that Ctrl-C can stop it."""
        clock = Clock(self._time_limit)
        answer = on_own_thread(lambda: self._solve_matrices(method, clock), clock)
        seconds = self._elapsed()
        if clock.interrupted:
            raise KeyboardInterrupt
        return _Run(answer, seconds, self.extraction)

    def _solve_matrices(self, method: str, clock: Clock) -> Answer:
        """Call the named method on the model's matrices, and on its nonlinear terms if any."""
        extraction = self.extraction
        if extraction.terms is not None:
            # Imported here, so that a linear model does not load the nonlinear package.
            from pyomo_lpcc.comparison.nonlinear_peers import solve_nonlinear

            start = extraction.initial_values()
            assert start is not None
            return solve_nonlinear(method, extraction.problem, extraction.terms, start, clock)
        if method == "padm":
            return solve_with_padm(extraction.problem, extraction.levels, clock)
        return PEERS[method](extraction.problem, clock, self._big_m)

    def _run_through_pyomo(self, method: str) -> _Run:
        """Run this package's solver or another Pyomo solver, and read its point from the model."""
        solver_name = NAME if method in OWN_METHODS else method.removeprefix("pyomo:")
        solver = _installed_solver(solver_name)
        keywords = self._solve_keywords(method, solver_name)
        model, extraction = self._model_for(solver_name)
        # A solver clears this flag on the variables to which it gives values.
        for variable in extraction.variables:
            variable.stale = True

        self._began = time.perf_counter()
        results = solver.solve(model, **keywords)
        seconds = self._elapsed()

        claim = "finished"
        if hasattr(results, "solver"):
            claim = str(results.solver.termination_condition)
        z = None
        if not all(variable.stale for variable in extraction.variables):
            z = extraction.current_values()
        if z is not None and solver_name == NAME:
            # The columns after the model's own variables, such as the followers' multipliers, are
            # only in the results.
            own_columns = len(extraction.variables)
            z[own_columns:] = results.lpcc.z[own_columns:]
        return _Run(Answer(z, claim), seconds, extraction)

    def _solve_keywords(self, method: str, solver_name: str) -> dict[str, Any]:
        """Return the keywords for the Pyomo solver's ``solve``: the time limit, and our options."""
        keywords: dict[str, Any] = {}
        if solver_name == NAME:
            keywords["options"] = {**self._options, **OWN_METHODS.get(method, {})}
            if self._time_limit is not None:
                keywords["timelimit"] = self._time_limit
        elif self._time_limit is not None:
            # Some solvers, GLPK among them, take only whole seconds.
            keywords["timelimit"] = math.ceil(self._time_limit)
        return keywords

    def _model_for(self, solver_name: str) -> tuple[BlockData, Extraction]:
        """Return a model that this solver may change, and the reading that refers to its variables.

        Other solvers do not know ``SubModel``, so they get the followers' KKT conditions instead.
        """
        model = self._model
        extraction = self.extraction
        if not self._disposable:
            # The model may be a block of a larger one, so the whole is cloned. That fills
            # ``copies`` with each component's copy, by the id of the original.
            copies: dict[int, Any] = {}
            model.model().clone(copies)
            model = copies[id(model)]
            variables = [copies[id(variable)] for variable in extraction.variables]
            extraction = replace(extraction, variables=variables)
        has_followers = extraction.levels is not None or bool(extraction.written)
        if has_followers and solver_name != NAME:
            pyo.TransformationFactory("lpcc.bilevel_kkt").apply_to(model)
            extraction = extract(model, nonlinear=True)
        return model, extraction


def _graded(method: str, run: _Run) -> Row:
    """Return a finished run's row, with the objective and violation worked out from its point."""
    z, claim = run.answer
    if z is None:
        return Row(method, "no point", None, None, run.seconds, claim)
    problem = run.extraction.problem
    violation = problem.violation(z)
    if violation <= GRADING.feasible_violation:
        status = "feasible"
    elif violation <= GRADING.nearly_feasible_violation:
        status = "nearly feasible"
    else:
        status = "violated"
    # The sign undoes the negation of a maximisation, and adding zero turns -0.0 into 0.0.
    objective = run.extraction.sign * problem.objective(z) + 0.0
    return Row(method, status, objective, violation, run.seconds, claim)


def _installed_solver(name: str) -> OptSolver:
    """Return Pyomo's solver of this name, or raise ``ImportError`` if it cannot be run here."""
    if name not in pyo.SolverFactory:
        raise ImportError(f"Pyomo has no solver named '{name}'.")
    solver = pyo.SolverFactory(name)
    needed = WRAPPED_SOLVERS.get(name, name)
    if not pyo.SolverFactory(needed).available(exception_flag=False):
        raise ImportError(f"Pyomo cannot find the solver '{needed}'.")
    return solver
