"""Shares the search among the independent parts."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.pipeline.findings import Findings
from pyomo_lpcc.pipeline.proof import HeadStart
from pyomo_lpcc.problem import nonzeros
from pyomo_lpcc.report.progress import Progress
from pyomo_lpcc.search.ledger import LEAST_TURN
from pyomo_lpcc.search.loop import LEAST_EFFORT, is_over, search
from pyomo_lpcc.search.parallel import Workers
from pyomo_lpcc.search.part import Part


def search_parts(found: Findings, effort: float) -> None:
    """The effort is doubled for all in turn, so that a time limit leaves no part untouched."""
    for part, share in _shares(found.parts):
        part.ledger.unit = max(found.start_work, LEAST_TURN / 4) * share
    if not found.options.prove_global:
        return _search(found, effort, lambda waiting, level: None)
    try:
        with closing(head_start := HeadStart(found.parts, found.clock)):
            _search(found, effort, head_start)
    finally:
        for index, part in enumerate(found.parts):
            found.progress(index).note("tree", part)


def _search(found: Findings, effort: float, before: Callable[[list[int], float], None]) -> None:
    level = LEAST_EFFORT
    while waiting := [i for i in found.open_parts() if not is_over(found.parts[i], effort)]:
        # A part that is settled leaves its share to the others.
        for part, share in _shares([found.parts[i] for i in found.open_parts()]):
            part.ledger.weight = share
        before(waiting, min(level, 1.0))
        if len(waiting) == 1:
            step = partial(search, workers=found.workers, effort=min(level, effort))
        else:
            step = partial(_search_alone, effort=min(level, effort))
        found.work_on(waiting, None, step)
        level *= 2


def _shares(parts: list[Part]) -> list[tuple[Part, float]]:
    sizes = np.array([1 + nonzeros(part.problem) for part in parts])
    return list(zip(parts, (sizes / sizes.sum()).tolist(), strict=True))


def _search_alone(part: Part, clock: Clock, progress: Progress, effort: float) -> None:
    nobody = Workers(replace(part.options, workers=1), clock, progress.log)
    search(part, clock, progress, nobody, effort)
