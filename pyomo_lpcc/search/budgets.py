"""Limits on single steps. They follow the problem's size, never the clock, so results repeat."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import LPCC, nonzeros


@dataclass(frozen=True)
class Budgets:
    """Each counts LPs."""

    search: float  # in the search for a better point
    certify: int  # in the proof that one point is a local minimum
    audit: int  # in the check of another solver's bound


def budgets(problem: LPCC, options: Options) -> Budgets:
    size = nonzeros(problem) + problem.size + len(problem.row_lower) + problem.pairs
    nodes = max(10, min(600, 1_000_000 // (size + 1000)))
    search = float("inf")
    if options.search_nodes is not None:
        search = options.search_nodes
    elif options.starts == 1 and options.effort <= 1:
        # One start asks for speed, so the search is a brief one, or none if LPs are slow.
        search = nodes // 10 if nodes >= 100 else 0
    return Budgets(search, min(max(300, 20 * nodes), 6000), nodes)
