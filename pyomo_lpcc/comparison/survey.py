"""Print the tables that compare the homotopy maps, and how often each stage finds the optimum.

    python -m pyomo_lpcc.comparison.survey FOLDER

The tables are those of docs/method.md and docs/benchmarks.md. FOLDER must hold generated/ and
macmpec/, with JSON instance files that give their reference values.
"""

from __future__ import annotations

import argparse
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_lpcc.comparison import families
from pyomo_lpcc.comparison.case import Case
from pyomo_lpcc.comparison.folders import stored_cases
from pyomo_lpcc.comparison.settings import GRADING, MEASUREMENT
from pyomo_lpcc.comparison.summary import geometric_mean, relative_gap
from pyomo_lpcc.problem import ModelError
from pyomo_lpcc.report.text import table
from pyomo_lpcc.result import Result
from pyomo_lpcc.solve import solve

ONE_CURVE = {"starts": 1, "search_nodes": 0}
PAPERS_MAP: dict[str, Any] = {"homotopy": "watson", "max_steps": 1500}
# The options that select each map.
MAPS: dict[str, dict[str, Any]] = {
    "tailored, jump": {},
    "tailored, follow": {"folds": "follow"},
    "watson, linear, -1": PAPERS_MAP,
    "watson, tanh, -1": PAPERS_MAP | {"damping": "tanh"},
    "watson, linear, +1": PAPERS_MAP | {"damping_sign": 1},
    "watson, tanh, +1": PAPERS_MAP | {"damping": "tanh", "damping_sign": 1},
}
MAPS_HEADER = (
    "map",
    "reached",
    "degenerate limit",
    "local minimum",
    "optimum",
    "factorisations",
    "mean s",
)
# The paper's map is slow, so it is run only on problems of at most this many pairs.
MOST_PAIRS_FOR_PAPERS_MAP = 6


class _Solved(NamedTuple):
    """Hold one solve's result, its relative gap to the reference value, and its time."""

    result: Result
    gap: float
    seconds: float


def main(arguments: Sequence[str] | None = None) -> None:
    """Print all the tables, for the data in the folder that the arguments name."""
    parser = argparse.ArgumentParser(
        prog="python -m pyomo_lpcc.comparison.survey",
        description="Compare the homotopy maps, and count how often each stage finds the optimum.",
    )
    parser.add_argument("data", type=Path, help="a folder with generated and macmpec")
    data = parser.parse_args(arguments).data
    try:
        generated = stored_cases(data / "generated")
        macmpec = stored_cases(data / "macmpec")
    except ModelError as error:
        parser.error(str(error))

    print_quality("raw endpoint", generated, starts=1, polish="none")
    print_quality("starts=1", generated, starts=1)
    print_quality("default", generated)
    small = [
        case
        for case in macmpec
        if case.problem.pairs <= MOST_PAIRS_FOR_PAPERS_MAP and not len(case.problem.integer)
    ]
    print_maps(small, MAPS)
    print_maps(generated, ["tailored, jump", "tailored, follow"])

    fresh = []
    for seed in range(100, 104):
        fresh += [_with_proved_reference(recipe()) for recipe in families.moderate(seed)]
    print_quality("default, seeds 100 to 103", fresh)


def print_quality(title: str, cases: list[Case], **options: Any) -> None:
    """Solve the cases with these options, and print how many end at or near their optimum.

    The line also says which stage of the solver found each optimum, and how many were proved.
    """
    solves = _solve_all(cases, options)
    with_point = sum(solved.gap < np.inf for solved in solves)
    at_optimum = [solved for solved in solves if solved.gap <= GRADING.optimal_gap]
    stages = Counter(solved.result.stage for solved in at_optimum)
    near = sum(solved.gap <= GRADING.near_gap for solved in solves)
    roughly_right = sum(_is_roughly_right(solved) for solved in solves)
    proved = sum(solved.result.status == "optimal" for solved in solves)
    print(
        f"{title}: {with_point} of {len(cases)} solved, {len(at_optimum)} at the optimum "
        f"{dict(stages)}, {near} within 1%, {roughly_right} within 5%, {proved} proved",
        flush=True,
    )


def _is_roughly_right(solved: _Solved) -> bool:
    """Say whether a point is roughly feasible, with a value close to the optimum on either side."""
    violation = solved.result.violation
    if violation is None:
        return False
    return violation <= GRADING.rough_violation and abs(solved.gap) <= GRADING.rough_gap


def print_maps(cases: list[Case], names: Iterable[str]) -> None:
    """Solve the cases with one curve of each named map, and print a table of how they ended.

    ``names`` are keys of ``MAPS``, each a set of options that selects a homotopy map.
    """
    lines = []
    for name in names:
        solves = _solve_all(cases, {**ONE_CURVE, **MAPS[name]})
        first_curves = [solved.result.curves[0] for solved in solves]
        endings = Counter(curve.ending for curve in first_curves)
        local_minima = sum(solved.result.stationarity is not None for solved in solves)
        optima = sum(solved.gap <= GRADING.optimal_gap for solved in solves)
        factorisations = np.median([curve.factorisations for curve in first_curves])
        seconds = geometric_mean([solved.seconds for solved in solves])
        counts = [endings["reached"], endings["multipliers diverge"], local_minima, optima]
        lines.append([name, *map(str, counts), f"{factorisations:.0f}", f"{seconds:.3f}"])
    print(f"\n{len(cases)} problems\n{table(MAPS_HEADER, lines)}", flush=True)


def _solve_all(cases: list[Case], options: dict[str, Any]) -> list[_Solved]:
    """Solve each case with these options. Raise a ``ModelError`` if one has no reference value."""
    solves = []
    for case in cases:
        if case.objective is None:
            raise ModelError(f"{case.name} has no reference value to compare with.")
        began = time.perf_counter()
        result = solve(case.problem, **options)
        seconds = time.perf_counter() - began
        solves.append(_Solved(result, relative_gap(result.objective, case.objective), seconds))
    return solves


def _with_proved_reference(case: Case) -> Case:
    """Return the case with, as its reference, the best value that a timed global proof finds."""
    result = solve(case.problem, prove_global=True, time_limit=MEASUREMENT.proof_seconds)
    return replace(case, objective=result.objective)


if __name__ == "__main__":
    main()
