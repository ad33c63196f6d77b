"""The scheduler, which alone decides what runs next.

A solve goes through five phases, and ``repertoire.py`` lists the moves of each.

1. **Opening.** A fixed sequence of moves gets a first point and a first bound.
2. **Improving.** Moves take turns, and those that pay get more of them. This is "the search". It
   ends when the bound meets the best value, or when it has stalled: see ``accounts.py``. It
   is skipped if a warm start has been enough. With an endless effort it pauses for the proof.
3. **Closing.** A fixed sequence does what the options still ask for.
4. **Proving.** If a proof is owed, the tree and the outside solvers go on until the gap is closed.
5. **Finishing.** A fixed sequence certifies and polishes the best points, even after a time-out.
   The incumbent is also certified once the search begins to stall, and before a proof.

``Scheduler`` leads all parts of the problem through the phases. ``PartScheduler`` chooses the turns
within one part, and can be sent to another process with it.

Until the proving phase, the next turn depends only on what earlier turns have found and on their
counted work. So a search with more effort begins as one with less does, and workers change nothing.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from operator import methodcaller

import numpy as np

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.problem import count_nonzeros
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.report.progress import PartProgress
from pyomo_lpcc.result import Stop
from pyomo_lpcc.search.move import Move
from pyomo_lpcc.search.moves.certify import CertifyBest
from pyomo_lpcc.search.parallel import Outcome, Workers
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.repertoire import MoveMaker, Repertoire
from pyomo_lpcc.search.rewards import Standing, reward_for
from pyomo_lpcc.search.settings import PROOF, SCHEDULING
from pyomo_lpcc.search.state import SearchState
from pyomo_lpcc.search.turns import TurnPlan, TurnReport, play_turn

# Something to do on one part. It must be fit to send to another process.
Task = Callable[["PartScheduler"], None]


class Scheduler:
    """Leads a search through its phases."""

    def __init__(self, search: SearchState, repertoire: Repertoire) -> None:
        """Take the search to lead, and the moves for each of its phases."""
        self.search = search
        self.repertoire = repertoire
        # For each part, its own instance of each move that it has used.
        self._moves: list[dict[MoveMaker, Move]] = [{} for _ in search.parts]

    def run(self) -> Stop | None:
        """Run all phases, and return what cut them short: "time limit", "interrupt" or None."""
        search = self.search
        whole_clock = search.clock
        with closing(search.workers):
            search.use_clock(whole_clock.sooner(SCHEDULING.finishing_share))
            stop = _stop_of(self._find_and_prove)
            search.use_clock(whole_clock)
            for make_move in self.repertoire.finishing:
                if stop != "interrupt":
                    stop = _stop_of(partial(self._play_in_order, [make_move])) or stop
        return stop

    def _find_and_prove(self) -> None:
        """Run the phases before the finishing one."""
        search = self.search
        budget = self.search.budget
        self._play_in_order(self.repertoire.opening)
        if not search.warm_start_suffices or budget.searches_after_warm_start:
            self._improve(budget.effort_before_proof)
        self._play_in_order(self.repertoire.closing)
        if budget.owes_proof:
            self._on_parts(search.open_parts(), methodcaller("prove"))
            if budget.effort > budget.effort_before_proof:
                self._improve(budget.effort)

    def _play_in_order(self, makers: Sequence[MoveMaker]) -> None:
        """Run each move in turn. In each of its rounds, every part that is ready gets a turn.

        ``makers`` are functions that create the moves. A part that is already solved to the end is
        skipped, unless the move asks for it.
        """
        search = self.search
        for make_move in makers:
            move = make_move()
            with closing(move.rounds(search)) as rounds:
                for _ in rounds:
                    indices = search.open_parts()
                    if move.visits_settled_parts:
                        indices = list(range(len(search.parts)))
                    ready = [index for index in indices if move.is_ready(search.parts[index])]
                    task = methodcaller("play_once", move)
                    self._on_parts(ready, task, may_send=not move.keeps_state)

    def _improve(self, effort: float) -> None:
        """Search every open part until it has stalled for ``effort`` times its stall limit.

        All parts are searched with a little effort, and then with twice as much, and so on. That
        way a time limit leaves none of them untouched. The stall limit is the work that may pass
        with no gain. It is set here from the first curve's work, shared among the parts by size.
        """
        search = self.search
        curve_work = max(search.first_curve_work, SCHEDULING.least_curve_work)
        for part, share in zip(search.parts, _shares_by_size(search.parts), strict=True):
            part.accounts.curve_work = curve_work * share
        level = SCHEDULING.least_effort
        while True:
            open_parts = search.open_parts()
            waiting = [i for i in open_parts if not self._for_part(i).is_search_over(effort)]
            if not waiting:
                return
            # A part that is settled leaves its share of the stall limit to the others.
            parts = [search.parts[index] for index in open_parts]
            for part, share in zip(parts, _shares_by_size(parts), strict=True):
                part.accounts.share_of_problem = share
            if search.budget.proves_globally:
                self._on_parts(waiting, methodcaller("try_early_proof", min(level, 1.0)))
            self._on_parts(waiting, methodcaller("improve", min(level, effort)))
            level *= 2

    def _on_parts(self, indices: list[int], task: Task, may_send: bool = True) -> None:
        """Do a task on each of those parts, and side by side if there are workers for that.

        ``task`` is called with the scheduler of each part in ``indices``. With ``may_send`` False
        it stays in this process.
        """
        search = self.search
        if may_send and len(indices) > 1 and search.workers.exist:
            self._on_workers(indices, task)
            return
        for index in indices:
            task(self._for_part(index))
            if search.parts[index].bound == np.inf:
                return  # One infeasible part makes the whole problem infeasible.

    def _on_workers(self, indices: list[int], task: Task) -> None:
        """Send copies of those parts to the workers, and put what comes back in their place."""
        search = self.search
        schedulers = [
            PartScheduler(
                search.parts[index].copy(), self._moves[index], self.repertoire, search.clock.fork()
            )
            for index in indices
        ]
        job = partial(_do_task_elsewhere, task)
        with closing(search.workers.outcomes(job, schedulers, "part")) as outcomes:
            for place, outcome in outcomes:
                index = indices[place]
                scheduler = outcome.value
                search.parts[index] = scheduler.part
                self._moves[index] = scheduler.moves
                for progress in scheduler.unreported:
                    search.history.add(index, progress)
                outcome.report_to(search.clock)

    def _for_part(self, index: int) -> PartScheduler:
        """Return a scheduler for the part with that index, which works in this process."""
        search = self.search
        return PartScheduler(
            search.parts[index],
            self._moves[index],
            self.repertoire,
            search.clock,
            search.log,
            search.workers,
            partial(search.history.add, index),
        )


class PartScheduler:
    """Gives turns to the moves on one part.

    Parameters
    ----------
    moves : dict
        The part's own instances of the moves, by what made them. They are added as they are needed.
    workers : Workers, optional
        Where turns may be sent. Without them, all run in this process.
    report : function, optional
        Is told the part's progress after each turn. Without it, that is kept in ``unreported``.
    """

    def __init__(
        self,
        part: Part,
        moves: dict[MoveMaker, Move],
        repertoire: Repertoire,
        clock: Clock,
        log: Log | None = None,
        workers: Workers | None = None,
        report: Callable[[PartProgress], None] | None = None,
    ) -> None:
        """Set up the scheduling of one independent part of the problem.

        ``moves`` caches the part's move objects by the function that made each, and is filled as
        needed. ``repertoire`` lists those functions. Without ``workers``, all turns run in this
        process. ``report`` is told the part's value and bound after each turn. Without it they
        collect in ``unreported``, for a worker to send back.
        """
        self.part = part
        self.moves = moves
        self.repertoire = repertoire
        self.clock = clock
        self.unreported: list[PartProgress] = []
        self._log = log or Log()
        self._workers = workers
        self._report = report or self.unreported.append

    def play_once(self, move: Move, clock: Clock | None = None) -> None:
        """Give a move one turn with no limit on its work, by this clock or the usual one."""
        outcome = play_turn(TurnPlan(move, self.part, clock or self.clock), self._log)
        self.part.accounts.count_nodes(outcome.value.other_nodes)
        self._end_turn(move, outcome)

    # The improving phase

    def improve(self, effort: float) -> None:
        """Search until the part has stalled for ``effort`` times its stall limit, or is settled.

        It can be called again with more effort, and then goes on where it was.
        """
        while not self.is_search_over(effort):
            self._play_round(effort)
            self._log.still_working(f"search: {self.part.accounts.nodes} nodes")

    def is_search_over(self, effort: float) -> bool:
        """Return whether a search with that effort has nothing more to do on this part.

        ``effort`` is the work allowed with no gain, as a multiple of the stall limit, as is
        ``accounts.stalled``. A settled part is proved optimal, infeasible or unbounded.
        """
        part = self.part
        if part.is_settled or self._nodes_left() <= 0 or not self._ready_moves():
            return True
        # Once every piece has been tried, only a nonconvex one can hold a better point.
        if part.all_pieces_tried and part.is_convex:
            return True
        if part.accounts.stalled < effort:
            return False
        # At full effort, a limit on nodes takes the place of the stall limit.
        has_node_limit = part.budget.search_nodes is not None and not part.all_pieces_tried
        return not (has_node_limit and bool(part.pool) and effort >= part.budget.effort)

    def _play_round(self, effort: float) -> None:
        """Plan several turns, and take them in order until one improves the point or the gap.

        The later turns were planned on the assumption that nothing changes, so they are then
        dropped. Workers can play the turns of stateless moves ahead of time, and the outcome is the
        same. The round also ends once the search has stalled for ``effort`` times its limit.
        """
        part = self.part
        plans = self._plan_round()
        portable = [plan for plan in plans if not plan.move.keeps_state]
        if self._workers is None:
            played = ((0, play_turn(plan, self._log)) for plan in portable)
        else:
            played = self._workers.outcomes(play_turn, portable, "turn")
        with closing(played):
            for plan in plans:
                before = Standing.of(part)
                outcome = None if plan.move.keeps_state else next(played)[1]
                # Earlier turns have used some nodes. One that went past the rest is played again.
                left = self._nodes_left()
                if outcome is None or left < plan.node_limit and left <= outcome.value.nodes:
                    outcome = play_turn(plan.with_node_limit(left), self._log)
                has_paid = self._take_search_turn(plan, outcome, before)
                if part.accounts.stalled >= SCHEDULING.least_effort:
                    self._certify_incumbent()
                if has_paid or part.value < before.value or self.is_search_over(effort):
                    return

    def _plan_round(self) -> list[TurnPlan]:
        """Return the next few turns, as they would be given if none of them gained anything."""
        part = self.part
        accounts = self.part.accounts
        ready = {move.name: move for move in self._ready_moves()}
        shares = {name: move.share for name, move in ready.items()}
        light_copy = part.light_copy()
        plans = []
        for name, number in accounts.next_turns(shares, SCHEDULING.turns_in_round):
            move = ready[name]
            # A move that keeps its state loses nothing by being cut short.
            overrun = SCHEDULING.stateful_overrun if move.keeps_state else SCHEDULING.overrun
            plan = TurnPlan(
                move,
                part if move.keeps_state else light_copy,
                self.clock,
                number=number,
                work=accounts.turn_work,
                most_work=overrun * accounts.turn_work,
                node_limit=self._nodes_left(),
                works_on_copy=not move.keeps_state,
            )
            plans.append(plan)
        return plans

    def _take_search_turn(
        self, plan: TurnPlan, outcome: Outcome[TurnReport], before: Standing
    ) -> bool:
        """Merge a played turn's findings into the part, and record its work and nodes.

        ``before`` is the part's value and bound before the turn. Return whether it has improved the
        incumbent or closed the gap quickly. If the clock stopped the turn, that exception is
        raised.
        """
        part = self.part
        report = outcome.value
        known = set(part.pool.candidates)
        if plan.works_on_copy:
            part.absorb(report.part)
        has_new_point = not known.issuperset(part.pool.candidates[: SCHEDULING.good_points])
        part.accounts.count_nodes(report.nodes, in_search=True)
        reward = reward_for(part, before, report, has_new_point)
        has_paid = part.accounts.enter(plan.move.name, reward)
        self._end_turn(plan.move, outcome)
        return has_paid

    def _ready_moves(self) -> list[Move]:
        """Return the improving moves that the budget allows and that can do something now."""
        part = self.part
        budget = self.part.budget
        # If the user has fixed the number of curves, more follow only while there is no point.
        may_track = budget.search_tracks_curves and not (budget.curves_are_fixed and part.pool)
        moves = self._own(self.repertoire.improving)
        allowed = [move for move in moves if may_track or not move.tracks_curves]
        return [move for move in allowed if move.is_ready(part)]

    def _nodes_left(self) -> float:
        """Return the nodes that the search may still use.

        Until there is a feasible point there is no limit, unless the user has set ``search_nodes``.
        """
        part = self.part
        if not part.pool and part.budget.search_nodes is None:
            return np.inf
        return part.node_limits.search - part.accounts.search_nodes

    def _certify_incumbent(self) -> None:
        """Seek a certificate for the incumbent if it has none, which may lead to a better point."""
        certify = CertifyBest()
        if certify.is_ready(self.part):
            self.play_once(certify)

    # The proving phase

    def try_early_proof(self, effort: float) -> None:
        """Give the leading prover a head start, so that an easy proof need not wait for the search.

        Over all calls it gets an amount of work that grows with ``effort``. It ends early if half
        of the time limit has passed. The leading prover is our branch-and-bound tree, and
        ``effort`` runs from 0 to 1.
        """
        accounts = self.part.accounts
        work = PROOF.early_work * effort**PROOF.early_exponent * accounts.share_of_problem
        while self._leader_can_help() and accounts.proof_work < work:
            if self.clock.elapsed() > self.clock.remaining():
                return
            self._play_leading_prover()

    def prove(self) -> None:
        """Close the gap with whichever prover does best on this part.

        The leading prover, which is our tree, works in ever longer stretches. After a stretch that
        leaves most of the gap, each other prover gets a short trial, and a stretch of its own if
        the trial raises the bound. Once the tree cannot help, the others get all the time.
        """
        part = self.part
        self._certify_incumbent()
        others = self._own(self.repertoire.proving[1:])
        seconds = PROOF.first_stretch
        while self._leader_can_help():
            bound_before = part.bound
            end = time.time() + seconds
            while self._leader_can_help() and time.time() < end:
                self._play_leading_prover()
            if part.value - part.bound >= PROOF.stalled_gap * (part.value - bound_before):
                for prover in others:
                    if self._raises_bound(prover, PROOF.trial_share * seconds):
                        self._raises_bound(prover, PROOF.stretch_growth * seconds)
            seconds *= PROOF.stretch_growth
        for prover in others:
            if not part.is_settled and prover.is_ready(part):
                self.play_once(prover)

    def _leader_can_help(self) -> bool:
        """Return whether a global proof is wanted, and branching on the pieces could give it."""
        part = self.part
        if not part.budget.proves_globally or not part.is_convex:
            return False
        return not (part.is_settled or part.all_pieces_tried)

    def _play_leading_prover(self) -> None:
        """Give the leading prover one turn, which is longer the more it has done already."""
        accounts = self.part.accounts
        prover = self._own(self.repertoire.proving)[0]
        work = min(max(accounts.proof_work / 4, PROOF.shortest_turn), PROOF.longest_turn)
        plan = TurnPlan(prover, self.part, self.clock, work=work, workers=self._workers)
        outcome = play_turn(plan, self._log)
        accounts.count_nodes(outcome.value.nodes)
        accounts.proof_work += outcome.value.work + SCHEDULING.setup_work
        self._end_turn(prover, outcome)
        self._log.still_working(f"proof: {accounts.nodes} nodes")

    def _raises_bound(self, prover: Move, seconds: float) -> bool:
        """Give a prover so many seconds, and return whether it has raised the bound noticeably."""
        part = self.part
        if part.is_settled or not prover.is_ready(part):
            return False
        before = part.bound
        try:
            self.play_once(prover, self.clock.for_at_most(seconds))
        except TimeUp:
            self.clock.check()  # Only its own time has run out, unless this raises.
        return part.bound > before + PROOF.noticeable * min(part.value - before, abs(part.bound))

    # Shared steps

    def _own(self, makers: Sequence[MoveMaker]) -> list[Move]:
        """Return this part's own instances of those moves, and make any that it lacks."""
        for make_move in makers:
            if make_move not in self.moves:
                self.moves[make_move] = make_move()
        return [self.moves[make_move] for make_move in makers]

    def _end_turn(self, move: Move, outcome: Outcome[TurnReport]) -> None:
        """Report the part's progress and the turn's time, and pass on a stop by the clock."""
        self._report(PartProgress(move.name, time.time(), self.part.value, self.part.bound))
        outcome.report_to(self.clock)


def _stop_of(phase: Callable[[], None]) -> Stop | None:
    """Run a phase, and return "time limit" or "interrupt" if one of those has ended it."""
    try:
        phase()
    except TimeUp:
        return "time limit"
    except KeyboardInterrupt:
        return "interrupt"
    return None


def _shares_by_size(parts: list[Part]) -> list[float]:
    """Return each part's share of the nonzeros of all of them."""
    sizes = np.array([1 + count_nonzeros(part.problem) for part in parts])
    return (sizes / sizes.sum()).tolist()


def _do_task_elsewhere(task: Task, scheduler: PartScheduler, log: Log) -> Outcome[PartScheduler]:
    """Do a task as a worker's job, and return the part's scheduler with all that it has found."""
    outcome = Outcome(scheduler, scheduler.clock.seconds)
    with outcome.catching_stops():
        task(scheduler)
    return outcome
