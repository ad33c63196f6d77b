"""Reads each ``SubModel`` as its KKT conditions, using the modules in ``bilevel/``.

If every follower is an LP or a convex QP, the conditions are formed on the followers' matrices.
If any is nonlinear, the conditions of all are written out as Pyomo components, in blocks that
belong to no model, and these are read like the leader's components.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pyomo.core.base.block import BlockData

from pyomo_lpcc.levels import Levels
from pyomo_lpcc.modelling.assembly import Derived, Owner
from pyomo_lpcc.modelling.bilevel.follower_matrices import FollowerMatrices
from pyomo_lpcc.modelling.bilevel.kkt import Conditions, FollowerDuals
from pyomo_lpcc.modelling.bilevel.programs import NONLINEAR, Program, ProgramReader
from pyomo_lpcc.modelling.bilevel.written import WrittenConditions
from pyomo_lpcc.modelling.forms.form import Form
from pyomo_lpcc.modelling.forms.pairs import DeclaredPairs

if TYPE_CHECKING:
    from pyomo_lpcc.modelling.reading import Reading


@dataclass
class FollowerParts:
    """What reading the followers leaves, beside their rows and pairs."""

    # How to work out the duals of their constraints.
    duals: FollowerDuals | None = None
    # Which parts of the problem are theirs. It is known only if none of them is nonlinear.
    levels: Levels | None = None
    # If one is nonlinear: the blocks that hold the written conditions, and the first objective or
    # constraint that is nonlinear.
    written_blocks: list[BlockData] = field(default_factory=list)
    first_nonlinear: Owner = None

    def as_users_component(self, owner: Owner) -> Owner:
        """Return ``owner`` if the user wrote it, and else the component that led to it.

        An owner is what a column, row or pair stands for. For a part of the KKT conditions that the
        solver wrote, the result is the first nonlinear objective or constraint of a follower.
        """
        while isinstance(owner, Derived):
            owner = owner.source
        if any(owner.parent_block() is block for block in self.written_blocks):
            return self.first_nonlinear
        return owner


class Followers(Form):
    """The model's ``SubModel`` blocks."""

    def __init__(self, reading: Reading) -> None:
        """Start with no KKT conditions written out as Pyomo components."""
        super().__init__(reading)
        self._written: WrittenConditions | None = None

    def read_components(self) -> None:
        """Add the KKT conditions of all followers, from their matrices if none is nonlinear."""
        reading = self.reading
        if not reading.parts.followers:
            return
        mark = self.assembly.checkpoint()
        reader = ProgramReader(self.assembly, reading.absolutes, reading.binary, reading.clock)
        programs = reader.read_all(reading.parts.followers)
        if reader.first_nonlinear is None:
            self._add_matrix_conditions(programs)
        elif reading.lifting.obstacle:
            self.assembly.blockers.add_remedy(NONLINEAR, reading.lifting.obstacle)
            # The model will be refused, but the error should list the others' faults too.
            self._add_matrix_conditions(programs)
        else:
            # The written conditions make their own columns for abs and for products.
            reading.roll_back(mark)
            reading.followers.first_nonlinear = reader.first_nonlinear
            self._add_written_conditions()

    def _add_matrix_conditions(self, programs: list[Program]) -> None:
        """Add the KKT conditions of followers that are LPs or convex QPs."""
        if not programs:
            return
        matrices = FollowerMatrices(programs, self.assembly, self.reading.binary)
        duals, levels = Conditions(matrices).add()
        self.reading.followers.duals = duals
        self.reading.followers.levels = levels
        for program in programs:
            self.reading.parts.variables += program.declared_variables

    def _add_written_conditions(self) -> None:
        """Write every follower's KKT conditions as Pyomo components, and read those.

        This is the route for nonlinear followers. Their rows and pairs go into the assembly, and
        the way to their duals into ``reading.followers``. The user's model is not changed.
        """
        reading = self.reading
        self._written = WrittenConditions(reading.parts.followers)
        pairs = DeclaredPairs(reading)
        for parts in self._written.parts:
            reading.for_each(parts.constraints, reading.read_constraint)
            reading.for_each(parts.pairs, pairs.add)
            reading.parts.variables += parts.variables
        reading.followers.duals = self._written.duals(reading.reader, self.assembly)
        reading.followers.written_blocks = self._written.blocks

    def finish(self) -> None:
        """Mark the written conditions' multipliers as added columns, not the model's variables."""
        if self._written is not None:
            self._written.hide(self.assembly)
