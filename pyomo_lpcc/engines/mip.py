"""Solves a mixed-integer linear program with HiGHS. Nothing here is checked."""

from __future__ import annotations

from dataclasses import dataclass

import highspy
import numpy as np
import scipy.sparse as sp
from highspy import HighsModelStatus

from pyomo_lpcc.clock import Clock, add_work, work_so_far
from pyomo_lpcc.engines.highs import STOPPED_BY_CLOCK, Highs
from pyomo_lpcc.problem import Mask, Vector

_FEASIBLE = 2  # HiGHS's code for having a feasible point
_HAS_A_BOUND = (*STOPPED_BY_CLOCK, HighsModelStatus.kOptimal, HighsModelStatus.kSolutionLimit)


@dataclass(frozen=True)
class MipOutcome:
    """What HiGHS's MIP solver reports."""

    z: Vector | None  # its best point, if it has one
    bound: float  # inf if it finds the problem infeasible, and -inf if it has no bound
    nodes: int
    stopped: bool  # whether the clock ended the run


def solve_mip(
    matrix: sp.csr_array,
    cost: Vector,
    limits: tuple[Vector, Vector],
    integer: Mask,
    incumbent: Vector | None,
    clock: Clock,
    **settings: float | str,
) -> MipOutcome:
    """Minimise ``cost'z`` with ``(z, matrix z)`` within the limits and some variables whole.

    ``incumbent`` is a feasible point to start from, and ``settings`` are options of HiGHS.
    """
    engine = Highs(clock)
    engine.set(**settings)
    engine.load(matrix, cost, *limits, integer)
    if incumbent is not None:
        _start_from(engine, incumbent)
    engine.listen_for_interrupts()
    engine.pass_on_time_limit()
    engine.highs.run()

    work_before = work_so_far()
    engine.count_work()
    # Presolve and cuts take several times as long as the pivots, which are all that was counted.
    add_work(1e7 + 3 * (work_so_far() - work_before))
    return _outcome(engine)


def _start_from(engine: Highs, incumbent: Vector) -> None:
    """Give HiGHS a feasible point, and switch off the heuristics that look for a first one."""
    start = highspy.HighsSolution()
    start.col_value = incumbent.tolist()
    start.value_valid = True
    engine.highs.setSolution(start)
    # These can take most of a run, and have little to add to an incumbent.
    engine.set(
        mip_heuristic_run_feasibility_jump=False,
        mip_heuristic_run_rens=False,
        mip_heuristic_run_root_reduced_cost=False,
    )


def _outcome(engine: Highs) -> MipOutcome:
    """Read the point, the bound and the count of nodes from HiGHS after a run."""
    status = engine.highs.getModelStatus()
    info = engine.highs.getInfo()
    z = None
    if info.primal_solution_status == _FEASIBLE:
        z = np.array(engine.highs.getSolution().col_value)
    if status == HighsModelStatus.kInfeasible:
        bound = np.inf
    elif status in _HAS_A_BOUND and info.mip_dual_bound < np.inf:
        bound = info.mip_dual_bound
    else:
        bound = -np.inf
    return MipOutcome(z, bound, max(info.mip_node_count, 0), status in STOPPED_BY_CLOCK)
