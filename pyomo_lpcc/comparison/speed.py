"""Print the timings in docs/benchmarks.md that start from arrays, and the time of reading a model.

    python -m pyomo_lpcc.comparison.speed interior reading size moderate --data FOLDER

Name any of the four measurements. Only "reading" needs the folder of public data.
"""

from __future__ import annotations

import argparse
import gc
import json
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.comparison import families
from pyomo_lpcc.comparison.applications import operation, power, roads
from pyomo_lpcc.comparison.measure import peak_megabytes
from pyomo_lpcc.comparison.peers import PEERS
from pyomo_lpcc.comparison.settings import MEASUREMENT
from pyomo_lpcc.comparison.summary import geometric_mean
from pyomo_lpcc.engines.highs import Highs
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.problem import LPCC
from pyomo_lpcc.ranges import Ranges
from pyomo_lpcc.solve import solve

T = TypeVar("T")
# The files that "reading" needs, within the folder of public data.
GRID_FILE = "grids/118_ieee.json"
NETWORK_FILE = "tolls/d30-01.json"


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the measurements that the command-line arguments name, in their order."""
    parser = argparse.ArgumentParser(
        prog="python -m pyomo_lpcc.comparison.speed", description="Time the solver."
    )
    parser.add_argument(
        "measurements",
        nargs="+",
        choices=["interior", "reading", "size", "moderate"],
        help="one start against HiGHS's interior method; reading three large Pyomo models; "
        "up to a million pairs; default options against SCIP",
    )
    parser.add_argument("--data", type=Path, help=f"a folder with {GRID_FILE} and {NETWORK_FILE}")
    flags = parser.parse_args(arguments)
    if "reading" in flags.measurements:
        for name in (GRID_FILE, NETWORK_FILE):
            if flags.data is None or not (flags.data / name).is_file():
                parser.error(f"'reading' needs --data to name a folder with {name} in it.")

    measurements: dict[str, Callable[[], None]] = {
        "interior": against_interior_method,
        "reading": partial(reading_models, flags.data),
        "size": largest_sizes,
        "moderate": against_scip,
    }
    for name in flags.measurements:
        measurements[name]()


def against_interior_method() -> None:
    """Print the time of one start on each large problem, and HiGHS's time on its relaxation."""
    ratios = []
    for seed in (70, 71, 72):
        for recipe in families.large(seed):
            case = recipe()
            theirs = _interior_method_seconds(case.problem)
            result, ours = _timed(solve, case.problem, starts=1)
            ratios.append(ours / theirs)
            print(f"{case.name:20} {result.status} {ours:.3f} s, HiGHS {theirs:.3f} s", flush=True)
    print(f"geometric mean of the ratios: {geometric_mean(ratios):.2f}")


def _interior_method_seconds(problem: LPCC) -> float:
    """Return the time that HiGHS's interior-point method takes on the problem's LP relaxation."""
    ranges = Ranges(problem)
    lower, upper = ranges.limits(ranges.relaxed)
    engine = Highs(Clock())
    no_integers = np.zeros(problem.size)
    engine.load(ranges.matrix, problem.cost, lower, upper, no_integers)
    engine.set(solver="ipm")
    _, seconds = _timed(engine.highs.run)
    return seconds


def reading_models(data: Path) -> None:
    """Print the time that Pyomo takes to build three large models, and our time to read them."""
    grid = json.loads((data / GRID_FILE).read_bytes())
    network = json.loads((data / NETWORK_FILE).read_bytes())
    builders = {
        "bidding": partial(power.bidding, grid, 24),
        "tolls": partial(roads.tolls, network),
        "site": partial(operation.site, 1000),
    }
    for name, build in builders.items():
        model, building_seconds = _timed(build)
        _, reading_seconds = _timed(extract, model)
        print(f"{name}: built in {building_seconds:.2f} s, read in {reading_seconds:.2f} s")


def largest_sizes() -> None:
    """Print the time and peak memory of one start on tariffs of 100,000 and a million pairs."""
    for hours in (25_000, 250_000):
        result, seconds = _timed(solve, families.tariff(hours, 0).problem, starts=1)
        line = f"tariff({hours}): {result.status}, {result.steps} steps {seconds:.1f} s"
        megabytes = peak_megabytes()
        if megabytes is not None:
            line += f", {megabytes / 1000:.2f} GB"
        print(line)


def against_scip() -> None:
    """Print how our default solve's time compares with SCIP's on the moderate problems."""
    # A first problem, which is not counted, loads both solvers.
    _time_ratio_to_scip(families.moderate(4)[0]().problem)
    ratios = []
    for seed in range(4):
        for recipe in families.moderate(seed):
            ratios.append(_time_ratio_to_scip(recipe().problem))
    faster = sum(ratio < 1 for ratio in ratios)
    print(f"ours over SCIP's: {geometric_mean(ratios):.2f}, faster on {faster}")


def _time_ratio_to_scip(problem: LPCC) -> float:
    """Return the time of our default solve divided by SCIP's, with the same time limit for both."""
    _, ours = _timed(solve, problem, time_limit=MEASUREMENT.proof_seconds)
    _, theirs = _timed(PEERS["scip"], problem, Clock(MEASUREMENT.proof_seconds), 0.0)
    return ours / theirs


def _timed(function: Callable[..., T], *arguments: Any, **keywords: Any) -> tuple[T, float]:
    """Call the function after collecting garbage, and return its result and the seconds it took."""
    gc.collect()
    began = time.perf_counter()
    result = function(*arguments, **keywords)
    return result, time.perf_counter() - began


if __name__ == "__main__":
    main()
