"""Compare solvers on seeded families of LPCCs:  python -m pyomo_lpcc.benchmark"""

from __future__ import annotations

import argparse
import json
import os
import platform
from collections.abc import Sequence
from dataclasses import astuple, fields, replace
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, TextIO

from pyomo_lpcc.comparison import families
from pyomo_lpcc.comparison.case import read_case
from pyomo_lpcc.comparison.compare import METHODS, Row
from pyomo_lpcc.comparison.measure import RESOLVES, Settings, measure
from pyomo_lpcc.comparison.summary import Record, draw_profiles, summary_table
from pyomo_lpcc.problem import ModelError
from pyomo_lpcc.report.text import write_csv_row

# For each suite: its problems for one seed, how many seeds, our options, and the methods.
SUITES: dict[str, tuple[Any, int, dict[str, Any], Sequence[str]]] = {
    "moderate": (families.moderate, 4, {}, METHODS),
    "half": (families.half, 1, {"starts": 1}, ("homotopy", "ipopt", "scholtes")),
    "large": (families.large, 1, {"starts": 1}, METHODS),
    "huge": (families.huge, 1, {"starts": 1}, ("homotopy",)),
    "resolve": (families.resolve, 1, {}, tuple(RESOLVES)),
}
PACKAGES = [
    "pyomo-lpcc",
    "pyomo",
    "numpy",
    "scipy",
    "highspy",
    "qdldl",
    "cyipopt",
    "cyipopt-wheels",
    "pyscipopt",
    "pympcc",
]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    given = parser.parse_args(arguments)
    try:
        plan = _plan(given)
    except (ModelError, OSError) as error:
        parser.error(str(error))
    given.output.mkdir(parents=True, exist_ok=True)
    (given.output / "environment.json").write_text(json.dumps(_environment(given), indent=2))
    with open(given.output / "results.csv", "w", newline="", encoding="utf-8") as stream:
        write_csv_row(
            stream,
            ["suite", "problem", "pairs", *(f.name for f in fields(Row)), "peak_mb", "reference"],
        )
        for suite, (recipes, options, methods) in plan.items():
            settings = Settings(given.time_limit, given.big_m, options)
            if given.starts:
                settings = replace(settings, options={"starts": given.starts})
            records = _run_suite(suite, recipes, given.methods or methods, settings, stream)
            text = summary_table(records)
            print(f"\n{suite}\n{text}\n")
            (given.output / f"{suite}.md").write_text(text + "\n", encoding="utf-8")
            try:
                draw_profiles(records, suite, given.output / f"{suite}.png")
            except ImportError as error:
                print(f"No profiles drawn: {error}")
    print(f"Results are in {given.output}.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m pyomo_lpcc.benchmark", description=__doc__)
    add = parser.add_argument
    add(
        "--suites",
        nargs="*",
        choices=list(SUITES),
        default=["moderate"],
        help="default: moderate; may be empty",
    )
    add("--instances", type=Path, help="a folder of JSON instance files, run after the suites")
    add("--methods", nargs="+", help="as for compare(); default: each suite's own")
    add("--seeds", nargs="+", type=int, help="default: 0 to 3 for moderate, else 0")
    add("--starts", type=int, help="our option starts; default: each suite's own")
    add("--time-limit", type=float, default=60.0, help="seconds for each run; default: 60")
    add("--big-m", type=float, default=1e4, help="default: 1e4")
    add("--output", type=Path, default=Path("benchmark-results"), help="default: benchmark-results")
    return parser


def _plan(
    given: argparse.Namespace,
) -> dict[str, tuple[list[families.Recipe], dict[str, Any], Sequence[str]]]:
    plan = {}
    for suite in given.suites:
        family, seeds, options, methods = SUITES[suite]
        plan[suite] = (
            [r for seed in given.seeds or range(seeds) for r in family(seed)],
            options,
            methods,
        )
    if given.instances:
        files = sorted(path for path in given.instances.iterdir() if path.suffix.lower() == ".json")
        if not files:
            raise ModelError(f"{given.instances} holds no .json files.")
        for file in files:
            read_case(file)  # a bad file should stop the run now, not hours into it
        plan["instances"] = [partial(read_case, file) for file in files], {}, METHODS
    return plan


def _run_suite(
    suite: str,
    recipes: list[families.Recipe],
    methods: Sequence[str],
    settings: Settings,
    stream: TextIO,
) -> list[Record]:
    records = []
    for number, recipe in enumerate(recipes):
        case = recipe()
        for method in methods:
            row, megabytes = measure(recipe, method, settings)
            records.append(Record(number, row, megabytes, case.objective))
            write_csv_row(
                stream,
                [suite, case.name, case.problem.pairs, *astuple(row), megabytes, case.objective],
            )
            stream.flush()
            objective = "" if row.objective is None else f"{row.objective:.8g}"
            print(
                f"[{suite} {number + 1}/{len(recipes)}] {case.name!a:<22} {method:<9} "
                f"{row.status:<16}{objective:>14} {row.seconds or 0:9.3f} s",
                flush=True,
            )
    return records


def _environment(given: argparse.Namespace) -> dict[str, Any]:
    installed = {d.name.lower().replace("_", "-"): d.version for d in metadata.distributions()}
    cpuinfo, processor = Path("/proc/cpuinfo"), platform.processor()
    if cpuinfo.exists():
        names = (line for line in cpuinfo.read_text().splitlines() if line.startswith("model name"))
        processor = next(names, processor).split(":")[-1].strip()
    pages = (
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 0
    )
    return {
        "processor": processor,
        "cores": os.cpu_count(),
        "memory_gb": round(pages / 1e9) or None,
        "system": platform.platform(),
        "python": platform.python_version(),
        "versions": {name: installed[name] for name in PACKAGES if name in installed},
        "time_limit": given.time_limit,
        "big_m": given.big_m,
    }


if __name__ == "__main__":
    main()
