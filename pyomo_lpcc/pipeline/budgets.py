"""Default amounts of work. They follow the problem's size, never the clock, so results repeat."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import LPCC, choices, nonzeros

# Further curves tried while none has led to a feasible point.
RESTARTS = 4
# With this few pairs the search settles the problem sooner than further curves would.
FEW_PAIRS = 20
UNLIMITED = 10**9


@dataclass(frozen=True)
class Budgets:
    starts: int
    parts: int  # the most that are solved one by one
    steps: int  # on each curve
    total: int  # LPs in the search for a better point, which the next seven share
    probe: int  # LPs in the tree that comes before the later starts
    walks: int  # under a rising penalty
    patience: int  # walks in a row that may gain nothing
    swaps: int  # LPs in the search over the integer variables
    windows: int  # LPs, each of one window
    tree: int  # LPs in the tree over all pieces
    persevere: int  # and further ones where the curves prove to be poor guides
    mip: int  # nodes in each run of HiGHS's MIP solver
    rescue: int  # LPs in the search for any feasible point
    certify: int  # LPs in the proof that one point is a local minimum
    audit: int  # LPs in the check of another solver's bound


def budgets(problem: LPCC, options: Options, parts: int = 1) -> Budgets:
    """For a whole problem, or for one of its ``parts``."""
    size = nonzeros(problem) + problem.size + len(problem.row_lower) + problem.pairs
    nodes = max(10, min(600, 1_000_000 // (size + 1000)))
    total, given = UNLIMITED, options.search_nodes
    if given is not None:
        total = given
    elif options.starts == 1:
        # One start asks for speed, so the search is a brief one, or none if LPs are slow.
        total = nodes // 10 if nodes >= 100 else 0
    elif problem.hessian is not None:
        # A QP is factored anew at each node, where the simplex needs a few pivots.
        total = max(10, 600_000 // size)
    patience = 12 if nodes >= 30 else 6
    starts = 4 if size > 50_000 or choices(problem) <= FEW_PAIRS else 8
    return Budgets(
        starts=options.starts or (starts if options.jumping else 1 if options.watson_start else 2),
        parts=size + 1 if options.prove_global else 32 if options.starts == 1 else 512,
        steps=options.max_steps or (1000 if options.jumping else 5000),
        total=total,
        probe=min(60, nodes // 2, total) if options.starts is None else 0,
        walks=4 * patience if given is None else UNLIMITED,
        patience=patience if given is None else max(patience, given // 200),
        swaps=30 * nodes if given is None else given // 2,
        windows=2 * problem.pairs if given is None else given,
        tree=nodes if given is None else given,
        persevere=0 if options.prove_global else min(40 * nodes, 15_000) // parts,
        mip=0 if given == 0 else given or (100 if options.starts == 1 else 10 * nodes),
        rescue=10 * nodes if given is None else given,
        certify=min(max(300, 20 * nodes), 6000),
        audit=nodes // parts if total < nodes or not problem.pairs else 0,
    )
