"""The interface of a reduction, and a chain of reductions that can be undone as one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

from pyomo_lpcc.problem import LPCC, Multipliers, Vector


class Reduction(ABC):
    """A problem rewritten as an equivalent one, with the maps between their points.

    ``problem`` is the rewritten problem. The *earlier* problem is the one that it was made from.
    """

    problem: LPCC

    @property
    def description(self) -> str | None:
        """Return a sentence for the log and the result, or None if users need not know."""
        return None

    @abstractmethod
    def reduce(self, z: Vector) -> Vector:
        """Return the point of the rewritten problem that stands for a point of the earlier one."""

    @abstractmethod
    def restore(self, z: Vector) -> Vector:
        """Return the point of the earlier problem that a point of the rewritten one stands for."""

    @abstractmethod
    def restore_multipliers(self, duals: Multipliers, z: Vector) -> Multipliers:
        """Return the earlier problem's multipliers at its point ``z``, from the rewritten one's."""

    def restore_solution(self, z: Vector, duals: Multipliers) -> tuple[Vector, Multipliers]:
        """Return a point and its multipliers in the terms of the earlier problem."""
        restored = self.restore(z)
        return restored, self.restore_multipliers(duals, restored)

    def restore_direction(self, direction: Vector) -> Vector:
        """Return a direction in the earlier problem's terms, supposing ``restore`` is linear."""
        return self.restore(direction)


@dataclass(frozen=True)
class Chain:
    """Reductions that have been applied one after another, beginning with ``original``."""

    original: LPCC
    steps: tuple[Reduction, ...] = ()

    @property
    def problem(self) -> LPCC:
        """Return the problem at the end of the chain."""
        return self.steps[-1].problem if self.steps else self.original

    def then(self, *steps: Reduction) -> Chain:
        """Return a chain that goes on with these reductions."""
        return replace(self, steps=(*self.steps, *steps))

    def reduce(self, z: Vector) -> Vector:
        """Take a point of the original problem to the end of the chain."""
        for step in self.steps:
            z = step.reduce(z)
        return z

    def restore(self, z: Vector) -> Vector:
        """Take a point from the end of the chain back to the original problem."""
        for step in reversed(self.steps):
            z = step.restore(z)
        return z

    def restore_solution(self, z: Vector, duals: Multipliers) -> tuple[Vector, Multipliers]:
        """Take a point and its multipliers from the end of the chain back to its beginning."""
        for step in reversed(self.steps):
            z, duals = step.restore_solution(z, duals)
        return z, duals

    def restore_direction(self, direction: Vector) -> Vector:
        """Take a direction from the end of the chain back to the original problem."""
        for step in reversed(self.steps):
            direction = step.restore_direction(direction)
        return direction
