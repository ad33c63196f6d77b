"""What a SubModel may hold, and which variables are its own."""

from __future__ import annotations

import logging
from typing import Any

from pyomo_lpcc.modelling.bilevel.submodel import DUALS, enclosing_follower, listed_variables
from pyomo_lpcc.modelling.components import label
from pyomo_lpcc.modelling.contents import Contents, contents
from pyomo_lpcc.modelling.refusals import Blockers, Refusal

logger = logging.getLogger("pyomo.lpcc")

NONCONVEX, OWNERS = "Nonconvex followers", "Variables of unclear ownership"


def follower_contents(block: Any, blockers: Blockers) -> Contents:
    parts = contents(block, blockers)
    if block._replaced_objective:
        parts.objectives = list(block._replaced_objective)
        parts.constraints = [c for c in parts.constraints if c.parent_block() is not block.lpcc_kkt]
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
        raise Refusal(
            f"SubModel '{block.name}' has {len(parts.objectives) or 'no'} active objectives, and a "
            "follower needs exactly one. For constraints alone, use a Block.",
            "Followers without one objective",
        )
    return parts


def nonconvex(objective: Any, block: Any) -> Refusal:
    return Refusal(
        f"{label(objective)} makes SubModel '{block.name}' nonconvex, so its KKT conditions "
        "would not imply optimality. A follower must minimise a convex or maximise a concave "
        "function of its own variables; list the leader's in fixed=.",
        NONCONVEX,
    )


class Owners:
    """Hands out the variables, follower by follower."""

    def __init__(self, blocks: list[Any], blockers: Blockers) -> None:
        self._active, self._blockers = set(map(id, blocks)), blockers
        self._owner: dict[int, Any] = {}
        self._homes: dict[int, tuple[Any, bool]] = {}

    def owned(self, block: Any, parts: Contents, mentioned: list[Any]) -> list[Any]:
        """Those of the free variables ``mentioned`` that are the follower's own."""
        mine, owned = self._listed(block, parts, mentioned), []
        for variable in mentioned:
            home, is_dual = self._home(variable)
            if is_dual and home is block:
                self._blockers.refuse(
                    OWNERS,
                    f"SubModel '{block.name}' uses its own dual '{variable.name}'. "
                    "Only others may.",
                )
            elif id(variable) in mine and not is_dual:
                self._claim(variable, block, home)
                owned.append(variable)
        if not owned:
            logger.warning(
                "SubModel '%s' owns no free variable, so its objective has no effect. Declare its "
                "variables in its block, or list the leader's in fixed=.",
                block.name,
            )
        return owned

    def _listed(self, block: Any, parts: Contents, mentioned: list[Any]) -> set[int]:
        fixed, listed = listed_variables(block, "fixed"), listed_variables(block, "var")
        if fixed is not None:
            return set(map(id, mentioned)) - set(map(id, fixed))
        borrowed = set(map(id, parts.borrowed if listed is None else ()))
        for variable in (v for v in mentioned if id(v) in borrowed) if borrowed else ():
            self._blockers.refuse(
                OWNERS,
                f"It is unclear who owns {label(variable)}, to which SubModel '{block.name}' "
                "holds a Reference. List it in fixed= if it is the leader's, or else in var=.",
            )
        return set(map(id, parts.variables + (listed or [])))

    def _home(self, variable: Any) -> tuple[Any, bool]:
        """The follower in which it is declared, and whether ``dual_of`` made it."""
        component = variable.parent_component()
        if id(component) not in self._homes:
            is_dual = component.local_name == DUALS
            self._homes[id(component)] = enclosing_follower(component), is_dual
        return self._homes[id(component)]

    def _claim(self, variable: Any, block: Any, home: Any) -> None:
        rival = self._owner.setdefault(id(variable), block)
        if rival is block and id(home) in self._active:
            rival = home
        if rival is not block:
            self._blockers.refuse(
                OWNERS,
                f"It is unclear who owns {label(variable)}: both SubModel '{rival.name}' and "
                f"SubModel '{block.name}' would. List it in fixed= of all but its owner.",
            )
        if not variable.is_continuous():
            self._blockers.refuse(
                "Integer variables of a follower",
                f"{label(variable)} is an integer variable of SubModel '{block.name}', which then "
                "has no KKT conditions. Relax its domain, "
                "or list it in fixed= if it is the leader's.",
            )
