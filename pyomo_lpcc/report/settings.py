"""The tuning constants that decide how much of a solve is shown and recorded."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class LogSettings:
    """Say how often the log gets a line."""

    # The first curve gets a row in its table each time that 1 - lambda has fallen by this factor.
    curve_row_factor: float = 30.0
    # After this many seconds with no line, long steps say that they are still at work.
    longest_silence: float = 2.0


@dataclass(frozen=True)
class HistorySettings:
    """Say which improvements get an entry in a result's history."""

    # A better value does if it has fallen by more than this share.
    least_fall: float = 1e-9
    # A better bound alone does once it leaves no more than this share of the last gap.
    narrower_gap: float = 0.9


LOG = LogSettings()
HISTORY = HistorySettings()
