"""``prove_global=True``: the gap is closed by whichever prover does best on this part.

Our tree begins. Whenever it stalls, HiGHS and SCIP each get a trial, and one that gets further
than the tree has, in a quarter of the time, takes the next stretch.
"""

from __future__ import annotations

import copy
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial

import numpy as np

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.report.progress import Progress
from pyomo_lpcc.search.ledger import LEAST_TURN, SECOND
from pyomo_lpcc.search.moves.tree import branch, grow, report_floor
from pyomo_lpcc.search.outside import solve_mixed_integer
from pyomo_lpcc.search.parallel import Outcome, Workers
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.scip import ask_scip
from pyomo_lpcc.search.turn import Turn

# The tree's first stretch, in seconds. Each is this many times the last, and a trial that share.
FIRST, GROWTH, TRIAL = 1.0, 3.0, 0.25
# The tree stalls if a stretch leaves more than this share of the gap.
STALLS = 0.8
TURN = 0.25 * SECOND
# The work of the proofs before the search has had its usual effort.
HEAD_START = 12 * SECOND

Rival = Callable[[Part, Clock, Progress], None]


class HeadStart:
    """Proofs that run between the stretches of the search, on copies of the parts.

    So an easy proof does not wait for the search, and the search takes the route that it would
    without ``prove_global``. They take at most half of the time.
    """

    def __init__(self, parts: list[Part], clock: Clock) -> None:
        self._parts, self._clock, self._seconds = parts, clock, clock.remaining() / 2
        self._twins: dict[int, Part] = {}

    def __call__(self, waiting: list[int], effort: float) -> None:
        for index in waiting:
            part, began = self._parts[index], time.time()
            if index not in self._twins:
                self._twins[index] = twin = part.copy()
                twin.tree = twin.bounding = None
                twin.tree_work = twin.bounding_work = twin.nodes = 0
            (twin := self._twins[index]).absorb(part.copy())
            work = HEAD_START * effort**1.5 * part.ledger.weight
            clock = self._clock.for_at_most(self._seconds)
            try:
                while _tree_can_help(twin) and twin.tree_work + twin.bounding_work < work:
                    _give_turn(twin, clock, Progress(Log()), None)
            except TimeUp:
                self._clock.check()
            self._seconds -= time.time() - began
            if twin.settled:
                self._hand_over(index)

    def close(self) -> None:
        for index in list(self._twins):
            self._hand_over(index)

    def _hand_over(self, index: int) -> None:
        part, twin = self._parts[index], self._twins.pop(index)
        part.absorb(twin)
        part.nodes += twin.nodes
        if twin.tree_work > part.tree_work and part.lenient == twin.lenient:
            part.tree, part.bounding = twin.tree, twin.bounding
            part.tree_work, part.bounding_work = twin.tree_work, twin.bounding_work


def prove(part: Part, clock: Clock, progress: Progress, workers: Workers | None = None) -> None:
    rivals: dict[str, Rival] = {"mip": solve_mixed_integer, "scip": ask_scip}
    seconds = FIRST
    while _tree_can_help(part):
        floor, began = _floor(part), time.time()
        while _tree_can_help(part) and time.time() - began < seconds:
            _give_turn(part, clock, progress, workers)
        if not part.value - _floor(part) < STALLS * (part.value - floor):
            for name, rival in rivals.items():
                if _give_time(name, rival, part, clock, progress, TRIAL * seconds):
                    _give_time(name, rival, part, clock, progress, GROWTH * seconds)
        seconds *= GROWTH
    for name, rival in rivals.items():
        _give_time(name, rival, part, clock, progress, np.inf)


def _tree_can_help(part: Part) -> bool:
    return part.is_convex and not (part.settled or (part.tree and part.tree.finished))


def _floor(part: Part) -> float:
    return part.tree.floor if part.tree else -np.inf


def _give_time(
    name: str, rival: Rival, part: Part, clock: Clock, progress: Progress, seconds: float
) -> bool:
    """Says whether the rival has raised the bound."""
    before = part.bound
    try:
        with clock.stage(name), part.watching_for_rays():
            if not part.settled:
                rival(part, clock.for_at_most(seconds), progress)
    except TimeUp:
        if seconds == np.inf:
            raise  # a rival stops a little early, to leave time for cleaning its point
        clock.check()
    finally:
        progress.note(name, part)
    return part.bound > before + (1 - STALLS) * min(part.value - before, abs(part.bound)) / 4


def _give_turn(part: Part, clock: Clock, progress: Progress, workers: Workers | None) -> None:
    count = max(part.options.workers, 2) if workers and workers.exist else 1
    try:
        with part.watching_for_rays():
            # Starting workers takes about a second, so a small tree is done without them.
            if workers and count > 1 and part.tree and part.tree_work > SECOND and part.candidates:
                _share_out(part, clock, workers, count)
            if _tree_can_help(part):
                with clock.stage("tree"):
                    grow(turn := _turn(part, clock, min(TURN / count**2, part.tree_work / 4)))
                part.nodes += turn.lp.solves
    finally:
        progress.note("tree", part)
    progress.working(f"proof: {part.nodes} nodes")


def _turn(part: Part, clock: Clock, work: float) -> Turn:
    return Turn(part, clock, np.random.default_rng(0), max(work, LEAST_TURN / 2), np.inf)


def _share_out(part: Part, clock: Clock, workers: Workers, count: int) -> None:
    """Each worker takes some of the open nodes for a while."""
    assert part.tree is not None
    trees, twins = part.tree.divided(count), []
    for tree in trees:
        # A thread that is abandoned goes on changing its tree, so it gets a copy.
        twins.append(twin := part.copy())
        twin.tree, twin.tracked, twin.nodes = copy.deepcopy(tree), [], 0
    try:
        with closing(
            workers.outcomes(partial(_subtree, clock.fork()), twins, "subtree")
        ) as results:
            for place, outcome in results:
                part.absorb(twin := outcome.value)
                trees[place], part.nodes = twin.tree or trees[place], part.nodes + twin.nodes
                outcome.settle(clock)
    finally:
        part.tree.unite(trees)
        report_floor(part)


def _subtree(clock: Clock, part: Part, log: Log) -> Outcome[Part]:
    clock = clock.fork()
    outcome = Outcome(part, clock.seconds)
    with outcome.catching(), clock.stage("tree"), part.watching_for_rays():
        branch(turn := _turn(part, clock, 4 * TURN))
        part.nodes += turn.lp.solves
    return outcome
