"""One model, several methods, one judge."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, fields, replace
from typing import Any

import pyomo.environ as pyo

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.comparison.padm import solve_with_padm
from pyomo_lpcc.comparison.peers import PEERS, Answer
from pyomo_lpcc.engines.guest import on_own_thread
from pyomo_lpcc.modelling.classic import NAME
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.options import parse_options
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.report.text import table, write_csv_row

OWN = {"homotopy": {}, "watson": {"homotopy": "watson"}}
METHODS = (*OWN, *PEERS)
FEASIBLE = 1e-6
# A product of 1e-7 leaves both sides of a degenerate pair at 3e-4.
NEARLY_FEASIBLE = 1e-3


@dataclass(frozen=True)
class Row:
    """``status`` is the judge's word, and ``claim`` the method's own or the reason it failed."""

    method: str
    status: str
    objective: float | None
    violation: float | None
    seconds: float | None
    claim: str


@dataclass(frozen=True)
class Comparison:
    rows: tuple[Row, ...]

    def __str__(self) -> str:
        def cells(row: Row) -> list[str]:
            numbers = zip(
                (row.objective, row.violation, row.seconds), (".8g", ".1e", ".3f"), strict=True
            )
            return [
                row.method,
                row.status,
                *("" if x is None else format(x, f) for x, f in numbers),
                row.claim[:200],
            ]

        return table([field.name for field in fields(Row)], map(cells, self.rows))

    __repr__ = __str__

    def to_csv(self, file: Any) -> None:
        with open(file, "w", newline="", encoding="utf-8") as stream:
            for cells in ([field.name for field in fields(Row)], *map(astuple, self.rows)):
                write_csv_row(stream, cells)


def compare(
    model: Any,
    methods: Sequence[str] | None = None,
    *,
    time_limit: float | None = 60.0,
    big_m: float = 1e4,
    options: Mapping[str, Any] | None = None,
) -> Comparison:
    """Solve copies of ``model`` by each method. ``options`` go to this package's own two.

    A method is 'homotopy', 'watson', 'ipopt', 'scholtes', 'scip', 'big_m', 'pympcc', 'padm',
    or the name of a Pyomo solver. Write 'pyomo:ipopt' or 'pyomo:scip' for Pyomo's solver of that
    name. By default all the named ones run, 'padm' only if the model has a SubModel.
    """
    parse_options(options or {})
    contest = Contest(model, time_limit, big_m, options or {})
    if methods is None:
        methods = METHODS + ("padm",) * (contest.extraction.levels is not None)
    return Comparison(tuple(map(contest.run, [methods] if isinstance(methods, str) else methods)))


class Contest:
    """Unless ``disposable``, a method that works on the model gets a copy of it."""

    def __init__(
        self,
        model: Any,
        time_limit: float | None,
        big_m: float,
        options: Mapping[str, Any],
        disposable: bool = False,
    ) -> None:
        self.model, self.extraction = model, extract(model, nonlinear=True)
        self.time_limit, self.big_m, self.options, self.disposable = (
            time_limit,
            big_m,
            options,
            disposable,
        )

    def run(self, method: str) -> Row:
        self._began, self._judged = time.perf_counter(), self.extraction
        try:
            from_matrices = method in PEERS or method == "padm"
            z, claim = (self._from_matrices if from_matrices else self._through_pyomo)(method)
        except ImportError as error:
            return Row(method, "not installed", None, None, None, str(error))
        except TimeUp:
            return self._without_point(method, "no point", "time limit")
        except Exception as error:  # whatever a peer raises is its result
            return self._without_point(method, "failed", f"{type(error).__name__}: {error}")
        if z is None:
            return self._without_point(method, "no point", claim)
        problem, sign = self._judged.problem, self._judged.sign
        violation = problem.violation(z)
        status = "nearly feasible" if violation <= NEARLY_FEASIBLE else "violated"
        status = "feasible" if violation <= FEASIBLE else status
        objective = sign * problem.objective(z) + 0.0
        return Row(method, status, objective, violation, self._ended - self._began, claim)

    def _without_point(self, method: str, status: str, claim: str) -> Row:
        return Row(method, status, None, None, time.perf_counter() - self._began, claim)

    def _from_matrices(self, method: str) -> Answer:
        problem, clock = self.extraction.problem, Clock(self.time_limit)

        def work() -> Answer:
            if (terms := self.extraction.terms) is not None:
                from pyomo_lpcc.comparison.nonlinear_peers import solve_nonlinear

                values = self.extraction.initial_values()
                assert values is not None
                return solve_nonlinear(method, problem, terms, values, clock)
            if method == "padm":
                return solve_with_padm(problem, self.extraction.levels, clock)
            return PEERS[method](problem, clock, self.big_m)

        answer = on_own_thread(work, clock)
        self._ended = time.perf_counter()
        if clock.interrupted:
            raise KeyboardInterrupt
        return answer

    def _through_pyomo(self, method: str) -> Answer:
        name = NAME if method in OWN else method.removeprefix("pyomo:")
        solver = _installed_solver(name)
        keywords: dict[str, Any] = (
            {"options": {**self.options, **OWN.get(method, {})}} if name == NAME else {}
        )
        if self.time_limit is not None:
            # Some solvers, GLPK among them, take only whole seconds.
            keywords["timelimit"] = self.time_limit if name == NAME else math.ceil(self.time_limit)
        model, extraction = self._model_for(name)
        for variable in extraction.variables:
            variable.stale = True
        self._began = time.perf_counter()
        results = solver.solve(model, **keywords)
        self._ended, self._judged = time.perf_counter(), extraction
        claim = (
            str(results.solver.termination_condition) if hasattr(results, "solver") else "finished"
        )
        if all(variable.stale for variable in extraction.variables):
            return None, claim
        z: Vector | None = extraction.current_values()
        if name == NAME and z is not None:
            # The model does not keep its followers' multipliers.
            z[len(extraction.variables) :] = results.lpcc.z[len(extraction.variables) :]
        return z, claim

    def _model_for(self, solver: str) -> tuple[Any, Extraction]:
        """Another solver gets the followers' KKT conditions in their place."""
        model, extraction = self.model, self.extraction
        if not self.disposable:
            copies: dict[int, Any] = {}
            model.model().clone(copies)
            variables = [copies[id(variable)] for variable in extraction.variables]
            model, extraction = copies[id(model)], replace(extraction, variables=variables)
        if solver != NAME and (extraction.levels is not None or extraction.written):
            pyo.TransformationFactory("lpcc.bilevel_kkt").apply_to(model)
            extraction = extract(model, nonlinear=True)
        return model, extraction


def _installed_solver(name: str) -> Any:
    if name not in pyo.SolverFactory:
        raise ImportError(f"Pyomo has no solver named '{name}'.")
    solver = pyo.SolverFactory(name)
    # These two are wrappers, and call themselves available whatever is underneath.
    needed = {"mpec_nlp": "ipopt", "mpec_minlp": "glpk"}.get(name, name)
    if not pyo.SolverFactory(needed).available(exception_flag=False):
        raise ImportError(f"Pyomo cannot find the solver '{needed}'.")
    return solver
