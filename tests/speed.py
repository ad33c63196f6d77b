"""Prints the ratios of docs/benchmarks.md that start from arrays, and the time of reading.

python -m tests.speed interior reading size moderate
"""

import gc
import json
import resource
import sys
import time

import numpy as np

from pyomo_lpcc import solve
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.comparison import families
from pyomo_lpcc.comparison.applications import operation, power, roads
from pyomo_lpcc.comparison.peers import PEERS
from pyomo_lpcc.engines.highs import Highs
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.ranges import Ranges
from tests.support import INSTANCES


def timed(work, *arguments, **keywords):
    gc.collect()
    began = time.perf_counter()
    return work(*arguments, **keywords), time.perf_counter() - began


def interior():
    """One start against one interior-point solve of the relaxation in HiGHS."""
    ratios = []
    for make in (make for seed in (70, 71, 72) for make in families.large(seed)):
        case, highs = make(), Highs(Clock())
        problem, ranges = case.problem, Ranges(case.problem)
        limits = ranges.limits(ranges.relaxed)
        highs.load(ranges.matrix, problem.cost, *limits, np.zeros(problem.size))
        highs.set(solver="ipm")
        theirs, (result, ours) = timed(highs.highs.run)[1], timed(solve, problem, starts=1)
        ratios.append(ours / theirs)
        print(f"{case.name:20} {result.status} {ours:.3f} s, HiGHS {theirs:.3f} s", flush=True)
    print(f"geometric mean of the ratios: {np.exp(np.log(ratios).mean()):.2f}")


def reading():
    grid, network = (
        json.loads((INSTANCES / name).read_bytes())
        for name in ("grids/118_ieee.json", "tolls/d30-01.json")
    )
    for build, *given in (
        (power.bidding, grid, 24),
        (roads.tolls, network),
        (operation.site, 1000),
    ):
        model, built = timed(build, *given)
        print(f"{build.__name__}: built in {built:.2f} s, read in {timed(extract, model)[1]:.2f} s")


def size():
    for hours in (25_000, 250_000):
        result, seconds = timed(solve, families.tariff(hours, 0).problem, starts=1)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        print(
            f"tariff({hours}): {result.status}, {result.steps} steps {seconds:.1f} s, {peak:.2f} GB"
        )


def moderate():
    """Default options against SCIP, each with ten seconds, after a run that loads both."""
    ratios = []
    for make in [families.moderate(4)[0], *(m for s in range(4) for m in families.moderate(s))]:
        problem = make().problem
        ours = timed(solve, problem, time_limit=10)[1]
        ratios.append(ours / timed(PEERS["scip"], problem, Clock(10), 0.0)[1])
    ratios = np.array(ratios[1:])
    print(f"ours over SCIP's: {np.exp(np.log(ratios).mean()):.2f}, faster on {(ratios < 1).sum()}")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        {"interior": interior, "reading": reading, "size": size, "moderate": moderate}[name]()
