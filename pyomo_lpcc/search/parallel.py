"""Runs jobs in this process or in others, and hands back their outcomes in a fixed order.

The order is that of the inputs, whichever job ends first, so the number of workers never changes
a result. A job that is lost with its worker is run again in this process.
"""

from __future__ import annotations

import atexit
import multiprocessing
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.engines.own_thread import on_own_thread
from pyomo_lpcc.options import Options
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.search.settings import WORKERS
from pyomo_lpcc.search.threads import blas_threads

if TYPE_CHECKING:
    import loky

Input = TypeVar("Input")
Value = TypeVar("Value")

# Pools that wait for the next solve, by process id, workers and threads. The process id is there
# because a forked child sees its parent's pools and cannot use them.
_idle_pools: dict[tuple[int, int, int], loky.ProcessPoolExecutor] = {}


@dataclass
class Outcome(Generic[Value]):
    """What a job has produced, even if the time limit or Ctrl-C has cut it short."""

    value: Value
    # The time that the job spent in each stage.
    seconds: dict[str, float]
    # The exception that stopped it, if any.
    stop: TimeUp | KeyboardInterrupt | None = None

    @contextmanager
    def catching_stops(self) -> Iterator[None]:
        """Record a stop by the time limit or Ctrl-C inside the block, in place of raising it."""
        try:
            yield
        except (TimeUp, KeyboardInterrupt) as stop:
            self.stop = stop.with_traceback(None)

    def report_to(self, clock: Clock) -> None:
        """Add the job's times to the clock's, and then raise the exception that stopped it."""
        for stage, seconds in self.seconds.items():
            clock.charge(stage, seconds)
        if self.stop is not None:
            raise self.stop


Job = Callable[[Input, Log], Outcome[Value]]
Outcomes = Generator[tuple[int, Outcome[Value]], None, None]


class Workers:
    """Runs jobs on the user's executor, on a pool of our own, or else in this process.

    Our own pool is started at its first use and held until ``close``. ``exist`` says whether any
    job could run elsewhere.
    """

    def __init__(self, options: Options, clock: Clock, log: Log) -> None:
        """Decide from the options whether jobs can run elsewhere. No process is started yet."""
        self.options = options
        self.clock = clock
        self.log = log
        # A daemonic process, such as a worker of multiprocessing.Pool, may have no children.
        may_start_pool = options.workers > 1 and not multiprocessing.current_process().daemon
        self.exist = options.executor is not None or may_start_pool
        # Once a job has been lost, all later ones run in this process.
        self.has_lost_job = False
        self._pool: loky.ProcessPoolExecutor | None = None
        self._abandoned: list[Future[Any]] = []

    @property
    def count(self) -> int:
        """Return how many jobs to make when dividing work. An executor's size is not known."""
        return max(self.options.workers, 2) if self.exist else 1

    def outcomes(
        self, job: Job[Input, Value], inputs: Sequence[Input], noun: str
    ) -> Outcomes[Value]:
        """Run ``job`` on each input, and yield the input's index and the outcome, in order.

        Closing the generator abandons the remaining jobs. ``noun`` is the log's word for a job.
        """
        if len(inputs) == 1 or not self.exist or self.has_lost_job:
            for index, job_input in enumerate(inputs):
                yield index, job(job_input, self.log)
            return
        batch = _Batch(job, inputs, self._executor(), self)
        try:
            yield from batch.in_order(noun)
        finally:
            unfinished = [future for future in self._abandoned + batch.futures if not future.done()]
            self._abandoned = [future for future in unfinished if not future.cancel()]

    def close(self) -> None:
        """Keep our pool for the next solve if it is healthy and idle, and else shut it down."""
        if self._pool is None:
            return
        still_running = wait(self._abandoned, WORKERS.grace_seconds).not_done
        # A child of multiprocessing could not exit until its idle workers had timed out.
        is_child = multiprocessing.parent_process() is not None
        if still_running or self.has_lost_job:
            self._pool.shutdown(kill_workers=True)
        elif is_child:
            self._pool.shutdown()
        elif _idle_pools.setdefault(_pool_key(self.options), self._pool) is not self._pool:
            # Another solve has left a pool of this kind first.
            self._pool.shutdown()

    def _executor(self) -> Executor:
        """Return the user's executor, or else our own pool, which is started if need be."""
        if self.options.executor is not None:
            return self.options.executor
        if self._pool is None:
            self._pool = _take_pool(self.options)
        return self._pool


@atexit.register
def _close_idle_pools() -> None:
    """Shut down the pools that this process has left waiting."""
    for (process, _, _), pool in list(_idle_pools.items()):
        if process == os.getpid():
            pool.shutdown()


def _pool_key(options: Options) -> tuple[int, int, int]:
    """Return the key under which a pool for these options waits for the next solve."""
    return os.getpid(), options.workers, options.threads


def _take_pool(options: Options) -> loky.ProcessPoolExecutor:
    """Return an idle pool for these options, or start a new one.

    Unlike the standard pool, loky's neither forks nor runs the user's script again. Its reusable
    executor is not used, because that may be the user's.
    """
    import loky

    pool = _idle_pools.pop(_pool_key(options), None)
    if pool is not None:
        return pool
    threads = options.threads or max(1, (os.cpu_count() or 1) // options.workers)
    names = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")
    environment = dict.fromkeys(names, str(threads))
    return loky.ProcessPoolExecutor(options.workers, timeout=WORKERS.idle_seconds, env=environment)


def _run_in_worker(job: Job[Input, Value], threads: int, job_input: Input) -> Outcome[Value]:
    """Run a job as a solve would: on a thread of its own, with BLAS limited, and with no log."""
    with blas_threads(threads):
        return on_own_thread(lambda: job(job_input, Log()), Clock())


class _Batch(Generic[Input, Value]):
    """The jobs of one call of ``Workers.outcomes``, while they run on an executor."""

    def __init__(
        self, job: Job[Input, Value], inputs: Sequence[Input], executor: Executor, workers: Workers
    ) -> None:
        """Prepare to run ``job`` on each input on ``executor``. Nothing is submitted yet.

        ``workers`` is the owner, which supplies the options, the clock and the log.
        """
        self.futures: list[Future[Outcome[Value]]] = []
        self._job = job
        self._inputs = inputs
        self._executor = executor
        self._workers = workers
        self._remote_job = partial(_run_in_worker, job, workers.options.threads)
        # Our own pool gets a job only when a worker is free, so that stopping leaves no queue.
        self._most_at_once = workers.options.workers
        if workers.options.executor is not None:
            self._most_at_once = len(inputs)

    def in_order(self, noun: str) -> Outcomes[Value]:
        """Yield each input's index and outcome. At the time limit, yield those that are done.

        TimeUp is then raised. A job that fails in its worker is run again in this process. ``noun``
        is the log's word for a job.
        """
        log = self._workers.log
        for index, job_input in enumerate(self._inputs):
            if not self._wait_for(index, noun):
                yield from self._finished_from(index)
                self._workers.clock.check()
                raise TimeUp
            outcome = _outcome_of(self.futures[index])
            if outcome is None:
                self._workers.has_lost_job = True
                number = job_input if isinstance(job_input, int) else index
                log.line(f"{noun} {number + 1} was lost; running it in this process")
                outcome = self._job(job_input, log)
            yield index, outcome

    def _wait_for(self, index: int, noun: str) -> bool:
        """Keep the workers busy until that job is done. Return False if the time runs out first.

        ``index`` is the job's place among the inputs, and ``noun`` is the log's word for a job.
        """
        log = self._workers.log
        while True:
            running = self._submit_more()
            if not running or self.futures[index].done():
                return True
            wait(running, WORKERS.poll_seconds, "FIRST_COMPLETED")
            if self._workers.clock.remaining() <= 0:
                # The jobs see the same deadline, so they are about to hand in what they have.
                wait(running, WORKERS.poll_seconds)
                return False
            if log.is_silent_too_long():
                log.line(f"{len(self.futures) - len(running)} of {len(self._inputs)} {noun}s done")

    def _finished_from(self, first: int) -> Outcomes[Value]:
        """Yield the index and outcome of each job from ``first`` on that has already ended.

        A time-out or interrupt recorded in one is cleared, so that the caller reads them all before
        it stops.
        """
        for index, future in enumerate(self.futures[first:], first):
            outcome = _outcome_of(future)
            if outcome is not None:
                yield index, replace(outcome, stop=None)

    def _submit_more(self) -> list[Future[Outcome[Value]]]:
        """Submit as many further jobs as there is room for, and return the unfinished futures."""
        running = [future for future in self.futures if not future.done()]
        while len(running) < self._most_at_once and len(self.futures) < len(self._inputs):
            try:
                future = self._executor.submit(self._remote_job, self._inputs[len(self.futures)])
            except BrokenExecutor as error:
                future = Future()
                future.set_exception(error)
            self.futures.append(future)
            running.append(future)
        return running


def _outcome_of(future: Future[Outcome[Value]]) -> Outcome[Value] | None:
    """Return a future's outcome, or None if it is unfinished, cancelled or has failed."""
    if not future.done() or future.cancelled() or future.exception() is not None:
        return None
    return future.result()
