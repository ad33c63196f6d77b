"""Limits on single steps. They follow the problem's size, never the clock, so results repeat."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import LPCC, nonzeros


@dataclass(frozen=True)
class Budgets:
    """Each counts LPs."""

    brief: int  # in the search that follows a single start, which asks for speed
    search: float  # in the search for a better point
    certify: int  # in the proof that one point is a local minimum
    audit: int  # in the check of another solver's bound


def budgets(problem: LPCC, options: Options) -> Budgets:
    size = nonzeros(problem) + problem.size + len(problem.row_lower) + problem.pairs
    nodes = max(10, min(600, 1_000_000 // (size + 1000)))
    brief = (nodes // 10 if nodes >= 100 else 0) if options.starts == 1 else 0
    search = brief if options.starts == 1 and options.effort <= 1 else float("inf")
    if options.search_nodes is not None:
        search = options.search_nodes
    return Budgets(brief, search, min(max(300, 20 * nodes), 6000), nodes)
