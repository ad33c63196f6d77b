"""Solves a model for many values of its parameters, each with its neighbours' help.

Runs of neighbouring values are solved in order, side by side. Each solve tries the last one's piece
and then searches briefly, with a seed of its own. What it finds is passed on in both directions.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.base.component import ComponentBase

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.modelling.components import EVALUATION_ERRORS, holding
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.modelling.verification import verified
from pyomo_lpcc.options import Options
from pyomo_lpcc.reductions.solver_input import Memory, SolverInput, by_number
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result
from pyomo_lpcc.search.parallel import Outcome, Workers
from pyomo_lpcc.solve import run_solver
from pyomo_lpcc.studies.arguments import Setting, study_options
from pyomo_lpcc.studies.scenarios import scenarios
from pyomo_lpcc.studies.sweep_table import Sweep, SweepRow

RUN = 8
# The shares of the usual effort for the first value of a run, and for the others.
FIRST, LATER = 0.25, 0.04


def sweep(
    model: Any,
    parameter: Any,
    values: Iterable[Any],
    *,
    record: Any = (),
    tee: bool | None = None,
    **options: Any,
) -> Sweep:
    """The options are the solver's, and hold for each value. The model is unchanged.

    ``record`` is a list of components, or a mapping from names to expressions. By default,
    progress is shown if the output is a terminal.
    """
    settings, wanted = study_options("sweep", options), _named(model, record)
    title, shown, changes = scenarios(model, parameter, values)
    log = Log([sys.stdout] if (sys.stdout.isatty() if tee is None else tee) else [])
    solves = _Solves(model, changes, settings, log)
    with suppress(KeyboardInterrupt):
        solves.run(shown)
    rows = []
    for place, result in sorted(solves.results.items()):
        variables, sign = solves.read[place][1].variables, solves.read[place][1].sign
        recorded: dict[str, Any] = dict.fromkeys(wanted)
        if result.z is not None:
            with holding([*changes[place], *zip(variables, result.z.tolist(), strict=False)]):
                recorded = {name: _value(expression) for name, expression in wanted.items()}
        objective, bound = (
            x if x is None else sign * x + 0.0 for x in (result.objective, result.bound)
        )
        rows.append(SweepRow(shown[place], result.status, objective, bound, recorded))
    return Sweep(title, tuple(rows), not solves.is_finished)


def _listed(record: Any) -> list[Any]:
    """The parts in lists, generators and slices. A component or a name is one part."""
    if isinstance(record, Iterable) and not isinstance(record, str | ComponentBase):
        return [part for each in record for part in _listed(each)]
    return [record]


def _named(model: Any, record: Any) -> dict[str, Any]:
    if isinstance(record, Mapping):
        items = [(str(name), part) for name, part in record.items()]
    else:
        items = [(str(getattr(part, "name", part)), part) for part in _listed(record)]
    named: dict[str, Any] = {}
    for name, given in items:
        if (part := model.find_component(given) if isinstance(given, str) else given) is None:
            raise ValueError(f"record: the model has no component named '{given}'.")
        if hasattr(part, "is_indexed") and part.is_indexed():
            stem = len(part.name)
            named |= {name + member.name[stem:]: member for member in part.values()}
        else:
            named[name] = part
    return named


def _value(expression: Any) -> float | None:
    with suppress(*EVALUATION_ERRORS):
        number = value(expression, exception=False)
        return None if number is None else float(number)
    return None


@dataclass(frozen=True)
class _Job:
    given: SolverInput
    options: Options


def _solve(job: _Job, log: Log) -> Outcome[Result]:
    result = run_solver(job.given, job.options, Clock(job.options.time_limit), Log())
    if result.stopped_by == "interrupt":
        raise KeyboardInterrupt
    return Outcome(replace(result, solutions=result.solutions[:1], curves=(), path=None), {})


class _Solves:
    def __init__(
        self, model: Any, changes: list[list[Setting]], options: Options, log: Log
    ) -> None:
        self.model, self.changes, self.options, self.log = model, changes, options, log
        self.alone, self.memory = replace(options, workers=1, executor=None), Memory()
        self.read: dict[int, tuple[SolverInput, Extraction]] = {}
        self.results: dict[int, Result] = {}
        self.is_finished = False

    def run(self, shown: list[Any]) -> None:
        count, news = len(shown), []
        with closing(Workers(self.options, Clock(), self.log)) as workers:
            for step in range(min(RUN, count)):
                places = range(step, count, RUN)
                jobs = [self._search(place, workers.exist) for place in places]
                with closing(workers.outcomes(_solve, jobs, "value")) as outcomes:
                    for number, outcome in outcomes:
                        place = places[number]
                        self.results[place] = result = self._verified(outcome.value, place)
                        self._tell(f"{len(self.results)} of {count}: {shown[place]}", place)
                        news += [(place, -1)] * (not step or result.stage != "warm start")
                        news += [(place, 1)] * (step == RUN - 1)
        while news:
            source, way = news.pop()
            if self._passes(source, place := source + way):
                self._tell(f"from its neighbour: {shown[place]}", place)
                news.append((place, way))
        self.is_finished = True

    def _search(self, place: int, is_sent: bool) -> _Job:
        with holding(self.changes[place]):
            found = extract(self.model, nonlinear=True)
            given = found.given(name=by_number, initial=found.initial_values())
        self.read[place] = given, found
        hints = self._hints(place - 1, place) if place % RUN else ()
        effort = self.options.effort * (LATER if hints else FIRST if len(self.changes) > 2 else 1)
        options = replace(self.alone, effort=effort, seed=self.options.seed + place)
        return _Job(
            replace(given, hints=hints, memory=Memory() if is_sent else self.memory),
            options,
        )

    def _verified(self, result: Result, place: int) -> Result:
        with holding(self.changes[place]):
            clock = Clock(self.options.time_limit)
            return verified(result, self.model, self.read[place][1], self.options, clock)

    def _hints(self, source: int, place: int) -> tuple[Any, ...]:
        """The neighbour's point, unless the parameter has changed which columns there are."""
        z, size = self.results[source].z, self.read[place][0].problem.size
        return () if z is None or len(z) != size else (z,)

    def _passes(self, source: int, place: int) -> bool:
        """Whether the piece of ``source`` leads to a better answer."""
        old = self.results.get(place)
        if old is None or old.status in ("optimal", "infeasible", "unbounded"):
            return False
        if not (hints := self._hints(source, place)):
            return False
        given = replace(self.read[place][0], guess=hints[0], memory=self.memory)
        options = replace(self.alone, starts=1, effort=1.0, search_nodes=0, prove_global=False)
        new = self._verified(_solve(_Job(given, options), self.log).value, place)
        value = np.inf if old.objective is None else old.objective - 1e-9 * abs(old.objective)
        if new.objective is None or new.objective >= value:
            return False
        bounds = [min(x, new.objective) for x in (old.bound, new.bound) if x is not None]
        self.results[place] = replace(new, bound=max(bounds, default=None))
        return True

    def _tell(self, text: str, place: int) -> None:
        result, self.log.sign = self.results[place], self.read[place][1].sign
        objective = "" if result.objective is None else f", {self.log.objective(result.objective)}"
        self.log.line(f"{text}: {result.status.replace('_', ' ')}{objective}")
