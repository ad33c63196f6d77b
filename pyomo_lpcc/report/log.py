"""Writes the text that the options ``tee`` and ``logfile`` show."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import TextIO

from pyomo_lpcc.report.settings import LOG
from pyomo_lpcc.report.text import encodable
from pyomo_lpcc.result import Gain, Result

_CURVE_ROW = "{:>5} {:>6} {:>14} {:>16} {:>16}"


class Log:
    """Writes lines to some streams. With no streams it is silent.

    The solver always minimises. Set ``sign`` to -1 if the user maximises, so that objective values
    are shown in the user's sense.
    """

    def __init__(self, streams: Sequence[TextIO] = ()) -> None:
        """Begin a log on those streams, for an objective that is minimised."""
        self.sign = 1
        self._streams = streams
        self._time_of_last_line = time.monotonic()
        self._t_of_last_row: float | None = None

    def line(self, text: str) -> None:
        """Write a line, with any character that a stream cannot encode escaped."""
        self._time_of_last_line = time.monotonic()
        for stream in self._streams:
            stream.write(encodable(text, stream) + "\n")
            stream.flush()

    def objective(self, value: float) -> str:
        """Return a value of the minimised objective as text, in the user's sense."""
        # Adding zero turns -0.0 into 0.0.
        return f"{self.sign * value + 0.0:.9g}"

    def is_silent_too_long(self) -> bool:
        """Return whether someone may be watching, and nothing has been written for a while."""
        silence = time.monotonic() - self._time_of_last_line
        return bool(self._streams) and silence > LOG.longest_silence

    def still_working(self, text: str) -> None:
        """Write a line only if nothing has been written for a while."""
        if self.is_silent_too_long():
            self.line(text)

    def wants_curve_row(self, number: int, t: float) -> bool:
        """Return whether to show the curve of that number, counted from 0, at lambda = 1 - t.

        The first curve is shown throughout, and the others only when they take long.
        """
        last = self._t_of_last_row
        if self._streams and number == 0 and (last is None or t < last / LOG.curve_row_factor):
            return True
        return self.is_silent_too_long()

    def curve_row(self, number: int, step: int, t: float, objective: float, overlap: float) -> None:
        """Write a row of the curves' table. ``overlap`` is the largest smaller side of any pair.

        ``number`` counts the curves from 0, and this one is at lambda = 1 - t. The first row is
        preceded by the header.
        """
        if self._t_of_last_row is None:
            self.line(_CURVE_ROW.format("start", "steps", "lambda", "objective", "complementarity"))
        self._t_of_last_row = t
        cells = number + 1, step, f"{1 - t:.12f}", self.objective(objective), f"{overlap:.2e}"
        self.line(_CURVE_ROW.format(*cells))

    def gain(self, gain: Gain) -> None:
        """Write the objective, the bound and the gap after a move has improved one of them."""
        facts = []
        if gain.objective is not None:
            facts.append(f"objective {self.objective(gain.objective)}")
        if gain.bound is not None:
            facts.append(f"bound {self.objective(gain.bound)}")
        if gain.gap is not None:
            facts.append(f"gap {100 * gain.gap:.3g}%")
        self.line(f"{gain.move}: {', '.join(facts)}, {gain.seconds:.2f} s")

    def summary(self, result: Result) -> None:
        """Write the closing lines: the status, the best point and the time of each stage."""
        self.line(f"{result.status.replace('_', ' ')}: {result.message}")
        if result.objective is not None:
            bound = "none" if result.bound is None else self.objective(result.bound)
            self.line(
                f"objective {self.objective(result.objective)}, bound {bound}, "
                f"violation {result.violation:.1e}, found by {result.stage} ({result.finish})"
            )
        times = (f"{stage} {seconds:.3f}" for stage, seconds in result.seconds.items())
        self.line("seconds: " + ", ".join(times))
