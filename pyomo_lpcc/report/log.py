"""The text that ``tee`` and ``logfile`` show."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import TextIO

from pyomo_lpcc.report.text import encodable
from pyomo_lpcc.result import Gain, Result

# A curve's table gets a row when 1 - lambda has fallen by this factor, or time has passed.
ROW_FACTOR, ROW_SECONDS = 30.0, 2.0
ROW = "{:>5} {:>6} {:>14} {:>16} {:>16}"


class Log:
    """``sign`` is -1 where the user maximises, and the solver sees the negated objective."""

    def __init__(self, streams: Sequence[TextIO] = ()) -> None:
        self._streams, self.sign = streams, 1
        self._last_line = time.monotonic()
        self._last_t: float | None = None

    def line(self, text: str) -> None:
        self._last_line = time.monotonic()
        for stream in self._streams:
            stream.write(encodable(text, stream) + "\n")
            stream.flush()

    def objective(self, value: float) -> str:
        return f"{self.sign * value + 0.0:.9g}"

    def is_silent_too_long(self) -> bool:
        return bool(self._streams) and time.monotonic() - self._last_line > ROW_SECONDS

    def wants_row(self, start: int, t: float) -> bool:
        """The first curve is shown throughout, and the others only when they take long."""
        if self._streams and start == 0 and (self._last_t is None or t < self._last_t / ROW_FACTOR):
            return True
        return self.is_silent_too_long()

    def row(self, start: int, steps: int, t: float, objective: float, overlap: float) -> None:
        if self._last_t is None:
            self.line(ROW.format("start", "steps", "lambda", "objective", "complementarity"))
        self._last_t = t
        self.line(
            ROW.format(
                start + 1, steps, f"{1 - t:.12f}", self.objective(objective), f"{overlap:.2e}"
            )
        )

    def gain(self, gain: Gain) -> None:
        values = {"objective": gain.objective, "bound": gain.bound}
        facts = [f"{name} {self.objective(x)}" for name, x in values.items() if x is not None]
        facts += [] if gain.gap is None else [f"gap {100 * gain.gap:.3g}%"]
        self.line(f"{gain.move}: {', '.join(facts)}, {gain.seconds:.2f} s")

    def summary(self, result: Result) -> None:
        self.line(f"{result.status.replace('_', ' ')}: {result.message}")
        if result.objective is not None:
            bound = "none" if result.bound is None else self.objective(result.bound)
            self.line(
                f"objective {self.objective(result.objective)}, bound {bound}, "
                f"violation {result.violation:.1e}, found by {result.stage} ({result.finish})"
            )
        self.line("seconds: " + ", ".join(f"{k} {v:.3f}" for k, v in result.seconds.items()))
