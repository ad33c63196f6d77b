"""Answers whether a model's big-M's have cut off its optimum, by solving it with and without them.

An M is *lifted* when it is made infinite. Some rows surely hold the M of a pair, and others may
hold either an M or a real capacity. A proved verdict is true however those others are meant:

- The M's are too small if lifting the sure ones alone gives a better point.
- They are valid if lifting the doubtful ones as well gives none.

``switched_rows`` lists the rows, ``big_m_roles`` sorts them, and ``big_m_problems`` lifts them.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.own_thread import on_own_thread
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import LPCC, ModelError
from pyomo_lpcc.reductions.solver_input import SolverInput
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result
from pyomo_lpcc.solve import run_solver
from pyomo_lpcc.studies.arguments import study_options
from pyomo_lpcc.studies.big_m_problems import BigMProblems
from pyomo_lpcc.studies.big_m_roles import Roles
from pyomo_lpcc.studies.settings import BIG_M_REPORT
from pyomo_lpcc.studies.switched_rows import SwitchedRow, SwitchedRows


@dataclass(frozen=True)
class SmallM:
    """A big-M row that a better point breaks.

    Attributes
    ----------
    name : str
        The constraint's name.
    size : float
        Its M.
    needed : float
        The least M that admits the better point. It is infinite if the row stops an unbounded ray.
    """

    name: str
    size: float
    needed: float


@dataclass(frozen=True)
class BigMCheck:
    """What ``check_big_m`` found. It prints as a report.

    Attributes
    ----------
    objective, objective_without : float or None
        The best values found with the M's and without them. A value is None if no point was
        found, and infinite if the model is unbounded.
    valid : bool
        False if the second value is better.
    proved : bool
        Whether bounds prove that verdict. "Valid" is never proved while a row is ``unchecked``.
    too_small : tuple of SmallM
        The rows that the better point breaks.
    pairs : int
        How many pairs were found in big-M rows.
    unchecked : tuple of str
        The rows that may hold an M which was not lifted, such as one whose binary has a cost.
    other_rows : tuple of str
        Further rows that hold a pair's binary and are no part of a pair, such as
        ``x <= 1 + 4*y``. They count as real constraints, and the verdict is not about them.
    at_bounds : tuple of str
        For a "valid" verdict, the rows whose M the answer reaches and whose variables' own bounds
        end there too. Bounds are never lifted, so widen them if they are guesses as well.
    """

    objective: float | None
    objective_without: float | None
    valid: bool
    proved: bool
    too_small: tuple[SmallM, ...]
    pairs: int
    unchecked: tuple[str, ...] = ()
    other_rows: tuple[str, ...] = ()
    at_bounds: tuple[str, ...] = ()

    def __str__(self) -> str:
        """Return the report as lines of text."""
        lines = [
            f"Pairs in big-M rows: {self.pairs}",
            f"Objective as written: {_value_text(self.objective)}",
            f"Objective without the M's: {_value_text(self.objective_without)}",
            self._verdict_text(),
        ]
        lines += _listed(
            f"{row.name}: M is {row.size:.9g}, and needs to be {row.needed:.9g}"
            for row in self.too_small
        )
        if self.unchecked:
            lines.append(
                "These rows may hold a real capacity, or an M that was not lifted, "
                "and nothing is proved about them:"
            )
            lines += _listed(self.unchecked)
        if self.other_rows:
            lines.append(
                "These rows hold a pair's binary, but are no part of a pair. They were left as "
                "written, and the verdict is not about them:"
            )
            lines += _listed(self.other_rows)
        if self.at_bounds:
            lines.append(
                "In these rows the answer sits on a bound that equals the M. If that bound is a "
                "guess too, widen it and check again:"
            )
            lines += _listed(self.at_bounds)
        return "\n".join(lines)

    def _verdict_text(self) -> str:
        """Return the sentences that give the verdict and say whether it is proved."""
        if self.objective_without is None and not self.proved:
            return "Neither solve found a point, so nothing is known about the M's."
        standing = "proved" if self.proved else "observed, not proved"
        names_rows = bool(self.unchecked or self.other_rows or self.at_bounds)
        if not self.valid:
            subject = "The M's that were lifted" if names_rows else "The M's"
            return f"{subject} cut off a better point. That is {standing}."
        subject = "The M's of the rows not named below" if names_rows else "The M's"
        return (
            f"{subject} cut off nothing better. That is {standing}.\n"
            "The variables' own bounds were kept, also where they equal an M."
        )


def _value_text(value: float | None) -> str:
    """Return an objective value as the report shows it."""
    return "no point" if value is None else f"{value:.9g}"


def _listed(items: Iterable[str]) -> list[str]:
    """Return indented lines for the first few items, and one that counts the others."""
    lines = [f"  {item}" for item in items]
    most = BIG_M_REPORT.most_listed
    if len(lines) <= most:
        return lines
    return [*lines[:most], f"  and {len(lines) - most} more"]


def check_big_m(model: BlockData, *, tee: bool = False, **options: Any) -> BigMCheck:
    """Report whether the big-M's of a model's complementarity pairs cut off a better point.

    The model is solved as written, and then with each M made infinite. Its binaries stay, with
    their other rows and their fixed values. A row that may be a real capacity, such as one whose
    binary has a cost, is lifted only in a third solve. Unless that solve proves such rows to be
    harmless, the report names them as ``unchecked``. So it does with each row whose M it cannot
    lift, such as the coefficient of a general integer. The variables' own bounds are kept, and the
    model is left unchanged.

    Parameters
    ----------
    model : BlockData
        A Pyomo model with rows such as ``a <= M*y`` and ``b <= N*(1 - y)``, in any spelling.
    tee : bool
        Whether to print the log of each solve.
    **options
        The solver's options. They hold for each solve, and so does ``time_limit``.

    Returns
    -------
    BigMCheck
        The two objective values, the verdict, and the rows whose M is too small.

    Raises
    ------
    ModelError
        If no row of the model could hold an M, or the solver cannot read the model.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.a = pyo.Var(bounds=(0, 9))
    >>> m.b = pyo.Var(bounds=(0, 4))
    >>> m.y = pyo.Var(domain=pyo.Binary)
    >>> m.cap_a = pyo.Constraint(expr=m.a <= 3 * m.y)
    >>> m.cap_b = pyo.Constraint(expr=m.b <= 5 * (1 - m.y))
    >>> m.gain = pyo.Objective(expr=m.a + m.b, sense=pyo.maximize)
    >>> print(check_big_m(m))
    Pairs in big-M rows: 1
    Objective as written: 4
    Objective without the M's: 9
    The M's cut off a better point. That is proved.
      cap_a: M is 3, and needs to be 9
    """
    settings = study_options("check_big_m", options)
    extraction = extract(model)
    switched = SwitchedRows(model, extraction)
    if not switched.rows and not switched.unreadable:
        raise ModelError(
            "No pair was found in big-M rows, since no row holds a binary beside other variables."
        )
    limited_clock = Clock(settings.time_limit)
    roles = on_own_thread(lambda: Roles(switched, limited_clock), limited_clock)
    clock = Clock()
    problems = on_own_thread(lambda: BigMProblems(extraction.given(), roles, clock), clock)
    log = Log([sys.stdout] if tee else [])
    log.sign = extraction.sign
    return _compare(problems, roles, extraction, settings, log)


class _Outcome(NamedTuple):
    """A solve's result, with its best value and its lower bound as numbers, for minimising."""

    result: Result
    value: float
    bound: float


def _compare(
    problems: BigMProblems, roles: Roles, extraction: Extraction, settings: Options, log: Log
) -> BigMCheck:
    """Solve the model with its M's and without them, and return the verdict.

    ``problems`` builds the versions to solve. ``roles`` says which rows surely hold an M and which
    are doubtful, as they may be real capacities. The doubtful M's are lifted (made infinite) only
    in a third solve, to prove a "valid" verdict. ``extraction`` gives the rows' names and the
    objective's sense.
    """
    written = _solve(problems.as_written(), settings, log)
    lifted = written
    if roles.sure:
        lifted = _solve(problems.without_sure_m(), settings, log)
    too_small = _broken_rows(roles.sure, lifted.result, extraction, settings.feasibility_tolerance)

    # Each point counts for both problems, if it is feasible for both.
    value_without = min(written.value, lifted.value)
    value = written.value if too_small else value_without
    unit = _objective_unit(extraction.problem, [value, value_without])
    size = max(unit, abs(value_without)) if np.isfinite(value_without) else unit
    least_gain = max(BIG_M_REPORT.least_gain * unit, BIG_M_REPORT.least_relative_gain * size)
    is_valid = value_without + least_gain >= value

    doubtful = roles.doubtful
    at_bounds = []
    if is_valid:
        if written.result.z is not None:
            at_bounds = roles.rows_at_own_bounds(written.result.z, settings.feasibility_tolerance)
        allowed_gap = 2 * settings.optimality_tolerance * size
        is_proved = lifted.bound + allowed_gap >= value
        if is_proved and doubtful:
            loosest = _solve(problems.without_any_m(), settings, log)
            if loosest.bound + allowed_gap >= value and loosest.value + least_gain >= value:
                doubtful = []
        is_proved = is_proved and not doubtful and not roles.switched.unreadable
    else:
        is_proved = written.bound > value_without
    unchecked = dict.fromkeys([*_names(doubtful, extraction), *roles.switched.unreadable])
    other_rows = [name for name in _names(roles.ordinary, extraction) if name not in unchecked]
    return BigMCheck(
        _in_models_sense(value, extraction.sign),
        _in_models_sense(value_without, extraction.sign),
        valid=bool(is_valid),
        proved=bool(is_proved),
        too_small=() if is_valid else too_small,
        pairs=problems.pair_count,
        unchecked=tuple(unchecked),
        other_rows=tuple(other_rows),
        at_bounds=_names(at_bounds, extraction),
    )


def _objective_unit(problem: LPCC, values: list[float]) -> float:
    """Return the size against which small gains are judged: 1, or less if the objective is tiny.

    It is the largest of the objective's ``values`` without the constant. Since those may be zero,
    it is at least the objective's smallest coefficient.
    """
    coefficients = problem.cost
    if problem.hessian is not None:
        coefficients = np.r_[coefficients, problem.hessian.data]
    smallest = abs(coefficients[coefficients != 0]).min(initial=1.0)
    sizes = [abs(value - problem.constant) for value in values if np.isfinite(value)]
    return float(min(1.0, max([smallest, *sizes])))


def _solve(given: SolverInput, settings: Options, log: Log) -> _Outcome:
    """Solve one problem under its own time limit. Ctrl-C ends the whole check.

    Both numbers are inf if it is infeasible, and -inf if it is unbounded. Otherwise a missing value
    is inf and a missing bound -inf.
    """
    result = run_solver(given, settings, Clock(settings.time_limit), log)
    if result.stopped_by == "interrupt":
        raise KeyboardInterrupt
    if result.status == "infeasible":
        return _Outcome(result, np.inf, np.inf)
    if result.status == "unbounded":
        return _Outcome(result, -np.inf, -np.inf)
    value = np.inf if result.objective is None else result.objective
    bound = -np.inf if result.bound is None else result.bound
    return _Outcome(result, value, bound)


def _broken_rows(
    rows: list[SwitchedRow], result: Result, extraction: Extraction, tolerance: float
) -> tuple[SmallM, ...]:
    """Return the rows whose M the result's point exceeds, or its unbounded ray comes to exceed.

    ``result`` is a solve without the M's, and an excess up to ``tolerance`` is allowed. Each record
    has the row's name, its M and the M needed, which is infinite along a ray.
    """
    broken = []
    for row in rows:
        needed = 0.0
        if result.ray is not None:
            point, ray = result.ray
            grows = row.coefficients @ ray[row.columns] > BIG_M_REPORT.least_slope * abs(ray).max()
            needed = np.inf if grows else row.side(point)
        elif result.z is not None:
            needed = row.side(result.z)
        if needed > row.size + tolerance:
            broken.append(SmallM(extraction.name("row", row.index), row.size, needed))
    return tuple(broken)


def _names(rows: list[SwitchedRow], extraction: Extraction) -> tuple[str, ...]:
    """Return the names of the rows' constraints, each once."""
    return tuple(dict.fromkeys(extraction.name("row", row.index) for row in rows))


def _in_models_sense(value: float, sign: int) -> float | None:
    """Return a minimised value as the model's objective has it, or None if there was no point."""
    if value == np.inf:
        return None
    return sign * value + 0.0  # adding zero turns -0.0 into 0.0
