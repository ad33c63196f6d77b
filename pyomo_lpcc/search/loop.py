"""The search: give turns to the moves that pay, until gains dry up or the bound is met.

Which turn comes next depends only on what the earlier ones found and on their counted work.
So a search with more effort begins as one with less does, and workers change nothing.
"""

from __future__ import annotations

import zlib
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.report.progress import Progress
from pyomo_lpcc.search.certify import certify_best
from pyomo_lpcc.search.ledger import Payoff
from pyomo_lpcc.search.parallel import Outcome, Workers
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.repertoire import MOVES
from pyomo_lpcc.search.turn import Move, Turn

# This many turns are planned at once. Those after the first gain are dropped.
ROUND = 8
# The incumbent is certified, which may improve it, once this share of the patience is used.
LEAST_EFFORT = 1 / 8
# With no point yet, the patience is this many times as long.
GENEROUS = 20
# A new point is a good one if it is among this many best.
GOOD = 4
# A turn is cut short when it has taken this many times its work. A move that
# remembers loses nothing by that, and is cut short sooner.
OVERRUN = 8
SETTING_UP = 1e6
MOST_CURVES_KEPT = 100


def search(part: Part, clock: Clock, progress: Progress, workers: Workers, effort: float) -> None:
    """It can be called again with more ``effort``, and goes on where it was."""
    ledger = part.ledger
    while not is_over(part, effort):
        moves, snapshot = _applicable(part), part.copy()
        snapshot.tree, snapshot.bounding, snapshot.tracked = None, None, []
        jobs = [
            _Job(moves[name], number, snapshot, clock.fork(), ledger.turn, _nodes_left(part))
            for name, number in ledger.plan({m.name: m.share for m in moves.values()}, ROUND)
        ]
        sent = [job for job in jobs if not job.move.remembers]
        with closing(workers.outcomes(_play, sent, "turn")) as results:
            for job in jobs:
                value, bound, share = part.value, part.bound, _share_closed(part)
                outcome = None if job.move.remembers else next(results)[1]
                # A turn that was planned with more nodes than are left now is played again.
                if outcome is None or outcome.value.nodes >= _nodes_left(part) < job.nodes:
                    own = part if job.move.remembers else job.part
                    outcome = _play(replace(job, part=own, nodes=_nodes_left(part)), progress.log)
                paid = _record(part, outcome.value, value, bound, share)
                progress.note(outcome.value.move.name, part)
                outcome.settle(clock)
                if ledger.idle >= LEAST_EFFORT:
                    certify_best(part, clock, progress)
                if paid or part.value < value or is_over(part, effort):
                    break
        progress.working(f"search: {part.nodes} nodes")


def is_over(part: Part, effort: float) -> bool:
    """Once there is a point, ``search_nodes`` takes the place of the patience."""
    is_finished = part.tree is not None and part.tree.finished
    is_patient = part.candidates and part.options.search_nodes is not None and not is_finished
    if part.ledger.idle >= effort and (effort < part.options.effort or not is_patient):
        return True
    # Once every piece has been tried, only a nonconvex one can hold a better point.
    is_searched = is_finished and part.is_convex
    return bool(part.settled or is_searched or _nodes_left(part) <= 0 or not _applicable(part))


def _applicable(part: Part) -> dict[str, Move]:
    options = part.options
    tracks = options.jumping and (options.starts is None or not part.candidates)
    return {m.name: m for m in MOVES if (tracks or not m.is_curve) and m.applies(part)}


def _share_closed(part: Part) -> float:
    return part.tree.share_closed if part.tree else 0.0


def _nodes_left(part: Part) -> float:
    is_limited = part.candidates or part.options.search_nodes is not None
    return part.budgets.search - part.ledger.nodes if is_limited else np.inf


@dataclass(frozen=True)
class _Job:
    move: Move
    number: int
    part: Part
    clock: Clock
    work: float
    nodes: float
    from_scratch: float = np.inf


def _play(job: _Job, log: Log) -> Outcome[_Job]:
    """The job comes back with the work and the nodes that it has used."""
    move, part, clock = job.move, job.part, job.clock.fork()
    if not move.remembers:
        part = part.copy()
    rng = np.random.default_rng([part.options.seed, zlib.crc32(move.name.encode()), job.number])
    turn, outcome = (
        Turn(part, clock, rng, job.work, job.nodes, job.number),
        Outcome(job, clock.seconds),
    )
    with (
        outcome.catching(),
        clock.within(job.work * (OVERRUN / 4 if move.remembers else OVERRUN)),
        clock.stage(move.name),
        part.watching_for_rays(),
    ):
        move.run(turn)
    nodes = 0 if move.is_curve else turn.lp.solves + part.nodes - job.part.nodes
    outcome.value = replace(
        job, part=part, work=turn.used + SETTING_UP, nodes=nodes, from_scratch=turn.from_scratch
    )
    return outcome


def _record(part: Part, done: _Job, value: float, bound: float, share: float) -> bool:
    """Take what a turn has found, given what was known before, and say whether it has paid."""
    gap, known = part.judge.gap, set(part.candidates)
    if done.part is not part:
        part.absorb(done.part)
        part.tracked = [*part.tracked, *done.part.tracked][:MOST_CURVES_KEPT]
    part.nodes += int(done.nodes)
    part.ledger.nodes += int(done.nodes)
    # A few choices leave few pieces, or faces, to try.
    choices = min(part.choices + part.problem.size * (not part.is_convex), 60)
    haste = max(1.0, part.ledger.patience / done.work / 2.0 ** (choices + 1))
    if value == np.inf:
        payoff = Payoff(done.work, part.value < value, 0.0, np.inf, False, False)
        return part.ledger.charge(done.move.name, payoff, haste / GENEROUS)
    size = max(gap.size(value), 1e-3 * gap.unit) * part.ledger.weight
    # With no bound, progress shows only in closed branches, and the easy ones come first.
    closed = (_share_closed(part) ** 4 - share**4) / 3
    closed = (part.bound - bound) / (value - bound) if bound > -np.inf else max(closed, 0.0)
    closed = 0.2 if bound == -np.inf < part.bound else closed
    payoff = Payoff(
        done.work,
        gain=(value - part.value) / size * (part.value < gap.below(value)),
        closed=closed,
        gap=(value - bound) / size,
        is_new=not known.issuperset(part.candidates[:GOOD]),
        vote=1 if gap.below(done.from_scratch) <= value else -(done.from_scratch < np.inf),
    )
    return part.ledger.charge(done.move.name, payoff, haste)
