"""A sequence of rewrites, each of which knows its inverse."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

from pyomo_lpcc.problem import LPCC, Multipliers, Vector


class Reduction(Protocol):
    @property
    def problem(self) -> LPCC: ...

    def reduce(self, z: Vector) -> Vector: ...

    def restore(self, z: Vector) -> Vector: ...

    def restore_multipliers(self, duals: Multipliers, z: Vector) -> Multipliers:
        """``z`` is the restored point."""


@dataclass(frozen=True)
class Chain:
    original: LPCC
    steps: tuple[Reduction, ...] = ()

    @property
    def problem(self) -> LPCC:
        return self.steps[-1].problem if self.steps else self.original

    def then(self, step: Reduction) -> Chain:
        return replace(self, steps=(*self.steps, step))

    def reduce(self, z: Vector) -> Vector:
        for step in self.steps:
            z = step.reduce(z)
        return z

    def restore(self, z: Vector) -> Vector:
        for step in reversed(self.steps):
            z = step.restore(z)
        return z

    def restore_multipliers(self, duals: Multipliers, z: Vector) -> Multipliers:
        """``z`` is a point of the reduced problem."""
        for step in reversed(self.steps):
            z = step.restore(z)
            duals = step.restore_multipliers(duals, z)
        return duals
