"""The solver behind ``pyomo.contrib.solver``'s interface."""

from __future__ import annotations

import datetime
import io
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any
from weakref import WeakSet

from pyomo.common.config import DEVELOPER_OPTION, ConfigValue
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, PersistentSolverBase
from pyomo.contrib.solver.common.results import (
    Results,
    SolutionStatus,
    TerminationCondition,
)
from pyomo.contrib.solver.common.util import (
    NoFeasibleSolutionError,
    NoOptimalSolutionError,
)
from pyomo.core import ConcreteModel, Constraint, SOSConstraint
from pyomo.core.staleflag import StaleFlagManager

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.modelling.components import label
from pyomo_lpcc.modelling.config import (
    LPCCConfig,
    as_mapping,
    check_spelling,
    configured,
    settings_of,
    solver_options,
)
from pyomo_lpcc.modelling.contents import contents
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.modelling.loader import LPCCSolutionLoader
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.modelling.verification import verified
from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import ModelError, has_objective
from pyomo_lpcc.reductions.solver_input import Memory
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result
from pyomo_lpcc.solve import require_dependencies, run_solver
from pyomo_lpcc.verdict import nothing_found
from pyomo_lpcc.version import __version__

DETAILS = (
    "status",
    "message",
    "stationarity",
    "stage",
    "finish",
    "bound",
    "relaxation",
    "gap",
    "violation",
    "dual_residual",
    "steps",
    "folds",
    "nodes",
    "factorisation",
    "reformulation",
    "conflict",
    "stopped_by",
)
_STATUS = {
    "optimal": (TerminationCondition.convergenceCriteriaSatisfied, SolutionStatus.optimal),
    "locally_optimal": (TerminationCondition.convergenceCriteriaSatisfied, SolutionStatus.optimal),
    "feasible": (TerminationCondition.iterationLimit, SolutionStatus.feasible),
    "approximate": (TerminationCondition.unknown, SolutionStatus.infeasible),
    "infeasible": (TerminationCondition.provenInfeasible, SolutionStatus.noSolution),
    "unbounded": (TerminationCondition.unbounded, SolutionStatus.noSolution),
    "no_solution": (TerminationCondition.iterationLimit, SolutionStatus.noSolution),
}
_STOP = {
    "time limit": TerminationCondition.maxTimeLimit,
    "interrupt": TerminationCondition.interrupted,
}


class LPCCHomotopy(PersistentSolverBase):
    """Solves models with Complementarity components or SubModels.

    Each solve reads the model as it then stands, so no change needs to be announced.
    """

    CONFIG = LPCCConfig()

    def __init__(self, **keywords: Any) -> None:
        options = as_mapping(keywords.pop("solver_options", None))
        options |= as_mapping(keywords.pop("options", None))
        for name in [name for name in keywords if name not in self.CONFIG and name != "name"]:
            check_spelling(name, self.CONFIG)
            options.setdefault(name, keywords.pop(name))
        super().__init__(solver_options=options, **keywords)
        self._memory, self._removed = Memory(), WeakSet[Any]()

    def set_instance(self, model: Any) -> None:
        contents(model)
        self._memory, self._removed = Memory(), WeakSet()

    def add_constraints(self, cons: Iterable[Any]) -> None:
        self._removed -= set(cons)

    def remove_constraints(self, cons: Iterable[Any]) -> None:
        self._removed |= set(cons)

    def add_block(self, block: Any) -> None:
        self.add_constraints(block.component_data_objects(Constraint))

    def remove_block(self, block: Any) -> None:
        self.remove_constraints(block.component_data_objects(Constraint))

    def _already_noticed(self, *components: Any, **named: Any) -> None:
        """The next solve notices this change by itself."""

    update = set_objective = update_variables = update_parameters = _already_noticed
    add_variables = remove_variables = add_parameters = remove_parameters = _already_noticed
    add_sos_constraints, remove_sos_constraints = add_constraints, remove_constraints

    def _check_removals(self, model: Any, config: Any) -> None:
        """Pyomo's other persistent solvers would leave such a constraint out, though active."""
        if self._removed and not config.auto_updates.check_for_new_or_removed_constraints:
            for part in model.component_data_objects((Constraint, SOSConstraint), active=True):
                if part in self._removed:
                    raise ModelError(
                        f"{label(part)} was removed from the solver but is still active, and this "
                        "solver always takes the model as it stands. Deactivate it."
                    )

    def set_executable(self, name: Any = None, validate: bool = True) -> None:
        """For scripts written for other solvers. This one runs no program."""
        self.config.executable = name

    @property
    def options(self) -> Any:
        """Options for every later solve, by name."""
        return self.config.solver_options

    @options.setter
    def options(self, given: Any) -> None:
        if given is not self.config.solver_options:
            self.config.solver_options.set_value(given)

    def __reduce__(self) -> tuple[Any, ...]:
        # Pyomo's configuration objects do not pickle, so only the settings travel.
        return _rebuilt, (type(self), self.name, settings_of(self.config))

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, __version__.split(".")))

    def solve(self, model: Any, **keywords: Any) -> Any:
        config = configured(self.config, keywords)
        results = self._solve(model, config)
        converged = (
            results.termination_condition == TerminationCondition.convergenceCriteriaSatisfied
        )
        if config.raise_exception_on_nonoptimal_result and not converged:
            raise NoOptimalSolutionError(
                f"{results.extra_info.message} {NoOptimalSolutionError.default_message}"
            )
        if config.load_solutions:
            if results.solution_status == SolutionStatus.noSolution:
                raise NoFeasibleSolutionError()
            results.solution_loader.load_solution()
        return results

    def _solve(self, model: Any, config: Any) -> Any:
        options = solver_options(config)
        require_dependencies(options)
        self._check_removals(model, config)
        began, clock = datetime.datetime.now(datetime.timezone.utc), Clock(options.time_limit)
        timer, text = config.timer or HierarchicalTimer(), io.StringIO()
        with ExitStack() as files:
            streams = [text, *config.tee]
            if config.logfile:
                streams.append(files.enter_context(open(config.logfile, "w", encoding="utf-8")))
            extraction, result = _read_and_run(
                model, config, options, clock, Log(streams), timer, self._memory
            )
        StaleFlagManager.mark_all_as_stale()
        results = _results(model, extraction, _in_model_terms(result, extraction))
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.solver_log = config, text.getvalue()
        results.timing_info.start_timestamp, results.timing_info.wall_time = began, clock.elapsed()
        results.timing_info.timer = timer
        return results


def _rebuilt(kind: type, name: str, settings: dict[str, Any]) -> Any:
    solver = kind(name=name)
    for option, setting in settings.items():
        solver.config[option] = setting
    return solver


def _read_and_run(
    model: Any, config: Any, options: Options, clock: Clock, log: Log, timer: Any, memory: Memory
) -> tuple[Extraction, Result]:
    try:
        with clock.stage("extraction"), _timed(timer, "extraction"):
            extraction = extract(model, clock, log, nonlinear=True)
            is_wanted = (
                config.warmstart or extraction.terms or not has_objective(extraction.problem)
            )
            values = extraction.initial_values() if is_wanted else None
    except (TimeUp, KeyboardInterrupt) as halt:
        result = nothing_found(halt, clock)
        log.summary(result)
        return extract(ConcreteModel()), result
    log.sign = extraction.sign
    with _timed(timer, "solve"):
        guess = values if config.warmstart else None
        given = extraction.given(guess=guess, initial=values, memory=memory)
        result = run_solver(given, options, clock, log)
        return extraction, verified(result, model, extraction, options, clock)


@contextmanager
def _timed(timer: Any, name: str) -> Iterator[None]:
    timer.start(name)
    try:
        yield
    finally:
        timer.stop(name)


def _in_model_terms(result: Result, extraction: Extraction) -> Result:
    """Objective values in the model's own sense, and the path's columns by name."""

    def signed(value: float | None) -> Any:
        return None if value is None else extraction.sign * value + 0.0

    path = result.path and replace(
        result.path, names={v.name: j for j, v in enumerate(extraction.variables)}
    )
    solutions = tuple(replace(s, objective=signed(s.objective)) for s in result.solutions)
    return replace(
        result,
        solutions=solutions,
        bound=signed(result.bound),
        relaxation=signed(result.relaxation),
        path=path,
        history=tuple(
            replace(gain, objective=signed(gain.objective), bound=signed(gain.bound))
            for gain in result.history
        ),
    )


def _results(model: Any, extraction: Extraction, result: Result) -> Any:
    results = Results()
    condition, results.solution_status = _STATUS[result.status]
    if result.status == "feasible" and (result.finish == "endpoint" or result.stationarity):
        condition = TerminationCondition.convergenceCriteriaSatisfied
    if result.stopped_by:
        condition = _STOP[result.stopped_by]
        if result.status == "locally_optimal":
            results.solution_status = SolutionStatus.feasible
    results.termination_condition = condition
    if extraction.objective is not None:
        results.incumbent_objective, results.objective_bound = result.objective, result.bound
    results.solution_loader = LPCCSolutionLoader(model, extraction, result.solutions)
    for name in DETAILS:
        results.extra_info.declare(name, ConfigValue()).set_value(getattr(result, name))
    results.extra_info.declare("seconds", ConfigValue()).set_value(result.seconds)
    results.extra_info.declare("result", ConfigValue(visibility=DEVELOPER_OPTION)).set_value(result)
    for stage, seconds in result.seconds.items():
        results.timing_info[f"{stage}_time"] = seconds
    return results
