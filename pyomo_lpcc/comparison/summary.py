"""A benchmark's records as a table and as performance profiles."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pyomo_lpcc.comparison.compare import Row
from pyomo_lpcc.optional import require
from pyomo_lpcc.report.text import label_legend, table

AT_OPTIMUM, NEAR_OPTIMUM = 1e-4, 1e-2


@dataclass(frozen=True)
class Record:
    """``case`` numbers the problems of a suite, whose names need not differ."""

    case: int
    row: Row
    megabytes: float | None
    reference: float | None

    @property
    def solved(self) -> bool:
        return self.row.status in ("feasible", "nearly feasible")


def _gaps_and_ratios(records: list[Record]) -> dict[str, list[tuple[Record, float, float]]]:
    """By method: each record, its gap to the best objective and its time over the fastest."""
    best: dict[int, float] = defaultdict(lambda: np.inf)
    fastest: dict[int, float] = defaultdict(lambda: np.inf)
    for record in records:
        if record.solved and record.row.objective is not None and record.row.seconds:
            best[record.case] = min(best[record.case], record.row.objective)
            fastest[record.case] = min(fastest[record.case], record.row.seconds)
    by_method = defaultdict(list)
    for record in records:
        target = best[record.case] if record.reference is None else record.reference
        gap = ratio = np.inf
        if record.solved and record.row.objective is not None and record.row.seconds:
            gap = (record.row.objective - target) / max(1.0, abs(target))
            ratio = record.row.seconds / fastest[record.case]
        by_method[record.row.method].append((record, gap, ratio))
    return by_method


def summary_table(records: list[Record]) -> str:
    lines = []
    for method, entries in _gaps_and_ratios(records).items():
        gaps = np.array([gap for _, gap, _ in entries])
        seconds = [record.row.seconds for record, _, _ in entries if record.row.seconds]
        if not seconds:
            lines.append([method, "not installed", *[""] * 5])
            continue
        peak = max(record.megabytes or 0 for record, _, _ in entries)
        counts = (str((gaps <= limit).sum()) for limit in (AT_OPTIMUM, NEAR_OPTIMUM))
        solved = f"{np.isfinite(gaps).sum()} of {len(gaps)}"
        lines.append(
            [
                method,
                solved,
                *counts,
                f"{np.exp(np.log(seconds).mean()):.3g}",
                f"{max(seconds):.3g}",
                f"{peak:.0f}",
            ]
        )
    return table(["method", "solved", "best", "within 1%", "mean s", "longest s", "peak MB"], lines)


def draw_profiles(records: list[Record], title: str, file: Path) -> None:
    """The share of problems solved within a factor of the fastest, and within a gap of the best."""
    figure = require("matplotlib.figure").Figure(figsize=(10, 3.8), layout="constrained")
    by_time, by_quality = figure.subplots(1, 2, sharey=True)
    by_method = {
        m: e for m, e in _gaps_and_ratios(records).items() if e[0][0].row.status != "not installed"
    }
    slowest = max(
        (r for entries in by_method.values() for _, _, r in entries if r < np.inf), default=1.0
    )
    factors, tolerances = np.geomspace(1, 2 * slowest, 400), np.geomspace(1e-5, 1, 400)
    handles = []
    for entries in by_method.values():
        gaps, ratios = np.array([entry[1:] for entry in entries]).T
        handles += by_time.semilogx(factors, (ratios <= factors[:, None]).mean(axis=1))
        by_quality.semilogx(tolerances, (gaps <= tolerances[:, None]).mean(axis=1))
    by_time.set(
        xlabel="time, as a multiple of the fastest", ylabel="share of problems", ylim=(0, 1.02)
    )
    by_quality.set(xlabel="relative gap to the best objective")
    label_legend(by_quality, handles, list(by_method), loc="upper left", bbox_to_anchor=(1, 1))
    figure.suptitle(title, parse_math=False)
    figure.savefig(file, dpi=90)
