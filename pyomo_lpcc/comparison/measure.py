"""Runs one method on one case in a process of its own, so that its peak memory is its own."""

from __future__ import annotations

import multiprocessing
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_lpcc.comparison.case import Case, to_pyomo
from pyomo_lpcc.comparison.compare import Contest, Row
from pyomo_lpcc.comparison.families import Recipe, box_qp
from pyomo_lpcc.modelling.classic import NAME
from pyomo_lpcc.problem import LPCC, changed
from pyomo_lpcc.search.threads import blas_threads

# Not methods of ``compare``: these solve, change every limit and offset by 1%, and solve again.
RESOLVES = {"cold": False, "warm": True}
CHANGE = 0.01
GRACE_SECONDS = 60


@dataclass(frozen=True)
class Settings:
    time_limit: float
    big_m: float
    options: Mapping[str, Any]


def measure(recipe: Recipe, method: str, settings: Settings) -> tuple[Row, float | None]:
    """The result, and the process's peak memory in megabytes."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(sender, recipe, method, settings))
    began = time.perf_counter()
    process.start()
    sender.close()
    try:
        if receiver.poll(2 * settings.time_limit + GRACE_SECONDS):
            return receiver.recv()
        reason = "killed for overrunning the time limit"
    except EOFError:
        reason = "its process died"
    finally:
        process.kill()
        process.join()
    return Row(method, "failed", None, None, time.perf_counter() - began, reason), None


def _child(sender: Any, recipe: Recipe, method: str, settings: Settings) -> None:
    # A first run on a tiny problem keeps imports out of the measured time.
    _run(box_qp(2, 0), method, replace(settings, time_limit=5))
    with blas_threads(1):
        sender.send((_run(recipe(), method, settings), _peak_megabytes()))


def _run(case: Case, method: str, settings: Settings) -> Row:
    problem, options = case.problem, dict(settings.options)
    model = to_pyomo(problem) if case.model is None else case.model
    if method in RESOLVES:
        pyo.SolverFactory(NAME).solve(model, options=options)
        earlier, model = model, to_pyomo(_perturbed(problem))
        for j, variable in earlier.z.items():
            model.z[j].set_value(variable.value, skip_validation=True)
        options["warmstart"] = RESOLVES[method]
    contest = Contest(model, settings.time_limit, settings.big_m, options, disposable=True)
    row = contest.run("homotopy" if method in RESOLVES else method)
    objective = None if row.objective is None else contest.extraction.sign * row.objective
    return replace(row, method=method, objective=objective)


def _perturbed(problem: LPCC) -> LPCC:
    rng = np.random.default_rng(0)
    row, left, right = (
        1 + CHANGE * rng.choice([-1, 1], n)
        for n in (len(problem.row_lower), problem.pairs, problem.pairs)
    )
    return changed(
        problem,
        row_lower=problem.row_lower * row,
        row_upper=problem.row_upper * row,
        left_offset=problem.left_offset * left,
        right_offset=problem.right_offset * right,
    )


def _peak_megabytes() -> float | None:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return None
