"""One model, several methods, one judge."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, fields, replace
from typing import Any

import pyomo.environ as pyo

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.comparison.peers import PEERS, Answer
from pyomo_lpcc.modelling.classic import NAME
from pyomo_lpcc.modelling.contents import contents
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.options import parse_options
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
    methods: Sequence[str] = METHODS,
    *,
    time_limit: float | None = 60.0,
    big_m: float = 1e4,
    options: Mapping[str, Any] | None = None,
) -> Comparison:
    """Solve copies of ``model`` by each method. ``options`` go to this package's own two.

    A method is 'homotopy', 'watson', 'ipopt', 'scholtes', 'scip', 'big_m', 'pympcc', or the
    name of a Pyomo solver. Write 'pyomo:ipopt' or 'pyomo:scip' for Pyomo's solver of that name.
    """
    parse_options(options or {})
    has_followers = bool(contents(model).followers)
    root = model.model().clone()
    block = root if model is model.model() else root.find_component(model)
    if has_followers:
        pyo.TransformationFactory("lpcc.bilevel_kkt").apply_to(block)
    contest = Contest(block, time_limit, big_m, options or {})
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
        self.model, self.extraction = model, extract(model)
        self.time_limit, self.big_m, self.options, self.disposable = (
            time_limit,
            big_m,
            options,
            disposable,
        )

    def run(self, method: str) -> Row:
        self._began = time.perf_counter()
        try:
            if method in PEERS:
                z, claim = PEERS[method](
                    self.extraction.problem, Clock(self.time_limit), self.big_m
                )
                self._ended = time.perf_counter()
            else:
                z, claim = self._through_pyomo(method)
        except ImportError as error:
            return Row(method, "not installed", None, None, None, str(error))
        except TimeUp:
            return Row(
                method, "no point", None, None, time.perf_counter() - self._began, "time limit"
            )
        except Exception as error:  # whatever a peer raises is its result
            return Row(
                method,
                "failed",
                None,
                None,
                time.perf_counter() - self._began,
                f"{type(error).__name__}: {error}",
            )
        problem, seconds = self.extraction.problem, self._ended - self._began
        if z is None:
            return Row(method, "no point", None, None, seconds, claim)
        violation = problem.violation(z)
        status = (
            "feasible"
            if violation <= FEASIBLE
            else "nearly feasible"
            if violation <= NEARLY_FEASIBLE
            else "violated"
        )
        return Row(
            method,
            status,
            self.extraction.sign * problem.objective(z) + 0.0,
            violation,
            seconds,
            claim,
        )

    def _through_pyomo(self, method: str) -> Answer:
        name = NAME if method in OWN else method.removeprefix("pyomo:")
        solver = _installed_solver(name)
        keywords: dict[str, Any] = (
            {"options": {**self.options, **OWN.get(method, {})}} if name == NAME else {}
        )
        if self.time_limit is not None:
            # Some solvers, GLPK among them, take only whole seconds.
            keywords["timelimit"] = self.time_limit if name == NAME else math.ceil(self.time_limit)
        model, variables = self.model, self.extraction.variables
        if not self.disposable:
            copies: dict[int, Any] = {}
            model.model().clone(copies)
            model, variables = copies[id(model)], [copies[id(variable)] for variable in variables]
        for variable in variables:
            variable.stale = True
        self._began = time.perf_counter()
        results = solver.solve(model, **keywords)
        self._ended = time.perf_counter()
        claim = (
            str(results.solver.termination_condition) if hasattr(results, "solver") else "finished"
        )
        if all(variable.stale for variable in variables):
            return None, claim
        return replace(self.extraction, variables=variables).current_values(), claim


def _installed_solver(name: str) -> Any:
    if name not in pyo.SolverFactory:
        raise ImportError(f"Pyomo has no solver named '{name}'.")
    solver = pyo.SolverFactory(name)
    # These two are wrappers, and call themselves available whatever is underneath.
    needed = {"mpec_nlp": "ipopt", "mpec_minlp": "glpk"}.get(name, name)
    if not pyo.SolverFactory(needed).available(exception_flag=False):
        raise ImportError(f"Pyomo cannot find the solver '{needed}'.")
    return solver
