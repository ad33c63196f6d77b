"""The distinct feasible points found so far, best first."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_lpcc.pieces.lp import ZERO, Vertex, just_below
from pyomo_lpcc.result import Finish, Stage, Stationarity

MOST_KEPT = 10


@dataclass(eq=False)
class Candidate:
    vertex: Vertex
    stage: Stage
    finish: Finish
    curve: int | None = None  # the curve from whose endpoint the point descends
    stationarity: Stationarity | None = None
    examined: bool = False  # whether a certificate has been sought


class Incumbents(list[Candidate]):
    @property
    def value(self) -> float:
        return self[0].vertex.value if self else np.inf

    def offer(self, new: Candidate) -> None:
        """Among equals the earlier find keeps its place, and the credit."""
        for known in self:
            if _on_one_face(known.vertex, new.vertex):
                if new.stationarity and not known.stationarity:
                    known.vertex, known.stationarity = new.vertex, new.stationarity
                return
        place = sum(just_below(known.vertex.value) <= new.vertex.value for known in self)
        self.insert(place, new)
        del self[MOST_KEPT:]


def _on_one_face(one: Vertex, other: Vertex) -> bool:
    """Whether the two have one value, and the segment between them is feasible."""
    if just_below(max(one.value, other.value)) > min(one.value, other.value):
        return False
    return bool(np.all(np.minimum(one.a + other.a, one.b + other.b) <= ZERO))
