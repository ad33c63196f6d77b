"""Solve a model for many values of its parameters, each with its neighbours' help.

The values are cut into *runs* of neighbours. The values of one run are solved in order, and the
runs go side by side. Each solve first tries the piece of the solution before it, and then searches
briefly, with a seed of its own, since the optimum can jump to another piece. At the end, what the
searches found is passed on from neighbour to neighbour, in both directions, for as long as it
improves their answers.
"""

from __future__ import annotations

import inspect
import logging
import sys
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pyomo.core import value
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.numvalue import NumericValue

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.modelling.components import EVALUATION_ERRORS, holding
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.modelling.verification import verified
from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.reductions.solver_input import Memory, SolverInput, by_number
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result
from pyomo_lpcc.search.parallel import Outcome, Workers
from pyomo_lpcc.studies.arguments import Parameters, study_options
from pyomo_lpcc.studies.scenarios import Scenario, read_scenarios
from pyomo_lpcc.studies.settings import SWEEP
from pyomo_lpcc.studies.solving import solve_quietly
from pyomo_lpcc.studies.sweep_table import Sweep, SweepRow

logger = logging.getLogger("pyomo.lpcc")


def sweep(
    model: BlockData,
    parameter: Parameters | None,
    values: Iterable[object],
    *,
    record: object = (),
    tee: bool | None = None,
    **options: Any,
) -> Sweep:
    """Solve the model for each value of a parameter, and return a table of the results.

    Give the values in order, because each solve starts from its neighbour's answer. The model is
    not changed. Ctrl-C ends the sweep, and keeps the rows that have been solved.

    Parameters
    ----------
    model : ConcreteModel or Block
        The model to solve.
    parameter : Param, Var, str, a list of them, or None
        What to change: a mutable ``Param`` or a fixed ``Var``, a member of one, or its name.
    values : iterable
        One entry for each solve. For a single parameter it is a number. For an indexed one it is
        a mapping by index, a sequence in order, or one number for all members. For a list of
        parameters it is a sequence with such an entry for each. If ``parameter`` is None, it is a
        mapping from parameters, or their names, to such entries.
    record : list or mapping, optional
        What to evaluate at each solution: a list of components or their names, or a mapping from
        column names to expressions.
    tee : bool, optional
        Whether to print a line for each solve. By default it does so if the output is a terminal.
    **options
        The solver's options, which hold for each value. With ``workers`` or ``executor``, several
        values are solved at once, with the same results.

    Returns
    -------
    Sweep
        A table with the status, the objective, its bound and the recorded values for each entry.

    Raises
    ------
    ModelError
        If ``parameter`` cannot be changed, or a value is not a number in its domain.
    ValueError
        If an entry of ``values`` has the wrong length, or an option is not valid.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo.mpec import Complementarity, complements
    >>> m = pyo.ConcreteModel()
    >>> m.top = pyo.Param(mutable=True, initialize=5)
    >>> m.x = pyo.Var(bounds=(0, 4))
    >>> m.y = pyo.Var(bounds=(0, m.top))
    >>> m.either = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    >>> m.gain = pyo.Objective(expr=2 * m.x + 3 * m.y, sense=pyo.maximize)
    >>> table = sweep(m, m.top, [1, 3, 5], record=[m.y], tee=False)
    >>> [(row.objective, row["y"]) for row in table.rows]
    [(8.0, 0.0), (9.0, 3.0), (15.0, 5.0)]
    """
    parsed_options = study_options("sweep", options)
    expressions = _expressions_by_name(model, record)
    title, scenarios = read_scenarios(model, parameter, values)
    if tee is None:
        tee = sys.stdout.isatty()
    solver = _SweepSolver(model, scenarios, parsed_options, Log([sys.stdout] if tee else []))
    interrupted = False
    try:
        solver.solve_all()
    except KeyboardInterrupt:
        interrupted = True
    rows = tuple(solver.row(index, expressions) for index in sorted(solver.results))
    return Sweep(title, rows, interrupted)


def _expressions_by_name(model: BlockData, record: object) -> dict[str, NumericValue]:
    """Return what ``record`` asks for, by the name of its column in the table.

    An indexed component gets a column for each member, such as "sold[1]" and "sold[2]".
    """
    if isinstance(record, Mapping):
        requests = [(str(name), part) for name, part in record.items()]
    else:
        requests = [(str(getattr(part, "name", part)), part) for part in _flattened(record)]

    expressions = {}
    for name, given in requests:
        part = model.find_component(given) if isinstance(given, str) else given
        if part is None:
            raise ValueError(f"record: the model has no component named '{given}'.")
        if inspect.isroutine(part):
            logger.warning("record: '%s' is a function, so its column stays empty.", name)
        if hasattr(part, "is_indexed") and part.is_indexed():
            for member in part.values():
                index_in_brackets = member.name[len(part.name) :]
                expressions[name + index_in_brackets] = member
        else:
            expressions[name] = part
    return expressions


def _flattened(record: object) -> list[object]:
    """Return the items of nested lists, generators and slices. A component or a name is one."""
    if not isinstance(record, Iterable) or isinstance(record, str | ComponentBase):
        return [record]
    items = []
    for part in record:
        items += _flattened(part)
    return items


def _value_or_none(expression: NumericValue) -> float | None:
    """Return the expression's value, or None if it has none or cannot be evaluated."""
    with suppress(*EVALUATION_ERRORS):
        number = value(expression, exception=False)
        if number is not None:
            return float(number)
    return None


def _in_own_sense(minimised: float | None, sign: int) -> float | None:
    """Turn a value of the minimised objective into one of the model's, whose sense is ``sign``."""
    if minimised is None:
        return None
    return sign * minimised + 0.0  # Adding 0.0 turns -0.0 into 0.0.


@dataclass(frozen=True)
class _Job:
    """Hold one solve, in a form that can be sent to another process."""

    solver_input: SolverInput
    options: Options


def _run_job(job: _Job, log: Log) -> Outcome[Result]:
    """Solve one scenario, and return the result without the bulky parts that a sweep never uses.

    Workers pass a ``log`` to every job, but the single solves of a sweep print nothing.
    """
    result = solve_quietly(job.solver_input, job.options)
    return Outcome(replace(result, solutions=result.solutions[:1], curves=(), path=None), {})


class _Offer(NamedTuple):
    """Say that the answer of scenario ``source`` is to be tried on its neighbour ``target``."""

    source: int
    target: int


class _SweepSolver:
    """Solve the scenarios of one sweep. ``results`` holds the answers so far, by their index."""

    def __init__(
        self, model: BlockData, scenarios: list[Scenario], options: Options, log: Log
    ) -> None:
        """Store the arguments. Nothing is read or solved yet.

        Each scenario is the parameter values for one solve, and ``log`` gets a line for each.
        """
        self.model = model
        self.scenarios = scenarios
        self.options = options
        self.log = log
        # The workers take whole scenarios, so a single solve has none of its own.
        self.serial_options = replace(options, workers=1, executor=None)
        # What one solve leaves for the next to reuse.
        self.memory = Memory()
        # By the scenario's index: the model as read, the solver's input, and the best answer.
        self.extractions: dict[int, Extraction] = {}
        self.inputs: dict[int, SolverInput] = {}
        self.results: dict[int, Result] = {}

    def solve_all(self) -> None:
        """Solve every scenario, and then pass answers on to neighbours while that helps.

        The answers go into ``results``. An offer asks for one scenario's point to be tried as the
        start of its neighbour, and one that helps is passed on in the same direction.
        """
        offers: list[_Offer] = []
        with closing(Workers(self.options, Clock(), self.log)) as workers:
            for position in range(min(SWEEP.run_length, len(self.scenarios))):
                offers += self._solve_one_of_each_run(position, workers)
        while offers:
            source, target = offers.pop()
            if self._improve_from_neighbour(source, target):
                self._log_result("from its neighbour", target)
                way = target - source
                offers.append(_Offer(target, target + way))

    def row(self, index: int, expressions: dict[str, NumericValue]) -> SweepRow:
        """Return the table's row for a solved scenario, with the expressions at its solution."""
        scenario = self.scenarios[index]
        extraction = self.extractions[index]
        result = self.results[index]
        recorded: dict[str, float | None] = dict.fromkeys(expressions)
        if result.z is not None:
            solution = zip(extraction.variables, result.z.tolist(), strict=False)
            with holding([*scenario.assignments, *solution]):
                for name, expression in expressions.items():
                    recorded[name] = _value_or_none(expression)
        objective = _in_own_sense(result.objective, extraction.sign)
        bound = _in_own_sense(result.bound, extraction.sign)
        return SweepRow(scenario.shown, result.status, objective, bound, recorded)

    def _solve_one_of_each_run(self, position: int, workers: Workers) -> list[_Offer]:
        """Solve the scenario at this position of every run, side by side.

        Returns the offers of answers to neighbours that have not seen them. A run is a stretch of
        consecutive scenarios, each started from the one before. The answers are stored in
        ``results`` and logged.
        """
        count = len(self.scenarios)
        indices = range(position, count, SWEEP.run_length)
        jobs = [self._prepare_job(index, is_sent_away=workers.exist) for index in indices]
        offers = []
        with closing(workers.outcomes(_run_job, jobs, "value")) as outcomes:
            for job_number, outcome in outcomes:
                index = indices[job_number]
                result = self._verified(outcome.value, index)
                self.results[index] = result
                self._log_result(f"{len(self.results)} of {count}", index)
                came_from_previous = position > 0 and result.stage == "warm start"
                if not came_from_previous:
                    offers.append(_Offer(index, index - 1))
                if position == SWEEP.run_length - 1:
                    offers.append(_Offer(index, index + 1))
        return offers

    def _prepare_job(self, index: int, is_sent_away: bool) -> _Job:
        """Read the model in one scenario, and return the job that solves it.

        A job that is sent to another process cannot share what earlier solves left in memory. The
        reading is stored in ``extractions`` and ``inputs``. The job starts from the previous
        scenario's point where it can, and then searches with less effort.
        """
        with holding(self.scenarios[index].assignments):
            extraction = extract(self.model, nonlinear=True)
            solver_input = extraction.given(name=by_number, initial=extraction.initial_values())
        self.extractions[index] = extraction
        self.inputs[index] = solver_input

        starts_a_run = index % SWEEP.run_length == 0
        previous_point = None if starts_a_run else self._point_to_offer(index - 1, index)
        if previous_point is not None:
            solver_input = replace(solver_input, hints=(previous_point,))
            effort_share = SWEEP.warm_effort
        elif len(self.scenarios) > SWEEP.few_values:
            effort_share = SWEEP.cold_effort
        else:
            effort_share = 1.0
        options = replace(
            self.serial_options,
            effort=self.options.effort * effort_share,
            seed=self.options.seed + index,
        )
        memory = Memory() if is_sent_away else self.memory
        return _Job(replace(solver_input, memory=memory), options)

    def _verified(self, result: Result, index: int) -> Result:
        """Return the result after checking it on the Pyomo model, set to this scenario."""
        with holding(self.scenarios[index].assignments):
            clock = Clock(self.options.time_limit)
            result = verified(result, self.model, self.extractions[index], self.options, clock)
        if clock.interrupted:
            raise KeyboardInterrupt
        return result

    def _point_to_offer(self, source: int, target: int) -> Vector | None:
        """Return the point of scenario ``source``, if it has as many columns as ``target``."""
        z = self.results[source].z
        if z is None or len(z) != self.inputs[target].problem.size:
            return None
        return z

    def _improve_from_neighbour(self, source: int, target: int) -> bool:
        """Solve scenario ``target`` from the point of ``source``, and keep the answer if better.

        Returns whether it was kept. A target that does not exist, or is settled, is not solved.
        """
        old = self.results.get(target)
        if old is None or old.status in ("optimal", "infeasible", "unbounded"):
            return False
        start = self._point_to_offer(source, target)
        if start is None:
            return False

        solver_input = replace(self.inputs[target], guess=start, memory=self.memory)
        no_search = replace(
            self.serial_options, starts=1, effort=1.0, search_nodes=0, prove_global=False
        )
        outcome = _run_job(_Job(solver_input, no_search), self.log)
        new = self._verified(outcome.value, target)
        if new.objective is None:
            return False
        if old.objective is not None:
            to_beat = old.objective - SWEEP.least_gain * abs(old.objective)
            if new.objective >= to_beat:
                return False

        bounds = [bound for bound in (old.bound, new.bound) if bound is not None]
        best_bound = min(max(bounds), new.objective) if bounds else None
        self.results[target] = replace(new, bound=best_bound)
        return True

    def _log_result(self, heading: str, index: int) -> None:
        """Log a line such as "3 of 21: 0.5: optimal, 8" for a solved scenario."""
        result = self.results[index]
        status = result.status.replace("_", " ")
        line = f"{heading}: {self.scenarios[index].shown}: {status}"
        if result.objective is not None:
            self.log.sign = self.extractions[index].sign
            line += f", {self.log.objective(result.objective)}"
        self.log.line(line)
