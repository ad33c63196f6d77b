"""Prints the tables of docs/method.md and the quality figures of docs/benchmarks.md.

python -m tests.survey
"""

import time
from collections import Counter

import numpy as np

from pyomo_lpcc import solve
from pyomo_lpcc.comparison import families
from pyomo_lpcc.report.text import table
from tests.support import gap, stored

ONE_CURVE = {"starts": 1, "search_nodes": 0}
PAPER = {"homotopy": "watson", "max_steps": 1500}
MAPS = {
    "tailored, jump": {},
    "tailored, follow": {"folds": "follow"},
    "watson, linear, -1": PAPER,
    "watson, tanh, -1": PAPER | {"damping": "tanh"},
    "watson, linear, +1": PAPER | {"damping_sign": 1},
    "watson, tanh, +1": PAPER | {"damping": "tanh", "damping_sign": 1},
}


def run(cases, **options):
    """The results, their gaps to the references, and the geometric mean of the time."""
    results, seconds = [], []
    for case in cases:
        began = time.perf_counter()
        results.append(solve(case.problem, **options))
        seconds.append(time.perf_counter() - began)
    gaps = [
        gap(result.objective, case.objective) for result, case in zip(results, cases, strict=True)
    ]
    return results, np.array(gaps), f"{np.exp(np.log(seconds).mean()):.3f}"


def maps_side_by_side(cases, names):
    rows = []
    for name in names:
        results, gaps, seconds = run(cases, **ONE_CURVE, **MAPS[name])
        curves = [result.curves[0] for result in results]
        endings = Counter(curve.ending for curve in curves)
        work = np.median([curve.factorisations for curve in curves])
        verified = sum(result.stationarity is not None for result in results)
        counts = endings["reached"], endings["multipliers diverge"], verified, (gaps <= 1e-4).sum()
        rows.append([name, *map(str, counts), f"{work:.0f}", seconds])
    header = (
        "map",
        "reached",
        "degenerate limit",
        "local minimum",
        "optimum",
        "factorisations",
        "mean s",
    )
    print(f"\n{len(cases)} problems\n{table(header, rows)}", flush=True)


def quality(title, cases, **options):
    results, gaps, _ = run(cases, **options)
    stages = Counter(result.stage for result, g in zip(results, gaps, strict=True) if g <= 1e-4)
    proved = sum(result.status == "optimal" for result in results)
    close = sum(r.violation <= 1e-2 and abs(g) <= 0.05 for r, g in zip(results, gaps, strict=True))
    print(
        f"{title}: {np.isfinite(gaps).sum()} of {len(cases)} solved, {(gaps <= 1e-4).sum()} at the "
        f"optimum {dict(stages)}, {(gaps <= 1e-2).sum()} within 1%, "
        f"{close} within 5%, {proved} proved",
        flush=True,
    )


def with_scips_answer(case):
    best = solve(case.problem, prove_global=True, time_limit=10).objective
    return type(case)(case.name, case.problem, objective=best)


def main():
    generated = stored("generated")
    quality("raw endpoint", generated, starts=1, polish="none")
    quality("starts=1", generated, starts=1)
    quality("default", generated)
    macmpec = [c for c in stored("macmpec") if c.problem.pairs <= 6 and not len(c.problem.integer)]
    maps_side_by_side(macmpec, MAPS)
    maps_side_by_side(generated, list(MAPS)[:2])
    fresh = [
        with_scips_answer(make()) for seed in range(100, 104) for make in families.moderate(seed)
    ]
    quality("default, seeds 100 to 103", fresh)


if __name__ == "__main__":
    main()
