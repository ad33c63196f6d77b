"""Sum up a benchmark's runs as a table, and as performance profiles.

A performance profile shows, for each method, the share of the problems that it solves within a
given factor of the fastest method's time, or within a given gap of the best objective value.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyomo_lpcc.comparison.compare import Row
from pyomo_lpcc.comparison.settings import GRADING
from pyomo_lpcc.optional import require
from pyomo_lpcc.report.text import label_legend, table

HEADER = ("method", "solved", "best", "within 1%", "mean s", "longest s", "peak MB")


@dataclass(frozen=True)
class Record:
    """Hold one run of one method on one problem."""

    # The problem's number within its suite. Its name may not be unique.
    case: int
    row: Row
    # The peak memory of the run, and the problem's best known value, where they are known.
    megabytes: float | None
    reference: float | None


class _Score(NamedTuple):
    """Say how one run compares with the others on its problem. An unsolved run scores infinity."""

    record: Record
    # The relative gap to the problem's known value, or else to the best value of any method.
    gap: float
    # The run's time divided by that of the fastest method that solved the problem.
    time_ratio: float


def relative_gap(objective: float | None, best: float) -> float:
    """Return how far a minimised objective is above ``best``, relative to max(1, |best|).

    The gap is infinite if there is no objective value.
    """
    if objective is None:
        return np.inf
    return (objective - best) / max(1.0, abs(best))


def geometric_mean(values: Sequence[float]) -> float:
    """Return the geometric mean of positive numbers."""
    return float(np.exp(np.log(values).mean()))


def summary_table(records: list[Record]) -> str:
    """Return a Markdown table with a line for each method: its successes, times and memory."""
    lines = [_summary_line(method, scores) for method, scores in _scores(records).items()]
    return table(HEADER, lines)


def _summary_line(method: str, scores: list[_Score]) -> list[str]:
    """Return the cells under ``HEADER`` for one method. The mean time is the geometric mean."""
    seconds = [score.record.row.seconds for score in scores if score.record.row.seconds]
    if not seconds:
        return [method, "not installed", "", "", "", "", ""]
    gaps = np.array([score.gap for score in scores])
    megabytes = [score.record.megabytes for score in scores if score.record.megabytes is not None]
    return [
        method,
        f"{np.count_nonzero(np.isfinite(gaps))} of {len(gaps)}",
        str(np.count_nonzero(gaps <= GRADING.optimal_gap)),
        str(np.count_nonzero(gaps <= GRADING.near_gap)),
        f"{geometric_mean(seconds):.3g}",
        f"{max(seconds):.3g}",
        f"{max(megabytes, default=0):.0f}",
    ]


def draw_profiles(records: list[Record], title: str, file: Path) -> None:
    """Save a figure with two performance profiles: one by time, and one by objective value."""
    installed = {
        method: scores
        for method, scores in _scores(records).items()
        if scores[0].record.row.status != "not installed"
    }
    all_ratios = [score.time_ratio for scores in installed.values() for score in scores]
    slowest = max((ratio for ratio in all_ratios if ratio < np.inf), default=1.0)
    time_factors = np.geomspace(1, 2 * slowest, 400)
    gap_limits = np.geomspace(1e-5, 1, 400)

    figure = require("matplotlib.figure").Figure(figsize=(10, 3.8), layout="constrained")
    by_time, by_quality = figure.subplots(1, 2, sharey=True)
    handles = []
    for scores in installed.values():
        ratios = np.array([score.time_ratio for score in scores])
        gaps = np.array([score.gap for score in scores])
        share_fast_enough = (ratios <= time_factors[:, None]).mean(axis=1)
        share_good_enough = (gaps <= gap_limits[:, None]).mean(axis=1)
        handles += by_time.semilogx(time_factors, share_fast_enough)
        by_quality.semilogx(gap_limits, share_good_enough)
    by_time.set(
        xlabel="time, as a multiple of the fastest", ylabel="share of problems", ylim=(0, 1.02)
    )
    by_quality.set(xlabel="relative gap to the best objective")
    label_legend(by_quality, handles, list(installed), loc="upper left", bbox_to_anchor=(1, 1))
    figure.suptitle(title, parse_math=False)
    figure.savefig(file, dpi=90)


def _scores(records: list[Record]) -> dict[str, list[_Score]]:
    """Score every run against the best and the fastest on its problem, and group them by method."""
    best_value: dict[int, float] = defaultdict(lambda: np.inf)
    least_seconds: dict[int, float] = defaultdict(lambda: np.inf)
    for record in records:
        row = record.row
        if row.is_solved and row.objective is not None and row.seconds:
            best_value[record.case] = min(best_value[record.case], row.objective)
            least_seconds[record.case] = min(least_seconds[record.case], row.seconds)

    by_method = defaultdict(list)
    for record in records:
        row = record.row
        score = _Score(record, np.inf, np.inf)
        if row.is_solved and row.seconds:
            target = best_value[record.case] if record.reference is None else record.reference
            time_ratio = row.seconds / least_seconds[record.case]
            score = _Score(record, relative_gap(row.objective, target), time_ratio)
        by_method[row.method].append(score)
    return by_method
