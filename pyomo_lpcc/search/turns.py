"""Plays one turn of a move as the scheduler has planned it, in this process or in another."""

from __future__ import annotations

import zlib
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.search.move import Move, Turn
from pyomo_lpcc.search.parallel import Outcome, Workers
from pyomo_lpcc.search.part import Part


@dataclass(frozen=True)
class TurnPlan:
    """Says which move is to run on which part, and within what limits."""

    move: Move
    part: Part
    clock: Clock
    # How many turns of the search the move has had on this part. It seeds the random numbers.
    number: int = 0
    # The work that the move should do, and the work at which it is cut short.
    work: float = np.inf
    most_work: float = np.inf
    node_limit: float = np.inf
    # Whether the move gets a copy of ``part``, so that the turn can be dropped or played again.
    works_on_copy: bool = False
    # Other processes that the move may use.
    workers: Workers | None = None

    def with_node_limit(self, node_limit: float) -> TurnPlan:
        """Return the same plan with another limit on its nodes."""
        return replace(self, node_limit=node_limit)


@dataclass(frozen=True)
class TurnReport:
    """What a turn has used, and the part, or the copy of it, that holds what it has found."""

    part: Part
    work: float
    # The nodes that count against ``search_nodes``. The pieces that finish a curve are none.
    nodes: int
    # Those of them that were not solved by the turn's own solver, such as an outside solver's.
    other_nodes: int
    # See ``Turn``.
    independent_value: float = np.inf


def play_turn(plan: TurnPlan, log: Log) -> Outcome[TurnReport]:
    """Run the move, and return a report even if the time limit or Ctrl-C has stopped it."""
    move = plan.move
    part = plan.part.copy() if plan.works_on_copy else plan.part
    clock = plan.clock.fork()
    rng = np.random.default_rng([part.budget.seed, zlib.crc32(move.name.encode()), plan.number])
    turn = Turn(part, clock, log, plan.work, plan.node_limit, plan.number, rng, plan.workers)
    outcome = Outcome(TurnReport(part, work=0, nodes=0, other_nodes=0), clock.seconds)
    with (
        outcome.catching_stops(),
        clock.within(plan.most_work),
        nullcontext() if move.timed_as is None else clock.stage(move.timed_as),
        part.catching_rays(),
    ):
        move.run(turn)
    nodes = 0 if move.tracks_curves else turn.solver.solves + turn.other_nodes
    outcome.value = TurnReport(
        part, turn.work_used, nodes, turn.other_nodes, turn.independent_value
    )
    return outcome
