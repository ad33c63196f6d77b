"""Writes the KKT conditions of nonlinear followers, for a solve to read like any constraints.

The conditions go into blocks that belong to no model, so the user's model is not changed.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_lpcc.clock import check_time
from pyomo_lpcc.modelling.assembly import Assembly, Derived
from pyomo_lpcc.modelling.bilevel.conditions import Dual, write_conditions
from pyomo_lpcc.modelling.bilevel.kkt import FollowerDuals
from pyomo_lpcc.modelling.bilevel.submodel import SubModelData
from pyomo_lpcc.modelling.bilevel.symbolic import read_followers
from pyomo_lpcc.modelling.bilevel.walk import Term
from pyomo_lpcc.modelling.contents import Contents, contents
from pyomo_lpcc.modelling.expressions import Reader
from pyomo_lpcc.modelling.tables import Table


@dataclass(frozen=True)
class WrittenFollower:
    """Says which follower a block of conditions was written for, and what is known about it."""

    block: SubModelData
    objective: Term  # the objective's expression, with each abs and decided Expr_if replaced
    is_doubtful: bool  # whether it is nonlinear and could not be proved convex


class WrittenConditions:
    """Holds the KKT conditions of all of a model's followers, as Pyomo components.

    ``blocks`` has one block of conditions for each follower. ``parts`` lists the components to
    read: each follower's own, and those of its conditions.
    """

    def __init__(self, followers: list[SubModelData]) -> None:
        """Write the conditions, or raise a ModelError if a follower can have none.

        Each follower's KKT conditions go in a new Pyomo block outside the model, which is listed in
        ``blocks``. ``parts`` has the components of each follower and of its new block.
        """
        self.blocks: list[BlockData] = []
        self.parts: list[Contents] = []
        self._duals: list[Dual] = []
        for follower in read_followers(followers):
            kkt = follower.kkt
            duals = write_conditions(follower)
            kkt._written_for = WrittenFollower(
                follower.block, follower.smooth_objective, follower.is_doubtful
            )
            self.blocks.append(kkt)
            self.parts += [contents(follower.block), contents(kkt)]
            # What stands for an abs lives in the new block, and the user has no use for its duals.
            self._duals += [dual for dual in duals if dual.component.model() is not kkt]

    def duals(self, read: Reader, assembly: Assembly) -> FollowerDuals:
        """Return the followers' duals and reduced costs as linear functions of the columns.

        ``read`` turns a Pyomo expression into a polynomial over the columns of ``assembly``.
        """
        of_constraints = [dual for dual in self._duals if not dual.component.is_variable_type()]
        of_variables = [dual for dual in self._duals if dual.component.is_variable_type()]
        table = Table()
        for dual in of_constraints + of_variables:
            check_time()
            table.append(read(dual.expression(), dual.component))
        return FollowerDuals(
            [dual.component for dual in of_constraints],
            [dual.component for dual in of_variables],
            table.matrix(assembly.width),
            np.zeros(len(table)),
        )

    def hide(self, assembly: Assembly) -> None:
        """Mark the multipliers' columns as added ones, which get no values in the user's model.

        Call this once everything has been read.
        """
        block_ids = set(map(id, self.blocks))
        for column, owner in enumerate(assembly.column_owners):
            if not isinstance(owner, Derived) and id(owner.parent_block()) in block_ids:
                assembly.column_owners[column] = Derived(owner)
                del assembly.columns[id(owner)]


def followers_behind(blocks: Iterable[BlockData]) -> list[WrittenFollower]:
    """Return the follower for which each of ``WrittenConditions.blocks`` was written."""
    return [block._written_for for block in blocks]
