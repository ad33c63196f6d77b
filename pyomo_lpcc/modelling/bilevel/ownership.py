"""Decides what a follower may hold, and which variables are its own.

A follower *owns* the variables that it optimises. It takes all the others that it mentions as
given: they are the leader's, or another follower's.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from pyomo.core import Var
from pyomo.core.base.component import ComponentData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from pyomo_lpcc.modelling.bilevel.submodel import (
    DUALS,
    SubModelData,
    enclosing_follower,
    listed_variables,
)
from pyomo_lpcc.modelling.components import EVALUATION_ERRORS, label, not_a_number, variables_in
from pyomo_lpcc.modelling.contents import Contents, contents
from pyomo_lpcc.modelling.refusals import Blockers, Refusal
from pyomo_lpcc.problem import ModelError

logger = logging.getLogger("pyomo.lpcc")

# Headings under which refusals are grouped.
NONCONVEX = "Nonconvex followers"
UNCLEAR_OWNER = "Variables of unclear ownership"


def follower_contents(block: SubModelData, blockers: Blockers) -> Contents:
    """Return a follower's components as the user wrote them, even after ``lpcc.bilevel_kkt``.

    What a follower may not hold is noted in ``blockers``. Raise a ``Refusal`` unless it has
    exactly one objective.
    """
    parts = contents(block, blockers)
    if block._replaced_objective:
        parts.objectives = list(block._replaced_objective)
        parts.constraints = [
            row for row in parts.constraints if row.parent_block() is not block.lpcc_kkt
        ]
        parts.pairs = []
    for inner in parts.followers:
        blockers.refuse(
            "Third levels",
            f"SubModel '{inner.name}' is nested in SubModel '{block.name}'. Only two levels are "
            "supported, since a follower with a follower is not convex. Declare it on the leader.",
        )
    for part in parts.pairs + parts.sets:
        blockers.refuse(
            NONCONVEX,
            f"{label(part)} makes SubModel '{block.name}' nonconvex. Move it to the leader.",
        )
    if len(parts.objectives) != 1:
        count = len(parts.objectives) if parts.objectives else "no"
        raise Refusal(
            f"SubModel '{block.name}' has {count} active objectives, and a "
            "follower needs exactly one. For constraints alone, use a Block.",
            "Followers without one objective",
        )
    return parts


def mentioned_variables(parts: Contents) -> list[VarData]:
    """Return the variables in a follower's objective and constraints, fixed ones included."""
    return variables_in([part.expr for part in parts.objectives + parts.constraints])


def nonconvex(objective: ObjectiveData, block: SubModelData) -> Refusal:
    """Return the error for a follower whose quadratic objective curves the wrong way."""
    return Refusal(
        f"{label(objective)} makes SubModel '{block.name}' nonconvex, so its KKT conditions "
        "would not imply optimality. A follower must minimise a convex or maximise a concave "
        "function of its own variables; list the leader's in fixed=.",
        NONCONVEX,
    )


@contextmanager
def evaluating(component: ComponentData) -> Iterator[None]:
    """Turn a failed evaluation, such as an overflow, into a refusal that names the component."""
    try:
        yield
    except ModelError:
        raise
    except EVALUATION_ERRORS as error:
        raise not_a_number(component) from error


class Owners:
    """Assigns variables to followers, one follower at a time, and notes any conflict."""

    def __init__(self, blocks: list[SubModelData], blockers: Blockers) -> None:
        """Prepare for these active followers. Conflicts are noted in ``blockers``."""
        self._active_ids = set(map(id, blocks))
        self._blockers = blockers
        self._owner_of_variable: dict[int, SubModelData] = {}
        self._home_of_component: dict[int, SubModelData | None] = {}

    def owned(
        self, block: SubModelData, parts: Contents, mentioned: list[VarData]
    ) -> list[VarData]:
        """Return the follower's own variables, among the unfixed ones that it mentions.

        ``parts`` holds the follower's components. A variable made by ``dual_of`` is never owned.
        ``block`` is the follower. The variables are recorded as its own, so that a second
        follower's claim is refused. A follower that owns none draws a warning.
        """
        declared_ids = self._declared_as_own(block, parts, mentioned)
        owned = []
        for variable in mentioned:
            component = variable.parent_component()
            home = self._home(component)
            is_dual = component.local_name == DUALS
            if is_dual and home is block:
                self._blockers.refuse(
                    UNCLEAR_OWNER,
                    f"SubModel '{block.name}' uses its own dual '{variable.name}'. "
                    "Only others may.",
                )
            elif id(variable) in declared_ids and not is_dual:
                self._claim(variable, block, home)
                owned.append(variable)
        if not owned:
            logger.warning(
                "SubModel '%s' owns no free variable, so its objective has no effect. Declare its "
                "variables in its block, or list the leader's in fixed=.",
                block.name,
            )
        return owned

    def _declared_as_own(
        self, block: SubModelData, parts: Contents, mentioned: list[VarData]
    ) -> set[int]:
        """Return the ids of the variables that the ``SubModel``'s declaration gives the follower.

        With ``fixed=``, they are all the mentioned ones that it does not list. Otherwise they are
        the block's own variables, and any in ``var=``. ``parts`` holds the follower's components,
        and ``mentioned`` the unfixed variables in them. With neither argument, a variable that the
        block holds only by a Reference is refused.
        """
        listed_as_given = listed_variables(block, "fixed")
        if listed_as_given is not None:
            return set(map(id, mentioned)) - set(map(id, listed_as_given))
        listed_as_own = listed_variables(block, "var")
        if listed_as_own is not None:
            return set(map(id, parts.variables + listed_as_own))
        borrowed_ids = set(map(id, parts.borrowed))
        for variable in mentioned:
            if id(variable) in borrowed_ids:
                self._blockers.refuse(
                    UNCLEAR_OWNER,
                    f"It is unclear who owns {label(variable)}, to which SubModel '{block.name}' "
                    "holds a Reference. List it in fixed= if it is the leader's, or else in var=.",
                )
        return set(map(id, parts.variables))

    def _home(self, component: Var) -> SubModelData | None:
        """Return the follower in which a ``Var`` is declared, or None if it is the leader's."""
        if id(component) not in self._home_of_component:
            self._home_of_component[id(component)] = enclosing_follower(component)
        return self._home_of_component[id(component)]

    def _claim(self, variable: VarData, block: SubModelData, home: SubModelData | None) -> None:
        """Record that ``block`` owns a variable, which is declared in the follower ``home``.

        Note a refusal if another follower has a claim to it too, or if it is an integer variable.
        """
        claimant = self._owner_of_variable.setdefault(id(variable), block)
        if claimant is block and home is not None and id(home) in self._active_ids:
            claimant = home
        if claimant is not block:
            self._blockers.refuse(
                UNCLEAR_OWNER,
                f"It is unclear who owns {label(variable)}: both SubModel '{claimant.name}' and "
                f"SubModel '{block.name}' would. List it in fixed= of all but its owner.",
            )
        if not variable.is_continuous():
            self._blockers.refuse(
                "Integer variables of a follower",
                f"{label(variable)} is an integer variable of SubModel '{block.name}', which then "
                "has no KKT conditions. Relax its domain, "
                "or list it in fixed= if it is the leader's.",
            )
