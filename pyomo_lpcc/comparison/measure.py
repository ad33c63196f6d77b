"""Run one method on one case in a fresh process, to measure its time and its peak memory.

A process of its own also means that a method which crashes or hangs costs only its own result.
"""

from __future__ import annotations

import multiprocessing
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_lpcc.comparison.case import Case, Recipe, to_pyomo
from pyomo_lpcc.comparison.compare import Contest, Row
from pyomo_lpcc.comparison.families import box_qp
from pyomo_lpcc.comparison.settings import MEASUREMENT
from pyomo_lpcc.modelling.classic import NAME
from pyomo_lpcc.problem import LPCC, copy_with
from pyomo_lpcc.search.threads import blas_threads

# Two further methods, which only the benchmark knows. They solve a problem, change its data a
# little, and time a second solve: from scratch, or with a warm start.
RESOLVE_METHODS = ("cold", "warm")


@dataclass(frozen=True)
class RunOptions:
    """Hold the time limit in seconds, the big-M constant, and the options of our own solver."""

    time_limit: float
    big_m: float
    solver_options: Mapping[str, Any]


def measure(recipe: Recipe, method: str, options: RunOptions) -> tuple[Row, float | None]:
    """Run the method on the recipe's case in a new process, which is killed if it overruns.

    Return the result, whose objective is that of the case's minimisation, and the process's peak
    memory in megabytes if that is known.
    """
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_run_and_send, args=(sender, recipe, method, options))
    longest_wait = MEASUREMENT.overrun_factor * options.time_limit + MEASUREMENT.grace_seconds
    began = time.perf_counter()
    process.start()
    # With only the child holding this end, its death shows as the end of the pipe.
    sender.close()
    try:
        if receiver.poll(longest_wait):
            return receiver.recv()
        reason = "killed for overrunning the time limit"
    except EOFError:
        reason = "its process died"
    finally:
        process.kill()
        process.join()
    return Row(method, "failed", None, None, time.perf_counter() - began, reason), None


def _run_and_send(sender: Connection, recipe: Recipe, method: str, options: RunOptions) -> None:
    """Run the method with one BLAS thread, and send its row and the peak memory to the parent."""
    # A first run on a tiny problem keeps imports out of the measured time.
    _run(box_qp(n=2, seed=0), method, replace(options, time_limit=MEASUREMENT.warm_up_seconds))
    with blas_threads(1):
        row = _run(recipe(), method, options)
        sender.send((row, peak_megabytes()))


def _run(case: Case, method: str, options: RunOptions) -> Row:
    """Run the method on the case, and return its row with the objective of the minimisation.

    The methods "cold" and "warm" time a second solve on slightly changed data, without and with a
    warm start. The case's own model, if it has one, may be changed.
    """
    model = to_pyomo(case.problem) if case.model is None else case.model
    solver_options = dict(options.solver_options)
    contestant = method
    if method in RESOLVE_METHODS:
        model = _model_for_second_solve(model, case.problem, solver_options)
        solver_options["warmstart"] = method == "warm"
        contestant = "homotopy"
    contest = Contest(model, options.time_limit, options.big_m, solver_options, disposable=True)
    row = contest.run(contestant)
    objective = None if row.objective is None else contest.extraction.sign * row.objective
    return replace(row, method=method, objective=objective)


def _model_for_second_solve(
    model: BlockData, problem: LPCC, solver_options: Mapping[str, Any]
) -> BlockData:
    """Solve the problem's model, and return a model of slightly changed data at that solution."""
    pyo.SolverFactory(NAME).solve(model, options=solver_options)
    changed_model = to_pyomo(_perturbed(problem))
    for j, variable in model.z.items():
        changed_model.z[j].set_value(variable.value, skip_validation=True)
    return changed_model


def _perturbed(problem: LPCC) -> LPCC:
    """Return the problem with each row's limits and each side's offset scaled up or down a little.

    The directions are drawn from a fixed seed, so every method gets the same changed problem.
    """
    rng = np.random.default_rng(0)
    change = MEASUREMENT.resolve_change
    row_factors = 1 + change * rng.choice([-1, 1], len(problem.row_lower))
    left_factors = 1 + change * rng.choice([-1, 1], problem.pairs)
    right_factors = 1 + change * rng.choice([-1, 1], problem.pairs)
    return copy_with(
        problem,
        row_lower=problem.row_lower * row_factors,
        row_upper=problem.row_upper * row_factors,
        left_offset=problem.left_offset * left_factors,
        right_offset=problem.right_offset * right_factors,
    )


def peak_megabytes() -> float | None:
    """Return the most memory that this process has held, or None if the system does not say."""
    # On Linux, getrusage would count the parent's peak too.
    status = Path("/proc/self/status")
    if status.exists():
        after_label = status.read_text().split("VmHWM:")[1]
        kibibytes = int(after_label.split()[0])
        return kibibytes * 1024 / 1e6
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return None
