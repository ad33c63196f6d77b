"""Nonlinear followers, whose KKT conditions are written as Pyomo expressions and then read."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_lpcc.modelling.assembly import Assembly, Derived
from pyomo_lpcc.modelling.bilevel.conditions import kkt_block
from pyomo_lpcc.modelling.bilevel.follower import read_followers
from pyomo_lpcc.modelling.bilevel.kkt import FollowerDuals
from pyomo_lpcc.modelling.contents import Contents, contents
from pyomo_lpcc.modelling.expressions import Reader
from pyomo_lpcc.modelling.tables import Table


class WrittenConditions:
    """``blocks`` belong to no model. ``parts`` are theirs and the followers' own."""

    def __init__(self, followers: list[Any]) -> None:
        self.blocks: list[Any] = []
        self.parts: list[Contents] = []
        self._duals: list[tuple[Any, Any]] = []
        for follower in read_followers(followers):
            kkt, duals = kkt_block(follower)
            self.blocks.append(kkt)
            self.parts += [contents(follower.block), contents(kkt)]
            self._duals += [(part, dual) for part, dual in duals if part.model() is not kkt]

    def duals(self, read: Reader, assembly: Assembly) -> FollowerDuals:
        duals = sorted(self._duals, key=lambda dual: dual[0].is_variable_type())
        table, owners = Table(read(dual, part) for part, dual in duals), [part for part, _ in duals]
        rows, matrix = sum(not x.is_variable_type() for x in owners), table.matrix(assembly.width)
        return FollowerDuals(owners[:rows], owners[rows:], matrix, np.zeros(len(table)))

    def hide(self, assembly: Assembly) -> None:
        """Once all is read: the multipliers are no variables of the model."""
        hidden = set(map(id, self.blocks))
        for place, owner in enumerate(assembly.column_owners):
            if not isinstance(owner, Derived) and id(owner.parent_block()) in hidden:
                assembly.column_owners[place] = Derived(owner)
                del assembly.columns[id(owner)]
