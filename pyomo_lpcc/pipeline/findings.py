"""What a solve has established so far. Values are in the scaled problem's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_lpcc.homotopy.curve import Curve
from pyomo_lpcc.homotopy.path import Path
from pyomo_lpcc.pieces.descent import is_strong
from pyomo_lpcc.pieces.lp import ZERO, Vertex, just_below
from pyomo_lpcc.pipeline.prepared import Prepared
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
    """Distinct feasible points, best first."""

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


class Findings:
    def __init__(self, prepared: Prepared) -> None:
        self.prepared = prepared
        self.incumbents = Incumbents()
        self.curves: list[Curve] = []
        self.curve_values: list[float] = []  # of the point each curve led to, or inf
        self.paths: list[Path | None] = []
        self.hesitation = np.zeros(prepared.original.pairs)
        self.relaxation: float | None = None  # inf if infeasible
        self.bound = -np.inf  # inf once the problem is proved infeasible
        self.conflict: list[tuple[str, int]] = []
        self.nodes = 0
        self.factorisation: str | None = None

    @property
    def settled(self) -> bool:
        """Whether the best point is proved optimal, or the problem infeasible."""
        return self.bound >= self.prepared.below(self.incumbents.value)

    @property
    def objective(self) -> float:
        """The best point's objective in the original problem."""
        return self.prepared.objective(self.incumbents.value)

    def offer(self, vertex: Vertex, stage: Stage, finish: Finish, curve: int | None = None) -> None:
        candidate = Candidate(vertex, stage, finish, curve)
        candidate.stationarity = "strong" if is_strong(self.prepared.ranges, vertex) else None
        self.incumbents.offer(candidate)


def _on_one_face(one: Vertex, other: Vertex) -> bool:
    """Whether the two have one value, and the segment between them is feasible."""
    if just_below(max(one.value, other.value)) > min(one.value, other.value):
        return False
    return bool(np.all(np.minimum(one.a + other.a, one.b + other.b) <= ZERO))
