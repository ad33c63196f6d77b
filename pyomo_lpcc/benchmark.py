"""Compare solvers on applications and on seeded families:  python -m pyomo_lpcc.benchmark"""

from __future__ import annotations

import argparse
import json
import os
import platform
import re
import sys
from collections.abc import Sequence
from dataclasses import astuple, fields, replace
from importlib import metadata
from pathlib import Path
from typing import Any, TextIO

from pyomo_lpcc.comparison import families, real
from pyomo_lpcc.comparison.compare import METHODS, Row
from pyomo_lpcc.comparison.folders import recipes_in
from pyomo_lpcc.comparison.measure import RESOLVES, Settings, measure
from pyomo_lpcc.comparison.summary import Record, draw_profiles, summary_table
from pyomo_lpcc.problem import ModelError
from pyomo_lpcc.report.text import encodable, write_csv_row

# For each suite: its problems for one seed, how many seeds, our options, and the methods.
SUITES: dict[str, tuple[Any, int, dict[str, Any], Sequence[str]]] = {
    "real": (real.generated, 1, {}, real.METHODS),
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
    "daqp",
    "piqp",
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
            records = _run_suite(
                suite, recipes, given.methods or methods, settings, stream, given.match
            )
            if not records:
                continue
            text = summary_table(records)
            _say(f"\n{suite}\n{text}\n")
            (given.output / f"{suite}.md").write_text(text + "\n", encoding="utf-8")
            try:
                draw_profiles(records, suite, given.output / f"{suite}.png")
            except ImportError as error:
                _say(f"No profiles drawn: {error}")
    _say(f"Results are in {given.output}.")


def _say(text: str) -> None:
    print(encodable(text, sys.stdout), flush=True)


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
    if given.data and "real" in plan:
        plan["real"] = real.published(given.data), {}, real.METHODS
    if given.instances:
        plan["instances"] = recipes_in(given.instances), {}, METHODS
    return plan


def _run_suite(
    suite: str,
    recipes: list[families.Recipe],
    methods: Sequence[str],
    settings: Settings,
    stream: TextIO,
    match: str,
) -> list[Record]:
    records = []
    for number, recipe in enumerate(recipes):
        case = recipe()
        for method in methods if re.search(match, case.name) else ():
            row, megabytes = measure(recipe, method, settings)
            records.append(Record(number, row, megabytes, case.objective))
            write_csv_row(
                stream,
                [suite, case.name, case.problem.pairs, *astuple(row), megabytes, case.objective],
            )
            stream.flush()
            objective = "" if row.objective is None else f"{row.objective:.8g}"
            _say(
                f"[{suite} {number + 1}/{len(recipes)}] {case.name!a:<22} {method:<9} "
                f"{row.status:<16}{objective:>14} {row.seconds or 0:9.3f} s"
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
