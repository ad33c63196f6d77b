"""The command ``python -m pyomo_lpcc.benchmark``, which compares solvers on suites of problems.

Every method runs on every problem of the chosen suites, each run in a process of its own. The
output folder gets results.csv with a line for each run, environment.json with the machine and the
versions, and a table and a figure for each suite.
"""

from __future__ import annotations

import argparse
import json
import os
import platform
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any, TextIO

from pyomo_lpcc.comparison import families, real
from pyomo_lpcc.comparison.case import Recipe
from pyomo_lpcc.comparison.compare import COLUMNS, METHODS, number_or_blank
from pyomo_lpcc.comparison.folders import recipes_in
from pyomo_lpcc.comparison.measure import RESOLVE_METHODS, RunOptions, measure
from pyomo_lpcc.comparison.summary import Record, draw_profiles, summary_table
from pyomo_lpcc.problem import ModelError
from pyomo_lpcc.report.text import encodable, write_csv_row


@dataclass(frozen=True)
class Suite:
    """Describe a suite of problems, and how it is run unless the command's flags say otherwise."""

    recipes_for_seed: Callable[[int], list[Recipe]]
    methods: Sequence[str]
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    seeds: Sequence[int] = (0,)


@dataclass(frozen=True)
class SuiteRun:
    """Hold the problems, the methods and the options with which one suite is about to be run."""

    name: str
    recipes: list[Recipe]
    methods: Sequence[str]
    options: RunOptions


ONE_START = {"starts": 1}
SUITES = {
    "real": Suite(real.generated, ("homotopy", "padm", "scip", "scholtes", "big_m")),
    "moderate": Suite(families.moderate, METHODS, seeds=range(4)),
    "half": Suite(families.half, ("homotopy", "ipopt", "scholtes"), ONE_START),
    "large": Suite(families.large, METHODS, ONE_START),
    "huge": Suite(families.huge, ("homotopy",), ONE_START),
    "resolve": Suite(families.resolve, RESOLVE_METHODS),
}
# The packages whose versions go into environment.json.
PACKAGES = (
    "pyomo-lpcc",
    "pyomo",
    "numpy",
    "scipy",
    "highspy",
    "qdldl",
    "daqp",
    "piqp",
    "cyipopt",
    "cyipopt-wheels",
    "pyscipopt",
    "pympcc",
)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the benchmark with these command-line arguments, or by default with the process's own."""
    parser = _parser()
    flags = parser.parse_args(arguments)
    try:
        pattern = re.compile(flags.match)
    except re.error as error:
        parser.error(f"--match {flags.match!r} is not a regular expression: {error}")
    try:
        runs = _planned_runs(flags)
    except (ModelError, OSError) as error:
        parser.error(str(error))

    output = flags.output
    output.mkdir(parents=True, exist_ok=True)
    (output / "environment.json").write_text(json.dumps(_environment(flags), indent=2))
    with open(output / "results.csv", "w", newline="", encoding="utf-8") as results:
        write_csv_row(results, ["suite", "problem", "pairs", *COLUMNS, "peak_mb", "reference"])
        for run in runs:
            records = _run_suite(run, pattern, results)
            if records:
                _report_suite(run.name, records, output)
    _say(f"Results are in {output}.")


def _parser() -> argparse.ArgumentParser:
    """Return the parser of the command's flags."""
    parser = argparse.ArgumentParser(
        prog="python -m pyomo_lpcc.benchmark",
        description="Compare solvers on applications and on seeded families of problems.",
    )
    add = parser.add_argument
    add(
        "--suites",
        nargs="*",
        choices=list(SUITES),
        default=["moderate"],
        help="default: moderate; may be empty",
    )
    add("--instances", type=Path, help="a folder of JSON files or MPS and AUX pairs, run last")
    add("--data", type=Path, help="public data for the real suite; default: generated networks")
    add("--match", default="", help="run only the problems whose names hold this pattern")
    add("--methods", nargs="+", help="as for compare(); default: each suite's own")
    add("--seeds", nargs="+", type=int, help="default: 0 to 3 for moderate, else 0")
    add("--starts", type=int, help="our option starts; default: each suite's own")
    add("--time-limit", type=float, default=60.0, help="seconds for each run; default: 60")
    add("--big-m", type=float, default=1e4, help="default: 1e4")
    add("--output", type=Path, default=Path("benchmark-results"), help="default: benchmark-results")
    return parser


def _planned_runs(flags: argparse.Namespace) -> list[SuiteRun]:
    """Return the suites that the flags ask for, in order, with the folder of instances last."""
    runs = []
    for name in dict.fromkeys(flags.suites):
        suite = SUITES[name]
        if name == "real" and flags.data is not None:
            recipes = real.published(flags.data)
        else:
            seeds = suite.seeds if flags.seeds is None else flags.seeds
            recipes = [recipe for seed in seeds for recipe in suite.recipes_for_seed(seed)]
        runs.append(_suite_run(name, recipes, suite.methods, suite.solver_options, flags))
    if flags.instances is not None:
        runs.append(_suite_run("instances", recipes_in(flags.instances), METHODS, {}, flags))
    return runs


def _suite_run(
    name: str,
    recipes: list[Recipe],
    methods: Sequence[str],
    solver_options: Mapping[str, Any],
    flags: argparse.Namespace,
) -> SuiteRun:
    """Return the run of a suite, with its own methods and options unless the flags give others."""
    if flags.methods:
        methods = flags.methods
    if flags.starts:
        solver_options = {"starts": flags.starts}
    options = RunOptions(flags.time_limit, flags.big_m, solver_options)
    return SuiteRun(name, recipes, methods, options)


def _run_suite(run: SuiteRun, pattern: re.Pattern[str], results: TextIO) -> list[Record]:
    """Run every method on each problem whose name holds the pattern, and return the records.

    Each result is printed and written to the CSV stream ``results`` as soon as it is known. A
    record is one method's result on one problem, with its peak memory and the best known value.
    """
    records = []
    for number, recipe in enumerate(run.recipes):
        case = recipe()
        if not pattern.search(case.name):
            continue
        for method in run.methods:
            row, megabytes = measure(recipe, method, run.options)
            records.append(Record(number, row, megabytes, case.objective))
            problem_cells = [run.name, case.name, case.problem.pairs]
            write_csv_row(results, [*problem_cells, *astuple(row), megabytes, case.objective])
            results.flush()
            objective = number_or_blank(row.objective, ".8g")
            seconds = 0.0 if row.seconds is None else row.seconds
            _say(
                f"[{run.name} {number + 1}/{len(run.recipes)}] {case.name!a:<22} {method:<9} "
                f"{row.status:<16}{objective:>14} {seconds:9.3f} s"
            )
    return records


def _report_suite(name: str, records: list[Record], output: Path) -> None:
    """Print a suite's table, and save it and the performance profiles in the folder ``output``."""
    text = summary_table(records)
    _say(f"\n{name}\n{text}\n")
    (output / f"{name}.md").write_text(text + "\n", encoding="utf-8")
    try:
        draw_profiles(records, name, output / f"{name}.png")
    except ImportError as error:
        _say(f"No profiles drawn: {error}")


def _say(text: str) -> None:
    """Print a line at once, with escapes for any characters that the terminal cannot show."""
    print(encodable(text, sys.stdout), flush=True)


def _environment(flags: argparse.Namespace) -> dict[str, Any]:
    """Return what is needed to interpret the results: the machine, the versions and the limits."""
    installed = {}
    for distribution in metadata.distributions():
        installed[distribution.name.lower().replace("_", "-")] = distribution.version
    return {
        "processor": _processor_name(),
        "cores": os.cpu_count(),
        "memory_gb": _memory_gigabytes(),
        "system": platform.platform(),
        "python": platform.python_version(),
        "versions": {name: installed[name] for name in PACKAGES if name in installed},
        "time_limit": flags.time_limit,
        "big_m": flags.big_m,
    }


def _processor_name() -> str:
    """Return the processor's model name on Linux, and elsewhere what Python knows of it."""
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        for line in cpuinfo.read_text().splitlines():
            if line.startswith("model name"):
                return line.split(":")[-1].strip()
    return platform.processor()


def _memory_gigabytes() -> int | None:
    """Return the machine's memory in whole gigabytes, or None if the system does not say."""
    if not hasattr(os, "sysconf"):
        return None
    return round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9)


if __name__ == "__main__":
    main()
