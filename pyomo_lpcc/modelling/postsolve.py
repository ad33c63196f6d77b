"""Postsolve records, which take multipliers back to the components that the user wrote.

A written form replaces a component by other rows and pairs, and the solver finds multipliers for
those. So each form leaves a record of how to turn them into multipliers of the model as written.
After a solve, the records are applied to one ``DualState``, the newest first.

All multipliers here are those of a minimisation, with

    gradient = rows' row + left' left + right' right + bound.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from pyomo.core.base.constraint import ConstraintData

from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.problem import Multipliers, Vector

# A weight times one multiplier, as (weight, kind, index). The kind is "row", "left", "right" or
# "bound". The four functions below make these. They are plain tuples, because a large model has
# millions of them.
MultiplierTerm = tuple[float, str, int]
# A weighted sum of multipliers.
MultiplierSum = list[MultiplierTerm]


def bound_multiplier(column: int, weight: float = 1.0) -> MultiplierTerm:
    """Return the term of a sum that is ``weight`` times the multiplier of a column's bounds."""
    return weight, "bound", column


def row_multiplier(row: int, weight: float = 1.0) -> MultiplierTerm:
    """Return the term of a sum that is ``weight`` times the multiplier of a row."""
    return weight, "row", row


def left_multiplier(pair: int, weight: float = 1.0) -> MultiplierTerm:
    """Return the term of a sum that is ``weight`` times the multiplier of a pair's left side."""
    return weight, "left", pair


def right_multiplier(pair: int, weight: float = 1.0) -> MultiplierTerm:
    """Return the term of a sum that is ``weight`` times the multiplier of a pair's right side."""
    return weight, "right", pair


@dataclass
class DualState:
    """A solution whose multipliers are on their way back to the model's components.

    Columns are numbered as in the assembly, which is the order in which they were met.
    """

    multipliers: Multipliers  # the records change these in place
    z: Vector  # the value of each column
    left: Vector  # the value of each pair's left side
    right: Vector  # the value of each pair's right side
    # The duals of the constraints that have no row of their own.
    replaced_duals: dict[ConstraintData, float] = field(default_factory=dict)

    def add(self, amount: float, shares: MultiplierSum) -> None:
        """Raise each multiplier that ``shares`` names by its weight times ``amount``.

        Each share is (weight, kind, index), where the kind is "row", "left", "right" or "bound".
        """
        for weight, kind, index in shares:
            getattr(self.multipliers, kind)[index] += weight * amount


class PostsolveRecord(ABC):
    """Undoes one step of reading, as far as the multipliers are concerned."""

    __slots__ = ()

    @abstractmethod
    def restore(self, state: DualState) -> None:
        """Change the multipliers in ``state`` to what they would be without that step."""


class ReplacedConstraint(PostsolveRecord):
    """A record that works out the dual of a ``constraint`` that has no row of its own."""

    __slots__ = ()
    constraint: ConstraintData

    @abstractmethod
    def dual(self, state: DualState) -> float:
        """Return the constraint's dual, and take off other multipliers what it now accounts for."""

    def restore(self, state: DualState) -> None:
        """Store the constraint's dual in ``state``."""
        state.replaced_duals[self.constraint] = self.dual(state)


@dataclass(slots=True)
class ImpliedLimit(PostsolveRecord):
    """A limit that a form added, and that limits of the model already imply.

    The added limit is the row or side named by ``kind`` and ``index``. Its slack is the weighted
    sum of the slacks in ``proof``. If there is a ``condition``, that holds only where the
    condition is 1, and elsewhere it is 0.
    """

    kind: str
    index: int
    proof: MultiplierSum
    condition: Polynomial | None = None

    def restore(self, state: DualState) -> None:
        """Pass the added limit's multiplier on to the limits that imply it.

        ``proof`` names their multipliers, with weights. If there is a ``condition``, which is 0 or
        1, the amount is multiplied by its value.
        """
        multiplier = getattr(state.multipliers, self.kind)[self.index]
        if self.condition is not None:
            multiplier *= self.condition.at(state.z)
        if multiplier:
            state.add(multiplier, self.proof)
