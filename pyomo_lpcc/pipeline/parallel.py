"""Runs starts here or on an executor, and hands back their outcomes in order."""

from __future__ import annotations

import os
from collections.abc import Generator
from concurrent.futures import BrokenExecutor, Future, wait
from dataclasses import replace
from typing import Any

from pyomo_lpcc.clock import TimeUp
from pyomo_lpcc.options import Options
from pyomo_lpcc.pipeline.starts import Outcome, Starts
from pyomo_lpcc.report.log import Log

POLL_SECONDS = 0.2
# Our own workers stay up for the next solve, unless an abandoned start outlasts this.
GRACE_SECONDS = 1.0


def outcomes(
    starts: Starts, count: int, options: Options, log: Log
) -> Generator[Outcome, None, None]:
    """The outcomes of the first ``count`` starts. Closing the generator abandons the rest."""
    if options.executor is None and min(options.workers, count) == 1:
        for index in range(count):
            yield starts.run(index, log)
        return
    executor: Any = options.executor or _own_workers(options)
    # Our own pool gets a start only when a worker is free, so that stopping leaves no queue.
    batch = _Batch(starts, count, executor, count if options.executor else options.workers)
    try:
        yield from batch.in_order(log)
    finally:
        if options.executor is not None:
            for future in batch.futures:
                future.cancel()
        elif wait(batch.futures, GRACE_SECONDS).not_done:
            executor.shutdown(kill_workers=True)


def _own_workers(options: Options) -> Any:
    # Unlike the standard pool, loky neither forks nor runs the user's script again.
    import loky

    threads = str(options.threads or max(1, (os.cpu_count() or 1) // options.workers))
    names = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")
    return loky.get_reusable_executor(options.workers, env=dict.fromkeys(names, threads))


class _Batch:
    def __init__(self, starts: Starts, count: int, executor: Any, at_once: int) -> None:
        self.starts, self.count, self.executor, self.at_once = starts, count, executor, at_once
        self.futures: list[Future[Outcome]] = []

    def in_order(self, log: Log) -> Generator[Outcome, None, None]:
        clock = self.starts.clock
        for index in range(self.count):
            while (running := self._top_up()) and not self.futures[index].done():
                wait(running, POLL_SECONDS, "FIRST_COMPLETED")
                if clock.remaining() <= 0:
                    # Order no longer matters, and whatever the starts have found counts.
                    wait(running, POLL_SECONDS)
                    found = filter(None, map(_outcome, self.futures[index:]))
                    yield from (replace(outcome, halt=None) for outcome in found)
                    raise TimeUp
                if log.is_silent_too_long():
                    log.line(f"{len(self.futures) - len(running)} of {self.count} starts done")
            outcome = _outcome(self.futures[index])
            if outcome is None:
                log.line(f"start {index + 1} was lost; running it in this process")
            yield outcome or self.starts.run(index, log)

    def _top_up(self) -> list[Future[Outcome]]:
        """Submit what there is room for, and return the unfinished futures."""
        running = [future for future in self.futures if not future.done()]
        while len(running) < self.at_once and len(self.futures) < self.count:
            try:
                future = self.executor.submit(self.starts.run, len(self.futures))
            except BrokenExecutor as error:
                future = Future()
                future.set_exception(error)
            self.futures.append(future)
            running.append(future)
        return running


def _outcome(future: Future[Outcome]) -> Outcome | None:
    succeeded = future.done() and not future.cancelled() and future.exception() is None
    return future.result() if succeeded else None
