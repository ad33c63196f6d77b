"""The tuning constants that are used while a result is checked and worded."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class RewritingSettings:
    """Say how far a rewritten objective may differ from the written one at the same point.

    Both numbers are shares of the size of the rewritten objective's terms.
    """

    # A difference up to this is rounding error.
    rounding: float = 1e-10
    # A difference up to this is explained by the feasibility tolerance.
    tolerance: float = 1e-6


@dataclass(frozen=True)
class MessageSettings:
    """Say how many names a message lists."""

    # The most constraints of a conflict.
    most_in_conflict: int = 20
    # The most big-M rows.
    most_big_m_rows: int = 5


REWRITING = RewritingSettings()
MESSAGES = MessageSettings()
