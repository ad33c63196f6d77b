"""Runs starts here or on an executor, and hands back their outcomes in order."""

from __future__ import annotations

import concurrent.futures
import os
from collections.abc import Generator
from concurrent.futures import Executor, Future

from pyomo_lpcc.options import Options
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.pipeline.starts import Outcome, Starts

POLL_SECONDS = 0.2


def outcomes(
    starts: Starts, count: int, options: Options, log: Log
) -> Generator[Outcome, None, None]:
    """The outcomes of the first ``count`` starts. Closing the generator abandons the rest."""
    if options.executor is not None:
        yield from _gather(starts, count, options.executor, log)
    elif min(options.workers, count) > 1:
        yield from _on_own_workers(starts, count, min(options.workers, count), log)
    else:
        for index in range(count):
            yield starts.run(index, log)


def _on_own_workers(
    starts: Starts, count: int, workers: int, log: Log
) -> Generator[Outcome, None, None]:
    # Unlike the standard pool, loky neither forks nor runs the user's script again.
    import loky

    threads = str(starts.prepared.options.threads or max(1, (os.cpu_count() or 1) // workers))
    environment = dict.fromkeys(
        ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), threads
    )
    pool = loky.ProcessPoolExecutor(workers, env=environment)
    try:
        # A killed worker's pool fails its pending futures, so they must not be cancelled first.
        yield from _gather(starts, count, pool, log, cancel=False)
    finally:
        pool.shutdown(kill_workers=True)


def _gather(
    starts: Starts, count: int, executor: Executor, log: Log, cancel: bool = True
) -> Generator[Outcome, None, None]:
    futures = [_submit(executor, starts, index) for index in range(count)]
    try:
        for index, future in enumerate(futures):
            while not concurrent.futures.wait([future], POLL_SECONDS).done and not future.done():
                if starts.clock.remaining() <= 0:
                    yield from _finished(futures[index:])
                    starts.clock.check()
                if log.is_silent_too_long():
                    log.line(f"{sum(other.done() for other in futures)} of {count} starts done")
            if future.cancelled() or future.exception() is not None:
                reason = "cancelled" if future.cancelled() else type(future.exception()).__name__
                log.line(f"start {index + 1} was lost ({reason}); running it in this process")
                yield starts.run(index, log)
            elif future.result().halt is not None and starts.clock.remaining() <= 0:
                yield from _finished(futures[index + 1 :])
                yield future.result()
            else:
                yield future.result()
    finally:
        for future in futures if cancel else ():
            future.cancel()


def _submit(executor: Executor, starts: Starts, index: int) -> Future[Outcome]:
    try:
        return executor.submit(starts.run, index)
    except concurrent.futures.BrokenExecutor as error:
        failed: Future[Outcome] = Future()
        failed.set_exception(error)
        return failed


def _finished(futures: list[Future[Outcome]]) -> list[Outcome]:
    """When time is up, order no longer matters and every complete start counts."""
    done = [f.result() for f in futures if f.done() and not f.cancelled() and f.exception() is None]
    return [outcome for outcome in done if outcome.halt is None]
