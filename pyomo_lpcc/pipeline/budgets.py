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
    parts: int  # the most that are solved one by one
    steps: int  # on each curve
    improve: int  # LPs in the search for a better point
    persevere: int  # further LPs where the curves prove to be poor guides
    rescue: int  # LPs in the search for any feasible point
    certify: int  # LPs in the proof that one point is a local minimum
    audit: int  # LPs in the check of another solver's bound

    @property
    def learns(self) -> bool:
        """Whether anything comes after the first curve that could use what it showed."""
        return self.starts > 1 or self.improve > 0


def budgets(problem: LPCC, options: Options, parts: int = 1) -> Budgets:
    """For a whole problem, or for one of its ``parts``."""
    size = nonzeros(problem) + problem.size + len(problem.row_lower) + problem.pairs
    nodes = max(10, min(600, 1_000_000 // (size + 1000)))
    improve, persevere = nodes, 0 if options.prove_global else min(40 * nodes, 15_000) // parts
    if options.search_nodes is not None:
        improve, persevere = options.search_nodes, 0
    elif options.starts == 1:
        # One start asks for speed, so the search is a brief one, or none if LPs are slow.
        improve, persevere = nodes // 10 if nodes >= 100 else 0, 0
    jumping = options.jumping
    starts = 4 if size > 50_000 or problem.pairs <= FEW_PAIRS else 8
    return Budgets(
        starts=options.starts or (starts if jumping else 1 if options.watson_start else 2),
        parts=size + 1 if options.prove_global else 32 if options.starts == 1 else 512,
        steps=options.max_steps or (1000 if jumping else 5000),
        improve=improve,
        persevere=persevere,
        rescue=10 * nodes if options.search_nodes is None else options.search_nodes,
        certify=max(100, 4 * nodes),
        audit=nodes // parts if options.search_nodes is not None or not improve else 0,
    )
