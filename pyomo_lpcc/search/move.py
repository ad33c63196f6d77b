"""The interface that every move has, and the turn in which a move does its work."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from pyomo_lpcc.clock import Clock, work_so_far
from pyomo_lpcc.pieces.finish import finish_from, with_descent
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.penalty import PenaltyWalk
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.search.curves import Start
from pyomo_lpcc.search.parallel import Workers
from pyomo_lpcc.search.part import Part

if TYPE_CHECKING:
    from pyomo_lpcc.search.state import SearchState

# Stands for "no limit" where a count of nodes has to be a whole number.
_MANY_NODES = 1e9

Rounds = Generator[None, None, None]


class Move(ABC):
    """One way to find points or bounds, such as tracking a curve or branching.

    A move needs a ``name`` and ``run``, and usually ``is_ready``. It never decides when it runs:
    the scheduler does, from the lists in ``repertoire.py``.

    Attributes
    ----------
    name : str
        What the log, the result's ``history`` and its ``seconds`` call the move.
    share : float
        Its share of the search's work, relative to the others, until results show what it is worth.
    tracks_curves : bool
        Whether it counts towards the option ``starts``, and not towards ``search_nodes``.
    keeps_state : bool
        Whether it remembers anything between turns. If so, it always runs in the calling process.
        If not, a turn may run in another process, on a copy of the move and of the part.
    visits_settled_parts : bool
        Whether it also has work to do on a part whose answer is already proved.
    """

    name: str
    share = 1.0
    tracks_curves = False
    keeps_state = False
    visits_settled_parts = False

    def is_ready(self, part: Part) -> bool:
        """Return whether a turn could be of use to the part.

        By default it must have a point, and a pair or an integer to change.
        """
        return bool(part.pool) and part.choices > 0

    @abstractmethod
    def run(self, turn: Turn) -> None:
        """Work on ``turn.part`` for one turn, and report points and bounds to it."""

    def rounds(self, search: SearchState) -> Rounds:
        """Yield each time that all parts should get a turn. By default that is once.

        This is asked only of the moves that run in a fixed order, before or after the search.
        Between the rounds a move can do work that all parts share, such as tracking one curve of
        the whole problem.
        """
        yield

    @property
    def timed_as(self) -> str | None:
        """Return the entry of the result's ``seconds`` that its turns' time goes to, if any."""
        return self.name


class Turn:
    """What a move is given for one turn, with the steps that many moves need.

    Attributes
    ----------
    part : Part
        The part to work on.
    clock : Clock
        Raises an exception from inside any solver once the turn has to stop.
    work : float
        The counted work that the turn should take. See ``clock.add_work``.
    node_limit : float
        The most pieces that it may solve.
    number : int
        How many turns this move has had on this part before.
    rng : numpy.random.Generator
        The source of all randomness in the turn, so that equal seeds give equal results.
    solver : PieceLP
        A solver for the part's pieces. Each of its solves counts as a node.
    workers : Workers or None
        Other processes that the move may use, if it has them to itself.
    other_nodes : int
        The nodes that the move has used beside those of ``solver``.
    independent_value : float
        The value that the move has reached with no use of the known points, or inf. A move that
        sets it tells the scheduler how hard the incumbent is to find again.
    """

    def __init__(
        self,
        part: Part,
        clock: Clock,
        log: Log,
        work: float = np.inf,
        node_limit: float = np.inf,
        number: int = 0,
        rng: np.random.Generator | None = None,
        workers: Workers | None = None,
    ) -> None:
        """Set up one turn of a move on ``part``, with a new solver for its pieces.

        ``work`` is the counted work that it should take, in estimated nanoseconds, and
        ``node_limit`` the most pieces that it may solve. ``number`` counts the move's earlier turns
        on this part. ``workers`` are other processes that it may use.
        """
        self.part = part
        self.clock = clock
        self.log = log
        self.work = work
        self.node_limit = node_limit
        self.number = number
        self.rng = np.random.default_rng(0) if rng is None else rng
        self.workers = workers
        self.solver = part.piece_solver(clock)
        # Nodes that were not solved by ``solver``, such as an outside solver's.
        self.other_nodes = 0
        # The value that the move has reached with no use of the known points.
        self.independent_value = np.inf
        self._work_before = work_so_far()

    @property
    def work_used(self) -> int:
        """Return the work that has been counted since the turn began."""
        return work_so_far() - self._work_before

    @property
    def nodes_left(self) -> int:
        """Return how many more pieces ``solver`` may solve in this turn."""
        return int(min(self.node_limit - self.solver.solves, _MANY_NODES))

    def may_go_on(self) -> bool:
        """Return whether there are work and nodes left, and the part's answer is still open."""
        return self.work_used < self.work and self.nodes_left > 0 and not self.part.is_settled

    def count_nodes(self, nodes: int) -> None:
        """Count nodes that were not solved by ``solver``, such as those of an outside solver."""
        self.other_nodes += nodes

    @cached_property
    def penalty_walk(self) -> PenaltyWalk:
        """Return the means to walk to a feasible piece by LPs under a rising penalty."""
        return PenaltyWalk(self.solver, self.part.weights)

    def solver_at_incumbent(self) -> PieceLP:
        """Return ``solver``, after telling it to begin its next solve at the incumbent."""
        incumbent = self.part.incumbent
        self.solver.start_near(incumbent.piece, incumbent.box, incumbent.z)
        return self.solver

    def descend_and_offer(self, found: SubproblemResult | None) -> SubproblemResult | None:
        """Improve the solution of a piece by descent, add it to the pool, and return the result.

        If ``found`` is None, as after a step that found nothing, so is the result. The user's
        ``Result.stage`` calls such a point "search", and its path is the incumbent's curve.
        """
        if found is None:
            return None
        pool = self.part.pool
        path = pool.candidates[0].path if pool else None
        last = found
        for last, finish in with_descent(self.solver, found, "piece LP"):
            self.part.offer(last, "search", finish, path)
        return last

    def track_and_finish(self, start: Start) -> float:
        """Track a curve on the part, and offer the points that follow from its endpoint.

        Return the value of the best of those, or inf if there is none. The user's ``Result.stage``
        calls such a point "more starts".
        """
        part = self.part
        tracked = part.curves.track(replace(start, guide=part.guide), self.clock)
        part.note_curve(tracked)
        z = part.curves.scaled_endpoint(tracked.curve)
        if not np.isfinite(z).all():
            return np.inf
        followers_piece = partial(part.followers_piece, z, self.clock)
        value = np.inf
        for point, finish in finish_from(self.solver, z, part.weights, followers_piece, self.work):
            part.offer(point, "more starts", finish, tracked.path)
            value = point.value
        part.note_schedule(start.schedule, value)
        return value
