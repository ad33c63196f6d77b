"""Runs jobs here or on an executor, and hands back their outcomes in order."""

from __future__ import annotations

import atexit
import multiprocessing
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.engines.guest import on_own_thread
from pyomo_lpcc.options import Options
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.search.threads import blas_threads

T = TypeVar("T")
POLL_SECONDS = 0.2
# Our own workers stay up for the next solve, unless an abandoned job outlasts the grace.
GRACE_SECONDS, IDLE_SECONDS = 1.0, 10

# By process, workers and threads. A forked child sees its parent's pools, and cannot use them.
_idle_pools: dict[tuple[int, int, int], Any] = {}


@dataclass
class Outcome(Generic[T]):
    """What a job yielded before it ended or was cut short by ``halt``."""

    value: T
    seconds: dict[str, float]
    halt: TimeUp | KeyboardInterrupt | None = None

    @contextmanager
    def catching(self) -> Iterator[None]:
        try:
            yield
        except (TimeUp, KeyboardInterrupt) as halt:
            self.halt = halt.with_traceback(None)

    def settle(self, clock: Clock) -> None:
        for stage, seconds in self.seconds.items():
            clock.charge(stage, seconds)
        if self.halt is not None:
            raise self.halt


Job = Callable[[Any, Log], Outcome[T]]
Outcomes = Generator[tuple[int, Outcome[T]], None, None]


class Workers:
    """The user's executor, or a pool that is held from its first use until ``close``."""

    def __init__(self, options: Options, clock: Clock, log: Log) -> None:
        self.options, self.clock, self.log = options, clock, log
        # A daemonic process, such as a worker of multiprocessing.Pool, may have no children.
        alone = options.workers == 1 or multiprocessing.current_process().daemon
        self.exist = options.executor is not None or not alone
        self.executor: Any = options.executor
        self.abandoned: list[Future[Any]] = []
        self.lost = False

    def outcomes(self, job: Job[T], inputs: Sequence[Any], noun: str) -> Outcomes[T]:
        """Each input's place and outcome. Closing the generator abandons the rest."""
        if len(inputs) == 1 or not self.exist or self.lost:
            for place, given in enumerate(inputs):
                yield place, job(given, self.log)
            return
        self.executor = self.executor or _take_pool(self.options)
        batch = _Batch(job, inputs, self)
        try:
            yield from batch.in_order(noun)
        finally:
            futures = self.abandoned + batch.futures
            self.abandoned = [f for f in futures if not (f.done() or f.cancel())]

    def close(self) -> None:
        pool = self.executor
        if pool is self.options.executor:
            return
        busy = wait(self.abandoned, GRACE_SECONDS).not_done
        # A child of multiprocessing could not exit until its idle workers had timed out.
        is_child = multiprocessing.parent_process() is not None
        if busy or self.lost:
            pool.shutdown(kill_workers=True)
        elif is_child or _idle_pools.setdefault(_key(self.options), pool) is not pool:
            pool.shutdown()


@atexit.register
def _close_pools() -> None:
    for (process, _, _), pool in list(_idle_pools.items()):
        if process == os.getpid():
            pool.shutdown()


def _key(options: Options) -> tuple[int, int, int]:
    return os.getpid(), options.workers, options.threads


def _take_pool(options: Options) -> Any:
    """A private pool: loky's reusable executor may be the user's."""
    # Unlike the standard pool, loky neither forks nor runs the user's script again.
    import loky

    if pool := _idle_pools.pop(_key(options), None):
        return pool
    threads = str(options.threads or max(1, (os.cpu_count() or 1) // options.workers))
    names = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")
    environment = dict.fromkeys(names, threads)
    return loky.ProcessPoolExecutor(options.workers, timeout=IDLE_SECONDS, env=environment)


def _as_guest(job: Job[T], threads: int, given: Any) -> Outcome[T]:
    with blas_threads(threads):
        return on_own_thread(lambda: job(given, Log()), Clock())


class _Batch(Generic[T]):
    def __init__(self, job: Job[T], inputs: Sequence[Any], workers: Workers) -> None:
        self.job, self.inputs, self.workers, options = job, inputs, workers, workers.options
        self.clock, self.log, self.executor = workers.clock, workers.log, workers.executor
        # Our own pool gets a job only when a worker is free, so that stopping leaves no queue.
        self.at_once = len(inputs) if options.executor else options.workers
        self.remote = partial(_as_guest, job, options.threads)
        self.futures: list[Future[Outcome[T]]] = []

    def in_order(self, noun: str) -> Outcomes[T]:
        log, count = self.log, len(self.inputs)
        for place, given in enumerate(self.inputs):
            while (running := self._top_up()) and not self.futures[place].done():
                wait(running, POLL_SECONDS, "FIRST_COMPLETED")
                if self.clock.remaining() <= 0:
                    # Order no longer matters, and whatever the jobs have found counts.
                    wait(running, POLL_SECONDS)
                    for late, future in enumerate(self.futures[place:], place):
                        if found := _outcome(future):
                            yield late, replace(found, halt=None)
                    self.clock.check()
                    raise TimeUp
                if log.is_silent_too_long():
                    log.line(f"{len(self.futures) - len(running)} of {count} {noun}s done")
            outcome = _outcome(self.futures[place])
            if outcome is None:
                self.workers.lost = True
                number = (given if isinstance(given, int) else place) + 1
                log.line(f"{noun} {number} was lost; running it in this process")
            yield place, outcome or self.job(given, log)

    def _top_up(self) -> list[Future[Outcome[T]]]:
        """Submit what there is room for, and return the unfinished futures."""
        running = [future for future in self.futures if not future.done()]
        while len(running) < self.at_once and len(self.futures) < len(self.inputs):
            try:
                future = self.executor.submit(self.remote, self.inputs[len(self.futures)])
            except BrokenExecutor as error:
                future = Future()
                future.set_exception(error)
            self.futures.append(future)
            running.append(future)
        return running


def _outcome(future: Future[Outcome[T]]) -> Outcome[T] | None:
    succeeded = future.done() and not future.cancelled() and future.exception() is None
    return future.result() if succeeded else None
