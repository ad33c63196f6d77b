"""The solver with Pyomo's classic interface, for ``pyomo.environ.SolverFactory``.

It runs the solver of ``solver.py``, and restates the results as a ``SolverResults``. Importing
this module registers the name "lpcc_homotopy" for both interfaces and for ``pyomo solve``.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results
from pyomo.core import Suffix, SymbolMap, minimize
from pyomo.core.base.block import BlockData
from pyomo.core.base.label import NumericLabeler
from pyomo.opt import (
    Solution,
    SolutionStatus,
    SolverResults,
    SolverStatus,
    TerminationCondition,
    assert_optimal_termination,
)

from pyomo_lpcc.modelling.config import as_mapping, config_for_call
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.modelling.loader import PAIR_SUFFIX, LPCCSolutionLoader
from pyomo_lpcc.modelling.solver import DETAILS, LPCCHomotopy
from pyomo_lpcc.options import list_options_in_docstring
from pyomo_lpcc.result import Result

NAME = "lpcc_homotopy"
# The suffixes that the solver can fill.
SUFFIXES = ("dual", "rc", "slack", PAIR_SUFFIX)


class _ClassicStatus(NamedTuple):
    """The three words in which the classic interface reports one of our statuses."""

    solver: SolverStatus
    condition: TerminationCondition
    solution: SolutionStatus | None  # None where there is no solution


_CLASSIC_STATUS = {
    "optimal": _ClassicStatus(
        SolverStatus.ok, TerminationCondition.optimal, SolutionStatus.optimal
    ),
    "locally_optimal": _ClassicStatus(
        SolverStatus.ok, TerminationCondition.locallyOptimal, SolutionStatus.locallyOptimal
    ),
    "feasible": _ClassicStatus(
        SolverStatus.ok, TerminationCondition.feasible, SolutionStatus.feasible
    ),
    "approximate": _ClassicStatus(
        SolverStatus.warning, TerminationCondition.other, SolutionStatus.unsure
    ),
    "infeasible": _ClassicStatus(SolverStatus.warning, TerminationCondition.infeasible, None),
    "unbounded": _ClassicStatus(SolverStatus.warning, TerminationCondition.unbounded, None),
    "no_solution": _ClassicStatus(SolverStatus.warning, TerminationCondition.noSolution, None),
}
_CONDITION_WHEN_STOPPED = {
    "time limit": TerminationCondition.maxTimeLimit,
    "interrupt": TerminationCondition.userInterrupt,
}


class ClassicLPCCHomotopy(LegacySolverWrapper, LPCCHomotopy):
    """The solver that ``pyomo.environ.SolverFactory("lpcc_homotopy")`` returns.

    See ``help(solver.solve)`` for its options. It has a ``solve`` of its own because Pyomo's
    stock wrapper cannot report "locally optimal", and lets options outlive their call.
    """

    def __init__(self, solver_io: str | None = None, **keywords: Any) -> None:
        """Keep the options. ``solver_io``, which the stock wrapper would refuse, has no effect."""
        super().__init__(**keywords)

    def solve(self, model: BlockData, **keywords: Any) -> SolverResults:
        """Solve a Pyomo model, and load the best point into its variables.

        No status raises an error. If there is no point, the variables keep their values.

        Parameters
        ----------
        model : ConcreteModel or Block
            The model, which is read as it now stands.
        tee : bool, default False
            Print the log as the solve goes.
        logfile : str or path, optional
            A file to write the log to.
        load_solutions : bool, default True
            Load the best point, and fill the model's import suffixes. With False the point is
            put in the results, for ``model.solutions.load_from(results)``.
        warmstart : bool, default False
            Start from the variables' current values.
        suffixes : list of str, optional
            Patterns that choose among "dual", "rc", "slack" and "pair_dual", to be reported
            besides the model's own import suffixes.
        report_timing : bool, default False
            Print the seconds that each stage took.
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
        pyomo.opt.SolverResults
            ``results.solver.termination_condition`` is Pyomo's word for the outcome.
            ``results.lpcc`` is this solver's own ``Result``, with the exact status, the bound
            and the history.

        Raises
        ------
        ModelError
            If the model holds something that the solver cannot honour.
        ValueError
            If an option is misspelt or has an invalid value.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(1, 4))
        >>> m.cost = pyo.Objective(expr=2 * m.x)
        >>> results = pyo.SolverFactory("lpcc_homotopy").solve(m, time_limit=60)
        >>> results.lpcc.status, m.x.value
        ('optimal', 1.0)
        """
        keywords = {name: setting for name, setting in keywords.items() if setting is not None}
        report_timing = keywords.pop("report_timing", False)
        suffixes = _wanted_suffixes(model, keywords.pop("suffixes", ()))
        config = config_for_call(self.config, keywords)
        new_results = self._solve(model, config)
        results = _classic_results(new_results, config.local_as_optimal)
        result = results.lpcc
        loader = new_results.solution_loader
        if keywords.get("raise_exception_on_nonoptimal_result"):
            assert_optimal_termination(results)
        if result.solutions and config.load_solutions:
            loader.load_solution()
            _record_on_model(model, result, loader, suffixes)
        elif result.solutions:
            symbols = SymbolMap(NumericLabeler("x"))
            results._smap = symbols
            # Only the best: given several, Pyomo's load_from would load the last.
            best = _classic_solution(result, loader, symbols, suffixes, with_values=True)
            results.solution.insert(best)
        if report_timing:
            for stage, seconds in result.seconds.items():
                print(f"{seconds:10.2f} seconds required for {stage}")
        return results

    list_options_in_docstring(solve)

    def set_options(self, options: Mapping[str, Any] | str) -> None:
        """Add options for every later solve, from a mapping or from text like "seed=3 effort=2"."""
        given = as_mapping(options)
        self.options.update(
            {name: setting for name, setting in given.items() if setting is not None}
        )

    def warm_start_capable(self) -> bool:
        """Say that ``solve`` accepts ``warmstart=True``."""
        return True


class _LoaderThatPicklesAsNone:
    """Acts as the solution loader, but pickles as None, so results travel without their model."""

    def __init__(self, loader: LPCCSolutionLoader) -> None:
        """Wrap the real loader."""
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        """Look every attribute up on the real loader."""
        return getattr(self._loader, name)

    def __reduce__(self) -> tuple[Any, ...]:
        """Have pickle store None in place of this object."""
        return type(None), ()


def _wanted_suffixes(model: BlockData, patterns: str | Iterable[str]) -> set[str]:
    """Return the names of the model's import suffixes, and of ours that match a pattern."""
    patterns = [patterns] if isinstance(patterns, str) else list(patterns)
    wanted = {name for name in SUFFIXES if any(re.match(pattern, name) for pattern in patterns)}
    if isinstance(model, BlockData):  # Anything else is refused later, with a clear message.
        for suffix in model.component_objects(Suffix, descend_into=False):
            if suffix.import_enabled():
                wanted.add(suffix.local_name)
    return wanted


def _classic_status(result: Result, local_as_optimal: bool) -> _ClassicStatus:
    """Return the classic interface's words for a result.

    A time limit or Ctrl-C is always reported, whatever ``local_as_optimal`` says. Otherwise
    ``local_as_optimal`` reports a locally optimal point as "optimal".
    """
    status = _CLASSIC_STATUS[result.status]
    if result.stopped_by:
        solver_status = SolverStatus.aborted if result.solutions else SolverStatus.warning
        condition = _CONDITION_WHEN_STOPPED[result.stopped_by]
        return status._replace(solver=solver_status, condition=condition)
    if local_as_optimal and result.status == "locally_optimal":
        return status._replace(condition=TerminationCondition.optimal)
    return status


def _classic_results(new_results: Results, local_as_optimal: bool) -> SolverResults:
    """Restate the new interface's results as a ``SolverResults``, as yet without a solution.

    ``local_as_optimal`` reports a locally optimal point as "optimal".
    """
    result: Result = new_results.extra_info.result
    status = _classic_status(result, local_as_optimal)
    results = SolverResults()
    solver = results.solver
    solver.name = new_results.solver_name
    solver.status = status.solver
    solver.termination_condition = status.condition
    solver.termination_message = result.message
    solver.message = result.message
    solver.wallclock_time = new_results.timing_info.wall_time
    for name in DETAILS:
        detail = getattr(result, name)
        if name not in ("status", "message", "conflict") and detail is not None:
            setattr(solver, name, detail)
    _describe_problem(results, new_results.solution_loader.extraction, result)
    # Plain attributes, outside Pyomo's container, are left out when results are written to a file.
    vars(results).update(
        lpcc=result,
        solution_loader=_LoaderThatPicklesAsNone(new_results.solution_loader),
        timing_info=dict(result.seconds),
        _smap_id=None,
    )
    return results


def _describe_problem(results: SolverResults, extraction: Extraction, result: Result) -> None:
    """Fill ``results.problem`` with the model's size and sense, and the bounds on its optimum."""
    problem = results.problem
    problem.number_of_variables = len(extraction.variables)
    problem.number_of_constraints = len(extraction.problem.row_lower) + extraction.problem.pairs
    if extraction.objective is None:
        problem.number_of_objectives = 0
        return
    problem.number_of_objectives = 1
    problem.sense = extraction.objective.sense
    if extraction.objective.sense == minimize:
        bounds = {"lower_bound": result.bound, "upper_bound": result.objective}
    else:
        bounds = {"lower_bound": result.objective, "upper_bound": result.bound}
    for name, number in bounds.items():
        if number is not None:
            setattr(problem, name, number)


def _classic_solution(
    result: Result,
    loader: LPCCSolutionLoader,
    symbols: SymbolMap,
    suffixes: set[str],
    with_values: bool,
) -> Solution:
    """Return the best point as a classic Pyomo ``Solution``, with the wanted ``suffixes``.

    Its entries are keyed by short labels, which are added to ``symbols``. Without
    ``with_values`` the variables' values are left out, unless reduced costs are wanted.
    """
    solution = Solution()
    solution.status = _CLASSIC_STATUS[result.status].solution
    objective = result.solutions[0].objective
    solution.gap = None if result.bound is None else abs(objective - result.bound)
    solution._cuid = False  # The keys are symbols, and not component ids.
    if loader.extraction.objective is not None:
        solution.objective[symbols.getSymbol(loader.extraction.objective)] = {"Value": objective}
    if with_values or "rc" in suffixes:
        for variable, number in loader.get_vars().items():
            solution.variable[symbols.getSymbol(variable)] = {"Value": number}
    for suffix, get_numbers, entries in (
        ("rc", loader.get_reduced_costs, solution.variable),
        ("dual", loader.get_duals, solution.constraint),
        ("slack", loader.get_slacks, solution.constraint),
        (PAIR_SUFFIX, loader.get_pair_duals, solution.constraint),
    ):
        if suffix not in suffixes:
            continue
        for component, number in get_numbers().items():
            entry = entries.setdefault(symbols.getSymbol(component), {})
            entry[suffix.capitalize()] = number
    return solution


def _record_on_model(
    model: BlockData, result: Result, loader: LPCCSolutionLoader, suffixes: set[str]
) -> None:
    """Make the best point the one entry of ``model.solutions``, if the model has that attribute.

    ``pyomo solve`` calls ``model.solutions.store_to``, which needs a solution on record.
    """
    if not hasattr(model, "solutions"):
        return
    symbols = SymbolMap(NumericLabeler("x"))
    solution = _classic_solution(result, loader, symbols, suffixes, with_values=False)
    model.solutions.clear(clear_symbol_maps=False)
    model.solutions.add_symbol_map(symbols)
    model.solutions.add_solution(solution, id(symbols))


SolverFactory.register(NAME, doc="Homotopy solver for LPs and QPs with complementarity")(
    LPCCHomotopy, ClassicLPCCHomotopy
)
