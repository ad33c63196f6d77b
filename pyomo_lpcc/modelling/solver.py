"""The solver class ``LPCCHomotopy``, which has the new interface of ``pyomo.contrib.solver``.

A solve has four steps: gather the options (``config.py``), read the model into arrays
(``reading.py``), solve those (``pyomo_lpcc/solve.py``), and put the ``Result`` into Pyomo's terms.
The classic interface, in ``classic.py``, is built on this one.
"""

from __future__ import annotations

import datetime
import io
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakSet

from pyomo.common.config import DEVELOPER_OPTION, ConfigDict, ConfigValue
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
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.staleflag import StaleFlagManager

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.modelling.components import label
from pyomo_lpcc.modelling.config import (
    LPCCConfig,
    as_mapping,
    check_spelling,
    config_for_call,
    settings_of,
    solver_options,
)
from pyomo_lpcc.modelling.contents import contents
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.modelling.loader import LPCCSolutionLoader
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.modelling.verification import clock_for_search, verified
from pyomo_lpcc.options import Options, list_options_in_docstring
from pyomo_lpcc.problem import ModelError, has_objective
from pyomo_lpcc.reductions.solver_input import Memory
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result
from pyomo_lpcc.solve import require_dependencies, run_solver
from pyomo_lpcc.verdict.conclusion import stopped_early
from pyomo_lpcc.version import __version__

# The fields of a Result that are also copied onto Pyomo's own results object.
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
_CONVERGED = TerminationCondition.convergenceCriteriaSatisfied
# Pyomo's two words for each of our statuses.
_PYOMO_STATUS = {
    "optimal": (_CONVERGED, SolutionStatus.optimal),
    "locally_optimal": (_CONVERGED, SolutionStatus.optimal),
    "feasible": (TerminationCondition.iterationLimit, SolutionStatus.feasible),
    "approximate": (TerminationCondition.unknown, SolutionStatus.infeasible),
    "infeasible": (TerminationCondition.provenInfeasible, SolutionStatus.noSolution),
    "unbounded": (TerminationCondition.unbounded, SolutionStatus.noSolution),
    "no_solution": (TerminationCondition.iterationLimit, SolutionStatus.noSolution),
}
_CONDITION_WHEN_STOPPED = {
    "time limit": TerminationCondition.maxTimeLimit,
    "interrupt": TerminationCondition.interrupted,
}


class LPCCHomotopy(PersistentSolverBase):
    """A Pyomo solver for models with ``Complementarity`` components or ``SubModel`` followers.

    This class has Pyomo's new solver interface, and is what ``pyomo.contrib.solver``'s
    ``SolverFactory("lpcc_homotopy")`` returns. ``pyomo.environ.SolverFactory("lpcc_homotopy")``
    returns a subclass with the classic interface.

    The methods of a persistent solver are offered too. But each solve reads the model as it then
    stands, so no change needs to be announced. The solver pickles and copies, with its options.

    Parameters
    ----------
    **keywords
        Options for every later solve, by name or in ``options={...}``. ``help(solver.solve)``
        lists them.

    Attributes
    ----------
    config : pyomo.common.config.ConfigDict
        The lasting options as attributes, as in ``solver.config.seed = 3``.
    options : pyomo.common.config.ConfigDict
        Lasting options by name, as in ``solver.options["seed"] = 3``.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo.mpec import Complementarity, complements
    >>> from pyomo_lpcc import LPCCHomotopy
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 4))
    >>> m.y = pyo.Var(bounds=(0, 3))
    >>> m.either = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    >>> m.gain = pyo.Objective(expr=m.x + 2 * m.y, sense=pyo.maximize)
    >>> results = LPCCHomotopy(time_limit=60).solve(m)
    >>> results.extra_info.status, results.incumbent_objective, m.y.value
    ('optimal', 6.0, 3.0)
    """

    CONFIG = LPCCConfig()

    def __init__(self, **keywords: Any) -> None:
        """Keep the options. Names meant for another solver go in ``options``, for ``solve``."""
        options = as_mapping(keywords.pop("solver_options", None))
        options |= as_mapping(keywords.pop("options", None))
        unknown_names = [name for name in keywords if name not in self.CONFIG and name != "name"]
        for name in unknown_names:
            check_spelling(name, self.CONFIG)
            options.setdefault(name, keywords.pop(name))
        super().__init__(solver_options=options, **keywords)
        # What one solve leaves behind to speed up the next.
        self._memory = Memory()
        # The constraints that were passed to remove_constraints.
        self._removed: WeakSet[ConstraintData] = WeakSet()

    def solve(self, model: BlockData, **keywords: Any) -> Results:
        """Solve a Pyomo model, and load the best point into its variables.

        Parameters
        ----------
        model : ConcreteModel or Block
            The model, which is read as it now stands.
        tee : bool, stream or list of streams, default False
            Print the log as the solve goes.
        logfile : str or path, optional
            A file to write the log to.
        load_solutions : bool, default True
            Load the best point, and fill the model's import suffixes. With False, use
            ``results.solution_loader`` to do so later.
        raise_exception_on_nonoptimal_result : bool, default True
            Raise unless the termination condition is ``convergenceCriteriaSatisfied``.
        warmstart : bool, default False
            Start from the variables' current values.
        options : dict or str, optional
            Any of the options below, which may also be given as keywords. Either way they last
            for this call only, and win over those set on the solver. Another solver's name for
            one of them, such as ``TimeLimit``, is honoured, and its other options are ignored
            with a warning.

        Other Parameters
        ----------------
        {options}

        Returns
        -------
        pyomo.contrib.solver.common.results.Results
            ``results.extra_info.result`` is this solver's own ``Result``, with the exact status,
            the bound and the history.

        Raises
        ------
        ModelError
            If the model holds something that the solver cannot honour.
        ValueError
            If an option is misspelt or has an invalid value.
        NoOptimalSolutionError
            If the solve did not converge, unless ``raise_exception_on_nonoptimal_result`` is off.
        NoFeasibleSolutionError
            If ``load_solutions`` is on and there is no point to load.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(1, 4))
        >>> m.cost = pyo.Objective(expr=2 * m.x)
        >>> LPCCHomotopy().solve(m, time_limit=60, seed=3).incumbent_objective
        2.0
        """
        config = config_for_call(self.config, keywords)
        results = self._solve(model, config)
        has_converged = results.termination_condition == _CONVERGED
        if config.raise_exception_on_nonoptimal_result and not has_converged:
            raise NoOptimalSolutionError(
                f"{results.extra_info.message} {NoOptimalSolutionError.default_message}"
            )
        if config.load_solutions:
            if results.solution_status == SolutionStatus.noSolution:
                raise NoFeasibleSolutionError()
            results.solution_loader.load_solution()
        return results

    list_options_in_docstring(solve)

    def _solve(self, model: BlockData, config: LPCCConfig) -> Results:
        """Solve the model and return Pyomo's new-style results, but load no values.

        Both interfaces call this. It raises no error over the status.
        """
        options = solver_options(config)
        require_dependencies(options)
        self._refuse_removed_constraints(model, config)
        started_at = datetime.datetime.now(datetime.timezone.utc)
        clock = Clock(options.time_limit)
        timer = HierarchicalTimer() if config.timer is None else config.timer
        log_text = io.StringIO()
        with ExitStack() as open_files:
            streams = [log_text, *config.tee]
            if config.logfile:
                logfile = open_files.enter_context(open(config.logfile, "w", encoding="utf-8"))
                streams.append(logfile)
            extraction, result = self._read_and_solve(
                model, config.warmstart, options, clock, Log(streams), timer
            )
        StaleFlagManager.mark_all_as_stale()
        results = _pyomo_results(model, extraction, _in_model_terms(result, extraction))
        results.solver_name = self.name
        results.solver_version = self.version()
        results.solver_config = config
        results.solver_log = log_text.getvalue()
        results.timing_info.start_timestamp = started_at
        results.timing_info.wall_time = clock.elapsed()
        results.timing_info.timer = timer
        return results

    def _read_and_solve(
        self,
        model: BlockData,
        warmstart: bool,
        options: Options,
        clock: Clock,
        log: Log,
        timer: HierarchicalTimer,
    ) -> tuple[Extraction, Result]:
        """Read the model into arrays, solve them, and check the answer against the model.

        Return the reading and the result, which is that of a minimisation. If the time limit or
        Ctrl-C stops the reading, they are those of an empty model with no solution.
        """
        try:
            with clock.stage("extraction"), _timed(timer, "extraction"):
                extraction = extract(model, clock, log, nonlinear=True)
                # A nonlinear model, or one with no objective, starts from the variables' values.
                initial_values = None
                if warmstart or extraction.terms or not has_objective(extraction.problem):
                    initial_values = extraction.initial_values()
        except (TimeUp, KeyboardInterrupt) as halt:
            result = stopped_early(halt, clock)
            log.summary(result)
            return extract(ConcreteModel()), result
        log.sign = extraction.sign
        with _timed(timer, "solve"):
            guess = initial_values if warmstart else None
            solver_input = extraction.given(
                guess=guess, initial=initial_values, memory=self._memory
            )
            search_clock = clock_for_search(model, extraction, clock)
            verify = partial(verified, model=model, found=extraction, options=options, clock=clock)
            return extraction, run_solver(solver_input, options, search_clock, log, verify=verify)

    # Pyomo's persistent interface

    def set_instance(self, model: BlockData) -> None:
        """Check that the model's kinds of component are supported, and forget earlier solves."""
        contents(model)
        self._memory = Memory()
        self._removed = WeakSet()

    def add_constraints(self, cons: Iterable[ConstraintData]) -> None:
        """Undo ``remove_constraints`` for these. A new constraint is noticed without this."""
        self._removed -= set(cons)

    def remove_constraints(self, cons: Iterable[ConstraintData]) -> None:
        """Note that these constraints are meant to go. They must be deactivated or deleted too."""
        self._removed |= set(cons)

    def add_block(self, block: BlockData) -> None:
        """Call ``add_constraints`` with all the constraints of a block."""
        self.add_constraints(block.component_data_objects(Constraint))

    def remove_block(self, block: BlockData) -> None:
        """Call ``remove_constraints`` with all the constraints of a block."""
        self.remove_constraints(block.component_data_objects(Constraint))

    def _accept_notice(self, *components: object, **named: object) -> None:
        """Do nothing: the next solve reads the model again, and sees this change by itself."""

    update = _accept_notice
    set_objective = _accept_notice
    add_variables = _accept_notice
    update_variables = _accept_notice
    remove_variables = _accept_notice
    add_parameters = _accept_notice
    update_parameters = _accept_notice
    remove_parameters = _accept_notice
    add_sos_constraints = add_constraints
    remove_sos_constraints = remove_constraints

    def _refuse_removed_constraints(self, model: BlockData, config: LPCCConfig) -> None:
        """Refuse a constraint that was removed from the solver but is active in the model.

        With automatic updates off, Pyomo's other persistent solvers would leave it out. This one
        would keep it, and so solve a different model from the one that the user expects.
        """
        if not self._removed or config.auto_updates.check_for_new_or_removed_constraints:
            return
        for constraint in model.component_data_objects((Constraint, SOSConstraint), active=True):
            if constraint in self._removed:
                raise ModelError(
                    f"{label(constraint)} was removed from the solver but is still active, and "
                    "this solver always takes the model as it stands. Deactivate it."
                )

    # What Pyomo asks of every solver

    def set_executable(self, name: str | None = None, validate: bool = True) -> None:
        """Accept a program's path, as scripts for other solvers give one. It is never run."""
        self.config.executable = name

    @property
    def options(self) -> ConfigDict:
        """Return the options for every later solve, which can be set by name."""
        return self.config.solver_options

    @options.setter
    def options(self, given: Mapping[str, Any]) -> None:
        """Replace the options for every later solve."""
        if given is not self.config.solver_options:
            self.config.solver_options.set_value(given)

    def available(self) -> Availability:
        """Say that the solver is available, as it always is once it can be imported."""
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        """Return the package's version as a tuple of numbers."""
        return tuple(map(int, __version__.split(".")))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the solver as its class, name and settings, since a Pyomo config cannot be."""
        return _rebuilt, (type(self), self.name, settings_of(self.config))


def _rebuilt(kind: type[LPCCHomotopy], name: str, settings: dict[str, Any]) -> LPCCHomotopy:
    """Return a new solver with these settings. Stored pickles call this function by its name."""
    solver = kind(name=name)
    for option, setting in settings.items():
        solver.config[option] = setting
    return solver


@contextmanager
def _timed(timer: HierarchicalTimer, name: str) -> Iterator[None]:
    """Charge the time inside a ``with`` block to ``name`` on Pyomo's timer."""
    timer.start(name)
    try:
        yield
    finally:
        timer.stop(name)


def _in_model_terms(result: Result, extraction: Extraction) -> Result:
    """Return the result with objectives and bounds in the model's sense, and its path named.

    The solver minimises, so for a model that maximises these numbers are negated.
    """

    def signed(value: float | None) -> Any:
        """Return a value of the minimised objective as one of the model's. None stays None."""
        if value is None:
            return None
        return extraction.sign * value + 0.0  # Adding 0.0 turns -0.0 into 0.0.

    path = result.path
    if path is not None:
        names = {variable.name: column for column, variable in enumerate(extraction.variables)}
        path = replace(path, names=names)
    solutions = tuple(
        replace(solution, objective=signed(solution.objective)) for solution in result.solutions
    )
    history = tuple(
        replace(gain, objective=signed(gain.objective), bound=signed(gain.bound))
        for gain in result.history
    )
    return replace(
        result,
        solutions=solutions,
        bound=signed(result.bound),
        relaxation=signed(result.relaxation),
        path=path,
        history=history,
    )


def _pyomo_status(result: Result) -> tuple[TerminationCondition, SolutionStatus]:
    """Return the new interface's termination condition and solution status for a result."""
    condition, solution_status = _PYOMO_STATUS[result.status]
    # A stationary point, or the raw end of a curve, is where the method was meant to stop.
    if result.status == "feasible" and (result.finish == "endpoint" or result.stationarity):
        condition = _CONVERGED
    if result.stopped_by:
        condition = _CONDITION_WHEN_STOPPED[result.stopped_by]
        if result.status == "locally_optimal":
            solution_status = SolutionStatus.feasible
    return condition, solution_status


def _pyomo_results(model: BlockData, extraction: Extraction, result: Result) -> Results:
    """Return Pyomo's new-style results for a ``Result`` that is already in the model's terms."""
    results = Results()
    results.termination_condition, results.solution_status = _pyomo_status(result)
    if extraction.objective is not None:
        results.incumbent_objective = result.objective
        results.objective_bound = result.bound
    results.solution_loader = LPCCSolutionLoader(model, extraction, result.solutions)
    for name in (*DETAILS, "seconds"):
        results.extra_info.declare(name, ConfigValue()).set_value(getattr(result, name))
    # As a developer's entry, the whole Result is left out when the results are displayed.
    results.extra_info.declare("result", ConfigValue(visibility=DEVELOPER_OPTION)).set_value(result)
    for stage, seconds in result.seconds.items():
        results.timing_info[f"{stage}_time"] = seconds
    return results
