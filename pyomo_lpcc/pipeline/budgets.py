"""Default amounts of work. They follow the problem's size, never the clock, so results repeat."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import LPCC, nonzeros

# Further curves tried while none has led to a feasible point.
RESTARTS = 4
# With this few pairs the search settles the problem sooner than further curves would.
FEW_PAIRS = 20


@dataclass(frozen=True)
class Budgets:
    starts: int
    steps: int  # on each curve
    improve: int  # LPs in the search for a better point
    persevere: int  # further LPs where the curves prove to be poor guides
    rescue: int  # LPs in the search for any feasible point
    certify: int  # LPs in the proof that one point is a local minimum


def budgets(problem: LPCC, options: Options) -> Budgets:
    size = nonzeros(problem) + problem.size + len(problem.row_lower) + problem.pairs
    nodes = max(10, min(600, 1_000_000 // (size + 1000)))
    improve = options.search_nodes
    if improve is None:
        improve = nodes if options.starts != 1 else nodes // 10 * (nodes >= 100)
    jumping = options.homotopy == "tailored" and options.folds != "follow"
    starts = 4 if size > 50_000 or problem.pairs <= FEW_PAIRS else 8
    return Budgets(
        starts=options.starts or (starts if jumping else 1 if options.watson_start else 2),
        steps=options.max_steps or (1000 if jumping else 5000),
        improve=improve,
        persevere=min(40 * improve, 15_000) * (options.search_nodes is None and options.starts != 1),
        rescue=10 * nodes if options.search_nodes is None else options.search_nodes,
        certify=4 * nodes,
    )
