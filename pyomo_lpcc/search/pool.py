"""The pool of the best feasible points that have been found for one part of the problem."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from pyomo_lpcc.homotopy.path import Path
from pyomo_lpcc.judge import Gap
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.ranges import ZERO
from pyomo_lpcc.result import Finish, Stage, Stationarity
from pyomo_lpcc.search.settings import LIMITS


@dataclass(frozen=True)
class Certificate:
    """What has been proved about a point's local optimality."""

    stationarity: Stationarity | None = None
    # Whether the point is proved to be a local minimum, and not only stationary.
    is_minimum: bool = False
    # Whether a proof has been tried, so that it need not be tried again.
    was_sought: bool = False
    # The error in the multipliers of a nonlinear problem. For any other, the verdict measures it.
    dual_residual: float | None = None

    def is_stronger_than(self, other: Certificate) -> bool:
        """Return whether this proves more: a minimum is more than a stationary point."""
        if self.is_minimum != other.is_minimum:
            return self.is_minimum
        return self.stationarity is not None and other.stationarity is None


@dataclass(eq=False)
class Candidate:
    """A feasible point, with where it came from and what has been proved about it."""

    point: SubproblemResult
    # The stage that found the point, and the last step that changed it. See ``Result``.
    stage: Stage
    finish: Finish
    certificate: Certificate
    # The curve from whose endpoint the point descends, if paths are kept.
    path: Path | None = None
    # How much worse than another point this one may be and still come first. A certified point of a
    # nonlinear problem gets some credit, so that it beats one that only leans on the tolerances.
    credit: float = 0.0

    @property
    def rank(self) -> float:
        """Return the number by which the pool is sorted: the objective's value less the credit."""
        return self.point.value - self.credit

    @property
    def needs_certificate(self) -> bool:
        """Return whether the point is not proved a local minimum, and no proof has been tried."""
        return not (self.certificate.was_sought or self.certificate.is_minimum)


class Pool:
    """Holds a few distinct feasible points in ``candidates``, with the best first.

    The first is called the incumbent. An empty pool is false.
    """

    def __init__(self) -> None:
        """Begin with no point."""
        self.candidates: list[Candidate] = []

    def __len__(self) -> int:
        """Return the number of points."""
        return len(self.candidates)

    def copy(self) -> Pool:
        """Return a pool with the same points, which can be changed without changing this one."""
        other = Pool()
        other.candidates = [copy.copy(candidate) for candidate in self.candidates]
        return other

    def add(self, new: Candidate, gap: Gap) -> None:
        """Insert a point in order of rank, and drop the worst one if the pool is full.

        If the pool has an equivalent point already, that one keeps its place and its stage, and
        takes over the new point only if it has a stronger certificate. ``gap`` says which
        differences in value are more than rounding error.
        """
        for known in self.candidates:
            if _are_equivalent(known, new, gap):
                if new.certificate.is_stronger_than(known.certificate):
                    known.point = new.point
                    known.certificate = new.certificate
                return
        self.candidates.insert(self._place_for(new, gap), new)
        del self.candidates[LIMITS.pool_size :]

    def remove(self, candidate: Candidate) -> None:
        """Take a point out of the pool."""
        self.candidates.remove(candidate)

    def _place_for(self, new: Candidate, gap: Gap) -> int:
        """Return the index at which a new point belongs.

        It goes before the points that it ties with, so that moves which start from the newest of
        them can cross a plateau. Only the incumbent does not give way to a tie.
        """
        ranks = [candidate.rank for candidate in self.candidates]
        better = sum(rank < gap.just_below(new.rank) for rank in ranks)
        better_or_tied = sum(gap.just_below(rank) <= new.rank for rank in ranks)
        if better == 0 and better_or_tied > 0:
            return 1
        return better


def _are_equivalent(first: Candidate, second: Candidate, gap: Gap) -> bool:
    """Return whether two points have the same value, and the segment between them is feasible.

    The segment is feasible if the integers agree and each pair has a side that is zero at both.
    Values are compared by ``rank``, and ``gap`` says which differences are only rounding.
    """
    if gap.just_below(max(first.rank, second.rank)) > min(first.rank, second.rank):
        return False
    one, other = first.point, second.point
    if one.box is not None and other.box is not None and not np.array_equal(one.box, other.box):
        return False
    overlap = np.minimum(one.left + other.left, one.right + other.right)
    return bool((overlap <= ZERO).all()) or np.array_equal(one.z, other.z)
