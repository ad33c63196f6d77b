"""Did a model's big-M's cut off its optimum? It is solved with them, and without."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.guest import on_own_thread
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.problem import ModelError
from pyomo_lpcc.reductions.big_m import find_pairs, with_pairs
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result
from pyomo_lpcc.solve import run_solver
from pyomo_lpcc.studies.arguments import study_options

MOST_LISTED = 10


@dataclass(frozen=True)
class SmallM:
    """``needed`` is the size of the row's side at the better point."""

    name: str
    size: float
    needed: float


@dataclass(frozen=True)
class BigMCheck:
    """An objective is None where no point was found, and infinite if it is unbounded."""

    objective: float | None
    objective_without: float | None
    valid: bool
    proved: bool
    too_small: tuple[SmallM, ...]
    pairs: int

    def __str__(self) -> str:
        values = self.objective, self.objective_without
        first, second = ("no point" if value is None else f"{value:.9g}" for value in values)
        verdict = "cut off nothing better" if self.valid else "cut off a better point"
        lines = [
            f"Pairs in big-M rows: {self.pairs}",
            f"Objective as written: {first}",
            f"Objective without the M's: {second}",
            f"The M's {verdict}. That is {'proved' if self.proved else 'observed, not proved'}.",
        ]
        if self.objective_without is None and not self.proved:
            lines[-1] = "Neither solve found a point, so nothing is known about the M's."
        lines += [
            f"  {row.name}: M is {row.size:.9g}, and needs to be {row.needed:.9g}"
            for row in self.too_small[:MOST_LISTED]
        ]
        more = len(self.too_small) - MOST_LISTED
        return "\n".join(lines + [f"  and {more} more"] * (more > 0))


def check_big_m(model: Any, *, tee: bool = False, **options: Any) -> BigMCheck:
    """The options are the solver's, and hold for each of the two solves. The model is unchanged."""
    settings = study_options("check_big_m", options)
    found, log, clock = extract(model), Log([sys.stdout] if tee else []), Clock()
    given = found.given()
    big_m = on_own_thread(lambda: find_pairs(given.problem, clock), clock)
    if big_m is None:
        raise ModelError(
            "No pair was found in big-M rows. Each needs a binary that is in nothing else, and "
            "bounds or rows that keep both of its sides from being negative."
        )
    log.sign, results = found.sign, []
    for keep_m in (True, False):
        problem = with_pairs(given, big_m, keep_m)
        results.append(run_solver(problem, settings, Clock(settings.time_limit), log))
        if results[-1].stopped_by == "interrupt":
            raise KeyboardInterrupt
    (value, bound), (freed, freed_bound) = map(_value_and_bound, results)
    needed = np.zeros(len(big_m.sizes))
    if results[1].ray is not None:
        point, ray = results[1].ray
        needed = big_m.sides(point)
        needed[big_m.sides(point + ray) - needed > 1e-9 * abs(ray).max()] = np.inf
    elif results[1].z is not None:
        needed = big_m.sides(results[1].z)
    beyond = np.flatnonzero(needed > big_m.sizes + settings.feasibility_tolerance)
    # Each point counts for both problems, if it is feasible for both.
    value, freed = min(value, np.inf if len(beyond) else freed), min(value, freed)
    size = max(1, abs(freed) if abs(freed) < np.inf else 0)
    valid, allowed = (
        freed + max(1e-6, 1e-9 * size) >= value,
        2 * settings.optimality_tolerance * size,
    )
    small = (
        SmallM(found.name("row", big_m.rows[i]), float(big_m.sizes[i]), float(needed[i]))
        for i in beyond[np.argsort(big_m.rows[beyond])]
    )
    first, second = (None if x == np.inf else found.sign * x + 0.0 for x in (value, freed))
    proved = freed_bound + allowed >= value if valid else bound > freed
    return BigMCheck(first, second, valid, proved, () if valid else (*small,), big_m.count)


def _value_and_bound(result: Result) -> tuple[float, float]:
    if result.status in ("infeasible", "unbounded"):
        return (np.inf, np.inf) if result.status == "infeasible" else (-np.inf, -np.inf)
    value, bound = result.objective, result.bound
    return np.inf if value is None else value, -np.inf if bound is None else bound
