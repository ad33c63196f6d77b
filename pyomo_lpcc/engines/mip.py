"""A mixed-integer linear program in HiGHS. Nothing here is checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus

from pyomo_lpcc.clock import Clock, add_work, work_so_far
from pyomo_lpcc.engines.highs import Highs
from pyomo_lpcc.problem import Mask, Vector

FEASIBLE = 2
# These heuristics can take most of a run, and have little to add to an incumbent.
_FOR_A_FIRST_POINT = ("feasibility_jump", "rens", "root_reduced_cost")


@dataclass(frozen=True)
class MipOutcome:
    z: Vector | None
    bound: float
    nodes: int
    stopped: bool  # by the clock


def solve_mip(
    matrix: Any,
    cost: Vector,
    limits: tuple[Vector, Vector],
    integer: Mask,
    incumbent: Vector | None,
    clock: Clock,
    **settings: Any,
) -> MipOutcome:
    engine = Highs(clock)
    engine.set(**settings)
    engine.load(matrix, cost, *limits, integer)
    highs = engine.highs
    if incumbent is not None:
        start = highspy.HighsSolution()
        start.col_value, start.value_valid = incumbent.tolist(), True
        highs.setSolution(start)
        engine.set(**{f"mip_heuristic_run_{name}": False for name in _FOR_A_FIRST_POINT})
    engine.listen_for_interrupts()
    engine.arm()
    highs.run()
    began = work_so_far()
    engine.count_work()
    # Presolve and cuts take several times as long as the pivots.
    add_work(1e7 + 3 * (work_so_far() - began))
    status, info = highs.getModelStatus(), highs.getInfo()
    z = np.array(highs.getSolution().col_value) if info.primal_solution_status == FEASIBLE else None
    stopped = status in (HighsModelStatus.kTimeLimit, HighsModelStatus.kInterrupt)
    bound = np.inf if status == HighsModelStatus.kInfeasible else -np.inf
    if stopped or status in (HighsModelStatus.kOptimal, HighsModelStatus.kSolutionLimit):
        bound = info.mip_dual_bound if info.mip_dual_bound < np.inf else -np.inf
    return MipOutcome(z, bound, max(info.mip_node_count, 0), stopped)
