"""The solver behind ``pyomo.environ.SolverFactory`` and ``pyomo solve``."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core import Suffix, SymbolMap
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

from pyomo_lpcc.modelling.config import as_mapping, configured
from pyomo_lpcc.modelling.loader import PAIR_SUFFIX
from pyomo_lpcc.modelling.solver import DETAILS, LPCCHomotopy
from pyomo_lpcc.result import Result

NAME = "lpcc_homotopy"
SUFFIXES = ("dual", "rc", "slack", PAIR_SUFFIX)

_STATUS = {
    "optimal": (SolverStatus.ok, TerminationCondition.optimal, SolutionStatus.optimal),
    "locally_optimal": (
        SolverStatus.ok,
        TerminationCondition.locallyOptimal,
        SolutionStatus.locallyOptimal,
    ),
    "feasible": (SolverStatus.ok, TerminationCondition.feasible, SolutionStatus.feasible),
    "approximate": (SolverStatus.warning, TerminationCondition.other, SolutionStatus.unsure),
    "infeasible": (SolverStatus.warning, TerminationCondition.infeasible, None),
    "unbounded": (SolverStatus.warning, TerminationCondition.unbounded, None),
    "no_solution": (SolverStatus.warning, TerminationCondition.noSolution, None),
}
_STOP = {
    "time limit": TerminationCondition.maxTimeLimit,
    "interrupt": TerminationCondition.userInterrupt,
}


class ClassicLPCCHomotopy(LegacySolverWrapper, LPCCHomotopy):
    """The stock wrapper cannot say "locally optimal", and lets options outlive their call."""

    def __init__(self, solver_io: Any = None, **keywords: Any) -> None:
        """The stock wrapper would refuse ``solver_io``."""
        super().__init__(**keywords)

    def solve(self, model: Any, **keywords: Any) -> Any:
        keywords = {k: v for k, v in keywords.items() if v is not None}
        report_timing = keywords.pop("report_timing", False)
        suffixes = _wanted_suffixes(model, keywords.pop("suffixes", ()))
        config = configured(self.config, keywords)
        modern = self._solve(model, config)
        results = _classic_results(modern, self.name)
        result, loader = results.lpcc, modern.solution_loader
        if keywords.get("raise_exception_on_nonoptimal_result"):
            assert_optimal_termination(results)
        if result.solutions and config.load_solutions:
            loader.load_solution()
            _remember(model, result, loader, suffixes)
        elif result.solutions:
            results._smap = symbols = SymbolMap(NumericLabeler("x"))
            # Only the best: given several, Pyomo's load_from would load the last.
            results.solution.insert(_classic_solution(result, loader, symbols, suffixes, True))
        if report_timing:
            for stage, seconds in result.seconds.items():
                print(f"{seconds:10.2f} seconds required for {stage}")
        return results

    def set_options(self, options: Any) -> None:
        """Takes a mapping, or the text of ``--solver-options``."""
        given = as_mapping(options)
        self.options.update(
            {name: setting for name, setting in given.items() if setting is not None}
        )

    def warm_start_capable(self) -> bool:
        return True


class _LeftBehind:
    """Stands for the loader, but pickles as None: results travel without their model."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def _wanted_suffixes(model: Any, patterns: Iterable[str]) -> set[str]:
    """The model's import suffixes, and those that match a pattern. Others are left empty."""
    patterns = [patterns] if isinstance(patterns, str) else list(patterns)
    declared = (
        model.component_objects(Suffix, descend_into=False) if isinstance(model, BlockData) else ()
    )
    imported = {suffix.local_name for suffix in declared if suffix.import_enabled()}
    return imported | {name for name in SUFFIXES if any(re.match(p, name) for p in patterns)}


def _classic_results(modern: Any, name: str) -> Any:
    result: Result = modern.extra_info.result
    results = SolverResults()
    status, condition, _ = _STATUS[result.status]
    if result.status == "locally_optimal" and modern.solver_config.local_as_optimal:
        condition = TerminationCondition.optimal
    if result.stopped_by:
        status = SolverStatus.aborted if result.solutions else SolverStatus.warning
        condition = _STOP[result.stopped_by]
    solver = results.solver
    solver.name, solver.status, solver.termination_condition = name, status, condition
    solver.termination_message = solver.message = result.message
    solver.wallclock_time = modern.timing_info.wall_time
    for detail in DETAILS:
        if detail not in ("status", "message", "conflict") and getattr(result, detail) is not None:
            setattr(solver, detail, getattr(result, detail))
    extraction = modern.solution_loader.extraction
    problem = results.problem
    problem.number_of_variables = len(extraction.variables)
    problem.number_of_constraints = len(extraction.problem.row_lower) + extraction.problem.pairs
    problem.number_of_objectives = int(extraction.objective is not None)
    if extraction.objective is not None:
        problem.sense = extraction.objective.sense
        names = ("lower_bound", "upper_bound")[:: extraction.sign]
        for field, number in zip(names, (result.bound, result.objective), strict=True):
            if number is not None:
                setattr(problem, field, number)
    # Set past the container, so that writing the results to a file leaves these out.
    loader = _LeftBehind(modern.solution_loader)
    vars(results).update(
        lpcc=result, solution_loader=loader, timing_info=dict(result.seconds), _smap_id=None
    )
    return results


def _classic_solution(
    result: Result, loader: Any, symbols: Any, suffixes: set[str], with_values: bool
) -> Any:
    solution = Solution()
    solution.status = _STATUS[result.status][2]
    objective = result.solutions[0].objective
    solution.gap = None if result.bound is None else abs(objective - result.bound)
    solution._cuid = False
    if loader.extraction.objective is not None:
        solution.objective[symbols.getSymbol(loader.extraction.objective)] = {"Value": objective}
    if with_values or "rc" in suffixes:
        for variable, number in loader.get_vars().items():
            solution.variable[symbols.getSymbol(variable)] = {"Value": number}
    for suffix, getter, entries in (
        ("rc", loader.get_reduced_costs, solution.variable),
        ("dual", loader.get_duals, solution.constraint),
        ("slack", loader.get_slacks, solution.constraint),
        (PAIR_SUFFIX, loader.get_pair_duals, solution.constraint),
    ):
        for component, number in getter().items() if suffix in suffixes else ():
            entries.setdefault(symbols.getSymbol(component), {})[suffix.capitalize()] = number
    return solution


def _remember(model: Any, result: Result, loader: Any, suffixes: set[str]) -> None:
    """``model.solutions.store_to``, which ``pyomo solve`` calls, needs a solution on record."""
    if hasattr(model, "solutions"):
        symbols = SymbolMap(NumericLabeler("x"))
        solution = _classic_solution(result, loader, symbols, suffixes, False)
        model.solutions.clear(clear_symbol_maps=False)
        model.solutions.add_symbol_map(symbols)
        model.solutions.add_solution(solution, id(symbols))


SolverFactory.register(NAME, doc="Homotopy solver for LPs and QPs with complementarity")(
    LPCCHomotopy, ClassicLPCCHomotopy
)
